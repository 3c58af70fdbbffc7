"""The report of one subtraction."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table

from astrozogy._show import charts, page
from astrozogy._show.columns import colour_of, displayed
from astrozogy._show.pictures import DEFECTS, thumbnail, triplets, worth_showing
from astrozogy._show.view import View


def write_pair_report(
    path: str | os.PathLike[str],
    view: View,
    candidates: Table,
    diagnostics: Mapping[str, str],
    notes: Sequence[str],
    overwrite: bool,
) -> None:
    """Write the field, the warnings and diagnostics, any catalogue's stars, and the candidates."""
    sections = [_field(view, candidates), "<h2>Diagnostics</h2>"]
    sections += [page.warnings(notes), page.diagnostics(diagnostics)]
    if (stars := view.zero_point.stars) is not None:
        columns = (np.asarray(stars[name]) for name in ("catalog_mag", "residual", "used"))
        magnitude, residual, used = columns
        chart = charts.zero_point_residuals(magnitude, residual, used, view.zero_point.band)
        sections += ["<h2>Zero point</h2>", chart]
    sections += ["<h2>Candidates</h2>", _candidates(view, candidates)]
    page.write_page(path, " minus ".join(view.names), sections, overwrite=overwrite)


def _field(view: View, table: Table) -> str:
    marks = [
        charts.Mark(row, colour_of(kind), np.array([[table["x"][row], table["y"][row]]]))
        for row in worth_showing(table, page.MOST_MARKED)
        if (kind := table["kind"][row]) not in DEFECTS
    ]
    new = thumbnail(view.frames[0].pixels, view.frames[0].flags)
    difference = thumbnail(view.maps.difference, view.maps.flags, signed=True)
    figures = [
        charts.field(new, marks, f"{view.names[0]}, with the strongest candidates"),
        charts.field(difference, marks, "The difference: white is brighter in the new image"),
    ]
    return f'<div class="beside">{"".join(figures)}</div>'


def _candidates(view: View, table: Table) -> str:
    if not len(table):
        return "<p>Nothing changed significantly.</p>"
    order = worth_showing(table, page.MOST_ROWS)
    kinds, numbers = table["kind"][order].tolist(), order.tolist()
    columns = {"row": [str(number) for number in numbers], "kind": kinds} | displayed(table[order])
    pictures = list(triplets(view, table[order[: page.MOST_PICTURES]]))
    omitted = ""
    if len(table) > len(pictures):
        omitted = (
            f"<p>Of {len(table)} candidates, {len(order)} are listed and {len(pictures)} have "
            "cutouts: point sources first, then by significance.</p>"
        )
    return omitted + page.filters(kinds) + page.table_of_cutouts(columns, numbers, kinds, pictures)
