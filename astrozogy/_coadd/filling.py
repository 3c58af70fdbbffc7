"""Fill each frame's holes with what the others predict there at its own PSF.

The coadd then has one PSF, and the right flux, whichever frames a pixel has. On faint light the
plain mean of the others is prediction enough. On bright light the holes are solved for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._coadd.cuts import HOLE, Cut, Totals
from astrozogy._coadd.layers import Layer
from astrozogy._common.arrays import Array, Box, clip, grow
from astrozogy._common.neighbours import dilated
from astrozogy._core.coaddition import Prediction
from astrozogy._core.fourier import resized, transform

#: The plain mean is wrong by up to about this share of the light, through its different PSF.
MEAN_ERROR = 0.4
#: Holes are solved for where that error exceeds the coadd's noise, on light this many sigmas high.
BRIGHT_SIGMAS = 5.0
#: They are solved for within this many FWHM of such light, on a cut that much larger again.
LIGHT_REACH, CUT_REACH = 1.5, 2.5
#: Holes are grouped on blocks of this side.
BLOCK = 8
#: Frequencies where P_R is below this are left out: the PSFs are not known so well.
FLOOR = 1e-3
#: On blank sky, detail in a solution that is finer than so many FWHM costs this much per sigma
#: squared. That keeps a sharp frame's holes from filling with the deconvolved noise of the others.
DETAIL_FWHM, STIFFNESS = 2.0, 0.3
#: However bright the light, it costs up to this much where most frames are missing over a wide
#: area. Making the few that are left as sharp as all would give their stars rings.
HOLE_STIFFNESS = 0.1
MOST_STEPS = 40
#: The solution stops when a step gains less than this in chi-squared, or this share of the total.
SETTLED, SETTLED_SHARE = 0.5, 1e-4
#: Errors of the PSFs leave this share of the filled light in place.
FILL_ERROR = 0.05
#: The kernels scatter some into rings, over a Gaussian whose sigma is so many FWHM. They do so as
#: far as the frames differ: its share is this, and the variance of the logs of their FWHM.
RING_FWHM, LEAST_RING_ERROR = 2.0, 0.01
#: The share of a star's peak that can be lost with the sharp frames, at most.
GREATEST_BLUR = 0.9


@dataclass(frozen=True, eq=False)
class _Site:
    """A box about some holes on bright light, and which of its pixels are near that light."""

    box: Box
    near: Array
    #: The light that the frames lack there.
    lacking: Array
    #: The sums of share over FWHM squared: over the frames that each pixel has, and over all.
    sharpness: Array


class Filler:
    """Fills the holes of a tile's cuts, from the totals of all of them."""

    def __init__(self, totals: Totals, layers: list[Layer], core: Box) -> None:
        """Find where holes matter to the `core` of a tile."""
        weights, widths = np.transpose([(layer.weight, layer.fwhm) for layer in layers])
        sigma, fwhm = float(weights.sum() ** -0.5), float(np.average(widths, weights=weights))
        self._ring_error = LEAST_RING_ERROR + np.cov(np.log(widths), aweights=weights, bias=True)
        self._mean, self._present, self._fwhm = totals.mean(), totals.weight, fwhm

        def sites(lacking: Array) -> list[_Site]:
            harmful = np.flatnonzero(lacking > sigma / MEAN_ERROR)
            rows, columns = np.divmod(harmful, lacking.shape[1])
            bright = _is_bright(self._mean, totals, rows, columns)
            return _grouped(lacking, rows[bright], columns[bright], fwhm, core)

        self._sites = sites(self._mean * (1 - totals.weight))
        # A star goes on where the data end. That cannot be solved for, but their rim gauges it.
        void = totals.weight == 0
        self._rims = sites(fwhm * dilated(self._mean) * void) if void.any() else []

    def fill(self, cuts: list[Cut]) -> None:
        """Fill the holes of some cuts, in place."""
        for cut in cuts:
            cut.fill(self._mean)
        for site in self._sites:
            holes = np.array([cut.flags[site.box] & HOLE > 0 for cut in cuts])
            for cut, hole in zip(cuts, holes, strict=True):
                term = np.broadcast_to(cut.share, cut.flags.shape)[site.box] / cut.layer.fwhm**2
                site.sharpness[:] += term * ~hole, term
            if len(cuts) > 1 and (holes & site.near).any():
                light = ndimage.gaussian_filter(self._mean[site.box], self._fwhm / 2.5)
                _solve(cuts, site, holes, light, int(DETAIL_FWHM * self._fwhm) | 1)

    def add_errors(self, variance: Array) -> None:
        """Add to a tile's variance that of the filling."""
        for site in self._sites + self._rims:
            rings = ndimage.gaussian_filter(site.lacking, RING_FWHM * self._fwhm, mode="constant")
            # Where only the blurred frames are left, stars stay somewhat wider than the PSF.
            expected = self._present[site.box] * site.sharpness[1]
            blur = np.clip((expected - site.sharpness[0]) / (expected + 1e-20), 0, GREATEST_BLUR)
            error = (FILL_ERROR + blur**2 / (1 - blur)) * site.lacking
            variance[site.box] += error**2 + (self._ring_error * rings) ** 2


