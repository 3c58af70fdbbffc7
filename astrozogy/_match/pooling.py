"""Pool the sources' own mismatches into one correction, as rich as they bear out.

Each source also strays on its own, by scintillation or by colour. That scatter is estimated along
the way, so that the brightest star does not dictate to the rest, and what strays far is left out.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._common.statistics import weighted_median
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    USUAL_SCATTER,
    Residuals,
    fit_sizes,
)
from astrozogy._match.mismatch import Mismatch
from astrozogy._match.model import DETAIL, FLUX, FUNCTIONS, HIGHEST_DEGREE, SHIFT, WIDTH, Match

GROUPS = (FLUX, SHIFT, WIDTH, DETAIL)
#: A group's polynomial may have one term for so many sources.
SOURCES_PER_TERM = 4
#: Sources are held out in so many folds to judge a richer correction.
FOLDS = 6
#: A richer correction must lower the held-out chi-squared by this much,
LEAST_GAIN = 6.0
#: and by this many times the gain's standard error: more if it would be the first to vary over the
#: field, since there are many such to try, and filtering then takes three times as long.
GAIN_SIGMAS, FIRST_VARYING_SIGMAS = 1.0, 2.5
#: A source this many sigmas from the others, in flux or position, has changed.
CHANGED_SIGMAS = 4.5
#: How far a PSF's shape is expected to be off, at least; more if its own error says so.
SHAPE_PRIOR = 0.04
#: That expectation may be lowered so many times, by this factor.
TIGHTENINGS, TIGHTER = 4, 2.5
#: How far the registration is expected to be off, in FWHM.
SHIFT_PRIOR = 0.2
#: The functions that are well enough apart to be estimated from one source: flux, shift, size.
_LOWEST = 6


@dataclass(frozen=True)
class Leverage:
    """How much the fit owes to the flux of each source that it rests on.

    A source with leverage h and fractional flux residual r, of variance v, has the residual
    r / (1 - h) from a fit without its own flux, and that fit has the variance v h / (1 - h) there.
    """

    x: Array
    y: Array
    share: Array
    residual: Array
    variance: Array

    @property
    def pull_on_ratio(self) -> Array:
        """By how much each source raised the logarithm of the flux ratio at its own place."""
        return self.residual * self.share / (1 - self.share)

    @property
    def ratio_error(self) -> float:
        """The usual fractional error of the fitted flux ratio."""
        return float(np.sqrt(np.median(self.variance * self.share)))

    @property
    def added_variance(self) -> Array:
        """What leaving each source out adds to the variance of the ratio at its place."""
        return self.variance * self.share**2 / (1 - self.share)

    @property
    def sigmas(self) -> Array:
        """How far each source is from what the others predict."""
        return abs(self.residual) / np.sqrt(self.variance * (1 - self.share))


@dataclass(frozen=True)
class Pooled:
    """The correction, and the sources that it rests on."""

    coefficients: Array
    leverage: Leverage


def pool(mismatch: Mismatch, match: Match, *, flux_only: bool, fixed_flux: bool) -> Pooled:
    """Return the correction that best predicts sources that it has not seen."""
    terms = field_terms(mismatch.x, mismatch.y, match.shape, HIGHEST_DEGREE)
    prior = _prior(match, fixed_flux)
    covariance = np.linalg.inv(mismatch.precision)
    predicted = match.correction(mismatch.x, mismatch.y)
    for _ in range(2):
        scatters, used = _scatters(mismatch, predicted, match.fwhm)
        spread = np.repeat(scatters, (1, 2, FUNCTIONS - 3))
        precision = np.linalg.inv(covariance + np.diag(spread**2))
        precision *= _robust_weights(mismatch.estimates - predicted, precision, used)[:, None, None]
        problem = _Problem(terms[used], mismatch.estimates[used], precision[used], prior)
        degrees = (0, 0, -1, -1) if flux_only else problem.best_degrees(fixed_flux)
        problem.tighten(degrees)
        coefficients = problem.solve(degrees)
        predicted = terms @ coefficients.T
    on_flux = precision[used, 0]
    residual = np.sum(on_flux * (mismatch.estimates - predicted)[used], axis=1) / on_flux[:, 0]
    places, share = (mismatch.x[used], mismatch.y[used]), problem.flux_leverage(degrees)
    return Pooled(coefficients, Leverage(*places, share, residual, 1 / on_flux[:, 0]))


def _prior(match: Match, fixed_flux: bool) -> Array:
    """Return the expected size of each function's coefficients."""
    shape = max(SHAPE_PRIOR, np.hypot(match.psf_new.error, match.psf_reference.error))
    sizes = (1e-9 if fixed_flux else 10.0, SHIFT_PRIOR * match.fwhm, shape, shape / 2)
    return np.repeat(sizes, [group.stop - group.start for group in GROUPS])


