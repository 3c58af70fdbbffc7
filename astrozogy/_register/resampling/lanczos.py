"""Lanczos resampling of pixels, variance and flags in one compiled pass."""

from functools import cache
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, Shape, bands, frame_array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.threads import compiled, thread_map
from astrozogy._register.mesh import Mesh

#: The kernel is this many pixels wide.
TAPS = 8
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
    if np.bitwise_or.reduce(flags, axis=None) & (_SPOILING | _NO_DATA):
        starts = np.arange(0, flags.shape[1], TAPS)
        for row in range(0, flags.shape[0], TAPS):
            strip = np.bitwise_or.reduce(flags[row : row + 2 * TAPS]) & (_SPOILING | _NO_DATA)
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
    height, width = pixels.shape
    # Positions are whole numbers of phases, counted from the centre of the pixel before the first.
    fine = np.empty((2, STEP * knots.shape[2]), np.int64)
    areas = np.empty(fine.shape[1], np.float32)
    for row in range(new_pixels.shape[0]):
        _positions(knots, row, fine, areas)
        for column in range(new_pixels.shape[1]):
            fine_x, fine_y, area = fine[0, column], fine[1, column], areas[column]
            phase_x, phase_y = np.uintp(fine_x % PHASES), np.uintp(fine_y % PHASES)
            left, below = fine_x // PHASES - 1, fine_y // PHASES - 1
            x0, x1 = np.uintp(min(max(left, 0), width - 1)), np.uintp(min(left + 1, width - 1))
            y0, y1 = np.uintp(min(max(below, 0), height - 1)), np.uintp(min(below + 1, height - 1))
            u, v = (
                np.float32(phase_x) / np.float32(PHASES),
                np.float32(phase_y) / np.float32(PHASES),
            )
            low = variance[y0, x0] + u * (variance[y0, x1] - variance[y0, x0])
            high = variance[y1, x0] + u * (variance[y1, x1] - variance[y1, x0])
            new_variance[row, column] = area * (low + v * (high - low))

            flag = flags[y1 if v > 0.5 else y0, x1 if u > 0.5 else x0]
            first_x, first_y = left + 1 - TAPS // 2, below + 1 - TAPS // 2
            if (
                0 <= first_x <= width - TAPS
                and 0 <= first_y <= height - TAPS
                and not blocks[np.uintp(first_y // TAPS), np.uintp(first_x // TAPS)]
            ):
                total = _sum(pixels, np.uintp(first_y), np.uintp(first_x), table, phase_y, phase_x)
            elif not (
                0 <= fine_x - PHASES // 2 <= width * PHASES
                and 0 <= fine_y - PHASES // 2 <= height * PHASES
            ):
                total, flag = np.float32(0), OUTSIDE
            elif flag & _NO_DATA:
                total = np.float32(0)
            else:
                total, saturated, unusable, error = _sum_with_care(
                    pixels, flags, first_y, first_x, table[phase_y], table[phase_x]
                )
                if saturated > SATURATED_SHARE and not flag & _SATURATED:
                    flag |= _SPOILING
                spoiled = (area * error / SPOILED_SIGMAS) ** 2 > new_variance[row, column]
                if spoiled or unusable > UNUSABLE_SHARE:
                    flag |= _UNUSABLE
            new_pixels[row, column], new_flags[row, column] = area * total, flag


@compiled
def _positions(knots: Array, row: int, fine: Array, areas: Array) -> None:
    """Interpolate x, y and the area, (3, rows, columns) at the knots, along one row of pixels."""
    above, down = row // STEP, row % STEP / STEP
    for k in range(3):
        for i in range(knots.shape[2] - 1):
            start = knots[k, above, i] * (1 - down) + knots[k, above + 1, i] * down
            end = knots[k, above, i + 1] * (1 - down) + knots[k, above + 1, i + 1] * down
            for step in range(STEP):
                value = start + (end - start) * (step / STEP)
                if k == 2:
                    areas[STEP * i + step] = value
                else:
                    # Written so that NaN lands outside the frame.
                    value = min(value, 1e9) if value > -1 else -1.0
                    fine[k, STEP * i + step] = int((value + 1) * PHASES + 0.5)


@compiled
def _sum(pixels: Array, row: int, column: int, table: Array, phase_y: int, phase_x: int) -> Any:
    """Return ``table[phase_y] @ pixels[row:, column:][:TAPS, :TAPS] @ table[phase_x]``."""
    total = np.float32(0)
    # With a constant length the compiler would unroll this loop, and then not vectorise it.
    for i in range(min(table.shape[1], TAPS)):
        line = np.float32(0)
        for j in range(TAPS):
            line += table[phase_y, j] * pixels[row + np.uintp(j), column + np.uintp(i)]
        total += table[phase_x, i] * line
    return total


@compiled
def _sum_with_care(
    pixels: Array, flags: Array, first_y: int, first_x: int, along_y: Array, along_x: Array
) -> tuple[Any, float, float, float]:
    """Return a sum near an edge or damage, its saturated and unusable shares, and its error."""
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
