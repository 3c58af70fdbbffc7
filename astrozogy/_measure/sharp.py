"""Cosmic rays, hot pixels and cold pixels: whatever is sharper than the PSF allows.

Any sky is a sum of point sources. So if the two ends of a short line through a star hold at least
some share of the pixel between them, they do so everywhere in the image.
"""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.holes import DIRECTIONS
from astrozogy._measure.planes import Planes

#: Sources down to this fraction of the PSF's width are left alone.
MARGIN = 0.72
#: A pixel is examined if it is so many sigmas from the mean of its four neighbours.
SUSPECT = 3.3
#: It is flagged if it breaks the rule by so many sigmas, or by so many beside a flagged one.
SIGMAS, SIGMAS_BESIDE = 4.7, 2.5
#: A pixel is cold if it lies so many sigmas below its neighbours.
COLD = 5.5
#: Diffraction rings and resampling ripples stay below this share of the brightest pixel nearby.
RIPPLE = 0.02
#: The line's ends are sought up to this many steps away, past flagged pixels.
REACH = 3
#: How often the flags may spread along a track or into a blob.
ROUNDS = 6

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

    found = np.concatenate(thread_map(search, bands(pixels.shape)))
    around = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).ravel()
    for _ in range(ROUNDS):
        flags.reshape(-1)[found] |= bits(Flag.COSMIC_RAY)
        found = breaking(np.unique(found[:, None] + around).clip(0, flags.size - 1), SIGMAS_BESIDE)


def _least_shares(stars: list[Array], narrowing: float) -> Array:
    """Return the least share of a pixel that the ends of a line hold, by direction and steps."""
    radii = np.linspace(0, 4 * REACH / narrowing, 200)
    # The profile along the sharpest direction, Gaussian between its samples.
    logarithms = np.zeros_like(radii)
    for star in stars:
        star = np.pad(star, 1)
        y, x = np.unravel_index(star.argmax(), star.shape)
        steps = np.arange(min(y, x, len(star) - 1 - max(y, x)) + 1)
        for dy, dx in DIRECTIONS:
            ends = star[y + dy * steps, x + dx * steps] * star[y - dy * steps, x - dx * steps]
            falls = np.log(np.maximum(ends / ends[0], 1e-20)) / 2
            logarithms = np.minimum(
                logarithms, np.interp(radii**2, steps**2 * (dx**2 + dy**2), falls)
            )
    profile = np.exp(np.minimum.accumulate(logarithms))

    lengths = np.hypot(*DIRECTIONS.T)[:, None] * np.arange(REACH + 1)
    before, after = lengths[:, :, None, None], lengths[:, None, :, None]
    star = np.linspace(-0.5, 0.5, 5)
    first, middle, last = (
        np.interp(abs(d - star) / narrowing, radii, profile) for d in (-before, 0, after)
    )
    return np.min((after * first + before * last) / np.maximum(before + after, 1) / middle, axis=-1)


@compiled
def _mark_suspects(pixels: Array, variance: Array, start: int, marks: Array) -> None:
    height, width = pixels.shape
    for y in range(start, start + len(marks)):
        row, noise, marked = pixels[y], variance[y], marks[y - start]
        below, above = pixels[abs(y - 1) % height], pixels[y + 1 if y + 1 < height else y - 1]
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
    """Test pixels on lines in four directions, each on its own and all together."""
    height, width = pixels.shape
    for k in range(len(indices)):
        y, x = indices[k] // width, indices[k] % width
        if flags[y, x] & _MISSING:
            continue
        # The light of a galaxy beneath is no licence to be sharp, so count from the local floor.
        floor, brightest = np.inf, 0.0
        for ray in range(8):
            dy, dx = (
                DIRECTIONS[ray >> 1, 0] * (1 - 2 * (ray & 1)),
                DIRECTIONS[ray >> 1, 1] * (1 - 2 * (ray & 1)),
            )
            floor = min(
                floor,
                pixels[
                    min(max(y + ring * dy, 0), height - 1), min(max(x + ring * dx, 0), width - 1)
                ],
            )
            for step in range(1, REACH + 1):
                brightest = max(
                    brightest,
                    pixels[
                        min(max(y + step * dy, 0), height - 1),
                        min(max(x + step * dx, 0), width - 1),
                    ],
                )
        value, own, ripple = float(pixels[y, x]), float(variance[y, x]), RIPPLE * brightest
        above = max(value - floor, 0.0)
        for nearest in range(1, 3):
            lines, excesses, noises, share_sum, dips = 0, 0.0, 0.0, 0.0, 0
            for line in range(4):
                dy, dx = DIRECTIONS[line, 0], DIRECTIONS[line, 1]
                a, b = _steps(flags, y, x, -dy, -dx, nearest), _steps(flags, y, x, dy, dx, nearest)
                if a == 0 or b == 0:
                    continue
                ends = (b * pixels[y - a * dy, x - a * dx] + a * pixels[y + b * dy, x + b * dx]) / (
                    a + b
                )
                noise = (
                    b * b * variance[y - a * dy, x - a * dx]
                    + a * a * variance[y + b * dy, x + b * dx]
                ) / (a + b) ** 2
                share = shares[line, a, b]
                excess = value - ends - (1 - share) * above - ripple
                found[k] |= excess > (sigmas + 0.3) * np.sqrt(noise + share * share * own)
                lines, excesses, noises = lines + 1, excesses + excess, noises + noise
                share_sum += share
                dip = ends - value - max(ends - floor, 0.0) / 2 - ripple
                dips += dip > (COLD - 1.5) * np.sqrt(3 * noise) and value < floor
            found[k] |= excesses > sigmas * np.sqrt(noises + share_sum * share_sum * own)
            found[k] |= nearest == 1 and dips >= max(lines - 1, 1)


@compiled
def _steps(flags: Array, y: int, x: int, dy: int, dx: int, nearest: int) -> int:
    """Return the steps along a ray to its first good pixel, or zero if there is none in reach."""
    for steps in range(nearest, REACH + 1):
        i, j = y + steps * dy, x + steps * dx
        if 0 <= i < flags.shape[0] and 0 <= j < flags.shape[1] and flags[i, j] & _MISSING == 0:
            return steps
    return 0
