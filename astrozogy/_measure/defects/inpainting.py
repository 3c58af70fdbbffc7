"""Inpainting of small groups of masked pixels ("holes"), by kriging along a line."""

from functools import cache

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag
from astrozogy._common.threads import compiled, thread_map

#: The steps, in rows and columns, of the four lines through a pixel.
DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
#: The places along a line from which a hole is filled.
OFFSETS: Array = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
#: A hole is small if some line crosses it in at most this many pixels.
WIDEST_HOLE = 3
#: The noise, as a share of a star's power, that the weights allow for. Less would amplify it.
NOISE_SHARE = 2e-3
#: A filled value is unusable if its likely error exceeds its noise by this factor.
WORST_ERROR = 3.0
#: The PSF's sigma, in pixels, that is assumed until it is known.
ASSUMED_SIGMA = 1.2

_SATURATED = int(Flag.SATURATED)
_SETTLED = int(Flag.SATURATED | Flag.NO_DATA)
_INTERPOLATED, _UNUSABLE, _NO_DATA = int(Flag.INTERPOLATED), int(Flag.UNUSABLE), int(Flag.NO_DATA)


def inpaint(
    pixels: Array, variance: Array, flags: Array, holes: Flag, psf: Array | None = None
) -> None:
    """Fill the pixels with certain flags in place and raise their variance, or mark them unusable.

    Only good pixels are read, so filling again with a better PSF starts afresh.
    """
    hole = int(holes)
    holed = [rows for rows in bands(flags.shape) if np.bitwise_or.reduce(flags[rows], None) & hole]
    if holed:
        tables = _assumed_tables() if psf is None else _tables(_autocorrelation(psf))
        thread_map(lambda r: _fill(pixels, variance, flags, hole, r.start, r.stop, *tables), holed)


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
    the stars' height, and infinite where the hole is too wide.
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
    return weights, np.where(after + before - 1 <= WIDEST_HOLE, np.maximum(errors, 1e-8), np.inf)


@compiled
def _fill(
    pixels: Array,
    variance: Array,
    flags: Array,
    hole: int,
    start: int,
    stop: int,
    weights: Array,
    errors: Array,
) -> None:
    """Fill each hole along the line that gives the smallest error."""
    height, width = pixels.shape
    for y in range(start, stop):
        for x in range(width):
            flag = flags[y, x]
            if flag & hole == 0 or flag & _SETTLED:
                continue
            best, value, noise, error = np.inf, 0.0, 0.0, 0.0
            for line in range(len(DIRECTIONS)):
                dy, dx, pattern = DIRECTIONS[line, 0], DIRECTIONS[line, 1], 0
                for k in range(len(OFFSETS)):
                    i, j = y + dy * OFFSETS[k], x + dx * OFFSETS[k]
                    if 0 <= i < height and 0 <= j < width and flags[i, j] & (hole | _SETTLED) == 0:
                        pattern += 1 << k
                if errors[line, pattern] >= best:
                    continue
                best, value, noise, low, high = errors[line, pattern], 0.0, 0.0, np.inf, -np.inf
                for k in range(len(OFFSETS)):
                    if pattern >> k & 1:
                        i, j = y + dy * OFFSETS[k], x + dx * OFFSETS[k]
                        weight = weights[line, pattern, k]
                        value += weight * pixels[i, j]
                        # Its own share, and that of being counted twice by a broad filter.
                        noise += weight * (weight + 2) * variance[i, j] if weight > 0 else 0.0
                        low, high = min(low, pixels[i, j]), max(high, pixels[i, j])
                error = best * (high - low) ** 2
            flag &= 255 - _INTERPOLATED - _UNUSABLE
            pixels[y, x] = value
            if best < np.inf:
                variance[y, x] = noise + error
                flag |= _INTERPOLATED
            if best == np.inf or error > WORST_ERROR**2 * noise:
                flag |= _UNUSABLE
            flags[y, x] = flag
        # What cannot be filled and reaches the frame's edge is a border.
        for first, last, step in ((0, width, 1), (width - 1, -1, -1)):
            for x in range(first, last, step):
                if flags[y, x] & (_UNUSABLE | _INTERPOLATED | _SATURATED) != _UNUSABLE:
                    break
                flags[y, x] |= _NO_DATA
