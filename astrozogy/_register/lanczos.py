"""Lanczos resampling of pixels, variance and flags in one compiled pass."""

from functools import cache
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, Shape, bands, frame_array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.threads import compiled, thread_map
from astrozogy._register.mesh import Mesh
from astrozogy._register.vector import TAPS, weighted_square

#: Where the taps lie, from the pixel at or before the position.
OFFSETS = np.arange(TAPS) - (TAPS // 2 - 1)
#: Rounding a position to one of so many phases moves it by 0.0005 pixels at most.
PHASES = 1024
#: Positions are linear between every so many pixels, which is right to 0.001 pixels even where
#: distortion reaches 1% of the field.
STEP = 16
#: A saturated pixel may lack many times its value, so a small share of the weight spoils a result.
SATURATED_SHARE = 0.03
#: Other unusable pixels hold a plausible guess, and spoil only what leans on them.
UNUSABLE_SHARE = 0.2
#: On a bright source, though, the guess may be off by as much as the neighbours differ, and so may
#: that for a pixel beyond the edge. It spoils a result that it may move by this many sigmas.
SPOILED_SIGMAS = 2.0

_SATURATED, _UNUSABLE, _NO_DATA = (bits(f) for f in (Flag.SATURATED, Flag.UNUSABLE, Flag.NO_DATA))
_SPOILING = _SATURATED | _UNUSABLE
OUTSIDE = _NO_DATA | _UNUSABLE


@cache
def weights() -> Array:
    """Return the taps' weights for each phase, adjusted so that cubics come out exactly.

    Plain Lanczos weights move a star by up to 0.02 pixels, by an amount that depends on the phase.
    """
    distance = OFFSETS - np.arange(PHASES)[:, None] / PHASES
    window = np.sinc(distance / (TAPS // 2))
    plain = np.sinc(distance) * window
    powers = distance[:, None, :] ** np.arange(4)[:, None]
    excess = powers @ plain[..., None] - np.eye(4, 1)
    shapes = (powers * window[:, None, :]).swapaxes(1, 2)
    table = plain - (shapes @ np.linalg.solve(powers @ shapes, excess))[..., 0]
    table[0] = OFFSETS == 0
    return table.astype(np.float32)


def transfer(frequencies: Array, phase: float | None) -> Array:
    """Return what interpolation does to each frequency at a phase, or on average over phases."""
    steps = np.arange(16, PHASES, 32) if phase is None else np.array([int(phase % 1 * PHASES)])
    distance = OFFSETS - steps[:, None] / PHASES
    waves = np.exp(2j * np.pi * frequencies[:, None, None] * distance)
    return (waves * weights()[steps]).sum(axis=2).mean(axis=1)


def resample(frame: Frame, mesh: Mesh, shape: Shape) -> tuple[Array, Array, Array]:
    """Return a frame's pixels, variance and flags on a target's grid."""
    result = frame_array(shape), frame_array(shape), frame_array(shape, np.uint8)
    source = _source(frame.pixels, frame.variance, frame.flags)

    def fill(band: slice) -> None:
        knots = mesh.at(_knots(0, shape[1]), _knots(band.start, band.stop))
        _resample(*source, weights(), knots, *(image[band] for image in result))

    thread_map(fill, bands(shape))
    return result


def resample_stamp(stamp: Array, matrix: Array, radius: int) -> Array:
    """Return a stamp's values at a matrix times the offsets from the middle of a new stamp."""
    side = 2 * radius + 1
    offsets = _knots(-radius, radius + 1)
    knots = np.ones((3, len(offsets), len(offsets)))
    knots[:2] = matrix[:, 0, None, None] * offsets + matrix[:, 1, None, None] * offsets[:, None]
    knots[:2] += stamp.shape[0] // 2
    source = _source(stamp, stamp, np.zeros(stamp.shape, np.uint8))
    pixels, unused = np.empty((2, side, side), np.float32)
    _resample(*source, weights(), knots, pixels, unused, np.empty((side, side), np.uint8))
    return pixels.astype(float)


def _knots(start: int, stop: int) -> Array:
    return np.arange(start, stop + STEP, STEP, dtype=float)


def _source(pixels: Array, variance: Array, flags: Array) -> list[Array]:
    """Return the arrays that the pass reads, in the one form for which it is compiled."""
    # Each block says whether a set of taps that starts in it may meet a spoiling pixel.
    blocks = np.zeros([size // TAPS + 2 for size in flags.shape], np.uint8)
    if np.bitwise_or.reduce(flags, axis=None) & _SPOILING:
        starts = np.arange(0, flags.shape[1], TAPS)
        for row in range(0, flags.shape[0], TAPS):
            strip = np.bitwise_or.reduce(flags[row : row + 2 * TAPS]) & _SPOILING
            blocks[row // TAPS, : len(starts)] = np.bitwise_or.reduceat(strip, starts)
        blocks[:, :-1] |= blocks[:, 1:]
    images = [np.ascontiguousarray(image, np.float32) for image in (pixels, variance)]
    views = [image.view() for image in (*images, np.ascontiguousarray(flags), blocks)]
    for view in views:
        view.flags.writeable = False
    return views


@compiled
def _resample(
    pixels: Array,
    variance: Array,
    flags: Array,
    blocks: Array,
    table: Array,
    knots: Array,
    new_pixels: Array,
    new_variance: Array,
    new_flags: Array,
) -> None:
    """Fill a band. Unsigned indices spare the inner loops a test for negative ones."""
    last_y, last_x = pixels.shape[0] - 1, pixels.shape[1] - 1
    line = np.empty((3, knots.shape[2]))
    for row in range(new_pixels.shape[0]):
        above, down = row // STEP, row % STEP / STEP
        for k in range(3):
            for i in range(knots.shape[2]):
                line[k, i] = knots[k, above, i] * (1 - down) + knots[k, above + 1, i] * down
        for column in range(new_pixels.shape[1]):
            left, right = np.uintp(column // STEP), np.uintp(column // STEP + 1)
            along = column % STEP / STEP
            x = line[0, left] + (line[0, right] - line[0, left]) * along
            y = line[1, left] + (line[1, right] - line[1, left]) * along
            area = line[2, left] + (line[2, right] - line[2, left]) * along

            # Written so that NaN lands on the first pixel.
            near_x = min(x, last_x) if x > 0 else 0.0
            near_y = min(y, last_y) if y > 0 else 0.0
            x0, y0 = np.uintp(int(near_x)), np.uintp(int(near_y))
            x1, y1 = np.uintp(min(int(near_x) + 1, last_x)), np.uintp(min(int(near_y) + 1, last_y))
            u, v = near_x - int(near_x), near_y - int(near_y)
            new_variance[row, column] = area * (
                (variance[y0, x0] * (1 - u) + variance[y0, x1] * u) * (1 - v)
                + (variance[y1, x0] * (1 - u) + variance[y1, x1] * u) * v
            )

            flag = flags[y1 if v > 0.5 else y0, x1 if u > 0.5 else x0]
            if not (abs(x - near_x) <= 0.5 and abs(y - near_y) <= 0.5):
                flag = OUTSIDE
            if flag & _NO_DATA:
                new_pixels[row, column], new_flags[row, column] = 0, flag
                continue

            fine_x, fine_y = int((x + 1) * PHASES + 0.5), int((y + 1) * PHASES + 0.5)
            phase_x, phase_y = np.uintp(fine_x % PHASES), np.uintp(fine_y % PHASES)
            first_x, first_y = fine_x // PHASES - TAPS // 2, fine_y // PHASES - TAPS // 2
            if (
                0 <= first_x <= last_x + 1 - TAPS
                and 0 <= first_y <= last_y + 1 - TAPS
                and not blocks[np.uintp(first_y // TAPS), np.uintp(first_x // TAPS)]
            ):
                total = weighted_square(pixels, first_y, first_x, table, phase_y, phase_x)
            else:
                total, saturated, unusable, doubt = _sum_with_care(
                    pixels, flags, first_y, first_x, table[phase_y], table[phase_x]
                )
                if saturated > SATURATED_SHARE and not flag & _SATURATED:
                    flag |= _SPOILING
                spoiled = (area * doubt / SPOILED_SIGMAS) ** 2 > new_variance[row, column]
                if spoiled or unusable > UNUSABLE_SHARE:
                    flag |= _UNUSABLE
            new_pixels[row, column], new_flags[row, column] = area * total, flag


@compiled
def _sum_with_care(
    pixels: Array, flags: Array, first_y: int, first_x: int, along_y: Array, along_x: Array
) -> tuple[Any, float, float, float]:
    """Return a sum near an edge or damage, its saturated and unusable shares, and its doubt."""
    total, low, high = np.float32(0), np.inf, -np.inf
    saturated = unusable = beyond = 0.0
    for j in range(TAPS):
        # Beyond the edge the last pixel repeats, so that there is no step to ring.
        row = min(max(first_y + j, 0), pixels.shape[0] - 1)
        for i in range(TAPS):
            column = min(max(first_x + i, 0), pixels.shape[1] - 1)
            weight, value = along_y[j] * along_x[i], pixels[row, column]
            total, low, high = total + weight * value, min(low, value), max(high, value)
            if row != first_y + j or column != first_x + i:
                beyond += abs(weight)
            elif flags[row, column] & _SATURATED:
                saturated += abs(weight)
            elif flags[row, column] & _UNUSABLE:
                unusable += abs(weight)
    return total, saturated, unusable, (unusable + beyond) * min(abs(float(total)), high - low)
