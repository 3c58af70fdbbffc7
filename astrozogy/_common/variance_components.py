"""Fit how much static sources scatter, when a few of them have truly changed."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.polynomials import cubic_interpolation

#: The share of sources expected to have changed, and the usual fractional size of a change.
CHANGED_SHARE, TYPICAL_CHANGE = 0.05, 0.2
#: How much a star usually differs between two flat-fielded frames from one telescope: as a fraction
#: of its flux or of its shape, or in FWHM of its position.
USUAL_SCATTER = 0.004
#: The values of ln(size / expected size) at which the likelihood is computed. Their prior is a unit
#: Gaussian: real images differ from the usual by a factor of a few, and rarely by one of thirty.
LOG_SIZES = np.linspace(-4.6, 5, 25)
#: The sizes are fitted in turn, so many times. The terms are distinct enough to settle by then.
SWEEPS = 3

#: The posterior of many sources is narrow, so its logarithm is interpolated to four times as many.
_FINE_LOG_SIZES = np.linspace(LOG_SIZES[0], LOG_SIZES[-1], 4 * len(LOG_SIZES) - 3)
_TO_FINE = cubic_interpolation(np.eye(len(LOG_SIZES)), np.arange(len(_FINE_LOG_SIZES)) / 4).T


@dataclass(frozen=True)
class Residuals:
    """Values that would be zero but for noise. A field has an entry for each, or one for all."""

    values: Array
    #: The part of their variance that is known.
    variance: Array
    #: The prior probability that a value is a real change, and the usual size of one.
    changed_share: Array | float
    change_size: Array | float
    #: The share of an independent measurement that each is.
    weight: Array | float = 1.0
    #: Which values each source that is to be judged could affect, of shape (sources, values). By
    #: default each value is a source.
    owners: Array | None = None


def fit_sizes(residuals: Residuals, templates: Array, expected: Array) -> Array:
    """Return the size of each variance component.

    Value i is a Gaussian of variance V_i = variance_i + sum_k size_k^2 templates_ki or, with
    probability q, a real change, which follows a Cauchy distribution:

        p(value_i) = (1 - q) Normal(value_i; V_i) + q Cauchy(value_i; change_size_i)

    A size is its posterior mean under a log-normal prior about the expected size, so with few
    sources it stays near that. The source that raises it most is left out, so that no source
    sets the noise by which it is judged.

    Parameters
    ----------
    residuals : Residuals
    templates : (components, values) array
        Each component's variance at a size of one.
    expected : (components,) array
        The medians of the priors.
    """
    sigma = np.sqrt(residuals.variance)
    squares = ((residuals.values / sigma) ** 2).astype(np.float32)
    weight, share, owners = np.float32(residuals.weight), residuals.changed_share, residuals.owners
    width = np.hypot(1, residuals.change_size / sigma)
    # The density of a change, in the units in which a unit Gaussian peaks at one.
    changed = share / (1 - share) * np.sqrt(2 / np.pi) * width / (width**2 + squares)
    changed = np.maximum(changed, np.finfo(np.float32).tiny).astype(np.float32)
    scaled = (templates * np.square(expected)[:, None] / residuals.variance).astype(np.float32)

    factors, trials = np.ones(len(scaled), np.float32), np.exp(2 * LOG_SIZES[:, None], dtype="f4")
    for k in np.tile(np.arange(len(scaled)), SWEEPS if len(scaled) > 1 else 1):
        factors[k] = 0
        inverse = 1 / (1 + factors**2 @ scaled + trials * scaled[k])
        # The bound avoids denormal numbers, which are slow.
        steady = np.exp(np.maximum(-squares / 2 * inverse, -50)) * np.sqrt(inverse)
        likelihood = np.log(steady + changed) * weight
        posterior = likelihood.sum(axis=1, dtype=float) - LOG_SIZES**2 / 2
        own = likelihood if owners is None else likelihood @ owners.T
        without_one = _TO_FINE @ np.column_stack([posterior, posterior[:, None] - own])
        density = np.exp(np.maximum(without_one - without_one.max(axis=0), -50), dtype="f4")
        factors[k] = np.min(np.exp(_FINE_LOG_SIZES) @ density / density.sum(axis=0))
    return factors * expected
