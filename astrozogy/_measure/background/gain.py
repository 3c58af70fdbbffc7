"""The noise that sources add, by photon transfer on the image's own bright pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from astrozogy._common.arrays import Array
from astrozogy._measure.background.mesh import SmoothMap
from astrozogy._measure.background.noise import SkyNoise
from astrozogy._measure.background.patches import PatchSample, image_stamps
from astrozogy._read.image import Image

#: Differences of this order along both axes leave a star's noise, and hardly any of its light.
ORDER = 6
#: Neighbouring differences share their pixels: about this many make one independent sample.
SAMPLES_PER_FREEDOM = 12
#: How many bright spots are used, and the radius of each.
MOST_SPOTS, REACH = 150, 10
#: Samples fainter than so many sigmas of the sky cannot be told from hot pixels.
FAINTEST = 4
#: A pixel that exceeds that and this many times the median around it is hot.
HOT = 2
#: A square this many times its expectation is junk: noise gets there once in 2000 times.
OUTLIER = 12
#: The median of the square of a standard normal value.
MEDIAN_SQUARE = 0.455
#: This share of the light that leaks through the filter may be mistaken for noise.
LEAK_DOUBT = 0.3
#: Stars leak little if smoothing keeps this share of their peaks; then a leak needs so many sigmas.
SAMPLED, LEAK_SIGMAS = 0.72, 1.5
#: A header's gain is plainly wrong if it is off by this factor and by so many sigmas.
WRONG_FACTOR, WRONG_SIGMAS = 1.5, 4
#: One sigma will do if it is also this many times what the sky's own noise allows.
ABSURD_FACTOR = 10
#: The sky includes a bias level if sources seem this many times noisier than it implies.
PEDESTAL = 3
#: Few skies are quieter than so many electrons. A doubtful slope that says so is leaked light.
QUIETEST = 3


@dataclass(frozen=True)
class Slope:
    """The variance that a unit of light adds, which is the inverse of the gain."""

    value: float = 0.0
    error: float = np.inf

    def allows(self, value: float, factor: float) -> bool:
        """Return whether a value agrees, within the error or within a factor."""
        near = value / factor <= self.value <= value * factor
        return near or abs(value - max(self.value, 0)) < WRONG_SIGMAS * self.error


def find_gain(
    image: Image, patches: PatchSample, sky: SmoothMap, noise: SkyNoise, saturation: float | None
) -> float | None:
    """Return the header's gain unless the pixels deny it, or None if sources add no noise."""
    # A mosaic passes the filter as if it were noise.
    slope = Slope() if patches.evened else _photon_transfer(image, patches, sky, noise, saturation)
    level, variance = np.median(sky.values), np.median(noise.variance.values)
    if np.sqrt(variance) / QUIETEST < slope.value < WRONG_SIGMAS * slope.error:
        slope = Slope()
    has_sky = level > FAINTEST * np.sqrt(variance)
    lowest = patches.origin + patches.unit * patches.lit.min(initial=np.inf)
    if not has_sky and level > 0 and lowest > -0.01 * np.sqrt(variance):
        # A faint sky without negative pixels is photon counts, whose noise gives the gain, unless
        # it was merely clipped at zero.
        clipped = slope.value > WRONG_SIGMAS * slope.error and not slope.allows(variance / level, 3)
        return 1 / slope.value if clipped else float(level / variance)
    if image.gain and slope.allows(1 / image.gain, WRONG_FACTOR):
        # CMOS cameras write their amplifier's setting as GAIN. Few stars cannot deny that alone.
        absurd = has_sky and image.gain > ABSURD_FACTOR * level / variance
        if not (absurd and slope.value - slope.error > 1 / image.gain):
            return image.gain
    if slope.value > 3 * slope.error:
        return 1 / slope.value
    # Too little light to be sure. The sky's own noise gives a hint, unless it sits on a pedestal.
    if has_sky and slope.allows(variance / level, 1):
        on_pedestal = slope.value > max(slope.error, PEDESTAL * variance / level)
        return 1 / slope.value if on_pedestal else float(level / variance)
    return 1 / slope.value if slope.value > 2 * slope.error else None


