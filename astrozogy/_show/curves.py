"""Light curves as they are drawn: in magnitudes with limits where there is a zero point."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._calibrate.zero_point import magnitudes
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

#: The figure has a panel for each of the first so many targets.
MOST_TARGETS = 12
#: The sigmas of a detection and of a limit, unless the table states its own.
THRESHOLD = 3.0


@dataclass(frozen=True, eq=False)
class Curve:
    """The points of one object. Arrays have an element for each epoch, NaN where there is none."""

    value: Array
    error: Array
    detected: Array
    #: Where nothing is detected.
    limit: Array
    label: str
    #: Whether smaller values are drawn higher.
    in_magnitudes: bool


def curve_of(
    flux: Array,
    error: Array,
    reference_flux: Array | float,
    zero_point: Array,
    zero_point_error: Array | float = 0.0,
    *,
    band: str,
    unit: str,
    threshold: float = THRESHOLD,
) -> Curve:
    """Return what to draw for the changes of one object from its reference.

    An object that fades below the reference has light there, and its change has no magnitude. It
    is then drawn with that light added.
    """
    in_magnitudes = bool(np.isfinite(zero_point).any())
    is_total = in_magnitudes and bool(np.any(flux + threshold * error <= 0))
    is_total = is_total and bool(np.any(reference_flux > threshold * error))
    shown = flux + reference_flux if is_total else flux
    detected = (shown if in_magnitudes else abs(shown)) >= threshold * error
    limit = np.where(detected, np.nan, np.maximum(shown, 0) + threshold * error)
    if not in_magnitudes:
        label = "Change in flux" + (f" ({unit})" if unit else "")
        return Curve(flux, error, detected, limit, label, in_magnitudes=False)
    value, error = magnitudes(
        np.where(detected, shown, np.nan), error, zero_point, zero_point_error
    )
    limit = magnitudes(limit, limit, zero_point, 0.0)[0]
    label = f"{band or 'Magnitude'}, {'total' if is_total else 'above the reference'}"
    return Curve(value, error, detected, limit, label, in_magnitudes=True)


def lightcurves(table: "Table", *, magnitudes: bool = True) -> "Figure":
    """Show each target against time: in magnitudes if there is a zero point, and else in flux.

    Triangles are upper limits, and crosses are points on masked pixels. A target that fades below
    the reference is shown by its total magnitude, and any other by that of its change.

    Parameters
    ----------
    table : astropy.table.Table
        What `astrozogy.lightcurve` returned, or some of its rows. The first 12 targets are shown.
    magnitudes : bool, optional
        If false, show the change in flux even if there is a zero point.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from astrozogy._show.canvas import Canvas

    if "upper_limit" not in getattr(table, "colnames", ()) or not len(table):
        raise InputError("There is no light curve to show. Pass rows from astrozogy.lightcurve.")
    names = list(dict.fromkeys(table["target"].tolist()))
    shown, dated = names[:MOST_TARGETS], not np.any(table["time"].mask)
    across = 1 + (len(shown) > 4)
    down = -(-len(shown) // across)
    figure = Canvas(figsize=(3 + 4.5 * across, 1.6 + 2.2 * down), layout="constrained")
    day = int(table["time"].mjd.min()) if dated else 0
    for place, name in enumerate(shown, 1):
        rows = table[table["target"] == name]
        axes = figure.add_subplot(down, across, place, sharex=next(iter(figure.axes), None))
        time = rows["time"].mjd - day if dated else np.arange(1, len(rows) + 1)
        _draw(axes, time, _curve_of_rows(rows, magnitudes), np.asarray(rows["flags"]) & MASKED != 0)
        axes.set_title(name, loc="left", parse_math=False)
    figure.supxlabel(f"MJD - {day}" if dated else "Image", size="medium")
    if len(names) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(names)} targets")
    return figure


def _curve_of_rows(rows: "Table", in_magnitudes: bool) -> Curve:
    def column(name: str, *, wanted: bool = True) -> Array:
        known = wanted and name in rows.colnames
        return np.asarray(rows[name], float) if known else np.full(len(rows), np.nan)

    return curve_of(
        column("flux"),
        column("flux_err"),
        column("reference_flux"),
        column("zero_point", wanted=in_magnitudes),
        column("zero_point_err"),
        band=rows.meta.get("BAND", ""),
        unit=str(rows["flux"].unit or ""),
        threshold=rows.meta.get("NSIGMA", THRESHOLD),
    )


def _draw(axes: Any, time: Array, curve: Curve, masked: Array) -> None:
    styles = [
        (curve.detected & ~masked, {"marker": "o", "color": "C0"}),
        (~curve.detected & ~masked, {"marker": "o", "color": "0.5", "markerfacecolor": "white"}),
        (masked, {"marker": "x", "color": "C3"}),
    ]
    for chosen, style in styles:
        points = time[chosen], curve.value[chosen], curve.error[chosen]
        axes.errorbar(*points, linestyle="", ms=5, **style)
    axes.plot(time, curve.limit, "v", color="0.6", ms=5)
    axes.set_ylabel(curve.label, parse_math=False)
    axes.ticklabel_format(useOffset=False)
    if curve.in_magnitudes:
        axes.invert_yaxis()
    else:
        axes.axhline(0, color="0.8", linewidth=1, zorder=0)
