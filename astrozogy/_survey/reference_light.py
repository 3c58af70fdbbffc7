"""What a reference holds at given positions: how much light, and whether that is a star."""

from collections.abc import Iterator

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._core.fourier import shifted
from astrozogy._measure.exposure import Exposure
from astrozogy._register.geometry import on_frame

#: A star is told from a smooth host within so many FWHM, where neighbours seldom intrude.
SHAPE_RADIUS = 1.5
#: A point source in the reference is believed from this significance.
STAR_SIGMAS = 4.0
#: The flux scales of two references are compared on at most so many stars, and at least three.
SCALE_STARS = 50


def psf_fluxes(reference: Exposure, pixels: Array) -> Array:
    """Return sum(P R) / sum(P^2) at (N, 2) positions, in the reference's unit; NaN off it."""
    fluxes = np.full(len(pixels), np.nan)
    for row, star, (data, sky) in _stamps(reference, pixels, reference.data, reference.background):
        known = np.isfinite(data)
        if (weight := np.sum(star[known] ** 2)) > 0:
            fluxes[row] = star[known] @ (data - sky)[known] / weight
    return fluxes


def flux_excess(reference: Exposure, other: Exposure, pixels: Array) -> Array:
    """Return by how much sources are brighter in one coadd than in another on the same grid.

    A subtraction matches its flux scale to the stars, so what all stars share is taken out.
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
    planes = reference.data, reference.noise, reference.mask
    for row, star, (data, noise, masked) in _stamps(reference, pixels, *planes):
        middle, offset = len(star) // 2, pixels[row] - np.rint(pixels[row])
        y, x = np.indices(star.shape) - middle
        radii = np.hypot(x - offset[0], y - offset[1]) / fwhm
        used = (radii <= max(SHAPE_RADIUS, 3 / fwhm)) & np.isfinite(data + noise)
        design = np.column_stack([star[used], np.ones(used.sum()), 0.5 ** radii[used] ** 2])
        if used.sum() <= design.shape[1]:
            continue
        solver = np.linalg.pinv(design[:, :2])[0]
        flux, error = solver @ data[used], np.sqrt(solver**2 @ noise[used] ** 2)
        is_sharp = np.linalg.pinv(design)[0] @ data[used] > flux / 2
        # Saturation flattens a star, and masks it.
        if flux > STAR_SIGMAS * error and (is_sharp or masked[middle, middle]):
            fluxes[row] = flux
    return fluxes


def _stamps(
    reference: Exposure, pixels: Array, *planes: Array
) -> Iterator[tuple[int, Array, list[Array]]]:
    """Give the row, the PSF and the planes' stamps of each position that lies on the reference."""
    for row in np.flatnonzero(on_frame(pixels[:, 0], pixels[:, 1], reference.shape)).tolist():
        x, y = pixels[row]
        star = shifted(reference.psf_at(x, y), x - round(x), y - round(y))
        inside = np.arange(len(star)) - len(star) // 2
        inside = on_frame(round(x) + inside, round(y) + inside[:, None], reference.shape)
        cut = (stamps(each, x[None], y[None], len(star) // 2)[0] for each in planes)
        yield row, star, [np.where(inside, each, np.nan) for each in cut]
