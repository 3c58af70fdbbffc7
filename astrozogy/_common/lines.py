"""Find long lines, such as satellite trails, in a matched-filtered map.

A Radon transform about each seed gives a direction. The line is then followed both ways, through
gaps and down to the noise, and refitted each time that its reach doubles. Lengths are in FWHM of
the PSF.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from astrozogy._common.arrays import Array, bands, stamps

#: The least length. A shorter line cannot be told from an arc of a ring.
SHORTEST = 20.0
#: The radius of the Radon transform, and enough directions that one stays on any line so far.
RADON_RADIUS, DIRECTIONS = 12.0, np.exp(2j * np.pi * np.arange(120) / 120)
#: The spacing of samples along a line, and the length over which filtering correlates them.
STEP, CORRELATION_LENGTH = 0.5, 1.5
#: The offsets at which a line is sampled across its length.
LANES = np.linspace(-2.5, 2.5, 21)
#: The significance of a line as a whole at which it is followed, and at which it is accepted.
SEED_SIGMAS, DETECTION_SIGMAS = 5.5, 6.5
#: No sample counts for more sigmas than this, so that a bright star does not pass for a line.
CLIP_SIGMAS = 4.0
#: A line that bows by so much is an arc, unless it is long enough for the optics to bend it.
GREATEST_BOW, BENDABLE_LENGTH = 0.4, 80.0

#: Gives the map at positions by lane and place, and NaN where there are no data.
Sampler = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Line:
    """A gently curved line. Places are given along and across a straight axis, in FWHM."""

    #: x + iy of the axis's origin, and of a step of one FWHM along it.
    origin: complex
    step: complex
    #: The polynomial in the place along the axis that gives the line's offset from it.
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
        offset = along + 1j * (across + polynomial.polyval(along, self.curve))
        place = self.origin + offset * self.step
        return place.real, place.imag

    def places(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return how far along and across the line positions lie."""
        offset = (x + 1j * y - self.origin) / self.step
        return offset.real, offset.imag - polynomial.polyval(offset.real, self.curve)

    def distance(self, x: Array, y: Array) -> Array:
        """Return the distance of positions from the line or its nearer end, in FWHM."""
        along, across = self.places(x, y)
        return np.hypot(along - np.clip(along, self.start, self.end), across)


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

    def sample(x: Array, y: Array) -> Array:
        values = ndimage.map_coordinates(sigmas, [y, x], order=1, cval=np.nan)
        if visible:
            values[:, ~visible(x[len(x) // 2], y[len(y) // 2])] = np.nan
        return values

    if seeds is None:
        known = np.nan_to_num(sigmas)
        rows, columns = np.nonzero((known > 3) & (known == ndimage.maximum_filter(known, 3)))
        seeds = columns, rows
    x, y = np.asarray(seeds, int)
    signs, directions = np.sign(sigmas[y, x]), np.zeros(len(x), complex)
    # A bright seed is dimmed to twice the clip, so that its line stands above its own wings.
    scales = signs / np.maximum(abs(sigmas[y, x]) / (2 * CLIP_SIGMAS), 1)
    steps = DIRECTIONS[:, None] * np.arange(2, RADON_RADIUS, CORRELATION_LENGTH / 2) * fwhm
    for part in bands((len(x), math.ceil(2 * RADON_RADIUS * fwhm) ** 2), 2**21):
        around = stamps(sigmas, x[part], y[part], reach := math.ceil(RADON_RADIUS * fwhm))
        rays = around[:, *np.rint([steps.imag, steps.real]).astype(int) + reach]
        directions[part] = _best_directions(np.nan_to_num(scales[part, None, None] * rays))

    lines: list[Line] = []
    while directions.any():
        k = np.argmax(directions != 0)
        guess = Line(x[k] + 1j * y[k], directions[k] * fwhm, np.zeros(3), 0, RADON_RADIUS, signs[k])
        line = _followed(guess, sample)
        near = (line.distance(x, y) < LANES[-1]) & (signs == line.sign)
        if _is_line(line, sample) and not any(_holds(other, line) for other in lines):
            lines = [*(other for other in lines if not _holds(line, other)), line]
        else:
            # Seeds that point the same way would lead to the same end.
            near &= abs((directions * fwhm / line.step).imag) < 0.1
        directions[near], directions[k] = 0, 0
    return lines


def _holds(line: Line, other: Line) -> bool:
    """Return whether another line is just a stretch or a side lobe of this one."""
    return bool(np.mean(line.distance(*other.pixels(other.along)) < LANES[-1]) > 0.8)


def _best_directions(rays: Array) -> Array:
    """Return the direction of each seed's highest ray, or 0 if none is significant.

    `rays` is the map by seed, direction and radius, at two samples to a correlation length.
    """
    one_way = rays.clip(-CLIP_SIGMAS, CLIP_SIGMAS).sum(axis=2) / math.sqrt(2 * rays.shape[2])
    # A line stands above the rays to both sides of it, as a glow or its edge does not.
    one_way -= np.maximum(*(np.roll(one_way, turn, axis=1) for turn in (-8, 8))).clip(0)
    both_ways = (one_way + np.roll(one_way, len(DIRECTIONS) // 2, axis=1)) / math.sqrt(2)
    scores = np.maximum(one_way, both_ways)
    found = scores.max(axis=1) > SEED_SIGMAS
    directions = np.zeros(len(rays), complex)
    # On a bright line several directions reach the clip, and the median decides.
    merit = scores[found] + np.median(rays[found], axis=2)
    directions[found] = DIRECTIONS[np.argmax(merit, axis=1)]
    return directions


def _followed(line: Line, sample: Sampler) -> Line:
    """Return the whole line of which a stretch is given."""
    reach = RADON_RADIUS
    while reach < 2 * max(-line.start, line.end):
        reach *= 2
        line = _extended(_centred(line, sample), sample, reach)
        if line.end - line.start < 0.75 * SHORTEST:
            return line
    return _centred(_centred(line, sample), sample)


def _strip(line: Line, sample: Sampler) -> tuple[Array, Array]:
    """Return the places along a line that have data, and the map there by lane and place."""
    strip = line.sign * sample(*line.pixels(line.along, LANES[:, None]))
    seen = np.isfinite(strip[len(LANES) // 2])
    return line.along[seen], np.nan_to_num(strip[:, seen])


def _ridge(strip: Array) -> Array:
    """Return the height of a strip's middle lane above the outer ones."""
    return strip[len(LANES) // 2] - strip[abs(LANES) >= 1.75].mean(axis=0)


def _offsets(strip: Array) -> Array:
    """Return the centroid across a strip at each place."""
    inner = abs(LANES) <= 1.25
    light = strip[inner].sum(axis=0)
    return (LANES[inner] @ strip[inner] / np.maximum(light, max(np.median(light), 1))).clip(-1, 1)


def _centred(line: Line, sample: Sampler) -> Line:
    along, strip = _strip(line, sample)
    if len(along) < 4:
        return line
    degree = 2 if np.ptp(along) > BENDABLE_LENGTH else 1
    change = polynomial.polyfit(along, _offsets(strip), degree)
    return replace(line, curve=line.curve + np.pad(change, (0, 2 - degree)))


def _extended(line: Line, sample: Sampler, reach: float) -> Line:
    """Move the ends to the most likely places within reach.

    For a line of height h, the log-likelihood of an end is h times the sum of (ridge - h / 2) up
    to it. A line that fades is followed for as long as it keeps half of `CLIP_SIGMAS`.
    """
    along, strip = _strip(replace(line, start=-reach, end=reach), sample)
    ridge, known = _ridge(strip), (along >= line.start) & (along <= line.end)
    if not known.any():
        return replace(line, end=line.start)
    half = np.clip(np.median(ridge[known]), 1, CLIP_SIGMAS) / 2
    total = np.cumsum(np.clip(ridge - half, -CLIP_SIGMAS, half + 1))
    seed = np.argmin(abs(along))
    first, last = np.argmin(total[: seed + 1]), seed + np.argmax(total[seed:])
    return replace(line, start=float(along[first]), end=float(along[last]))


def _is_line(line: Line, sample: Sampler) -> bool:
    """Return whether it is long and strong, and no arc, edge of a glow or row of stars."""
    if line.end - line.start < SHORTEST:
        return False
    along, strip = _strip(line, sample)
    if len(along) * STEP < SHORTEST:
        return False
    # A bright star on the line or beside it says nothing for or against it.
    ridge = _ridge(strip)
    outlying = abs(ridge - np.median(ridge)) > abs(np.median(ridge)) + CLIP_SIGMAS
    clear = ~ndimage.maximum_filter1d(outlying, 7)
    along, strip, length = along[clear], strip[:, clear], clear.sum() * STEP
    if length < SHORTEST / 2:
        return False
    ridge, profile = _ridge(strip), np.median(strip, axis=1)
    height = np.median(ridge)
    bow = abs(polynomial.polyfit(along, _offsets(strip), 2)[2]) * (np.ptp(along) / 2) ** 2
    return bool(
        height * math.sqrt(length / CORRELATION_LENGTH) > DETECTION_SIGMAS
        and max(profile[1], profile[-2]) < profile[len(LANES) // 2] / 2
        and bow < GREATEST_BOW + 1 / height
        and not _is_row_of_points(ridge)
    )


def _is_row_of_points(ridge: Array) -> bool:
    """Return whether point sources at a ridge's peaks fit it better than its running median."""
    peaks = (ridge == ndimage.maximum_filter1d(ridge, 5)) & (ridge > 0)
    # The autocorrelation of a Gaussian PSF, which is how a point source looks in the map.
    points = np.convolve(ridge * peaks, 0.25 ** (np.arange(-6, 7) * STEP) ** 2, "same")
    smooth = ndimage.median_filter(ridge, round(SHORTEST / STEP), mode="mirror")
    gain = np.sum((ridge - smooth) ** 2 - (ridge - points) ** 2) * STEP / CORRELATION_LENGTH
    # Each point has two parameters.
    return bool(gain > 2 * peaks.sum())
