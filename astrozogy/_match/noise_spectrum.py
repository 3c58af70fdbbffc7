"""The spectrum of the noise in the difference.

Drizzling and resampling correlate an image's noise. The denominator of equation 13 needs only the
two spectra combined, and that can be measured on D, where no faint sources confuse it. The power
spectrum is the transform of the windowed autocorrelation of blank pixels (Blackman-Tukey).
"""

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.robust_fit import OUTLIER_SIGMAS
from astrozogy._common.statistics import robust_rms
from astrozogy._core.fourier import mean_over_frequencies, resized, to_stamp, transform
from astrozogy._core.subtraction import Kernels
from astrozogy._match.dft import band_transform
from astrozogy._match.model import Match
from astrozogy._match.patches import median_variance

#: The noise is measured on so many tiles along each side, of so many pixels. That gives each
#: correlation to 0.003.
TILES_PER_SIDE, TILE_SIDE = 3, 112
#: The kernels of D reach about this many FWHM.
MARGIN_FWHM = 2.0
#: The weight of the correlation at each lag. Resampling kernels reach no farther.
LAG_WINDOW = np.array([0.5, 1, 1, 1, 1, 1, 0.5])
#: Where the static sky is this many sigmas bright, its photons and residuals add to the noise.
BRIGHT_SIGMAS = 15.0
#: Noise counts as white unless some correlation exceeds this, and this many times its error.
LEAST_CORRELATION, CORRELATION_SIGMAS = 0.025, 6.0
#: No frequency is taken to have less than this share of the mean power: whitening would only
#: amplify round-off and model error there.
LEAST_POWER = 0.1
#: A difference with less than this share of the expected noise is of an image and itself.
NOISELESS = 0.1

#: Fewer blank pixels could not show even the correlation that changes the power by `LEAST_POWER`.
_LEAST_PIXELS = (CORRELATION_SIGMAS / LEAST_POWER) ** 2
#: The autocorrelation is measured to one lag beyond the window.
_LAGS = len(LAG_WINDOW) // 2 + 1


def noise_colour(new: Frame, reference: Frame, match: Match) -> Array | None:
    """Return the noise's amplitude spectrum, scaled to leave S's variance as is; None if white."""
    if new.pixels.size < _LEAST_PIXELS or (tiles := _subtracted((new, reference), match)) is None:
        return None
    noise, static, blank, kernels = tiles
    noise -= np.median(noise[:, ::4, ::4], axis=(1, 2), keepdims=True)
    noise *= blank
    sigma = _sampled_rms(noise, blank)
    if sigma < NOISELESS:
        return None
    # The mean over a PSF's width shows transients that are too faint to stand out in one pixel.
    reach = int(match.fwhm / 2)
    smooth = _box_sums(noise, reach)
    changed = abs(smooth) > OUTLIER_SIGMAS * _sampled_rms(smooth, blank)
    outliers = (abs(noise) > OUTLIER_SIGMAS * sigma) | (static > BRIGHT_SIGMAS * sigma)
    blank &= (_box_sums(outliers, 2) == 0) & (_box_sums(changed, 2 * reach + 1) == 0)
    if (count := np.count_nonzero(blank)) < _LEAST_PIXELS:
        return None

    correlation = _autocorrelation(noise, blank)
    limit = max(LEAST_CORRELATION, CORRELATION_SIGMAS / np.sqrt(count))
    if np.sort(abs(correlation), axis=None)[-2] < limit:
        return None
    power = band_transform(correlation * np.outer(LAG_WINDOW, LAG_WINDOW), *match.grid).real
    power = LEAST_POWER * np.logaddexp(power / LEAST_POWER, 1)
    signal = abs(kernels.p_d) ** 2
    return np.sqrt(power * mean_over_frequencies(signal / power) / mean_over_frequencies(signal))


