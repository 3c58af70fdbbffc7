"""The stamps of the stars that show the PSF, and their residuals under a model of it.

Stamps are float32 stacks of shape (stars, side, side), each in units of its star's rough flux.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Planes
from astrozogy._common.robust_fit import OUTLIER_SIGMAS, outlier_weights
from astrozogy._common.statistics import MAD_TO_SIGMA, quantile, row_medians
from astrozogy._measure.psf.model import interpolation_matrices, windowed_sinc
from astrozogy._measure.psf.profile import Profile
from astrozogy._measure.stars.moments import Moments

#: Neighbours with more than this share of a star's flux are subtracted, with this fractional error.
FAINT_SHARE, NEIGHBOUR_ERROR = 0.02, 0.5
#: With fewer stars than this some pixel phases have none, so each star informs a whole pixel.
STARS_FOR_PHASES = 16


@dataclass(frozen=True, eq=False)
class StarFits:
    """What is fitted for each star, in units of its rough flux. Shapes are (stars, 1, 1)."""

    flux: Array
    sky: Array
    #: The variance that a crowd or a galaxy adds around it, on the scale of the PSF,
    confusion: Array
    #: and the share of its weight that it therefore keeps beside isolated stars.
    weight: Array


@dataclass(frozen=True, eq=False)
class StarResiduals:
    """What is left of each star under a model, on the model's samples and for unit flux."""

    #: The inverse variance, and the residual times it.
    weights: Array
    weighted: Array
    fits: StarFits


