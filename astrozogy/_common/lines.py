"""Find long lines, such as satellite trails, in a matched-filtered map.

A Radon transform about each seed gives a direction. The line is then followed both ways, through
gaps and down to the noise, and refitted each time that its reach doubles. Lengths are in FWHM of
the PSF.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, bands, nearest_pixels, read_only
from astrozogy._common.statistics import median, row_medians
from astrozogy._common.threads import compiled, thread_map

#: The least length. A shorter line cannot be told from an arc of a ring.
SHORTEST = 20.0
#: The radius of the Radon transform, and enough directions that one stays on any line so far.
RADON_RADIUS, DIRECTIONS = 12.0, np.exp(2j * np.pi * np.arange(120) / 120)
#: The spacing of samples along a line, and the length over which filtering correlates them.
STEP, CORRELATION_LENGTH = 0.5, 1.5
#: The offsets at which a line is sampled across its length. A strip is the map on such lanes, of
#: shape (lanes, places along the line).
LANES = np.linspace(-2.5, 2.5, 21)
#: The lanes that hold a line's light; and the middle one with those that hold only its background.
_CORE, _RIDGE = abs(LANES) <= 1.25, (LANES == 0) | (abs(LANES) >= 1.75)
#: The significance of a line as a whole at which it is followed, and at which it is accepted.
SEED_SIGMAS, DETECTION_SIGMAS = 5.5, 6.5
#: No sample counts for more sigmas than this, so that a bright star does not pass for a line.
CLIP_SIGMAS = 4.0
#: A line that bows by so much is an arc, unless it is long enough for the optics to bend it.
GREATEST_BOW, BENDABLE_LENGTH = 0.4, 80.0

#: Given a line, places along it and lanes, returns the places that have data and the strip there.
Sampler = Callable[["Line", Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Line:
    """A gently curved line. Places are given along and across a straight axis, in FWHM."""

    #: x + iy of the axis's origin, and of a step of one FWHM along it.
    origin: complex
    step: complex
    #: The line's offset from the axis at a place t along it is curve @ (1, t, t^2).
    curve: Array
    start: float
    end: float
    #: 1 for a bright line and -1 for a dark one.
    sign: float

    @property
    def along(self) -> Array:
        """Evenly spaced places from the start to the end."""
        return np.arange(self.start, self.end + STEP / 2, STEP)

    def pixels(self, along: Array, across: Array | float = 0.0) -> tuple[Array, Array]:
        """Return x and y of places on or beside the line."""
        offset = along + 1j * (across + self._offset(along))
        place = self.origin + offset * self.step
        return place.real, place.imag

    def places(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return how far along and across the line positions lie."""
        offset = (x + 1j * y - self.origin) / self.step
        return offset.real, offset.imag - self._offset(offset.real)

    def distance(self, x: Array, y: Array) -> Array:
        """Return the distance of positions from the line or its nearer end, in FWHM."""
        along, across = self.places(x, y)
        return np.hypot(along - np.clip(along, self.start, self.end), across)

    def footprint(self, reach: float) -> tuple[Array, Array]:
        """Return x and y of a band of pixels that holds all within some FWHM of the line.

        Each pixel is given once. They may lie beyond the frame.
        """
        # The band is a run of pixels along the nearer axis, each with a column of pixels across.
        slant = abs(self.step) / max(abs(self.step.real), abs(self.step.imag))
        reach, steep = slant * reach, abs(self.step.imag) > abs(self.step.real)
        x, y = self.pixels(np.arange(self.start - reach, self.end + reach + STEP, STEP))
        major, minor = (y, x) if steep else (x, y)
        order, run = np.argsort(major), np.arange(math.floor(major.min()), major.max() + 1)
        half = math.ceil(reach * abs(self.step))
        band = np.rint(np.interp(run, major[order], minor[order])) + np.c_[-half : half + 1]
        run, band = np.tile(run, len(band)), band.ravel()
        return (band, run) if steep else (run, band)

    def _offset(self, along: Array) -> Array:
        return self.curve[0] + along * (self.curve[1] + along * self.curve[2])


