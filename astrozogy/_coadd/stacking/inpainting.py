"""Inpaint each frame's masked pixels with what the others predict there at its own PSF.

The coadd then has one PSF, and the right flux, whichever frames a pixel has. On faint light the
plain mean of the others is prediction enough. On bright light they are solved for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._coadd.geometry.layers import Layer
from astrozogy._coadd.stacking.cutouts import EXCLUDED, Cutout, Totals
from astrozogy._common.arrays import Array, Box, clip, grow
from astrozogy._common.inpainting import (
    BLOCK,
    BRIGHT_SIGMAS,
    LIGHT_REACH,
    at_pixels,
    groups,
    solve_normal_equations,
    widened,
)
from astrozogy._common.neighbours import dilated
from astrozogy._common.variance_components import USUAL_SCATTER
from astrozogy._core.coaddition import Prediction
from astrozogy._core.fourier import resized, transform
from astrozogy._match.model import MEASURED_FLOOR

#: The plain mean has another PSF, so it is wrong by up to about this share of the light. Pixels are
#: solved for where that exceeds the noise,
MEAN_ERROR = 0.4
#: on a cutout that reaches this many FWHM further.
CUTOUT_REACH = 2.5
#: On blank sky, detail in a solution that is finer than so many FWHM is regularised by this much
#: chi-squared per sigma squared. That keeps the others' deconvolved noise out of a sharp frame.
DETAIL_FWHM, DETAIL_PENALTY = 2.0, 0.3
#: However bright the light, the penalty is up to this where most frames are missing over a wide
#: area. Making the few that are left as sharp as all would give their stars rings.
MASK_PENALTY = 0.1
#: Errors of the PSFs make the inpainted light wrong by this share.
INPAINTING_ERROR = 0.05
#: The kernels scatter some of it into rings, over a Gaussian whose sigma is so many FWHM. The share
#: is this, plus the variance of the logarithms of the frames' FWHM.
RING_FWHM, LEAST_RING_ERROR = 2.0, 0.01
#: The share of a star's peak that can be lost with the sharp frames, at most.
GREATEST_BLUR = 0.9

#: Gives a layer's PSF at x and y.
PSFAt = Callable[[Layer, float, float], Array]


@dataclass(frozen=True, eq=False)
class _MaskedGroup:
    """A box about masked pixels on bright light, and which of its pixels are near that light."""

    box: Box
    near: Array
    #: The coadd's light, times the share of the weight that is masked.
    missing: Array
    #: The sums of share over FWHM squared: over the frames that each pixel has, and over all.
    #: `Inpainter.inpaint` adds the frames that it is given.
    sharpness: Array


class Inpainter:
    """Inpaints a tile's cutouts, from the totals of all of them."""

    def __init__(self, totals: Totals, layers: list[Layer], core: Box, psf_at: PSFAt) -> None:
        """Find where masked pixels matter to the `core` of a tile."""
        self._psf_at = psf_at
        weights, widths = np.transpose([(layer.weight, layer.fwhm) for layer in layers])
        sigma, fwhm = float(weights.sum() ** -0.5), float(np.average(widths, weights=weights))
        self._ring_error = LEAST_RING_ERROR + np.cov(np.log(widths), aweights=weights, bias=True)
        self._mean, self._present, self._fwhm = totals.mean(), totals.weight, fwhm

        def groups_in(missing: Array) -> list[_MaskedGroup]:
            large = np.flatnonzero(missing > sigma / MEAN_ERROR)
            rows, columns = np.divmod(large, missing.shape[1])
            bright = _is_bright(self._mean, totals, rows, columns)
            return _groups_of(missing, rows[bright], columns[bright], fwhm, core)

        self._groups = groups_in(self._mean * (1 - totals.weight))
        # A star goes on where the data end. That cannot be solved for, but the light on their rim
        # shows how much is missing.
        void = totals.weight == 0
        self._rims = groups_in(fwhm * dilated(self._mean) * void) if void.any() else []

    def inpaint(self, cutouts: list[Cutout]) -> None:
        """Inpaint some cutouts, in place."""
        for cutout in cutouts:
            cutout.inpaint(self._mean)
        for group in self._groups:
            masked = np.array([cutout.flags[group.box] & EXCLUDED > 0 for cutout in cutouts])
            for cutout, mask in zip(cutouts, masked, strict=True):
                term = (
                    np.broadcast_to(cutout.share, cutout.flags.shape)[group.box]
                    / cutout.layer.fwhm**2
                )
                group.sharpness[:] += term * ~mask, term
            if len(cutouts) > 1 and (masked & group.near).any():
                light = ndimage.gaussian_filter(self._mean[group.box], self._fwhm / 2.5)
                y, x = (
                    (side.start + side.stop) / 2 + tile.start
                    for side, tile in zip(group.box, cutouts[0].box, strict=True)
                )
                stamps = _stacked([self._psf_at(cutout.layer, x, y) for cutout in cutouts])
                _solve(cutouts, stamps, group, masked, light, int(DETAIL_FWHM * self._fwhm) | 1)

    def add_errors(self, variance: Array) -> None:
        """Add to a tile's variance that of the inpainting, once all its cutouts are inpainted.

        With b the share of a star's peak that is lost with the masked frames, the error is
        ``INPAINTING_ERROR + b^2 / (1 - b)`` times the missing light. That of the rings is added in
        quadrature.
        """
        for group in self._groups + self._rims:
            rings = ndimage.gaussian_filter(group.missing, RING_FWHM * self._fwhm, mode="constant")
            # Where only the blurred frames are left, stars stay somewhat wider than the PSF.
            expected = self._present[group.box] * group.sharpness[1]
            blur = np.clip((expected - group.sharpness[0]) / (expected + 1e-20), 0, GREATEST_BLUR)
            error = (INPAINTING_ERROR + blur**2 / (1 - blur)) * group.missing
            variance[group.box] += error**2 + (self._ring_error * rings) ** 2


