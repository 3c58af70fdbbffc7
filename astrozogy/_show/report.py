"""One HTML page that holds everything it shows."""

import base64
import hashlib
import os
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from astrozogy._common.arrays import Array
from astrozogy._common.version import FORMAT_VERSION, VERSION
from astrozogy._show.columns import displayed
from astrozogy._show.cutouts import PANELS, pictures, worth_showing
from astrozogy._write.files import whole_file

if TYPE_CHECKING:
    from astrozogy._subtract.proper_subtraction import ProperSubtraction

#: These keep a page within about 5 MB, which any browser sorts at once.
MOST_ROWS, MOST_PICTURES, MOST_ACCOUNTS = 2000, 400, 300

_MEANINGS = {
    "Registration": "How the images were lined up, and how far stars lie from that solution.",
    "FWHM": "The width of a star. Below about 2 pixels, bright stars cancel less well.",
    "Flux ratio": "How much brighter a constant star is in the new image than in the reference.",
    "Stars used": "The constant sources on which the images were matched.",
    "Noise terms": "How imperfectly constant stars cancel. The errors allow for it.",
    "Noise scale": "The noise measured on blank sky over that expected. Near 1 is as expected.",
    "S_corr scatter": "The spread of the significance. Near 1, a sigma means what it says.",
    "Masked": "The share of the image where nothing can be trusted.",
    "5 sigma depth": "The flux at which half of the new point sources on blank sky are found.",
}


@dataclass(frozen=True)
class Account:
    """What there is to say about one subtraction."""

    name: str
    diagnostics: dict[str, str]
    warnings: Sequence[str] = ()


def write_report(
    subtraction: "ProperSubtraction",
    path: str | os.PathLike[str],
    candidates: Table | None = None,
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
    table = subtraction.find_candidates() if candidates is None else candidates
    title = " minus ".join(exposure.name for exposure in subtraction._exposures)
    account = Account(title, subtraction.diagnostics._lines(), notes)

    def picture(row: int) -> Array:
        return pictures(subtraction, table[row : row + 1])[0]

    write_page(path, title, [account], table, picture, overwrite=overwrite)


def write_page(
    path: str | os.PathLike[str],
    title: str,
    accounts: list[Account],
    candidates: Table,
    picture: Callable[[int], Array | None],
    *,
    overwrite: bool,
    creator: str = "astrozogy",
) -> None:
    """Write the page, given a function from a row's index to its cutouts."""
    style, script = (files(__package__).joinpath(f"report.{e}").read_text() for e in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"  # noqa: E501
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="generator" content="{creator} {VERSION}">
<meta name="ZOGYFMT" content="{FORMAT_VERSION}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(title)}</title><style>{style}</style></head>
<body><h1>{escape(title)}</h1>
<h2>Diagnostics</h2>{_accounts(accounts)}
<h2>Candidates</h2>{_candidates(candidates, picture)}
<footer>Made by astrozogy {VERSION}. Pixel positions count from 0.</footer>
<script>{script}</script></body></html>
"""
    with whole_file(path, overwrite) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _accounts(accounts: list[Account]) -> str:
    if len(accounts) == 1:
        return _account(accounts[0])
    troubled_first = sorted(accounts, key=lambda account: not account.warnings)
    parts = [
        f'<details><summary class="{"warned" if account.warnings else ""}">{escape(account.name)}'
        f"</summary>{_account(account)}</details>"
        for account in troubled_first[:MOST_ACCOUNTS]
    ]
    if len(accounts) > MOST_ACCOUNTS:
        parts.append(f"<p>{len(accounts) - MOST_ACCOUNTS} more images are in images.ecsv.</p>")
    return f'<div class="accounts">{"".join(parts)}</div>'


def _account(account: Account) -> str:
    notes = "".join(f'<p class="warning">{escape(note)}</p>' for note in account.warnings)
    rows = "".join(
        f"<tr><th>{escape(label)}</th><td>{escape(text)}</td>"
        f'<td class="meaning">{_MEANINGS.get(label, "")}</td></tr>'
        for label, text in account.diagnostics.items()
    )
    return f'{notes}<table class="facts">{rows}</table>'


def _candidates(table: Table, picture: Callable[[int], Array | None]) -> str:
    if not len(table):
        return "<p>Nothing changed significantly.</p>"
    order = worth_showing(table, MOST_ROWS)
    kinds = table["kind"][order].tolist()
    # The kind leads, since the last columns of a wide table are off the screen.
    shown = {"kind": kinds} | displayed(table[order])
    filters = "".join(
        f'<label><input type="checkbox" value="{escape(kind)}" checked> {escape(kind)} ({count})'
        "</label>"
        for kind, count in Counter(kinds).items()
    )
    headings = "".join(f"<th><button>{escape(heading)}</button></th>" for heading in shown)
    rows = "\n".join(
        f'<tr data-kind="{escape(kinds[place])}">'
        f"<td>{_image(picture(int(row)) if place < MOST_PICTURES else None)}</td>"
        + "".join(f"<td>{escape(cells[place])}</td>" for cells in shown.values())
        + "</tr>"
        for place, row in enumerate(order)
    )
    omitted = ""
    if len(table) > MOST_PICTURES:
        omitted = (
            f"<p>Of {len(table)} candidates, {len(order)} are listed and at most {MOST_PICTURES} "
            "have cutouts: point sources first, then by significance.</p>"
        )
    return (
        f'{omitted}<fieldset id="kinds"><legend>Show</legend>{filters}</fieldset>'
        f'<table id="candidates"><thead><tr><th>{" | ".join(PANELS)}</th>{headings}</tr></thead>'
        f"<tbody>{rows}</tbody></table>"
    )


def _image(triplet: Any) -> str:
    if triplet is None:
        return ""
    gap = np.full((triplet.shape[1], 1), 255, np.uint8)
    strip = np.hstack([triplet[0], gap, triplet[1], gap, triplet[2]])[::-1]
    return (
        f'<img alt="Cutouts" src="data:image/png;base64,{base64.b64encode(_png(strip)).decode()}">'
    )


def _png(grey: Array) -> bytes:
    """Encode 8-bit grey levels. Each row starts with a zero, which stands for no filter."""
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0),
        b"IDAT" + zlib.compress(np.pad(grey, [(0, 0), (1, 0)]).tobytes()),
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
