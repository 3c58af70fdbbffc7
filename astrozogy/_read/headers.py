"""Headers that can be read and written whatever their cards held, and values from them."""

import copy
import math
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Card, Header, VerifyError
from astropy.io.fits.card import Undefined
from astropy.io.fits.verify import VerifyWarning
from astropy.wcs import FITSFixedWarning

#: Cards that describe how an HDU is stored, and say nothing about the picture in it.
STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|[PG]COUNT|GROUPS|BSCALE|BZERO|BLANK|END"
    r"|EXT(NAME|VER|LEVEL|TYPE)|INHERIT|CHECKSUM|DATASUM|Z(HECKSUM|DATASUM)|CONTINUE"
)
COMMENTARY = ("", "COMMENT", "HISTORY")

_LEADING_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?)(?![\d:-])", re.I)
_THOUSANDS_COMMA = re.compile(r"(?<=\d)(?<!\b0),(?=\d{3}(?!\d))")
_STANDARD_KEYWORD = re.compile(r"[A-Z0-9_-]{0,8}")
#: One line of printable text with a keyword, which needs no CONTINUE card.
_SINGLE_CARD = re.compile(r"(?=[ -~]{80}\Z)([A-Z0-9_ -]{8}= |HIERARCH .+=|COMMENT |HISTORY ).*")
#: A longer keyword would leave a card no room for its value.
_LONGEST_KEYWORD = 44


class _SharedFilters:
    """Warning filters that hold from the first thread's entry to the last one's exit.

    Python has one list of filters for all threads, so each thread cannot save and restore its own.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._saved = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._saved.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", module=r"astropy\.(io|wcs|units)|erfa")
                for category in (VerifyWarning, FITSFixedWarning, u.UnitsWarning):
                    warnings.simplefilter("ignore", category)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._saved.close()


#: ``with quietly():`` silences astropy's remarks on non-standard cards, which are mended here.
quietly = _SharedFilters()


def as_header(meta: Mapping[Any, Any] | None) -> Header:
    """Return an object's metadata as a header: itself, if it is one."""
    if isinstance(meta, Header):
        return meta
    with quietly():
        return Header([legal_card(key, value) for key, value in (meta or {}).items()])


def merged(header: Header, primary: Header | None = None) -> Header:
    """Return a readable copy of an HDU's header, with what only the primary header says."""
    cards = list(header.cards)
    if primary is not None:
        own = {card.keyword for card in cards}
        cards += [
            card
            for card in primary.cards
            if card.keyword not in own and not STRUCTURAL.fullmatch(card.keyword)
        ]
    with quietly():
        return Header([_standard_copy(card) or readable(card) for card in cards])


def readable(card: Card) -> Card:
    """Return a copy of a card. A value that cannot be parsed becomes text."""
    card = copy.copy(card)
    try:
        _ = card.value
    except (VerifyError, ValueError):
        try:
            card.verify("silentfix+ignore")
            return legal_card(card.keyword, card.value, card.comment)
        except (VerifyError, ValueError):
            return legal_card(card.keyword, None)
    return card


def writable(card: Card) -> Card:
    """Return a copy of a card that follows the standard, mended if need be."""
    if (standard := _standard_copy(card)) and _SINGLE_CARD.fullmatch(standard.image):
        return Card.fromstring(standard.image)
    return legal_card(*readable(card))


def _standard_copy(card: Card) -> Card | None:
    """Return a copy of a card if it follows the standard. This is faster than parsing its value."""
    card = copy.copy(card)
    try:
        card.verify("exception")
    except (VerifyError, ValueError):
        return None
    return card


def legal_card(keyword: Any, value: Any, comment: str = "") -> Card:
    """Return a card that can be written, as near to the given one as the standard allows."""
    keyword = _printable(keyword).upper().removeprefix("HIERARCH ").replace("=", "_")
    keyword = keyword[:_LONGEST_KEYWORD].strip()
    if keyword in COMMENTARY:
        return Card(keyword, _printable(value))
    value = _legal_value(value)
    if not _STANDARD_KEYWORD.fullmatch(keyword) or keyword in ("END", "CONTINUE", "HIERARCH"):
        keyword = f"HIERARCH {keyword}"
        if isinstance(value, str):  # Not every reader can continue such a card on the next.
            value = value.replace("'", "`")[: 74 - len(keyword)]
    used = max(len(keyword) + 1, 8) + 2 + max(len(str(value).replace("'", "''")) + 2, 20)
    return Card(keyword, value, _printable(comment)[: max(77 - used, 0)])


def _legal_value(value: Any) -> Any:
    if isinstance(value, u.Quantity) and value.isscalar:
        value = value.to_value(u.s) if value.unit.is_equivalent(u.s) else value.value
    if value is None or isinstance(value, Undefined):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    return _printable(value)


def _printable(value: Any) -> str:
    """Return text with backslash escapes for all that is not printable ASCII."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], str(value))


def keywords(names: str) -> tuple[str, ...]:
    """Return the keywords of a list written with commas."""
    return tuple(names.split(", "))


def value_of(header: Header, keyword: str) -> Any:
    """Return a card's value, or None if it is absent or cannot be parsed."""
    try:
        return header[keyword] if keyword in header else None  # noqa: SIM401  `get` is slower.
    except (VerifyError, ValueError):
        return None


def text(header: Header, *names: str) -> str:
    """Return the first of these cards that holds text, or an empty string."""
    values = (value_of(header, keyword) for keyword in names)
    return next((value.strip() for value in values if isinstance(value, str) and value.strip()), "")


def as_number(value: Any) -> float | None:
    """Return a finite number, also from text such as ``'1,5 e-/ADU'``, or None."""
    if isinstance(value, str):
        match = _LEADING_NUMBER.match(_THOUSANDS_COMMA.sub("", value).replace(",", ".", 1))
        value = match and float(match[1].upper().replace("D", "E"))
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return None


def first_positive(
    header: Header, names: Iterable[str], below: float = math.inf
) -> tuple[str, float] | None:
    """Return the first of these cards that is above zero; observatories write 0 for unknown."""
    for keyword in names:
        if 0 < (number := as_number(value_of(header, keyword)) or 0) < below:
            return keyword, number
    return None


def positive(header: Header, names: Iterable[str]) -> float | None:
    """Return the value of the first of these cards that is above zero."""
    return card[1] if (card := first_positive(header, names)) else None


def is_product(header: Header) -> bool:
    """Tell whether this package wrote a header."""
    return "ZOGYFMT" in header
