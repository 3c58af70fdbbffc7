"""Fluxes that do not depend on the seeing, of the same sources in every frame.

Each frame's aperture is one fixed profile divided by its PSF. All of them thus measure the same
thing, on blends and galaxies as on stars.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from astrozogy._coadd.geometry.placing import inverse
from astrozogy._coadd.inputs.frames import MeasuredFrame, RegisteredFrame
from astrozogy._common.arrays import Array, on_frame, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.threads import thread_map
from astrozogy._core.fourier import frequencies, to_stamp, transform
from astrozogy._register.geometry import pixel_ratio

#: So many sources of each frame give its scale to a few parts in a thousand.
SOURCES_PER_FRAME = 80
#: The profile is a Gaussian this much wider than the widest PSF, minus one twice as wide again,
#: so that it sums to zero and the sky drops out.
PROFILE_WIDTH = 1.25
#: A wider profile is noisier, but depends less on the PSFs. So it grows, up to twice, as their
#: fractional error passes this.
TOLERATED_PSF_ERROR = 0.07
#: The aperture reaches this many sigmas of the narrower Gaussian.
REACH = 6.0
#: A PSF is not divided out where its transform is below this.
FLOOR = 0.01
#: No more than this share of an aperture's weight may fall on missing pixels.
GREATEST_LOSS = 0.01


def common_fluxes(frames: list[RegisteredFrame]) -> tuple[Array, Array]:
    """Return fluxes and errors, a row for each frame, in its own units. NaN where unmeasured."""
    lists, sides = zip(*thread_map(_on_anchor, frames), strict=True)
    widest = max(placed.frame.fwhm * side for placed, side in zip(frames, sides, strict=True))
    x, y = _shared_sources(lists, widest / 2).T

    psf_error = np.median([placed.frame.psf.error for placed in frames])
    width = PROFILE_WIDTH * min(np.hypot(1, psf_error / TOLERATED_PSF_ERROR), 2) * widest

    def measure(index: int) -> Array:
        sigma = FWHM_TO_SIGMA * width / sides[index]
        return _fluxes(frames[index].frame, *frames[index].registration(x, y), sigma)

    if not len(x):
        return np.empty((len(frames), 0)), np.empty((len(frames), 0))
    fluxes, errors = np.swapaxes(thread_map(measure, range(len(frames))), 0, 1)
    return fluxes, errors


def _on_anchor(placed: RegisteredFrame) -> tuple[Array, float]:
    """Return a frame's unsaturated sources, and the side of its pixels, in the anchor's pixels."""
    sources, (rows, columns) = placed.frame.sources, placed.frame.shape
    whole = ~sources.saturated
    x, y = inverse(placed)([columns / 2, *sources.x[whole]], [rows / 2, *sources.y[whole]])
    known = np.isfinite(x + y)
    side = 1 / pixel_ratio(placed.registration, x[known], y[known]) if known.any() else 1.0
    return np.column_stack([x, y])[1:][known[1:]], side


def _shared_sources(lists: Sequence[Array], tolerance: float) -> Array:
    """Return the brightest positions of each list, preferring those that are in several."""
    known, members = np.empty((0, 2)), []
    for positions in lists:
        distance, nearest = KDTree(known).query(positions, distance_upper_bound=tolerance)
        new = np.isinf(distance)
        nearest[new] = len(known) + np.arange(new.sum())
        known = np.vstack([known, positions[new]])
        members.append(nearest)
    counts = np.bincount(np.concatenate(members), minlength=len(known))
    wanted = min(2, counts.max(initial=0))
    chosen = [each[counts[each] >= wanted][:SOURCES_PER_FRAME] for each in members]
    return known[np.unique(np.concatenate(chosen))]


def _fluxes(frame: MeasuredFrame, x: Array, y: Array, sigma: float) -> Array:
    """Return a row of fluxes and a row of errors."""
    result = np.full((2, len(x)), np.nan)
    seen = on_frame(frame.shape, x, y)
    if not seen.any():
        return result
    x, y, radius = x[seen], y[seen], int(REACH * sigma) + 1
    apertures = _apertures(frame, x, y, sigma, radius)
    pixels, variance, flags = frame.stored.planes
    flux = np.sum(apertures * stamps(pixels, x, y, radius), axis=(1, 2))
    error = np.sum(apertures**2 * stamps(variance, x, y, radius), axis=(1, 2)) ** 0.5
    masked = stamps(flags, x, y, radius, Flag.UNUSABLE) & bits(Flag.UNUSABLE) > 0
    loss = np.sum(abs(apertures) * masked, axis=(1, 2)) / abs(apertures).sum(axis=(1, 2))
    result[:, seen] = np.where(
        loss < GREATEST_LOSS, frame.scale * np.array([flux, error], float), np.nan
    )
    return result


def _apertures(frame: MeasuredFrame, x: Array, y: Array, sigma: float, radius: int) -> Array:
    """Return the weights, on stamps about the nearest pixels, that give a star its flux.

    With G the transform of a Gaussian of width `sigma`, in pixels, and P that of the PSF, their
    transform is proportional to (G - G^4) P / (|P|^2 + `FLOOR`^2).
    """
    grid = (2 * radius + 1,) * 2
    f_x, f_y = frequencies(grid)
    narrow = np.exp(-2 * (np.pi * sigma) ** 2 * (f_x**2 + f_y**2))
    profile = (narrow - narrow**4) * 8 / 3 * np.pi * sigma**2
    places = zip(x, y, strict=True) if frame.psf.varies else [(0, 0)]
    psfs = transform(np.array([frame.psf.at(*place) for place in places], np.float32), grid)
    dx, dy = ((place - np.rint(place))[:, None, None] for place in (x, y))
    phases = np.exp(-2j * np.pi * f_x * dx) * np.exp(-2j * np.pi * f_y * dy)
    return to_stamp((profile * psfs / (abs(psfs) ** 2 + FLOOR**2) * phases).astype(np.complex64))
