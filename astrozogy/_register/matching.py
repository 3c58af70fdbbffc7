"""Finding which sources of two images are the same, and the map that joins them."""

from collections.abc import Iterator

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._register import asterisms
from astrozogy._register.coincidence import CERTAIN, Coincidence, Judge
from astrozogy._register.geometry import chained, to_target
from astrozogy._register.lattices import in_step, is_lattice
from astrozogy._register.models import PRICE
from astrozogy._register.points import MOST_SOURCES, Points, moved, plane
from astrozogy._register.refinement import Solution, refine
from astrozogy._register.registration import Registration, translation

#: The chance allowed to a match of a handful of sources, if it also explains most of them.
PLAUSIBLE = np.log(1e-3)
#: To confirm a WCS it need explain only this share, as the rest may be cosmic rays or transients.
CONFIRMING = 0.2
#: Offsets are voted on by so many of the brightest sources, and triangles made of so many.
VOTERS, TRIANGLE_DEPTHS = 60, (40, 320, 2560)
#: Sources that move by under `STILL` pixels, and are no wider than a few hot pixels together, are
#: defects of the detector if others that are `WIDER` by this factor move as one.
STILL, WIDEST_DEFECT, WIDER = 0.5, 2.2, 1.2
#: With fewer solid sources than this, an image cannot show that a map is wrong.
FEWEST_WITNESSES = 3


def solve(target: Points, exposure: Points, wcs: Registration | None) -> Solution | None:
    """Return the map that the sources prove, or None. A WCS is tried first, but not trusted."""
    solution = _search(target, exposure, wcs)
    if solution is None:
        return _lone_source(target, exposure, wcs)
    if _motion(solution) > STILL or solution.exposure.width > WIDEST_DEFECT:
        return solution
    # Hot pixels agree perfectly that nothing moved. See whether wider sources say otherwise.
    ours, theirs = _unpaired(target, exposure), _unpaired(exposure, target)
    wide = [points[points.fwhm > WIDER * solution.exposure.width] for points in (ours, theirs)]
    if min(map(len, wide)) < FEWEST_WITNESSES:
        return solution
    second = _search(wide[0], wide[1], wcs)
    return second if second and _motion(second) > STILL + 3 * second.rms else solution


def _motion(solution: Solution) -> float:
    """Return how far the map takes its sources from the pixels that they have on the target."""
    return float(np.median(np.abs(solution.exposure.z - solution.residuals - solution.target.z)))


def rival(
    solution: Solution | None, target: Points, exposure: Points, guesses: list[Registration]
) -> Solution | None:
    """Return the solution from another first guess, if the sources clearly prefer one."""
    if solution is not None:
        # A search costs far more than a fit on the pairs that are known.
        costs = [solution.cost_from(guess) for guess in guesses]
        if min(costs, default=np.inf) >= solution.correction.cost:
            return solution
        guesses = [guesses[int(np.argmin(costs))]]
    others = [found for guess in guesses if (found := _search(target, exposure, guess, ()))]
    if not others:
        return solution
    best = _better(others)
    if solution is None or len(best.residuals) > len(solution.residuals):
        return best
    cheaper = _cost(best) + PRICE / len(best.residuals) < _cost(solution)
    return best if cheaper and len(best.residuals) == len(solution.residuals) else solution


def _cost(solution: Solution) -> float:
    return solution.correction.cost / len(solution.residuals)


def _unpaired(points: Points, others: Points) -> Points:
    """Return the solid sources that have none at the same place in another list."""
    from scipy.spatial import KDTree

    points = points[points.solid][:MOST_SOURCES]
    tree = KDTree(plane(others.z), balanced_tree=False)
    return points[np.isinf(tree.query(plane(points.z), distance_upper_bound=STILL)[0])]


def _search(
    target: Points,
    exposure: Points,
    wcs: Registration | None,
    depths: tuple[int, ...] = TRIANGLE_DEPTHS,
) -> Solution | None:
    """Return the first match that is certain, or else the best one that is plausible."""
    if not (len(target) and len(exposure)):
        return None
    guess = wcs or translation(method="stars")
    target = _worth_pairing(target, exposure, guess)
    doubtful, lattice = [], is_lattice(exposure)
    for match, first in _attempts(target, exposure[: 4 * MOST_SOURCES], guess, depths):
        solution = in_step(first, target, exposure) if lattice else first
        if solution is None:
            continue
        if match.chance < CERTAIN:
            return solution
        if _explains(solution, target, exposure, CONFIRMING if solution.guess is wcs else 0.5):
            doubtful.append((match.chance, solution))
    return min(doubtful, key=lambda each: each[0])[1] if doubtful else None


