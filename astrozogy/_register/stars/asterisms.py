"""Guesses at how two lists of positions, brightest first, are related. `coincidence` tests them."""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array
from astrozogy._register.stars.points import as_rows

#: So many guesses of each kind, the best supported, are put to the test.
GUESSES = 12
#: Triangles join all of the very brightest sources. Fainter ones are joined to a few neighbours.
ALL_JOINED, NEIGHBOURS = 10, 5
#: Two triangles are alike if their third corners agree to this share of the longest side.
SHAPE_TOLERANCE = 0.02
#: No two images of use to each other differ more in pixel scale.
LARGEST_SCALE = 30.0


@dataclass(frozen=True)
class Similarity:
    """A turn, scaling and shift of positions x + iy, perhaps after a mirror."""

    factor: complex = 1
    shift: complex = 0
    mirrored: bool = False

    def of(self, z: Array) -> Array:
        """Return the positions moved."""
        return self.factor * (z.conj() if self.mirrored else z) + self.shift

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x and y moved."""
        z = self.of(x + 1j * y)
        return z.real, z.imag


def shifts(first: Array, second: Array, radius: float) -> list[Similarity]:
    """Return the offsets that most pairs of sources share to within a radius."""
    offsets = (second[None, :] - first[:, None]).ravel()
    close = KDTree(as_rows(offsets)).query_pairs(radius, output_type="ndarray")
    votes = np.bincount(close.ravel(), minlength=offsets.size)
    ranked = offsets[np.lexsort([np.abs(offsets), -votes])]
    found: list[Similarity] = []
    while ranked.size and len(found) < GUESSES // 3:
        shared = ranked[np.abs(ranked - ranked[0]) <= radius]
        found.append(Similarity(shift=complex(np.median(shared.real), np.median(shared.imag))))
        ranked = ranked[np.abs(ranked - ranked[0]) > 2 * radius]
    return found


def similarities(first: Array, second: Array) -> list[Similarity]:
    """Return the maps that most pairs of similar triangles agree on.

    A triangle with the longest side from a to b has the shape (c - a) / (b - a), a complex number
    that no similarity changes but for a mirror, which conjugates it. Each pair of triangles with
    one shape gives a map by least squares, and votes for its three pairings of sources.
    """
    if min(len(first), len(second)) < 3:
        return []
    # Noise may change which side is the longest, so one list offers every near miss as well.
    in_first, first_shapes = _by_longest_side(first, _triangles(first), 1 - 2 * SHAPE_TOLERANCE)
    in_second, second_shapes = _by_longest_side(second, _triangles(second), 1)
    once = in_second[:, 0] < in_second[:, 1]
    in_second, second_shapes = in_second[once], second_shapes[once]
    if not (len(in_first) and len(in_second)):
        return []
    both_ways = KDTree(as_rows(np.append(first_shapes, first_shapes.conj())))
    distance, index = both_ways.query(
        as_rows(second_shapes), k=4, distance_upper_bound=SHAPE_TOLERANCE
    )
    alike = np.isfinite(distance)
    mirrored, index = np.divmod(index[alike], len(in_first))
    in_first, in_second, distance = (
        in_first[index],
        in_second[np.nonzero(alike)[0]],
        distance[alike],
    )

    start = np.where(mirrored[:, None], first[in_first].conj(), first[in_first])
    end = second[in_second]
    offsets = start - start.mean(axis=1, keepdims=True)
    factor = (end * offsets.conj()).sum(axis=1) / (np.abs(offsets) ** 2).sum(axis=1)
    shift = end.mean(axis=1) - factor * start.mean(axis=1)

    # A true pairing of two sources turns up in many triangles, always with the same rotation.
    # That is put in 13 bins of half a radian, whose edges avoid zero, and 13 more for a mirror.
    turn = np.round(np.angle(factor) * 2 + 0.3).astype(int) % 13 + 13 * mirrored
    pairings = (in_first * len(second) + in_second) * 26 + turn[:, None]
    _, which, counts = np.unique(pairings.ravel(), return_inverse=True, return_counts=True)
    votes = np.log(counts[which]).reshape(-1, 3).sum(axis=1)
    votes[np.abs(np.log(np.abs(factor))) > np.log(LARGEST_SCALE)] = -1
    best = np.lexsort([distance, -votes])[:GUESSES]
    return [Similarity(factor[i], shift[i], bool(mirrored[i])) for i in best if votes[i] >= 0]


def _triangles(z: Array) -> Array:
    """Return the corners of triangles of all sizes, so that any depth and field share some."""
    found = [np.array(list(combinations(range(min(len(z), ALL_JOINED)), 3)))]
    corners = np.array([(0, *pair) for pair in combinations(range(1, NEIGHBOURS + 1), 2)])
    count = ALL_JOINED
    while count < len(z):
        count *= 2
        _, near = KDTree(as_rows(z[:count])).query(as_rows(z[:count]), k=NEIGHBOURS + 1)
        found.append(near[:, corners].reshape(-1, 3))
    size = (len(z),) * 3
    keys = np.ravel_multi_index(tuple(np.sort(np.concatenate(found)).T), size)
    return np.column_stack(np.unravel_index(np.unique(keys), size))


def _by_longest_side(z: Array, triangles: Array, share: float) -> tuple[Array, Array]:
    """Return the orderings whose first side is about the longest, and where the third corner is."""
    triangles = triangles[:, list(permutations(range(3)))].reshape(-1, 3)
    a, b, c = z[triangles].T
    keep = (np.abs(b - a) >= share * np.maximum(np.abs(c - a), np.abs(c - b))) & (a != b)
    return triangles[keep], (c - a)[keep] / (b - a)[keep]
