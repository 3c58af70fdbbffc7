"""Lanczos resampling of pixels, variance and flags in compiled loops.

The loops take positions as whole numbers of `PHASES`, counted from the centre of the pixel before
the first. Their unsigned indices spare the compiled code a test for negative ones.
"""

from functools import cache

import numpy as np

from astrozogy._common.arrays import Array, Shape, bands, frame_array, read_only
from astrozogy._common.flags import OUTSIDE, Flag, bits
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
#: Other unusable pixels are inpainted, and spoil only a result that gives them much weight.
UNUSABLE_SHARE = 0.2
#: On a bright source, though, that value may be off by as much as the neighbours differ, and so may
#: that of a pixel beyond the edge. It spoils a result that it may move by this many sigmas.
SPOILED_SIGMAS = 2.0

_SATURATED, _UNUSABLE, _NO_DATA = (bits(f) for f in (Flag.SATURATED, Flag.UNUSABLE, Flag.NO_DATA))
_SPOILING = _SATURATED | _UNUSABLE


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
    of_taps = np.exp(2j * np.pi * np.outer(frequencies, OFFSETS)) @ weights()[steps].T
    return np.mean(of_taps * np.exp(-2j * np.pi * np.outer(frequencies, steps / PHASES)), axis=1)


def resample(frame: Frame, mesh: Mesh, shape: Shape) -> tuple[Array, Array, Array]:
    """Return a frame's pixels, variance and flags on a target's grid."""
    result = frame_array(shape), frame_array(shape), frame_array(shape, np.uint8)
    pixels, variance = (read_only(image, np.float32) for image in (frame.pixels, frame.variance))
    flags = read_only(frame.flags, np.uint8)
    blocks = _masked_blocks(flags)
    knots = mesh.at(*(np.arange(0, side + STEP, STEP, dtype=float) for side in shape[::-1]))

    def fill(band: slice) -> None:
        new_pixels, new_variance, new_flags = (image[band].reshape(-1) for image in result)
        x, y = np.empty((2, len(new_pixels)), np.uint32)
        area, special = np.empty(len(x), np.float32), np.empty(len(x), np.bool_)
        _positions(knots, band.start, shape[1], x, y, area)
        _variance_and_flags(variance, flags, blocks, x, y, new_variance, new_flags, special)
        if min(frame.shape) >= TAPS:
            _interpolate(pixels.reshape(-1), frame.shape[1], weights().ravel(), x, y, new_pixels)

        near = np.flatnonzero(special & (new_flags & _NO_DATA == 0))
        total, saturated, unusable, error = sums = np.empty((4, len(near)), np.float32)
        _interpolate_near_mask(pixels, flags, weights(), x[near], y[near], sums)
        spread = (saturated > SATURATED_SHARE) & (new_flags[near] & _SATURATED == 0)
        spoiled = area[near] * (error / SPOILED_SIGMAS) ** 2 > new_variance[near]
        new_flags[near] |= spread * _SPOILING | (spoiled | (unusable > UNUSABLE_SHARE)) * _UNUSABLE
        new_pixels[special] = 0
        new_pixels[near] = total
        new_pixels *= area
        new_variance *= area

    thread_map(fill, bands(shape, 2**16))
    return result