def _groups_of(
    missing: Array, rows: Array, columns: Array, fwhm: float, core: Box
) -> list[_MaskedGroup]:
    """Return the groups that hold some pixels of a tile and reach its core."""
    if not rows.size:
        return []
    blocks = np.zeros([-(-side // BLOCK) for side in missing.shape], bool)
    blocks[rows // BLOCK, columns // BLOCK] = True
    blocks = widened(blocks, LIGHT_REACH * fwhm)
    labels, found = ndimage.label(blocks)[0], []
    for label, spans in groups(blocks, labels):
        box = clip(grow(spans, int(CUTOUT_REACH * fwhm)), missing.shape)
        if all(a.start < b.stop and b.start < a.stop for a, b in zip(box, core, strict=True)):
            near = at_pixels(labels, box) == label
            sharpness = np.zeros((2, *near.shape), np.float32)
            found.append(_MaskedGroup(box, near, missing[box] * near, sharpness))
    return found


def _is_bright(mean: Array, totals: Totals, rows: Array, columns: Array) -> Array:
    """Return whether the sum over the 3 x 3 pixels about each of some pixels is significant."""
    dy, dx = np.indices((3, 3)).reshape(2, 9, 1) - 1
    nine = np.ravel_multi_index((rows + dy, columns + dx), mean.shape, "clip")
    light = np.sum(mean.flat[nine] * totals.weight.flat[nine], axis=0)
    return light > BRIGHT_SIGMAS * np.sqrt(totals.noise.flat[nine].sum(axis=0))


def _solve(
    cutouts: list[Cutout],
    stamps: Array,
    group: _MaskedGroup,
    masked: Array,
    light: Array,
    width: int,
) -> None:
    """Change a group's masked pixels so that the frames agree best with their prediction.

    With R_j the frames, M_j their predictions, w_j their weights and c_j the changes, it minimises

        sum_j w_j |R_j + c_j - M_j|^2 + penalty w_j |c_j - smooth(c_j)|^2

    where ``smooth`` is the mean over `width` pixels. The penalty keeps fine detail to about the
    `light` there, and leaves the flux free. `masked` is (frames, rows, columns) on the group's box.
    """
    box = group.box
    grid = tuple(fft.next_fast_len(side + BLOCK, real=True) for side in light.shape)
    psfs = transform(stamps, grid)
    weights = np.array([cutout.layer.weight for cutout in cutouts], np.float32)
    prediction = Prediction(list(psfs), weights.tolist(), MEASURED_FLOOR)
    masked_share = ndimage.uniform_filter(
        np.tensordot(weights / weights.sum(), masked, 1), 2 * width + 1
    )
    affected = np.flatnonzero((masked & group.near).any(axis=(1, 2)))
    unknown, weights = masked[affected] & group.near, weights[affected, None, None]
    penalty = unknown * (DETAIL_PENALTY / (1 + weights * light**2) + MASK_PENALTY * masked_share**3)

    def predicted(images: Array, which: Array) -> Array:
        sky = prediction.sky(dict(zip(which.tolist(), fft.rfft2(images, grid), strict=True)))
        each = fft.irfft2(psfs[affected] * sky, grid, overwrite_x=True)
        return each[:, : light.shape[0], : light.shape[1]]

    def fine(images: Array) -> Array:
        return images - ndimage.uniform_filter(images, (1, width, width))

    # In units of each frame's noise, the equations are symmetric.
    root = np.sqrt(weights)

    def spread(values: Array) -> Array:
        images = np.zeros(unknown.shape, np.float32)
        images[unknown] = values
        return images

    def normal(values: Array) -> Array:
        change = spread(values)
        residual = change - root * predicted(change / root, affected)
        return (residual + fine(penalty * fine(change)))[unknown]

    images = np.array([cutout.pixels[box] for cutout in cutouts])
    gradient = root * (predicted(images, np.arange(len(cutouts))) - images[affected])
    # It is no use to fit a star better than it agrees between two frames.
    changes = spread(solve_normal_equations(normal, gradient[unknown], USUAL_SCATTER)) / root
    for j, change in zip(affected, changes, strict=True):
        cutouts[j].change(box, change)


def _stacked(stamps: list[Array]) -> Array:
    """Return stamps in one array, padded to the size of the largest."""
    radius = max(len(stamp) for stamp in stamps) // 2
    return np.array([resized(stamp, radius) for stamp in stamps], np.float32)