def _grouped(lacking: Array, rows: Array, columns: Array, fwhm: float, core: Box) -> list[_Site]:
    """Return the sites that hold some pixels of a tile and reach its core."""
    if not rows.size:
        return []
    blocks = np.zeros([-(-side // BLOCK) for side in lacking.shape], bool)
    blocks[rows // BLOCK, columns // BLOCK] = True
    reach = int(np.ceil(LIGHT_REACH * fwhm / BLOCK))
    labels, _ = ndimage.label(dilated(blocks, reach))
    sites = []
    for label, spans in enumerate(ndimage.find_objects(labels), 1):
        ys, xs = (slice(BLOCK * span.start, BLOCK * span.stop) for span in spans)
        box = clip(grow((ys, xs), int(CUT_REACH * fwhm)), lacking.shape)
        if all(a.start < b.stop and b.start < a.stop for a, b in zip(box, core, strict=True)):
            near = labels[np.ix_(*(np.arange(s.start, s.stop) // BLOCK for s in box))] == label
            sharpness = np.zeros((2, *near.shape), np.float32)
            sites.append(_Site(box, near, lacking[box] * near, sharpness))
    return sites


def _is_bright(mean: Array, totals: Totals, rows: Array, columns: Array) -> Array:
    """Tell light from noise at some pixels, by the sum of the nine about each."""
    dy, dx = np.indices((3, 3)).reshape(2, 9, 1) - 1
    nine = np.ravel_multi_index((rows + dy, columns + dx), mean.shape, "clip")
    light = np.sum(mean.flat[nine] * totals.weight.flat[nine], axis=0)
    return light > BRIGHT_SIGMAS * np.sqrt(totals.noise.flat[nine].sum(axis=0))


def _solve(cuts: list[Cut], site: _Site, holes: Array, light: Array, detail: int) -> None:
    """Change a site's holes so that the frames' chi-squared about their prediction is least.

    Fine detail in the change is held to about the `light` there. Its smooth part is free, so that
    no flux is lost.
    """
    box = site.box
    grid = tuple(fft.next_fast_len(side + BLOCK, real=True) for side in light.shape)
    y, x = ((s.start + s.stop) / 2 + tile.start for s, tile in zip(box, cuts[0].box, strict=True))
    psfs = transform(_stacked([cut.layer.psf_at(x, y) for cut in cuts]), grid)
    weights = np.array([cut.layer.weight for cut in cuts], np.float32)
    prediction = Prediction(list(psfs), weights.tolist(), FLOOR)
    wide = ndimage.uniform_filter(np.tensordot(weights / weights.sum(), holes, 1), 2 * detail + 1)
    holed = np.flatnonzero((holes & site.near).any(axis=(1, 2)))
    unknown, weights = holes[holed] & site.near, weights[holed, None, None]
    stiffness = unknown * (STIFFNESS / (1 + weights * light**2) + HOLE_STIFFNESS * wide**3)

    def predicted(images: Array, which: Array) -> Array:
        sky = prediction.sky(dict(zip(which.tolist(), fft.rfft2(images, grid), strict=True)))
        each = fft.irfft2(psfs[holed] * sky, grid, overwrite_x=True)
        return each[:, : light.shape[0], : light.shape[1]]

    def fine(images: Array) -> Array:
        return images - ndimage.uniform_filter(images, (1, detail, detail))

    # In units of each frame's noise, the equations are symmetric.
    root = np.sqrt(weights)

    def response(change: Array) -> Array:
        misfit = change - root * predicted(change / root, holed)
        return unknown * (misfit + fine(stiffness * fine(change)))

    images = np.array([cut.pixels[box] for cut in cuts])
    pull = unknown * root * (predicted(images, np.arange(len(cuts))) - images[holed])
    for j, change in zip(holed, _conjugate_gradients(response, pull) / root, strict=True):
        cuts[j].change(box, change)


def _conjugate_gradients(response: Callable[[Array], Array], residual: Array) -> Array:
    """Return what a symmetric, positive operator turns into `residual`, which is used up."""
    direction, solution = residual.copy(), np.zeros_like(residual)
    norm, gained = float(np.vdot(residual, residual)), 0.0
    for _ in range(MOST_STEPS):
        effect = response(direction)
        curvature = float(np.vdot(direction, effect))
        if not curvature > 0:
            break
        step = norm / curvature
        solution += step * direction
        gained += step * norm
        if step * norm < max(SETTLED, SETTLED_SHARE * gained):
            break
        residual -= step * effect
        previous, norm = norm, float(np.vdot(residual, residual))
        direction = residual + norm / previous * direction
    return solution


def _stacked(stamps: list[Array]) -> Array:
    radius = max(len(stamp) for stamp in stamps) // 2
    return np.array([resized(stamp, radius) for stamp in stamps], np.float32)
