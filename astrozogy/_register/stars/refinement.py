"""From a few coinciding sources to a map that is fitted on all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.robust_fit import MEDIAN_CHI_SQUARED
from astrozogy._register.geometry import chained, overlap, pixel_ratio, whole_pixel_matrix
from astrozogy._register.registration import Registration
from astrozogy._register.stars.models import Correction, fit_correction
from astrozogy._register.stars.points import Points, moved, plane

#: The fit uses at most so many pairs, the brightest.
MOST_PAIRS = 800
#: Each round can follow a distortion only a little beyond the sources that it has.
MOST_ROUNDS = 10
#: An offset of this many pixels, or this share of the FWHM, is not worth resampling for.
ONE_GRID_PIXELS, ONE_GRID_FWHM = 0.05, 0.02
#: Nor is one that the fit cannot tell from zero, up to what the matching of PSFs can take out.
LARGEST_IGNORED = 0.3
#: The atmosphere may move a star by this share of the FWHM, and its colour or variability may
#: change its flux by this factor.
SCINTILLATION_FWHM, FLUX_FACTOR = 0.1, 2.5
#: The scatter is quoted for this many sources at most, the best measured.
BRIGHT_SOURCES = 100


@dataclass(frozen=True, eq=False)
class StarMatch:
    """A first guess with its fitted correction."""

    guess: Registration
    correction: Correction
    #: The paired sources of each image, and what the map leaves between them.
    target: Points
    exposure: Points
    residuals: Array
    #: Points over the overlap, on the target.
    field: Array
    #: The exposure's pixels per pixel of the target.
    ratio: float

    @property
    def alike(self) -> Array:
        """Which pairs agree in brightness as one source would."""
        ours, theirs = self.target.flux, self.exposure.flux
        expected = ours * np.median(theirs / ours)
        return (theirs < FLUX_FACTOR * expected) & (expected < FLUX_FACTOR * theirs)

    @property
    def convincing(self) -> int:
        """The number of pairs that agree in position and in brightness as one source would."""
        error = _pair_errors(self.target, self.exposure, self.ratio)
        close = np.abs(self.residuals) < 3 * error + SCINTILLATION_FWHM * self.exposure.width
        return int(np.sum(close & self.alike))

    @property
    def rms(self) -> float:
        """The scatter of bright sources along each axis, in the target's pixels."""
        error = _pair_errors(self.target, self.exposure, self.ratio)
        bright = np.argsort(error)[: np.clip(len(error) // 3, 10, BRIGHT_SOURCES)]
        spare = 1 - len(self.correction.coefficients) / len(error)
        if spare <= 0:
            return float(np.median(error) / self.ratio)
        square = np.median(np.abs(self.residuals[bright]) ** 2) / MEDIAN_CHI_SQUARED[2] / spare
        return float(np.sqrt(square) / self.ratio)

    def cost_from(self, guess: Registration) -> float:
        """Return the cost of the correction that the same pairs would give to another guess."""
        predicted = moved(guess, self.target.z)
        if not np.isfinite(predicted).all():
            return np.inf
        error, found = _pair_errors(self.target, self.exposure, self.ratio), self.exposure.z
        return fit_correction(predicted, found, error, self.exposure.shape, predicted).cost

    def registration(self) -> Registration:
        """Return the whole map, or the whole-pixel one from which it cannot be told."""
        predicted = moved(self.guess, self.field)
        harmless = max(ONE_GRID_PIXELS, ONE_GRID_FWHM * self.exposure.width)
        tolerance = min(max(harmless, 3 * self.correction.error(predicted).max()), LARGEST_IGNORED)
        matrix = whole_pixel_matrix(
            plane(self.field).T, plane(self.correction.of(predicted)).T, tolerance
        )
        transform: Any = matrix
        name = "whole pixels"
        if matrix is None:
            transform = chained(self.guess, Registration(self.correction)).transform
            name = self.correction.name.replace("none", "confirmed")
        method = f"{self.guess.method}, {name}"
        return Registration(transform, self.rms, stars=len(self.residuals), method=method)


def refine(
    guess: Registration,
    target: Points,
    exposure: Points,
    pairs: tuple[Array, Array],
    least: str = "none",
) -> StarMatch:
    """Fit on some pairs of sources, pair more of them with the result, and so on."""
    from scipy.spatial import KDTree

    predicted = moved(guess, target.z)
    ours, theirs = pairs
    x, y = overlap(guess, exposure.shape, target.shape)
    field = np.append(x + 1j * y, target.z[ours[:3]])
    ratio, on_exposure = pixel_ratio(guess, field.real, field.imag), moved(guess, field)
    tree = KDTree(plane(exposure.z), balanced_tree=False)
    reach = max(exposure.width, ratio * target.width)

    def fit(ours: Array, theirs: Array) -> Correction:
        error = _pair_errors(target[ours], exposure[theirs], ratio)
        found = exposure.z[theirs]
        return fit_correction(predicted[ours], found, error, exposure.shape, on_exposure, least)

    correction = fit(ours, theirs)
    for _ in range(MOST_ROUNDS):
        corrected = correction.of(predicted)
        inside = np.flatnonzero(exposure.covers(corrected))[: 2 * MOST_PAIRS]
        distance, index = tree.query(plane(corrected[inside]))
        tolerance = 3 * np.hypot(correction.scatter, correction.error(predicted[inside]))
        close = np.flatnonzero(distance < reach / 2 + np.minimum(tolerance, 2 * reach))
        # Where two sources claim one, it is a blend of them.
        close = close[np.bincount(index[close], minlength=1)[index[close]] == 1][:MOST_PAIRS]
        fresh = np.isin(inside[close], ours, invert=True).sum()
        if fresh <= 0.02 * len(ours) or len(close) < min(len(ours), 3):
            break
        ours, theirs = inside[close], index[close]
        correction = fit(ours, theirs)
    residuals = exposure.z[theirs] - correction.of(predicted[ours])
    return StarMatch(guess, correction, target[ours], exposure[theirs], residuals, field, ratio)


def _pair_errors(target: Points, exposure: Points, ratio: float) -> Array:
    return np.hypot(ratio * target.error, exposure.error)
