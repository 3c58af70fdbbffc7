"""The magnitude of a source whose pixels sum to one, from a unit, a table or a card."""

import math
import re
from dataclasses import dataclass
from typing import Any

from astropy import units as u
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._read.dates import exposure_time
from astrozogy._read.headers import (
    as_number,
    first_positive,
    is_product,
    keywords,
    positive,
    text,
    value_of,
)
from astrozogy._read.instruments import instrument_of
from astrozogy._read.units import counting_of, without_pixels

OF_PIXELS = keywords(
    "MAGZP, MAGZERO, PHOTZP, ZEROPT, ZEROPNT, ZEROPOINT, ZP, ZPT, ZPMAG, MAG_ZP, ZPAB, ABMAGZP"
)
OF_A_RATE = keywords("MAGZPT, L1ZP, FPA.ZP")
#: The flux of a source of magnitude zero.
AS_A_FLUX = keywords("FLUXMAG0")
SYSTEM = keywords("MAGSYS, PHOTSYS, ZPSYS")

#: The AB magnitudes of one jansky, and of one erg/s/cm2/Angstrom at one Angstrom.
_AB_JANSKY, _AB_FLAM = 8.9, -2.408
#: A card beyond this many magnitudes is a placeholder, such as 99.
_GREATEST = 50.0
_SYSTEMS = {"AB": r"(?<![A-Z])(ZP)?AB(MAG|MAGZP)?(?![A-Z])", "Vega": "VEGA"}


@dataclass(frozen=True)
class StatedZeroPoint:
    """The three zero-point fields of an `Image`."""

    value: float | None = None
    source: str = ""
    system: str = ""


def zero_point(
    header: Header, unit: u.UnitBase, wcs: WCS | None, hdus: Any = ()
) -> StatedZeroPoint:
    """Return the zero point of an image: from its unit, else its file's tables, else its cards."""
    source = text(header, "ZOGYZP") if is_product(header) else ""
    # A product may have been calibrated against stars, which overrules its unit.
    if source in ("", "BUNIT") and (value := _of_unit(header, unit, wcs)) is not None:
        return StatedZeroPoint(value, "BUNIT", "AB")
    if source and (value := as_number(value_of(header, "MAGZP"))) is not None:
        return StatedZeroPoint(value, source, text(header, "MAGSYS"))
    if nanojanskys := _photo_calib(hdus):
        return StatedZeroPoint(
            _AB_JANSKY - 2.5 * math.log10(nanojanskys * 1e-9), "PhotoCalib", "AB"
        )
    return _of_cards(header, unit)


def _of_unit(header: Header, unit: u.UnitBase, wcs: WCS | None) -> float | None:
    """Return the AB magnitude of one of a physical unit, times a pixel's area if need be."""
    if counting_of(unit):
        return None
    for base, magnitude in ((u.Jy, _AB_JANSKY), (u.mgy, 0.0)):
        if without_pixels(unit).is_equivalent(base):
            return magnitude - 2.5 * math.log10(without_pixels(unit).to(base))
        if unit.is_equivalent(base / u.sr) and (area := _pixel_area(header, wcs)):
            return magnitude - 2.5 * math.log10(unit.to(base / u.sr) * area)
    return None


def _pixel_area(header: Header, wcs: WCS | None) -> float | None:
    """Return steradians. The WCS comes first, because resampling leaves PIXAR_SR as it was."""
    return wcs.proj_plane_pixel_area().to_value(u.sr) if wcs else positive(header, ["PIXAR_SR"])


def _photo_calib(hdus: Any) -> float | None:
    """Return the mean nJy per count in the PhotoCalib table of a Rubin or HSC file.

    A coadd also keeps those of its visits. The archive's index then gives the table, counted from
    itself, and the row of the one that the primary header names.
    """
    tables = {place: hdu for place, hdu in enumerate(hdus) if hasattr(hdu, "columns")}
    calibrations = {
        place: hdu.data["calibrationMean"]
        for place, hdu in tables.items()
        if text(hdu.header, "AR_NAME", "EXTNAME").upper() == "PHOTOCALIB"
        and "calibrationMean" in hdu.columns.names
    }
    values = [value for column in calibrations.values() for value in column]
    if len(values) > 1:
        number = positive(hdus[0].header, ["ARCHIVE_ID_PHOTOCALIB", "PHOTOCALIB_ID"])
        values = [
            calibrations[place + row["cat.archive"]][row["row0"]]
            for place, index in tables.items()
            if {"id", "cat.archive", "row0"} <= set(index.columns.names)
            for row in index.data[index.data["id"] == number]
            if place + row["cat.archive"] in calibrations
        ]
    return float(values[0]) if len(values) == 1 and 0 < values[0] < math.inf else None


def _of_cards(header: Header, unit: u.UnitBase) -> StatedZeroPoint:
    """Return the zero point in the cards. That of a rate gains 2.5 log10 of the exposure time."""
    if card := first_positive(header, OF_PIXELS, below=_GREATEST):
        return StatedZeroPoint(card[1], card[0], _system(header, card[0]))
    if card := first_positive(header, AS_A_FLUX):
        return StatedZeroPoint(2.5 * math.log10(card[1]), card[0], _system(header, card[0]))
    counting = counting_of(unit)
    if not counting or not (seconds := 1.0 if counting.per_second else exposure_time(header)):
        return StatedZeroPoint()
    if card := first_positive(header, OF_A_RATE, below=_GREATEST):
        return StatedZeroPoint(
            card[1] + 2.5 * math.log10(seconds), card[0], _system(header, card[0])
        )
    if (density := positive(header, ["PHOTFLAM"])) and (pivot := positive(header, ["PHOTPLAM"])):
        return StatedZeroPoint(
            _AB_FLAM - 2.5 * math.log10(density * pivot**2 / seconds), "PHOTFLAM", "AB"
        )
    return StatedZeroPoint()


def _system(header: Header, keyword: str) -> str:
    """Return the magnitude system of a card, if the header or the instrument says which it is."""
    # Our first products called every zero point AB in its comment.
    label = "" if is_product(header) else f"{keyword} {header.comments[keyword]}"
    for words in (text(header, *SYSTEM), label):
        named = [name for name, pattern in _SYSTEMS.items() if re.search(pattern, words.upper())]
        if len(named) == 1:
            return named[0]
    return instrument_of(header).magnitude_system
