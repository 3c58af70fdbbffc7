"""Cosmic rays, hot pixels and cold pixels: whatever is sharper than the PSF allows.

Any sky is a sum of point sources. So if the two ends of a short line through a star hold at least
a share s of the pixel between them, they do so everywhere in the image:

    (first + last) / 2 >= s * middle

with all three counted from the faintest light nearby. A hot pixel breaks this as the middle of its
lines, and a cold one as the end of most lines that lead to it. Only what no sky could give is
repaired here. A defect that is merely likely is left to the comparison of models at candidates.

A line's ends are sought past flagged pixels, up to `REACH` steps away, which is as far
as inpainting can bridge. Pixels are given by their indices in the flattened frame.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits, flagged_pixels
from astrozogy._common.frame import Planes
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.statistics import row_medians
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.defects.kriging import DIRECTIONS, REACH

#: Sources down to this fraction of the PSF's width are left alone.
NARROWEST_SOURCE = 0.72
#: A pixel is examined if it is so many sigmas from the mean of its four neighbours.
SEED_SIGMAS = 3.8
#: It is flagged if it breaks the rule by so many sigmas, or by so many beside a flagged one.
DETECTION_SIGMAS, GROWTH_SIGMAS = 4.8, 2.7
#: Diffraction rings and resampling ripples stay below this share of the brightest pixel nearby.
RIPPLE = 0.02
#: How often the flags may grow along a track or into a blob.
GROWTH_ROUNDS = 6


def flag_cosmic_rays(planes: Planes, psf: PSF, narrowing: float) -> None:
    """Flag sharp features in place, given how much narrower than the PSF the stars are."""
    (height, width), flags = planes.pixels.shape, planes.flags.reshape(-1)
    eighths = (1, 4, 7) if psf.varies else (4,)
    stars = [psf.star(x * width // 8, y * height // 8) for x in eighths for y in eighths]
    shares = _least_shares(stars, narrowing * max(NARROWEST_SOURCE - 2 * psf.error, 0.5))
    test = _SharpnessTest(planes, shares, round(2 * fwhm_of(stars[0])) + 1)

    def search(rows: slice) -> Array:
        signs = np.zeros((rows.stop - rows.start, width), np.int8)
        _mark_seeds(planes.pixels, planes.variance, rows.start, signs)
        seeds = np.flatnonzero(signs != 0)
        seeds, high = seeds + rows.start * width, signs.take(seeds) > 0
        return np.append(test.hot(seeds[high], DETECTION_SIGMAS), test.cold(seeds[~high]))

    _relabel_saturated_hot_pixels(planes, shares[0, 0, 0])
    found = everything = np.concatenate(thread_map(search, bands((height, width), 2**20)))
    for _ in range(GROWTH_ROUNDS):
        if not found.size:
            break
        flags[found] |= bits(Flag.COSMIC_RAY)
        beside = np.unique(_around(found, planes.flags.shape))
        found = np.append(test.hot(beside, GROWTH_SIGMAS), test.cold(beside))
        everything = np.append(everything, found)
    _flag_rims(planes, everything)


def unmask_lone_defects(flags: Array) -> None:
    """Trust the inpainting of single pixels: a mask would cost a bright transient its core."""
    found = flagged_pixels(flags, Flag.COSMIC_RAY | Flag.INTERPOLATED | Flag.UNUSABLE)
    lone = np.count_nonzero(flags.take(_around(found, flags.shape)), axis=0) == 1
    flags.reshape(-1)[found[lone]] ^= bits(Flag.UNUSABLE)


def _around(indices: Array, shape: tuple[int, ...], distance: int = 1) -> Array:
    """Return the 3 x 3 pixels, so far apart, about each of some: (9, pixels), kept on the frame."""
    (y, x), steps = np.divmod(indices, shape[1]), np.array([[-distance], [0], [distance]])
    rows = np.minimum(np.maximum(y + steps, 0), shape[0] - 1)
    columns = np.minimum(np.maximum(x + steps, 0), shape[1] - 1)
    return (rows[:, None] * shape[1] + columns).reshape(9, -1)


def _relabel_saturated_hot_pixels(planes: Planes, share: float) -> None:
    """Treat a hot pixel that reached saturation as any other: its neighbours are too dark."""
    found = flagged_pixels(planes.flags, Flag.SATURATED)
    around = _around(found, planes.flags.shape)
    lone = np.sum(planes.flags.take(around) & bits(Flag.SATURATED) > 0, axis=0) == 1
    found, beside = found[lone], planes.pixels.take(around[1::2, lone])
    dark = row_medians(beside.T) < share * planes.pixels.take(found)
    planes.flags.reshape(-1)[found[dark]] = bits(Flag.COSMIC_RAY)


def _flag_rims(planes: Planes, found: Array) -> None:
    """Flag the charge above one sigma that has diffused from tracks. It would spoil inpainting."""
    flags, pixels = planes.flags.reshape(-1), planes.pixels.reshape(-1)
    around = _around(found[pixels[found] > 0], planes.flags.shape)
    hit = (flags[around] & bits(Flag.COSMIC_RAY) != 0) & (pixels[around] > 0)
    rims = around[:, hit.sum(axis=0) > 1]
    flags[rims[pixels[rims] > np.sqrt(planes.variance.take(rims))]] |= bits(Flag.COSMIC_RAY)


def _least_shares(stars: list[Array], narrowing: float) -> Array:
    """Return s for each direction, and for the steps to each end: shape (4, `REACH`, `REACH`).

    It is that of the stars, made narrower as a Gaussian would be. The sharpest direction is taken
    for all, since a trailed image may hold a source that is not trailed.
    """
    stack = np.pad(stars, ((0, 0), (REACH, REACH), (REACH, REACH)))
    bright = np.flatnonzero(stack > 0.1 * stack.max(axis=(1, 2), keepdims=True))
    steps, squares = np.arange(1, REACH + 1), np.sum(DIRECTIONS**2, axis=1)
    before, after = steps[:, None, None, None], steps[:, None, None]
    strides = (DIRECTIONS @ [stack.shape[2], 1])[:, None]
    first, last = stack.take(bright - before * strides), stack.take(bright + after * strides)
    share = np.min((after * first + before * last) / stack.take(bright), axis=-1)
    curvature = np.max(-np.log((share / (before + after)[..., 0]).clip(1e-6, 1)) / squares, axis=-1)
    shares = np.exp(-np.maximum(curvature, curvature.T) * squares[:, None, None] / narrowing**2)
    return shares.astype(np.float32)


@compiled
def _mark_seeds(pixels: Array, variance: Array, start: int, signs: Array) -> None:
    """Mark by 1 the pixels that are significantly above their neighbours, and by -1 those below."""
    height, width = pixels.shape
    for y in range(start, start + len(signs)):
        row, noise, marked = pixels[y], variance[y], signs[y - start]
        below, above = pixels[y - (y > 0)], pixels[y + (y < height - 1)]
        for x in range(width - 2):
            excess = row[x + 1] - np.float32(0.25) * (
                row[x] + row[x + 2] + below[x + 1] + above[x + 1]
            )
            square, limit = excess * abs(excess), np.float32(SEED_SIGMAS**2) * noise[x + 1]
            marked[x + 1] = np.int8(square > limit) - np.int8(square < -limit)
        for x in range(0, width, width - (width > 1)):
            excess = row[x] - (below[x] + above[x]) / 2
            marked[x] = (1 if excess > 0 else -1) * (excess**2 > SEED_SIGMAS**2 * noise[x])


@dataclass(frozen=True, eq=False)
class _SharpnessTest:
    """The rule, tested along the eight rays from each of some pixels.

    Rays 0 to 3 follow `DIRECTIONS`, and rays 4 to 7 go the other way.
    """

    planes: Planes
    #: The result of `_least_shares`.
    shares: Array
    #: The distance, in pixels, at which the light beneath a source is read.
    floor_distance: int

    def hot(self, indices: Array, sigmas: float) -> Array:
        """Return the pixels that break the rule as the middle of lines, alone or all together.

        One line is never enough, since a cold pixel at its end would break it too. The ends are
        the nearest good pixels, and then those at least two steps away, for wider defects.
        """
        pixels, variance = self.planes.pixels, self.planes.variance
        indices = indices[self._is_good(indices)]
        (rays, good), (floor, ripple) = self._rays(indices), self._floor_and_ripple(indices)
        value, own = pixels.take(indices), variance.take(indices)
        ends, steps, found = rays[-1], good[-1] * np.int8(REACH), np.zeros(len(indices), bool)
        for step in range(REACH - 1, 0, -1):
            # Each ray ends at its first good pixel from this step on, or has zero steps.
            np.copyto(ends, rays[step - 1], where=good[step - 1])
            np.copyto(steps, step, where=good[step - 1])
            (a, b), light = steps.reshape(2, 4, -1), np.maximum(pixels.take(ends), floor)
            valid, part = a * b > 0, b / (a + b + np.float32(1e-9))
            lines = np.arange(4, dtype=np.int8)[:, None]
            share = self.shares.take((lines * REACH + a - 1) * REACH + b - 1) * valid
            between, noise = part * light[:4] + (1 - part) * light[4:], variance.take(ends)
            excess = (value - ripple - between - (1 - share) * np.maximum(value - floor, 0)) * valid
            noise = (part**2 * noise[:4] + (1 - part) ** 2 * noise[4:]) * valid
            alone = np.any(excess > sigmas * np.sqrt(noise + share**2 * own), axis=0)
            noise = noise.sum(axis=0) + share.sum(axis=0) ** 2 * own
            together = excess.sum(axis=0) > sigmas * np.sqrt(noise)
            found |= (np.sum(excess > 0, axis=0) > 1) & (alone | together)
        return indices[found]

    def cold(self, indices: Array) -> Array:
        """Return the pixels that break the rule as the end of most of the lines to them."""
        pixels, variance = self.planes.pixels, self.planes.variance
        # Few seeds are below most of their good neighbours, as a cold pixel must be.
        around = _around(indices, pixels.shape)
        good = self._is_good(around)
        higher = np.sum(good & (pixels.take(around) > pixels.take(indices)), axis=0)
        indices = indices[good[4] & (2 * higher > np.sum(good & (around != indices), axis=0))]

        (rays, good), (floor, ripple) = self._rays(indices), self._floor_and_ripple(indices)
        middle, last, share = *pixels.take(rays[:2]), np.tile(self.shares[:, :1, 0], (2, 1))
        least = np.maximum(2 * share * (middle - floor) - np.maximum(last - floor, 0), 0)
        # In a hollow of the sky, such as the shadow of dust, the floor is too high.
        deficit = np.minimum(floor + least, middle) - pixels.take(indices) - ripple
        broken = deficit > DETECTION_SIGMAS * np.sqrt(variance.take(rays[0]))
        valid = good[0] & good[1]
        return indices[2 * np.sum(broken & valid, axis=0) > valid.sum(axis=0)]

    def _is_good(self, indices: Array) -> Array:
        missing = bits(Flag.BAD_PIXEL | Flag.COSMIC_RAY | Flag.UNUSABLE)
        return self.planes.flags.take(indices) & missing == 0

    def _rays(self, indices: Array) -> tuple[Array, Array]:
        """Return the pixels along the rays, and which are good: both (`REACH`, 8, pixels)."""
        height, width = self.planes.pixels.shape
        offsets = np.arange(1, REACH + 1)[:, None, None] * np.concatenate([DIRECTIONS, -DIRECTIONS])
        rays, x = indices + offsets @ [[width], [1]], indices % width
        dx = offsets[..., 1:]
        inside = (rays >= 0) & (rays < height * width) & (x >= -dx) & (x < width - dx)
        rays *= inside
        return rays, inside & self._is_good(rays)

    def _floor_and_ripple(self, indices: Array) -> tuple[Array, Array]:
        """Return the faintest light around each pixel, and the allowance for ripples there.

        The light of a galaxy beneath does not allow a pixel to be sharper, so it is the zero.
        """

        def light_at(distance: int) -> Array:
            around = _around(indices, self.planes.flags.shape, distance)
            hit = self.planes.flags.take(around) & bits(Flag.COSMIC_RAY) != 0
            light = self.planes.pixels.take(around)
            light[hit | (around == indices)] = np.nan
            return light

        floor = np.fmin.reduce(light_at(self.floor_distance))
        return floor, RIPPLE * np.fmax.reduce(light_at(REACH), initial=0)
