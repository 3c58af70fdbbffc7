"""Tables of positions, however an archive, a spreadsheet or an editor saved them.

Lists of targets and catalogues of stars are both read here, into a `PositionTable`.
"""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from astrozogy._calibrate import coordinates
from astrozogy._calibrate.position_table import PositionTable, column_roles, has_sky
from astrozogy._common.errors import FileError, InputError, MissingFileError, warn
from astrozogy._read.headers import quietly

if TYPE_CHECKING:
    from astropy.table import Table

#: What catalogues put between their headings and their first row.
_RULE = re.compile(r"[-=:]+")
_POSITION_UNIT = re.compile(r"\W*(deg(rees?)?|°|h(ours?)?|[hd:ms]{3,}|pix(els?)?|px)\W*")
#: What a spreadsheet calls a row that it worked out from the others.
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|median):?", re.IGNORECASE)
_SEPARATORS = "\t;,| "
#: The header is sought in so many lines, not counting the comments that archives put above it.
_TITLE_LINES = 100
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_positions(source: "Table | str | os.PathLike[str]", kind: str) -> PositionTable:
    """Return the cells of a table or a file. `kind`, such as "catalog", is for messages."""
    if not isinstance(source, str | os.PathLike):
        return _from_table(source, f"the {kind}")
    path = Path(source).expanduser()
    name = f"the {kind} {path.name}"
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except FileNotFoundError:
        raise MissingFileError(f"The {kind} {path} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"The {kind} {path} cannot be read: {reason}.") from None
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"The {kind} {path.name} is a workbook. Save its sheet as CSV.")
    if content.startswith(b"SIMPLE  ="):
        return _from_astropy_format(io.BytesIO(content), "fits", name)
    if content.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"<?xml", b"<VOTABLE")):
        return _from_astropy_format(io.BytesIO(content), "votable", name)
    lines = io.StringIO(_decoded(content, name), newline=None).readlines()
    if lines and lines[0].startswith("# %ECSV"):
        return _from_astropy_format([line.rstrip() for line in lines], "ascii.ecsv", name)
    return _from_text(lines, name)


def _from_astropy_format(content: Any, table_format: str, name: str) -> PositionTable:
    from astropy.table import Table

    # A VOTable's names are those that its archive shows, and its IDs may be col1, col2 and so on.
    options = {"use_names_over_ids": True, "table_id": 0} if table_format == "votable" else {}
    try:
        with quietly():
            table = Table.read(content, format=table_format, **options)
    except Exception as error:
        raise FileError(
            f"{_capital(name)} cannot be read as a table ({error}). Check it."
        ) from error
    return _from_table(table, name)


def _from_table(table: "Table", name: str) -> PositionTable:
    """Return a table's columns, with positions in degrees and any proper motions beside them."""
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from astrozogy._write.tables import plain_columns

    plain = plain_columns(Table(table, copy=False))
    for sky in table.columns.values():
        if isinstance(sky, SkyCoord) and sky.data.differentials:
            plain["pmra"], plain["pmdec"] = sky.icrs.pm_ra_cosdec, sky.icrs.pm_dec
            if sky.obstime is not None:
                plain["ref_epoch"] = sky.obstime.jyear
    if not (roles := column_roles(plain.colnames)):
        raise InputError(
            f"{_capital(name)} has no columns sky_coord, ra and dec, or x and y. Add them."
        )
    columns, units = list(plain.itercols()), [str(c.unit or "") for c in plain.itercols()]
    for place in (roles[role] for role in ("ra", "dec") if role in roles):
        column = columns[place]
        if column.dtype.kind in "fi" and u.deg.is_equivalent(column.unit or u.one):
            columns[place], units[place] = np.ma.array(column, float) * column.unit.to(u.deg), "deg"
    return PositionTable(name, plain.colnames, units, columns)


