"""What subtractions and coadds share to inpaint masked pixels from the other images.

A Fourier transform cannot skip a pixel. But to give a pixel the value that makes chi-squared least
is the same as to leave it out of the likelihood. A copy of the other images is near enough to that
value on faint light. On bright light the value is solved for, one group of pixels at a time.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Box, axes, bounding_box, box_shape
from astrozogy._common.neighbours import dilated

#: Masked pixels are grouped on blocks of this side.
BLOCK = 8
#: They are solved for within this many FWHM of light that is so many sigmas high.
LIGHT_REACH, BRIGHT_SIGMAS = 1.5, 5.0
#: A group is divided if it is longer than so many pixels, or if its parts have less than this share
#: of its area, as along two edges of a frame. A smaller saving is not worth a cut through a star.
LONGEST_GROUP, DIVIDED_AREA = 320, 0.75
#: The solver stops when the rms gradient is below so many sigmas, or after so many steps. Only
#: saturated stars need them all. With half as many, they leave visibly more beside their masks.
GRADIENT_SIGMAS, MOST_STEPS = 0.1, 60


def widened(blocks: Array, pixels: float) -> Array:
    """Return the blocks within so many pixels of a marked one."""
    return dilated(blocks, int(np.ceil(pixels / BLOCK)))


def groups(blocks: Array, labels: Array, border: int | None = None) -> Iterator[tuple[int, Box]]:
    """Give the label, and the box in pixels, of each group of marked blocks.

    Given the `border` in pixels that each will need, a large or hollow group is given in parts.
    """
    labels = labels * blocks
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        for part in [box] if border is None else _parts(labels, label, box, border):
            rows, columns = (slice(BLOCK * side.start, BLOCK * side.stop) for side in part)
            yield label, (rows, columns)


def _parts(labels: Array, label: int, box: Box, border: int) -> list[Box]:
    """Return tight boxes of blocks about a group, halved wherever that saves much of their area."""

    def area(boxes: list[Box]) -> int:
        return sum(math.prod(BLOCK * n + 2 * border for n in box_shape(each)) for each in boxes)

    tight = bounding_box(labels[box] == label, box)
    if tight is None:
        return []
    (rows, columns), (height, width) = tight, box_shape(tight)
    longest = BLOCK * max(height, width)
    # In anything shorter, a further border would cost more than a division could save.
    if longest <= 4 * max(border, BLOCK):
        return [tight]
    if height > width:
        split = rows.start + height // 2
        halves = (slice(rows.start, split), columns), (slice(split, rows.stop), columns)
    else:
        split = columns.start + width // 2
        halves = (rows, slice(columns.start, split)), (rows, slice(split, columns.stop))
    parts = [part for half in halves for part in _parts(labels, label, half, border)]
    divided = longest > LONGEST_GROUP or area(parts) < DIVIDED_AREA * area([tight])
    return parts if divided else [tight]


def at_pixels(blocks: Array, box: Box) -> Array:
    """Return the value of each pixel's block, in a box. Beyond the edge, the nearest one's."""
    rows, columns = (places // BLOCK for places in axes(box))
    return blocks.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def solve_normal_equations(
    normal: Callable[[Array], Array], gradient: Array, rtol: float = 1e-5
) -> Array:
    """Solve ``normal(change) = gradient`` by conjugate gradients, for a vector in sigmas.

    `normal` is the symmetric operator of a least-squares problem. Where all the images are masked
    it is singular, and the change is the smallest one that fits. `rtol` is that of ``cg``.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    operator = LinearOperator((len(gradient),) * 2, normal, dtype=gradient.dtype)
    tolerance = GRADIENT_SIGMAS * len(gradient) ** 0.5
    return cg(operator, gradient, rtol=rtol, atol=tolerance, maxiter=MOST_STEPS)[0]
