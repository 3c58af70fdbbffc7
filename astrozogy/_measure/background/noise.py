"""The noise of the sky, from the power of blank patches in several bands of frequency.

Crowding adds power on the scale of the PSF, so white noise is measured in the fine band.
Resampling removes power from that band, and then the coarse one is extrapolated to the PSF's scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.statistics import median, quantile, row_medians
from astrozogy._measure.background.mesh import LEAST_GOOD_SHARE, SmoothMap, smoothed
from astrozogy._measure.background.patches import PATCH, PatchSample, modes

#: Noise is correlated if its power falls by more than this factor across the fine band.
CORRELATED_FALL = 1.08
#: Its coarse power is then at most the fine times that fall to this power. The rest is crowding.
CEILING_EXPONENT = 2.5
#: But crowding is skewed, by more than this times its share of the power, even if it is extreme.
CROWDED_SKEWNESS = 0.5
#: A PSF is coarser than the coarse band by this share of the step from the middle one.
EXTRAPOLATION = 0.75
#: Hot pixels spoil the patches if their fine power is this many times that of pairs of pixels.
HOT_PIXEL_EXCESS = 1.3
#: The coarse band misses much of the noise if it has this many times the power of the fine start.
OVERSAMPLED_RATIO = 11
#: Crowding does not make the coarse power this many times the fine.
CROWDED_RATIO = 3e3
#: The power of noise differs by a factor of 1.6 between typical neighbouring patches. That of
#: smooth light without noise differs by more than this.
STATIONARY_RATIO = 3
#: Where starlight outweighs the noise, only this share of the blank patches is used.
CLEAREST_SHARE = 0.15
#: The share of pure noise that is clipped, together with hot pixels and stars.
CLIPPED_SHARE = 0.01
#: Patches within so many sigmas of one pixel from the sky hold no source that matters.
BLANK_SIGMAS = 0.75


@dataclass(frozen=True, eq=False)
class SkyNoise:
    """What blank sky shows of an image's noise, in the image's units squared."""

    #: That of the white noise with the same power on the scale of a PSF.
    variance: SmoothMap
    #: The typical value of `variance` over the power in the finest band: 1 for white noise.
    correlation: float
    #: Which patches hold only sky.
    blank: Array
    #: Whether the noise is too smooth for the patches, so that `variance` is only a lower limit.
    oversampled: bool = False


def measure_noise(
    patches: PatchSample, sky: SmoothMap, *, resampled: bool = False
) -> SkyNoise | None:
    """Return the sky's noise, or None if the pixels show none.

    Noise is correlated if known to be `resampled`, or if its power falls across the fine band.
    Then the level is ``coarse (coarse / middle)**EXTRAPOLATION``, less any crowding.
    """
    powers, few_photons = patches.powers, patches.has_few_photons
    whole = np.isfinite(powers["fine"])
    # A patch of few photons says so little that many are needed.
    least = 0.3 if few_photons else 0.02
    if whole.sum() < max(1, least * np.isfinite(patches.values[..., 0]).sum()):
        return _noise_of_pairs(patches)
    if not is_noisy(patches, whole):
        return None
    blank = _blank_patches(patches, sky)
    if not few_photons and _has_hot_pixels(patches, blank):
        return _noise_of_pairs(patches)
    if crowded := not few_photons and not _is_stationary(powers["coarse"][blank]):
        # Stars then reach the fine band too, but least in the patches that they disturb least.
        blank &= powers["middle"] <= quantile(powers["middle"][blank], CLEAREST_SHARE)

    levels = {band: _band_level(patches, band, blank) for band in powers}
    if not min(levels.values()) > 0:
        return None
    margin, fall = 1 + 3 / np.sqrt(blank.sum()), levels["fine start"] / levels["finest"]
    if not resampled and fall <= CORRELATED_FALL * margin:
        band = "coarse" if levels["coarse"] * margin < levels["fine"] else "fine"
        return SkyNoise(_variance_map(patches, band, blank, levels[band], levels[band]), 1.0, blank)

    level = levels["coarse"] * max(levels["coarse"] / levels["middle"], 1) ** EXTRAPOLATION
    ceiling = levels["fine"] * max(fall, 3 * resampled) ** CEILING_EXPONENT
    excess = 1 - ceiling / level
    if excess > 0 and not crowded and _skewness(patches, blank) < CROWDED_SKEWNESS * excess:
        ceiling = np.inf
    band, level = "coarse" if levels["coarse"] < ceiling else "fine", min(level, ceiling)
    oversampled = not crowded and levels["coarse"] > OVERSAMPLED_RATIO * levels["fine start"]
    variance = _variance_map(patches, band, blank, levels[band], level)
    return SkyNoise(variance, max(level / levels["finest"], 1.0), blank, oversampled)


def _blank_patches(patches: PatchSample, sky: SmoothMap) -> Array:
    """Return which patches are as dark as the darker part of the frame's, and wholly good."""
    light = patches.means - sky.at(*patches.grid.middles)
    light = abs(light - quantile(light, 0.3))
    sigma = np.sqrt(median(patches.powers["coarse"]))
    return light <= max(BLANK_SIGMAS * sigma, quantile(light, 0.3))


def _degrees_of_freedom(patches: PatchSample, band: str) -> int:
    """Return those of a band's power in one patch, or zero if it does not follow chi-squared."""
    # The number of photons in a patch scatters too, which lengthens the tail of its power.
    return 0 if patches.has_few_photons else int(modes(patches.grid.patch)[1][band].sum())


