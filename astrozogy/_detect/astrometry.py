"""The errors of positions, and the positions of sources that lack some of their pixels."""

import math

import numpy as np

from astrozogy._common.arrays import Array, box_around, cut, stamps
from astrozogy._common.flags import Flag
from astrozogy._core.fourier import frequencies, resized
from astrozogy._detect.sampling import BLIND, sinc_matrix
from astrozogy._detect.templates import OFFSETS, Templates
from astrozogy._filter.maps import Maps

#: The Gauss-Newton steps of a fit, each of at most a quarter of a FWHM.
STEPS = 6


def slope_covariance(maps: Maps, templates: Templates, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the covariance of the flux map's slope at positions, and the curvature of A there.

    With g the gradient of P_D and e the error of D, they are sum(g g^T e^2) / sum(P_D^2)^2 and
    sum(g g^T) / sum(P_D^2). Both have the shape (positions, 2, 2), and are per squared pixel.
    """
    covariance, curvature = np.empty((2, len(x), 2, 2))
    radius = math.ceil(OFFSETS[-1] / 2 * maps.fwhm)
    for group, psf in templates.psfs.groups(x, y):
        spectra = [2j * np.pi * f * np.fft.rfft2(psf) for f in frequencies(psf.shape)]
        gradient = resized(np.fft.irfft2(spectra, psf.shape), radius).reshape(2, -1)
        gradient /= np.vdot(psf, psf)
        noise = stamps(maps.difference_error, x[group], y[group], radius).reshape(len(group), 1, -1)
        covariance[group] = (gradient * noise) @ (gradient * noise).mT
        curvature[group] = gradient @ gradient.T * np.vdot(psf, psf)
    return covariance, curvature


def position_errors(maps: Maps, templates: Templates, x: Array, y: Array, flux: Array) -> Array:
    """Return the errors of point sources' x and y from the pixels' noise, shaped (2, sources)."""
    covariance, curvature = slope_covariance(maps, templates, x, y)
    inverse = np.linalg.pinv(curvature)
    return np.sqrt(np.einsum("kij,kjl,kil->ik", inverse, covariance, inverse)) / abs(flux)


def fit_on_good_pixels(maps: Maps, x: float, y: float, flux: float) -> tuple[Array, float]:
    """Fit a point source to the unmasked pixels of D.

    The summit of the flux map is pulled away from missing pixels, and this fit is not. Returns
    x, y and flux, and the share of the pixels' chi-square beyond noise that the source explains.
    """
    psf = maps.responses.at(x, y).psf
    box = box_around(x, y, math.ceil(OFFSETS[-1] * maps.fwhm))
    good = cut(maps.flags, box, Flag.NO_DATA) & BLIND == 0
    weights = good / cut(maps.difference_error, box, 1)
    values = (cut(maps.difference, box) * weights).ravel()
    down, across = (np.arange(side.start, side.stop) for side in box)

    def star(x: float, y: float) -> Array:
        model = sinc_matrix(down - y, len(psf)) @ psf @ sinc_matrix(across - x, len(psf)).T
        return (model * weights).ravel()

    start, nudge = np.array([x, y, flux]), 0.01
    fitted = start.copy()
    for _ in range(STEPS):
        here = star(*fitted[:2])
        slopes = [(star(*fitted[:2] + step) - here) / nudge for step in nudge * np.eye(2)]
        *moments, fitted[2] = np.linalg.lstsq(np.transpose([*slopes, here]), values)[0]
        if fitted[2] * flux <= 0:
            return start, float(not good.any())
        fitted[:2] += np.clip(moments / fitted[2], -maps.fwhm / 4, maps.fwhm / 4)
    return fitted, fitted[2] ** 2 * (here @ here) / max(values @ values - good.sum(), 1)
