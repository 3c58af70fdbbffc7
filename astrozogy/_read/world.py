"""A celestial WCS from a header, if the header holds one that can be used."""

import re
from typing import Any

import numpy as np
from astropy.io.fits import Card, HDUList, Header
from astropy.wcs import WCS

from astrozogy._read.dates import iso_date
from astrozogy._read.headers import as_number, legal_card, text, value_of, writable

_NUMERIC = r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d+_\d+|(PC|CD)\d{6}|LONPOLE|LATPOLE|EQUINOX"
_TEXTUAL = r"(CTYPE|CUNIT|CNAME|CRDER|CSYER)\d|PS\d_\d+|WCSAXES|WCSNAME|RADESYS|RADECSYS"
_SIP = r"(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)"
_TABLES = (
    r"(CPDIS|CPERR|CQDIS|CQERR|D2IMDIS|D2IMERR)\d|(DP|DQ|D2IM)\d(\..*)?|D2IM(EXT|ERR)|AXISCORR"
)
#: The solutions of IRAF and of the Digitized Sky Survey.
_PLATE = r"WAT\d_\d+|PROJP\d+|AMD[XY]\d+|PPO\d|CNPIX\d|[XY]PIXELSZ|PLT(RA[HMS]|DEC(SN|[DMS]))"
#: Every card of a WCS or of one of its alternates.
WCS_CARD = re.compile(f"({_NUMERIC}|{_TEXTUAL})[A-Z]?|{_SIP}|{_TABLES}|{_PLATE}")
TABLE_CARD = re.compile(_TABLES)
#: In our files, the extension with the cards of lookup tables, which `CCDData.read` cannot bear.
TABLE_CARDS_EXTENSION = "WCSCARDS"

_SIP_CARD = re.compile(_SIP)
_FURTHER_AXIS = re.compile(
    r"WCSAXES|C[A-Z]{4}[3-9]|P[VS][3-9]_\d+|(PC|CD)([3-9]_\d|\d_[3-9]|00[3-9]00\d|00\d00[3-9])"
)
#: What wcslib is shown: the primary WCS, and the observer of a solar one. The time and the site are
#: read apart, so that they do not travel with a WCS to another image.
_FOR_WCSLIB = re.compile(
    f"{_NUMERIC}|{_TEXTUAL}|{_SIP}|{_TABLES}|{_PLATE}|EPOCH|DVERR|REST(FRE?Q|WAV)"
    "|RSUN_REF|(DSUN|(HG|CR)L[NT])_OBS"
)
#: An equinox outside these years is a placeholder.
_EQUINOXES = 1800, 2200
_NUMERIC_CARD = re.compile(f"{_NUMERIC}|{_SIP}")
#: A header with no scale gets one degree per pixel, which no camera that resolves stars has.
_COARSEST_DEGREES = 0.999
#: Pixels that are more oblong or sheared than this come from a mistake in the matrix.
_GREATEST_ELONGATION = 100


def read_wcs(header: Header, shape: tuple[int, ...], hdus: HDUList | None) -> WCS | None:
    """Return the WCS of an HDU whose stored shape may have extra axes of length one."""
    if not (projection := text(header, "CTYPE1", "PLTDECSN")):
        return None
    # Without this, wcslib would put a missing reference value at zero.
    if len(projection) > 1 and None in (as_number(value_of(header, f"CRVAL{n}")) for n in (1, 2)):
        return None
    axes = [axis for axis, size in enumerate(shape[::-1], 1) if size > 1 or len(shape) == 2]
    cards = _mended_cards(header)
    if axes == [1, 2]:
        cards = [card for card in cards if not _FURTHER_AXIS.fullmatch(card.keyword)]
    if hdus is not None and TABLE_CARDS_EXTENSION in hdus:
        stored = hdus[TABLE_CARDS_EXTENSION].header.cards
        cards += [card for card in stored if TABLE_CARD.fullmatch(card.keyword)]
    # A cutout often keeps the cards of lookup tables that it left behind.
    for attempt in (cards, [card for card in cards if not TABLE_CARD.fullmatch(card.keyword)]):
        try:
            wcs = WCS(Header(attempt), hdus, naxis=None if axes == [1, 2] else axes)
        except Exception:  # wcslib reports a bad header as any kind, MemoryError included.
            continue
        wcs.pixel_shape = [shape[-axis] for axis in axes]
        return usable(wcs)
    return None


def _mended_cards(header: Header) -> list[Card]:
    """Return the header for wcslib: numbers as numbers, and SIP only where it is meant."""
    projection = text(header, "CTYPE1")
    # Drizzling removes the distortion and the suffix, but may leave the coefficients.
    stale_sip = projection.endswith("TPV") or "NDRIZIM" in header
    has_sip = "A_ORDER" in header and (projection.endswith("-SIP") or not stale_sip)
    cards: dict[str, Card] = {}
    for card in header.cards:
        keyword = card.keyword
        if not _FOR_WCSLIB.fullmatch(keyword) or (_SIP_CARD.fullmatch(keyword) and not has_sip):
            continue
        if keyword in ("EQUINOX", "EPOCH"):
            year = as_number(str(card.value).strip().lstrip("JB")) or 0
            if _EQUINOXES[0] <= year <= _EQUINOXES[1]:
                cards.setdefault(keyword, Card(keyword, year))
            continue
        if isinstance(card.value, str) and _NUMERIC_CARD.fullmatch(keyword):
            number = as_number(card.value)
            card = Card(keyword, int(number) if number and "ORDER" in keyword else number)
        elif keyword in ("CTYPE1", "CTYPE2") and has_sip:
            card = Card(keyword, f"{str(card.value)[:8]}-SIP")
        cards.setdefault(keyword, writable(card))
    if "PLTDECSN" in header:
        # wcslib names a plate solution after this card, which must lead, or else after stray bytes.
        return [legal_card("PLATEID", text(header, "PLATEID") or "none"), *cards.values()]
    return list(cards.values())


def dated(wcs: WCS | None, mjd: float | None) -> WCS | None:
    """Return a WCS with the date that it needs if it gives apparent places."""
    if wcs is None or mjd is None or wcs.wcs.radesys != "GAPPT":
        return wcs
    wcs = wcs.deepcopy()
    wcs.wcs.mjdobs, wcs.wcs.dateobs = mjd, iso_date(mjd)
    return wcs


def usable(wcs: Any) -> WCS | None:
    """Return a WCS if it maps two pixel axes to the sky at a believable scale, else None."""
    if not isinstance(wcs, WCS):
        return None
    try:
        wcs = wcs.sub([1, 2]) if wcs.naxis > 2 else wcs
        if not wcs.is_celestial:
            return None
        matrix = wcs.wcs.get_cdelt()[:, None] * wcs.wcs.get_pc()
        widest, narrowest = np.linalg.svd(matrix, compute_uv=False)
        latitude = wcs.wcs.crval[wcs.wcs.lat]
    except (ValueError, MemoryError):
        return None
    finite = np.isfinite([*wcs.wcs.crval, *wcs.wcs.crpix]).all() and abs(latitude) <= 90
    believable = 0 < widest < min(_COARSEST_DEGREES, _GREATEST_ELONGATION * narrowest)
    return wcs if finite and believable else None
