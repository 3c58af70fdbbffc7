"""Find what only one frame shows, by comparing each with what all predict at its own PSF.

An outlier must stand above both that prediction and the plain mean of the other frames. The first
spares the cores of stars in sharp frames. The second spares the innocent frames, in whose
prediction an outlier rings.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from astrozogy._coadd.cuts import OUTLIER, Cut, Totals
from astrozogy._coadd.layers import Layer
from astrozogy._coadd.neighbours import binned, dilated, summed
from astrozogy._coadd.trails import trails
from astrozogy._common.arrays import Array
from astrozogy._common.statistics import robust_rms
from astrozogy._core.coaddition import Prediction

#: One pixel, or a patch the size of the PSF, is an outlier from this many sigmas,
OUTLIER_SIGMAS = 5.0
#: and so is whatever adjoins such a patch and is this many sigmas high.
FRINGE_SIGMAS = 2.0
#: An outlier this strong may have hidden others, so the search is repeated, up to so many times.
STRONG_SIGMAS, MOST_ROUNDS = 30.0, 3
#: The share of the static light by which a frame may depart from its prediction: through
#: scintillation, registration, and the errors of the PSFs and flux scales.
TOLERANCE = 0.2
#: So may this share of the mean light over so many FWHM: far wings, which the PSFs' stamps lack.
HALO, HALO_FWHM = 0.03, 9.0
#: The tolerance is wider in proportion for stars narrower than this many pixels, whose shape goes by phase.
WELL_SAMPLED_FWHM = 2.5
#: The prediction leaves out frequencies where P_R is below this. The others know nothing there, so
#: a cosmic ray in the sharpest frame would only predict itself.
FLOOR = 0.01
#: Patches are three bins a side, and a bin is about this many FWHM.
BIN_FWHM = 0.5


def reject(cuts: list[Cut], totals: Totals, psf_of: Callable[[Layer], Array]) -> Totals:
    """Flag the outliers of some cuts, given their totals and their PSFs' transforms.

    Return the totals without them.
    """
    if len(cuts) < 2:
        return totals
    shape = cuts[0].pixels.shape
    shares = [float(np.mean(cut.share)) for cut in cuts]
    prediction = Prediction([psf_of(cut.layer) for cut in cuts], shares, FLOOR)
    for _ in range(MOST_ROUNDS):
        mean = totals.mean()
        for cut in cuts:
            cut.fill(mean)
        sky = prediction.sky({j: fft.rfft2(cut.pixels) for j, cut in enumerate(cuts)})
        judge = _Judge(cuts, shares, totals)
        strongest = 0.0
        for j, cut in enumerate(cuts):
            if not cut.layer.placed.frame.earlier:
                predicted = fft.irfft2(prediction.frame(j, sky), shape, overwrite_x=True)
                strongest = max(strongest, judge.flag(cut, predicted, shares[j] / sum(shares)))
        if strongest:
            totals = Totals(shape, cuts)
        if strongest < STRONG_SIGMAS:
            break
    return totals


class _Judge:
    """What the cuts have in common, against which each is tested."""

    def __init__(self, cuts: list[Cut], shares: list[float], totals: Totals) -> None:
        self._fwhm = float(np.average([cut.layer.fwhm for cut in cuts], weights=shares))
        self._side = max(2, round(BIN_FWHM * self._fwhm))
        self._static = totals.lower_mean()
        self._checked = totals.count > 1
        # A hole was filled at the mean PSF and not its own, which upsets every prediction near it.
        missing = np.maximum(1 - totals.weight / sum(cut.share for cut in cuts).clip(1e-20), 0)
        self._slack = dilated(np.maximum(self._static, 0)) * (TOLERANCE + dilated(missing))
        width = int(HALO_FWHM * max(cut.layer.fwhm for cut in cuts) / self._side) | 1
        halo = ndimage.uniform_filter(self._bins(self._static * (HALO + missing)), width)
        self._halo = np.maximum(halo, 0) / self._side**2
        self._patch_static = self._patches(self._static)
        self._patch_slack = summed(self._bins(self._slack) + self._side**2 * self._halo)
        self._patch_checked = self._bins(self._checked.astype(np.float32)) > 0

    def flag(self, cut: Cut, predicted: Array, share: float) -> float:
        """Flag a cut's outliers. Return the sigmas of the strongest, or zero if there is none."""
        # Its own noise is in the prediction, so less of it is left in the residual.
        noise = np.sqrt(max(1 - share, 0.01))
        residual = np.subtract(cut.pixels, predicted, out=predicted)
        sharpness = max(1.0, self._fwhm / cut.layer.fwhm) ** 2
        leeway = sharpness * max(1.0, WELL_SAMPLED_FWHM / cut.layer.fwhm)
        rows, columns, sigmas = self._sharp_outliers(cut, residual, noise, leeway)
        wide, strongest = self._wide_outliers(cut, residual, noise, leeway)
        if wide is None and not len(rows):
            return 0.0
        found = np.zeros(residual.shape, bool) if wide is None else wide
        for dy, dx in np.ndindex(3, 3):
            found[
                (rows + dy - 1).clip(0, len(found) - 1),
                (columns + dx - 1).clip(0, found.shape[1] - 1),
            ] = True
        found &= self._checked & ~cut.holes()
        cut.flags[found] |= OUTLIER
        return max(strongest, sigmas.max(initial=0)) if found.any() else 0.0

    def _sharp_outliers(
        self, cut: Cut, residual: Array, noise: float, leeway: float
    ) -> tuple[Array, Array, Array]:
        """Return the rows, columns and sigmas of single pixels that are far too high or low."""
        limit = np.float32((OUTLIER_SIGMAS * noise) ** 2)
        suspects = np.divmod(
            np.flatnonzero(residual * residual > limit * cut.variance), residual.shape[1]
        )
        value, miss = cut.pixels[suspects], residual[suspects]
        sigma = np.sqrt(np.maximum(cut.variance[suspects], 1e-30))
        bins = np.ravel_multi_index(np.floor_divide(suspects, self._side), self._halo.shape, "clip")
        slack = self._slack[suspects] + self._halo.flat[bins]
        excess = (abs(miss) - leeway * slack) / (noise * sigma)
        # Too little light is the others' doing, unless it is less than none.
        apart = np.where(miss > 0, value - self._static[suspects], -value) / sigma
        kept = (np.minimum(excess, apart) > OUTLIER_SIGMAS) & (cut.flags[suspects] & OUTLIER == 0)
        kept &= (cut.variance[suspects] > 0) & self._checked[suspects]
        return suspects[0][kept], suspects[1][kept], excess[kept]

    def _wide_outliers(
        self, cut: Cut, residual: Array, noise: float, leeway: float
    ) -> tuple[Array | None, float]:
        """Return the pixels of asteroids, trails and ghosts, if any, and their greatest sigmas."""
        bins, variance = self._bins(residual), self._bins(cut.variance)
        has_data = self._patch_checked & (variance > 0)
        if not has_data.any():
            return None, 0.0
        sigma = np.sqrt(np.maximum(summed(variance), 1e-30))
        miss, slack = summed(bins) / sigma, leeway * self._patch_slack / sigma
        thin = np.s_[:: len(miss) // 48 + 1, :: len(miss) // 48 + 1]
        sample = miss[thin][has_data[thin]]
        noise = max(noise, robust_rms(sample)) if sample.size else noise
        apart = (self._patches(cut.pixels) - self._patch_static) / sigma
        sigmas = np.where(has_data, np.minimum((miss - slack) / noise, apart), 0)

        found = sigmas > OUTLIER_SIGMAS
        if found.any():
            labels, _ = ndimage.label(sigmas > FRINGE_SIGMAS)
            found = dilated(np.isin(labels, labels[found]))
        spread = np.sqrt(noise**2 * variance + (leeway * self._patch_slack / 9) ** 2 + 1e-30)
        found |= trails(np.where(has_data, bins / spread, 0), np.where(has_data, apart, 0))
        if not found.any():
            return None, 0.0
        rows, columns = (
            np.minimum(np.arange(pixels) // self._side, count - 1)
            for pixels, count in zip(residual.shape, found.shape, strict=True)
        )
        return found[rows][:, columns], max(float(sigmas.max()), OUTLIER_SIGMAS)

    def _bins(self, image: Array) -> Array:
        return binned(image, self._side)

    def _patches(self, image: Array) -> Array:
        return summed(self._bins(image))