def find_lines(
    sigmas: Array,
    fwhm: float,
    seeds: tuple[Array, Array] | None = None,
    visible: Callable[[Array, Array], Array] | None = None,
) -> list[Line]:
    """Return each long line of a map once.

    Parameters
    ----------
    sigmas : (rows, columns) array
        An image correlated with its PSF, over the noise of that. NaN marks missing data.
    fwhm : float
        The width of the PSF, in the map's pixels.
    seeds : pair of arrays, optional
        x and y of the peak pixels, of either sign, through which to look, best first. The
        default is every positive peak above 3 sigma.
    visible : callable, optional
        Whether the map has data at positions.
    """
    sigmas = read_only(sigmas, np.float32)

    def sample(line: Line, along: Array, lanes: Array) -> tuple[Array, Array]:
        x, y = line.pixels(along, lanes[:, None])
        strip = ndimage.map_coordinates(sigmas, [y, x], order=1, cval=np.nan)
        missing, middle = np.isnan(strip), len(lanes) // 2
        strip[missing], seen = 0, ~missing[middle]
        if visible:
            seen &= visible(x[middle], y[middle])
        return along[seen], line.sign * strip[:, seen]

    if seeds is None:
        known = np.nan_to_num(sigmas)
        rows, columns = np.nonzero((known > 3) & (known == ndimage.maximum_filter(known, 3)))
        seeds = columns, rows

    x, y = np.array(seeds, np.intp)
    parts = bands((len(x), len(DIRECTIONS)), 2**15)
    found = thread_map(lambda part: _radon_directions(sigmas, fwhm, x[part], y[part]), parts)
    directions = np.concatenate([np.zeros(0, complex), *found])
    x, y, directions = (each[directions != 0] for each in (x, y, directions))
    signs = np.sign(sigmas[y, x])

    lines: list[Line] = []
    while directions.any():
        k = np.argmax(directions != 0)
        guess = Line(x[k] + 1j * y[k], directions[k] * fwhm, np.zeros(3), 0, RADON_RADIUS, signs[k])
        line = _trace(guess, sample)
        near = (line.distance(x, y) < LANES[-1]) & (signs == line.sign)
        if _is_line(line, sample) and not any(_contains(other, line) for other in lines):
            lines = [*(other for other in lines if not _contains(line, other)), line]
        else:
            # Seeds that point the same way would lead to the same end.
            near &= abs((directions * fwhm / line.step).imag) < 0.1
        directions[near], directions[k] = 0, 0
    return lines


def running_median(ridge: Array) -> Array:
    """Return the median of the samples along a line, over `SHORTEST` about each."""
    return ndimage.median_filter(ridge, round(SHORTEST / STEP), mode="mirror")


def _contains(line: Line, other: Line) -> bool:
    """Return whether another line is just a stretch or a side lobe of this one."""
    return bool(np.mean(line.distance(*other.pixels(other.along)) < LANES[-1]) > 0.8)


