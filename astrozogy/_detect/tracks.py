"""Join the pieces of a long cosmic ray into one row."""

import math
from dataclasses import replace

import numpy as np

from astrozogy._detect.rows import Candidate, Kind
from astrozogy._detect.sampling import nearest
from astrozogy._filter.maps import Maps

#: Pieces lie within so many pixels of the next: the diagonal of two of the shapes that are fitted.
LINK = 14.0
#: Between two pieces the flux stays above this share of the fainter one's.
BRIDGE_SHARE = 0.5


def join_tracks(maps: Maps, rows: list[Candidate]) -> list[Candidate]:
    """Return the rows with each run of cosmic rays as its strongest piece, with a length."""
    hits = [row for row in rows if row.kind is Kind.COSMIC_RAY]
    if len(hits) < 2:
        return rows
    from scipy.cluster.hierarchy import DisjointSet
    from scipy.spatial import KDTree

    x, y, flux = np.array([(hit.x, hit.y, hit.flux) for hit in hits]).T
    pairs = KDTree(np.column_stack([x, y])).query_pairs(LINK, output_type="ndarray")
    steps = np.linspace(0, 1, 7)
    between = np.array([1 - steps, steps])
    bridge = np.sign(flux[pairs[:, :1]]) * nearest(
        maps.flux, x[pairs] @ between, y[pairs] @ between
    )
    joined = bridge.min(axis=1) > BRIDGE_SHARE * abs(flux[pairs]).min(axis=1)

    runs = DisjointSet(range(len(hits)))
    for first, second in pairs[joined].tolist():
        runs.merge(first, second)
    tracks = [_track([hits[index] for index in sorted(run)]) for run in runs.subsets()]
    return [row for row in rows if row.kind is not Kind.COSMIC_RAY] + tracks


def _track(pieces: list[Candidate]) -> Candidate:
    strongest = max(pieces, key=lambda piece: abs(piece.significance))
    if len(pieces) == 1:
        return strongest
    places = np.array([piece.x + 1j * piece.y for piece in pieces])
    end = places[np.argmax(abs(places - places[0]))]
    span = max(places - end, key=abs)
    return replace(strongest, length=abs(span), angle=math.degrees(np.angle(span)) % 180)
