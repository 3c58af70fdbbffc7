"""Find the pixels at which S_corr may reach the threshold, and fit the peaks of the flux map."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.threads import thread_map
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import (
    PixelReader,
    interpolate_stamps,
    shows_change,
    stamps_for_sinc,
)
from astrozogy._filter.maps import Maps

#: Three offsets, in FWHM, whose finite differences give a slope and a curvature.
STENCIL = np.array([-0.1, 0, 0.1])
#: The curvature of a Gaussian point source's peak in the flux map, per squared FWHM.
POINT_CURVATURE = 4 * np.log(2)
#: The longest step of a fit of position, in FWHM. A peak is a paraboloid only so far.
LONGEST_STEP = 0.25


@dataclass(frozen=True, eq=False)
class FittedPeaks:
    """The maxima of either sign in a flux map: the least-squares point sources of equation 44."""

    x: Array
    y: Array
    flux: Array
    #: The gradient over the flux, per FWHM, with shape (peaks, 2). It is zero at a true maximum.
    slope: Array
    #: Minus the Hessian over the flux, per squared FWHM, with shape (peaks, 2, 2).
    curvature: Array

    @property
    def on_slope(self) -> Array:
        """Which are more than a tenth of a FWHM from any true maximum."""
        return np.hypot(*self.slope.T) > POINT_CURVATURE * STENCIL[-1]

    def __getitem__(self, index: Array) -> "FittedPeaks":
        return FittedPeaks(*(values[index] for values in vars(self).values()))


def bright_pixels(maps: Maps, threshold: float) -> Array:
    """Return x and y, with shape (2, pixels), of the pixels that a candidate may peak on."""
    shape, floor = maps.flux.shape, _pixel_threshold(threshold, maps.fwhm)

    def bright_in(rows: slice) -> Array:
        return np.flatnonzero(abs(maps.significance[rows]) >= floor) + rows.start * shape[1]

    y, x = np.divmod(np.concatenate(thread_map(bright_in, bands(shape, 2**17))), shape[1])
    return np.array([x, y])[:, shows_change(maps, x, y)]


def find_peak_pixels(residual: Residual, pixels: Array, threshold: float) -> tuple[Array, Array]:
    """Return which of the `bright_pixels` are significant peaks of the flux, and which of S_corr.

    Both are needed. A bright source's own noise flattens its S_corr, and the residual of a static
    star tilts the flux of a source beside it.
    """
    floor = _pixel_threshold(threshold, residual.maps.fwhm)
    strong = np.flatnonzero(abs(residual.flux.at(*pixels)) >= floor * residual.error.at(*pixels))
    x, y = pixels[:, strong]
    # The nine pixels about each lie along the first axis.
    flux, error = (
        image.lattices(x, y, np.arange(-1, 2)).reshape(-1, 9).T.copy()
        for image in (residual.flux, residual.error)
    )
    flux *= np.sign(flux[4])
    is_peak = np.zeros((2, pixels.shape[1]), bool)
    is_peak[:, strong] = [height[4] == height.max(axis=0) for height in (flux, flux / error)]
    return is_peak[0], is_peak[1]


def fit_peaks(read: PixelReader, x: Array, y: Array, fwhm: float, steps: int = 3) -> FittedPeaks:
    """Fit the peaks of a flux map by Newton's method, from positions near them.

    From the nearest pixel, three steps converge to well within the noise.
    """
    if not len(x):
        return FittedPeaks(x, y, np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2, 2)))
    column, row = np.rint(x), np.rint(y)
    reach = (steps * LONGEST_STEP * np.sqrt(2) + STENCIL[-1]) * fwhm
    stamps = stamps_for_sinc(read, column, row, reach)
    samples = interpolate_stamps(stamps, x - column, y - row, STENCIL * fwhm)
    for _ in range(steps):
        slope, curvature = slope_and_curvature(samples)
        values, axes = np.linalg.eigh(curvature)
        # Along a ridge there is hardly any curvature, and the step would have no end.
        step = np.vecdot(axes.mT, slope[:, None]) / np.maximum(values, POINT_CURVATURE / 8)
        step = np.vecdot(axes, step.clip(-LONGEST_STEP, LONGEST_STEP)[:, None]).T * fwhm
        x, y = x + step[0], y + step[1]
        samples = interpolate_stamps(stamps, x - column, y - row, STENCIL * fwhm)
    return FittedPeaks(x, y, samples[:, 1, 1], *slope_and_curvature(samples))


def slope_and_curvature(lattices: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature, as in `FittedPeaks`, of lattices at the `STENCIL`."""
    middle = lattices[:, 1:2, 1:2]
    z = np.divide(lattices, middle, out=np.zeros_like(lattices), where=middle != 0)
    z, step = z.transpose(1, 2, 0), STENCIL[-1]
    slope = np.array([z[1, 2] - z[1, 0], z[2, 1] - z[0, 1]]) / (2 * step)
    xy = (z[0, 2] + z[2, 0] - z[0, 0] - z[2, 2]) / 4
    xx, yy = 2 * z[1, 1] - z[1, 0] - z[1, 2], 2 * z[1, 1] - z[0, 1] - z[2, 1]
    return slope.T, np.array([[xx, xy], [xy, yy]]).T / step**2


def _pixel_threshold(threshold: float, fwhm: float) -> float:
    """Return the least S_corr in the highest pixel of a peak that reaches the threshold."""
    # The peak may be half a pixel away along both axes, and twice as sharp as the PSF's.
    return threshold * max(float(np.exp(-POINT_CURVATURE / 2 / fwhm**2)), 0.7)
