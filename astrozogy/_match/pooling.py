"""Pool the sources' own mismatches into one correction, as rich as they bear out.

Each source also strays on its own, by scintillation or by colour. That scatter is estimated along
the way, so that the brightest star does not dictate to the rest, and what strays far is left out.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.polynomials import field_terms
from astrozogy._common.statistics import weighted_median
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    USUAL_SCATTER,
    Residuals,
    fit_sizes,
)
from astrozogy._match.local_ratio import RatioResiduals
from astrozogy._match.mismatch import Mismatch
from astrozogy._match.model import FLUX, FUNCTIONS, GROUPS, HIGHEST_DEGREE, SHIFT, SIZE, Match
from astrozogy._match.polynomial_fit import fit_polynomials

#: A source this many sigmas from the others, in flux or position, has changed.
CHANGED_SIGMAS = 4.0
#: How far a PSF's shape is expected to be off, at least; more if its own error says so.
SHAPE_PRIOR = 0.04
#: How much the flux ratio is expected to change over the field, as under cloud or vignetting.
FLUX_GRADIENT_PRIOR = 0.05
#: How far the registration is expected to be off, in FWHM.
SHIFT_PRIOR = 0.2
#: The functions that are well enough apart to be estimated from one source: flux, shift, size.
_LOWEST = 6


@dataclass(frozen=True)
class Pooled:
    """The correction, and the static sources that it rests on."""

    coefficients: Array
    residuals: RatioResiduals
    #: How many sources are bright enough to show a typical change, and how many of those differ
    #: from the fit by more than their noise and the usual scatter allow.
    bright: int
    deviant: int


def pool(mismatch: Mismatch, match: Match, *, flux_only: bool, fixed_flux: bool) -> Pooled:
    """Return the correction that the sources bear out, and what it owes to each."""
    terms = field_terms(mismatch.x, mismatch.y, match.shape, HIGHEST_DEGREE)
    prior = _prior(match, fixed_flux)
    predicted = match.correction(mismatch.x, mismatch.y)
    # The scatters depend on the fit, so without an earlier one it is made twice.
    for _ in range(1 if match.coefficients.any() else 2):
        flux_scatter, steady = _flux_scatter(mismatch, predicted)
        estimates, precision = mismatch.allowing_changes(~steady)
        shift_scatter, shape_scatter, used = _scatters(estimates - predicted, precision, match.fwhm)
        used = used if (used & steady).any() else steady
        # A source that changed still shows the PSFs and the shift, but not the flux ratio.
        spread = np.repeat([0, shift_scatter, shape_scatter], (1, 2, FUNCTIONS - 3))
        spread = spread + np.outer(np.where(steady, flux_scatter, 1), np.arange(FUNCTIONS) == 0)
        covariance = np.linalg.inv(precision) + spread[:, None] ** 2 * np.eye(FUNCTIONS)
        precision = np.linalg.inv(covariance)
        precision *= _robust_weights(estimates - predicted, precision, used)[:, None, None]
        solution = fit_polynomials(
            terms[used], estimates[used], precision[used], prior, not flux_only
        )
        predicted = terms @ solution.coefficients.T

    share, used = solution.flux_leverage[steady[used]], used & steady
    residual, variance = _alone((estimates - predicted)[used], precision[used])
    places = mismatch.x[used], mismatch.y[used]
    residuals = RatioResiduals(*places, residual[:, 0], variance[:, 0], flux_scatter, share)
    offsets, noise = (a[:, 0] for a in _alone(mismatch.estimates - predicted, mismatch.precision))
    allowed = CHANGED_SIGMAS**2 * (noise + USUAL_SCATTER**2)
    bright = allowed < TYPICAL_CHANGE**2
    deviant = bright & (offsets**2 > allowed)
    return Pooled(solution.coefficients, residuals, int(bright.sum()), int(deviant.sum()))


def _prior(match: Match, fixed_flux: bool) -> Array:
    """Return the expected size of each coefficient, of shape (functions, terms)."""
    shape = max(SHAPE_PRIOR, np.hypot(match.psf_new.error, match.psf_reference.error))
    sizes = FLUX_GRADIENT_PRIOR, SHIFT_PRIOR * match.fwhm, shape, shape, shape / 2
    widths = np.repeat(sizes, [group.stop - group.start for group in GROUPS])
    # Each degree of the polynomial is expected to be half of the one before.
    degrees = np.arange(HIGHEST_DEGREE + 1)
    prior = np.outer(widths, 0.5 ** np.repeat(degrees, degrees + 1))
    prior[0] = 0 if fixed_flux else FLUX_GRADIENT_PRIOR
    prior[0, 0] = 0 if fixed_flux else 1
    return prior


def _flux_scatter(mismatch: Mismatch, predicted: Array) -> tuple[float, Array]:
    """Return the sources' own fractional scatter in flux, and which of them kept their flux."""
    offsets, variances = _alone(mismatch.estimates - predicted, mismatch.precision)
    return _scatter(offsets[:, FLUX], variances[:, FLUX])


def _scatters(offsets: Array, precision: Array, fwhm: float) -> tuple[float, float, Array]:
    """Return the sources' own scatter in position and in shape, and which have not moved."""
    shifts, variances = _alone(offsets, precision)
    shift, still = _scatter(shifts[:, SHIFT] / fwhm, variances[:, SHIFT] / fwhm**2)
    # Sizes are fitted beside the flux, which they resemble.
    covariance = np.linalg.inv(precision[:, :_LOWEST, :_LOWEST])
    sizes = (covariance @ (precision @ offsets[..., None])[:, :_LOWEST])[:, SIZE.start :, 0]
    shape, _ = _scatter(sizes, np.einsum("nii->ni", covariance)[:, SIZE.start :])
    return shift * fwhm, shape, still


def _alone(offsets: Array, precision: Array) -> tuple[Array, Array]:
    """Return each offset, and its variance, if it is fitted without the others, as in a score."""
    information = np.einsum("nii->ni", precision)
    return (precision @ offsets[..., None])[..., 0] / information, 1 / information


def _scatter(offsets: Array, variances: Array) -> tuple[float, Array]:
    """Return the scatter of rows of offsets about their medians, and which rows it explains."""
    weights = 1 / (variances + (TYPICAL_CHANGE / 10) ** 2)
    offsets = offsets - np.array(list(map(weighted_median, offsets.T, weights.T)))
    residuals = Residuals(offsets.ravel(), variances.ravel(), CHANGED_SHARE, TYPICAL_CHANGE)
    scatter = fit_sizes(residuals, np.ones((1, offsets.size)), np.array([USUAL_SCATTER])).item()
    explained = np.all(offsets**2 < CHANGED_SIGMAS**2 * (variances + scatter**2), axis=1)
    return scatter, explained if explained.any() else ~explained


def _robust_weights(offsets: Array, precision: Array, used: Array) -> Array:
    """Return weights that bring each source's chi-squared down to twice the usual one."""
    chi_squared = _chi_squared(offsets, precision)
    usual = max(np.median(chi_squared[used]), FUNCTIONS)
    return 1 / np.maximum(1, chi_squared / (2 * usual))


def _chi_squared(offsets: Array, precision: Array) -> Array:
    return np.sum(offsets * (precision @ offsets[..., None])[..., 0], axis=-1)
