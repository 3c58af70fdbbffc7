"""Choose the most precise weights for each source, and give its flux an honest error."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, bands, stamps
from astrozogy._common.flags import Flag
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    USUAL_SCATTER,
    Residuals,
    fit_sizes,
)
from astrozogy._detect.depth import typical_error
from astrozogy._detect.sampling import BLIND, band_limited, nearest
from astrozogy._filter.maps import Maps
from astrozogy._match.local_ratio import RatioResiduals
from astrozogy._photometry.weights import KNEES, Weights

if TYPE_CHECKING:
    from astropy.table import QTable

#: How well static stars repeat is measured on so many of the brightest.
STARS = 60
#: The diagnostics' "bright star" is the median of so many.
BRIGHTEST = 5
#: So many static point sources near a position are allowed for.
NEIGHBOURS = 4
#: Below this signal-to-noise ratio, in either image, the matched filter cannot be bettered.
BRIGHT_SNR = 15.0
#: Wider weights that disagree with the matched filter by so many sigmas hold something else.
CONTAMINATED_SIGMAS = 3.0
#: Weights must have no more than this share on pixels without data.
MISSING_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Photometer:
    """Measures point sources in a difference. All fluxes are in the units of its maps."""

    maps: Maps
    weights: Weights
    #: The static sky's point sources, as three rows: x, y and flux.
    static: Array
    residuals: RatioResiduals | None
    #: Each frame's variance per unit of its own signal.
    inverse_gains: tuple[float, float]
    #: The fractional error of a flux that comes from the PSF.
    psf_error: float
    #: Whether other weights may be used. A plugin's noise term holds only for the matched filter.
    reweigh: bool
    #: The fractional error of a static star's flux, over that flux, from non-linearity.
    nonlinearity: float

    def refine(self, table: "QTable", rows: Array) -> None:
        """Replace the matched filter's flux and error in some rows of a table."""
        names = "x", "y", "flux", "flux_err", "reference_flux"
        x, y, flux, error, reference = (np.array(table[name][rows], float) for name in names)
        variance = error**2
        bright = np.maximum(abs(reference), abs(reference + flux)) > BRIGHT_SNR * self._sky_error
        if self.reweigh and bright.any():
            flux[bright], variance[bright] = self._best(
                *(a[bright] for a in (x, y, flux, variance))
            )
        correction, added_variance = self.ratio_correction(x, y)
        shift = -reference * np.expm1(correction)
        variance += added_variance * reference**2
        table["flux"][rows], table["reference_flux"][rows] = flux + shift, reference - shift
        table["flux_err"][rows] = np.sqrt(variance + (self.psf_error * flux) ** 2)

    def ratio_correction(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return what to add to log beta for a source at each position, and the added variance."""
        if self.residuals is None:
            return np.zeros(np.shape(x)), np.zeros(np.shape(x))
        return self.residuals.correction(x, y, self.maps.fwhm / 2)

    def new_image_noise(self, flux: Array) -> Array:
        """Return the error of stars' fluxes in the new image alone."""
        own = np.maximum(flux, 0) * self.inverse_gains[0] * self.weights.photon_noise[0, 0, 0]
        return np.sqrt(self._sky_error**2 + own)

    def limiting_change(self, threshold: float) -> float:
        """Return the fractional change of a bright star that reaches a significance; else NaN."""
        x, y, flux = self._brightest(BRIGHTEST)
        errors = nearest(self.maps.flux_error, x, y) / flux
        return threshold * float(np.median(errors)) if len(x) else np.nan

    def _brightest(self, count: int) -> Array:
        """Return the brightest static point sources that can be measured."""
        stars = self.static[:, nearest(self.maps.flags, *self.static[:2]) & BLIND == 0]
        return stars[:, np.argsort(-stars[2])[:count]]

    def _best(self, x: Array, y: Array, flux: Array, variance: Array) -> tuple[Array, Array]:
        """Return the flux and its variance for the knee that is expected to be most precise.

        That variance is the sum of the photon noise, the noise of the background, and the measured
        scatter of static stars times the light in the weights.
        """
        offsets, noise = self._measured(x, y, flux)
        static = self._static_light(x, y)
        common = self.residuals.ratio_error**2 if self.residuals else 0.0
        shared = static * (common + static[:, :1] * self.nonlinearity**2)
        variances = noise + self._scatter**2 * static + shared
        # The errors of the PSF that scatter static stars act on the light that changed as well.
        expected = variances + (self._scatter * flux[:, None]) ** 2
        allowed = expected + expected[:, :1] + (self.psf_error * flux[:, None]) ** 2
        contaminated = np.logical_or.accumulate(offsets**2 > CONTAMINATED_SIGMAS**2 * allowed, 1)
        variances[:, 0] = variance
        best = np.arange(len(x)), np.where(contaminated, np.inf, expected).argmin(axis=1)
        return flux + offsets[best], variances[best]

    def _measured(self, x: Array, y: Array, flux: Array) -> tuple[Array, Array]:
        """Return each knee's flux less the matched filter's, and its variance from noise alone."""
        maps, radius = self.maps, self.weights.radius
        offsets, variance = np.empty((2, len(x), len(KNEES)))
        for part in bands((len(x), len(KNEES) * (2 * radius + 1) ** 2)):
            place = x[part], y[part]
            weights = self.weights.at(*place)
            areas, squares = weights.sum(axis=(2, 3)), np.sum(weights**2, axis=(2, 3))
            # The area of the matched filter turns a level in D into a flux.
            widening = areas / areas[:, :1]
            sums = np.einsum("nkij,nij->nk", weights, stamps(maps.difference, *place, radius))
            if maps.host_residual is not None:
                sums -= widening * nearest(maps.host_residual, *place)[:, None]
            offsets[part] = sums - sums[:, :1]

            pixels = stamps(maps.difference_error, *place, radius) ** 2
            variance[part] = np.einsum("nkij,nij->nk", weights**2, pixels)
            # On the rim, the map's noise beyond its pixels' own is that of a smooth background.
            rim = np.s_[:, [0, radius, radius, -1], [radius, 0, -1, radius]]
            smooth = (
                stamps(maps.flux_error, *place, radius)[rim] ** 2 - pixels[rim] * squares[:, :1]
            )
            variance[part] += widening**2 * np.median(smooth, axis=1, keepdims=True).clip(0)
            blind = stamps(maps.flags, *place, radius, Flag.NO_DATA) & BLIND > 0
            missing = np.einsum("nkij,nij->nk", abs(weights), blind) > MISSING_WEIGHT * areas
            variance[part][missing] = np.inf

        reference = band_limited(maps.reference_flux, x, y)
        own = np.sqrt(self._static_light(x, y)[:, 0]).clip(0, np.maximum(reference, 0))
        fluxes = (
            own + np.maximum(flux, 0),
            (own + np.maximum(-flux, 0)) / self.weights.field.match.beta(x, y),
        )
        for light, gain, (exact, implied) in zip(
            fluxes, self.inverse_gains, self.weights.photon_noise, strict=True
        ):
            variance += np.maximum(
                gain * light[:, None] * (exact - implied), -variance.clip(0, 1e300) / 4
            )
        return offsets, variance

    def _static_light(self, x: Array, y: Array) -> Array:
        """Return the sum of the squared fluxes that static point sources put in each knee."""
        distance, index = self._tree.query(np.column_stack([x, y]), NEIGHBOURS)
        flux = np.append(self.static[2], 0)[index]
        return np.sum((flux[..., None] * self.weights.response(distance)) ** 2, axis=1)

    @cached_property
    def _scatter(self) -> Array:
        """For each knee, the fraction by which static stars differ beyond their noise."""
        x, y, _ = self._brightest(STARS)
        flux = band_limited(self.maps.flux, x, y)
        (offsets, noise), static = self._measured(x, y, 0 * flux), self._static_light(x, y)

        def of_knee(values: Array, variance: Array, light: Array) -> float:
            values, variance, light = (a[np.isfinite(variance)] for a in (values, variance, light))
            residuals = Residuals(values, variance, CHANGED_SHARE, TYPICAL_CHANGE * np.sqrt(light))
            return fit_sizes(residuals, light[None], np.array([USUAL_SCATTER])).item()

        return np.array(list(map(of_knee, flux + offsets.T, noise.T, static.T)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.static[:2].T)

    @cached_property
    def _sky_error(self) -> float:
        return typical_error(self.maps)
