"""What subtractions and coadds share to inpaint masked pixels from the other images.

A Fourier transform cannot skip a pixel. But to give a pixel the value that makes chi-squared least
is the same as to leave it out of the likelihood. A copy of the other images is near enough to that
value on faint light. On bright light the value is solved for, one group of pixels at a time.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Box
from astrozogy._common.neighbours import dilated

#: Masked pixels are grouped on blocks of this side.
BLOCK = 8
#: They are solved for within this many FWHM of light that is so many sigmas high.
LIGHT_REACH, BRIGHT_SIGMAS = 1.5, 5.0
MOST_STEPS = 60


def widened(blocks: Array, pixels: float) -> Array:
    """Return the blocks within so many pixels of a marked one."""
    return dilated(blocks, int(np.ceil(pixels / BLOCK)))


def groups(blocks: Array, labels: Array, longest: int | None = None) -> Iterator[tuple[int, Box]]:
    """Give the label, and the box in pixels, of each group of marked blocks.

    A group that is longer than `longest` blocks is given in parts.
    """
    for label, spans in enumerate(ndimage.find_objects(labels * blocks), 1):
        lengths = [span.stop - span.start for span in spans]
        edges = [
            BLOCK * np.linspace(span.start, span.stop, 1 - (-n // (longest or n))).astype(int)
            for span, n in zip(spans, lengths, strict=True)
        ]
        for rows, columns in product(*(pairwise(each.tolist()) for each in edges)):
            yield label, (slice(*rows), slice(*columns))


def at_pixels(blocks: Array, box: Box) -> Array:
    """Return the value of each pixel's block, in a box. The outermost blocks go on for ever."""
    rows, columns = (np.arange(side.start, side.stop) // BLOCK for side in box)
    return blocks.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def least_squares_change(
    normal: Callable[[Array], Array], gradient: Array, settled: float, share: float = 0.0
) -> Array:
    """Solve ``normal(change) = gradient`` by conjugate gradients.

    `normal` is the symmetric, positive operator of a least-squares problem, in units of the noise.
    The steps end when one lowers chi-squared by less than `settled`, or by less than a `share` of
    all its fall. scipy's ``cg`` can stop only on the size of the gradient, and with an operator so
    nearly singular that size does not tell whether anything visible is left.
    """
    residual, direction, change = gradient.copy(), gradient.copy(), np.zeros_like(gradient)
    norm, gained = float(np.vdot(residual, residual)), 0.0
    for _ in range(MOST_STEPS):
        response = normal(direction)
        curvature = float(np.vdot(direction, response))
        if not curvature > 0:
            break
        step = norm / curvature
        change += step * direction
        gained += step * norm
        if step * norm < max(settled, share * gained):
            break
        residual -= step * response
        previous, norm = norm, float(np.vdot(residual, residual))
        direction = residual + norm / previous * direction
    return change
