"""Tables as files, in the format that the name's ending says."""

import csv
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, Table
from astropy.time import Time

from astrozogy._common.errors import InputError
from astrozogy._common.version import FORMAT_VERSION, VERSION
from astrozogy._read.headers import legal_card, quietly
from astrozogy._write.files import whole_file

#: Text that a spreadsheet would take for a formula, a number, a date, a time or a truth value.
_NOT_TEXT = re.compile(
    r"""\s*(
        ['=+\-@\t\r].*
        | [$(]?[\d.,][\d\s.,:/+\-]*(e[+-]?\d+|[ap]m|[%)])?
        | [\d\s./-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d\s.,/-]*
        | true | false
    )\s*""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: Of the circles in a region file, in pixels.
REGION_RADIUS = 8
#: The colour of each kind of candidate, by a name that DS9 and matplotlib share.
COLOURS = {
    "point_source": "green",
    "moving": "cyan",
    "extended": "magenta",
    "streak": "orange",
    "cosmic_ray": "red",
    "artifact": "yellow",
}
#: The same for each type of object in a search. A single detection has the colour of its kind.
_TYPE_COLOURS = {"transient": "green", "variable": "blue", "moving": "cyan", "defect": "red"}


def write_table(table: Table, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write candidates or light curves, whole or not at all.

    Parameters
    ----------
    table : astropy.table.Table
        Such as `ProperSubtraction.find_candidates` or `lightcurve` returns.
    path : path
        Its ending chooses the format: ``.ecsv``, ``.fits``, ``.csv``, ``.vot`` or ``.xml`` for a
        VOTable, or ``.reg`` for DS9 regions.
    overwrite : bool, optional
        Whether to replace a file that exists.
    """
    writer = table_writer(path)
    table = table.copy(copy_data=False)
    table.meta = {**table.meta, "ZOGYFMT": FORMAT_VERSION, "ZOGYVER": VERSION}
    with whole_file(path, overwrite) as partial:
        writer(table, partial)


def table_writer(path: str | os.PathLike[str]) -> Callable[[Table, Path], None]:
    """Return the writer that a file's name calls for."""
    for ending, writer in _WRITERS.items():
        if os.fspath(path).lower().endswith(ending):
            return writer
    raise InputError(
        f"The name {path} does not say which format to write. "
        f"End it in one of {', '.join(_WRITERS)}."
    )


def plain_columns(table: Table) -> Table:
    """Return a table of numbers and text: ``ra`` and ``dec`` for a position, ``mjd`` for a time."""
    plain = Table()
    for name, column in table.columns.items():
        if isinstance(column, SkyCoord):
            plain["ra"] = Column(column.icrs.ra.deg, unit=u.deg)
            plain["dec"] = Column(column.icrs.dec.deg, unit=u.deg)
        elif isinstance(column, Time):
            plain[name] = np.where(column.mask, "", np.asarray(column.unmasked.isot, str))
            plain[f"{name.removesuffix('time')}mjd"] = np.where(
                column.mask, np.nan, column.unmasked.mjd
            )
        else:
            plain[name] = column
    return plain


def _cards(table: Table) -> dict[str, Any]:
    """Return the metadata that any header can hold."""
    return {key: value for key, value in table.meta.items() if np.isscalar(value)}


def _text_file(path: Path, encoding: str = "utf-8") -> IO[str]:
    # The name of an image's file need not be valid in any encoding.
    return path.open("w", encoding=encoding, errors="backslashreplace", newline="")


def _write_ecsv(table: Table, path: Path) -> None:
    with _text_file(path) as file:
        table.write(file, format="ascii.ecsv")


def _write_fits(table: Table, path: Path) -> None:
    plain = plain_columns(table)
    units = [column.unit for column in plain.itercols()]
    for name, column in plain.columns.items():
        column.unit = None
        if column.dtype.kind == "U":
            escaped = [text.encode("ascii", "backslashreplace") for text in column.tolist()]
            plain[name] = np.array(escaped, bytes)
    hdu = fits.table_to_hdu(plain)
    with quietly():
        # The standard has no spelling for electrons, and astropy would drop the unit.
        for column, unit in zip(hdu.columns, units, strict=True):
            column.unit = unit and unit.to_string()
        hdu.header.extend(legal_card(*card) for card in _cards(table).items())
        hdu.writeto(path)


def _write_votable(table: Table, path: Path) -> None:
    from astropy.io.votable import from_table
    from astropy.io.votable.tree import Info

    plain = plain_columns(table)
    for name, column in plain.columns.items():
        if column.dtype.kind == "U":
            plain[name] = np.array([_xml_text(text) for text in column.tolist()], str)
    with quietly():
        document = from_table(plain)
        identifiers = set()
        for field in document.get_first_table().fields:
            # Astropy derives an ID from each name, and several names may give the same.
            while field.ID in identifiers:
                field.ID += "_"
            identifiers.add(field.ID)
            if field.unit is not None:
                field.unit = _spelt_for_votable(field.unit)
        for key, value in _cards(table).items():
            info = Info(name=key, value=_xml_text(value))
            del info.ID
            document.infos.append(info)
        document.to_xml(str(path))


def _xml_text(value: object) -> str:
    """Return text with escapes for what XML cannot hold, as the name of a file may have."""
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], str(value))