def _decoded(content: bytes, name: str) -> str:
    marked = (each for mark, each in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, None)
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
        raise InputError(f"{_capital(name)} is not a list of positions. Save it as CSV in UTF-8.")
    return re.sub("[\ufeff\u200b\x1a\0]", "", text)


def _from_text(lines: list[str], name: str) -> PositionTable:
    start, separator, headings = _header(lines, name)
    roles, units, count = column_roles(headings), [""] * len(headings), len(headings)
    position = [roles[role] for role in (("ra", "dec") if has_sky(roles) else ("x", "y"))]
    rows: dict[int, list[str]] = {}
    for number, cells in _split(lines[start:], separator, name):
        line = start + number
        if not any(cells) or _is_comment(lines[line - 1], cells, headings):
            continue
        if rows and _SUMMARY.fullmatch(label := next(filter(None, cells))):
            warn(f"The {label!r} in line {line} of {name} is left out. If it is a star, rename it.")
            continue
        padded = cells + [""] * (count - len(cells))
        if not rows and all(_RULE.fullmatch(padded[place]) for place in position):
            continue
        if not rows and all(_POSITION_UNIT.fullmatch(padded[place].lower()) for place in position):
            units = padded[:count]
            continue
        if all(padded[place].lower() == headings[place].lower() for place in position):
            continue
        if separator == " ":
            padded = cells = _joined_angles(cells, roles, count)
        # Cells that have slipped into their neighbours' columns must not pass for coordinates.
        if any(cells[count:]) or len(padded) < count:
            raise InputError(
                f"The header of {name} has {count} columns, but line {line} has {len(cells)}. "
                f"Fill each empty cell, and put quotes around cells that hold a {separator!r}."
            )
        rows[line] = padded
    columns = [[cells[place] for cells in rows.values()] for place in range(count)]
    return PositionTable(name, headings, units, columns, list(rows))


def _is_comment(line: str, cells: list[str], headings: list[str]) -> bool:
    """Tell a comment, or the fence of a Markdown block, from a target with a name such as #3."""
    numbered = bool(re.fullmatch(r"#\d+", cells[0])) and len(cells) == len(headings)
    return line.lstrip().startswith(("#", "```")) and not numbered


def _header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    """Return where the rows start, their separator, and the headings of their columns."""
    header, first_rows = None, []
    for index, line in enumerate(lines):
        bare = re.sub(r"^\s*# *", "", line)
        splits = [(each, cells) for each in _SEPARATORS for _, cells in _split([bare], each, name)]
        # A title or a query may name the columns too, but the true header is nearer to the rows.
        if named := [split for split in splits if column_roles(split[1])]:
            if bare == line or header is None or lines[header[0] - 1].lstrip().startswith("#"):
                header = index + 1, *named[0]
        elif bare == line and re.search(r"\d", line):
            first_rows += splits
            if header or len(first_rows) > _TITLE_LINES * len(_SEPARATORS):
                break
    if header:
        return header
    # Without a header, only sexagesimal cannot be mistaken for pixels.
    for separator, cells in first_rows:
        if len(cells) in (2, 3) and all(map(coordinates.is_sexagesimal, cells[-2:])):
            return 0, separator, ["name", "ra", "dec"][-len(cells) :]
    raise InputError(
        f"{_capital(name)} does not say which columns hold the positions. "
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
        raise InputError(
            f"{_capital(name)} is not a list of positions ({error}). Save it as CSV."
        ) from None


def _joined_angles(cells: list[str], roles: dict[str, int], count: int) -> list[str]:
    """Join ``12 30 45 +10 20 30``, which spaces have split into six, into two cells."""
    if len(cells) != count + 4 or not has_sky(roles):
        return cells
    for place in sorted([roles["ra"], roles["dec"]]):
        cells = [*cells[:place], " ".join(cells[place : place + 3]), *cells[place + 3 :]]
    return cells


def _capital(name: str) -> str:
    return name[0].upper() + name[1:]
