"""Fill the pixels that have no value, so that they leave nothing in the difference.

A transform cannot skip a pixel. But giving it the value that makes the sum of D squared least is
the same as leaving it out of the likelihood, and that value is what the other image predicts.
"""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, Box, clip, grow
from astrozogy._common.flags import Flag, bits
from astrozogy._core.fourier import transform
from astrozogy._core.subtraction import Kernels
from astrozogy._filter.field import KernelField
from astrozogy._filter.smoothing import enlarged, median_of_neighbours

#: A rough fill leaves no visible residual unless the light beside it is this many sigmas bright.
BRIGHT_SIGMAS = 5.0
#: A saturated region is static if the other image has this share of its light somewhere.
SHARED_LIGHT = 0.1
#: An interpolated pixel is good to a few per cent, so it matters only on a brighter star.
INTERPOLATED_SIGMAS = 40.0
#: Holes are solved for within this many FWHM of bright light, on a cut that much larger again.
LIGHT_REACH, CUT_REACH = 1.5, 4.0
#: The sky is averaged in cells of this many FWHM, if there are enough for a median to mean much.
SKY_CELL_FWHM, LEAST_SKY_CELLS = 6.0, 9
#: Holes are grouped on blocks of this side.
BLOCK = 8
MOST_STEPS = 60
#: The solution stops when a step lowers chi-squared by less than this.
SETTLED = 2.0


def fill(pixels: Array, flags: Array, box: Box, field: KernelField, *, exactly: bool) -> Array:
    """Fill the holes of a tile in place. Both arrays stack the new image and the reference.

    Returns the sky level of the difference about the holes, which the fill continues so as to
    leave no step.
    """
    y, x = (np.array([(side.start + side.stop) / 2]) for side in clip(box, field.shape))
    beta, fwhm = float(field.match.beta(x[0], y[0])), field.match.fwhm
    level = np.zeros(pixels.shape[1:], np.float32)
    part = _surroundings(flags, int(3 * SKY_CELL_FWHM * fwhm))
    pixels, flags = pixels[:, *part], flags[:, *part]
    missing = (flags & bits(Flag.UNUSABLE) > 0) & ~_saturated_transients(pixels, flags, beta)
    if not exactly:
        _fill_roughly(pixels, missing, beta)
        return level
    if missing.any():
        level[part] = _sky_difference(pixels, missing, beta, fwhm)
        pixels[0] -= level[part]
        _fill_roughly(pixels, missing, beta)
    var_n, var_r = (field.blend(variance, y, x).item() for variance in field.variances)
    _fill_exactly(
        pixels, missing, flags, _within_frame(part, box), field, beta, var_n + beta**2 * var_r
    )
    pixels[0] += level[part]
    return level


def _surroundings(flags: Array, margin: int) -> Box:
    """Return the box that holds every flagged pixel, with a margin."""
    rows, columns = (np.flatnonzero((flags[0] | flags[1]).max(axis=axis)) for axis in (1, 0))
    box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return clip(grow(box, margin), flags.shape[1:])


def _within_frame(inner: Box, outer: Box) -> Box:
    """Return where a box of an array lies on the frame that the array was cut from."""
    rows, columns = (
        slice(origin.start + side.start, origin.start + side.stop)
        for side, origin in zip(inner, outer, strict=True)
    )
    return rows, columns


