"""What the two reports share: one HTML page that holds everything it shows."""

import base64
import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.version import FORMAT_VERSION, VERSION
from astrozogy._show.charts import png_uri
from astrozogy._show.pictures import PANELS
from astrozogy._write.files import whole_file

#: These keep a page within about 5 MB, which any browser sorts at once.
MOST_ROWS, MOST_PICTURES = 2000, 400
#: So many candidates or objects are marked on a picture of the field. More would hide it.
MOST_MARKED = 20

_MEANINGS = {
    "Registration": "How the images were lined up, and how far stars lie from that solution.",
    "FWHM": "The width of a star. Below about 2 pixels, bright stars cancel less well.",
    "Flux ratio": "How much brighter a constant star is in the new image than in the reference.",
    "Stars used": "The constant sources on which the images were matched.",
    "Noise terms": "How imperfectly constant stars cancel. The errors allow for it.",
    "Noise scale": "The noise measured on blank sky over that expected. Near 1 is as expected.",
    "S_corr scatter": "The spread of the significance. Near 1, a sigma means what it says.",
    "Masked": "The share of the image where nothing can be trusted.",
    "Zero point": "The magnitude of a source whose pixels in the new image sum to one.",
    "5 sigma depth": "The flux at which half of the new point sources on blank sky are found.",
    "5 sigma change": "The smallest change of a bright star that would be found.",
}


def write_page(
    path: str | os.PathLike[str],
    title: str,
    sections: Iterable[str],
    *,
    overwrite: bool,
    creator: str = "astrozogy",
) -> None:
    """Write sections of HTML as a page that can fetch nothing, and run no script but its own."""
    style, script = (files(__package__).joinpath(f"report.{e}").read_text() for e in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"  # noqa: E501
    body = "\n".join(sections)
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="generator" content="{creator} {VERSION}">
<meta name="ZOGYFMT" content="{FORMAT_VERSION}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(title)}</title><style>{style}</style></head>
<body><h1>{escape(title)}</h1>
{body}
<footer>Made by astrozogy {VERSION}. Pixel positions count from 0.</footer>
<script>{script}</script></body></html>
"""
    with whole_file(path, overwrite) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def warnings(messages: Iterable[str]) -> str:
    """Return a paragraph for each warning."""
    return "".join(f'<p class="warning">{escape(message)}</p>' for message in messages)


def diagnostics(lines: Mapping[str, str]) -> str:
    """Return a table of a subtraction's diagnostics, each with its meaning."""
    rows = "".join(
        f"<tr><th>{escape(label)}</th><td>{escape(text)}</td>"
        f'<td class="meaning">{_MEANINGS.get(label, "")}</td></tr>'
        for label, text in lines.items()
    )
    return f'<table class="facts">{rows}</table>'


def filters(kinds: Iterable[str]) -> str:
    """Return a box for each kind, which hides the elements that have it as ``data-kind``."""
    boxes = "".join(
        f'<label><input type="checkbox" value="{escape(kind)}" checked> {escape(kind)} ({count})'
        "</label>"
        for kind, count in Counter(kinds).items()
    )
    return f'<fieldset id="kinds"><legend>Show</legend>{boxes}</fieldset>'


def triplet_image(triplet: Array | None) -> str:
    """Return the three `PANELS` side by side."""
    if triplet is None:
        return ""
    gap = np.full((triplet.shape[1], 1), 255, np.uint8)
    strip = np.hstack([triplet[0], gap, triplet[1], gap, triplet[2]])
    return f'<img class="triplet" alt="{", ".join(PANELS)}" src="{png_uri(strip)}">'


def headings(names: Iterable[str]) -> str:
    """Return headings that sort their table. They have spaces, so that they can wrap."""
    return "".join(f"<th><button>{escape(name.replace('_', ' '))}</button></th>" for name in names)


def table_of_cutouts(
    columns: Mapping[str, list[str]],
    numbers: Sequence[int],
    kinds: Sequence[str],
    triplets: Sequence[Array | None],
) -> str:
    """Return a table that can be sorted and filtered. The first rows have the `triplets`."""
    rows = "\n".join(
        f'<tr id="object-{number}" data-kind="{escape(kind)}">'
        f"<td>{triplet_image(triplets[row] if row < len(triplets) else None)}</td>"
        + "".join(f"<td>{escape(cells[row])}</td>" for cells in columns.values())
        + "</tr>"
        for row, (number, kind) in enumerate(zip(numbers, kinds, strict=True))
    )
    return (
        f'<table id="candidates" class="rows"><thead><tr><th>{" | ".join(PANELS)}</th>'
        f"{headings(columns)}</tr></thead><tbody>{rows}</tbody></table>"
    )
