"""Positions on the way in, and units, sky coordinates and magnitudes on the way out."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.wcs import WCS

from astrozogy._calibrate.zero_point import ZeroPoint, magnitudes
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._register import celestial
from astrozogy._register.geometry import on_frame
from astrozogy._subtract.outcome import Outcome

if TYPE_CHECKING:
    from astropy.table import QTable


def pixel_positions(positions: Any, wcs: WCS | None, name: str) -> tuple[Array, Array]:
    """Return x and y of positions given as pixels or on the sky, on the image of that name."""
    if hasattr(positions, "transform_to"):
        if (pixels := celestial.pixel_positions(wcs, positions)) is None:
            raise InputError(
                f"Sky positions cannot be placed, since {name} has no usable WCS. "
                "Pass pixel positions."
            )
        return pixels[0], pixels[1]
    try:
        values: Array = np.ma.filled(
            np.ma.asarray(u.Quantity(positions, u.pixel).value, float), np.nan
        )
    except (TypeError, ValueError):
        values = np.zeros(1)
    if values.size and (values.ndim not in (1, 2) or values.shape[-1] != 2):
        raise InputError(
            "The positions cannot be understood. Pass rows of (x, y) in pixels, or a SkyCoord."
        )
    x, y = values.reshape(-1, 2).T
    return x, y


def calibrated(
    table: "QTable", outcome: Outcome, unit: u.UnitBase, wcs: WCS | None, zero_point: ZeroPoint
) -> "QTable":
    """Give a table in the units of the maps the image's unit, sky coordinates and magnitudes."""
    x, y, scale = np.asarray(table["x"]), np.asarray(table["y"]), outcome.pair.frames[0].scale
    for name in table.colnames:
        if "flux" in name:
            table[name] = np.asarray(table[name], float) * scale << unit
    if (sky := celestial.sky_coordinates(wcs, x, y)) is not None:
        table.add_column(sky, name="sky_coord", index=table.colnames.index("y") + 1)
    if zero_point.known:
        flux, error = abs(table["flux"].value), table["flux_err"].value
        local = zero_point.at(flux_ratios(outcome, x, y))
        after = table.colnames.index("flux_err") + 1
        columns = magnitudes(flux, error, local, zero_point.error)
        table.add_columns(columns, [after, after], ["mag", "mag_err"])
    return table


def flux_ratios(outcome: Outcome, x: Array, y: Array) -> Array:
    """Return the flux ratio at positions, and NaN at those that are off the grid."""
    ratios = np.full(len(x), np.nan)
    if (inside := on_frame(x, y, outcome.maps.flags.shape)).any():
        ratios[inside] = outcome.flux_ratio_at(x[inside], y[inside])
    return ratios
