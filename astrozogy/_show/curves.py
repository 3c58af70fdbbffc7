"""The figure of light curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

#: The figure has a panel for each of the first so many targets.
MOST_TARGETS = 12


def lightcurves(table: "Table") -> "Figure":
    """Show the change in flux of each target against time.

    Points that are not significant are hollow, with a triangle at their upper limit. Those on
    masked pixels are crosses.

    Parameters
    ----------
    table : astropy.table.Table
        What `astrozogy.lightcurve` returned, or some of its rows. The first 12 targets are shown.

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
    figure = Canvas(figsize=(3 + 4.5 * across, 1.2 + 2.1 * down), layout="constrained")
    day = int(table["time"].mjd.min()) if dated else 0
    for place, name in enumerate(shown, 1):
        rows = table[table["target"] == name]
        axes = figure.add_subplot(down, across, place, sharex=next(iter(figure.axes), None))
        _draw(axes, rows["time"].mjd - day if dated else np.arange(1, len(rows) + 1), rows)
        axes.set_title(name, loc="left", parse_math=False)
    unit = str(table["flux"].unit or "")
    figure.supxlabel(f"MJD - {day}" if dated else "Image")
    figure.supylabel("Flux minus the reference's" + (f" ({unit})" if unit else ""), size="medium")
    if len(names) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(names)} targets")
    return figure


def _draw(axes: Any, time: Any, rows: "Table") -> None:
    flux, error, limit, detected = (
        np.asarray(rows[name]) for name in ("flux", "flux_err", "upper_limit", "detected")
    )
    suspect = np.asarray(rows["flags"]) & MASKED != 0
    styles = [
        (detected & ~suspect, {"marker": "o", "color": "C0"}),
        (~detected & ~suspect, {"marker": "o", "color": "0.5", "markerfacecolor": "white"}),
        (suspect, {"marker": "x", "color": "C3"}),
    ]
    axes.axhline(0, color="0.8", linewidth=1)
    for chosen, style in styles:
        axes.errorbar(time[chosen], flux[chosen], error[chosen], linestyle="", ms=5, **style)
    axes.plot(time, limit, "v", color="0.7", ms=4)
