"""Size the noise terms on the static stars."""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, box_around, clip, within
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Sources
from astrozogy._filter.noise import Term
from astrozogy._filter.terms import FluxScatter, HaloScatter, PositionScatter
from astrozogy._filter.tile import Scene, Tile
from astrozogy._match.fit import Fit

#: The terms grow with the square of a star's flux, so only the brightest show them.
BRIGHTEST = 120
#: Each is sampled out to this many FWHM, twice per FWHM.
REACH = 7.0
#: Samples within `CHANGE_REACH` samples of one that is this many sigmas off show a real change.
CHANGE_SIGMAS, CHANGE_REACH = 5.5, 4
#: No sample counts as more than this many sigmas.
CAPPED_SIGMAS = 4.0
#: Changes are sought so many times, each followed by so many steps of the fit.
ROUNDS, STEPS = 3, 4
#: A template counts where a size of one would add this many variances.
LEAST_TEMPLATE = 100.0
#: A term is dropped if it nowhere adds this share to the variance, or if its size is less than this
#: many times its error.
NEGLIGIBLE, NEEDED_SIGMAS = 0.2, 2.5
#: The score is so smooth that this many samples give one independent square.
SAMPLES_PER_VALUE = 6
#: A star that outshines the next few by this factor has errors that they cannot measure.
OUTSTANDING, WITNESSES = 2.0, 2
#: Those are then taken to be as large as they allow, up to what real images usually have.
USUAL_FLUX_SCATTER, USUAL_HALO = 0.004, 0.01
#: Narrower stars are aliased, and ring along the rows and columns when they are resampled.
UNDERSAMPLED_FWHM = 2.3
#: The halo term then grows, by this factor in variance at most, until no more than so many of the
#: brightest stars have a sample beyond `CAPPED_SIGMAS`.
GREATEST_GROWTH, TAIL_WITNESSES, TAIL_STARS = 16.0, 2, 20


def sized(terms: list[Term], scene: Scene, sources: Sources, fwhm: float, fit: Fit) -> list[Term]:
    """Return the terms, the fitted ones scaled to explain the static stars' residuals."""
    fitted = [term for term in terms if term.fitted]
    stated = [term for term in terms if not term.fitted]
    places = zip(sources.x[:BRIGHTEST], sources.y[:BRIGHTEST], strict=True)
    samples = np.array([_sample(stated, fitted, scene, x, y, fwhm) for x, y in places])
    factors = np.zeros(len(fitted))
    if samples.size:
        squares, good = samples[:, 0], samples[:, 1] > 0
        templates = np.moveaxis(samples[:, 2:], 1, -1)
        sizes = [_expected(term, templates[..., k] * good, fit) for k, term in enumerate(fitted)]
        factors = _fit(squares, good, templates, *np.square(sizes).T)
        for k, term in enumerate(fitted):
            if isinstance(term.term, HaloScatter) and fwhm < UNDERSAMPLED_FWHM:
                factors[k] *= _heavy_tails(squares * good, templates, factors, k)
    return stated + [Term(t.plugin, t.term, float(f)) for t, f in zip(fitted, factors, strict=True)]


def _expected(term: Term, template: Array, fit: Fit) -> tuple[float, float, float]:
    """Return a first guess at a term's size, and the least and the most that it may be."""
    if isinstance(term.term, PositionScatter):
        return fit.shift_scatter, 0, np.inf
    if isinstance(term.term, HaloScatter):
        least = _unverified(template, USUAL_HALO)
        return least, least, np.inf
    if isinstance(term.term, FluxScatter):
        # The match measures this one well. Left free, it would take up the other terms' errors.
        least = max(fit.flux_scatter, _unverified(template, USUAL_FLUX_SCATTER))
        return least, least, float(np.hypot(least, USUAL_FLUX_SCATTER))
    return 0, 0, np.inf


