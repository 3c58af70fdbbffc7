"""Pool the sources' own estimates into one correction.

Each source also differs on its own, by scintillation or by colour. That intrinsic scatter is added
to its errors, so that the brightest star does not outweigh all the others. Outliers are left out.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.linear_algebra import inverses
from astrozogy._common.polynomials import field_terms
from astrozogy._common.robust_fit import OUTLIER_SIGMAS
from astrozogy._common.statistics import weighted_median
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    USUAL_SCATTER,
    Residuals,
    fit_sizes,
)
from astrozogy._match.basis import FLUX, FUNCTIONS, GROUP_OF, SHAPE, SHIFT
from astrozogy._match.local_ratio import RatioResiduals
from astrozogy._match.model import HIGHEST_DEGREE, Match
from astrozogy._match.polynomial_fit import TERM_DEGREES, fit_polynomials
from astrozogy._match.regression import SourceEstimates
from astrozogy._match.selection import median_weights

#: How far a PSF's shape is expected to be off, at least; more if its own error says so.
SHAPE_PRIOR = 0.04
#: How much the flux ratio is expected to change over the field, as under cloud or vignetting.
FLUX_GRADIENT_PRIOR = 0.05
#: How far the registration is expected to be off, in FWHM.
SHIFT_PRIOR = 0.2
#: The functions that one source can tell apart: flux, shift, width and ellipticity.
_DISTINCT = slice(0, SHAPE.start + 3)


@dataclass(frozen=True)
class Pooled:
    """The correction, and the static sources that it rests on."""

    coefficients: Array
    residuals: RatioResiduals
    #: How many sources agree with the fit, of those that could show half of a typical change. And
    #: how many differ by more than noise and the usual scatter allow, of those that could show one.
    agreeing: int
    deviant: int


def pool(
    x: Array,
    y: Array,
    estimates: SourceEstimates,
    match: Match,
    *,
    flux_only: bool,
    fixed_flux: bool,
) -> Pooled:
    """Return the correction for the (c, a) of sources at some positions.

    With `flux_only`, it is a constant flux ratio and shift. With `fixed_flux`, it has no flux term.
    """
    terms, prior = field_terms(x, y, match.shape, HIGHEST_DEGREE), _prior(match, fixed_flux)
    predicted, if_steady = match.correction(x, y), estimates.without_change(np.zeros(len(x), bool))
    # The scatters depend on the fit, so without an earlier one it is made twice.
    for _ in range(1 if match.coefficients.any() else 2):
        offsets, variances = _conditional(if_steady.values - predicted, if_steady.precision, FLUX)
        flux_scatter, steady = _scatter(offsets, variances)
        # A source that changed still shows the PSFs and the shift, but not the flux ratio.
        flux_errors = np.where(steady, flux_scatter, 1)
        if not steady.any():
            # Any of them may be the steady one. The PSFs must not be bent to make them all agree.
            steady, flux_errors = ~steady, abs(offsets[:, 0])
        own = estimates.without_change(~steady)
        offsets, variances = _conditional(own.values - predicted, own.precision, SHIFT)
        shift_scatter, used = _scatter(offsets / match.fwhm, variances / match.fwhm**2)
        used = used if (used & steady).any() else steady

        scatter = np.full(own.values.shape, _shape_scatter(own.values - predicted, own.precision))
        scatter[:, SHIFT] = shift_scatter * match.fwhm
        scatter[:, 0] = flux_errors
        values, covariance = own.values[used], own.covariance[used]
        np.einsum("nii->ni", covariance)[:] += scatter[used] ** 2
        precision = inverses(covariance)
        precision *= _robust_weights(values - predicted[used], precision)[:, None, None]
        fit = fit_polynomials(terms[used], values, precision, prior, simplest=flux_only)
        predicted = terms @ fit.coefficients.T

    kept = steady[used]
    residual, variance = np.squeeze(_conditional(values - predicted[used], precision, FLUX), 2)
    columns = (each[kept] for each in (x[used], y[used], residual, variance, fit.flux_leverage))
    residuals = RatioResiduals(*columns, scatter=flux_scatter)
    offsets, noise = _conditional(if_steady.values - predicted, if_steady.precision, FLUX)
    return Pooled(fit.coefficients, residuals, *_agreement(offsets, noise + USUAL_SCATTER**2))


def _agreement(offsets: Array, variances: Array) -> tuple[int, int]:
    """Return `Pooled.agreeing` and `Pooled.deviant`, given the sources' offsets in flux."""
    allowed = OUTLIER_SIGMAS * np.sqrt(variances)
    agreeing = (abs(offsets) <= allowed) & (allowed < TYPICAL_CHANGE / 2)
    deviant = (abs(offsets) > allowed) & (allowed < TYPICAL_CHANGE)
    return int(agreeing.sum()), int(deviant.sum())


def _prior(match: Match, fixed_flux: bool) -> Array:
    """Return the expected size of each coefficient, of shape (functions, terms)."""
    shape = max(SHAPE_PRIOR, np.hypot(match.psf_new.error, match.psf_reference.error))
    of_groups = np.array([0, SHIFT_PRIOR * match.fwhm, shape, shape, shape / 2])
    # Each degree of the polynomial is expected to be half of the one before.
    prior = np.outer(of_groups[GROUP_OF], 0.5**TERM_DEGREES)
    if not fixed_flux:
        prior[FLUX] = np.where(TERM_DEGREES > 0, FLUX_GRADIENT_PRIOR, 1)
    return prior


def _conditional(offsets: Array, precision: Array, which: slice) -> tuple[Array, Array]:
    """Return some offsets and their variances, each refitted with all the others set to zero.

    For offsets d of precision P, these are (P d)_k / P_kk and 1 / P_kk, of shape (sources, k).
    """
    information = np.einsum("nii->ni", precision)[:, which]
    return (precision[:, which] @ offsets[..., None])[..., 0] / information, 1 / information


def _shape_scatter(offsets: Array, precision: Array) -> float:
    """Return the sources' intrinsic scatter in width and ellipticity."""
    # These are fitted together with the flux, which a change of width resembles.
    covariance = inverses(precision[:, _DISTINCT, _DISTINCT])
    refitted = (covariance @ (precision[:, _DISTINCT] @ offsets[..., None]))[..., 0]
    return _scatter(refitted[:, SHAPE], np.einsum("nii->ni", covariance)[:, SHAPE])[0]


def _scatter(offsets: Array, variances: Array) -> tuple[float, Array]:
    """Return the intrinsic scatter of (sources, k) offsets, and which sources are no outliers."""
    weights = median_weights(variances)
    offsets = offsets - np.array(list(map(weighted_median, offsets.T, weights.T)))
    residuals = Residuals(offsets.ravel(), variances.ravel(), CHANGED_SHARE, TYPICAL_CHANGE)
    scatter = fit_sizes(residuals, np.ones((1, offsets.size)), np.array([USUAL_SCATTER])).item()
    return scatter, np.all(offsets**2 < OUTLIER_SIGMAS**2 * (variances + scatter**2), axis=1)


def _robust_weights(offsets: Array, precision: Array) -> Array:
    """Return weights that bring each source's chi-squared down to twice the usual one."""
    chi_squared = np.sum(offsets * (precision @ offsets[..., None])[..., 0], axis=-1)
    usual = max(np.median(chi_squared), FUNCTIONS)
    return 1 / np.maximum(1, chi_squared / (2 * usual))