@dataclass(frozen=True, eq=False)
class StarStamps:
    """Stamps about the pixels nearest to some stars, with the matrices that shift a model there."""

    stars: Moments
    oversampling: int
    good: Array
    pixels: Array
    variance: Array
    #: A model's image M shows in a stamp as ``to_pixels[0] @ M @ to_pixels[1]``.
    to_pixels: tuple[Array, Array]
    #: The way back is linear interpolation, so that a hot pixel cannot ring.
    to_samples: tuple[Array, Array]
    #: How many samples of the model share the noise of one pixel.
    samples_per_value: int

    @classmethod
    def cut(cls, planes: Planes, stars: Moments, radius: int, oversampling: int) -> "StarStamps":
        """Return the stamps of stars, of a radius in pixels."""
        place, flux = (stars.x, stars.y, radius), stars.flux[:, None, None].astype(np.float32)
        good = stamps(planes.flags, *place, fill=255) & MASKED == 0
        pixels = stamps(planes.pixels, *place) / flux
        variance = np.where(good, stamps(planes.variance, *place) / flux**2, 1)

        geometry = radius, radius * oversampling, oversampling, _pixel_phases(stars)
        across, down = interpolation_matrices(lambda d: windowed_sinc(oversampling * d), *geometry)
        to_pixels = down, _transposed(across)
        phases = oversampling if len(stars) >= STARS_FOR_PHASES else 1
        across, down = interpolation_matrices(lambda d: (1 - phases * abs(d)).clip(0), *geometry)
        to_samples, shared = (_transposed(down), across), (oversampling // phases) ** 2
        return cls(stars, oversampling, good, pixels, variance, to_pixels, to_samples, shared)

    @property
    def radius(self) -> int:
        """That of the stamps, in pixels."""
        return self.pixels.shape[-1] // 2

    def without_neighbours(self, sources: Moments, profile: Profile) -> "StarStamps":
        """Return the stamps less a profile at the pixel nearest to each other source."""
        reach, side = 2 * self.radius, 2 * self.radius + 1
        dx, dy = (
            np.rint(place - np.rint(centre)[:, None]).astype(int)
            for place, centre in ((sources.x, self.stars.x), (sources.y, self.stars.y))
        )
        star, source = np.nonzero(np.maximum(abs(dx), abs(dy)) < reach)
        dx, dy = dx[star, source], dy[star, source]
        shares = sources.flux[source] / self.stars.flux[star]
        chosen = (shares > FAINT_SHARE) & (np.hypot(dx, dy) > self.stars.axes[1][star])
        # Of those beyond the stamp, only the few whose wings reach its noise matter.
        beyond = ((d.clip(-self.radius, self.radius) - d) * self.oversampling for d in (dx, dy))
        chosen &= (shares * profile(*beyond)) ** 2 > self.variance.min(axis=(1, 2))[star] / 9
        if not chosen.any():
            return self
        steps = np.arange(-reach, reach + 1, dtype=np.float32) * self.oversampling
        light, others = np.pad(profile(steps, steps[:, None]), side // 2), 0 * self.pixels
        neighbours = (each[chosen].tolist() for each in (star, shares, reach - dx, reach - dy))
        for index, share, x, y in zip(*neighbours, strict=True):
            others[index] += share * light[y : y + side, x : x + side]
        variance = self.variance + (NEIGHBOUR_ERROR * others) ** 2
        return replace(self, pixels=self.pixels - others, variance=variance)

    def median(self) -> tuple[Array, Array, Array]:
        """Return the stars' median on the model's samples, its variance, and their lower quartile.

        Neighbours add light to some of the stars, but seldom to three in four.
        """
        geometry = self.radius, self.radius * self.oversampling, self.oversampling
        across, down = interpolation_matrices(windowed_sinc, *geometry, _pixel_phases(self.stars))
        centred, count = _transposed(down) @ self.pixels @ across, len(self.stars)
        centred.sort(axis=0)
        median = (centred[count // 2] + centred[(count - 1) // 2]).astype(float) / 2
        down, across = (matrices.mean(axis=0) for matrices in self.to_samples)
        variance = down @ row_medians(self.variance.transpose(1, 2, 0)) @ across
        return median, 2 * variance / count, centred[(count - 1) // 4]

    def first_fits(self, image: Array) -> StarFits:
        """Return each star's rough flux and background under a model, and the confusion there."""
        models = self._drawn(image)
        core = models > 0.2 * models.max(axis=(1, 2), keepdims=True)
        sky = self._outer_median(self.pixels - models)
        flux = np.clip(_total((self.pixels - sky) * core) / _total(models * core), 0.3, 3)
        residuals = self.pixels - flux * models
        sky = self._outer_median(residuals)
        # Confusion is the scatter, beyond that of the noise, of means over about one FWHM.
        side = int(np.sqrt(core[0].sum()) / 1.5) | 1
        smooth = _box_mean((residuals - sky) * self.good, side)
        scatter = MAD_TO_SIGMA * self._outer_median(abs(smooth - self._outer_median(smooth)))
        noise = self._outer_median(self.variance) / side**2 + np.float32(1e-30)
        confusion = np.maximum(scatter**2 - 1.5 * noise, 0)
        weight = noise / (noise + confusion)
        return StarFits(flux, sky, confusion, np.minimum(weight / quantile(weight, 0.75), 1))

    def residuals(self, images: Array, fits: StarFits, scatter: float) -> StarResiduals:
        """Refit each star's flux and background, with low weights where something else shines.

        `images` has a model for each star, from which it may differ by the fraction `scatter`.
        """
        models = self._drawn(images)
        residuals = self.pixels - fits.flux * models - fits.sky
        allowance = (scatter * _box_mean(abs(models), 3)) ** 2
        weights = self.good / (self.variance + fits.confusion + allowance)
        weights *= _robust_weights(residuals * np.sqrt(weights))
        flux_step, sky_step = _fit_flux_and_sky(residuals, weights, models)
        residuals -= flux_step * models + sky_step
        flux = np.maximum(fits.flux + flux_step, fits.flux / 2)
        weights *= flux * fits.weight
        down, across = self.to_samples
        return StarResiduals(
            down @ (weights * flux) @ across,
            down @ (weights * residuals) @ across,
            replace(fits, flux=flux, sky=fits.sky + sky_step),
        )

    def _drawn(self, images: Array) -> Array:
        return self.to_pixels[0] @ images.astype(np.float32, copy=False) @ self.to_pixels[1]

    def _outer_median(self, values: Array) -> Array:
        """Return each star's median over the good pixels in the outer part of its stamp."""
        outer = _outer_pixels(self.radius)
        good, values = (a.reshape(len(a), -1).take(outer, axis=1) for a in (self.good, values))
        medians = row_medians(np.where(good, values, np.nan))
        return np.where(np.isnan(medians), 0, medians)[:, None, None]


def _pixel_phases(stars: Moments) -> Array:
    """Return the offsets from the nearest pixels, of shape (2, stars): x and then y."""
    places = np.array([stars.x, stars.y])
    return (places - np.rint(places)).astype(np.float32)


@cache
def _outer_pixels(radius: int) -> Array:
    """Return the flat indices of up to 256 pixels far from the middle of a stamp."""
    steps = np.arange(-radius, radius + 1)
    outer = np.flatnonzero(np.hypot(steps, steps[:, None]) > 0.6 * radius)
    return outer[:: len(outer) // 256 + 1]


def _transposed(matrices: Array) -> Array:
    """Return contiguous transposes, with which small products are much faster than with views."""
    return np.ascontiguousarray(matrices.swapaxes(1, 2))


def _total(stack: Array) -> Array:
    return stack.sum(axis=(1, 2), keepdims=True)


def _dot(first: Array, second: Array) -> Array:
    return first.reshape(len(first), 1, -1) @ second.reshape(len(second), -1, 1)


def _box_mean(stack: Array, width: int) -> Array:
    """Return the mean of the square of an odd width about each pixel, with zeros beyond."""
    steps = np.arange(stack.shape[-1])
    box = (abs(steps - steps[:, None]) <= width // 2) / np.float32(width)
    return box @ stack @ box


def _robust_weights(sigmas: Array) -> Array:
    """Return weights that fall from one where a pixel, or the patch around it, is an outlier."""
    of_patches = _box_mean(sigmas.clip(-2 * OUTLIER_SIGMAS, 2 * OUTLIER_SIGMAS), 3)
    return outlier_weights(np.maximum(sigmas**2, 9 * _box_mean(of_patches**2, 3)).clip(0, 1e7))


def _fit_flux_and_sky(values: Array, weights: Array, models: Array) -> tuple[Array, Array]:
    """Fit each stamp with a multiple of its model, which has a unit prior, plus a constant."""
    total = _total(weights) + np.float32(1e-20)
    mean = _dot(weights, models) / total
    centred = models - mean
    weighted = weights * centred
    flux = _dot(weighted, values) / (_dot(weighted, centred) + 1)
    return flux, _dot(weights, values) / total - flux * mean
