"""Fill each frame's holes with what the others predict there at its own PSF.

The coadd then has one PSF, and the right flux, whichever frames a pixel has. On faint light the
plain mean of the others is prediction enough. On bright light the holes are solved for.
"""

import numpy as np
from scipy import fft, ndimage

from astrozogy._coadd.cuts import HOLE, Cut, Totals
from astrozogy._common.arrays import Array, Box, clip, grow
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
FLOOR = 3e-3
MOST_STEPS = 40
#: The solution stops when a step gains less than this in chi-squared, or this share of the total.
SETTLED, SETTLED_SHARE = 0.5, 1e-4


class Filler:
    """Fills the holes of a tile's cuts, from the totals of all of them."""

    def __init__(self, totals: Totals, variance: float, fwhm: float, core: Box) -> None:
        """Find where holes matter to the `core` of a tile, whose sky has this variance."""
        self._mean, self._fwhm = totals.mean(), fwhm
        self._faintest = BRIGHT_SIGMAS * variance**0.5
        rows, columns = np.divmod(np.flatnonzero(self._mean > self._faintest), self._mean.shape[1])
        light, present = self._mean[rows, columns], totals.weight[rows, columns]
        harmful = MEAN_ERROR * light * (1 - present) > variance**0.5
        harmful &= light**2 * present**2 > BRIGHT_SIGMAS**2 * totals.noise[rows, columns]
        blocks = np.zeros([-(-side // BLOCK) for side in self._mean.shape], bool)
        blocks[rows[harmful] // BLOCK, columns[harmful] // BLOCK] = True
        self._sites = self._grouped(blocks, core) if harmful.any() else []

    def _grouped(self, blocks: Array, core: Box) -> list[tuple[Box, Array]]:
        """Return a box about each group of blocks, and which of its pixels are near them."""
        reach = int(np.ceil(LIGHT_REACH * self._fwhm / BLOCK))
        labels, _ = ndimage.label(ndimage.maximum_filter(blocks, 2 * reach + 1))
        sites = []
        for label, (ys, xs) in enumerate(ndimage.find_objects(labels), 1):
            inner = (
                slice(BLOCK * ys.start, BLOCK * ys.stop),
                slice(BLOCK * xs.start, BLOCK * xs.stop),
            )
            box = clip(grow(inner, int(CUT_REACH * self._fwhm)), self._mean.shape)
            if all(a.start < b.stop and b.start < a.stop for a, b in zip(box, core, strict=True)):
                rows, columns = (np.arange(side.start, side.stop) // BLOCK for side in box)
                sites.append((box, labels[np.ix_(rows, columns)] == label))
        return sites

    def fill(self, cuts: list[Cut]) -> None:
        """Fill the holes of some cuts, in place."""
        for cut in cuts:
            cut.fill(self._mean)
        for box, near in self._sites if len(cuts) > 1 else []:
            lit = ndimage.maximum_filter(self._mean[box], 2 * int(LIGHT_REACH * self._fwhm) + 1)
            unknown = np.array([cut.flags[box] & HOLE > 0 for cut in cuts])
            unknown &= near & (lit > self._faintest)
            if unknown.any():
                _solve(cuts, box, unknown, MEAN_ERROR * lit)


def _solve(cuts: list[Cut], box: Box, unknown: Array, doubt: Array) -> None:
    """Minimise the frames' chi-squared about their prediction, by conjugate gradients.

    The unknown pixels start from the plain mean, and are expected within `doubt` of it.
    """
    grid = tuple(fft.next_fast_len(side + BLOCK, real=True) for side in doubt.shape)
    y, x = ((s.start + s.stop) / 2 + tile.start for s, tile in zip(box, cuts[0].box, strict=True))
    psfs = transform(_stacked([cut.layer.psf_at(x, y) for cut in cuts]), grid)
    weights = [cut.layer.weight for cut in cuts]
    prediction = Prediction(psfs, weights, FLOOR)
    holed = np.flatnonzero(unknown.any(axis=(1, 2)))
    where = np.nonzero(unknown[holed])
    # In units of each frame's noise, the equations are symmetric.
    root = np.sqrt(weights, dtype=np.float32)[holed][where[0]]
    ridge = 1 / (root * doubt[where[1:]]) ** 2

    def predicted(images: Array, which: Array) -> Array:
        sky = prediction.sky(dict(zip(which.tolist(), fft.rfft2(images, grid), strict=True)))
        return fft.irfft2(psfs[holed] * sky, grid, overwrite_x=True)[where]

    images = np.array([cut.pixels[box] for cut in cuts])
    residual = root * (predicted(images, np.arange(len(cuts))) - images[holed][where])
    direction, change = residual.copy(), np.zeros_like(residual)
    trial = np.zeros((len(holed), *grid), np.float32)
    norm, gained = float(residual @ residual), 0.0
    for _ in range(MOST_STEPS):
        trial[where] = direction / root
        response = (1 + ridge) * direction - root * predicted(trial, holed)
        curvature = float(direction @ response)
        if not curvature > 0:
            break
        step = norm / curvature
        change += step * direction
        gained += step * norm
        if step * norm < max(SETTLED, SETTLED_SHARE * gained):
            break
        residual -= step * response
        previous, norm = norm, float(residual @ residual)
        direction = residual + norm / previous * direction
    change /= root
    for number, j in enumerate(holed):
        cuts[j].pixels[box][unknown[j]] += change[where[0] == number]


def _stacked(stamps: list[Array]) -> Array:
    radius = max(len(stamp) for stamp in stamps) // 2
    return np.array([resized(stamp, radius) for stamp in stamps], np.float32)
