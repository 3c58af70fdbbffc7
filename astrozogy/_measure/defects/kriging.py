"""Inpainting of small groups of masked pixels from their neighbours, by kriging along a line.

This needs only the image itself. Wider groups are flagged as unusable, and are inpainted later from
the other images, through ``_common/inpainting``.
"""

from functools import cache, partial

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag
from astrozogy._common.threads import compiled, thread_map

#: The steps, in rows and columns, of the four lines through a pixel.
DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
#: A group is small if some line crosses it in at most this many pixels.
REACH = 3
#: The places along a line from which a pixel is interpolated.
OFFSETS: Array = np.delete(np.arange(-REACH - 1, REACH + 2), REACH + 1)
#: The noise, as a share of a star's power, that the weights allow for. Less would amplify it.
NOISE_SHARE = 2e-3
#: An interpolated value is unusable if its likely error exceeds its noise by this factor.
WORST_ERROR = 3.0
#: The PSF's sigma, in pixels, that is assumed until it is known.
ASSUMED_SIGMA = 1.2

_INTERPOLATED, _UNUSABLE = int(Flag.INTERPOLATED), int(Flag.UNUSABLE)
_SATURATED, _NO_DATA = int(Flag.SATURATED), int(Flag.NO_DATA)


def inpaint(
    pixels: Array, variance: Array, flags: Array, masked: Flag, psf: Array | None = None
) -> None:
    """Inpaint, in place, the pixels with any of some flags, or mark them unusable.

    Their variance is raised. Only good pixels are read, so a second call, with a better PSF,
    starts afresh.
    """
    mask = int(masked)
    parts = [rows for rows in bands(flags.shape) if np.bitwise_or.reduce(flags[rows], None) & mask]
    if parts:
        tables = _assumed_tables() if psf is None else _tables(_autocorrelation(psf))
        thread_map(partial(_inpaint_rows, pixels, variance, flags, mask, tables), parts)


def _inpaint_rows(
    pixels: Array, variance: Array, flags: Array, mask: int, tables: tuple[Array, ...], rows: slice
) -> None:
    band, kept = flags[rows], _SATURATED | _NO_DATA
    indices = np.flatnonzero((band & mask != 0) & (band & kept == 0)) + rows.start * flags.shape[1]
    _interpolate(pixels, variance, flags, mask | kept, indices, *tables)
    _flag_borders(band)


@compiled
def _flag_borders(flags: Array) -> None:
    """Flag as without data what could not be inpainted and reaches the left or the right edge."""
    for y in range(len(flags)):
        for step in range(-1, 2, 2):
            x = 0 if step > 0 else flags.shape[1] - 1
            while 0 <= x < flags.shape[1]:
                if flags[y, x] & (_UNUSABLE | _INTERPOLATED | _SATURATED) != _UNUSABLE:
                    break
                flags[y, x] |= _NO_DATA
                x += step


def _autocorrelation(psf: Array) -> Array:
    """Return the PSF's autocorrelation at whole steps along each direction."""
    lags, side = np.arange(2 * OFFSETS.max() + 1), len(psf) + 2 * OFFSETS.max()
    plane = np.fft.irfft2(abs(np.fft.rfft2(psf, (side, side), (0, 1))) ** 2, (side, side), (0, 1))
    return plane[DIRECTIONS[:, :1] * lags, DIRECTIONS[:, 1:] * lags] / plane[0, 0]


@cache
def _assumed_tables() -> tuple[Array, Array]:
    distances = np.hypot(*DIRECTIONS.T)[:, None] * np.arange(2 * OFFSETS.max() + 1)
    return _tables(np.exp(-((distances / ASSUMED_SIGMA) ** 2) / 4))


def _tables(correlation: Array) -> tuple[Array, Array]:
    """Return the best weights, and their squared error, for each line and pattern of good pixels.

    This is kriging: a field of stars has the autocorrelation of the PSF. The error is relative to
    the stars' height, and infinite where the group is too wide. A pattern has bit k set if the
    pixel at ``OFFSETS[k]`` is good. The shapes are (4, 256, 8) and (4, 256).
    """
    good = (np.arange(2 ** len(OFFSETS))[:, None] >> np.arange(len(OFFSETS))) & 1
    distances: Array = abs(OFFSETS)
    lags: Array = abs(OFFSETS[:, None] - OFFSETS)
    # A large constant in the covariance makes the weights sum to one.
    constant = 1e3
    between = (correlation[:, lags] + constant)[:, None]
    towards = (correlation[:, distances] + constant)[:, None] * good
    matrices = between * good[:, :, None] * good[:, None, :] + NOISE_SHARE * np.eye(len(OFFSETS))
    weights = np.linalg.solve(matrices, towards[..., None])[..., 0]
    errors = 1 + constant - np.sum(weights * (towards + NOISE_SHARE * weights), axis=-1)
    after, before = (
        np.where(good & (side > 0), side, 99).min(axis=1) for side in (OFFSETS, -OFFSETS)
    )
    return weights, np.where(after + before - 1 <= REACH, np.maximum(errors, 1e-8), np.inf)


@compiled
def _interpolate(
    pixels: Array,
    variance: Array,
    flags: Array,
    bad: int,
    indices: Array,
    weights: Array,
    errors: Array,
) -> None:
    """Interpolate pixels, given by flat indices, along the line that gives the smallest error."""
    height, width = pixels.shape
    for index in indices:
        y, x = index // width, index % width
        least, best_line, best_pattern = np.inf, 0, 0
        for line in range(len(DIRECTIONS)):
            pattern = 0
            for k in range(len(OFFSETS)):
                i, j = y + DIRECTIONS[line, 0] * OFFSETS[k], x + DIRECTIONS[line, 1] * OFFSETS[k]
                if 0 <= i < height and 0 <= j < width and flags[i, j] & bad == 0:
                    pattern += 1 << k
            if errors[line, pattern] < least:
                least, best_line, best_pattern = errors[line, pattern], line, pattern
        value, noise, low, high = 0.0, 0.0, np.inf, -np.inf
        dy, dx = DIRECTIONS[best_line, 0], DIRECTIONS[best_line, 1]
        for k in range(len(OFFSETS)):
            if best_pattern >> k & 1:
                at = y + dy * OFFSETS[k], x + dx * OFFSETS[k]
                weight, light = weights[best_line, best_pattern, k], pixels[at]
                value += weight * light
                # Its own share, and that of being counted twice by a broad filter.
                noise += weight * (weight + 2) * variance[at] if weight > 0 else 0.0
                low, high = light if light < low else low, light if light > high else high
        error, outcome = least * (high - low) ** 2, _UNUSABLE
        if least < np.inf:
            variance[y, x] = noise + error
            outcome = _INTERPOLATED | outcome * (error > WORST_ERROR**2 * noise)
        pixels[y, x] = value
        flags[y, x] = flags[y, x] & ~(_INTERPOLATED | _UNUSABLE) | outcome
