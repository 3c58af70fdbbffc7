"""The zero point of an image, and its fit to the stars of a catalogue.

A star of flux F, in the image's unit, and of colour index C has the catalogue's magnitude

    m = Z - 2.5 log10(F) + k C,

where Z is the zero point and k the colour term. The colour of a transient is not known, so its
magnitude is given for C = 0.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.robust_fit import excess_variance

if TYPE_CHECKING:
    from astropy.table import QTable

#: Magnitudes per unit of fractional error.
MAGNITUDES_PER_FRACTION = 2.5 / np.log(10)
#: What stars usually scatter by beyond their errors, from flat fields and differing bandpasses,
#: in magnitudes. It has the weight of `PRIOR_STARS` stars, so three that agree by luck do not
#: give a tiny error.
USUAL_SCATTER, PRIOR_STARS = 0.02, 2
#: A star is an outlier if a good one would lie as far from the fit with this probability.
OUTLIER_CHANCE = 1e-3
#: The stars that are used settle long before so many passes.
MOST_PASSES = 20


class CalibrationError(InputError):
    """A catalogue gives no zero point for an image."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ZeroPoint:
    """The magnitude of a source whose pixels in the new image sum to one. NaN is unknown."""

    value: float = np.nan
    error: float = np.nan
    #: Where it came from, in words.
    source: str = ""
    #: What the magnitudes are: a catalogue's column, "AB", "Vega", or empty if that is unknown.
    band: str = ""
    #: The flux ratio where `value` holds, if the zero point follows that ratio over the field.
    flux_ratio: float | None = None
    color_term: float = np.nan
    #: The catalogue's stars that were measured, as `Diagnostics.catalog_stars` describes them.
    stars: "QTable | None" = None

    @property
    def known(self) -> bool:
        """Whether there is a zero point."""
        return bool(np.isfinite(self.value))

    @property
    def stars_used(self) -> int:
        """How many of a catalogue's stars were used."""
        return 0 if self.stars is None else int(self.stars["used"].sum())

    def at(self, flux_ratio: Array) -> Array:
        """Return the zero point at places that have these flux ratios."""
        if self.flux_ratio is None:
            return np.full(np.shape(flux_ratio), self.value)
        return self.value + 2.5 * np.log10(flux_ratio / self.flux_ratio)


def magnitudes(
    flux: Array, error: Array, zero_point: Array | float, zero_point_error: Array | float
) -> tuple[Array, Array]:
    """Return m = Z - 2.5 log10(flux) and its error, with NaN where the flux is not positive."""
    flux = np.where(flux > 0, flux, np.nan)
    own_error = MAGNITUDES_PER_FRACTION * error / flux
    return zero_point - 2.5 * np.log10(flux), np.hypot(own_error, np.nan_to_num(zero_point_error))


@dataclass(frozen=True, eq=False)
class ZeroPointFit:
    """The solution of the module's equation, in magnitudes."""

    #: Z and k, and their errors. Without colours, k is zero.
    values: Array
    errors: Array
    #: What the stars scatter by beyond their errors.
    scatter: float
    #: For each star: the catalogue minus the model, and whether it was used.
    residuals: Array
    used: Array
    #: Minus twice the log likelihood, with each outlier counted as if it were just inside the cut.
    misfit: float


def fit_zero_point(offsets: Array, variances: Array, color: Array | None) -> ZeroPointFit:
    """Fit Z and k by weighted least squares, with an extra scatter s and without outliers.

    Star i has variance ``variances[i] + s**2``. The fit starts from the median and the median
    absolute deviation, so that nearly half of the stars may be wrong. The cut is on Student's t,
    since s is itself uncertain when stars are few.

    Parameters
    ----------
    offsets, variances : (stars,) arrays
        m + 2.5 log10(F), and its variance from the image and the catalogue.
    color : (stars,) array or None
        C, if k is to be fitted.
    """
    count, terms = len(offsets), 1 if color is None else 2
    design = np.column_stack([np.ones(count), np.zeros(count) if color is None else color])
    # A colour term is at most of order one. This keeps it finite if all colours are alike.
    prior = np.diag([0.0, 1.0])
    residuals = offsets - np.median(offsets)
    excess = excess_variance(residuals, variances)
    used, dof = np.ones(count, bool), count - terms
    for done in range(MOST_PASSES):
        scatter2 = (dof * excess + PRIOR_STARS * USUAL_SCATTER**2) / (dof + PRIOR_STARS)
        total = variances + scatter2
        cut = special.stdtrit(dof + PRIOR_STARS, OUTLIER_CHANCE / 2) ** 2
        before, used = used, residuals**2 < cut * total
        weights, dof = used / total, max(used.sum() - terms, 0)
        covariance = np.linalg.inv(design.T * weights @ design + prior)
        values = covariance @ (design.T * weights @ offsets)
        residuals = offsets - design @ values
        # The moment estimate of s^2, with the weights that make it that of maximum likelihood.
        squares = residuals**2 * used.sum() / max(dof, 1) - variances
        last, excess = excess, max(float(np.average(squares, weights=weights**2)), 0.0)
        if done and (used == before).all() and abs(excess - last) <= 0.01 * scatter2:
            break
    misfit = float(np.sum(np.minimum(residuals**2 / total, cut) + np.log(total)))
    return ZeroPointFit(
        values, np.sqrt(np.diag(covariance)), scatter2**0.5, residuals, used, misfit
    )
