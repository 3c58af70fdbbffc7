"""One row of the candidate table."""

import math
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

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


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """The columns, which docs/candidates.rst describes. NaN marks those that do not apply."""

    x: float
    y: float
    x_err: float = math.nan
    y_err: float = math.nan
    significance: float
    flux: float
    flux_err: float
    kind: Kind
    flags: int = 0
    reference_flux: float = math.nan
    width: float = math.nan
    local_scatter: float = math.nan
    cosmic_ray_chi2: float = math.nan
    extended_chi2: float = math.nan
    motion_chi2: float = math.nan
    translient: float = math.nan
    dx: float = math.nan
    dy: float = math.nan
    length: float = math.nan
    angle: float = math.nan


def as_table(candidates: list[Candidate]) -> "QTable":
    """Return the rows strongest first, in columns whose types do not depend on them."""
    from astropy.table import QTable

    types = {"kind": f"U{max(map(len, Kind))}", "flags": "u1"}
    rows = sorted(candidates, key=lambda row: -abs(row.significance))
    names = [field.name for field in fields(Candidate)]
    return QTable(
        [np.array([getattr(row, name) for row in rows], types.get(name, "f8")) for name in names],
        names=names,
        copy=False,
    )
