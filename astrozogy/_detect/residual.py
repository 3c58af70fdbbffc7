"""The flux map less the sources found so far, with an error that allows for their models."""

import math
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, bands, nearest_pixels
from astrozogy._detect.copy_on_write import CopyOnWriteImage
from astrozogy._detect.sampling import lattice_points
from astrozogy._detect.templates import FIT_RADIUS, Templates
from astrozogy._filter.maps import Maps

#: The error of a source's model falls to half at so many FWHM.
ERROR_RADIUS = 1.6
#: A model is drawn out to where its error is so many sigmas, but to no more than so many FWHM.
NEGLIGIBLE_SIGMAS, WIDEST_MODEL = 0.02, 16


def error_profile(distance: Array) -> Array:
    """Return the error of a model at distances in FWHM, relative to that at its centre.

    It bounds what a PSF of the wrong width, or with the wrong wings, leaves behind.
    """
    return 1 / (1 + np.square(np.square(distance / ERROR_RADIUS)))


@dataclass(frozen=True, eq=False)
class PointModels:
    """Point sources to be subtracted."""

    x: Array
    y: Array
    flux: Array
    #: The uncertainty of each model at its centre, in units of flux.
    error: Array


class Residual:
    """Copies of the flux map and of its error, from which models are subtracted."""

    def __init__(self, maps: Maps) -> None:
        self.maps, self.templates = maps, Templates(maps)
        self.flux, self.error = CopyOnWriteImage(maps.flux), CopyOnWriteImage(maps.flux_error)

    def subtract(self, x: Array, y: Array, flux: Array, error: Array) -> None:
        """Subtract stamps of a model about some pixels, and add stamps of its error to theirs."""
        self.flux.add(x, y, -flux)
        self.error.add(x, y, error, in_quadrature=True)

    def subtract_points(self, models: PointModels) -> None:
        """Subtract point sources, each out to where its error is negligible."""
        sigmas = models.error / nearest_pixels(self.maps.flux_error, models.x, models.y)
        reach = ERROR_RADIUS * (sigmas / NEGLIGIBLE_SIGMAS) ** 0.25
        reach = np.ceil(reach.clip(FIT_RADIUS, WIDEST_MODEL))
        for widths in sorted(set(reach.tolist())):
            group, radius = np.flatnonzero(reach == widths), math.ceil(widths * self.maps.fwhm)
            for part in bands((len(group), (2 * radius + 1) ** 2), 2**16):
                self._subtract_stamps(models, group[part], np.arange(-radius, radius + 1))

    def _subtract_stamps(self, models: PointModels, index: Array, offsets: Array) -> None:
        x, y = models.x[index], models.y[index]
        column, row = np.rint(x), np.rint(y)
        point = self.templates.point(column, row, offsets, (x, y))
        dx, dy = (d.astype(np.float32) for d in lattice_points(column - x, row - y, offsets))
        profile = error_profile(np.sqrt(dx**2 + dy**2) / np.float32(self.maps.fwhm))
        # The side lobes of a doubled or ring-shaped PSF are as uncertain as its core.
        profile = np.maximum(profile, np.minimum(4 * abs(point), 1))
        flux, error = models.flux[index, None, None], models.error[index, None, None]
        self.subtract(column, row, flux * point, error * profile)
