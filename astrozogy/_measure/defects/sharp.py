"""Cosmic rays, hot pixels and cold pixels: whatever is sharper than the PSF allows.

Any sky is a sum of point sources. So if the two ends of a short line through a star hold at least
a share s of the pixel between them, they do so everywhere in the image:

    (first + last) / 2 >= s * middle

with all three counted from the faintest light nearby. A hot pixel breaks this as the middle of its
lines, and a cold one as the end of most lines that lead to it. Only what no sky could give is
repaired here. A defect that is merely likely is left to the comparison of models at candidates.
"""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Planes
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.defects.inpainting import DIRECTIONS

#: Sources down to this fraction of the PSF's width are left alone.
MARGIN = 0.72
#: A pixel is examined if it is so many sigmas from the mean of its four neighbours.
SUSPECT = 3.8
#: It is flagged if it breaks the rule by so many sigmas, or by so many beside a flagged one.
SIGMAS, SIGMAS_BESIDE = 4.8, 2.7
#: Beside a feature of several pixels, light of so many sigmas is taken to be part of it.
RIM = 1.0
#: Diffraction rings and resampling ripples stay below this share of the brightest pixel nearby.
RIPPLE = 0.02
#: The line's ends are sought up to this many steps away, past flagged pixels.
REACH = 3
#: How often the flags may spread along a track or into a blob.
ROUNDS = 6

_SHARP = int(Flag.COSMIC_RAY)
_MISSING = int(Flag.BAD_PIXEL | Flag.COSMIC_RAY | Flag.UNUSABLE)


