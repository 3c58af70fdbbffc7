"""The flux map less the sources found so far, with an error that allows for their models."""

import numpy as np

from astrozogy._common.arrays import Array, Box, bands, box_around, clip, frame_array
from astrozogy._common.threads import thread_map
from astrozogy._core.fourier import resized
from astrozogy._detect.sampling import lattice, linear, sinc_matrix
from astrozogy._detect.templates import OFFSETS, Templates
from astrozogy._filter.maps import Maps

#: The error of a source's model falls to half at so many FWHM.
ERROR_RADIUS = 1.6
#: A model is drawn out to where its error is so many sigmas.
NEGLIGIBLE_SIGMAS = 0.02


def error_profile(distance: Array) -> Array:
    """Return the error of a model at distances in FWHM, relative to that at its centre.

    It bounds what a PSF of the wrong width, or with the wrong wings, leaves behind.
    """
    return 1 / (1 + (distance / ERROR_RADIUS) ** 4)


class Residual:
    """A copy of the flux map and of its error, from which sources are taken away."""

    def __init__(self, maps: Maps) -> None:
        self.maps, self.templates = maps, Templates(maps)
        self.flux, self.error = frame_array(maps.flux.shape), frame_array(maps.flux.shape)

        def copy(rows: slice) -> None:
            self.flux[rows], self.error[rows] = maps.flux[rows], maps.flux_error[rows]

        thread_map(copy, bands(maps.flux.shape))

    def samples(self, x: Array, y: Array, offsets: Array) -> Array:
        """Return the flux on lattices about positions."""
        return lattice(self.flux, x, y, offsets)

    def samples_with(
        self, sources: tuple[Array, Array], flux: Array, x: Array, y: Array, offsets: Array
    ) -> Array:
        """Return lattices as `samples` does, each with one point source put back."""
        own = flux[:, None, None] * self.templates.point(x, y, offsets, sources)
        return self.samples(x, y, offsets) + own

    def subtract(self, where: Box | tuple[Array, Array], flux: Array, error: Array) -> None:
        """Take a model from some pixels, and add its error to theirs."""
        self.flux[where] -= flux
        self.error[where] = np.hypot(self.error[where], error)

    def subtract_points(self, x: Array, y: Array, flux: Array, error: Array) -> None:
        """Take away point sources whose models have these errors at their centres."""
        fwhm, noise = self.maps.fwhm, linear(self.maps.flux_error, x, y)
        reach = ERROR_RADIUS * (error / noise / NEGLIGIBLE_SIGMAS) ** 0.25
        radii = np.ceil(reach.clip(OFFSETS[-1], 16) * fwhm).astype(int).tolist()
        for group, stamp in self.templates.autocorrelations.groups(x, y):
            for k in group.tolist():
                box = clip(box_around(x[k], y[k], radii[k]), self.flux.shape)
                down, across = (np.arange(side.start, side.stop) for side in box)
                down, across = down - y[k], across - x[k]
                core = resized(stamp, min(radii[k], self.templates.radius))
                model = sinc_matrix(down, len(core)) @ core @ sinc_matrix(across, len(core)).T
                distance = np.sqrt(down[:, None] ** 2 + across**2) / fwhm
                # The side lobes of a doubled or ring-shaped PSF are as uncertain as its core.
                profile = np.maximum(error_profile(distance), np.minimum(4 * abs(model), 1))
                self.subtract(box, flux[k] * model, error[k] * profile)