def _sky_difference(pixels: Array, missing: Array, beta: float, fwhm: float) -> Any:
    """Return a smooth map of N - beta R. Means, unlike medians, do not depend on the PSFs."""
    present = ~(missing[0] | missing[1])
    side = max(int(SKY_CELL_FWHM * fwhm), BLOCK)
    down, across = (np.arange(size) // side for size in present.shape)
    down, across = (
        np.equal.outer(np.arange(i[-1] + 1), i).astype(np.float32) for i in (down, across)
    )
    totals = down @ (present * (pixels[0] - np.float32(beta) * pixels[1])) @ across.T
    counts = down @ present.astype(np.float32) @ across.T
    known = counts > side**2 / 3
    if known.sum() < LEAST_SKY_CELLS:
        return 0
    cells = median_of_neighbours(totals / np.maximum(counts, 1), known)
    return enlarged(cells, *((np.arange(size) + 0.5) / side - 0.5 for size in present.shape))


def _saturated_transients(pixels: Array, flags: Array, beta: float) -> Any:
    """Return the saturated regions of which the other image shows nothing: they must stay."""
    saturated = flags & bits(Flag.SATURATED) > 0
    if not saturated.any():
        return saturated
    regions, count = ndimage.label(saturated[0] | saturated[1], np.ones((3, 3)))
    inside = regions > 0
    new, reference = pixels[0][inside], beta * pixels[1][inside]
    shared = np.minimum(new, reference) > SHARED_LIGHT * np.maximum(new, reference)
    static = np.bincount(regions[inside], shared, count + 1) > 0
    return saturated & ~static[regions]


def _fill_roughly(pixels: Array, missing: Array, beta: float) -> None:
    """Copy into each image's holes what the other shows there, or the brighter if neither does."""
    holes = missing[0] | missing[1]
    new, reference = pixels[0][holes], beta * pixels[1][holes]
    value = np.where(missing[0][holes], reference, new)
    value = np.where(missing[0][holes] & missing[1][holes], np.maximum(new, reference), value)
    pixels[0][holes], pixels[1][holes] = value, value / beta


def _fill_exactly(
    pixels: Array,
    missing: Array,
    flags: Array,
    box: Box,
    field: KernelField,
    beta: float,
    variance: float,
) -> None:
    """Solve for the roughly filled pixels that lie on bright light."""
    fwhm = field.match.fwhm
    new, reference = pixels[0], np.float32(beta) * pixels[1]
    static, sigma = np.minimum(new, reference), variance**0.5
    guessed = (flags & bits(Flag.INTERPOLATED) > 0) & (static > INTERPOLATED_SIGMAS * sigma)
    holes, bright = missing[0] | missing[1], np.maximum(new, reference) > BRIGHT_SIGMAS * sigma
    reach = int(LIGHT_REACH * fwhm) + 1
    # Deep inside a hole nothing that is kept depends on the fill.
    shallow = _blocks(holes) & _widen(_blocks(~holes), CUT_REACH * fwhm)
    wanted = (shallow & _widen(_blocks(bright), reach)) | _blocks(guessed[0] | guessed[1])
    groups, _ = ndimage.label(_widen(wanted, BLOCK))
    for label, blocks in enumerate(ndimage.find_objects(groups * wanted), 1):
        core = (_in_pixels(blocks[0]), _in_pixels(blocks[1]))
        cut = clip(grow(core, int(CUT_REACH * fwhm)), holes.shape)
        rows, columns = (np.arange(side.start, side.stop) // BLOCK for side in cut)
        lit = ndimage.maximum_filter(bright[cut], 2 * reach + 1)
        unknown = (missing[:, *cut] & lit) | guessed[:, *cut]
        unknown &= groups[np.ix_(rows, columns)] == label
        if unknown.any():
            kernels = field.at_middle(clip(_within_frame(core, box), field.shape))
            _solve(pixels[:, *cut], unknown, kernels, variance)


def _in_pixels(blocks: slice) -> slice:
    return slice(blocks.start * BLOCK, blocks.stop * BLOCK)


def _blocks(marked: Array) -> Array:
    """Return which blocks hold a marked pixel."""
    padded = np.zeros([-(-side // BLOCK) * BLOCK for side in marked.shape], bool)
    padded[: marked.shape[0], : marked.shape[1]] = marked
    # Eight flags side by side are one 64-bit word.
    return padded.view(np.uint64).reshape(len(padded) // BLOCK, BLOCK, -1).max(axis=1) > 0


def _widen(blocks: Array, pixels: float) -> Array:
    return ndimage.maximum_filter(blocks, 2 * int(np.ceil(pixels / BLOCK)) + 1)


def _solve(pixels: Array, unknown: Array, kernels: Kernels, variance: float) -> None:
    """Minimise the sum of D squared over the unknown pixels, by conjugate gradients."""
    grid = tuple(fft.next_fast_len(side + 2 * BLOCK, real=True) for side in pixels.shape[1:])
    stamps = np.array([kernels.new, -kernels.reference], np.float32)
    spectra = transform(stamps, grid)
    # In units of D's noise, so that both images' unknowns are of one size.
    scale = (np.array([1, kernels.beta]) / variance**0.5).astype(np.float32)
    where = np.nonzero(unknown)

    def gradient(images: Array) -> Array:
        products = spectra * fft.rfft2(images, grid)
        return fft.irfft2(spectra.conj() * (products[0] + products[1]), grid)[where]

    residual = -gradient(pixels * scale[:, None, None])
    direction, change = residual.copy(), np.zeros_like(residual)
    trial, norm = np.zeros((2, *grid), np.float32), residual @ residual
    for _ in range(MOST_STEPS):
        trial[where] = direction
        response = gradient(trial)
        curvature = direction @ response
        if not curvature > 0:
            break
        step = norm / curvature
        change += step * direction
        if step * norm < SETTLED:
            break
        residual -= step * response
        previous, norm = norm, residual @ residual
        direction = residual + norm / previous * direction
    pixels[where] += change / scale[where[0]]
