"""What the sky about a peak says of it: how noisy it truly is, and whether it is a dark spot."""

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array, nearest_pixels
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.peaks import FittedPeaks
from astrozogy._detect.residual import Residual
from astrozogy._detect.sampling import BLIND, fainter_flux, lattice_points, reader
from astrozogy._filter.maps import Maps

#: The offsets of the lattice on which the sky is sampled, in FWHM. It has some 150 independent
#: values, which give its scatter to about 8%.
SKY_OFFSETS = np.linspace(-9, 9, 25)
#: So the scatter of S_corr counts only above this, which is two of those errors.
EXCESS_SCATTER = 1.15
#: A static star that is saturated or partly masked cancels only to this share of its flux.
DAMAGED_STAR_ERROR = 0.03


def local_noise(residual: Residual, peaks: FittedPeaks, noise: Array) -> tuple[Array, Array]:
    """Return the scatter of S_corr about peaks, and the flux error that it implies.

    The scatter is half the way from the median to the 2 sigma quantile, since faults are patchy
    and show in the tails. It is that of the quieter tail, since sources disturb only one.
    """
    maps, x, y = residual.maps, peaks.x, peaks.y
    flags, flux, error = (
        read(x, y, SKY_OFFSETS * maps.fwhm)
        for read in (reader(maps.flags), residual.flux.lattices, residual.error.lattices)
    )
    distance = np.hypot(SKY_OFFSETS, SKY_OFFSETS[:, None])
    core, inner, annulus = distance < 1, distance < 1.1, distance > 1.5
    annulus &= distance <= SKY_OFFSETS[-1]
    seen = flags[:, annulus] & BLIND == 0
    sigmas = np.sort(np.where(seen, (flux / error)[:, annulus], np.inf))
    sigmas[~seen.any(axis=1)] = 0
    ranks = np.outer(seen.sum(axis=1), special.ndtr([-2, 0, 2])).astype(int)
    scatter = np.diff(np.take_along_axis(sigmas, ranks, axis=1)).min(axis=1) / 2

    masked = np.any(flags[:, core] & bits(Flag.UNUSABLE), axis=1)
    saturated = np.any(flags[:, distance < 2.5] & bits(Flag.SATURATED), axis=1)
    # Excess variance is not Gaussian, so it counts twice. So does the variance beside a mask, and
    # on a slope of the flux. There the peak of S_corr may be only a minimum of the noise, which is
    # therefore taken as the median about the peak.
    on_slope = peaks.on_slope
    factor = (1 + 2 * np.maximum(scatter**2 - EXCESS_SCATTER**2, 0)) * (1 + (masked | on_slope))
    noise = np.maximum(noise, on_slope * np.sort(error[:, inner])[:, inner.sum() // 2])
    static = fainter_flux(maps, x, y) * saturated
    # What a star leaves lies at its mask. Unless it is saturated, that may be on its flank.
    if (cut_off := masked & ~saturated).any():
        about = lattice_points(x[cut_off], y[cut_off], SKY_OFFSETS * maps.fwhm)
        static[cut_off] = fainter_flux(maps, *about)[:, inner].max(axis=1)
    return scatter, np.maximum(np.sqrt(factor) * noise, DAMAGED_STAR_ERROR * static)


def is_dark_spot(maps: Maps, x: Array, y: Array, flux: Array) -> Array:
    """Return whether a dark spot in one image explains more than a source in the other does."""
    points = lattice_points(x, y, SKY_OFFSETS[::2] * maps.fwhm)
    brighter = nearest_pixels(maps.reference_flux, *points)
    brighter += (flux > 0)[:, None, None] * nearest_pixels(maps.flux, *points)
    brighter = brighter.reshape(len(x), -1)
    # In a crowded field the true sky lies below the one that was removed, though by no more than
    # the stars rise above it.
    lowest, high = np.sort(brighter)[:, [brighter.shape[1] * p // 100 for p in (5, 84)]].T
    sky = np.minimum(np.maximum(lowest, -high) + nearest_pixels(maps.flux_error, x, y), 0)
    return brighter[:, brighter.shape[1] // 2] - sky < abs(flux) / 2