def _scatters(mismatch: Mismatch, predicted: Array, fwhm: float) -> tuple[Array, Array]:
    """Return the sources' own scatter in flux, position and shape, and which have not changed."""
    pull = (mismatch.precision @ (mismatch.estimates - predicted)[..., None])[..., 0]
    information = np.einsum("nii->ni", mismatch.precision)
    # Flux and shift are each fitted alone, as a score would see them; sizes beside the flux.
    covariance = np.linalg.inv(mismatch.precision[:, :_LOWEST, :_LOWEST])
    offsets = (covariance @ pull[:, :_LOWEST, None])[..., 0]
    variances = np.einsum("nii->ni", covariance).copy()
    offsets[:, :3], variances[:, :3] = (pull / information)[:, :3], 1 / information[:, :3]

    scatters, used = [], np.ones(len(pull), bool)
    for group, unit in ((FLUX, 1.0), (SHIFT, fwhm), (slice(3, _LOWEST), 1.0)):
        offset, variance = offsets[:, group] / unit, variances[:, group] / unit**2
        for column, noise in zip(offset.T, variance.T, strict=True):
            column -= weighted_median(column, 1 / (noise + (TYPICAL_CHANGE / 10) ** 2))
        residuals = Residuals(offset.ravel(), variance.ravel(), CHANGED_SHARE, TYPICAL_CHANGE)
        (scatter,) = fit_sizes(residuals, np.ones((1, offset.size)), np.array([USUAL_SCATTER]))
        scatters.append(scatter * unit)
        if group in (FLUX, SHIFT):
            used &= np.all(offset**2 < CHANGED_SIGMAS**2 * (variance + scatter**2), axis=1)
    return np.array(scatters), used if used.any() else ~used


def _robust_weights(offsets: Array, precision: Array, used: Array) -> Array:
    """Return weights that bring each source's chi-squared down to twice the usual one."""
    chi_squared = _chi_squared(offsets, precision)
    usual = max(np.median(chi_squared[used]), FUNCTIONS)
    return 1 / np.maximum(1, chi_squared / (2 * usual))


def _chi_squared(offsets: Array, precision: Array) -> Array:
    return np.sum(offsets * (precision @ offsets[..., None])[..., 0], axis=-1)


def _needed_gain(gains: Array, *, first_varying: bool) -> float:
    sigmas = FIRST_VARYING_SIGMAS if first_varying else GAIN_SIGMAS
    return max(LEAST_GAIN, sigmas * gains.std() * np.sqrt(len(gains)))


