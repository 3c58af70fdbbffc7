"""The noise that sources add, by photon transfer on the image's own bright pixels."""

from typing import NamedTuple

import numpy as np
from scipy import special

from astrozogy._common.arrays import Array
from astrozogy._common.neighbours import dilated
from astrozogy._common.robust_fit import OUTLIER_SIGMAS
from astrozogy._common.statistics import MAD_TO_SIGMA, median
from astrozogy._measure.background.mesh import SmoothMap
from astrozogy._measure.background.noise import SkyNoise
from astrozogy._measure.background.patches import MOST_SPOTS, SPOT_RADIUS, PatchSample, spot_stamps
from astrozogy._read.image import Image

#: Differences of this order along both axes leave a star's noise, and hardly any of its light.
ORDER = 6
#: Neighbouring differences share their pixels: about this many make one independent sample.
SAMPLES_PER_FREEDOM = 12
#: Samples fainter than so many sigmas of the sky cannot be told from hot pixels.
LEAST_SIGMAS = 4
#: A pixel that exceeds that and this many times the median around it is hot.
HOT_PIXEL_RATIO = 2
#: This share of the light that leaks through the filter may be mistaken for noise.
LEAK_ERROR = 0.3
#: Stars leak little if smoothing keeps this share of their peaks; then a leak needs so many sigmas.
SAMPLED_SHARE, LEAK_SIGMAS = 0.72, 1.5
#: Photon transfer has a systematic error of this fraction.
TRANSFER_ERROR = 0.15
#: Without other evidence the sky's noise is log-normal about so many electrons, with this sigma.
USUAL_NOISE, NOISE_SPREAD = 20, 1.2
#: Few skies are noisier than so many electrons. A gain that says so is an amplifier's setting, or
#: takes a bias level for light.
MOST_NOISE = 200
#: The prior odds, against any other gain, of the header's, of the sky over its variance, of none.
HEADER_ODDS, SKY_ODDS, NO_GAIN_ODDS = 100, 2, 1.5


class Slope(NamedTuple):
    """The variance that a unit of light adds, which is the inverse of the gain."""

    value: float
    error: float


def most_likely_gain(
    image: Image, patches: PatchSample, sky: SmoothMap, noise: SkyNoise, transfer: Slope | None
) -> float | None:
    """Return the posterior median of the gain, or None if sources add no noise.

    The likelihood is that of photon `transfer`. It is often weak, and then the prior decides: the
    header, or the sky's own noise.
    """
    level, sigma = sky.typical, np.sqrt(noise.variance.typical)
    # A faint sky without negative pixels is photon counts. Otherwise it may have been removed.
    counts = patches.origin + patches.unit * patches.varied.min(initial=np.inf) > -0.01 * sigma
    has_sky = level > (0 if counts else LEAST_SIGMAS * sigma)

    # The prior is discrete: a grid of log-normal slopes, a slope of zero, and the favoured ones.
    steps = np.linspace(-4, 4, 161)
    slopes = [*(sigma / USUAL_NOISE * np.exp(NOISE_SPREAD * steps)), 0.0]
    weights = [*special.softmax(-(steps**2) / 2), NO_GAIN_ODDS / (1 + 30 * has_sky)]
    for gain, weight in ((has_sky * level / sigma**2, SKY_ODDS), (image.gain, HEADER_ODDS)):
        if gain:
            slopes.append(1 / gain)
            weights.append(weight / (1 + has_sky * (gain * sigma / MOST_NOISE) ** 4))
    odds = np.log(weights)
    if transfer:
        variance = transfer.error**2 + (TRANSFER_ERROR * np.array(slopes)) ** 2
        odds -= ((transfer.value - np.array(slopes)) ** 2 / variance + np.log(variance)) / 2
    order = np.argsort(slopes)
    best = order[np.searchsorted(np.cumsum(special.softmax(odds[order])), 0.5)]
    if image.gain and best == len(slopes) - 1:
        return image.gain
    return float(1 / slopes[best]) if slopes[best] else None


