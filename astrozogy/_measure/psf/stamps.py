"""The stamps of the stars that show the PSF, and how they differ from a model of it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Planes
from astrozogy._common.statistics import MAD_TO_SIGMA
from astrozogy._measure.background.mesh import finite_median
from astrozogy._measure.psf.model import distances, sinc
from astrozogy._measure.psf.profile import Profile
from astrozogy._measure.stars.moments import Moments

#: A pixel or a patch that misses the model by so many sigmas has half its weight.
OUTLIER = 4.0
#: Neighbours with more than this share of a star's flux are subtracted, with this fractional error.
FAINT_SHARE, NEIGHBOUR_ERROR = 0.02, 0.5
#: With fewer stars than this, some pixel phases have none, so each star speaks for a whole pixel.
STARS_FOR_PHASES = 16


@dataclass(frozen=True, eq=False)
class Estimates:
    """What is fitted for each star, in units of its rough flux. Shapes are (stars, 1, 1)."""

    flux: Array
    sky: Array
    #: The variance that a crowd or a galaxy adds around it, on the scale of the PSF,
    clutter: Array
    #: and the share of its weight that it therefore keeps beside the stars in the clear.
    weight: Array


@dataclass(frozen=True, eq=False)
class Misfit:
    """What is left of each star under a model, on the model's own points."""

    #: The inverse variance, and the residual times it, for a star of unit flux.
    weights: Array
    pulls: Array
    stars: Estimates


