"""What the sky about a peak says of it: how noisy it truly is, and whether the peak is a dip."""

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.peaks import Summits
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import BLIND, fainter_flux, nearest, nearest_lattice
from astrozogy._filter.maps import Maps

#: The offsets, in FWHM, at which the surroundings are sampled, and their distances.
SURROUNDINGS = np.linspace(-9, 9, 25)
DISTANCES = np.hypot(SURROUNDINGS, SURROUNDINGS[:, None])
#: The scatter of S_corr there is uncertain, and counts only above this.
EXCESS_SCATTER = 1.15
#: A static star that is saturated or partly masked cancels only to this share of its flux.
DAMAGED_STAR_ERROR = 0.03


def local_noise(residual: Residual, peaks: Summits, noise: Array) -> tuple[Array, Array]:
    """Return the scatter of S_corr about peaks, and the flux error that it implies.

    The scatter is half the way from the median to the 2 sigma quantile, since faults are patchy
    and show in the tails. It is that of the quieter side, since sources disturb only one.
    """
    maps, x, y = residual.maps, peaks.x, peaks.y
    flags, flux, error = (
        nearest_lattice(image, x, y, SURROUNDINGS * maps.fwhm)
        for image in (maps.flags, residual.flux, residual.error)
    )
    ring = (DISTANCES > 1.5) & (SURROUNDINGS[-1] >= DISTANCES)
    seen = flags[:, ring] & BLIND == 0
    sigmas = np.sort(np.where(seen, (flux / error)[:, ring], np.inf))
    places = np.outer(seen.sum(axis=1), special.ndtr([-2, 0, 2])).astype(int)
    scatter = np.diff(np.nan_to_num(np.take_along_axis(sigmas, places, 1), posinf=0)).min(1) / 2

    masked = np.any(flags[:, DISTANCES < 1] & bits(Flag.UNUSABLE), axis=1)
    saturated = np.any(flags[:, DISTANCES < 2.5] & bits(Flag.SATURATED), axis=1)
    # Excess variance is not Gaussian, so it counts twice. So does the variance beside a mask, and
    # on a slope of the flux. There the peak of S_corr may be only a dip in the noise, which is
    # therefore taken over the whole core.
    doubtful = masked | peaks.on_slope
    factor = np.sqrt((1 + 2 * np.maximum(scatter**2 - EXCESS_SCATTER**2, 0)) * (1 + doubtful))
    noise = np.maximum(noise, peaks.on_slope * np.median(error[:, DISTANCES < 1.1], axis=1))
    static = fainter_flux(maps, x, y).clip(0) * (masked | saturated)
    return scatter, np.maximum(factor * noise, DAMAGED_STAR_ERROR * static)


def is_dip(maps: Maps, x: Array, y: Array, flux: Array) -> Array:
    """Return whether a dark speck in one image explains more than a source in the other does."""
    offsets = SURROUNDINGS[::2] * maps.fwhm
    brighter = nearest_lattice(maps.reference_flux, x, y, offsets)
    brighter += (flux > 0)[:, None, None] * nearest_lattice(maps.flux, x, y, offsets)
    # In a crowded field the true sky lies below the one that was removed, though by no more than
    # the stars rise above it.
    lowest, high = np.percentile(brighter, [5, 84], (1, 2))
    sky = np.minimum(np.maximum(lowest, -high) + nearest(maps.flux_error, x, y), 0)
    return brighter[:, len(offsets) // 2, len(offsets) // 2] - sky < abs(flux) / 2
