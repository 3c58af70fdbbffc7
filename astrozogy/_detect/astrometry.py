"""The errors of positions, and the positions of sources that lack some of their pixels."""

import math

import numpy as np

from astrozogy._common.arrays import Array, bands, box_around, cut, stamps
from astrozogy._common.flags import Flag
from astrozogy._detect.peaks import LONGEST_STEP
from astrozogy._detect.sampling import BLIND, interpolate_stamps
from astrozogy._detect.templates import FIT_RADIUS, Templates
from astrozogy._filter.maps import Maps


def slope_covariance(maps: Maps, templates: Templates, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the covariance of the flux map's slope at positions, and the curvature of A there.

    With g the gradient of P_D and e the error of D, they are sum(g g^T e^2) / sum(P_D^2)^2 and
    sum(g g^T) / sum(P_D^2). Both have the shape (positions, 2, 2), and are per squared pixel.
    """
    gradients, index = templates.gradients.lookup(x, y)
    products = gradients[:, :, None] * gradients[:, None]
    covariance, radius = np.empty((len(x), 2, 2)), gradients.shape[-1] // 2
    for part in bands((len(x), products[0].size)):
        variance = stamps(maps.difference_error, x[part], y[part], radius) ** 2
        covariance[part] = np.einsum("nabij,nij->nab", products[index[part]], variance)
    return covariance, products.sum(axis=(3, 4))[index] / templates.beam_areas(x, y)[:, None, None]


def position_errors(maps: Maps, templates: Templates, x: Array, y: Array, flux: Array) -> Array:
    """Return the errors of point sources' x and y from the pixels' noise, shaped (2, sources).

    With C and H from `slope_covariance`, a position's covariance is H^-1 C H^-1 / flux^2.
    """
    covariance, curvature = slope_covariance(maps, templates, x, y)
    inverse = np.linalg.pinv(curvature)
    return np.sqrt(np.einsum("kij,kjl,kil->ik", inverse, covariance, inverse)) / abs(flux)


def fit_on_good_pixels(maps: Maps, x: float, y: float, flux: float) -> tuple[Array, float]:
    """Fit a point source to the unmasked pixels of D, by the Gauss-Newton method.

    The peak of the flux map is pulled away from missing pixels, and this fit is not. It may move
    by half of `FIT_RADIUS`. Returns x, y and flux, and the share of the pixels' chi-square beyond
    noise that the source explains.
    """
    psf, radius = maps.responses.at(x, y).psf[None], math.ceil(FIT_RADIUS * maps.fwhm)
    box, offsets = box_around(x, y, radius), np.arange(-radius, radius + 1)
    good = cut(maps.flags, box, Flag.NO_DATA) & BLIND == 0
    weights = good / cut(maps.difference_error, box, 1)
    values = (cut(maps.difference, box) * weights).ravel()

    start, longest, delta = np.array([x, y, flux]), LONGEST_STEP * maps.fwhm, 0.01
    fitted = start.copy()
    for _ in range(round(FIT_RADIUS / 2 / LONGEST_STEP)):
        # The source, and the same moved by `delta` along x and y, for finite differences.
        dx, dy = (np.rint(start[:2]) - fitted[:2] - delta * np.eye(3, 2, -1)).T
        stars = interpolate_stamps(psf, dx, dy, offsets, np.zeros(3, np.intp)) * weights
        star, *moved = stars.reshape(3, -1)
        design = np.transpose([*(moved - star) / delta, star])
        *moments, fitted[2] = np.linalg.lstsq(design, values)[0]
        if fitted[2] * flux <= 0:
            return start, float(not good.any())
        fitted[:2] += np.clip(moments / fitted[2], -longest, longest)
    return fitted, fitted[2] ** 2 * (star @ star) / max(values @ values - good.sum(), 1)
