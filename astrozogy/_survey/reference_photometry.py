"""PSF photometry on a reference itself, and whether the source at a position is a star."""

import math

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels, on_frame, stamps
from astrozogy._core.fourier import resized, shifted
from astrozogy._measure.exposure import Exposure

#: A star is told from a smooth host within so many FWHM, where neighbours seldom intrude.
SHAPE_RADIUS = 1.5
#: A point source in the reference is accepted from this significance.
STAR_SIGMAS = 4.0
#: The flux scales of two references are compared on at most so many stars, and at least three.
SCALE_STARS = 50
#: So many stamps are worked on together, which bounds the memory.
_BATCH = 256


def psf_fluxes(reference: Exposure, pixels: Array) -> Array:
    """Return sum(P R) / sum(P^2) at (N, 2) positions, in the reference's unit; NaN off it."""
    fluxes, background = np.full(len(pixels), np.nan), reference.background
    for rows in _batches(reference, pixels):
        x, y = pixels[rows].T
        psf = _psf_stamps(reference, x, y)
        radius = psf.shape[1] // 2
        data = _stamps(reference.data, x, y, radius) - stamps(background, x, y, radius)
        psf[~np.isfinite(data)] = np.nan
        with np.errstate(invalid="ignore"):
            fluxes[rows] = np.nansum(psf * data, axis=(1, 2)) / np.nansum(psf**2, axis=(1, 2))
    return fluxes


def flux_excess(reference: Exposure, other: Exposure, pixels: Array) -> Array:
    """Return by how much sources are brighter in one coadd than in another on the same grid.

    A subtraction matches its flux scale to the stars, so their common ratio is divided out.
    """
    stars = other.stars[:SCALE_STARS]
    places = np.vstack([pixels, np.column_stack([stars["x"], stars["y"]])])
    first, second = (psf_fluxes(each, places) for each in (reference, other))
    count = len(pixels)
    ratio = np.nanmedian(first[count:] / second[count:]) if len(stars) >= 3 else 1.0
    return np.nan_to_num(first[:count] / ratio - second[:count])


def star_fluxes(reference: Exposure, pixels: Array) -> Array:
    """Return the flux of the star at each of (N, 2) positions, or zero if there is none.

    The PSF is fitted with a constant, and again with a Gaussian twice as wide beside it. A star
    keeps over half of its flux in the second fit, and a galaxy or a nebula does not.
    """
    fluxes, fwhm = np.zeros(len(pixels)), reference.fwhm
    noise_map, mask = reference.noise, reference.mask
    # The fits need at least three pixels to either side.
    reach = max(SHAPE_RADIUS * fwhm, 3)
    for rows in _batches(reference, pixels):
        x, y = pixels[rows].T
        psf = _psf_stamps(reference, x, y)
        radius = min(math.ceil(reach + 0.5), psf.shape[1] // 2)
        psf = resized(psf, radius)
        data, noise = (_stamps(each, x, y, radius) for each in (reference.data, noise_map))
        offsets = np.arange(-radius, radius + 1)
        dx, dy = (offsets - (each - np.rint(each))[:, None] for each in (x, y))
        radii = np.hypot(dx[:, None, :], dy[:, :, None])
        used = (radii <= reach) & np.isfinite(data + noise)
        # Each is (sources, pixels), with zeros for the pixels that are not used.
        data, noise, *terms = (
            np.where(used, each, 0).reshape(len(rows), -1)
            for each in (data, noise, psf, 1.0, 0.5 ** (radii / fwhm) ** 2)
        )
        design = np.stack(terms, axis=-1)
        weights, weights_with_host = (np.linalg.pinv(design[..., :n])[:, 0] for n in (2, 3))
        flux, error = np.vecdot(weights, data), np.linalg.norm(weights * noise, axis=1)
        # Saturation flattens a star, and masks it.
        is_star = (np.vecdot(weights_with_host, data) > flux / 2) | nearest_pixels(mask, x, y)
        is_star &= (flux > STAR_SIGMAS * error) & (used.sum(axis=(1, 2)) > len(terms))
        fluxes[rows] = np.where(is_star, flux, 0)
    return fluxes


def _batches(reference: Exposure, pixels: Array) -> list[Array]:
    """Return the rows of the positions that lie on the reference, in batches."""
    rows = np.flatnonzero(on_frame(reference.shape, *pixels.T))
    return [rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH)]


def _psf_stamps(reference: Exposure, x: Array, y: Array) -> Array:
    """Return a star of unit flux at each position, on a stamp about the nearest pixel."""
    centred = np.array([reference.psf_at(*place) for place in zip(x, y, strict=True)])
    return shifted(centred, x - np.rint(x), y - np.rint(y))


def _stamps(image: Array, x: Array, y: Array, radius: int) -> Array:
    """Return stamps as floats, with NaN beyond the edge. The image may be of integers."""
    inside = stamps(np.broadcast_to(True, image.shape), x, y, radius, False)
    return np.where(inside, stamps(image, x, y, radius).astype(float), np.nan)