def photon_transfer(
    image: Image, patches: PatchSample, sky: SmoothMap, noise: SkyNoise, saturation: float | None
) -> Slope | None:
    """Fit the power that passes a checkerboard filter against the light, on the brightest spots."""
    rows, columns = patches.grid.middles
    level, variance = sky.at(rows, columns), noise.variance.at(rows, columns)
    light = np.fmax(patches.means - level, 0)
    i, j = np.nonzero((light == dilated(light)) & (light > 0))
    brightest = np.argsort(-light[i, j], kind="stable")[:MOST_SPOTS]
    i, j = i[brightest], j[brightest]

    # The spots are in sigmas of the sky, above the sky.
    spots, level = spot_stamps(image, columns[j], rows[i]), level[i, j, None, None]
    good = spots <= (np.inf if saturation is None else level / 4 + 0.75 * saturation)
    sigma = np.sqrt(np.maximum(variance[i, j, None, None], noise.variance.values.min()))
    spots = np.where(good, spots - level, 0) / sigma
    around = _median_around(spots)
    good &= spots <= LEAST_SIGMAS + HOT_PIXEL_RATIO * np.maximum(around, 0)

    # Where there are many bright spots, every second difference along each axis is enough.
    step = 1 + int(np.sum(around.max(axis=(1, 2)) > 2 * LEAST_SIGMAS) > MOST_SPOTS / 3)
    taps = np.diff(np.eye(2 * SPOT_RADIUS + 1), ORDER, axis=0)[step - 1 :: step]
    taps /= np.linalg.norm(taps[0])

    def filtered(stack: Array, matrix: Array) -> Array:
        return matrix @ stack @ matrix.T.copy()

    beneath = filtered(spots, taps**2)
    used = (filtered(~good, abs(taps)) == 0) & (beneath > LEAST_SIGMAS)
    if used.sum() * step**2 < 2 * SAMPLES_PER_FREEDOM:
        return None
    power, leak = filtered(spots, taps)[used] ** 2, filtered(spots, abs(taps))[used] ** 2
    typical = median(sigma)
    sampled = around[:10].max(axis=(1, 2)).sum() > SAMPLED_SHARE * spots[:10].max(axis=(1, 2)).sum()
    light = (beneath * (typical / sigma))[used]
    slope = _fit_slope(power * noise.correlation, light, leak, LEAK_SIGMAS * sampled)
    return Slope(slope.value * typical, slope.error * typical / step)


def _median_around(spots: Array) -> Array:
    """Return the median of the medians of the three rows about each pixel, which is quick."""
    for axis in (1, 2):
        before, after = np.roll(spots, 1, axis), np.roll(spots, -1, axis)
        spots = np.clip(spots, np.minimum(before, after), np.maximum(before, after))
    return spots


def _fit_slope(power: Array, light: Array, leak: Array, leak_sigmas: float) -> Slope:
    """Fit power = 1 + a light + b leak by iteratively reweighted least squares, and return a.

    The last term takes up what passes the filter of undersampled stars and of an uneven flat field.
    It is only roughly right, so samples count for less where it is large. With few stars it is hard
    to tell from the other, so it is left out unless it reaches `leak_sigmas`.
    """
    scales = np.array([light.mean(), leak.mean()])
    design = np.column_stack([light, leak]) / scales
    noise, leaked = 1 + light * max(median((power * MAD_TO_SIGMA**2 - 1) / light), 0), 0 * leak
    for _ in range(8):
        expected = noise + leaked
        weighted = design.T * (power < OUTLIER_SIGMAS**2 * expected) / (noise + 3 * leaked) ** 2
        covariance = np.linalg.pinv(weighted @ design, hermitian=True)
        linear, square = covariance @ weighted @ (power - 1)
        errors = np.sqrt(2 * SAMPLES_PER_FREEDOM * abs(np.diag(covariance)))
        if square < leak_sigmas * errors[1]:
            information = weighted[0] @ design[:, 0]
            linear, square = weighted[0] @ (power - 1) / information, 0
            errors[0] = np.sqrt(2 * SAMPLES_PER_FREEDOM / information) if leak_sigmas else errors[0]
        noise = np.sqrt(noise * (1 + max(linear, 0) * design[:, 0]))
        leaked = square * design[:, 1]
    mistaken = LEAK_ERROR * (weighted[0] @ leaked) / (weighted[0] @ design[:, 0])
    error = np.hypot(errors[0], mistaken)
    return Slope(float(linear / scales[0]), float(error / scales[0]))
