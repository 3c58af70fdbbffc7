"""Which sources to match the frames on, and the first estimate of their flux ratio."""

from collections.abc import Callable

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.statistics import weighted_median
from astrozogy._common.variance_components import USUAL_SCATTER

#: Enough for the richest correction; more would only cost time.
MOST_SOURCES = 200
#: Faint sources with this share of the information are left out, but for the best two of a zone.
LOST_INFORMATION = 0.1
#: Sources are drawn evenly from this many zones along each side.
ZONES = 5
#: A fainter source, in either frame, says nothing about the mismatch.
LEAST_SNR = 7.0
#: Anything no wider than this many times the PSF counts as a star.
STARLIKE_WIDTH = 1.3
#: Sources are this many FWHM apart along x or y, which keeps one out of another's patch.
SEPARATION = 4.5
#: Galaxies host transients, so they serve only when there are fewer stars than this.
FEW_STARS = 4
#: With fewer stars than this in both images, those that only the deeper one shows are used.
SHALLOW_STARS = 12
#: The shallow image must then be positive at more of them than chance allows, by so many sigmas.
SIGN_SIGMAS = 4.0
#: Beyond this signal-to-noise ratio a source's flux ratio is limited by the PSFs, not by noise.
SYSTEMATIC_SNR = 30.0


def static_sources(
    frames: tuple[Frame, Frame], sources: Sources, other_sources: Callable[[], Sources]
) -> tuple[Array, Array, float]:
    """Return x and y of bright, whole sources that both frames show, and their flux ratio.

    `sources` are those of the image whose grid this is. The other's are asked for only if that one
    is shallow. The ratio is NaN if there are none.
    """
    x, y, flux, noise = _measured(frames, sources, stars_only=True)
    kept = np.min(flux / noise, axis=0) > LEAST_SNR
    if kept.sum() < SHALLOW_STARS:
        lists = (x, y, flux, noise), _measured(frames, other_sources(), stars_only=True)
        if deep := _seen_in_sum(*max(lists, key=lambda each: len(each[0])), kept.sum()):
            return deep
    if kept.sum() < FEW_STARS:
        x, y, flux, noise = _measured(frames, sources, stars_only=False)
        kept = np.min(flux / noise, axis=0) > LEAST_SNR
    snr = np.min(flux / noise, axis=0)
    kept = np.flatnonzero(kept)[:MOST_SOURCES]
    kept = kept[_informative(snr[kept])]
    return x[kept], y[kept], _median_ratio(flux[:, kept], snr[kept]) if len(kept) else np.nan


def _informative(snr: Array) -> Array:
    """Return which sources to keep, leaving out faint ones that tell little all together."""
    information = 1 / (snr**-2.0 + USUAL_SCATTER**2)
    order = np.argsort(information)
    negligible = order[np.cumsum(information[order]) < LOST_INFORMATION * information.sum()]
    return ~np.isin(np.arange(len(snr)), negligible[negligible >= ZONES**2 * 2])


def _seen_in_sum(
    x: Array, y: Array, flux: Array, noise: Array, detected: int
) -> tuple[Array, Array, float] | None:
    """Return the stars of a deep image, if the shallow one shows them together but not singly.

    They are chosen by the deep image alone. Those that stand out in the shallow one would be the
    ones that its noise made brighter.
    """
    snr = flux / noise
    deep = int(np.argmax(snr.sum(axis=1)))
    kept = np.flatnonzero(snr[deep] > 2 * LEAST_SNR)[:MOST_SOURCES]
    shallow = snr[1 - deep, kept]
    # A sign test, since a few static stars must not vouch for many transients.
    shown = np.sum(np.sign(shallow)) > SIGN_SIGMAS * np.sqrt(len(kept))
    if len(kept) < 2 * detected or not shown:
        return None
    expected = flux[deep, kept] / noise[1 - deep, kept]
    expected *= abs(shallow @ expected) / (expected @ expected)
    ratio = _median_ratio(flux[[1 - deep, deep]][:, kept], expected)
    return (x[kept], y[kept], ratio if deep else 1 / ratio) if ratio > 0 else None


def _median_ratio(flux: Array, snr: Array) -> float:
    return weighted_median(flux[0] / flux[1], np.minimum(snr, SYSTEMATIC_SNR) ** 2)


def _measured(
    frames: tuple[Frame, Frame], sources: Sources, *, stars_only: bool
) -> tuple[Array, Array, Array, Array]:
    """Return x and y of whole sources, and their flux and its error in each frame."""
    starlike = sources.is_star | (sources.fwhm < STARLIKE_WIDTH * max(f.fwhm for f in frames))
    allowed = ~sources.saturated & (starlike | (not stars_only))
    x, y = sources.x[allowed], sources.y[allowed]
    order = _evenly(x, y, frames[0].shape)[: 2 * MOST_SOURCES]
    x, y = x[order], y[order]
    flux, noise = np.stack([_fluxes(frame, x, y) for frame in frames], axis=1)
    whole = np.isfinite(noise).all(axis=0)
    # A patch that holds a brighter source would only repeat what that one says.
    x, y, flux, noise = x[whole], y[whole], flux[:, whole], noise[:, whole]
    near = np.maximum(abs(x - x[:, None]), abs(y - y[:, None])) < SEPARATION * max(
        f.fwhm for f in frames
    )
    light = np.min(flux / noise, axis=0)
    apart = ~np.any(near & (light > light[:, None]), axis=1)
    return x[apart], y[apart], flux[:, apart], noise[:, apart]


def _evenly(x: Array, y: Array, shape: tuple[int, int]) -> Array:
    """Order sources, given brightest first, so that any first few cover the field."""
    zone = (ZONES * x // shape[1]) * ZONES + ZONES * y // shape[0]
    by_zone, rank = np.argsort(zone.astype(np.int16), kind="stable"), np.empty(len(x))
    rank[by_zone] = np.arange(len(x)) - np.searchsorted(zone[by_zone], zone[by_zone])
    # The very brightest leave the worst residuals, so they come early wherever they lie.
    return np.argsort(np.minimum(rank * ZONES**2, 2 * np.arange(len(x))), kind="stable")


def _fluxes(frame: Frame, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the fluxes of Gaussians of the PSF's width, and their errors: infinite if masked."""
    radius = int(frame.fwhm) + 1
    offsets = np.arange(-radius, radius + 1) - (np.array([x, y]) - np.rint([x, y]))[..., None]
    across, down = np.exp(-0.5 * (offsets / (FWHM_TO_SIGMA * frame.fwhm)) ** 2, dtype=np.float32)
    across, down = across[:, :, None], down[:, None]
    # Weights that peak at one hold half of the flux of a star of their own shape.
    flux = 2 * (down @ stamps(frame.pixels, x, y, radius) @ across).ravel()
    error = 2 * np.sqrt(down**2 @ stamps(frame.variance, x, y, radius, 1) @ across**2).ravel()
    masked = stamps(frame.flags, x, y, radius, Flag.UNUSABLE) & bits(Flag.UNUSABLE)
    return flux.astype(float), np.where(masked.any(axis=(1, 2)), np.inf, error)
