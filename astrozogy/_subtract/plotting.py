"""The public functions that show a subtraction. `astrozogy._show` does the drawing."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from astrozogy._show.figures import draw_cutouts, draw_overview, draw_zero_point
from astrozogy._show.psfs import draw_psfs
from astrozogy._show.report import write_pair_report
from astrozogy._subtract.diagnostics import described
from astrozogy._subtract.proper_subtraction import ProperSubtraction, job_of

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


def overview(subtraction: ProperSubtraction, candidates: "Table | None" = None) -> "Figure":
    """Show the new image, the reference, D and S_corr, with the candidates marked.

    The chief candidates are circled, and numbered by their row. The others are dots on the
    reference.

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
    return draw_overview(job_of(subtraction).view(), _rows(subtraction, candidates))


def cutouts(
    subtraction: ProperSubtraction, candidates: "Table | None" = None, *, count: int = 12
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
    return draw_cutouts(job_of(subtraction).view(), _rows(subtraction, candidates), count)


def psfs(subtraction: ProperSubtraction) -> "Figure":
    """Show the PSF of each image and of the difference, and the residuals of the stars.

    Beneath each image's PSF is the median of its stars minus that PSF. Beneath P_D is the median of
    the difference at the same stars. All are on the products' grid.

    Parameters
    ----------
    subtraction : ProperSubtraction
        What to show.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_psfs(job_of(subtraction).view())


def zero_point(subtraction: ProperSubtraction) -> "Figure":
    """Show how far each star of the catalogue lies from the zero point, against its magnitude.

    If a colour term was fitted, a second panel shows the same against colour.

    Parameters
    ----------
    subtraction : ProperSubtraction
        One that was given a ``catalog``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return draw_zero_point(job_of(subtraction).view())


def write_report(
    subtraction: ProperSubtraction,
    path: str | os.PathLike[str],
    candidates: "Table | None" = None,
    *,
    notes: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write an HTML page of diagnostics and candidates. It needs no network, nor matplotlib.

    Parameters
    ----------
    subtraction : ProperSubtraction
        What to report on.
    path : path
        The file.
    candidates : astropy.table.Table, optional
        Rows of ``subtraction.find_candidates()``. The default is all of them.
    notes : sequence of str, optional
        Warnings to show above the diagnostics.
    overwrite : bool, optional
        Whether to replace a file that exists.
    """
    table, diagnostics = _rows(subtraction, candidates), described(subtraction.diagnostics)
    write_pair_report(path, job_of(subtraction).view(), table, diagnostics, notes, overwrite)


def _rows(subtraction: ProperSubtraction, candidates: "Table | None") -> "Table":
    return subtraction.find_candidates() if candidates is None else candidates