def _band_level(patches: PatchSample, band: str, blank: Array) -> float:
    return float(_clipped_mean(patches.powers[band][blank], _degrees_of_freedom(patches, band)))


def _variance_map(
    patches: PatchSample, band: str, blank: Array, band_level: float, level: float
) -> SmoothMap:
    """Return a map of a typical level, which changes over the frame as the power of a band does."""
    power = np.where(blank, patches.powers[band], np.nan) / band_level
    cells = _relative_level(patches, power, _degrees_of_freedom(patches, band))
    return SmoothMap(level * cells, patches.grid.shape)


def _has_hot_pixels(patches: PatchSample, blank: Array) -> bool:
    """Return whether most patches hold a hot pixel, which spoils them but few pairs of pixels."""
    of_pairs = _clipped_mean(_pair_powers(patches, every=PATCH**2 // 2)[blank].ravel(), 1)
    excess = HOT_PIXEL_EXCESS + 8 / np.sqrt(blank.sum())
    return bool(_band_level(patches, "fine", blank) > excess * of_pairs > 0)


def _skewness(patches: PatchSample, blank: Array) -> float:
    """Return that of the pixels' coarse and middle bands, without the patches that hold a star."""
    basis, bands = modes(patches.grid.patch)
    basis = basis[:, bands["coarse"] | bands["middle"]]
    smooth = (patches.values[blank] @ basis @ basis.T).astype(float)
    power = np.mean(smooth**2, axis=1)
    smooth = smooth[power <= 3 * median(power)]
    return float(np.mean(smooth**2 * smooth) / np.mean(smooth**2) ** 1.5)


def is_noisy(patches: PatchSample, chosen: Array) -> bool:
    """Tell noise in the chosen patches from smooth light and the rounding of floating point.

    Noise is either about as strong in the fine band as in the coarse, or the same everywhere.
    """
    fine, coarse = (patches.powers[band][chosen] for band in ("fine", "coarse"))
    rounding = 1e-7 * median(abs(patches.means[chosen] - patches.origin))
    if not median(fine) > rounding**2 or not len(patches.varied):
        return False
    return quantile(coarse, 0.1) < CROWDED_RATIO * quantile(fine, 0.1) or _is_stationary(coarse)


def _is_stationary(power: Array) -> bool:
    """Return whether the power of successive patches is as even as that of noise."""
    # On a small frame patches overlap, so each is compared with the next but one.
    logarithms = np.log(np.maximum(power, np.finfo(float).tiny))
    steps = abs(logarithms[2:] - logarithms[:-2])
    return bool(not steps.size or median(steps) < np.log(STATIONARY_RATIO))


def _relative_level(patches: PatchSample, power: Array, count: int) -> Array:
    """Return the smoothed level in each cell of a power that is typically one."""
    grouped = patches.grid.by_cell(power)
    used = np.isfinite(grouped).sum(axis=-1)
    levels = _clipped_mean(grouped, count)
    levels[(used < LEAST_GOOD_SHARE * used.max()) | ~(levels > 0)] = np.nan
    if np.isnan(levels).all():
        return np.ones((1, 1))
    error = np.sqrt(2 / ((count or 3) * median(used[used > 0])))
    # The mean of a logarithm lies below the logarithm of the mean.
    return np.exp(smoothed(np.log(levels), error) + error**2 / 2)


def _clipped_mean(power: Array, count: int) -> Array:
    """Return the expectation of mean squares of so many normal values, along the last axis.

    They follow chi-squared over `count`, so the mean below a limit is corrected by the ratio of its
    cumulative distributions for count + 2 and count. With a count of zero nothing is clipped.
    """
    if not count or not power.size:
        return np.nansum(power, axis=-1) / np.maximum(np.isfinite(power).sum(axis=-1), 1)
    limit = special.chdtri(count, CLIPPED_SHARE)
    kept = special.chdtr(count + 2, limit) / (1 - CLIPPED_SHARE)
    level = row_medians(power) * count / special.chdtri(count, 0.5)
    for _ in range(2):
        inside = power <= level[..., None] * limit / count
        level = np.sum(power, axis=-1, where=inside) / (kept * np.maximum(inside.sum(axis=-1), 1))
    return np.asarray(level)


def _pair_powers(patches: PatchSample, every: int) -> Array:
    """Return half the squared differences of some neighbours in each patch."""
    pairs = patches.values[..., 1::every], patches.values[..., :-1:every]
    return np.subtract(*pairs, dtype=float) ** 2 * (patches.unit**2 / 2)


def _noise_of_pairs(patches: PatchSample) -> SkyNoise | None:
    """Fall back on pairs of pixels, where masks or hot pixels leave hardly a patch clean."""
    steps, count = _pair_powers(patches, every=2), 1 + 2 * patches.has_few_photons
    if patches.has_few_photons:
        # Most pairs are empty, so they are taken a patch at a time.
        steps = np.where(np.isfinite(steps).any(axis=-1), _clipped_mean(steps, 0), np.nan)
    level = float(_clipped_mean(steps.ravel(), count)) if steps.size else 0.0
    if not level > 0:
        return None
    variance = SmoothMap(level * _relative_level(patches, steps / level, count), patches.grid.shape)
    return SkyNoise(variance, 1.0, np.ones(patches.means.shape, bool))
