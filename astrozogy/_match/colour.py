"""The spectrum of the noise in the difference.

Drizzling and resampling correlate an image's noise. The denominator of equation 13 needs only the
two spectra combined, and that can be measured on D, where no faint sources confuse it.
"""

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.frame import Frame
from astrozogy._common.statistics import robust_rms
from astrozogy._core.fourier import mean_over_frequencies, resized, transform
from astrozogy._match.model import Match
from astrozogy._match.patches import Patches

#: Patches are cut on a grid of at most this many along each side.
PATCHES_PER_SIDE = 9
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
    counts = (min(PATCHES_PER_SIDE, max(1, side // match.radius)) for side in new.shape)
    rows, columns = (
        (np.arange(n) + 0.5) * side / n for n, side in zip(counts, new.shape, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(columns, rows))
    patches = Patches.cut(new, reference, match, x, y)
    kernels = patches.kernels(match)
    root = np.sqrt(patches.weights(kernels))
    noise = root * patches.window(kernels.difference(patches.new, patches.reference))
    static = root * patches.window(kernels.static_sky(patches.new, patches.reference))

    blank = root > 0
    if not blank.any():
        return None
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
    signal = abs(kernels.p_d[0]) ** 2
    return np.sqrt(power * mean_over_frequencies(signal / power) / mean_over_frequencies(signal))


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
