"""Figures of a subtraction."""

from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.statistics import robust_rms
from astrozogy._show.cutouts import PANELS, pictures, reference_factor, worth_showing
from astrozogy._write.tables import COLOURS

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from astrozogy._subtract.proper_subtraction import ProperSubtraction

#: Larger frames are binned to at most this many pixels a side.
LARGEST_SIDE = 1024
#: So many candidates are marked, and so many of those numbered.
MOST_MARKED, MOST_NUMBERED = 500, 20
#: The colour scale of S_corr ends at this many sigmas.
SIGNIFICANCE_RANGE = 8.0


def overview(subtraction: "ProperSubtraction", candidates: "Table | None" = None) -> "Figure":
    """Show the new image, the reference, D and S_corr, with the candidates marked.

    Parameters
    ----------
    subtraction : ProperSubtraction
        What to show. The axes are on the sky if it has a WCS.
    candidates : astropy.table.Table, optional
        Rows of ``subtraction.find_candidates()``. The default is all of them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from astrozogy._show.canvas import Canvas, add_scale

    table = subtraction.find_candidates() if candidates is None else candidates
    rows, columns = subtraction._maps.flags.shape
    height = 1.6 + 8 * np.clip(rows / columns, 0.3, 1.3)
    figure = Canvas(figsize=(11.5, height), layout="constrained")
    step, wcs = -(-max(rows, columns) // LARGEST_SIDE), subtraction._target.wcs
    for place, (title, image, style, label) in enumerate(_panels(subtraction, step), 1):
        first = figure.axes[0] if figure.axes else None
        axes = figure.add_subplot(2, 2, place, projection=wcs, sharex=first, sharey=first)
        extent = (-0.5, step * image.shape[1] - 0.5, -0.5, step * image.shape[0] - 0.5)
        shown = axes.imshow(image, origin="lower", extent=extent, **style)
        add_scale(shown, label, _ticks(*shown.get_clim()) if "norm" in style else None)
        axes.set_title(title, parse_math=False)
        axes.set(xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5), facecolor="tan")
        _label_axes(axes, wcs)
        _mark(axes, table, numbered=place == 3)
    if len(table):
        handles, kinds = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, kinds, loc="outside lower center", ncols=6, facecolor="0.7")
    return figure


def _panels(subtraction: "ProperSubtraction", step: int) -> list[tuple[str, Array, Any, str]]:
    from astrozogy._show.canvas import AsinhNorm

    maps, (new, reference) = subtraction._maps, subtraction._pair.frames
    names = [exposure.name for exposure in subtraction._exposures]
    unit, absent = str(subtraction._exposures[0].unit), bits(Flag.NO_DATA)
    sky = new.scale * _binned(new.pixels, new.flags, absent, step)
    static = _binned(reference.pixels, reference.flags, absent, step)
    static *= new.scale * reference_factor(subtraction)
    difference = new.scale * _binned(maps.difference, maps.flags, MASKED, step)
    significance = _binned(maps.significance, maps.flags, MASKED, step, extreme=True)

    known = difference[np.isfinite(difference)]
    noise = (robust_rms(known) if known.size else 0) or new.scale
    top = max(np.percentile(np.nan_to_num(sky), 99.8), 10 * noise)
    grey = {"cmap": "gray", "norm": AsinhNorm(4 * noise, -2.5 * noise, top)}
    signed = {"cmap": "RdBu_r", "vmin": -SIGNIFICANCE_RANGE, "vmax": SIGNIFICANCE_RANGE}
    return [
        (f"New: {names[0]}", sky, grey, unit),
        (f"Reference: {names[1]}", static, grey, unit),
        ("Difference D", difference, {"cmap": "gray", "vmin": -5 * noise, "vmax": 5 * noise}, unit),
        ("Significance S_corr", significance, signed, "sigma"),
    ]


def _ticks(low: float, high: float) -> list[float]:
    """Return zero, and the round values that are far enough from it to be read."""
    powers = 10.0 ** np.arange(np.floor(np.log10(-low)), np.log10(high))
    return [0, *(tick for tick in np.outer(powers, [1, 3]).flat if -low / 2 < tick < high)]


def _binned(image: Array, flags: Array, hidden: Any, step: int, *, extreme: bool = False) -> Array:
    """Return each block's mean or, so that no peak is lost, its value furthest from zero."""
    rows, columns = (-(-size // step) for size in image.shape)
    result = np.empty((rows, columns))
    for band in bands((rows, columns * step**2)):
        source = slice(band.start * step, band.stop * step)
        values = np.where(flags[source] & hidden, np.nan, image[source])
        values = np.pad(values, [(0, -size % step) for size in values.shape], mode="edge")
        blocks = np.ma.masked_invalid(values.reshape(-1, step, columns, step))
        if extreme:
            low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
            result[band] = np.ma.where(high > -low, high, low).filled(np.nan)
        else:
            result[band] = blocks.mean(axis=(1, 3)).filled(np.nan)
    return result


def _label_axes(axes: Any, wcs: Any) -> None:
    if wcs is None:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return
    for coordinate, name in zip(axes.coords, wcs.world_axis_physical_types, strict=True):
        known = {"pos.eq.ra": "Right ascension", "pos.eq.dec": "Declination"}
        coordinate.set_axislabel(known.get(name, name))
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)


def _mark(axes: Any, table: "Table", *, numbered: bool) -> None:
    order = worth_showing(table, MOST_MARKED)
    x, y, kinds = (np.asarray(table[name])[order] for name in ("x", "y", "kind"))
    for kind in dict.fromkeys(kinds.tolist()):
        size, chosen = 200 if kind == "point_source" else 70, kinds == kind
        axes.scatter(x[chosen], y[chosen], size, "none", edgecolors=_colour(kind), label=kind)
    for place in range(min(len(order), MOST_NUMBERED) if numbered else 0):
        style = {"color": _colour(kinds[place]), "textcoords": "offset points", "weight": "bold"}
        axes.annotate(order[place], (x[place], y[place]), (8, -8), **style)


def _colour(kind: str) -> str:
    # What DS9 calls green, matplotlib calls lime.
    return COLOURS[kind].replace("green", "lime")


def cutouts(
    subtraction: "ProperSubtraction", candidates: "Table | None" = None, *, count: int = 12
) -> "Figure":
    """Show candidates close up: the new image, the reference and the difference, on one scale.

    Parameters
    ----------
    subtraction : ProperSubtraction
        What to show.
    candidates : astropy.table.Table, optional
        Rows of ``subtraction.find_candidates()``. The default is all of them.
    count : int, optional
        How many to show at most. Point sources come first.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from astropy.table import Table

    from astrozogy._show.canvas import Canvas

    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count={count!r} is not a number of candidates. Pass 1 or more.")
    table = Table(subtraction.find_candidates() if candidates is None else candidates)
    order = worth_showing(table, count)
    across = int(np.clip(np.ceil(len(order) / 4), 1, 3))
    down = max(1, -(-len(order) // across))
    figure = Canvas(figsize=(4.4 * across, 0.4 + 1.75 * down), layout="constrained")
    figure.suptitle("  |  ".join(PANELS) if len(order) else "No candidates")
    for place, triplet in enumerate(pictures(subtraction, table[order])):
        row, axes = table[order[place]], figure.add_subplot(down, across, place + 1)
        strip = np.hstack([*np.pad(triplet, [(0, 0), (0, 0), (0, 1)], constant_values=255)])
        axes.imshow(strip, "gray", vmin=0, vmax=255, origin="lower", interpolation="nearest")
        where = f"({row['x']:.1f}, {row['y']:.1f}), {row['significance']:+.1f} sigma"
        axes.set_title(f"{order[place]}: {row['kind']} at {where}", size=9)
        axes.set_axis_off()
    return figure
