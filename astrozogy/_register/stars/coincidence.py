"""Whether sources coincide under a guessed map more closely than chance could arrange."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaln

from astrozogy._common.arrays import Array
from astrozogy._register.stars.asterisms import LARGEST_SCALE, Similarity
from astrozogy._register.stars.points import Points, as_rows

#: The test is made on so many of the brightest sources in the overlap, and the best one counts.
DEPTHS = (3, 5, 10, 30, 100, 300)
#: Crowding is judged from the distance to this neighbour, lest two clusters pass for one.
CROWDING_NEIGHBOUR = 5
#: Scales this close to one are far likelier to be meant than to arise by chance.
SAME_SCALE = 0.01
#: No centroid is trusted to better than this many pixels.
CLOSEST_PIXELS = 0.03
#: A match is certain if the natural logarithm of its chance is below this.
CERTAIN_LOG_CHANCE = np.log(1e-9)


@dataclass(frozen=True, eq=False)
class Coincidence:
    """Pairs of sources that a map brings together."""

    similarity: Similarity
    #: The logarithm of how many matches as good two unrelated fields would be expected to show.
    log_chance: float
    #: Indices of the pairs in the target's list and in the exposure's.
    pairs: tuple[Array, Array]


class ChanceTest:
    """Tests guesses against one exposure's sources."""

    def __init__(self, exposure: Points) -> None:
        self._exposure = exposure
        self._brightest = cache(self._tree)

    def best(self, predicted: Array, guesses: list[Similarity]) -> Coincidence | None:
        """Return the least likely by chance of some corrections to predicted positions."""
        found = []
        for guess in guesses:
            found += self._test(predicted, guess)
            if found and min(each.log_chance for each in found) < 10 * CERTAIN_LOG_CHANCE:
                break
        return min(found, key=lambda each: each.log_chance, default=None)

    def _tree(self, count: int) -> KDTree:
        return KDTree(as_rows(self._exposure.z[:count]))

    def _test(self, predicted: Array, guess: Similarity) -> list[Coincidence]:
        z = guess.of(predicted)
        inside = np.flatnonzero(self._exposure.covers(z))
        found = []
        for depth in sorted({min(depth, len(inside)) for depth in DEPTHS} - {0}):
            probes = inside[:depth]
            # Offer the probes a list of about their own density, and somewhat deeper.
            extent = np.ptp(z[inside].real) * np.ptp(z[inside].imag)
            share = max(extent / self._exposure.area, 1 / len(inside))
            count = min(len(self._exposure), 2 ** int(np.ceil(np.log2(1.5 * depth / share))))
            log_chance, in_target, in_exposure = self._log_chance(
                z[probes], count, guess, probes[-1] + 1
            )
            found.append(Coincidence(guess, log_chance, (probes[in_target], in_exposure)))
            if depth >= DEPTHS[3] and log_chance < 10 * CERTAIN_LOG_CHANCE:
                break
        return found

    def _log_chance(
        self, probes: Array, count: int, guess: Similarity, rank: int
    ) -> tuple[float, Array, Array]:
        """Return the log of the chance of the best set of near neighbours, and its pairs.

        A probe has a neighbour within r by chance with probability p = pi r^2 n, for a local
        density n. Of t probes, h are that close with a probability of about C(t, h) p^h. The
        lowest over h is multiplied by the number of guesses, and of values of h, that were tried.
        The neighbours are the exposure's `count` brightest, and the probes end at this `rank`.
        """
        distance, index = self._brightest(count).query(as_rows(probes), k=CROWDING_NEIGHBOUR)
        crowding = (CROWDING_NEIGHBOUR - 1) / (np.pi * distance[:, -1] ** 2 + 1)
        density = np.maximum(count / self._exposure.area, crowding)
        single = np.pi * np.maximum(distance[:, 0], CLOSEST_PIXELS) ** 2 * density
        order = np.argsort(single)
        # Each source can be claimed once, by its nearest.
        order = order[np.sort(np.unique(index[order, 0], return_index=True)[1])]

        free, tries = self._trial_factor(guess, rank, count)
        if len(order) < 2 * free - 1:
            return np.inf, order, index[order, 0]
        # The sources that fix the map coincide by construction, and prove nothing.
        trials, hits = len(probes) - free, np.arange(len(order) - free + 1)
        ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)
        chances = ways + hits * np.log(single[order[free - 1 :]])
        order = order[: free + np.argmin(chances)]
        return float(chances.min() + np.log(tries * (trials + 1))), order, index[order, 0]

    def _trial_factor(
        self, guess: Similarity, in_target: int, in_exposure: int
    ) -> tuple[int, float]:
        """Return how many pairs fix a guess, and how many guesses as simple two lists allow."""
        if guess.factor == 1 and not guess.mirrored:
            reach = np.pi * max(abs(guess.shift), 1) ** 2 / self._exposure.area
            return 1, in_target * in_exposure * min(1, 2 * reach)
        same_scale = abs(np.log(abs(guess.factor))) < SAME_SCALE
        prior = SAME_SCALE * np.log(LARGEST_SCALE) if same_scale else 1
        return 2, max(in_target * (in_target - 1) * in_exposure * (in_exposure - 1), 1) * prior
