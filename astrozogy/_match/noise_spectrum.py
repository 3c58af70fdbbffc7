"""The spectrum of the noise in the difference.

Drizzling and resampling correlate an image's noise. The denominator of equation 13 needs only the
two spectra combined, and that can be measured on D, where no faint sources confuse it.
"""

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.statistics import robust_rms
from astrozogy._core.fourier import mean_over_frequencies, resized, to_stamp, transform
from astrozogy._core.subtraction import Kernels
from astrozogy._match.model import Match

#: The noise is measured on so many tiles along each side, of so many pixels.
TILES_PER_SIDE, TILE_SIDE = 3, 112
#: The kernels of D reach about this many FWHM.
MARGIN_FWHM = 2.0
#: The weight of the correlation at each lag. Resampling kernels reach no farther.
LAG_WINDOW = np.array([0.5, 1, 1, 1, 1, 1, 0.5])
#: Pixels near one that is this many sigmas off, or this bright in the static sky, are not noise.
OUTLIER_SIGMAS, BRIGHT_SIGMAS = 4.5, 15.0
#: Noise counts as white unless some correlation exceeds this, and this many times its error.
LEAST_CORRELATION, CORRELATION_SIGMAS = 0.025, 6.0
#: Fewer blank pixels could not show even a correlation of 0.1.
LEAST_PIXELS = (CORRELATION_SIGMAS / 0.1) ** 2
#: No frequency is taken to have less than this share of the mean power: whitening would only
#: amplify round-off and model error there.
LEAST_POWER = 0.1
#: A difference with less than this share of the expected noise is of an image and itself.
NOISELESS = 0.1


def noise_colour(new: Frame, reference: Frame, match: Match) -> Array | None:
    """Return the noise's amplitude spectrum, scaled to leave S's variance as is; None if white."""
    if new.pixels.size < LEAST_PIXELS:
        return None
    counts = (min(TILES_PER_SIDE, -(-side // TILE_SIDE)) for side in new.shape)
    rows, columns = (
        (np.arange(n) + 0.5) * side / n for n, side in zip(counts, new.shape, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(columns, rows))
    if (tiles := _subtracted((new, reference), match, x, y)) is None:
        return None
    noise, static, blank, kernels = tiles
    noise -= np.median(noise, axis=(1, 2), keepdims=True)
    sigma = robust_rms(noise[blank])
    if sigma < NOISELESS:
        return None
    wild = (abs(noise) > OUTLIER_SIGMAS * sigma) | (static > BRIGHT_SIGMAS * sigma)
    blank &= ~ndimage.maximum_filter(wild, (1, 5, 5))
    blank &= ~_changed(noise, match.fwhm)
    if blank.sum() < LEAST_PIXELS:
        return None

    correlation = _correlation(noise, blank)
    limit = max(LEAST_CORRELATION, CORRELATION_SIGMAS / np.sqrt(blank.sum()))
    if np.sort(abs(correlation), axis=None)[-2] < limit:
        return None
    power = transform(correlation * np.outer(LAG_WINDOW, LAG_WINDOW), match.grid).real
    power = LEAST_POWER * np.logaddexp(power / LEAST_POWER, 1)
    signal = abs(kernels.p_d) ** 2
    return np.sqrt(power * mean_over_frequencies(signal / power) / mean_over_frequencies(signal))


def _subtracted(
    frames: tuple[Frame, Frame], match: Match, x: Array, y: Array
) -> tuple[Array, Array, Array, Kernels] | None:
    """Return D and the static sky in tiles, in sigmas, which pixels have data, and the kernels.

    One pair of kernels serves for all, since only blank sky is used.
    """
    margin = int(MARGIN_FWHM * match.fwhm) + 4
    radius = fft.next_fast_len(min(TILE_SIDE, max(match.shape)) + 2 * margin, real=True) // 2
    flags = np.bitwise_or(*(stamps(f.flags, x, y, radius, Flag.UNUSABLE) for f in frames))
    missing = flags & bits(Flag.UNUSABLE) > 0
    good = ~ndimage.maximum_filter(missing, (1, margin, margin)) if missing.any() else ~missing
    good &= flags & bits(Flag.INTERPOLATED) == 0
    core, filled = (
        np.s_[..., margin : 2 * radius - margin, margin : 2 * radius - margin],
        good.any(axis=(1, 2)),
    )
    if not good[core].any():
        return None
    x, y, good, missing = x[filled], y[filled], good[filled], missing[filled]

    tiles = (stamps(f.variance, x, y, radius) for f in frames)
    var_n, var_r = np.array(
        [[np.median(v[g][::7]) for v, g in zip(t, good, strict=True)] for t in tiles]
    )
    kernels = match.kernels(match.shape[1] / 2, match.shape[0] / 2, np.median(var_n / var_r))
    pixels = np.array([~missing * stamps(f.pixels, x, y, radius) for f in frames])[..., :-1, :-1]
    grid = pixels.shape[-2:]
    pair = transform(to_stamp(np.array([kernels.p_dn, kernels.p_dr])).astype(np.float32), grid)
    beta = match.beta(x, y).astype(np.float32)
    scale = np.array([1 + 0 * beta, beta]) / np.sqrt(var_n + beta**2 * var_r)
    of_new, of_reference = (
        fft.irfft2(pair[:, None] * fft.rfft2(pixels), grid)[core] * scale[..., None, None]
    )
    static = (1 - kernels.new_share) * of_new + kernels.new_share * of_reference
    return good[core] * (of_new - of_reference), static, good[core], kernels


def _changed(noise: Array, fwhm: float) -> Array:
    """Mark the surroundings of transients too faint to stand out in one pixel."""
    side = 2 * int(fwhm / 2) + 1
    smooth = ndimage.uniform_filter(noise, (1, side, side))
    peaks = abs(smooth) > OUTLIER_SIGMAS * robust_rms(smooth[noise != 0])
    return ndimage.maximum_filter(peaks, (1, 2 * side + 1, 2 * side + 1))


def _correlation(noise: Array, blank: Array) -> Array:
    """Return the autocorrelation of the blank pixels, as a stamp."""
    reach = len(LAG_WINDOW) // 2
    grid = (fft.next_fast_len(noise.shape[-1] + 2 * reach + 2, real=True),) * 2
    level = np.sum(noise * blank, axis=(1, 2)) / np.maximum(blank.sum(axis=(1, 2)), 1)

    def lagged(values: Array) -> Array:
        power = np.sum(abs(fft.rfft2(values.astype(np.float32), grid)) ** 2, axis=0)
        rolled = np.roll(fft.irfft2(power, grid), reach + 1, axis=(0, 1))
        return rolled[: 2 * reach + 3, : 2 * reach + 3].astype(float)

    covariance = lagged((noise - level[:, None, None]) * blank) / np.maximum(lagged(blank), 1)
    # What is still correlated at the next lag is uneven sky, not noise.
    inner = resized(covariance, reach)
    inner = inner - (covariance.sum() - inner.sum()) / (covariance.size - inner.size)
    return inner / inner[reach, reach]
