"""Bad columns and rows that no mask declares."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._common.statistics import robust_rms
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.background.mesh import finite_median

#: Lines are averaged in stretches of this many pixels. A fault must last for two.
STRETCH = 32
#: Each pixel counts for at most this many sigmas, so that stars do not pass for lines.
CLIP = 2.0
#: An offset of this many sigmas of one pixel adds about one sigma to a matched filter.
LEAST_OFFSET = 0.7
#: A line is compared with the median of so many neighbours on each side.
NEIGHBOURS = 4
#: A bright line is a satellite's or a diffraction spike if it is wider than this,
WIDEST_BRIGHT = 2
#: or if both its sides hold more than this share of its light.
SPILL = 0.2
MOST_LINES = 300
#: A saturated strip belongs to a border that it touches along so many pixels or more.
LEAST_CONTACT = 8


def flag_lines(pixels: Array, variance: Array, flags: Array) -> None:
    """Flag, in place, the stretches of columns and rows that are offset from their neighbours."""
    height, width = pixels.shape
    if min(height, width) < 3 * STRETCH:
        return
    down = np.zeros((-(-height // STRETCH), width), np.float32)
    across = np.zeros((height, width // STRETCH), np.float32)
    thread_map(lambda k: _sum_stretches(pixels, variance, k, down, across), range(0, len(down), 8))
    for sums, planes in (
        (down, (pixels, variance, flags)),
        (across.T, (pixels.T, variance.T, flags.T)),
    ):
        faults = [(x, _faulty_rows(*planes, x)) for x in _suspects(sums)]
        for x, rows in faults:
            planes[2][rows, x] |= bits(Flag.BAD_PIXEL)


def flag_saturated_edges(pixels: Array, flags: Array) -> None:
    """Give to the border what is saturated all along it, as rows at the edge of a chip can be."""
    saturated, both = bits(Flag.SATURATED), bits(Flag.SATURATED | Flag.NO_DATA)
    if np.bitwise_or.reduce(flags, None) & both != both:
        return
    # Each pixel is paired with the next in its column, and then with the next in its row.
    pairs = (flags[1:], flags[:-1]), (flags[:, 1:], flags[:, :-1])
    contacts = tuple(
        np.hstack([np.nonzero((first | second) & both == both) for first, second in pairs])
    )
    if len(contacts[0]) < LEAST_CONTACT:
        return
    labels, count = ndimage.label(ndimage.binary_dilation(flags & saturated))
    touching = np.bincount(labels[contacts], minlength=count + 1)
    areas = np.bincount(labels[flags & saturated > 0], minlength=count + 1)
    # A star touches the border along its diameter at most, about the root of its area.
    edge = (touching >= np.maximum(2 * np.sqrt(areas), LEAST_CONTACT))[labels] & (labels > 0)
    pixels[edge], flags[edge] = 0, Flag.NO_DATA | Flag.UNUSABLE


@compiled
def _sum_stretches(pixels: Array, variance: Array, first: int, down: Array, across: Array) -> None:
    """Add up the clipped significance of the pixels in eight stretches' worth of rows."""
    clipped, limit = np.empty(pixels.shape[1], np.float32), np.float32(CLIP)
    for y in range(first * STRETCH, min((first + 8) * STRETCH, len(pixels))):
        row, noise, sums = pixels[y], variance[y], down[y // STRETCH]
        for x in range(len(row)):
            value = row[x] / np.sqrt(noise[x])
            clipped[x] = limit if value > limit else -limit if value < -limit else value
            sums[x] += clipped[x]
        for stretch in range(across.shape[1]):
            total = np.float32(0)
            for x in range(STRETCH):
                total += clipped[np.uint64(stretch * STRETCH + x)]
            across[y, stretch] = total


def _suspects(sums: Array) -> Array:
    """Return the columns that stand out in two successive stretches."""
    padded = np.pad(sums / STRETCH, ((0, 0), (2, 2)), "reflect")
    offsets = padded[:, 2:-2] - (padded[:, :-4] + padded[:, 4:]) / 2
    scatter = robust_rms(offsets[:, :: offsets.size // 4096 | 1])
    strength = abs(offsets[1:] + offsets[:-1]).max(axis=0) / 2
    suspects = np.flatnonzero(strength > max(0.8 * LEAST_OFFSET, 3.5 * scatter))
    return suspects[np.argsort(-strength[suspects], kind="stable")[:MOST_LINES]]


def _faulty_rows(pixels: Array, variance: Array, flags: Array, x: int) -> Array:
    """Return where a column is offset, from running medians along it."""
    last = pixels.shape[1] - 1
    columns = last - abs(last - abs(np.arange(x - NEIGHBOURS, x + NEIGHBOURS + 1)))
    strip = np.where(flags[:, columns] == 0, pixels[:, columns], np.nan)
    noise = np.sqrt(np.median(variance[:, columns], axis=1, keepdims=True))
    others = finite_median(strip[:, columns != x])[:, None]
    offsets = np.nan_to_num((strip - others) / noise)
    running = ndimage.median_filter(offsets[:, NEIGHBOURS], 2 * STRETCH + 1, mode="mirror")
    faulty = np.zeros(len(running), bool)
    labels = ndimage.label(abs(running) > LEAST_OFFSET / 2)[0]
    for (rows,) in ndimage.find_objects(labels):
        if rows.stop - rows.start >= 1.5 * STRETCH:
            profile = np.median(offsets[rows], axis=0)
            scatter = robust_rms(offsets[rows, NEIGHBOURS] - profile[NEIGHBOURS])
            doubt = 6 * max(scatter, 1) / np.sqrt(rows.stop - rows.start)
            strong = abs(profile[NEIGHBOURS]) > max(LEAST_OFFSET, doubt)
            faulty[rows] = strong and _is_detector_fault(profile)
    return faulty & (flags[:, x] == 0)


def _is_detector_fault(profile: Array) -> bool:
    """Tell a line with sharp sides from the edge of something wide and from a line of light."""
    share = profile / profile[NEIGHBOURS]
    left, right = (
        int(np.argmin(np.append(side > SPILL, False)))
        for side in (share[NEIGHBOURS::-1], share[NEIGHBOURS:])
    )
    return left + right - 1 <= (WIDEST_BRIGHT if profile[NEIGHBOURS] > 0 else NEIGHBOURS - 1)
