"""Which sources to match the frames on, and the first estimate of their flux ratio."""

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.statistics import weighted_median

#: Enough for the richest correction; more would only cost time.
MOST_SOURCES = 240
#: Sources are drawn evenly from this many zones along each side.
ZONES = 5
#: A fainter source, in either frame, says nothing about the mismatch.
LEAST_SNR = 7.0
#: Anything no wider than this many times the PSF counts as a star.
STARLIKE_WIDTH = 1.3
#: Galaxies host transients, so they serve only when there are fewer stars than this.
FEW_STARS = 4
#: Beyond this signal-to-noise ratio a source's flux ratio is limited by the PSFs, not by noise.
SYSTEMATIC_SNR = 30.0


def static_sources(new: Frame, reference: Frame, sources: Sources) -> tuple[Array, Array, float]:
    """Return x and y of bright, whole sources that both frames show, and their flux ratio.

    The ratio is NaN if there are none.
    """
    starlike = sources.is_star | (sources.fwhm < STARLIKE_WIDTH * max(new.fwhm, reference.fwhm))
    for allowed in (starlike & ~sources.saturated, ~sources.saturated):
        x, y = sources.x[allowed], sources.y[allowed]
        order = _evenly(x, y, new.shape)[: 2 * MOST_SOURCES]
        x, y = x[order], y[order]
        (flux_n, snr_n), (flux_r, snr_r) = (_fluxes(frame, x, y) for frame in (new, reference))
        snr = np.minimum(snr_n, snr_r)
        kept = np.flatnonzero(snr > LEAST_SNR)[:MOST_SOURCES]
        if len(kept) >= FEW_STARS:
            break
    if not len(kept):
        return x[kept], y[kept], np.nan
    weights = np.minimum(snr[kept], SYSTEMATIC_SNR) ** 2
    ratio = np.exp(weighted_median(np.log(flux_n[kept] / flux_r[kept]), weights))
    return x[kept], y[kept], float(ratio)


def _evenly(x: Array, y: Array, shape: tuple[int, int]) -> Array:
    """Order sources, given brightest first, so that any first few cover the field."""
    zone = (ZONES * x // shape[1]) * ZONES + ZONES * y // shape[0]
    rank = np.empty(len(x))
    for members in (np.flatnonzero(zone == each) for each in np.unique(zone)):
        rank[members] = np.arange(len(members))
    # The very brightest leave the worst residuals, so they come early wherever they lie.
    return np.argsort(np.minimum(rank * ZONES**2, 2 * np.arange(len(x))), kind="stable")


def _fluxes(frame: Frame, x: Array, y: Array) -> tuple[Array, Array]:
    """Return rough fluxes and their signal-to-noise ratios, zero where the core is missing."""
    radius = int(frame.fwhm) + 1
    offsets = np.arange(-radius, radius + 1)
    dx, dy = (offsets - (p - np.rint(p))[:, None] for p in (x, y))
    variance = (FWHM_TO_SIGMA * frame.fwhm) ** 2
    weight = np.exp(-(dx[:, None, :] ** 2 + dy[:, :, None] ** 2) / (2 * variance))
    total = np.sum(weight * stamps(frame.pixels, x, y, radius), axis=(1, 2))
    noise = np.sum(weight**2 * stamps(frame.variance, x, y, radius, 1), axis=(1, 2)) ** 0.5
    holes = stamps(frame.flags, x, y, radius, Flag.UNUSABLE) & bits(Flag.UNUSABLE)
    return 2 * total, np.where(holes.any(axis=(1, 2)), 0, total / noise)
