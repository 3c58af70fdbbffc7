"""Inpaint the masked pixels of a pair, so that they leave nothing in the difference.

A masked pixel takes the other image's value there, on its own flux scale and background. Those on
bright light then take the values that make the sum of D squared least. Everything is decided once,
on blocks that are fixed to the frame, so a pixel has one value whichever tile reads it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import (
    Array,
    Box,
    axes,
    bounding_box,
    box_shape,
    cut,
    grow,
    middle,
    within,
)
from astrozogy._common.flags import OUTSIDE, Flag, bits, flagged_pixels
from astrozogy._common.frame import Frame
from astrozogy._common.inpainting import (
    BLOCK,
    BRIGHT_SIGMAS,
    LIGHT_REACH,
    at_pixels,
    groups,
    widened,
)
from astrozogy._common.neighbours import binned
from astrozogy._common.smoothing import enlarged, median_of_neighbours
from astrozogy._core.fourier import to_stamp, transform
from astrozogy._filter.blocks import BlockStatistics
from astrozogy._filter.field import KernelField
from astrozogy._filter.least_squares import least_squares_change

#: A saturated region is static if the other image has this share of its light somewhere.
SHARED_LIGHT = 0.1
#: An interpolated pixel is good to a few per cent, so it is solved for only on light of so many
#: sigmas.
INTERPOLATED_SIGMAS = 40.0
#: A group of pixels is solved for on a cutout that reaches this many FWHM beyond it.
CUTOUT_REACH = 4.0
#: The background is averaged in cells of this many FWHM, in which stars cancel.
BACKGROUND_CELL_FWHM = 6.0

_UNUSABLE, _SATURATED = bits(Flag.UNUSABLE), bits(Flag.SATURATED)


@dataclass(frozen=True, eq=False)
class PixelValues:
    """Values for scattered pixels of a pair."""

    #: Of shape (3, pixels): the image (0 for the new one), the row and the column.
    places: Array
    values: Array

    def inside(self, box: Box) -> "PixelValues":
        """Return those in a box."""
        (rows, columns), (_, y, x) = box, self.places
        kept = (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)
        return PixelValues(self.places[:, kept], self.values[kept])

    def index(self, box: Box) -> tuple[Array, Array, Array]:
        """Return their index in a cutout of both images at a box that holds them all."""
        side, y, x = self.places
        return side, y - box[0].start, x - box[1].start


_NO_PIXELS = PixelValues(np.empty((3, 0), int), np.empty(0, np.float32))


@dataclass(frozen=True, eq=False)
class InpaintedPair:
    """The two frames, with values in their masked pixels and beyond their edges."""

    frames: tuple[Frame, Frame]
    field: KernelField
    #: Saturated pixels that the other image does not show. They are kept, or a nova would vanish.
    transients: PixelValues
    #: The background of N - beta R in squares of `_background_cell` pixels, if it is known.
    background_cells: Array | None = None
    #: The pixels that were solved for.
    solved: PixelValues = _NO_PIXELS

    def cut(self, box: Box) -> Array:
        """Return the pixels of both images in any box, of shape (2, rows, columns)."""
        pixels, solved = self.copied(box)[0], self.solved.inside(box)
        pixels[solved.index(box)] = solved.values
        return pixels

    def flags(self, box: Box) -> Array:
        """Return the flags that either image has, in any box."""
        new, reference = (cut(frame.flags, box, OUTSIDE) for frame in self.frames)
        return new | reference

    def background(self, rows: Array, columns: Array) -> Array:
        """Return the background of N - beta R where rows and columns cross."""
        if self.background_cells is None:
            return np.zeros((len(rows), len(columns)), np.float32)
        cell = _background_cell(self.field)
        return enlarged(self.background_cells, *((a + 0.5) / cell - 0.5 for a in (rows, columns)))

    def copied(self, box: Box) -> tuple[Array, Array]:
        """Return the pixels with each image copied into the other's masks, and their flags.

        Where both are masked, they take the brighter value. `transients` do not count as masked.
        """
        shape = 2, *box_shape(box)
        pixels, flags = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        for side, frame in enumerate(self.frames):
            cut(frame.pixels, box, out=pixels[side])
            cut(frame.flags, box, OUTSIDE, out=flags[side])
        flags[self.transients.inside(box).index(box)] &= ~_UNUSABLE
        masked = bounding_box((flags[0] | flags[1]) & _UNUSABLE > 0, box)
        if masked is None:
            return pixels, flags

        part = slice(None), *within(masked, box)
        (new, reference), (not_new, not_reference) = pixels[part], flags[part] & _UNUSABLE > 0
        beta, background = self.field.beta(*axes(masked)), self.background(*axes(masked))
        from_new, from_reference = (new - background) / beta, beta * reference + background
        brighter = new > from_reference
        np.copyto(new, from_reference, where=not_new & ~(not_reference & brighter))
        np.copyto(reference, from_new, where=not_reference & (~not_new | brighter))
        return pixels, flags


def inpaint(frames: tuple[Frame, Frame], field: KernelField, *, refine: bool) -> InpaintedPair:
    """Return the inpainted pair. Without `refine`, each image is only copied into the other."""
    pair = InpaintedPair(frames, field, _saturated_transients(frames, field))
    if not refine:
        return pair
    blocks = BlockStatistics.of(frames)
    pair = replace(pair, background_cells=_background_difference(blocks, field))
    return replace(pair, solved=_solve_on_bright_light(pair, blocks))


def _saturated_transients(frames: tuple[Frame, Frame], field: KernelField) -> PixelValues:
    """Return the pixels of the saturated regions that the other image does not show."""
    found = np.union1d(*(flagged_pixels(frame.flags, Flag.SATURATED) for frame in frames))
    y, x = np.divmod(found, field.shape[1])
    if not len(y):
        return _NO_PIXELS
    values = np.array([frame.pixels[y, x] for frame in frames])
    lights = values[0], field.match.beta(x, y) * values[1]
    shared, regions = np.minimum(*lights) > SHARED_LIGHT * np.maximum(*lights), _regions(y, x)
    saturated = np.array([frame.flags[y, x] & _SATURATED > 0 for frame in frames])
    side, index = np.nonzero(saturated & (np.bincount(regions, shared)[regions] == 0))
    return PixelValues(np.array([side, y[index], x[index]]), values[side, index])


def _regions(rows: Array, columns: Array) -> Array:
    """Label the connected regions of some pixels, which are in raster order."""
    from scipy.sparse import coo_array, csgraph

    width = columns.max() + 2
    index = rows * width + columns
    neighbours = index[:, None] + [1, width - 1, width, width + 1]
    found = np.searchsorted(index, neighbours).clip(max=len(index) - 1)
    first, step = np.nonzero(index[found] == neighbours)
    links = coo_array((np.ones(len(first)), (first, found[first, step])), (len(index),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def _background_cell(field: KernelField) -> int:
    """Return the side in pixels, a whole number of blocks, of the cells of the background."""
    return BLOCK * max(1, round(BACKGROUND_CELL_FWHM * field.match.fwhm / BLOCK))


def _background_difference(blocks: BlockStatistics, field: KernelField) -> Array | None:
    """Return N - beta R in cells, or None if too few have data to fill a median's 3 x 3 block.

    Each cell holds a mean, since a median would depend on the PSFs.
    """
    cell = _background_cell(field)
    sums = blocks.sum_new - field.beta(*blocks.centres) * blocks.sum_reference
    padding = [(0, -side % (cell // BLOCK)) for side in sums.shape]
    sums, counts = (binned(np.pad(each, padding), cell // BLOCK) for each in (sums, blocks.count))
    known = counts > cell**2 / 3
    if known.sum() < 3 * 3:
        return None
    return median_of_neighbours(sums / np.maximum(counts, 1), known)


def _solve_on_bright_light(pair: InpaintedPair, blocks: BlockStatistics) -> PixelValues:
    """Solve for the masked and the interpolated pixels that lie on bright light."""
    wanted, margin = _blocks_to_solve(pair, blocks)
    labels = ndimage.label(widened(wanted, BLOCK))[0]
    # The parts of a large group overlap by half the border, so that they agree where they meet.
    border = int(CUTOUT_REACH * pair.field.match.fwhm)
    shared = border // 2

    def solve(group: tuple[int, Box]) -> PixelValues:
        label, box = group
        in_group = at_pixels(labels, grow(box, shared)) == label
        rows, columns = (slice(side.start - margin, side.stop - margin) for side in box)
        solved = _solve_group(pair, grow((rows, columns), shared), in_group, border - shared)
        return solved.inside((rows, columns))

    solved = [_NO_PIXELS, *map(solve, groups(wanted, labels, border))]
    return PixelValues(np.hstack([s.places for s in solved]), np.hstack([s.values for s in solved]))


def _blocks_to_solve(pair: InpaintedPair, blocks: BlockStatistics) -> tuple[Array, int]:
    """Return which blocks may hold such pixels, and how many pixels that map adds on each side.

    That margin stands for what lies beyond the frame's edges.
    """
    field, centres, fwhm = pair.field, blocks.centres, pair.field.match.fwhm
    sigma = np.sqrt(field.blend(field.difference_variance, *centres))
    peak = np.maximum(
        blocks.peak_new - pair.background(*centres), field.beta(*centres) * blocks.peak_reference
    )
    reach = LIGHT_REACH * fwhm + 1
    margin = int(np.ceil(reach / BLOCK))
    count = np.pad(blocks.count, margin)
    bright = np.pad(peak > BRIGHT_SIGMAS * sigma, margin)
    interpolated = np.pad(blocks.peak_interpolated > INTERPOLATED_SIGMAS * sigma, margin)
    # Deep inside a mask, nothing that is kept depends on the values.
    masked = (count < BLOCK**2) & widened(count > 0, CUTOUT_REACH * fwhm)
    return (masked & widened(bright, reach)) | interpolated, margin * BLOCK


def _solve_group(pair: InpaintedPair, box: Box, in_group: Array, border: int) -> PixelValues:
    """Solve for a group, which is marked on a box, in a cutout with at least such a border."""
    field, cutout = pair.field, _quick_box(grow(box, border))
    pixels, flags = pair.copied(cutout)
    background, (x, y) = pair.background(*axes(cutout)), middle(box)
    kernels = field.at(x, y)
    sigma = field.blend(field.difference_variance, np.array([y]), np.array([x])).item() ** 0.5
    # In units of the noise of D, the unknowns of both images are of one size.
    scales = np.array([1 / sigma, kernels.beta / sigma], np.float32)
    pixels[0] -= background
    pixels *= scales[:, None, None]

    allowed = np.zeros(pixels.shape[1:], bool)
    allowed[within(box, cutout)] = in_group
    width = 2 * int(LIGHT_REACH * field.match.fwhm) + 3
    near_light = ndimage.maximum_filter(np.maximum(*pixels) > BRIGHT_SIGMAS, width)
    unknown = (flags & _UNUSABLE > 0) & near_light
    unknown |= (flags & bits(Flag.INTERPOLATED) > 0) & (np.minimum(*pixels) > INTERPOLATED_SIGMAS)
    unknown &= allowed
    if not unknown.any():
        return _NO_PIXELS

    spectra = transform(to_stamp(np.array([kernels.p_dn, -kernels.p_dr])), pixels.shape[1:])
    side, rows, columns = places = np.nonzero(unknown)
    values = (pixels[places] + least_squares_change(pixels, unknown, spectra)) / scales[side]
    values += background[rows, columns] * (side == 0)
    return PixelValues(np.array([side, rows + cutout[0].start, columns + cutout[1].start]), values)


def _quick_box(box: Box) -> Box:
    """Return a box, grown about its middle to the next size whose transforms are quick."""
    extras = (fft.next_fast_len(side, real=True) - side for side in box_shape(box))
    rows, columns = (
        slice(side.start - extra // 2, side.stop + extra - extra // 2)
        for side, extra in zip(box, extras, strict=True)
    )
    return rows, columns
