"""Small positive definite matrices, for which the libraries' wrappers cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from astrozogy._common.arrays import Array
from astrozogy._common.threads import compiled


def whiten(matrix: Array, vectors: Array) -> tuple[Array, float]:
    """Return L^-1 v and ln det M, for a positive definite matrix M = L L^T (Cholesky).

    These give a Gaussian likelihood or evidence, since |L^-1 v|^2 is v^T M^-1 v. `vectors` is one
    vector, or a column for each of several.
    """
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtrs(factor, vectors, lower=True)[0], 2 * float(np.log(factor.diagonal()).sum())


def inverses(matrices: Array) -> Array:
    """Return the inverses of matrices of shape (count, n, n), by Gauss-Jordan elimination."""
    result = np.array(matrices, float, order="C")
    _gauss_jordan(result, np.empty(result.shape[-1]))
    return result


@compiled
def _gauss_jordan(matrices: Array, pivot_row: Array) -> None:
    """Invert each matrix in place. A positive definite one needs no exchange of rows."""
    size = len(pivot_row)
    for n in range(len(matrices)):
        for k in range(size):
            reciprocal, matrices[n, k, k] = 1 / matrices[n, k, k], 1.0
            for j in range(size):
                pivot_row[j] = matrices[n, k, j] * reciprocal
            for i in range(size):
                factor, matrices[n, i, k] = matrices[n, i, k], 0.0
                for j in range(size):
                    matrices[n, i, j] -= factor * pivot_row[j]
            for j in range(size):
                matrices[n, k, j] = pivot_row[j]
