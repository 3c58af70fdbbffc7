"""What the commands print and write."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from astropy.table import Table

from astrozogy._cli.options import other_inputs
from astrozogy._cli.terminal import aligned, printable
from astrozogy._common.errors import InputError
from astrozogy._show.columns import displayed
from astrozogy._show.pictures import worth_showing
from astrozogy._write.files import check_outputs, whole_file
from astrozogy._write.tables import table_writer

_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ENDINGS = {
    "FITS": (".fits", ".fit", ".fts", ".fz", ".gz"),
    "HTML": (".html", ".htm"),
    "a table": (".ecsv", ".csv", ".vot", ".xml", ".reg"),
    "a figure": _FIGURES,
}


def check(
    arguments: Namespace, outputs: list[Any], table: Any = None, creator: str | None = None
) -> None:
    """Refuse outputs that could not be written at the end, or would replace an input."""
    if table is not None:
        table_writer(table)
    if (figure := getattr(arguments, "plot", None)) is not None:
        import astrozogy._show.canvas  # noqa: F401  It fails if matplotlib is missing.

        if Path(figure).suffix.lower() not in _FIGURES:
            raise InputError(f"{figure} is not a figure's name. End it in {', '.join(_FIGURES)}.")
    inputs = [*getattr(arguments, "images", ()), *other_inputs(arguments)]
    check_outputs([*outputs, table, figure], inputs, arguments.overwrite, creator)


def check_ending(path: Any, kind: str) -> None:
    """Refuse a name that promises another kind of file than will be written."""
    ending = Path(path or "").suffix.lower()
    for other, endings in _ENDINGS.items():
        if other != kind and ending in endings:
            raise InputError(
                f"{path} is named as {other}, but this output is {kind}. "
                f"End it in {_ENDINGS[kind][0]}, or see --help for the other outputs."
            )


def write_figure(figure: Any, path: Any, overwrite: bool, **options: Any) -> None:
    """Write a figure, whole or not at all."""
    with whole_file(path, overwrite) as partial:
        figure.savefig(partial, dpi=120, **options)


def print_rows(table: Table, total: int) -> None:
    """Print some rows of a table that has so many in all."""
    if len(table):
        print(aligned(displayed(table)))
    if total > len(table):
        print(f"... and {total - len(table)} more. --rows {total} prints all.")


def print_candidates(table: Table, threshold: float, rows: int) -> None:
    """Print how many there are of each kind, then the ones that matter most."""
    _print_summary("Candidates", table[worth_showing(table, len(table))], "kind", threshold, rows)


def print_objects(objects: Table, threshold: float, rows: int) -> None:
    """Print how many there are of each type, then the ones that matter most."""
    from astrozogy._survey.search.summary import by_interest

    shown = [name for name in objects.colnames if name != "last_time"]
    _print_summary("Objects", objects[shown][by_interest(objects)], "type", threshold, rows)


def _print_summary(title: str, table: Table, column: str, threshold: float, rows: int) -> None:
    counts = ", ".join(f"{n} {name}" for name, n in Counter(table[column].tolist()).items())
    print(f"{title} above {threshold:g} sigma: {counts or 'none'}")
    print_rows(table[:rows], len(table))


def print_written(paths: Iterable[Any]) -> None:
    """Name the files that were written."""
    if names := [printable(str(path)) for path in paths if path is not None]:
        print(f"\nWrote {', '.join(names)}")