class _Problem:
    """The least-squares fit of the coefficients, with normal equations kept fold by fold."""

    def __init__(self, terms: Array, estimates: Array, precision: Array, prior: Array) -> None:
        self._terms, self._estimates, self._precision = terms, estimates, precision
        self._ridge = np.repeat(prior**-2.0, terms.shape[1])
        self._folds = [slice(k, None, FOLDS) for k in range(min(FOLDS, len(terms)))]
        pulls = (precision @ estimates[..., None])[..., 0]
        size = len(self._ridge)
        products = terms[:, :, None] * terms[:, None, :]
        self._matrices = np.array(
            [
                np.tensordot(precision[fold], products[fold], (0, 0))
                .swapaxes(1, 2)
                .reshape(size, size)
                for fold in self._folds
            ]
        )
        self._vectors = np.array([(pulls[fold].T @ terms[fold]).ravel() for fold in self._folds])

    def best_degrees(self, fixed_flux: bool) -> tuple[int, ...]:
        """Raise one group's degree at a time for as long as held-out sources gain by it."""
        degrees: tuple[int, ...] = (0, 0, -1, -1)
        if len(self._terms) == 1:
            return degrees
        current = self._held_out(degrees)
        while True:
            trials = [
                (*degrees[:group], degree, *degrees[group + 1 :])
                for group in range(fixed_flux, len(GROUPS))
                for degree in (degrees[group] + 1, degrees[group] + 2)
                if degree == 0
                or (
                    degree <= HIGHEST_DEGREE
                    and SOURCES_PER_TERM * term_count(degree) <= len(current)
                )
            ]
            gains = {trial: current - self._held_out(trial) for trial in trials}
            margins = {
                trial: gain.sum() - _needed_gain(gain, first_varying=max(degrees) == 0 < max(trial))
                for trial, gain in gains.items()
            }
            if not margins or max(margins.values()) <= 0:
                return degrees
            degrees = max(margins, key=margins.__getitem__)
            current = current - gains[degrees]

    def tighten(self, degrees: tuple[int, ...]) -> None:
        """Expect smaller errors of shape, for as long as held-out sources gain by it."""
        shapes = slice(WIDTH.start * self._terms.shape[1], None)
        best = self._held_out(degrees).sum()
        for _ in range(TIGHTENINGS):
            self._ridge[shapes] *= TIGHTER**2
            previous, best = best, self._held_out(degrees).sum()
            if best >= previous:
                self._ridge[shapes] /= TIGHTER**2
                return

    def solve(self, degrees: tuple[int, ...]) -> Array:
        """Return the coefficients that all the sources give."""
        return self._solve(degrees, held_out=False)[0]

    def flux_leverage(self, degrees: tuple[int, ...]) -> Array:
        """Return u^T A^-1 u for each source, with u its flux's row of the whitened design."""
        free, on_flux = np.flatnonzero(self._chosen(degrees)), self._precision[:, 0]
        rows = (on_flux / np.sqrt(on_flux[:, :1]))[:, :, None] * self._terms[:, None]
        rows = rows.reshape(len(rows), -1)[:, free]
        matrix = self._matrices[:, free[:, None], free].sum(axis=0) + np.diag(self._ridge[free])
        share = np.sum(rows * np.linalg.solve(matrix, rows.T).T, axis=1)
        return share.clip(0, 1 - np.finfo(np.float32).eps)

    def _chosen(self, degrees: tuple[int, ...]) -> Array:
        """Return which coefficients are free, for a degree in each group; -1 leaves it out."""
        chosen = np.zeros((FUNCTIONS, self._terms.shape[1]), bool)
        for group, degree in zip(GROUPS, degrees, strict=True):
            chosen[group, : term_count(degree)] = True
        return chosen

    def _held_out(self, degrees: tuple[int, ...]) -> Array:
        """Return each source's chi-squared under the fit to the other folds."""
        predicted = np.empty_like(self._estimates)
        for fold, coefficients in zip(
            self._folds, self._solve(degrees, held_out=True), strict=True
        ):
            predicted[fold] = self._terms[fold] @ coefficients.T
        return _chi_squared(self._estimates - predicted, self._precision)

    def _solve(self, degrees: tuple[int, ...], *, held_out: bool) -> Array:
        chosen = self._chosen(degrees)
        free = np.flatnonzero(chosen)
        matrices, vectors = self._matrices[:, free[:, None], free], self._vectors[:, free]
        matrix, vector = matrices.sum(axis=0)[None], vectors.sum(axis=0)[None]
        if held_out:
            matrix, vector = matrix - matrices, vector - vectors
        coefficients = np.zeros((len(matrix), *chosen.shape))
        solution = np.linalg.solve(matrix + np.diag(self._ridge[free]), vector[..., None])
        coefficients[:, chosen] = solution[..., 0]
        return coefficients
