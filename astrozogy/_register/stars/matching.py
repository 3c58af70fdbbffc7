"""Finding which sources of two images are the same, and the map that joins them."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._common.robust_fit import LEAST_PENALTY
from astrozogy._register.geometry import chained, to_target
from astrozogy._register.registration import Registration, translation
from astrozogy._register.stars import asterisms
from astrozogy._register.stars.coincidence import CERTAIN_LOG_CHANCE, ChanceTest, Coincidence
from astrozogy._register.stars.lattices import best_lattice_offset, is_lattice
from astrozogy._register.stars.points import MOST_SOURCES, Points, as_rows, map_points
from astrozogy._register.stars.refinement import StarMatch, refine

#: The chance allowed to a match of a handful of sources, if it also explains most of them.
PLAUSIBLE_LOG_CHANCE = np.log(1e-3)
#: To confirm a WCS it need explain only this share, as the rest may be cosmic rays or transients.
CONFIRMING_SHARE = 0.2
#: Offsets are voted on by so many of the brightest sources, and triangles made of so many.
VOTING_SOURCES, TRIANGLE_DEPTHS = 60, (40, 320, 2560)
#: Sources that stay in place, and are no wider than a few hot pixels together, are defects of the
#: detector if others that are wider by this ratio move as one.
UNMOVED_PIXELS, WIDEST_DEFECT, WIDTH_RATIO = 0.5, 2.2, 1.2
#: With fewer significant sources than this, an image cannot show that a map is wrong.
FEWEST_SOURCES = 3
#: Sources this many times wider than the paired ones may be dust or ghosts, and need no partner.
DIFFUSE_WIDTH = 2.5


def match_stars(target: Points, exposure: Points, wcs: Registration | None) -> StarMatch | None:
    """Return the map that the sources show, or None. A WCS is tried first, but not trusted."""
    solution = _search(target, exposure, wcs)
    if solution is None:
        return _shift_of_few(target, exposure, wcs)
    if _median_shift(solution) > UNMOVED_PIXELS or solution.exposure.width > WIDEST_DEFECT:
        return solution
    # Hot pixels agree perfectly that nothing moved. See whether wider sources say otherwise.
    of_target, of_exposure = _unpaired(target, exposure), _unpaired(exposure, target)
    wide = [
        points[points.fwhm > WIDTH_RATIO * solution.exposure.width]
        for points in (of_target, of_exposure)
    ]
    if min(map(len, wide)) < FEWEST_SOURCES:
        return solution
    second = _search(wide[0], wide[1], wcs)
    return (
        second if second and _median_shift(second) > UNMOVED_PIXELS + 3 * second.rms else solution
    )


def _median_shift(solution: StarMatch) -> float:
    """Return how far the map takes its sources from the pixels that they have on the target."""
    return float(np.median(np.abs(solution.exposure.z - solution.residuals - solution.target.z)))


def preferred_match(
    solution: StarMatch | None, target: Points, exposure: Points, guesses: list[Registration]
) -> StarMatch | None:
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
    best = _best_match(others)
    if solution is None or len(best.residuals) > len(solution.residuals):
        return best
    cheaper = _cost(best) + LEAST_PENALTY / len(best.residuals) < _cost(solution)
    return best if cheaper and len(best.residuals) == len(solution.residuals) else solution


def _cost(solution: StarMatch) -> float:
    return solution.correction.cost / len(solution.residuals)


def _unpaired(points: Points, others: Points) -> Points:
    """Return the significant sources that have none at the same place in another list."""
    points = points[points.significant][:MOST_SOURCES]
    tree = KDTree(as_rows(others.z), balanced_tree=False)
    return points[np.isinf(tree.query(as_rows(points.z), distance_upper_bound=UNMOVED_PIXELS)[0])]


def _search(
    target: Points,
    exposure: Points,
    wcs: Registration | None,
    depths: tuple[int, ...] = TRIANGLE_DEPTHS,
) -> StarMatch | None:
    """Return the first match that is certain, or else the best one that is plausible."""
    if not (len(target) and len(exposure)):
        return None
    guess = wcs or translation(method="stars")
    target = _brightest_in_overlap(target, exposure, guess)
    plausible, lattice = [], is_lattice(exposure)
    for match, first in _trial_matches(target, exposure[: 4 * MOST_SOURCES], guess, depths):
        solution = best_lattice_offset(first, target, exposure) if lattice else first
        if solution is None:
            continue
        if match.log_chance < CERTAIN_LOG_CHANCE:
            return solution
        if _pairs_enough(
            solution, target, exposure, CONFIRMING_SHARE if solution.guess is wcs else 0.5
        ):
            plausible.append((match.log_chance, solution))
    return min(plausible, key=lambda each: each[0])[1] if plausible else None


def _brightest_in_overlap(target: Points, exposure: Points, guess: Registration) -> Points:
    """Return the brightest sources, and fainter ones too where the overlap holds few."""
    bright = target[:MOST_SOURCES]
    sample = map_points(guess, bright.z[:: max(1, len(bright) // 200)])
    if exposure.covers(sample).mean() > 0.2 and exposure.area > 0.2 * target.area:
        return bright
    return target[: 20 * MOST_SOURCES]


def _trial_matches(
    target: Points, exposure: Points, guess: Registration, depths: tuple[int, ...]
) -> Iterator[tuple[Coincidence, StarMatch]]:
    """Yield plausible matches, cheapest first: a shift of the guess, then triangles."""
    test, predicted = ChanceTest(exposure), map_points(guess, target.z)
    match = test.best(predicted, _shifts(predicted[np.isfinite(predicted)], exposure))
    if match and match.log_chance < PLAUSIBLE_LOG_CHANCE:
        yield match, _from_guess(guess, match, target, exposure)
    for depth in depths:
        guesses = asterisms.similarities(target.z[:depth], exposure.z[:depth])
        match = test.best(target.z, guesses)
        if match and match.log_chance < PLAUSIBLE_LOG_CHANCE:
            alone = Registration(match.similarity, method="stars")
            solutions = [refine(alone, target, exposure, match.pairs, "similarity")]
            # A WCS that points elsewhere may still know the distortion.
            if guess.method != "stars" and np.isfinite(predicted[match.pairs[0]]).all():
                solutions.append(_from_guess(guess, match, target, exposure))
            yield match, _best_match(solutions)
        if max(len(target), len(exposure)) <= depth:
            break


def _shifts(predicted: Array, exposure: Points) -> list[asterisms.Similarity]:
    """Return the offsets voted for where the images should overlap, or else anywhere."""
    of_target, of_exposure = predicted[exposure.covers(predicted)], exposure.z
    if len(of_target) < VOTING_SOURCES // 4:
        of_target = predicted
    elif len(of_exposure) > VOTING_SOURCES:
        margin = 0.2 * max(np.ptp(of_target.real), np.ptp(of_target.imag)) + 10 * exposure.width
        low, high = as_rows(of_target).min(axis=0) - margin, as_rows(of_target).max(axis=0) + margin
        of_exposure = of_exposure[
            ((as_rows(of_exposure) > low) & (as_rows(of_exposure) < high)).all(axis=1)
        ]
    if not (len(of_target) and len(of_exposure)):
        return []
    return asterisms.shifts(
        of_target[:VOTING_SOURCES], of_exposure[:VOTING_SOURCES], exposure.width / 2
    )


def _from_guess(
    guess: Registration, match: Coincidence, target: Points, exposure: Points
) -> StarMatch:
    """Refine a guess, moving it first if it is so far off that it misjudges the overlap."""
    of_target, of_exposure = match.pairs
    offsets = exposure.z[of_exposure] - map_points(guess, target.z[of_target])
    shift = complex(np.median(offsets.real), np.median(offsets.imag))
    if abs(shift) < exposure.width:
        return refine(guess, target, exposure, match.pairs)
    guess = chained(guess, translation(shift.real, shift.imag, guess.method))
    return refine(guess, target, exposure, match.pairs, "shift")


def _best_match(solutions: list[StarMatch]) -> StarMatch:
    """Return the solution that costs least, of those within 5% of the most pairs."""
    most = max(len(solution.residuals) for solution in solutions)
    full = [solution for solution in solutions if len(solution.residuals) >= 0.95 * most]
    return min(full, key=_cost)


def _pairs_enough(solution: StarMatch, target: Points, exposure: Points, share: float) -> bool:
    """Return whether a share of the shallower image's significant sources have a partner."""
    target = target[target.fwhm < DIFFUSE_WIDTH * solution.target.width]
    exposure = exposure[exposure.fwhm < DIFFUSE_WIDTH * solution.exposure.width]
    count = shared_sources(solution.registration(), target, exposure)
    needed = np.clip(len(solution.residuals), 1 + (count >= FEWEST_SOURCES), FEWEST_SOURCES)
    return bool(solution.consistent_pairs >= needed and solution.consistent_pairs > share * count)


