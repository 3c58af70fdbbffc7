"""Bad columns and rows that no mask declares."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.statistics import MAD_TO_SIGMA, median, row_medians
from astrozogy._common.threads import compiled, thread_map

#: Lines are averaged in segments of this many pixels. A fault must last for two.
SEGMENT = 32
#: Each pixel counts for at most this many sigmas, so that stars do not pass for lines.
CLIP_SIGMAS = 2.0
#: An offset of this many sigmas of one pixel adds about one sigma to a matched filter.
LEAST_OFFSET = 0.7
#: A line is compared with the median of so many neighbours on each side.
NEIGHBOURS = 4
#: A bright line is a satellite's or a diffraction spike if more than two pixels across it hold
#: this share of its light.
SPILL_SHARE = 0.2
MOST_LINES = 300


def flag_bad_lines(pixels: Array, variance: Array, flags: Array) -> None:
    """Flag, in place, the parts of columns and rows that are offset from their neighbours."""
    height, width = pixels.shape
    if min(height, width) < 3 * SEGMENT:
        return
    down = np.zeros((-(-height // SEGMENT), width), np.float32)
    across = np.zeros((height, width // SEGMENT), np.float32)
    thread_map(
        lambda rows: _sum_segments(pixels, variance, *rows, down, across, np.empty_like(down[0])),
        pairwise([*range(0, height, 8 * SEGMENT), height]),
    )
    for sums, planes in (
        (down, (pixels, variance, flags)),
        (across.T, (pixels.T, variance.T, flags.T)),
    ):
        faults = [(x, _faulty_rows(*planes, x)) for x in _offset_columns(sums).tolist()]
        for x, rows in faults:
            planes[2][rows, x] |= bits(Flag.BAD_PIXEL)


@compiled
def _sum_segments(
    pixels: Array, variance: Array, start: int, stop: int, down: Array, across: Array, row: Array
) -> None:
    """Add the clipped significance of the pixels in some rows to the sums of their segments.

    `row` is scratch space for one row.
    """
    limit = np.float32(CLIP_SIGMAS)
    for y in range(start, stop):
        light, noise, sums = pixels[y], variance[y], down[y // SEGMENT]
        for x in range(len(row)):
            value = light[x] / np.sqrt(noise[x])
            row[x] = limit if value > limit else -limit if value < -limit else value
            sums[x] += row[x]
        for segment in range(across.shape[1]):
            total = np.float32(0)
            for x in range(SEGMENT):
                total += row[np.uint64(segment * SEGMENT + x)]
            across[y, segment] = total


def _offset_columns(sums: Array) -> Array:
    """Return the columns that stand out in two successive segments, the strongest first."""
    padded = np.pad(sums / SEGMENT, ((0, 0), (2, 2)), "reflect")
    offsets = padded[:, 2:-2] - (padded[:, :-4] + padded[:, 4:]) / 2
    scatter = MAD_TO_SIGMA * median(abs(offsets[:, :: offsets.size // 4096 | 1]))
    strength = abs(offsets[1:] + offsets[:-1]).max(axis=0) / 2
    columns = np.flatnonzero(strength > max(0.8 * LEAST_OFFSET, 3.5 * scatter))
    return columns[np.argsort(-strength[columns], kind="stable")[:MOST_LINES]]


def _faulty_rows(pixels: Array, variance: Array, flags: Array, x: int) -> Array:
    """Return where a column is offset from its neighbours."""
    # The column and its neighbours, mirrored at the edges of the frame.
    last = pixels.shape[1] - 1
    columns = last - abs(last - abs(np.arange(x - NEIGHBOURS, x + NEIGHBOURS + 1)))
    strip = np.where(flags.T[columns] == 0, pixels.T[columns], np.nan)
    noise = np.sqrt(row_medians(variance[:, columns]))
    offsets = (strip - row_medians(strip[columns != x].T)) / noise
    offsets[np.isnan(offsets)] = 0
    # The running median passes a limit where more than half of the values do.
    beyond = np.array([[1], [-1]]) * offsets[NEIGHBOURS] > LEAST_OFFSET / 2
    shares = ndimage.uniform_filter1d(beyond, 2 * SEGMENT + 1, output=float, mode="mirror")
    edges = np.flatnonzero(np.diff(shares.max(axis=0) > 0.5, prepend=False, append=False))
    faulty = np.zeros(len(noise), bool)
    for start, stop in edges.reshape(-1, 2).tolist():
        if stop - start >= 1.5 * SEGMENT:
            faulty[start:stop] = _is_detector_fault(offsets[:, start:stop])
    return faulty & (flags[:, x] == 0)


def _is_detector_fault(offsets: Array) -> bool:
    """Tell a line with sharp sides from noise, the edge of something wide, and a line of light.

    `offsets` are in sigmas, with one row for the line and for each of its neighbours.
    """
    profile = row_medians(offsets)
    offset = profile[NEIGHBOURS]
    scatter = MAD_TO_SIGMA * median(abs(offsets[NEIGHBOURS] - offset))
    if abs(offset) <= max(LEAST_OFFSET, 6 * max(scatter, 1) / np.sqrt(offsets.shape[1])):
        return False
    left, right = (
        int(np.argmin(np.append(side / offset > SPILL_SHARE, False)))
        for side in (profile[NEIGHBOURS::-1], profile[NEIGHBOURS:])
    )
    return left + right - 1 <= (2 if offset > 0 else NEIGHBOURS - 1)
