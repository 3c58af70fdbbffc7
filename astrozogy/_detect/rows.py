"""The rows of the candidate table."""

from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._common.arrays import Array

if TYPE_CHECKING:
    from astropy.table import QTable


class Kind(StrEnum):
    """What a candidate is."""

    POINT_SOURCE = "point_source"
    MOVING = "moving"
    COSMIC_RAY = "cosmic_ray"
    EXTENDED = "extended"
    STREAK = "streak"
    ARTIFACT = "artifact"


#: The columns, which docs/candidates.rst describes.
COLUMNS = (
    *("x", "y", "x_err", "y_err", "significance", "flux", "flux_err", "kind", "flags"),
    *("reference_flux", "width", "local_scatter", "cosmic_ray_chi2", "extended_chi2"),
    *("motion_chi2", "translient", "dx", "dy", "length", "angle"),
)
_TYPES = {"kind": f"U{max(map(len, Kind))}", "flags": "u1"}
_ROW = np.dtype([(name, _TYPES.get(name, "f8")) for name in COLUMNS])


def make_rows(count: int, **columns: Any) -> Array:
    """Return rows as a structured array, with NaN for the numbers that are not given."""
    rows = np.zeros(count, _ROW)
    for name in COLUMNS:
        if name in columns or name not in _TYPES:
            rows[name] = columns.get(name, np.nan)
    return rows


def positions(rows: Array) -> Array:
    """Return x and y of rows, with shape (2, rows)."""
    return np.array([rows["x"], rows["y"]])


def is_knot(rows: Array) -> Array:
    """Return which rows of peaks are knots, which are only parts of a line or a glow."""
    return (rows["kind"] == Kind.STREAK) | (rows["kind"] == Kind.EXTENDED)


def source_flux(rows: Array) -> Array:
    """Return the flux of the source at each row's position. For a moved star it is the whole."""
    return rows["flux"] + np.where(rows["kind"] == Kind.MOVING, rows["reference_flux"], 0)


def as_table(rows: Array) -> "QTable":
    """Return the rows as a table, strongest first."""
    from astropy.table import QTable

    return QTable(rows[np.argsort(-abs(rows["significance"]), kind="stable")])
