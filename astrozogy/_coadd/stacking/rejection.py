"""Find what only one frame shows, by comparing each with what all predict at its own PSF.

An outlier must be above that prediction, so that the cores of stars in sharp frames are kept. It
must also be above the sky and the plain mean of the others, because one frame's outlier rings in
the predictions of all. Or it must be below both the prediction and the sky.

For a frame with the share w of the weight, the residual r = frame - prediction of a pixel or a
patch is an outlier if |r| - tolerance > `OUTLIER_SIGMAS` sqrt(1 - w) sigma. The tolerance is a
share of the static light about it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._coadd.geometry.layers import Layer
from astrozogy._coadd.stacking.cutouts import Cutout, Totals
from astrozogy._common.arrays import Array
from astrozogy._common.lines import find_lines
from astrozogy._common.neighbours import binned, dilated, summed
from astrozogy._common.statistics import robust_rms
from astrozogy._common.threads import compiled
from astrozogy._core.coaddition import Prediction

#: One pixel, or a patch the size of the PSF, is an outlier from this many sigmas,
OUTLIER_SIGMAS = 5.0
#: and so is whatever adjoins such a patch and is this many sigmas high.
GROWTH_SIGMAS = 2.0
#: A patch this strong has biased the predictions, so the search is repeated, up to so many times.
STRONG_SIGMAS, MOST_ROUNDS = 12.0, 3
#: The share of the static light by which a frame may depart from its prediction: through
#: scintillation, registration, and the errors of the PSFs and flux scales.
TOLERANCE = 0.2
#: So may this share of the mean light over so many FWHM: far wings, which the PSFs' stamps lack.
HALO, HALO_FWHM = 0.03, 9.0
#: The tolerance is wider in proportion for stars narrower than this, whose shape depends on phase.
WELL_SAMPLED_FWHM = 2.5
#: The prediction leaves out frequencies where P_R is below this. The others have no signal there,
#: so a cosmic ray in the sharpest frame would only predict itself.
FLOOR = 0.01
#: Patches are three bins a side, and a bin is about this many FWHM.
BIN_FWHM = 0.5
#: A faint trail is sought through each patch this high, and rejected to so many FWHM either side.
TRAIL_SEED_SIGMAS, TRAIL_REACH = 3.5, 1.5
#: The scatter of a frame's patches is measured on about this many along each side.
SCATTER_SAMPLES = 40

_TINY = np.float32(1e-30)


def reject(cutouts: list[Cutout], totals: Totals, psf_of: Callable[[Layer], Array]) -> Totals:
    """Flag the outliers of some cutouts, given their totals and their PSFs' transforms.

    Return the totals without them. An earlier coadd has been through this already.
    """
    tested = [j for j, cutout in enumerate(cutouts) if not cutout.layer.placed.frame.earlier]
    if len(cutouts) < 2 or not tested:
        return totals
    shape = cutouts[0].pixels.shape
    shares = np.array([np.mean(cutout.share) for cutout in cutouts], float)
    shares /= shares.sum()
    prediction = Prediction([psf_of(cutout.layer) for cutout in cutouts], shares.tolist(), FLOOR)
    for rounds_left in range(MOST_ROUNDS - 1, -1, -1):
        mean = totals.mean()
        for cutout in cutouts:
            cutout.inpaint(mean)
        sky = prediction.sky({j: cutout.spectrum() for j, cutout in enumerate(cutouts)})
        comparison = _Comparison(cutouts, shares, totals)
        outliers = []
        for j in tested:
            predicted = fft.irfft2(prediction.frame(j, sky), shape, overwrite_x=True)
            outliers.append(comparison.examine(cutouts[j], predicted, shares[j]))
        is_last = not rounds_left or max(each.strongest for each in outliers) < STRONG_SIGMAS
        if is_last:
            # Faint trails come last, since the ringing of a bright one looks like them.
            blank = ~np.any([each.bins for each in outliers], axis=0)
            for each in outliers:
                _mark_trails(each.bins, each.sigmas * blank)
        if sum(
            comparison.reject(cutouts[j], each) for j, each in zip(tested, outliers, strict=True)
        ):
            totals = Totals(shape, cutouts)
        if is_last:
            break
    return totals


@dataclass(frozen=True, eq=False)
class _Outliers:
    """What one cutout shows that the others do not."""

    #: The rows and columns of single pixels.
    pixels: tuple[Array, Array]
    #: Which bins belong to something wider, and the greatest sigmas of their patches.
    bins: Array
    strongest: float
    #: How far each bin is above its prediction.
    sigmas: Array


class _Comparison:
    """What the cutouts have in common, against which each is tested."""

    def __init__(self, cutouts: list[Cutout], shares: Array, totals: Totals) -> None:
        widths = [cutout.layer.fwhm for cutout in cutouts]
        self._fwhm = float(shares @ widths)
        self._side = side = max(2, round(BIN_FWHM * self._fwhm))
        self._static = totals.lower_mean()
        self._checked = totals.count > 1
        self._checked_bins = binned(totals.count, side) > side**2
        # A masked pixel was inpainted at the mean PSF, which biases every prediction near it.
        whole = np.maximum(sum(cutout.share for cutout in cutouts), _TINY)
        missing = np.maximum(1 - totals.weight / whole, 0)
        if not totals.weight.all():
            # Where no frame has data there may be a star, whose wings only the blurred frames show.
            missing[dilated(totals.weight == 0, round(max(widths)))] = 1
        # A deficit in every frame is a fault of the background, which they need not share exactly.
        deficit = np.maximum(-totals.highest, 0, where=totals.count > 0, out=np.zeros_like(missing))
        light = dilated(np.maximum(self._static, deficit))
        self._tolerance = light * (TOLERANCE + dilated(missing))
        width = int(HALO_FWHM * max(widths) / side) | 1
        self._halo = ndimage.uniform_filter(binned(self._static * (HALO + missing), side), width)
        self._halo = np.maximum(self._halo, 0)
        self._bin_tolerance = binned(self._tolerance, side) + self._halo
        self._patch_tolerance = summed(self._bin_tolerance)
        self._patch_static = summed(binned(self._static, side))

    def examine(self, cutout: Cutout, predicted: Array, share: float) -> _Outliers:
        """Compare a cutout, which has this share of the weight, with its predicted pixels."""
        # Its own noise is in the prediction, so less of it is left in the residual.
        noise = float(np.sqrt(max(1 - share, 0.01)))
        sharpness = max(1.0, self._fwhm / cutout.layer.fwhm) ** 2
        widening = sharpness * max(1.0, WELL_SAMPLED_FWHM / cutout.layer.fwhm)
        sums = np.zeros((3, *self._halo.shape), np.float32)
        indices_over = np.empty(predicted.size, np.int32)
        limit = (OUTLIER_SIGMAS * noise) ** 2
        count = _bin_residuals(
            cutout.pixels, predicted, cutout.variance, limit, self._side, sums, indices_over
        )
        places = np.divmod(indices_over[:count], predicted.shape[1])
        pixels = self._outlying_pixels(cutout, places, predicted[places], noise, widening)
        return _Outliers(pixels, *self._outlying_patches(sums, noise, widening))

    def _outlying_pixels(
        self,
        cutout: Cutout,
        places: tuple[Array, Array],
        predicted: Array,
        noise: float,
        widening: float,
    ) -> tuple[Array, Array]:
        """Return those of some pixels that are far too high or too low.

        `noise` is the residual's sigma over the pixel's, and `widening` multiplies the tolerance.
        """
        # A variance that was made from the pixels is too low where their noise is negative.
        value = cutout.pixels[places]
        sigma = np.sqrt(np.maximum(cutout.variance[places], 1 / cutout.layer.weight))
        bins = np.ravel_multi_index(np.floor_divide(places, self._side), self._halo.shape, "clip")
        tolerance = widening * (self._tolerance[places] + self._halo.flat[bins] / self._side**2)
        excess = (abs(value - predicted) - tolerance) / noise
        beyond = _beyond_static(value, value - predicted, self._static[places])
        kept = (np.minimum(excess, beyond) > OUTLIER_SIGMAS * sigma) & self._checked[places]
        return places[0][kept], places[1][kept]

    def _outlying_patches(
        self, sums: Array, noise: float, widening: float
    ) -> tuple[Array, float, Array]:
        """Find asteroids, bright trails, ghosts and shadows, from a cutout's sums over bins.

        Patches above `OUTLIER_SIGMAS` are grown down to `GROWTH_SIGMAS` (hysteresis thresholding).
        Return the last three fields of `_Outliers`.
        """
        residual, light, variance = sums
        usable = self._checked_bins & (variance > 0)
        residual *= usable
        patches, sigma = summed(residual), np.sqrt(summed(variance) + _TINY)
        thin = tuple(slice(None, None, size // SCATTER_SAMPLES + 1) for size in residual.shape)
        if (sample := (patches[thin] / sigma[thin])[usable[thin]]).size:
            noise = max(noise, robust_rms(sample))
        of_bins = residual / np.sqrt(
            noise**2 * variance + (widening * self._bin_tolerance) ** 2 + _TINY
        )

        excess = (abs(patches) - widening * self._patch_tolerance) / (noise * sigma)
        high = np.flatnonzero((excess > GROWTH_SIGMAS) & usable)
        beyond = _beyond_static(
            *(each.flat[high] for each in (summed(light), patches, self._patch_static))
        )
        sigmas = np.zeros_like(excess)
        sigmas.flat[high] = np.minimum(excess.flat[high], beyond / sigma.flat[high])
        if sigmas.max() < OUTLIER_SIGMAS:
            return np.zeros(sigmas.shape, bool), 0.0, of_bins
        labels, _ = ndimage.label(sigmas > GROWTH_SIGMAS)
        found = dilated(np.isin(labels, labels[sigmas > OUTLIER_SIGMAS]))
        return found, float(sigmas.max()), of_bins

    def reject(self, cutout: Cutout, outliers: _Outliers) -> int:
        """Flag what was found, and the neighbours of single pixels. Return how many that makes."""
        side = self._side
        corners = side * np.array(np.divmod(np.flatnonzero(outliers.bins), outliers.bins.shape[1]))
        squares = [
            (np.array(first)[..., None] + np.indices((size, size)).reshape(2, 1, -1)).reshape(2, -1)
            for first, size in ((corners, side), (np.subtract(outliers.pixels, 1), 3))
        ]
        indices = np.ravel_multi_index(np.hstack(squares), cutout.pixels.shape, "clip")
        return cutout.reject(indices[self._checked.flat[indices]])


def _mark_trails(bins: Array, sigmas: Array) -> None:
    """Mark the bins on trails that are too faint to stand out in any one patch."""
    patches = summed(sigmas) / 3
    seeds = patches > TRAIL_SEED_SIGMAS
    if not seeds.any():
        return
    rows, columns = np.divmod(np.flatnonzero(seeds & (patches == dilated(patches))), bins.shape[1])
    for line in find_lines(patches, 1 / BIN_FWHM, (columns, rows)):
        bins |= line.distance(*np.indices(bins.shape)[::-1]) < TRAIL_REACH


def _beyond_static(light: Array, residual: Array, static: Array) -> Array:
    """Return how far an excess is above the static light, or a deficit below the background."""
    return np.where(residual > 0, light - np.maximum(static, 0), -light)


@compiled
def _bin_residuals(
    pixels: Array,
    predicted: Array,
    variance: Array,
    limit: float,
    side: int,
    sums: Array,
    indices_over: Array,
) -> int:
    """Sum by bins the pixels less the prediction, the pixels, and the variance.

    List the pixels whose squared residual is over `limit` variances, and return how many they are.
    """
    width, count, most = pixels.shape[1], 0, np.float32(limit)
    lines = np.zeros((3, width), np.float32)
    residuals, lights, variances = lines[0], lines[1], lines[2]
    for row in range(pixels.shape[0]):
        values, model, noise = pixels[row], predicted[row], variance[row]
        exceeding = 0
        for i in range(width):
            residuals[i] += values[i] - model[i]
            exceeding += (values[i] - model[i]) ** 2 > most * noise[i]
        for i in range(width):
            lights[i] += values[i]
            variances[i] += noise[i]
        for i in range(width if exceeding else 0):
            if (values[i] - model[i]) ** 2 > most * noise[i] > 0:
                indices_over[count] = row * width + i
                count += 1
        if row % side == side - 1:
            for plane in range(3):
                line, total = lines[plane], sums[plane, row // side]
                for first in range(side):
                    for i in range(len(total)):
                        total[i] += line[np.uintp(side * i + first)]
                for i in range(width):
                    line[i] = 0
    return count
