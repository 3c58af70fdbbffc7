"""Results as CCDData, with headers that say how they were made."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.psf import PSF
from astrozogy._common.version import FORMAT_VERSION, VERSION
from astrozogy._read import calibration, dates
from astrozogy._read.headers import COMMENTARY, STRUCTURAL, legal_card, quietly, readable
from astrozogy._read.image import Image
from astrozogy._read.overscan import SECTIONS
from astrozogy._read.pixels import by_bands
from astrozogy._read.psf_grid import CentralStamp
from astrozogy._read.world import WCS_CARD

#: Cards that described the input's pixels, and do not hold for a product's.
_OUTDATED = frozenset(
    calibration.GAIN
    + calibration.EFFECTIVE_GAIN
    + calibration.READ_NOISE
    + calibration.SATURATION
    + calibration.ZERO_POINT
    + calibration.ZERO_POINT_PER_SECOND
    + calibration.ZERO_POINT_FLUX
    + SECTIONS
    + ("BUNIT", "DATAMIN", "DATAMAX", "COMBINET", "UTYPE", "PSFERR", "TIMESYS", "DES_EXT")
)
_OUTDATED_FAMILY = re.compile(r"(GAIN|RDNOISE|READNSE|SATURAT)[A-D\d]+|ZOGY.*|FLAG\d+|MP_.*")
_DATES = frozenset(
    dates.MIDDLE + dates.START + dates.TIME_OF_DAY + ("MJD-END", "DATE-END", "EXPEND")
)


def provenance(
    image: Image, kind: str, cards: Mapping[str, Any] | Iterable[tuple[Any, ...]] = ()
) -> Header:
    """Return a product's header: what still holds of an input's, then how it was made.

    Each of `cards` is a keyword with a value or a (value, comment). The input's zero point and
    time become MAGZP and MJD-AVG, and a date among the cards replaces all of the input's dates.
    """
    with quietly():
        given = [legal_card(*card) for card in _triples(cards)]
        redated = any(card.keyword in _DATES for card in given)
        header = Header(
            [
                legal_card(card.keyword, card.value, card.comment)
                for card in map(readable, image.header.cards)
                if _still_holds(card.keyword) and not (redated and card.keyword in _DATES)
            ]
        )
        for card in [*(legal_card(*card) for card in _own_cards(image, kind, redated)), *given]:
            if card.keyword not in COMMENTARY:
                header.remove(card.keyword, ignore_missing=True, remove_all=True)
            header.append(card, end=True)
    return header


def _triples(cards: Any) -> list[tuple[Any, ...]]:
    items = cards.items() if isinstance(cards, Mapping) else cards
    return [
        (keyword, *(value if isinstance(value, tuple) else (value, *rest)))
        for keyword, value, *rest in items
    ]


def _still_holds(keyword: str) -> bool:
    patterns = (STRUCTURAL, WCS_CARD, _OUTDATED_FAMILY)
    return keyword not in _OUTDATED and not any(each.fullmatch(keyword) for each in patterns)


def _own_cards(image: Image, kind: str, redated: bool) -> list[tuple[str, Any, str]]:
    cards: list[tuple[str, Any, str]] = [
        ("ZOGYFMT", FORMAT_VERSION, "Version of the file's layout"),
        ("ZOGYVER", VERSION, "Version of astrozogy"),
        ("ZOGYTYPE", kind, "What this product is"),
    ]
    if image.zero_point is not None:
        cards.append(("MAGZP", image.zero_point, "AB magnitude of a flux of one"))
    if not redated and (mjd := dates.middle_mjd(image.header, image.wcs)) is not None:
        cards.append(("MJD-AVG", mjd, "Middle of the exposure, UTC"))
    return cards + [(f"FLAG{flag.value}", flag.name, "Meaning of this bit") for flag in Flag]


def product(
    data: Array,
    *,
    unit: u.UnitBase,
    header: Header,
    wcs: WCS | None,
    error: Array | None = None,
    mask: Array | None = None,
    flags: Array | None = None,
    psf: PSF | Array | None = None,
) -> CCDData:
    """Wrap arrays, without copying them, in a CCDData that survives writing and reading.

    Without a `mask`, the pixels whose flags are in `MASKED` are masked.
    """
    header = header.copy()
    # With no BUNIT, which is how astropy writes a pure number, it refuses to read the file back.
    unit = u.dimensionless_unscaled if unit == u.one else unit
    header["BUNIT"] = unit.to_string() or "1"
    if mask is None and flags is not None:
        mask = by_bands(data.shape, lambda rows: flags[rows] & MASKED != 0)
    if isinstance(psf, PSF):
        header["PSFERR"] = float(psf.error), "Fractional error of the PSF's shape"
        psf = CentralStamp.of(psf, data.shape)
    return CCDData(
        data,
        unit=unit,
        meta=header,
        wcs=None if wcs is None else _timeless(wcs, data.shape),
        uncertainty=None if error is None else StdDevUncertainty(error, copy=False),
        mask=mask,
        flags=flags,
        psf=psf,
    )


def _timeless(wcs: WCS, shape: tuple[int, ...]) -> WCS:
    """Return a copy without its exposure's times, which on writing would replace the header's."""
    wcs = wcs.deepcopy()
    wcs.array_shape = shape
    for name in ("mjdobs", "mjdbeg", "mjdavg", "mjdend", "xposure", "telapse"):
        setattr(wcs.wcs, name, np.nan)
    for name in ("dateobs", "datebeg", "dateavg", "dateend", "timesys"):
        setattr(wcs.wcs, name, "")
    return wcs