def _radon_directions(sigmas: Array, fwhm: float, x: Array, y: Array) -> Array:
    """Return the unit complex direction of each seed's highest ray, or 0 if none is significant.

    A ray starts clear of the seed's own light, and has two samples to a correlation length. So the
    sum of its n samples has the variance 2 n.
    """
    radii = np.arange(2, RADON_RADIUS, CORRELATION_LENGTH / 2) * fwhm
    steps = np.round(DIRECTIONS[:, None] * radii)
    # A bright seed is dimmed to twice the clip, so that its line stands above its own wings.
    heights = sigmas[y, x].astype(float)
    scales = np.sign(heights) / np.maximum(abs(heights) / (2 * CLIP_SIGMAS), 1)
    one_way = np.empty((len(x), len(DIRECTIONS)))
    dx, dy = np.array([steps.real, steps.imag], np.intp)
    _clipped_ray_sums(sigmas, x, y, scales, dx, dy, one_way)
    one_way /= math.sqrt(2 * len(radii))
    # A line stands above the rays 24 degrees to each side of it, as a glow or its edge does not.
    one_way -= np.maximum(*(np.roll(one_way, turn, axis=1) for turn in (-8, 8))).clip(0)
    both_ways = (one_way + np.roll(one_way, len(DIRECTIONS) // 2, axis=1)) / math.sqrt(2)
    scores = np.maximum(one_way, both_ways)
    found = scores.max(axis=1) > SEED_SIGMAS
    directions = np.zeros(len(x), complex)
    # On a bright line several directions reach the clip, and the median decides.
    rays = nearest_pixels(sigmas, x[found, None, None] + dx, y[found, None, None] + dy)
    scores = scores[found] + scales[found, None] * row_medians(np.nan_to_num(rays))
    directions[found] = DIRECTIONS[np.argmax(scores, axis=1)]
    return directions


@compiled
def _clipped_ray_sums(
    image: Array, x: Array, y: Array, scales: Array, dx: Array, dy: Array, out: Array
) -> None:
    """Sum the scaled and clipped pixels about each seed, at offsets of shape (rays, samples)."""
    height, width = image.shape
    for n in range(len(x)):
        for ray in range(len(dx)):
            total = 0.0
            for k in range(dx.shape[1]):
                row, column = y[n] + dy[ray, k], x[n] + dx[ray, k]
                if 0 <= row < height and 0 <= column < width:
                    value = scales[n] * image[row, column]
                    if not math.isnan(value):
                        total += min(max(value, -CLIP_SIGMAS), CLIP_SIGMAS)
            out[n, ray] = total


def _trace(line: Line, sample: Sampler) -> Line:
    """Return the whole line of which a stretch is given, or give up once it is clearly short."""
    reach = RADON_RADIUS
    while reach < 2 * max(-line.start, line.end):
        reach *= 2
        line = _fit_ends(_fit_curve(line, sample), sample, reach)
        if line.end - line.start < 0.75 * SHORTEST:
            return line
    if line.end - line.start < SHORTEST:
        return line
    return _fit_curve(_fit_curve(line, sample), sample)


def _ridge(strip: Array) -> Array:
    """Return the middle lane of a strip on the `_RIDGE` lanes, less the mean of the others."""
    middle = strip[len(strip) // 2]
    return middle - (strip.sum(axis=0) - middle) / (len(strip) - 1)


def _centroid_curve(along: Array, strip: Array, degree: int) -> Array:
    """Fit a polynomial to the centroids across a strip on the `_CORE` lanes, as in `Line.curve`."""
    light = strip.sum(axis=0)
    light = np.maximum(light, max(median(light), 1))
    centroids = (LANES[_CORE] @ strip / light).clip(-1, 1)
    powers, curve = np.vander(along, degree + 1, increasing=True), np.zeros(3)
    curve[: degree + 1] = np.linalg.solve(powers.T @ powers, centroids @ powers)
    return curve


def _fit_curve(line: Line, sample: Sampler) -> Line:
    """Return a line moved onto the centroids of its light."""
    along, strip = sample(line, line.along, LANES[_CORE])
    if len(along) < 4:
        return line
    degree = 2 if along[-1] - along[0] > BENDABLE_LENGTH else 1
    return replace(line, curve=line.curve + _centroid_curve(along, strip, degree))


def _fit_ends(line: Line, sample: Sampler, reach: float) -> Line:
    """Return a line with its ends at the most likely places within reach of its origin.

    For a line of height h, the log-likelihood of an end is h times the sum of (ridge - h / 2) up
    to it. A line that fades is followed for as long as it keeps half of `CLIP_SIGMAS`.
    """
    along, strip = sample(line, np.arange(-reach, reach + STEP / 2, STEP), LANES[_RIDGE])
    ridge, known = _ridge(strip), (along >= line.start) & (along <= line.end)
    if not known.any():
        return replace(line, end=line.start)
    half = min(max(median(ridge[known]), 1), CLIP_SIGMAS) / 2
    total = np.cumsum((ridge - half).clip(-CLIP_SIGMAS, half + 1))
    seed = np.argmin(abs(along))
    first, last = np.argmin(total[: seed + 1]), seed + np.argmax(total[seed:])
    return replace(line, start=float(along[first]), end=float(along[last]))


def _is_line(line: Line, sample: Sampler) -> bool:
    """Return whether it is long and strong, and no arc, edge of a glow or row of stars."""
    if line.end - line.start < SHORTEST:
        return False
    along, strip = sample(line, line.along, LANES)
    if len(along) * STEP < SHORTEST:
        return False
    # A bright star on the line or beside it says nothing for or against it.
    ridge = _ridge(strip[_RIDGE])
    height = np.median(ridge)
    clear = ~ndimage.maximum_filter1d(abs(ridge - height) > abs(height) + CLIP_SIGMAS, 7)
    along, strip, ridge, length = along[clear], strip[:, clear], ridge[clear], clear.sum() * STEP
    if length < SHORTEST / 2:
        return False
    height, (left, middle, right) = np.median(ridge), np.median(strip[[1, len(LANES) // 2, -2]], 1)
    bow = abs(_centroid_curve(along, strip[_CORE], 2)[2]) * (np.ptp(along) / 2) ** 2
    return bool(
        height * math.sqrt(length / CORRELATION_LENGTH) > DETECTION_SIGMAS
        and max(left, right) < middle / 2
        and bow < GREATEST_BOW + 1 / height
        and not _is_row_of_points(ridge)
    )


def _is_row_of_points(ridge: Array) -> bool:
    """Return whether point sources at a ridge's peaks fit it better than its running median."""
    peaks = (ridge == ndimage.maximum_filter1d(ridge, 5)) & (ridge > 0)
    # The autocorrelation of a Gaussian PSF, which is how a point source looks in the map.
    points = np.convolve(ridge * peaks, 0.25 ** (np.arange(-6, 7) * STEP) ** 2, "same")
    smooth = running_median(ridge)
    gain = np.sum((ridge - smooth) ** 2 - (ridge - points) ** 2) * STEP / CORRELATION_LENGTH
    # Each point has two parameters.
    return bool(gain > 2 * peaks.sum())