def _unverified(template: Array, usual: float) -> float:
    """Return the size that fainter stars cannot rule out, if one star far outshines them."""
    peaks = np.sort(template.max(axis=(1, 2)))[::-1] ** 0.5
    witness = peaks[WITNESSES] if len(peaks) > WITNESSES else 0
    return 1 / max(witness, 1 / usual) if peaks[0] > OUTSTANDING * witness else 0


def _sample(
    stated: list[Term], fitted: list[Term], scene: Scene, x: float, y: float, fwhm: float
) -> Array:
    """Return, about a source, S squared, what is unmasked, and each template, over the variance."""
    filtered, stride = scene.filtered, max(1, round(fwhm / 2))
    radius = stride * int(REACH * fwhm / stride)
    square = box_around(x, y, radius)
    box = clip(square, filtered.flux.shape)
    result = np.zeros((2 + len(fitted), 2 * radius + 1, 2 * radius + 1), np.float32)
    if filtered.flux[box].size:
        tile, planes = Tile(scene, box, in_flux_units=True), result[:, *within(box, square)]
        known = filtered.flux_variance[box] + sum(
            term.variance(scene, box, tile) for term in stated if term.size != 0
        )
        planes[0], planes[1] = filtered.flux[box] ** 2 / known, filtered.flags[box] & MASKED == 0
        for plane, term in zip(planes[2:], fitted, strict=True):
            plane[:] = term.variance(scene, box, tile) / known
    return result[:, ::stride, ::stride]


def _fit(
    squares: Array, good: Array, templates: Array, factors: Array, least: Array, most: Array
) -> Array:
    """Return the likeliest factors within bounds, for squares of mean 1 + templates @ factors."""
    side = 2 * CHANGE_REACH + 1
    # Where every template is tiny, a sample could tell nothing about them.
    telling = templates.max(axis=-1) > LEAST_TEMPLATE
    for _ in range(ROUNDS):
        changed = good & (squares > CHANGE_SIGMAS**2 * (1 + templates @ factors))
        used = good & telling & ~ndimage.maximum_filter(changed, (1, side, side))
        design, observed = templates[used].astype(float), squares[used]
        for _ in range(STEPS):
            expected = 1 + design @ factors
            weighted = design.T / expected**2
            excess = np.minimum(observed, CAPPED_SIGMAS**2 * expected) - 1
            best = _bounded(weighted @ design, weighted @ excess, least, most)
            # A full step could swing back and forth, since the weights follow the factors.
            factors = (factors + 3 * best) / 4
    information = np.einsum("kn,nk->k", weighted, design) / (2 * SAMPLES_PER_VALUE)
    needed = (factors**2 * information > NEEDED_SIGMAS**2) | (least > 0)
    return np.where(needed & (factors * design.max(axis=0, initial=0) > NEGLIGIBLE), factors, 0)


def _heavy_tails(squares: Array, templates: Array, factors: Array, k: int) -> float:
    """Return how much a term must grow if ringing stands out about many bright stars."""
    squares, templates = squares[:TAIL_STARS], templates[:TAIL_STARS]
    excess = squares / CAPPED_SIGMAS**2 - 1 - templates @ factors
    growth = 1 + (excess / np.maximum(factors[k] * templates[..., k], NEGLIGIBLE)).max(axis=(1, 2))
    # What needs more than this is a real change near the star.
    growth = np.sort(np.where(growth > GREATEST_GROWTH, 1, growth))[::-1]
    return max(1.0, float(growth[TAIL_WITNESSES])) if len(growth) > TAIL_WITNESSES else 1.0


def _bounded(matrix: Array, vector: Array, least: Array, most: Array, sweeps: int = 12) -> Array:
    """Solve normal equations for unknowns that have bounds, one at a time."""
    solution = least.copy()
    for k in np.tile(np.flatnonzero(matrix.diagonal() > 0), sweeps):
        step = (vector[k] - matrix[k] @ solution) / matrix[k, k]
        solution[k] = min(max(least[k], solution[k] + step), most[k])
    return solution
