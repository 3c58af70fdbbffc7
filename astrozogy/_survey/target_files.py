"""Lists of targets, however a spreadsheet or an editor saved them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from astrozogy._common.errors import FileError, InputError, MissingFileError, warn
from astrozogy._read.headers import quietly
from astrozogy._survey.coordinates import is_sexagesimal

if TYPE_CHECKING:
    from astropy.table import Table

#: A row's place in its file, for messages, and its cells by what they hold.
Row = tuple[str, dict[str, str]]

#: What a column holds, by its heading without spaces or punctuation. Earlier spellings win.
_UNIT = r"(?:j?2000|icrs)?(?:deg|degrees?|d|[hd]+m+s+|h|hours?|hrs?)?(?:j?2000|icrs)?"
_HEADINGS = {
    "name": ["target(name|id)?", "name", "(object|obj|source|star)(name|id)?", "(main)?id|label"],
    "ra": [f"(ra|rightascension|alpha|α){_UNIT}"],  # noqa: RUF001
    "dec": [f"(dec|de|decl|declination|delta|δ){_UNIT}"],
    "x": ["referencex", "x(pix|px|pixels?|pos|centroid)?"],
    "y": ["referencey", "y(pix|px|pixels?|pos|centroid)?"],
    "detections": ["detections"],
}
#: What catalogues put between their headings and their first row.
_RULE_OR_UNIT = re.compile(r"[-=:]{3,}|\W*(deg(rees?)?|°|h(ours?)?|[hd:ms]{3,}|pix(els?)?|px)\W*")
#: What a spreadsheet calls a row that it worked out from the others.
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|median):?", re.IGNORECASE)
_SEPARATORS = "\t;,| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMATS = {b"SIMPLE  =": "fits", b"\x1f\x8b": "fits", b"<?xml": "votable", b"# %ECSV": "ecsv"}


def read_rows(path: Path) -> list[Row]:
    """Return the rows of a text file, or of a table that astropy wrote."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise MissingFileError(f"The target list {path} does not exist. Check the path.") from None
    except OSError as error:
        raise FileError(f"The target list {path} cannot be read: {error.strerror}.") from None
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is a workbook. Save its sheet as CSV.")
    if kind := next((kind for start, kind in _FORMATS.items() if content.startswith(start)), None):
        return table_rows(_read_table(path, kind), path.name)
    return _text_rows(_decoded(content, path.name), path.name)


def table_rows(table: "Table", name: str) -> list[Row]:
    """Return the rows of a table, with its angles in degrees."""
    from astropy import units as u

    from astrozogy._write.tables import plain_columns

    plain = plain_columns(table)
    if not (places := _columns(plain.colnames)):
        raise InputError(f"{name} has no columns sky_coord, ra and dec, or x and y. Add them.")
    cells = {}
    for role, place in places.items():
        column = plain.columns[place]
        if role in ("ra", "dec") and column.dtype.kind in "fi" and u.deg.is_equivalent(column.unit):
            cells[role] = [f"{value}d" for value in column.quantity.to_value(u.deg)]
        else:
            cells[role] = ["" if value is None else str(value) for value in column.tolist()]
    unit = _unit_of(plain.colnames, places)
    return [
        (f"row {index + 1} of {name}", unit | {role: cells[role][index] for role in cells})
        for index in range(len(plain))
    ]


def _read_table(path: Path, kind: str) -> "Table":
    from astropy.table import Table

    try:
        with quietly():
            if kind == "ecsv":
                return Table.read(path.read_text("utf-8"), format="ascii.ecsv")
            return Table.read(path, format=kind)
    except Exception as error:
        raise FileError(f"{path.name} cannot be read as a table ({error}). Check it.") from error


