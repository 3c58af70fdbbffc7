"""Each pixel's variance: from a stated uncertainty, from gain and read noise, or as measured."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NoReturn

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.statistics import median, quantile
from astrozogy._measure.background.gain import most_likely_gain, photon_transfer
from astrozogy._measure.background.mesh import SmoothMap
from astrozogy._measure.background.noise import SkyNoise, measure_noise
from astrozogy._measure.background.patches import PATCH, PatchSample, bad_pixels
from astrozogy._measure.background.sky import measure_sky
from astrozogy._measure.options import Options
from astrozogy._read.image import Image

#: A stated variance is plainly wrong if it is off by more than this factor.
LEVEL_TOLERANCE = 1.8
#: Fewer good pixels than this cannot prove it wrong.
FEWEST_PIXELS = 1500
#: Pixels with less than this share of the stated variance were simulated without noise.
NOISELESS_RATIO = 1e-7
#: A stated variance that changes by this share from pixel to pixel is a scatter of few frames.
MOST_ROUGHNESS = 0.25
#: It lacks the noise of sources if it has less than this share of it.
LEAST_SOURCE_NOISE = 0.3
#: A negative pixel lowers the variance, as it must on average, but to no less than this share.
VARIANCE_FLOOR = 0.25
#: With a sky quieter than so many photons, one pixel's light says little about its variance.
FEW_PHOTONS = 10


@dataclass(frozen=True, eq=False)
class Variance:
    """The variance of any pixel, in the image's units squared: sky + light / gain, or as stated."""

    #: That of blank sky. With a stated uncertainty it only stands in for invalid values.
    sky: SmoothMap
    #: None if sources add no noise.
    gain: float | None
    #: What the stated variance is multiplied by, or None if it is not used.
    stated: float | None = None
    #: Whether the noise of sources must be added to the stated variance.
    lacks_sources: bool = False
    #: Why what was stated has been set aside.
    warning: str = ""

    def on(self, image: Image, rows: slice, light: Array, scale: float) -> Array:
        """Return the variance of a band, given its light; infinite where there is no data."""
        if self.stated is None or image.uncertainty is None:
            return self._with_sources(self._of_sky(rows, scale), light, scale)
        variance = stated_variance(image, image.uncertainty[rows], self.stated / scale**2)
        complete = self._with_sources(variance, light, scale) if self.lacks_sources else variance
        if variance.min() > 0:
            return complete
        modelled = self._with_sources(self._of_sky(rows, scale), light, scale)
        return np.where(variance > 0, complete, modelled)

    def _of_sky(self, rows: slice, scale: float) -> Array:
        box, values = (rows, slice(None)), self.sky.values
        sky = self.sky.on(box, np.float32) if scale == 1 else self.sky.on(box) / scale**2
        # Beside a steep rise the cubics of a mesh dip, even below zero.
        least = float(values.min()) / scale**2
        return sky if values.size == 1 or sky.min() >= least else np.maximum(sky, least)

    def _with_sources(self, sky: Array, light: Array, scale: float) -> Array:
        """Return sky + light / gain. The light is in units of `scale`."""
        if self.gain is None:
            return sky
        photon = np.float32(1 / (self.gain * scale))
        sigma = np.float32(np.sqrt(self.sky.typical) / scale)
        if sigma**2 < FEW_PHOTONS * photon**2:
            # A count of a few photons is a poor estimate of its own mean, so the faint part of
            # the light is averaged with its neighbours. The sum is kept.
            faint = np.fmin(np.fmax(light, -2 * FEW_PHOTONS * photon), sigma + photon)
            light = light - faint + ndimage.uniform_filter(faint, 5)
        total = light * photon
        total += sky
        return np.maximum(total, VARIANCE_FLOOR * sky, out=total)


def stated_variance(image: Image, uncertainty: Array, factor: float = 1.0) -> Array:
    """Return some of an image's uncertainties as variances, times a factor."""
    values = (
        uncertainty if factor == 1 and uncertainty.dtype.kind == "f" else uncertainty.astype(float)
    )
    if image.uncertainty_power != 1:
        with np.errstate(divide="ignore", over="ignore"):
            values = values**image.uncertainty_power
    return values if factor == 1 else values * factor