def _worth_pairing(target: Points, exposure: Points, guess: Registration) -> Points:
    """Return the brightest sources, and fainter ones too where the overlap holds few."""
    bright = target[:MOST_SOURCES]
    sample = moved(guess, bright.z[:: max(1, len(bright) // 200)])
    if exposure.covers(sample).mean() > 0.2 and exposure.area > 0.2 * target.area:
        return bright
    return target[: 20 * MOST_SOURCES]


def _attempts(
    target: Points, exposure: Points, guess: Registration, depths: tuple[int, ...]
) -> Iterator[tuple[Coincidence, Solution]]:
    """Yield plausible matches, cheapest first: a shift of the guess, then triangles."""
    judge, predicted = Judge(exposure), moved(guess, target.z)
    match = judge.best(predicted, _shifts(predicted[np.isfinite(predicted)], exposure))
    if match and match.chance < PLAUSIBLE:
        yield match, _from_guess(guess, match, target, exposure)
    for depth in depths:
        guesses = asterisms.similarities(target.z[:depth], exposure.z[:depth])
        match = judge.best(target.z, guesses)
        if match and match.chance < PLAUSIBLE:
            alone = Registration(match.similarity, method="stars")
            solutions = [refine(alone, target, exposure, match.pairs, "similarity")]
            # A WCS that points elsewhere may still know the distortion.
            if guess.method != "stars" and np.isfinite(predicted[match.pairs[0]]).all():
                solutions.append(_from_guess(guess, match, target, exposure))
            yield match, _better(solutions)
        if max(len(target), len(exposure)) <= depth:
            break


def _shifts(predicted: Array, exposure: Points) -> list[asterisms.Similarity]:
    """Return the offsets voted for where the images should overlap, or else anywhere."""
    ours, theirs = predicted[exposure.covers(predicted)], exposure.z
    if len(ours) < VOTERS // 4:
        ours = predicted
    elif len(theirs) > VOTERS:
        margin = 0.2 * max(np.ptp(ours.real), np.ptp(ours.imag)) + 10 * exposure.width
        low, high = plane(ours).min(axis=0) - margin, plane(ours).max(axis=0) + margin
        theirs = theirs[((plane(theirs) > low) & (plane(theirs) < high)).all(axis=1)]
    if not (len(ours) and len(theirs)):
        return []
    return asterisms.shifts(ours[:VOTERS], theirs[:VOTERS], exposure.width / 2)


def _from_guess(
    guess: Registration, match: Coincidence, target: Points, exposure: Points
) -> Solution:
    """Refine a guess, moving it first if it is so far off that it misjudges the overlap."""
    ours, theirs = match.pairs
    offsets = exposure.z[theirs] - moved(guess, target.z[ours])
    shift = complex(np.median(offsets.real), np.median(offsets.imag))
    if abs(shift) < exposure.width:
        return refine(guess, target, exposure, match.pairs)
    guess = chained(guess, translation(shift.real, shift.imag, guess.method))
    return refine(guess, target, exposure, match.pairs, "shift")


def _better(solutions: list[Solution]) -> Solution:
    """Return the solution that pairs the most sources, or among equals that costs least."""
    most = max(len(solution.residuals) for solution in solutions)
    full = [solution for solution in solutions if len(solution.residuals) >= 0.95 * most]
    return min(full, key=_cost)


def _explains(solution: Solution, target: Points, exposure: Points, share: float) -> bool:
    """Return whether a share of the solid sources of the shallower image have found a partner."""
    count = witnesses(solution.registration(), target, exposure)
    needed = np.clip(len(solution.residuals), 1 + (count >= FEWEST_WITNESSES), FEWEST_WITNESSES)
    return bool(solution.convincing >= needed and solution.convincing > share * count)


def witnesses(registration: Registration, target: Points, exposure: Points) -> int:
    """Return how many solid sources the shallower image has where a map says that they overlap."""
    ours, theirs = (points.z[points.solid][:MOST_SOURCES] for points in (target, exposure))
    x, y = to_target(registration, theirs.real, theirs.imag, target.shape)
    return int(
        min(exposure.covers(moved(registration, ours)).sum(), target.covers(x + 1j * y).sum())
    )


def _lone_source(target: Points, exposure: Points, wcs: Registration | None) -> Solution | None:
    """Return the shift of one or two sources that lie on their partners, if there are no more."""
    guess = wcs or translation(method="stars")
    if not (len(target) and len(exposure)):
        return None
    if witnesses(guess, target, exposure) >= FEWEST_WITNESSES:
        return None
    target, exposure = target[:VOTERS], exposure[:VOTERS]
    distance = np.abs(moved(guess, target.z)[:, None] - exposure.z)
    ours, theirs = np.nonzero(distance < exposure.width)
    crowded = len(target) * len(exposure) * np.pi * exposure.width**2 > 0.1 * exposure.area
    if not len(ours) or crowded:
        return None
    return refine(guess, target, exposure, (ours, theirs))
