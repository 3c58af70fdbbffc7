"""Which sources to match the frames on, and the first estimate of their flux ratio."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import FWHM_TO_SIGMA
from astrozogy._common.robust_fit import OUTLIER_SIGMAS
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
#: Sources are this many FWHM apart along x or y, which keeps one out of another's window.
SEPARATION = 4.5
#: Galaxies host transients, so they serve only when there are fewer stars than this.
FEW_STARS = 4
#: With fewer stars than this in both images, those that only the deeper one shows are used.
SHALLOW_STARS = 12
#: In a median, all sources beyond this signal-to-noise ratio count about alike. They all show a
#: typical change clearly, and the brightest is no less likely to have changed.
EQUAL_WEIGHT_SNR = 30.0


@dataclass(frozen=True)
class _Photometry:
    """Rough fluxes of sources in both frames. `flux` and `error` are (2, sources)."""

    x: Array
    y: Array
    flux: Array
    error: Array

    def __getitem__(self, which: Array) -> "_Photometry":
        return _Photometry(self.x[which], self.y[which], self.flux[:, which], self.error[:, which])

    def __len__(self) -> int:
        return len(self.x)

    @property
    def snr(self) -> Array:
        """The lower of each source's two signal-to-noise ratios."""
        return np.min(self.flux / self.error, axis=0)


def static_sources(
    frames: tuple[Frame, Frame], sources: Sources, other_sources: Callable[[], Sources]
) -> tuple[Array, Array, float]:
    """Return x and y of bright, unmasked sources that both frames show, and their flux ratio.

    `sources` are those of the image whose grid this is. The other's are asked for only if that one
    is shallow. The ratio is NaN if there are none.
    """
    stars = _isolated(frames, sources, stars_only=True)
    detected = int(np.sum(stars.snr > LEAST_SNR))
    if detected < SHALLOW_STARS:
        most = max(stars, _isolated(frames, other_sources(), stars_only=True), key=len)
        if found := _chosen_in_deeper(most, detected):
            return found
    kept = stars if detected >= FEW_STARS else _isolated(frames, sources, stars_only=False)
    kept = kept[np.flatnonzero(kept.snr > LEAST_SNR)[:MOST_SOURCES]]
    kept = kept[_informative(kept.snr)]
    return kept.x, kept.y, _median_ratio(kept.flux, kept.snr) if len(kept) else np.nan


def median_weights(variances: Array) -> Array:
    """Return weights for a median of fractional offsets, which no bright source can dominate."""
    return 1 / (variances + EQUAL_WEIGHT_SNR**-2)


def _median_ratio(flux: Array, snr: Array) -> float:
    return weighted_median(flux[0] / flux[1], median_weights(snr**-2.0))


def _informative(snr: Array) -> Array:
    """Return which sources to keep, leaving out faint ones that tell little all together."""
    information = 1 / (snr**-2.0 + USUAL_SCATTER**2)
    order = np.argsort(information)
    negligible = order[np.cumsum(information[order]) < LOST_INFORMATION * information.sum()]
    return ~np.isin(np.arange(len(snr)), negligible[negligible >= ZONES**2 * 2])


def _chosen_in_deeper(stars: _Photometry, detected: int) -> tuple[Array, Array, float] | None:
    """Return the stars of a deep image, if the shallow one shows them together but not singly.

    They are chosen by the deep image alone. Those that stand out in the shallow one would be the
    ones that its noise made brighter. They must be twice as many as those `detected` in both.
    """
    snr = stars.flux / stars.error
    deep = int(np.argmax(snr.sum(axis=1)))
    kept = np.flatnonzero(snr[deep] > 2 * LEAST_SNR)[:MOST_SOURCES]
    stars, shallow = stars[kept], snr[1 - deep, kept]
    # A sign test, since a few static stars must not make many transients pass for static.
    shown = np.sum(np.sign(shallow)) > OUTLIER_SIGMAS * np.sqrt(len(kept))
    if len(kept) < 2 * detected or not shown:
        return None
    # The weights come from the signal-to-noise ratio that the deep image predicts.
    expected = stars.flux[deep] / stars.error[1 - deep]
    expected *= abs(shallow @ expected) / (expected @ expected)
    ratio = _median_ratio(stars.flux[[1 - deep, deep]], expected)
    return (stars.x, stars.y, ratio if deep else 1 / ratio) if ratio > 0 else None


def _isolated(frames: tuple[Frame, Frame], sources: Sources, *, stars_only: bool) -> _Photometry:
    """Return unmasked sources from all over the field that have no brighter one close by."""
    fwhm = max(frame.fwhm for frame in frames)
    starlike = sources.is_star | (sources.fwhm < STARLIKE_WIDTH * fwhm)
    allowed = ~sources.saturated & (starlike | (not stars_only))
    x, y = sources.x[allowed], sources.y[allowed]
    order = _even_order(x, y, frames[0].shape)[: 2 * MOST_SOURCES]
    x, y = x[order], y[order]
    found = _Photometry(x, y, *np.stack([_fluxes(frame, x, y) for frame in frames], axis=1))
    found = found[np.isfinite(found.error.sum(axis=0))]
    # A patch that holds a brighter source would only repeat that one's estimate.
    x, y, snr = np.asarray([found.x, found.y, found.snr], np.float32)
    near = np.maximum(abs(x - x[:, None]), abs(y - y[:, None])) < SEPARATION * fwhm
    return found[~np.any(near & (snr > snr[:, None]), axis=1)]


def _even_order(x: Array, y: Array, shape: Shape) -> Array:
    """Order sources, given brightest first, so that any first few cover the field."""
    zone = np.asarray((ZONES * x // shape[1]) * ZONES + ZONES * y // shape[0], np.int16)
    by_zone, rank = np.argsort(zone, kind="stable"), np.empty(len(x))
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
