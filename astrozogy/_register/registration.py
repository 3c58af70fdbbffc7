"""The map from one image's pixels to another's."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError

#: A vectorised function from one image's (x, y) to another's.
Transform = Callable[[Array, Array], tuple[Array, Array]]

RESAMPLINGS = ("auto", "lanczos", "adaptive")


@dataclass(frozen=True, eq=False)
class Registration:
    """Where each pixel of a target image lies on an exposure.

    Parameters
    ----------
    transform : callable or array-like
        A function that takes the target's ``x`` and ``y``, as one-dimensional arrays, and returns
        the exposure's. It must be smooth, and may return NaN where it is not defined. Or a 2 x 3
        (affine) or 3 x 3 (projective) matrix that acts on the column ``(x, y, 1)``.
    rms : float, optional
        The scatter of bright sources about the map, along each axis, in the target's pixels.
    stars : int, optional
        The number of sources that it was fitted on.
    method : str, optional
        How it was found, for the diagnostics and the header.
    resampling : {"auto", "lanczos", "adaptive"}, optional
        How the exposure is brought onto the target's pixels. ``"auto"`` is Lanczos, or
        reproject's adaptive method where the pixel scales differ greatly.

    Examples
    --------
    >>> from astrozogy import Registration
    >>> shift = Registration([[1, 0, 2.5], [0, 1, -4]], rms=0.02)
    >>> shift([0, 10], [0, 20])
    (array([ 2.5, 12.5]), array([-4., 16.]))
    """

    transform: Any
    rms: float = 0.0
    _: KW_ONLY
    stars: int = 0
    method: str = "given"
    resampling: str = "auto"

    def __post_init__(self) -> None:
        if not callable(self.transform):
            object.__setattr__(self, "transform", _Matrix(_checked_matrix(self.transform)))
        if not isinstance(self.rms, Real) or not 0 <= float(self.rms) < np.inf:
            raise InputError(
                f"A registration's rms cannot be {self.rms!r}. Pass a number of pixels, 0 or more."
            )
        if self.resampling not in RESAMPLINGS:
            raise InputError(
                f"resampling={self.resampling!r} is not known. Choose from {RESAMPLINGS}."
            )

    def __call__(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Return the exposure's x and y for positions on the target."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        mapped = np.asarray(self.transform(x.flatten(), y.flatten()), float)
        if mapped.shape != (2, x.size):
            raise InputError(
                f"A registration's transform returned shape {mapped.shape} for {x.size} "
                "positions. It must return a pair of arrays, x and y, as long as those it is given."
            )
        return mapped[0].reshape(x.shape), mapped[1].reshape(x.shape)


@dataclass(frozen=True, eq=False)
class _Matrix:
    matrix: Array

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        u, v, w = (row[0] * x + row[1] * y + row[2] for row in self.matrix)
        return u / w, v / w


def _checked_matrix(value: Any) -> Array:
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (2, 3):
        matrix = np.vstack([matrix, [0, 0, 1]])
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or np.linalg.det(matrix) == 0:
        raise InputError(
            f"A registration cannot be made from {value!r}. Pass a function of (x, y), or a "
            "finite, invertible 2 x 3 or 3 x 3 matrix."
        )
    return matrix


def translation(dx: float = 0.0, dy: float = 0.0, method: str = "given") -> Registration:
    """Return the map that adds an offset."""
    return Registration([[1, 0, dx], [0, 1, dy]], method=method)
