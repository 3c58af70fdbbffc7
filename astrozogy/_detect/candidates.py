"""The table of everything that changed, one row for each object."""

from typing import TYPE_CHECKING

import numpy as np

from astrozogy._detect.artifacts import vet
from astrozogy._detect.compact import resolve_peaks
from astrozogy._detect.leftover import Leftover
from astrozogy._detect.native import NativeImage
from astrozogy._detect.rows import as_table
from astrozogy._detect.sampling import band_limited, flags_near
from astrozogy._detect.structures import gather_structures
from astrozogy._detect.tracks import join_tracks
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable


def find_candidates(
    maps: Maps, threshold: float, natives: tuple[NativeImage, NativeImage] | None = None
) -> "QTable":
    """Return the candidates of either sign that reach a significance, strongest first."""
    leftover = Leftover(maps)
    sources = resolve_peaks(leftover, threshold)
    rows = gather_structures(leftover, sources, threshold)
    table = as_table(join_tracks(maps, [vet(maps, row, threshold) for row in rows]))

    x, y = np.asarray(table["x"]), np.asarray(table["y"])
    table["flags"] = flags_near(maps, x, y)
    beneath = band_limited(maps.reference_flux, x, y)
    table["reference_flux"] = np.where(table["kind"] == "moving", table["reference_flux"], beneath)
    return table
