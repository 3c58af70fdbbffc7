"""Where to look: the peaks at which S_corr may reach the threshold, and their exact summits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.threads import thread_map
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import nearest, shows_change
from astrozogy._filter.maps import Maps

#: Three offsets, in FWHM, whose differences give a slope and a curvature.
STENCIL = np.array([-0.1, 0, 0.1])
#: The curvature of a Gaussian point source's peak in the flux map, per squared FWHM.
POINT_CURVATURE = 4 * np.log(2)
#: Newton's method takes so many steps, each of at most so many FWHM.
STEPS, LONGEST_STEP = 3, 0.25


def pixel_share(fwhm: float) -> float:
    """Return the least share of a peak's height that its highest pixel shows."""
    # Half a pixel away along both axes, for a source twice as sharp as the PSF.
    return max(float(np.exp(-POINT_CURVATURE / 2 / fwhm**2)), 0.7)


def bright_pixels(maps: Maps, threshold: float) -> Array:
    """Return x and y, with shape (2, pixels), of the pixels that a candidate may peak on."""
    shape, floor = maps.flux.shape, pixel_share(maps.fwhm) * threshold

    def bright_in(rows: slice) -> Array:
        return np.flatnonzero(abs(maps.significance[rows]) >= floor) + rows.start * shape[1]

    y, x = np.divmod(np.concatenate(thread_map(bright_in, bands(shape, 2**17))), shape[1])
    return np.array([x, y])[:, shows_change(maps, x, y)]


def local_maxima(height: Callable[[Array, Array], Array], pixels: Array) -> Array:
    """Return which pixels are no lower than their eight neighbours, in their own sign."""
    values = height(*pixels)
    left = np.arange(len(values))
    for step in np.delete(np.indices((3, 3)).reshape(2, 9, 1).transpose(1, 0, 2) - 1, 4, axis=0):
        left = left[np.sign(values[left]) * (values[left] - height(*pixels[:, left] + step)) >= 0]
    return np.bincount(left, minlength=len(values)) > 0


def find_peaks(residual: Residual, pixels: Array, threshold: float) -> tuple[Array, Array]:
    """Return which pixels are significant peaks of the flux, and which of S_corr alone.

    Both are needed. A bright source's own noise flattens its S_corr, and the residual of a static
    star tilts the flux of a source beside it.
    """

    def flux(x: Array, y: Array) -> Array:
        return nearest(residual.flux, x, y)

    def significance(x: Array, y: Array) -> Array:
        return flux(x, y) / nearest(residual.error, x, y)

    strong = abs(significance(*pixels)) >= pixel_share(residual.maps.fwhm) * threshold
    of_flux, of_significance = strong.copy(), strong.copy()
    of_flux[strong] = local_maxima(flux, pixels[:, strong])
    of_significance[strong] = local_maxima(significance, pixels[:, strong])
    return of_flux, of_significance & ~of_flux


@dataclass(frozen=True, eq=False)
class Summits:
    """The tops of peaks in a flux map: the least-squares point sources of equation 44."""

    x: Array
    y: Array
    flux: Array
    #: The first derivatives over the flux, per FWHM, with shape (peaks, 2). They are 0 at a summit.
    slope: Array
    #: Minus the second derivatives over the flux, per squared FWHM, with shape (peaks, 2, 2).
    curvature: Array

    @property
    def on_slope(self) -> Array:
        """Which are more than a tenth of a FWHM from any true summit."""
        return np.hypot(*self.slope.T) > POINT_CURVATURE * STENCIL[-1]

    def __getitem__(self, index: Array) -> "Summits":
        return Summits(*(values[index] for values in vars(self).values()))


def climb(
    samples: Callable[[Array, Array, Array], Array],
    x: Array,
    y: Array,
    fwhm: float,
    steps: int = STEPS,
) -> Summits:
    """Find the summits of either sign near positions, in a map that is sampled on lattices."""
    for _ in range(steps):
        slope, curvature = derivatives(samples(x, y, STENCIL * fwhm))
        # Along a ridge there is hardly any curvature, and the step would have no end.
        values, axes = np.linalg.eigh(curvature)
        step = np.vecdot(axes.mT, slope[:, None]) / np.maximum(values, POINT_CURVATURE / 8)
        step = np.vecdot(axes, step.clip(-LONGEST_STEP, LONGEST_STEP)[:, None]).T * fwhm
        x, y = x + step[0], y + step[1]
    top = samples(x, y, STENCIL * fwhm)
    return Summits(x, y, top[:, 1, 1], *derivatives(top))


def derivatives(stencils: Array) -> tuple[Array, Array]:
    """Return the slope, and the curvature as in `Summits`, of lattices over their middle values."""
    middle = stencils[:, 1:2, 1:2]
    z = np.divide(stencils, middle, out=np.zeros_like(stencils), where=middle != 0)
    z, step = z.transpose(1, 2, 0), STENCIL[2]
    slope = np.array([z[1, 2] - z[1, 0], z[2, 1] - z[0, 1]]) / (2 * step)
    xy = (z[0, 2] + z[2, 0] - z[0, 0] - z[2, 2]) / 4
    xx, yy = 2 * z[1, 1] - z[1, 0] - z[1, 2], 2 * z[1, 1] - z[0, 1] - z[2, 1]
    return slope.T, np.array([[xx, xy], [xy, yy]]).T / step**2