def _spelt_for_votable(unit: u.UnitBase) -> u.UnrecognizedUnit:
    """Return a unit as fixed text, since astropy refuses those that the standard lacks."""
    try:
        return u.UnrecognizedUnit(unit.to_string("vounit"))
    except ValueError:
        return u.UnrecognizedUnit(unit.to_string())


def _write_csv(table: Table, path: Path) -> None:
    plain = plain_columns(table)
    columns = [[name, *map(_csv_cell, column.tolist())] for name, column in plain.columns.items()]
    # Without a byte-order mark, Excel reads the local code page.
    is_ascii = all(cell.isascii() for column in columns for cell in column)
    with _text_file(path, "ascii" if is_ascii else "utf-8-sig") as file:
        csv.writer(file).writerows(zip(*columns, strict=True))


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if _NOT_TEXT.fullmatch(value) else value
    return "" if value is None or value != value else str(value)


def _write_regions(table: Table, path: Path) -> None:
    plain = plain_columns(table)
    on_sky = "ra" in plain.colnames and bool(np.isfinite(plain["ra"]).all())
    pixels = ("reference_x", "reference_y") if "reference_x" in plain.colnames else ("x", "y")
    if not on_sky and pixels[0] not in plain.colnames:
        raise InputError("This table has no positions to write as regions. Choose another format.")
    lines = []
    for number, row in enumerate(map(dict, plain)):
        if on_sky:
            position = f"{row['ra']:.7f},{row['dec']:+.7f}"
        else:
            # DS9 counts pixels from 1.
            position = ",".join(f"{row[name] + 1:.3f}" for name in pixels)
        kind = row.get("kind", "")
        label = row.get("target") or f"{row.get('object', number)} {row.get('type', kind)}"
        colour = _TYPE_COLOURS.get(row.get("type", "")) or COLOURS.get(kind, "green")
        if "nan" not in position:
            lines.append(
                f"point({position}) # point=circle {2 * REGION_RADIUS} color={colour} "
                f"text={{{_one_line(label)}}}"
            )
    header = [f"# {key} = {_one_line(value)}" for key, value in _cards(table).items()]
    start = ["# Region file format: DS9 version 4.1", *header, "icrs" if on_sky else "image"]
    with _text_file(path) as file:
        file.write("\n".join([*start, *dict.fromkeys(lines), ""]))


def _one_line(value: object) -> str:
    """Return text without the characters that end a label or a statement in a region file."""
    return re.sub(r"[\s{};]+", " ", str(value)).strip()


_WRITERS = {
    ".ecsv": _write_ecsv,
    ".fits": _write_fits,
    ".fit": _write_fits,
    ".fits.gz": _write_fits,
    ".csv": _write_csv,
    ".vot": _write_votable,
    ".votable": _write_votable,
    ".xml": _write_votable,
    ".reg": _write_regions,
}