def _photon_transfer(
    image: Image, patches: PatchSample, sky: SmoothMap, noise: SkyNoise, saturation: float | None
) -> Slope:
    """Fit the power of a checkerboard filter against the light beneath it."""
    rows, columns = patches.grid.middles
    level, variance = sky.at(rows, columns), noise.variance.at(rows, columns)
    light = np.nan_to_num(patches.means - level)
    i, j = np.nonzero((light == ndimage.maximum_filter(light, 3)) & (light > 0))
    brightest = np.argsort(-light[i, j], kind="stable")[:MOST_SPOTS]
    i, j = i[brightest], j[brightest]
    x, y = columns[j], rows[i]

    spots, bad = image_stamps(image, x, y, REACH)
    if saturation is not None:
        bad |= spots > level[i, j, None, None] / 4 + 0.75 * saturation
    sigma = np.sqrt(np.maximum(variance[i, j, None, None], noise.variance.values.min()))
    spots = np.where(bad, 0, spots - level[i, j, None, None]) / sigma
    around = _median_around(spots)
    bad |= spots > FAINTEST + HOT * np.maximum(around, 0)

    taps = np.diff(np.eye(2 * REACH + 1), ORDER, axis=0) / np.sqrt(special.comb(2 * ORDER, ORDER))
    power, beneath = (taps @ spots @ taps.T) ** 2, taps**2 @ spots @ taps.T**2
    used = (abs(taps) @ bad @ abs(taps.T) == 0) & (beneath > FAINTEST)
    if used.sum() < 2 * SAMPLES_PER_FREEDOM:
        return Slope()
    typical = float(np.median(sigma))
    light, leak = beneath * typical / sigma, (abs(taps) @ spots @ abs(taps.T)) ** 2
    sampled = around[:10].max(axis=(1, 2)).sum() > SAMPLED * spots[:10].max(axis=(1, 2)).sum()
    proof = LEAK_SIGMAS if sampled else 0
    value, error = _fit(power[used] * noise.correlation, light[used], leak[used], proof)
    return Slope(value * typical, error * typical)


def _median_around(spots: Array) -> Array:
    """Return the median of the medians of the three rows about each pixel, which is quick."""
    for axis in (1, 2):
        before, after = np.roll(spots, 1, axis), np.roll(spots, -1, axis)
        spots = np.clip(spots, np.minimum(before, after), np.maximum(before, after))
    return spots


def _fit(power: Array, light: Array, leak: Array, proof: float) -> tuple[float, float]:
    """Fit power = 1 + a light + b leak, and return a with its error.

    The last term takes up what passes the filter of undersampled stars and of an uneven flat field.
    It is only roughly right, so samples count for less where it is large. With few stars it is hard
    to tell from the other, so it is left out unless it reaches `proof` sigmas.
    """
    scales = np.array([light.mean(), leak.mean()])
    design = np.column_stack([light, leak]) / scales
    noise, leaked = 1 + light * max(np.median((power / MEDIAN_SQUARE - 1) / light), 0), 0 * leak
    for _ in range(8):
        expected = noise + leaked
        weighted = design.T * (power < OUTLIER * expected) / (noise + 3 * leaked) ** 2
        covariance = np.linalg.pinv(weighted @ design)
        linear, square = covariance @ weighted @ (power - 1)
        doubts = np.sqrt(2 * SAMPLES_PER_FREEDOM * abs(np.diag(covariance)))
        if square < proof * doubts[1]:
            information = weighted[0] @ design[:, 0]
            linear, square = weighted[0] @ (power - 1) / information, 0
            doubts[0] = np.sqrt(2 * SAMPLES_PER_FREEDOM / information) if proof else doubts[0]
        noise = np.sqrt(noise * (1 + max(linear, 0) * design[:, 0]))
        leaked = square * design[:, 1]
    mistaken = LEAK_DOUBT * (weighted[0] @ leaked) / (weighted[0] @ design[:, 0])
    error = np.hypot(doubts[0], mistaken)
    return float(linear / scales[0]), float(error / scales[0])
