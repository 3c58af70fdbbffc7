"""Inpaint the masked pixels of a pair, so that they leave nothing in the difference.

Everything is decided once, on a lattice that is fixed to the frame. A pixel therefore has one
value, whichever tile reads it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, Box, bands, clip, cut, grow, within
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.inpainting import (
    BLOCK,
    BRIGHT_SIGMAS,
    LIGHT_REACH,
    at_pixels,
    groups,
    least_squares_change,
    widened,
)
from astrozogy._common.neighbours import binned
from astrozogy._common.smoothing import enlarged, median_of_neighbours
from astrozogy._common.threads import compiled, thread_map
from astrozogy._core.fourier import transform
from astrozogy._core.subtraction import Kernels
from astrozogy._filter.field import KernelField

#: A saturated region is static if the other image has this share of its light somewhere.
SHARED_LIGHT = 0.1
#: An interpolated pixel is good to a few per cent, so it matters only on a brighter star.
INTERPOLATED_SIGMAS = 40.0
#: A group of pixels is solved for on a cut that reaches this many FWHM beyond it,
CUT_REACH = 4.0
#: in parts of at most so many blocks a side, until a step lowers chi-squared by less than this.
LONGEST_GROUP, SETTLED = 40, 2.0
#: Up to this many unknown pixels, a matrix is quicker than Fourier transforms.
LARGEST_MATRIX = 600
#: The sky is averaged in cells of this many FWHM, if there are enough for a median to mean much.
SKY_CELL_FWHM, LEAST_SKY_CELLS = 6.0, 9

_UNUSABLE, _INTERPOLATED = bits(Flag.UNUSABLE), bits(Flag.INTERPOLATED)


class InpaintedPair:
    """The new image and the reference, with values in their masked pixels and beyond their edges.

    A masked pixel takes the other image's value there, on its own flux scale and background. With
    `repair`, those on bright light then take the values that make the sum of D squared least.
    """

    def __init__(self, frames: tuple[Frame, Frame], field: KernelField, *, repair: bool) -> None:
        self._frames, self._field = frames, field
        self._betas = field.over_nodes("beta").astype(np.float32)
        self._transients = self._saturated_transients()
        self._cell = BLOCK * max(1, round(SKY_CELL_FWHM * field.match.fwhm / BLOCK))
        self._sky: Array | None = None
        #: The image, row and column of each pixel that was solved for, and its value.
        self._solved = np.empty((3, 0), int), np.empty(0, np.float32)
        if repair:
            blocks = _block_statistics(frames)
            beta = self._beta(*(BLOCK * (np.arange(n) + 0.5) for n in blocks.shape[1:]))
            self._sky = _sky_difference(
                blocks[0] - beta * blocks[1], blocks[2], self._cell // BLOCK
            )
            self._solved = self._solve_all(blocks, beta)

    def cut(self, box: Box) -> tuple[Array, Array]:
        """Return the pixels and the flags of both images, (2, rows, columns), in any box."""
        pixels, flags, _ = self._copied(box)
        side, *places = self._solved[0]
        rows, columns, inside = _in_box(places, box)
        pixels[side[inside], rows, columns] = self._solved[1][inside]
        return pixels, flags

    def sky(self, rows: Array, columns: Array) -> Array:
        """Return the background of N - beta R where rows and columns cross."""
        if self._sky is None:
            return np.zeros((len(rows), len(columns)), np.float32)
        return enlarged(self._sky, *((each + 0.5) / self._cell - 0.5 for each in (rows, columns)))

    def _beta(self, rows: Array, columns: Array) -> Array:
        if np.ptp(self._betas):
            return self._field.blend(self._betas, rows, columns)
        return np.broadcast_to(self._betas[0, 0], (len(rows), len(columns)))

    def _copied(self, box: Box) -> tuple[Array, Array, Array]:
        """Return the pixels with each image copied into the other's masks, the flags and the masks.

        Where both are masked, they take the brighter value.
        """
        shape = (2, *(side.stop - side.start for side in box))
        pixels, flags = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        for side, frame in enumerate(self._frames):
            cut(frame.pixels, box, out=pixels[side])
            cut(frame.flags, box, Flag.NO_DATA | Flag.UNUSABLE, out=flags[side])
        masked = flags & _UNUSABLE > 0
        if not masked.any():
            return pixels, flags, masked
        rows, columns, _ = _in_box(self._transients, box)
        masked[:, rows, columns] &= flags[:, rows, columns] & bits(Flag.SATURATED) == 0
        either = masked[0] | masked[1]
        axes = [np.arange(side.start, side.stop) for side in box]
        beta, sky = self._beta(*axes)[either], self.sky(*axes)[either]
        new, reference = pixels[0][either] - sky, beta * pixels[1][either]
        value = np.where(masked[0][either], reference, new)
        value = np.where(masked[0][either] & masked[1][either], np.maximum(new, reference), value)
        pixels[0][either], pixels[1][either] = value + sky, value / beta
        return pixels, flags, masked

    def _saturated_transients(self) -> Array:
        """Return rows and columns of the saturated regions that the other image does not show.

        They keep their clipped values, or a nova would vanish.
        """
        new, reference = self._frames
        shape, found = new.shape, [np.empty(0, int)]
        for rows in bands(shape):
            saturated = (new.flags[rows] | reference.flags[rows]) & bits(Flag.SATURATED)
            if saturated.any():
                found.append(np.flatnonzero(saturated > 0) + rows.start * shape[1])
        y, x = places = np.array(np.divmod(np.concatenate(found), shape[1]))
        if not places.size:
            return places
        lights = new.pixels[y, x], self._field.match.beta(x, y) * reference.pixels[y, x]
        shared = np.minimum(*lights) > SHARED_LIGHT * np.maximum(*lights)
        regions = _regions(y, x)
        return places[:, np.bincount(regions, shared)[regions] == 0]

    def _solve_all(self, blocks: Array, beta: Array) -> tuple[Array, Array]:
        """Solve for the masked and the interpolated pixels that lie on bright light."""
        field, fwhm = self._field, self._field.match.fwhm
        present, new, reference, guessed = blocks[2:]
        centres = [BLOCK * (np.arange(side) + 0.5) for side in present.shape]
        var_n, var_r = (field.blend(variance, *centres) for variance in field.variances)
        sigma, reach = np.sqrt(var_n + beta**2 * var_r), LIGHT_REACH * fwhm + 1
        bright = np.maximum(new - self.sky(*centres), beta * reference) > BRIGHT_SIGMAS * sigma
        guessed = guessed > INTERPOLATED_SIGMAS * sigma

        # A margin of blocks stands for what lies beyond the frame's edges.
        margin = int(np.ceil(reach / BLOCK))
        present, bright, guessed = (np.pad(each, margin) for each in (present, bright, guessed))
        # Deep inside a mask, nothing that is kept depends on the values.
        shallow = (present < BLOCK**2) & widened(present > 0, CUT_REACH * fwhm)
        wanted = (shallow & widened(bright, reach)) | guessed
        labels, _ = ndimage.label(widened(wanted, BLOCK))

        def solve(group: tuple[int, Box]) -> tuple[Array, Array]:
            label, box = group
            own = at_pixels(labels, grow(box, int(CUT_REACH * fwhm))) == label
            rows, columns = (slice(s.start - margin * BLOCK, s.stop - margin * BLOCK) for s in box)
            return self._solve((rows, columns), own)

        solved = [self._solved, *thread_map(solve, groups(wanted, labels, LONGEST_GROUP))]
        places, values = zip(*solved, strict=True)
        return np.hstack(places), np.concatenate(values)

    def _solve(self, core: Box, own: Array) -> tuple[Array, Array]:
        """Solve for a group of pixels, marked on a wider cut. Return those that lie in `core`."""
        field, fwhm = self._field, self._field.match.fwhm
        box = grow(core, int(CUT_REACH * fwhm))
        pixels, flags, masked = self._copied(box)
        rows, columns = (np.arange(side.start, side.stop) for side in box)
        middle = [axis[len(axis) // 2, None] for axis in (rows, columns)]
        beta, sky = self._beta(*middle).item(), self.sky(rows, columns)
        var_n, var_r = (field.blend(variance, *middle).item() for variance in field.variances)
        sigma = (var_n + beta**2 * var_r) ** 0.5
        pixels[0] -= sky
        lights = pixels[0], beta * pixels[1]
        bright = np.maximum(*lights) > BRIGHT_SIGMAS * sigma
        unknown = masked & ndimage.maximum_filter(bright, 2 * int(LIGHT_REACH * fwhm) + 3)
        unknown |= (flags & _INTERPOLATED > 0) & (np.minimum(*lights) > INTERPOLATED_SIGMAS * sigma)
        # The parts of a long group overlap, so that they agree where they meet.
        near = np.zeros_like(own)
        near[within(grow(core, int(CUT_REACH * fwhm / 2)), box)] = True
        unknown &= own & near
        side, y, x = np.nonzero(unknown)
        *_, kept = _in_box((rows[y], columns[x]), core)
        if kept.any():
            _minimise_difference(pixels, unknown, field.at_middle(clip(core, field.shape)), sigma)
        pixels[0] += sky
        return np.array([side, rows[y], columns[x]])[:, kept], pixels[unknown][kept]


def _in_box(places: Sequence[Array] | Array, box: Box) -> tuple[Array, Array, Array]:
    """Return the rows and columns, from a box's corner, of the pixels in it, and which they are."""
    y, x = (place - side.start for place, side in zip(places, box, strict=True))
    height, width = (side.stop - side.start for side in box)
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return y[inside], x[inside], inside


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