def as_stated(image: Image, options: Options) -> Variance | None:
    """Return the image's own uncertainty, unchecked, if it has one with a meaningful level."""
    if image.uncertainty is None or image.uncertainty_is_weight:
        return None
    for step in (max(image.data.shape) // 64 | 1, 1):
        values = stated_variance(image, image.uncertainty[::step, ::step].astype(float))
        values = values[(values > 0) & (values < np.inf)]
        if values.size:
            sky = SmoothMap.constant(median(values), image.data.shape)
            return Variance(sky, _finite(options.gain or image.gain), stated=1.0)
    return None


def model_variance(
    image: Image,
    options: Options,
    patches: PatchSample,
    sky: SmoothMap,
    saturation: float | None,
    *,
    repair: bool,
    patterned: bool,
) -> Variance:
    """Compare what is stated about the noise with what the pixels show, and choose.

    A `patterned` image has a Bayer pattern, which `patches` no longer have.
    """
    noise = measure_noise(patches, sky)
    stated = as_stated(replace(image, uncertainty_is_weight=False), options)
    few = np.isfinite(patches.values[..., 0]).mean() * image.data.size < FEWEST_PIXELS
    if stated and (image.flags is not None or few) and not image.uncertainty_is_weight:
        return stated
    if noise is None:
        return stated or _from_read_noise(image, options, sky) or _refuse(image)

    known = options.gain or (None if repair else image.gain)
    if patterned:
        # The pattern would pass the filter of photon transfer as if it were noise.
        gain = _finite(known or most_likely_gain(image, patches, sky, noise, None))
    else:
        noise, gain = _noise_and_gain(image, patches, sky, noise, saturation, known)
    measured = Variance(noise.variance, gain)
    if stated:
        sample = _UncertaintySample.of(image, patches, sky, noise)
        return _check_uncertainty(image, stated, measured, sample, noise)
    if options.read_noise is not None and (detector := _from_read_noise(image, options, sky)):
        ratio = noise.variance.typical / detector.sky.typical
        if not repair or 1 / LEVEL_TOLERANCE < ratio < LEVEL_TOLERANCE:
            return detector
        return _with_warning(measured, f"that the gain and read noise give for {image.name}", ratio)
    return measured


def _noise_and_gain(
    image: Image,
    patches: PatchSample,
    sky: SmoothMap,
    noise: SkyNoise,
    saturation: float | None,
    gain: float | None,
) -> tuple[SkyNoise, float | None]:
    """Return the sky's noise and the gain, from binned pixels if the noise is oversampled.

    Summing 2 x 2 pixels keeps the gain, and multiplies the variance of white noise by four.
    """
    if noise.oversampled and min(image.data.shape) >= 4 * PATCH:
        binned = _binned(image, saturation)
        coarser = PatchSample.of(binned)
        if np.isfinite(coarser.means).any():
            level = measure_sky(coarser)
            if found := measure_noise(coarser, level, resampled=True):
                found, gain = _noise_and_gain(binned, coarser, level, found, None, gain)
                variance = SmoothMap(found.variance.values / 4, sky.shape)
                rise = variance.typical / noise.variance.typical
                return replace(noise, variance=variance, correlation=noise.correlation * rise), gain
    if gain is None:
        transfer = photon_transfer(image, patches, sky, noise, saturation)
        gain = most_likely_gain(image, patches, sky, noise, transfer)
    return noise, _finite(gain)


def _binned(image: Image, saturation: float | None) -> Image:
    """Return the sums of 2 x 2 pixels, with NaN where any is bad or saturated."""
    height, width = (size // 2 for size in image.data.shape)
    total = np.zeros((height, width))
    for row, column in np.ndindex(2, 2):
        part = itemgetter(np.s_[row : 2 * height : 2, column : 2 * width : 2])
        bad = bad_pixels(image, part) | (part(image.data) >= (saturation or np.inf))
        total += np.where(bad, np.nan, part(image.data))
    return Image(image.name, total, gain=image.gain)


@dataclass(frozen=True)
class _UncertaintySample:
    """How a stated variance behaves in the patches."""

    #: The measured variance of the sky over the stated one.
    ratio: float
    #: Its typical change from one pixel to the next, over its level.
    roughness: float
    #: What a unit of light adds to it, or None if there is too little light to tell.
    slope: float | None

    def lacks_source_noise(self, gain: float) -> bool:
        """Return whether it leaves out the noise of sources."""
        return self.roughness == 0 if self.slope is None else self.slope * gain < LEAST_SOURCE_NOISE

    @classmethod
    def of(
        cls, image: Image, patches: PatchSample, sky: SmoothMap, noise: SkyNoise
    ) -> "_UncertaintySample":
        assert image.uncertainty is not None
        middles = patches.grid.middles
        measured = noise.variance.at(*middles)
        light = np.nan_to_num(patches.means - sky.at(*middles))
        bright = light > max(quantile(light, 0.995), np.sqrt(median(measured)))
        some = np.arange(light.size).reshape(light.shape) % (light.size // 2000 | 1) == 0
        blank = noise.blank & some
        sample = patches.grid.sample(image.uncertainty)

        def valid(chosen: Array) -> tuple[Array, Array]:
            values = stated_variance(image, sample[chosen].astype(float))
            good = (values > 0) & (values < np.inf)
            return np.where(good, values, 0), good.sum(axis=1)

        values, count = valid(blank)
        if not count.any():
            return cls(np.inf, 0.0, None)
        values, levels = values[count > 0], values.sum(axis=1)[count > 0] / count[count > 0]
        roughness = median(abs(np.diff(values)) / levels[:, None])
        ratio = median(measured[blank][count > 0] / levels)
        values, count = valid(bright)
        excess = values.sum(axis=1) / np.maximum(count, 1) - median(levels)
        slope = median(excess / light[bright]) if bright.any() else None
        return cls(ratio, roughness, slope)


def _check_uncertainty(
    image: Image, stated: Variance, measured: Variance, sample: _UncertaintySample, noise: SkyNoise
) -> Variance:
    """Return the stated variance, rescaled or completed if need be, or else the measured one."""
    if not image.uncertainty_is_weight:
        if sample.ratio < NOISELESS_RATIO:
            return stated
        # It may describe single pixels, whose variance resampling has lowered.
        if not 1 / LEVEL_TOLERANCE < sample.ratio < LEVEL_TOLERANCE * noise.correlation:
            return _with_warning(measured, f"stated for {image.name}", sample.ratio)
        if sample.roughness > MOST_ROUGHNESS:
            return measured
    factor = sample.ratio if image.uncertainty_is_weight or noise.correlation > 1 else 1.0
    if not np.isfinite(factor):
        return measured
    level, gain = SmoothMap(stated.sky.values * factor, stated.sky.shape), measured.gain
    return Variance(level, gain, factor, bool(gain and sample.lacks_source_noise(gain * factor)))


def _from_read_noise(image: Image, options: Options, sky: SmoothMap) -> Variance | None:
    """Return the variance that the gain and the read noise give, if they give one."""
    gain = options.gain or image.gain
    read_noise = image.read_noise if options.read_noise is None else options.read_noise
    if gain is None or (
        options.gain is None and np.ptp(image.data[:: len(image.data) // 256 + 1]) == 0
    ):
        return None
    variance = np.maximum(sky.values, 0) / gain + ((read_noise or 0) / gain) ** 2
    return Variance(SmoothMap(variance, sky.shape), gain) if variance.min() > 0 else None


def _refuse(image: Image) -> NoReturn:
    raise InputError(
        f"The noise of {image.name} cannot be measured, because it is constant or too small. "
        "Check that it is the right image; if it is a simulation, give it an uncertainty."
    )


def _with_warning(measured: Variance, origin: str, ratio: float) -> Variance:
    warning = (
        f"The noise {origin} is {ratio**-0.5:.2g} times what its pixels show, so the measured "
        "noise is used. Check its unit and gain, and that the bias was removed; or leave it out."
    )
    return replace(measured, warning=warning)


def _finite(value: float | None) -> float | None:
    return value if value and np.isfinite(value) else None