def _subtracted(
    frames: tuple[Frame, Frame], match: Match
) -> tuple[Array, Array, Array, Kernels] | None:
    """Return tiles of D and the static sky in sigmas, which pixels are usable, and the kernels.

    The arrays are (tiles, side, side). One pair of kernels serves for all, since only blank sky is
    used. The result is None if no pixel is usable.
    """
    counts = (min(TILES_PER_SIDE, -(-side // TILE_SIDE)) for side in match.shape)
    rows, columns = (
        (np.arange(n) + 0.5) * side / n for n, side in zip(counts, match.shape, strict=True)
    )
    x, y = (axis.ravel() for axis in np.meshgrid(columns, rows))
    margin = int(MARGIN_FWHM * match.fwhm) + _LAGS
    radius = fft.next_fast_len(min(TILE_SIDE, max(match.shape)) + 2 * margin, real=True) // 2
    core = np.s_[..., margin : 2 * radius - margin, margin : 2 * radius - margin]

    flags = np.bitwise_or(*(stamps(f.flags, x, y, radius, Flag.UNUSABLE) for f in frames))
    masked = flags & bits(Flag.UNUSABLE) > 0
    usable = ((_box_sums(masked, margin // 2) == 0) & (flags & bits(Flag.INTERPOLATED) == 0))[core]
    if not (kept := usable.any(axis=(1, 2))).any():
        return None
    x, y, usable, masked = x[kept], y[kept], usable[kept], masked[kept]

    variances = np.array([stamps(f.variance, x, y, radius) for f in frames])
    var_n, var_r = median_variance(variances, masked)
    kernels = match.kernels(match.shape[1] / 2, match.shape[0] / 2, np.median(var_n / var_r))
    beta = match.beta(x, y)
    scales = np.asarray([np.ones(len(x)), beta] / np.sqrt(var_n + beta**2 * var_r), np.float32)[
        ..., None, None
    ]

    def filtered(frame: Frame, kernel: Array) -> Array:
        pixels = np.where(masked, 0, stamps(frame.pixels, x, y, radius))[:, :-1, :-1]
        spectrum = fft.rfft2(pixels)
        spectrum *= transform(to_stamp(kernel).astype(np.float32), pixels.shape[1:])
        return fft.irfft2(spectrum, pixels.shape[1:], overwrite_x=True)[core]

    of_new = scales[0] * filtered(frames[0], kernels.p_dn)
    of_reference = scales[1] * filtered(frames[1], kernels.p_dr)
    noise = (of_new - of_reference) * usable
    return noise, of_new - np.float32(kernels.new_share) * noise, usable, kernels


def _sampled_rms(tiles: Array, usable: Array) -> float:
    """Return the robust rms of some thousands of the usable pixels, which gives it to 2%."""
    values = tiles[usable]
    return robust_rms(values[:: len(values) // int(_LEAST_PIXELS) + 1])


def _box_sums(tiles: Array, reach: int) -> Array:
    """Return the sum over the square that reaches so far about each pixel of square tiles."""
    indices = np.arange(tiles.shape[-1])
    near = np.asarray(abs(indices[:, None] - indices) <= reach, np.float32)
    return near @ np.asarray(tiles, np.float32) @ near if tiles.any() else np.zeros_like(tiles)


def _autocorrelation(noise: Array, blank: Array) -> Array:
    """Return the autocorrelation of the blank pixels of tiles, as a stamp like `LAG_WINDOW`."""
    level = np.sum(noise * blank, axis=(1, 2)) / np.maximum(blank.sum(axis=(1, 2)), 1)

    def lagged_sums(tiles: Array) -> Array:
        # With zeros between its rows, each lag is one offset in the flattened array.
        padded = np.zeros(np.add(tiles.shape, [0, _LAGS, _LAGS]), np.float32)
        padded[:, :-_LAGS, :-_LAGS] = tiles
        flat, lags = padded.ravel(), np.arange(-_LAGS, _LAGS + 1)
        offsets = (lags[:, None] * padded.shape[-1] + lags).ravel()
        half = [flat[k:] @ flat[: len(flat) - k] for k in offsets[len(offsets) // 2 :]]
        return np.array([*half[:0:-1], *half], float).reshape(len(lags), -1)

    residuals = (noise - np.asarray(level[:, None, None], np.float32)) * blank
    covariance = lagged_sums(residuals) / np.maximum(lagged_sums(blank), 1)
    # What is still correlated at the last lag is uneven sky, not noise.
    inner = resized(covariance, _LAGS - 1)
    inner = inner - (covariance.sum() - inner.sum()) / (covariance.size - inner.size)
    return inner / inner[_LAGS - 1, _LAGS - 1]