def _sky_difference(sums: Array, counts: Array, blocks: int) -> Array | None:
    """Return N - beta R on cells of so many blocks, from its sums over each block's good pixels.

    Means, unlike medians, do not depend on the PSFs.
    """
    padding = [(0, -side % blocks) for side in sums.shape]
    sums, counts = (binned(np.pad(each, padding), blocks) for each in (sums, counts))
    known = counts > (blocks * BLOCK) ** 2 / 3
    if known.sum() < LEAST_SKY_CELLS:
        return None
    return median_of_neighbours(sums / np.maximum(counts, 1), known)


def _minimise_difference(pixels: Array, unknown: Array, kernels: Kernels, sigma: float) -> None:
    """Change the unknown ones of (2, rows, columns) pixels so that the sum of D squared is least.

    D = k_n * N - k_r * R (equation 13), and `sigma` is its noise.
    """
    grid = tuple(fft.next_fast_len(side + 2 * BLOCK, real=True) for side in pixels.shape[1:])
    spectra = transform(np.array([kernels.new, -kernels.reference], np.float32), grid)
    # In units of D's noise, so that both images' unknowns are of one size.
    scale = (np.array([1, kernels.beta]) / sigma).astype(np.float32)
    where = np.nonzero(unknown)
    difference = np.sum(spectra * fft.rfft2(pixels * scale[:, None, None], grid), axis=0)
    gradient = -fft.irfft2(spectra.conj() * difference, grid)[where]
    change = least_squares_change(_normal_operator(spectra, grid, *where), gradient, SETTLED)
    pixels[where] += change / scale[where[0]]


