"""Headers that say how a product was made."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io.fits import Card, Header
from astropy.wcs import Wcsprm

from astrozogy._common.flags import Flag
from astrozogy._common.version import FORMAT_VERSION, VERSION
from astrozogy._read import dates, detector, zero_points
from astrozogy._read.headers import (
    COMMENTARY,
    STRUCTURAL,
    as_number,
    keywords,
    legal_card,
    quietly,
    text,
    value_of,
    writable,
)
from astrozogy._read.image import Image
from astrozogy._read.pixels import ASINH_CARDS
from astrozogy._read.world import WCS_CARD

#: Cards that described the input's pixels, and do not hold for a product's.
_OUTDATED = frozenset(
    detector.GAIN
    + detector.EFFECTIVE_GAIN
    + detector.READ_NOISE
    + detector.SATURATION
    + zero_points.OF_PIXELS
    + zero_points.OF_A_RATE
    + zero_points.AS_A_FLUX
    + zero_points.SYSTEM
    + ASINH_CARDS
    + detector.SECTIONS
    + keywords("BUNIT, DATAMIN, DATAMAX, COMBINET, UTYPE, PSFERR, DES_EXT, PIXAR_SR, PIXAR_A2")
)
_OUTDATED_FAMILY = re.compile(
    rf"(GAIN|RDNOISE|READNSE|SATURAT)[A-D\d]+|ZOGY.*|FLAG\d+|MP_.*|{STRUCTURAL.pattern}"
    f"|{WCS_CARD.pattern}"
)
_DATES = frozenset(
    (*dates.START, *dates.MIDDLE, *dates.END, *dates.START_CLOCK, *dates.END_CLOCK)
) | {"TIMESYS", "TREFPOS"}
_FULL_DATE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?")


def provenance(
    image: Image, kind: str, cards: Mapping[str, Any] | Iterable[tuple[Any, ...]] = ()
) -> Header:
    """Return a product's header: what still holds of an input's, then how it was made.

    Each of `cards` is a keyword with a value or a (value, comment). The input's zero point and
    time become MAGZP and MJD-AVG, and a date among the cards, which is in UTC, replaces all of the
    input's dates. Barycentric dates are left out too, as they would contradict MJD-AVG.
    """
    with quietly():
        given = [legal_card(*card) for card in _triples(cards)]
        redated = any(card.keyword in _DATES for card in given)
        outdated = _OUTDATED | _DATES if redated or image.light_time else _OUTDATED
        header = Header(
            [
                writable(card)
                for card in image.header.cards
                if card.keyword not in outdated and not _OUTDATED_FAMILY.fullmatch(card.keyword)
            ]
        )
        for card in _own_cards(image, kind, redated) + given:
            if card.keyword not in COMMENTARY:
                header.remove(card.keyword, ignore_missing=True, remove_all=True)
            header.append(card, end=True)
        _complete_dates(header)
        _complete_site(header)
    return header


def _triples(cards: Any) -> list[tuple[Any, ...]]:
    items = cards.items() if isinstance(cards, Mapping) else cards
    return [
        (keyword, *(value if isinstance(value, tuple) else (value, *rest)))
        for keyword, value, *rest in items
    ]


def _own_cards(image: Image, kind: str, redated: bool) -> list[Card]:
    cards: list[tuple[str, Any, str]] = [
        ("ZOGYFMT", FORMAT_VERSION, "Version of the layout of this file"),
        ("ZOGYVER", VERSION, "Version of astrozogy"),
        ("ZOGYTYPE", kind, "What this product is"),
        *((f"FLAG{flag.value}", flag.name, "Meaning of this bit") for flag in Flag),
    ]
    if image.zero_point is not None:
        cards.append(("MAGZP", image.zero_point, "Magnitude of a flux of one"))
        cards.append(("ZOGYZP", image.zero_point_source or "MAGZP", "Where MAGZP came from"))
        if image.magnitude_system:
            cards.append(("MAGSYS", image.magnitude_system, "Magnitude system"))
    if image.exposure_time not in (None, as_number(value_of(image.header, "EXPTIME"))):
        cards.append(("EXPTIME", image.exposure_time, "[s] Exposure time"))
    if redated:
        cards.append(("TIMESYS", "UTC", "Time scale"))
    elif image.mjd is not None:
        mjd = image.mjd + dates.ahead_of_utc(image.time_scale, image.mjd)
        cards.append(("MJD-AVG", mjd, "Middle of the exposure"))
        cards.append(("DATE-AVG", dates.iso_date(mjd), "Middle of the exposure"))
        cards.append(("TIMESYS", image.time_scale, "Time scale"))
    return [legal_card(*card) for card in cards]


def _complete_dates(header: Header) -> None:
    """Give each standard date in both of its forms, or astropy warns on reading the product."""
    for moment in ("OBS", "BEG", "AVG", "END"):
        date, number = f"DATE-{moment}", f"MJD-{moment}"
        stated = dates.stated_dates(header, (date, number))
        # A date without a time would become midnight, which may come before the start.
        if not stated or not (stated[0].has_time_of_day or moment == "OBS"):
            for keyword in (date, number):
                header.remove(keyword, ignore_missing=True)
            continue
        mjd = stated[0].mjd
        if stated[0].keyword != date or not _FULL_DATE.fullmatch(text(header, date)):
            header.set(date, dates.iso_date(mjd), "")
        # The number keeps its own digits if it is within a second of the date.
        own = as_number(header.get(number))
        header.set(number, own if own and abs(own - mjd) < 1e-5 else mjd, "")


def _complete_site(header: Header) -> None:
    """Give the observatory's position in both of its forms, for the same reason."""
    names = [f"OBSGEO-{axis}" for axis in "XYZLBH"]
    position = np.array([as_number(header.get(name)) for name in names], float)
    if np.isfinite(position).sum() == 3:
        parameters = Wcsprm()
        parameters.obsgeo = position
        parameters.fix()
        if np.isfinite(parameters.obsgeo).all():
            header.update(zip(names, parameters.obsgeo.tolist(), strict=True))