def flag_sharp(planes: Planes, psf: PSF, narrowing: float) -> None:
    """Flag sharp features in place, given how much narrower than the PSF the stars are."""
    pixels, variance, flags = planes.pixels, planes.variance, planes.flags
    height, width = pixels.shape
    places = [(width // 2, height // 2)]
    if psf.varies:
        places = [(x * width // 8, y * height // 8) for x in (1, 4, 7) for y in (1, 4, 7)]
    stars = [psf.star(x, y) for x, y in places]
    shares = _least_shares(stars, narrowing * max(MARGIN - 2 * psf.error, 0.5))
    ring = round(2 * fwhm_of(stars[0])) + 1

    def breaking(indices: Array, sigmas: float) -> Array:
        found = np.zeros(len(indices), bool)
        _examine(pixels, variance, flags, indices, shares, ring, sigmas, found)
        return indices[found]

    def search(rows: slice) -> Array:
        marks = np.zeros((rows.stop - rows.start, width), bool)
        _mark_suspects(pixels, variance, rows.start, marks)
        return breaking(np.flatnonzero(marks) + rows.start * width, SIGMAS)

    _relabel_saturated_spikes(planes, shares[0, 0, 0])
    found = everything = np.concatenate(thread_map(search, bands(pixels.shape)))
    for _ in range(ROUNDS):
        flags.reshape(-1)[found] |= bits(Flag.COSMIC_RAY)
        found = breaking(np.unique(_around(found, flags.shape)), SIGMAS_BESIDE)
        everything = np.append(everything, found)
    _flag_rims(planes, everything)


def unmask_lone_defects(flags: Array) -> None:
    """Trust the inpainting of single pixels: a mask would cost a bright transient its core."""
    found = _flat_indices(flags, Flag.COSMIC_RAY | Flag.INTERPOLATED | Flag.UNUSABLE)
    lone = np.count_nonzero(flags.reshape(-1)[_around(found, flags.shape)], axis=1) == 1
    flags.reshape(-1)[found[lone]] ^= bits(Flag.UNUSABLE)


def _flat_indices(flags: Array, wanted: Flag) -> Array:
    """Return those of the pixels that have all of some flags."""
    mask, width = bits(wanted), flags.shape[1]
    parts = [np.flatnonzero(flags[b] & mask == mask) + b.start * width for b in bands(flags.shape)]
    return np.concatenate(parts)


def _relabel_saturated_spikes(planes: Planes, share: float) -> None:
    """Treat a hot pixel that reached saturation as any other: its neighbours are too dark."""
    flags, saturated = planes.flags, bits(Flag.SATURATED)
    found = _flat_indices(flags, Flag.SATURATED)
    around = _around(found, flags.shape)
    lone = np.sum(flags.reshape(-1)[around] & saturated > 0, axis=1) == 1
    pixels = planes.pixels.reshape(-1)
    dark = np.median(pixels[around[:, 1::2]], axis=1) < share * pixels[found]
    flags.reshape(-1)[found[lone & dark]] = bits(Flag.COSMIC_RAY)


def _around(indices: Array, shape: tuple[int, ...]) -> Array:
    """Return the flat indices of the 3 x 3 pixels about each of some, as far as the frame goes."""
    y, x = np.divmod(indices[:, None], shape[1])
    dy, dx = np.indices((3, 3)).reshape(2, 9) - 1
    return np.ravel_multi_index((y + dy, x + dx), shape, mode="clip")


def _flag_rims(planes: Planes, found: Array) -> None:
    """Flag the charge that has diffused from tracks, which would be interpolated into a star."""
    flags, pixels = planes.flags.reshape(-1), planes.pixels.reshape(-1)
    around = _around(found[pixels[found] > 0], planes.flags.shape)
    sharp = flags[around] & bits(Flag.COSMIC_RAY) != 0
    rims = around[np.sum(sharp & (pixels[around] > 0), axis=1) > 1]
    lit = pixels[rims] > RIM * np.sqrt(planes.variance.reshape(-1)[rims])
    flags[rims[lit]] |= bits(Flag.COSMIC_RAY)


def _least_shares(stars: list[Array], narrowing: float) -> Array:
    """Return the least share of a pixel that the ends of a line hold, by direction and steps.

    The sharpest direction speaks for all, since a trailed image may hold a source that is not.
    """
    steps = np.arange(1, REACH + 1)
    before, after = steps[:, None, None, None], steps[:, None, None]
    squares = np.sum(DIRECTIONS**2, axis=1)
    curvature = np.zeros((REACH, REACH))
    for star in stars:
        padded = np.pad(star, REACH)
        bright = np.flatnonzero(padded > 0.1 * star.max())
        strides, values = (DIRECTIONS @ [len(padded), 1])[:, None], padded.ravel()
        ends = after * values[bright - before * strides] + before * values[bright + after * strides]
        share = np.min(ends / (before + after) / values[bright], axis=-1).clip(1e-6, 1)
        curvature = np.maximum(curvature, np.max(-np.log(share) / squares, axis=-1))
    return np.exp(-np.maximum(curvature, curvature.T) * squares[:, None, None] / narrowing**2)


@compiled
def _mark_suspects(pixels: Array, variance: Array, start: int, marks: Array) -> None:
    height, width = pixels.shape
    for y in range(start, start + len(marks)):
        row, noise, marked = pixels[y], variance[y], marks[y - start]
        below, above = pixels[max(y - 1, 0)], pixels[min(y + 1, height - 1)]
        for x in range(width - 2):
            excess = row[x + 1] - np.float32(0.25) * (
                row[x] + row[x + 2] + below[x + 1] + above[x + 1]
            )
            marked[x + 1] = excess * excess > np.float32(SUSPECT**2) * noise[x + 1]
        marked[0] = marked[width - 1] = True


@compiled
def _examine(
    pixels: Array,
    variance: Array,
    flags: Array,
    indices: Array,
    shares: Array,
    ring: int,
    sigmas: float,
    found: Array,
) -> None:
    """Mark which pixels, given by flat indices, are hot by so many sigmas, or cold."""
    for k in range(len(indices)):
        y, x = indices[k] // pixels.shape[1], indices[k] % pixels.shape[1]
        if flags[y, x] & _MISSING:
            continue
        # The light of a galaxy beneath is no licence to be sharp, so count from the local floor.
        floor = _extremes(pixels, flags, y, x, ring)[0]
        ripple = RIPPLE * max(_extremes(pixels, flags, y, x, REACH)[1], 0.0)
        if floor < np.inf:
            arguments = pixels, variance, flags, y, x, shares, floor, ripple
            found[k] = _is_hot(*arguments, sigmas) or _is_cold(*arguments)


@compiled
def _is_hot(
    pixels: Array,
    variance: Array,
    flags: Array,
    y: int,
    x: int,
    shares: Array,
    floor: float,
    ripple: float,
    sigmas: float,
) -> bool:
    """Test a pixel as the middle of lines in four directions, each alone and all together.

    One line is never enough, since a cold pixel at its end would break it too.
    """
    value, own = float(pixels[y, x]), float(variance[y, x])
    for nearest in range(1, 3):
        broken, worst, excesses, noises, total_share = 0, 0.0, 0.0, 0.0, 0.0
        for line in range(len(DIRECTIONS)):
            dy, dx = DIRECTIONS[line, 0], DIRECTIONS[line, 1]
            a, b = _steps(flags, y, x, -dy, -dx, nearest), _steps(flags, y, x, dy, dx, nearest)
            if a == 0 or b == 0:
                continue
            first, last, part = (y - a * dy, x - a * dx), (y + b * dy, x + b * dx), b / (a + b)
            ends = part * max(pixels[first], floor) + (1 - part) * max(pixels[last], floor)
            noise = part**2 * variance[first] + (1 - part) ** 2 * variance[last]
            share = shares[line, a - 1, b - 1]
            excess = value - ends - (1 - share) * max(value - floor, 0.0) - ripple
            significance = excess / np.sqrt(noise + share**2 * own)
            broken, worst = broken + (significance > 0), max(worst, significance)
            excesses, noises, total_share = excesses + excess, noises + noise, total_share + share
        if broken > 1 and max(worst, excesses / np.sqrt(noises + total_share**2 * own)) > sigmas:
            return True
    return False


@compiled
def _is_cold(
    pixels: Array,
    variance: Array,
    flags: Array,
    y: int,
    x: int,
    shares: Array,
    floor: float,
    ripple: float,
) -> bool:
    """Test a pixel as the end of lines from eight directions, most of which must agree."""
    votes = 0
    for ray in range(2 * len(DIRECTIONS)):
        line, side = ray // 2, 1 - 2 * (ray % 2)
        dy, dx = side * DIRECTIONS[line, 0], side * DIRECTIONS[line, 1]
        if _steps(flags, y, x, dy, dx, 1) == 1 and _steps(flags, y, x, dy, dx, 2) == 2:
            middle, last = pixels[y + dy, x + dx], pixels[y + 2 * dy, x + 2 * dx]
            least = max(2 * shares[line, 0, 0] * (middle - floor) - max(last - floor, 0.0), 0.0)
            # In a hollow of the sky, such as the shadow of dust, the floor is too high.
            lack = min(floor + least, middle) - pixels[y, x] - ripple
            votes += 1 if lack > SIGMAS * np.sqrt(variance[y + dy, x + dx]) else -1
    return votes > 0


@compiled
def _extremes(pixels: Array, flags: Array, y: int, x: int, steps: int) -> tuple[float, float]:
    """Return the least and the greatest of the eight pixels so many steps away."""
    least, greatest = np.inf, -np.inf
    for i in (max(y - steps, 0), y, min(y + steps, pixels.shape[0] - 1)):
        for j in (max(x - steps, 0), x, min(x + steps, pixels.shape[1] - 1)):
            if (i != y or j != x) and flags[i, j] & _SHARP == 0:
                least, greatest = min(least, pixels[i, j]), max(greatest, pixels[i, j])
    return least, greatest


@compiled
def _steps(flags: Array, y: int, x: int, dy: int, dx: int, nearest: int) -> int:
    """Return the steps along a ray to its first good pixel, or zero if there is none in reach."""
    for steps in range(nearest, REACH + 1):
        i, j = y + steps * dy, x + steps * dx
        if 0 <= i < flags.shape[0] and 0 <= j < flags.shape[1] and flags[i, j] & _MISSING == 0:
            return steps
    return 0