def _normal_operator(
    spectra: Array, grid: tuple[int, ...], side: Array, y: Array, x: Array
) -> Callable[[Array], Array]:
    """Return K^T K for some pixels, where K turns them into D with two kernels' transforms."""
    if len(side) <= LARGEST_MATRIX:
        correlations = fft.irfft2(spectra.conj()[:, None] * spectra, grid)
        # Tiled so that no lag is negative, each entry's index is a sum of two terms.
        correlations = np.tile(correlations, (2, 2))
        first = np.ravel_multi_index((side, 0, y + grid[0], x + grid[1]), correlations.shape)
        second = side * correlations[0, 0].size - y * correlations.shape[3] - x
        return correlations.take(first[:, None] + second).dot

    sides, side = np.unique(side, return_inverse=True)
    spectra, images = spectra[sides], np.zeros((len(sides), *grid), np.float32)
    conjugates = spectra.conj()

    def by_transforms(change: Array) -> Array:
        images[side, y, x] = change
        difference = np.sum(spectra * fft.rfft2(images), axis=0)
        return fft.irfft2(conjugates * difference, grid, overwrite_x=True)[side, y, x]

    return by_transforms


def _block_statistics(frames: tuple[Frame, Frame]) -> Array:
    """Return six maps of the blocks.

    They are the sums of N and of R over the pixels that both have, the number of those, the highest
    N and R that inpainting will not replace by the other, and the highest interpolated N.
    """
    shape = frames[0].shape
    blocks = np.zeros((6, *(-(-side // BLOCK) for side in shape)), np.float32)
    planes = [np.ascontiguousarray(p).view() for f in frames for p in (f.pixels, f.flags)]
    for plane in planes:
        # Numba compiles anew for each mixture of read-only and writable arrays.
        plane.flags.writeable = False
    thread_map(
        lambda rows: _add_to_blocks(*planes, rows.start, rows.stop, blocks),
        bands(shape, 8 * BLOCK * shape[1]),
    )
    return blocks


@compiled
def _add_to_blocks(
    new: Array,
    new_flags: Array,
    reference: Array,
    reference_flags: Array,
    start: int,
    stop: int,
    blocks: Array,
) -> None:
    width, zero = new.shape[1], np.float32(0)
    lines = np.zeros((6, width), np.float32)
    sum_n, sum_r, count, top_n, top_r, guessed = (
        lines[0], lines[1], lines[2], lines[3], lines[4], lines[5]
    )  # fmt: skip
    for y in range(start, stop):
        n, r, of_n, of_r = new[y], reference[y], new_flags[y], reference_flags[y]
        for x in range(width):
            good = np.float32((of_n[x] | of_r[x]) & _UNUSABLE == 0)
            sum_n[x] += good * n[x]
            sum_r[x] += good * r[x]
            count[x] += good
        for x in range(width):
            top_n[x] = max(top_n[x], zero if of_n[x] & ~of_r[x] & _UNUSABLE else n[x])
            top_r[x] = max(top_r[x], zero if of_r[x] & ~of_n[x] & _UNUSABLE else r[x])
        for x in range(width):
            guessed[x] = max(guessed[x], n[x] if (of_n[x] | of_r[x]) & _INTERPOLATED else zero)
        if y % BLOCK == BLOCK - 1 or y == stop - 1:
            for k in range(6):
                line, row = lines[k], blocks[k, y // BLOCK]
                for x in range(width):
                    i = np.uintp(x // BLOCK)
                    row[i] = row[i] + line[x] if k < 3 else max(row[i], line[x])
                    line[x] = 0
