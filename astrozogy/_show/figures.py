"""Figures of a subtraction. `astrozogy.plot` describes them for users."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.options import is_count
from astrozogy._show.charts import residual_range
from astrozogy._show.columns import colour_of
from astrozogy._show.page import MOST_MARKED
from astrozogy._show.pictures import (
    DEFECTS,
    PANELS,
    bin_size,
    binned_for_display,
    noise_of,
    triplets,
    worth_showing,
)
from astrozogy._show.view import View

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

#: The colour scale of S_corr ends at this many sigmas.
SIGNIFICANCE_RANGE = 8.0


def draw_overview(view: View, table: "Table") -> "Figure":
    """Draw the new image, the reference, D and S_corr, with the candidates marked."""
    from astrozogy._show.canvas import Canvas, add_scale

    rows, columns = shape = view.maps.flags.shape
    height = 1.6 + 8 * np.clip(rows / columns, 0.3, 1.3)
    figure, step = Canvas(figsize=(11.5, height), layout="constrained"), bin_size(shape)
    panels: list[Any] = []
    for place, (title, image, style, label) in enumerate(_panels(view), 1):
        first = panels[0] if panels else None
        axes = figure.add_subplot(2, 2, place, projection=view.wcs, sharex=first, sharey=first)
        extent = (-0.5, step * image.shape[1] - 0.5, -0.5, step * image.shape[0] - 0.5)
        shown = axes.imshow(image, origin="lower", extent=extent, **style)
        add_scale(shown, label, _ticks(*shown.get_clim()) if "norm" in style else None)
        axes.set_title(title, parse_math=False)
        axes.set(xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5), facecolor="tan")
        _label_axes(axes, view.wcs)
        panels.append(axes)
    if len(table):
        _mark(panels, table)
        handles, kinds = panels[1].get_legend_handles_labels()
        figure.legend(handles, kinds, loc="outside lower center", ncols=6, facecolor="0.7")
    return figure


def _panels(view: View) -> list[tuple[str, Array, Any, str]]:
    from astrozogy._show.canvas import AsinhNorm

    maps, (new, reference), unit = view.maps, view.frames, view.unit
    sky = new.scale * binned_for_display(new.pixels, new.flags, int(Flag.NO_DATA))
    static = binned_for_display(reference.pixels, reference.flags, int(Flag.NO_DATA))
    static *= new.scale * view.reference_factor
    difference = binned_for_display(maps.difference, maps.flags, int(MASKED))
    noise, difference = new.scale * noise_of(difference), new.scale * difference
    significance = binned_for_display(maps.significance, maps.flags, int(MASKED), extreme=True)

    top = max(np.percentile(np.nan_to_num(sky), 99.8), 10 * noise)
    grey = {"cmap": "gray", "norm": AsinhNorm(4 * noise, -2.5 * noise, top)}
    signed = {"cmap": "RdBu_r", "vmin": -SIGNIFICANCE_RANGE, "vmax": SIGNIFICANCE_RANGE}
    return [
        (f"New: {view.names[0]}", sky, grey, unit),
        (f"Reference: {view.names[1]}", static, grey, unit),
        ("Difference D", difference, {"cmap": "gray", "vmin": -5 * noise, "vmax": 5 * noise}, unit),
        ("Significance S_corr", significance, signed, "sigma"),
    ]


def _ticks(low: float, high: float) -> list[float]:
    """Return zero, and the round values that are far enough from it to be read."""
    powers = 10.0 ** np.arange(np.floor(np.log10(-low)), np.log10(high))
    return [0, *(tick for tick in np.outer(powers, [1, 3]).flat if -low / 2 < tick < high)]


def _label_axes(axes: Any, wcs: Any) -> None:
    if wcs is None:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return
    for coordinate, name in zip(axes.coords, wcs.world_axis_physical_types, strict=True):
        known = {"pos.eq.ra": "Right ascension", "pos.eq.dec": "Declination"}
        coordinate.set_axislabel(known.get(name, name))
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)


def _mark(panels: list[Any], table: "Table") -> None:
    """Circle the chief candidates everywhere, and put a dot on the reference for each other one.

    The reference is the one panel in which a dot hides no change.
    """
    x, y, kinds = (np.asarray(table[name]) for name in ("x", "y", "kind"))
    order = worth_showing(table, len(table))
    chief = order[:MOST_MARKED]
    if len(table) > MOST_MARKED:
        chief = chief[~np.isin(kinds[chief], DEFECTS)]
    for kind, count in Counter(kinds[order].tolist()).items():
        colour, circled = colour_of(kind), chief[kinds[chief] == kind]
        dotted = np.setdiff1d(np.flatnonzero(kinds == kind), chief)
        for axes in panels:
            axes.scatter(x[circled], y[circled], 170, "none", edgecolors=colour)
        panels[1].plot(x[dotted], y[dotted], ".", color=colour, ms=2.5)
        panels[1].plot([], [], "o", color=colour, label=f"{kind} ({count})")
    for row in chief:
        style = {"color": colour_of(kinds[row]), "textcoords": "offset points", "weight": "bold"}
        panels[2].annotate(row, (x[row], y[row]), (8, -8), **style)


def draw_cutouts(view: View, candidates: "Table", count: int) -> "Figure":
    """Draw the new image, the reference and the difference about at most so many candidates."""
    from astropy.table import Table

    from astrozogy._show.canvas import Canvas

    if not is_count(count):
        raise InputError(f"count={count!r} is not a number of candidates. Pass 1 or more.")
    table = Table(candidates)
    order = worth_showing(table, count)
    across = int(np.clip(np.ceil(len(order) / 4), 1, 3))
    down = max(1, -(-len(order) // across))
    figure = Canvas(figsize=(4.4 * across, 0.4 + 1.75 * down), layout="constrained")
    figure.suptitle("  |  ".join(PANELS) if len(order) else "No candidates")
    for place, triplet in enumerate(triplets(view, table[order])):
        row, axes = table[order[place]], figure.add_subplot(down, across, place + 1)
        strip = np.hstack([*np.pad(triplet, [(0, 0), (0, 0), (0, 1)], constant_values=255)])
        axes.imshow(strip, "gray", vmin=0, vmax=255, origin="lower", interpolation="nearest")
        where = f"({row['x']:.1f}, {row['y']:.1f}), {row['significance']:+.1f} sigma"
        axes.set_title(f"{order[place]}: {row['kind']} at {where}", size=9)
        axes.set_axis_off()
    return figure


def draw_zero_point(view: View) -> "Figure":
    """Draw the residuals of a catalogue's stars against their magnitudes, and their colours."""
    from astrozogy._show.canvas import Canvas

    fit, stars = view.zero_point, view.zero_point.stars
    if stars is None:
        raise InputError("No stars were fitted for a zero point. Pass catalog= to the subtraction.")
    labels = {"catalog_mag": f"{fit.band} in the catalogue", "color": "Colour"}
    names = [name for name in labels if name in stars.colnames]
    residual, error, used = (np.asarray(stars[n]) for n in ("residual", "residual_err", "used"))
    reach = residual_range(residual, used)
    figure = Canvas(figsize=(3 + 4.5 * len(names), 4), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        values = np.asarray(stars[name])
        axes.axhline(0, color="0.7", linewidth=1)
        axes.errorbar(
            values[used], residual[used], error[used], fmt="o", ms=4, lw=0.7, label="used"
        )
        outliers = residual[~used].clip(-reach, reach)
        axes.plot(
            values[~used],
            outliers,
            "x",
            color="C3",
            label="outlier (a far one is drawn at the edge)",
        )
        axes.set_xlabel(labels[name], parse_math=False)
    panels[0].set(ylabel="Catalogue minus fit (mag)", ylim=(-1.05 * reach, 1.05 * reach))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    title = f"Zero point {fit.value:.3f} +- {fit.error:.3f}, from {fit.source}"
    figure.suptitle(title, size="medium", parse_math=False, wrap=True)
    return figure