def _decoded(content: bytes, name: str) -> str:
    encoding = next((each for mark, each in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            line = content.count(b"\n", 0, error.start) + 1
            warn(
                f"Line {line} of {name} is not UTF-8, so the file is read as Windows-1252. "
                "If names look wrong, save it as UTF-8."
            )
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name} is not a list of targets. Save it as CSV in UTF-8.")
    return re.sub("[\ufeff\u200b\x1a\0]", "", text)


def _text_rows(text: str, name: str) -> list[Row]:
    lines = io.StringIO(text, newline=None).readlines()
    start, separator, headings = _header(lines, name)
    places = _columns(headings)
    rows: list[Row] = []
    unit = _unit_of(headings, places)
    for number, cells in _split(lines[start:], separator, name):
        where = f"line {start + number} of {name}"
        if not any(cells) or _is_comment(lines[start + number - 1], cells, headings):
            continue
        if rows and _SUMMARY.fullmatch(label := next(filter(None, cells))):
            warn(f"The {label!r} in {where} is left out. If it is a target, rename it.")
            continue
        if not rows and all(map(_RULE_OR_UNIT.fullmatch, _positions(cells, places))):
            unit |= _unit_of(cells, places)
            continue
        if separator == " ":
            cells = _joined_angles(cells, places, len(headings))
        # Cells that have slipped into their neighbours' columns must not pass for coordinates.
        if any(cells[len(headings) :]) or (separator == " " and len(cells) != len(headings)):
            raise InputError(
                f"The header of {name} has {len(headings)} columns, but {where} has "
                f"{len(cells)}. Put quotes around cells that hold a {separator!r}."
            )
        if _columns(cells) != places:
            found = {role: cells[place] for role, place in places.items() if place < len(cells)}
            rows.append((where, unit | found))
    return rows


def _positions(cells: list[str], places: dict[str, int]) -> list[str]:
    roles = ("ra", "dec") if {"ra", "dec"} <= set(places) else ("x", "y")
    return [cells[places[role]].lower() if places[role] < len(cells) else "" for role in roles]


def _is_comment(line: str, cells: list[str], headings: list[str]) -> bool:
    """Tell a remark, or a row that was struck out, from a target with a name such as #3."""
    numbered = bool(re.fullmatch(r"#\d+", cells[0])) and len(cells) == len(headings)
    return line.lstrip().startswith("#") and not numbered


def _header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    """Return where the rows start, their separator, and the headings of their columns."""
    splits = [
        (index, separator, cells)
        for index, line in enumerate(lines[:100])
        for separator in _SEPARATORS
        for _, cells in _split([re.sub(r"^\s*# *", "", line)], separator, name)
    ]
    headers = [split for split in splits if _columns(split[2])]
    # A title may happen to name the columns too, but the true header is nearer to the rows.
    for index, separator, cells in headers:
        following = next((line for line in lines[index + 1 :] if line.strip()), "")
        if not any(_columns(each) for s in _SEPARATORS for _, each in _split([following], s, name)):
            return index + 1, separator, cells
    # Without a header, only sexagesimal cannot be mistaken for pixels.
    for _, separator, cells in splits:
        if len(cells) in (2, 3) and all(map(is_sexagesimal, cells[-2:])):
            return 0, separator, ["name", "ra", "dec"][-len(cells) :]
    raise InputError(
        f"{name} does not say which columns hold the positions. "
        "Give it a header such as 'name,ra,dec' or 'name,x,y'."
    )


def _split(lines: list[str], separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = [re.sub(r"\s+", " ", line).strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{name} is not a list of targets ({error}). Save it as CSV.") from None


def _columns(headings: list[str]) -> dict[str, int]:
    """Return the place of each known column, or nothing unless they give a position."""
    keys = [_key(heading) for heading in headings]
    places = {}
    for role, spellings in _HEADINGS.items():
        matches = [i for each in spellings for i, key in enumerate(keys) if re.fullmatch(each, key)]
        if matches:
            places[role] = matches[0]
    return places if {"ra", "dec"} <= set(places) or {"x", "y"} <= set(places) else {}


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower().replace("°", "deg"))


def _unit_of(headings: list[str], places: dict[str, int]) -> dict[str, str]:
    """Return the cell that says in what unit the heading gives right ascension, if it does."""
    key = _key(headings[places["ra"]]) if "ra" in places else ""
    unit = re.search(r"(h|hours?|hrs?|deg|degrees?|d)(j?2000|icrs)?$", key)
    return {"unit": unit[1][0]} if unit else {}


def _joined_angles(cells: list[str], places: dict[str, int], count: int) -> list[str]:
    """Join ``12 30 45 +10 20 30``, which spaces have split into six, into two cells."""
    if len(cells) != count + 4 or not {"ra", "dec"} <= set(places):
        return cells
    for place in sorted([places["ra"], places["dec"]]):
        cells = [*cells[:place], " ".join(cells[place : place + 3]), *cells[place + 3 :]]
    return cells
