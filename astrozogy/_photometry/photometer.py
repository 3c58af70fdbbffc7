"""Choose the most precise weights for each source, and give its flux an error that holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, bands, nearest_pixels, stamps
from astrozogy._common.flags import Flag
from astrozogy._common.statistics import weighted_median
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    USUAL_SCATTER,
    Residuals,
    fit_sizes,
)
from astrozogy._detect.depth import typical_error
from astrozogy._detect.sampling import BLIND, band_limited
from astrozogy._filter.maps import Maps
from astrozogy._match.local_ratio import RatioResiduals
from astrozogy._photometry.weights import CHOICES, Weights

if TYPE_CHECKING:
    from astropy.table import QTable

#: How well static stars repeat is measured on so many of the brightest.
CALIBRATION_STARS = 60
#: With fewer than this, one of them would dominate an aperture's own flux ratio, so there is none.
LEAST_STARS = 12
#: The diagnostics' "bright star" is the median of so many.
BRIGHTEST = 5
#: So many static point sources near a position are allowed for.
NEIGHBOURS = 4
#: Below this signal-to-noise ratio, in either image, the matched filter is the most precise.
BRIGHT_SNR = 15.0
#: Wider weights that disagree with the matched filter by so many sigmas hold something else.
CONTAMINATED_SIGMAS = 3.0
#: Weights must have no more than this share on pixels without data.
MISSING_WEIGHT = 0.01
#: Weights with 10% more variance than the best have half of their share in the flux.
VARIANCE_POWER = 8


@dataclass(frozen=True)
class _WeightedSums:
    """What each choice of weights finds. The first axis is of sources, and the last of choices."""

    #: The flux less the matched filter's.
    offsets: Array
    #: Its variance from the sky, the background and the photons of point sources.
    noise: Array
    #: That which the variance of D's pixels gives, if they are independent.
    pixel_noise: Array
    #: Whether too much of the data is missing.
    incomplete: Array
    #: The flux that each of the nearest static point sources puts in the weights.
    static: Array


@dataclass(frozen=True, eq=False)
class Photometer:
    """Measures point sources in a difference. All fluxes are in the units of its maps."""

    maps: Maps
    weights: Weights
    #: The static sky's point sources, as three rows: x, y and flux.
    static: Array
    residuals: RatioResiduals | None
    #: Each frame's variance per unit of its own signal.
    inverse_gains: tuple[float, ...]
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
            sources = (each[bright] for each in (x, y, flux, variance))
            flux[bright], variance[bright] = self._combine_choices(*sources)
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
        """Return the error of stars' fluxes in the new image alone: sky and photon noise."""
        own = np.maximum(flux, 0) * self.inverse_gains[0] * self.weights.photon_noise[0, 0]
        return np.sqrt(self._sky_error**2 + own)

    def limiting_change(self, threshold: float) -> float:
        """Return the fractional change of a bright star that reaches a significance; else NaN."""
        x, y, flux = self._brightest(BRIGHTEST)
        errors = nearest_pixels(self.maps.flux_error, x, y) / flux
        return threshold * float(np.median(errors)) if len(x) else np.nan

    def _brightest(self, count: int) -> Array:
        """Return the brightest static point sources that can be measured."""
        stars = self.static[:, nearest_pixels(self.maps.flags, *self.static[:2]) & BLIND == 0]
        return stars[:, np.argsort(-stars[2])[:count]]

    def _combine_choices(
        self, x: Array, y: Array, flux: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return the flux and its variance from the weights that are expected to be most precise.

        Given the matched filter's, each choice k has the variance

            V_k = noise_k + (scatter_k^2 + shared^2) sum_j (flux_j response_kj)^2

        summed over the static point sources j nearby. `shared` holds the errors of the flux ratio
        and of linearity. The choices are averaged with weights V_k^-`VARIANCE_POWER`, so that a
        light curve has no steps where the best one changes.
        """
        sums, (bias, scatter) = self._apply_weights(x, y, flux), self._calibration
        offsets = sums.offsets - bias * sums.static.sum(axis=1)
        static = np.sum(sums.static**2, axis=1)
        shared = (self.residuals.ratio_error if self.residuals else 0.0) ** 2
        # The stars' scatter holds the non-linearity of all but the brightest.
        beyond = (np.sqrt(static[:, :1]) - self._typical_star).clip(0)
        systematic = static * (scatter**2 + shared + (beyond * self.nonlinearity) ** 2)
        # The errors of the PSF that scatter static stars act on the light that changed as well.
        expected = sums.noise + systematic + (scatter * flux[:, None]) ** 2
        allowed = expected + expected[:, :1] + (self.psf_error * flux[:, None]) ** 2
        rejected = sums.incomplete | (offsets**2 > CONTAMINATED_SIGMAS**2 * allowed)
        rejected[:, 0] = False

        shares = (expected.min(axis=1, keepdims=True) / expected) ** VARIANCE_POWER
        shares *= ~np.logical_or.accumulate(rejected, axis=1)
        shares[:, 0] += np.finfo(float).tiny
        shares /= shares.sum(axis=1, keepdims=True)
        # The pixels' own variance, good to a factor of two, shows what the model cannot know of.
        variances = np.maximum(sums.noise, sums.pixel_noise / 2) + systematic
        variances[:, 0] = variance
        return flux + np.sum(shares * offsets, axis=1), np.sum(shares * variances, axis=1)

    def _apply_weights(self, x: Array, y: Array, flux: Array) -> _WeightedSums:
        """Apply every choice of weights to the difference, about sources of a known rough flux."""
        maps, radius = self.maps, self.weights.radius
        offsets, noise, pixel_noise, missing = np.empty((4, len(x), CHOICES))
        rim = np.s_[:, [0, radius, radius, -1], [radius, 0, -1, radius]]
        for part in bands((len(x), CHOICES * (2 * radius + 1) ** 2)):
            place = x[part], y[part]
            weights = self.weights.at(*place)
            areas, squares = weights.sum(axis=(2, 3)), np.sum(weights**2, axis=(2, 3))
            # A level in D gives each choice a flux in proportion to its area.
            widening = areas / areas[:, :1]
            sums = np.einsum("nkij,nij->nk", weights, stamps(maps.difference, *place, radius))
            host, host_variance = maps.hosts.at(*place)[..., None]
            sums -= widening * host
            offsets[part] = sums - sums[:, :1]

            pixels = stamps(maps.difference_error, *place, radius) ** 2
            pixel_noise[part] = np.einsum("nkij,nij->nk", weights**2, pixels)
            # On the rim, the map's noise beyond its pixels' own is that of a smooth background.
            sky = np.median(pixels[rim], axis=1, keepdims=True)
            of_map = np.median(stamps(maps.flux_error, *place, radius)[rim], axis=1, keepdims=True)
            level = np.maximum(of_map**2 - sky * squares[:, :1], host_variance)
            noise[part] = sky * squares + widening**2 * level
            blind = stamps(maps.flags, *place, radius, Flag.NO_DATA) & BLIND > 0
            missing[part] = np.einsum("nkij,nij->nk", abs(weights), blind) / areas

        distance, index = self._tree.query(np.column_stack([x, y]), NEIGHBOURS)
        static = np.append(self.static[2], 0)[index][..., None] * self.weights.response(distance)
        light, beta = static.sum(axis=1).clip(0), self.weights.field.match.beta(x, y)[:, None]
        in_new, in_reference = (
            light + flux.clip(0)[:, None],
            (light - flux.clip(None, 0)[:, None]) / beta,
        )
        per_flux = np.array(self.inverse_gains)[:, None] * self.weights.photon_noise
        noise += in_new * per_flux[0] + in_reference * per_flux[1]
        return _WeightedSums(offsets, noise, pixel_noise, missing > MISSING_WEIGHT, static)

    @cached_property
    def _calibration(self) -> tuple[Array, Array]:
        """For each choice, the static stars' median fractional residual and their scatter about it.

        The flux ratio was fitted for the matched filter, and errors of the PSF make it differ a
        little for an aperture.
        """
        x, y, _ = self._brightest(CALIBRATION_STARS)
        sums = self._apply_weights(x, y, np.zeros(len(x)))
        flux = band_limited(self.maps.flux, x, y)[:, None] + sums.offsets
        whole = ~sums.incomplete.any(axis=1)
        flux, noise, static = flux[whole], sums.noise[whole], sums.static[whole]

        bias = np.zeros(CHOICES)
        if self.residuals and len(flux) >= LEAST_STARS:
            light = static.sum(axis=1)
            weights = 1 / (noise / light**2 + USUAL_SCATTER**2)
            bias[1:] = list(map(weighted_median, (flux / light).T, weights.T))[1:]
            flux = flux - bias * light

        def scatter(values: Array, variance: Array, squared: Array) -> float:
            residuals = Residuals(values, variance, CHANGED_SHARE, TYPICAL_CHANGE * squared**0.5)
            return fit_sizes(residuals, squared[None], np.array([USUAL_SCATTER])).item()

        return bias, np.array(list(map(scatter, flux.T, noise.T, np.sum(static**2, axis=1).T)))

    @cached_property
    def _typical_star(self) -> float:
        flux = self._brightest(CALIBRATION_STARS)[2]
        return float(np.median(flux)) if len(flux) else 0.0

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.static[:2].T)

    @cached_property
    def _sky_error(self) -> float:
        return typical_error(self.maps)