def resample_stamp(stamp: Array, matrix: Array, radius: int) -> Array:
    """Return a stamp's values at a matrix times the offsets from the middle of a new stamp."""
    padded = np.zeros(np.add(stamp.shape, 2 * TAPS), np.float32)
    padded[TAPS:-TAPS, TAPS:-TAPS] = stamp
    steps = PHASES * matrix[..., None] * np.arange(-radius, radius + 1)
    places = steps[:, 0, None] + steps[:, 1, :, None] + (PHASES * (len(padded) // 2 + 1) + 0.5)
    (x, y), result = (
        places.clip(0).astype(np.uint32).reshape(2, -1),
        np.empty(places[0].size, np.float32),
    )
    _interpolate(
        read_only(padded.ravel(), np.float32), len(padded), weights().ravel(), x, y, result
    )
    return result.astype(float).reshape(places.shape[1:])


def _masked_blocks(flags: Array) -> Array:
    """Return, for each square of `TAPS` pixels, whether taps that start in it may meet the mask."""
    blocks = np.zeros([size // TAPS + 2 for size in flags.shape], np.uint8)
    if np.bitwise_or.reduce(flags, axis=None) & (_SPOILING | _NO_DATA):
        starts = np.arange(0, flags.shape[1], TAPS)
        for row in range(0, flags.shape[0], TAPS):
            strip = np.bitwise_or.reduce(flags[row : row + 2 * TAPS]) & (_SPOILING | _NO_DATA)
            blocks[row // TAPS, : len(starts)] = np.bitwise_or.reduceat(strip, starts)
        blocks[:, :-1] |= blocks[:, 1:]
    return blocks


@compiled
def _positions(knots: Array, first_row: int, width: int, x: Array, y: Array, area: Array) -> None:
    """Fill in x, y and the area for whole rows, from their (3, rows, columns) values at knots."""
    line = np.empty((3, STEP * knots.shape[2]))
    for row in range(len(x) // width):
        above, down = (first_row + row) // STEP, (first_row + row) % STEP / STEP
        for k in range(3):
            for i in range(knots.shape[2] - 1):
                start = knots[k, above, i] * (1 - down) + knots[k, above + 1, i] * down
                end = knots[k, above, i + 1] * (1 - down) + knots[k, above + 1, i + 1] * down
                for step in range(STEP):
                    line[k, np.uintp(STEP * i + step)] = start + (end - start) * (step / STEP)
        for i in range(width):
            n, u, v = np.uintp(row * width + i), line[0, i] + 1, line[1, i] + 1
            # Written so that NaN lands outside the frame, and nothing overflows.
            x[n] = np.uint32(min(u * PHASES + 0.5, 2.0**30) if u > 0 else 0.0)
            y[n] = np.uint32(min(v * PHASES + 0.5, 2.0**30) if v > 0 else 0.0)
            area[n] = line[2, i]


@compiled
def _variance_and_flags(
    variance: Array,
    flags: Array,
    blocks: Array,
    x: Array,
    y: Array,
    new_variance: Array,
    new_flags: Array,
    special: Array,
) -> None:
    """Fill in the bilinear variance, the nearest flags, and which taps meet an edge or a mask."""
    (height, width), phase = variance.shape, np.float32(1 / PHASES)
    for n in range(len(x)):
        right, up = x[n] // PHASES, y[n] // PHASES
        first_x, first_y = right - TAPS // 2, up - TAPS // 2
        x0, x1, y0, y1 = np.uintp(right - 1), np.uintp(right), np.uintp(up - 1), np.uintp(up)
        outside = False
        if 0 <= first_x <= width - TAPS and 0 <= first_y <= height - TAPS:
            special[n] = blocks[np.uintp(first_y // TAPS), np.uintp(first_x // TAPS)] > 0
        else:
            special[n], from_left, from_bottom = True, x[n] - PHASES // 2, y[n] - PHASES // 2
            outside = not (0 <= from_left <= width * PHASES and 0 <= from_bottom <= height * PHASES)
            x0, x1 = np.uintp(min(max(right - 1, 0), width - 1)), np.uintp(min(right, width - 1))
            y0, y1 = np.uintp(min(max(up - 1, 0), height - 1)), np.uintp(min(up, height - 1))
        u, v = np.float32(x[n] % PHASES) * phase, np.float32(y[n] % PHASES) * phase
        low = variance[y0, x0] + u * (variance[y0, x1] - variance[y0, x0])
        high = variance[y1, x0] + u * (variance[y1, x1] - variance[y1, x0])
        new_variance[n] = low + v * (high - low)
        new_flags[n] = OUTSIDE if outside else flags[y1 if v > 0.5 else y0, x1 if u > 0.5 else x0]


@compiled
def _interpolate(pixels: Array, width: int, table: Array, x: Array, y: Array, out: Array) -> None:
    """Sum the taps. The image and `weights` are flattened. Near an edge the result is wrong."""
    last_x, last_y, stride = width - TAPS, len(pixels) // width - TAPS, np.uintp(width)
    # With a constant length the compiler would unroll the loop over i, and then not vectorise it.
    taps = np.uintp(len(table) // PHASES & TAPS)
    for n in range(len(out)):
        first_x = min(max(x[n] // PHASES - TAPS // 2, 0), last_x)
        first_y = min(max(y[n] // PHASES - TAPS // 2, 0), last_y)
        corner, total = np.uintp(first_y * width + first_x), np.float32(0)
        along_x, along_y = np.uintp(x[n] % PHASES * TAPS), np.uintp(y[n] % PHASES * TAPS)
        for i in range(taps):
            column = np.float32(0)
            for j in range(TAPS):
                column += table[along_y + np.uintp(j)] * pixels[corner + np.uintp(j) * stride + i]
            total += table[along_x + i] * column
        out[n] = total


@compiled
def _interpolate_near_mask(
    pixels: Array, flags: Array, table: Array, x: Array, y: Array, sums: Array
) -> None:
    """Fill in rows of the value, its saturated and unusable shares of the weight, and its error."""
    height, width = pixels.shape
    for n in range(len(x)):
        first_x, first_y = x[n] // PHASES - TAPS // 2, y[n] // PHASES - TAPS // 2
        phase_x, phase_y = np.uintp(x[n] % PHASES), np.uintp(y[n] % PHASES)
        total = saturated = unusable = beyond = 0.0
        low, high = np.inf, -np.inf
        for j in range(TAPS):
            # Beyond the edge the last pixel repeats, so that there is no step to ring.
            row = min(max(first_y + j, 0), height - 1)
            for i in range(TAPS):
                column = min(max(first_x + i, 0), width - 1)
                pixel = np.uintp(row), np.uintp(column)
                weight, value = table[phase_y, j] * table[phase_x, i], pixels[pixel]
                total, low, high = total + weight * value, min(low, value), max(high, value)
                if row != first_y + j or column != first_x + i:
                    beyond += abs(weight)
                elif flags[pixel] & _SATURATED:
                    saturated += abs(weight)
                elif flags[pixel] & _UNUSABLE:
                    unusable += abs(weight)
        sums[0, n], sums[1, n], sums[2, n] = total, saturated, unusable
        sums[3, n] = (unusable + beyond) * min(abs(total), high - low)
