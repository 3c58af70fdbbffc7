"""From a few coinciding sources to a map that is fitted on all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._common.robust_fit import MEDIAN_CHI_SQUARED
from astrozogy._register.geometry import chained, overlap, pixel_ratio, whole_pixel_matrix
from astrozogy._register.registration import Registration
from astrozogy._register.stars.models import Correction, fit_correction
from astrozogy._register.stars.points import Points, as_rows, map_points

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
    def similar_in_flux(self) -> Array:
        """Which pairs agree in brightness as one source would."""
        in_target, in_exposure = self.target.flux, self.exposure.flux
        expected = in_target * np.median(in_exposure / in_target)
        return (in_exposure < FLUX_FACTOR * expected) & (expected < FLUX_FACTOR * in_exposure)

    @property
    def consistent_pairs(self) -> int:
        """The number of pairs that agree in position and in brightness as one source would."""
        error = _pair_errors(self.target, self.exposure, self.ratio)
        close = np.abs(self.residuals) < 3 * error + SCINTILLATION_FWHM * self.exposure.width
        return int(np.sum(close & self.similar_in_flux))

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
        predicted = map_points(guess, self.target.z)
        if not np.isfinite(predicted).all():
            return np.inf
        error, found = _pair_errors(self.target, self.exposure, self.ratio), self.exposure.z
        return fit_correction(predicted, found, error, self.exposure.shape, predicted).cost

    def registration(self) -> Registration:
        """Return the whole map, or the whole-pixel one from which it cannot be told."""
        predicted = map_points(self.guess, self.field)
        harmless = max(ONE_GRID_PIXELS, ONE_GRID_FWHM * self.exposure.width)
        tolerance = min(max(harmless, 3 * self.correction.error(predicted).max()), LARGEST_IGNORED)
        matrix = whole_pixel_matrix(
            as_rows(self.field).T, as_rows(self.correction.of(predicted)).T, tolerance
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
    """Fit on some pairs of sources, pair more of them with the result, and so on.

    `pairs` are indices into the two lists, and `least` names the simplest model allowed. The rounds
    end when they add fewer than one pair in fifty.
    """
    predicted = map_points(guess, target.z)
    in_target, in_exposure = pairs
    x, y = overlap(guess, exposure.shape, target.shape)
    field = np.append(x + 1j * y, target.z[in_target[:3]])
    ratio, on_exposure = pixel_ratio(guess, field.real, field.imag), map_points(guess, field)
    tree = KDTree(as_rows(exposure.z), balanced_tree=False)
    reach = max(exposure.width, ratio * target.width)

    def fit(in_target: Array, in_exposure: Array) -> Correction:
        error = _pair_errors(target[in_target], exposure[in_exposure], ratio)
        found = exposure.z[in_exposure]
        return fit_correction(
            predicted[in_target], found, error, exposure.shape, on_exposure, least
        )

    correction = fit(in_target, in_exposure)
    for _ in range(MOST_ROUNDS):
        corrected = correction.of(predicted)
        inside = np.flatnonzero(exposure.covers(corrected))[: 2 * MOST_PAIRS]
        distance, index = tree.query(as_rows(corrected[inside]))
        tolerance = 3 * np.hypot(correction.scatter, correction.error(predicted[inside]))
        close = np.flatnonzero(distance < reach / 2 + np.minimum(tolerance, 2 * reach))
        # Where two sources claim one, it is a blend of them.
        close = close[np.bincount(index[close], minlength=1)[index[close]] == 1][:MOST_PAIRS]
        fresh = np.isin(inside[close], in_target, invert=True).sum()
        if fresh <= 0.02 * len(in_target) or len(close) < min(len(in_target), 3):
            break
        in_target, in_exposure = inside[close], index[close]
        correction = fit(in_target, in_exposure)
    residuals = exposure.z[in_exposure] - correction.of(predicted[in_target])
    return StarMatch(
        guess, correction, target[in_target], exposure[in_exposure], residuals, field, ratio
    )


def _pair_errors(target: Points, exposure: Points, ratio: float) -> Array:
    return np.hypot(ratio * target.error, exposure.error)