def shared_sources(registration: Registration, target: Points, exposure: Points) -> int:
    """Return how many significant sources the shallower image has in a map's overlap."""
    of_target, of_exposure = (
        points.z[points.significant][:MOST_SOURCES] for points in (target, exposure)
    )
    x, y = to_target(registration, of_exposure.real, of_exposure.imag, target.shape)
    return int(
        min(
            exposure.covers(map_points(registration, of_target)).sum(),
            target.covers(x + 1j * y).sum(),
        )
    )


def _shift_of_few(target: Points, exposure: Points, wcs: Registration | None) -> StarMatch | None:
    """Return the shift of one or two sources that lie on their partners, if there are no more."""
    guess = wcs or translation(method="stars")
    if not (len(target) and len(exposure)):
        return None
    if shared_sources(guess, target, exposure) >= FEWEST_SOURCES:
        return None
    target, exposure = target[:VOTING_SOURCES], exposure[:VOTING_SOURCES]
    distance = np.abs(map_points(guess, target.z)[:, None] - exposure.z)
    of_target, of_exposure = np.nonzero(distance < exposure.width)
    crowded = len(target) * len(exposure) * np.pi * exposure.width**2 > 0.1 * exposure.area
    if not len(of_target) or crowded:
        return None
    return refine(guess, target, exposure, (of_target, of_exposure))