class StarStamps:
    """Stamps about the pixels nearest to some stars, in units of each one's rough flux."""

    def __init__(self, planes: Planes, moments: Moments, radius: int, oversampling: int) -> None:
        place = moments.x, moments.y, radius
        self.radius, self.oversampling = radius, oversampling
        self.flux = moments.flux[:, None, None].astype(np.float32)
        self.good = stamps(planes.flags, *place, fill=255) & MASKED == 0
        self.pixels = stamps(planes.pixels, *place) / self.flux
        self.variance = np.where(self.good, stamps(planes.variance, *place) / self.flux**2, 1)
        self._stars, self._observed = moments, (self.pixels, self.variance)
        outside = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) > 0.6 * radius
        self._outside = np.argwhere(outside)[:: outside.sum() // 300 | 1].T

        shifts = np.array([moments.x, moments.y])
        shifts -= np.rint(shifts)
        self._distances = distances(radius, radius * oversampling, oversampling, shifts).astype(
            np.float32
        )
        self._samplers = sinc(oversampling * self._distances)
        # Residuals go back to the nearest points only, so that a hot pixel cannot ring.
        sharpness = oversampling if len(moments.x) >= STARS_FOR_PHASES else 1
        #: How many points of the model share the noise of one pixel.
        self.points_per_sample = (oversampling // sharpness) ** 2
        self._spreaders = np.maximum(1 - sharpness * abs(self._distances), 0)

    def subtract_neighbours(self, sources: Moments, profile: Profile) -> None:
        """Take a profile from the stamps at each other source, in place of any taken before.

        It is placed to the nearest pixel, and `NEIGHBOUR_ERROR` of it is added to the noise.
        """
        reach, side = 2 * self.radius, 2 * self.radius + 1
        steps = np.arange(-reach, reach + 1) * self.oversampling
        light = np.pad(profile(steps, steps[:, None]).astype(np.float32), self.radius)
        offsets = np.round(sources.place - np.round(self._stars.place)[:, None])
        shares = sources.flux / self._stars.flux[:, None]
        near = (np.maximum(abs(offsets.real), abs(offsets.imag)) < reach) & (shares > FAINT_SHARE)
        others = np.zeros_like(self.pixels)
        for star, source in np.argwhere(near & (abs(offsets) > self._stars.axes[1][:, None])):
            x, y = reach - int(offsets[star, source].real), reach - int(offsets[star, source].imag)
            others[star] += np.float32(shares[star, source]) * light[y : y + side, x : x + side]
        self.pixels = self._observed[0] - others
        self.variance = self._observed[1] + (NEIGHBOUR_ERROR * others) ** 2

    def median(self) -> tuple[Array, Array, Array]:
        """Return the stars' median on the model's points, its variance, and their lower quartile.

        Neighbours add light to some of the stars, but seldom to three in four.
        """
        across, down = sinc(self._distances)
        centred = down.swapaxes(1, 2) @ self.pixels @ across
        centred.sort(axis=0)
        count = len(centred)
        median = (centred[count // 2] + centred[(count - 1) // 2]).astype(float) / 2
        variance = self._spread(np.median(self.variance, axis=0)[None]).mean(axis=0)
        return median, 2 * variance / count, centred[(count - 1) // 4]

    def start(self, model: Array) -> Estimates:
        """Return each star's rough flux and background, and the clutter around it."""
        models = self._draw(model[None])
        core = models > 0.2 * models.max(axis=(1, 2), keepdims=True)
        sky = self._around(self.pixels - models)
        flux = np.clip(_total((self.pixels - sky) * core) / _total(models * core), 0.3, 3)
        rest = self.pixels - flux * models
        sky = self._around(rest)
        side = int(np.sqrt(core[0].sum()) / 1.5) | 1
        smooth = ndimage.uniform_filter(np.where(self.good, rest - sky, 0), (1, side, side))
        spread = MAD_TO_SIGMA * self._around(abs(smooth - self._around(smooth)))
        noise = self._around(self.variance) / side**2 + np.float32(1e-30)
        clutter = np.maximum(spread**2 - 1.5 * noise, 0)
        weight = noise / (noise + clutter)
        return Estimates(flux, sky, clutter, np.minimum(weight / np.quantile(weight, 0.75), 1))

    def compare(self, models: Array, stars: Estimates, scatter: float) -> Misfit:
        """Refit each star's flux and background, with low weights where something else shines.

        Each star is allowed to differ from its model by a fraction, `scatter`.
        """
        models = self._draw(models)
        rest = self.pixels - stars.flux * models - stars.sky
        plain = self.good / (self.variance + stars.clutter + (scatter * _blurred(abs(models))) ** 2)
        weights = plain * _robust_weights(rest * np.sqrt(plain))
        change, lift = _fit_flux_and_sky(rest, weights, models)
        rest -= change * models + lift
        flux = np.maximum(stars.flux + change, stars.flux / 2)
        weights *= flux * stars.weight
        stars = replace(stars, flux=flux, sky=stars.sky + lift)
        return Misfit(self._spread(weights * flux), self._spread(weights * rest), stars)

    def _draw(self, models: Array) -> Array:
        across, down = self._samplers
        return down @ models.astype(np.float32) @ across.swapaxes(1, 2)

    def _spread(self, values: Array) -> Array:
        across, down = self._spreaders
        return down.swapaxes(1, 2) @ values @ across

    def _around(self, values: Array) -> Array:
        """Return each star's median over the outer part of its stamp."""
        rows, columns = self._outside
        outer = np.where(self.good[:, rows, columns], values[:, rows, columns], np.nan)
        return np.nan_to_num(finite_median(outer))[:, None, None]


def _total(values: Array) -> Array:
    return values.sum(axis=(1, 2), keepdims=True)


def _blurred(stack: Array) -> Array:
    """Return the mean of each 3 x 3 pixels."""
    side = stack.shape[-1]
    box = sum(np.eye(side, k=k, dtype=np.float32) for k in (-1, 0, 1)) / np.float32(3)
    return box @ stack @ box


def _robust_weights(misses: Array) -> Array:
    """Return weights that fall from one where a pixel, or the patch around it, is far off."""
    patches = _blurred(9 * _blurred(np.clip(misses, -2 * OUTLIER, 2 * OUTLIER)) ** 2)
    worst = np.minimum(np.maximum(misses**2, patches) / OUTLIER**2, 1e6)
    return 1 / (1 + worst**2)


def _fit_flux_and_sky(values: Array, weights: Array, models: Array) -> tuple[Array, Array]:
    """Fit each stamp with a multiple of its model plus a constant."""
    total = _total(weights) + np.float32(1e-20)
    mean = _total(weights * models) / total
    centred = models - mean
    weighted = weights * centred
    change = _total(weighted * values) / (_total(weighted * centred) + 1)
    return change, _total(weights * values) / total - change * mean
