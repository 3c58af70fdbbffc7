"""Coordinates as people type them and spreadsheets save them."""

import math
import re
import unicodedata

_DASHES = dict.fromkeys(range(0x2010, 0x2016), "-") | {0x2212: "-"}
#: Nearly every cell of a large catalogue is of this form, which needs no tidying.
_PLAIN = re.compile(r"[+-]?\d{1,9}\.\d+")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
#: Digits in groups of three, then the other mark before the decimals.
_GROUPED = re.compile(r"[+-]?\d{1,3}([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+|(?<=[' ]\d{3}))")
_ANGLE = re.compile(
    r"""(?P<sign>[+-]?)\s*(?P<whole>\d{1,3})\s*(?P<unit>[hd:\s])\s*(?P<minutes>\d\d?(?:\.\d*)?)
    (?:\s*[m':\s]\s*(?P<seconds>\d\d?(?:\.\d*)?))?\s*(?:[ms"]|'{1,2})?""",
    re.VERBOSE,
)


def tidy(text: str) -> str:
    """Return a cell in lower case, with typographic signs as their plain equivalents."""
    text = re.sub("[°º]|deg(rees?)?", "d", text.lower().translate(_DASHES))
    text = unicodedata.normalize("NFKC", text).strip()
    text = re.sub("[\u2032\u2018\u2019]", "'", re.sub("[\u201c\u201d]", '"', text))
    return bare(text)


def bare(text: str) -> str:
    """Return a cell without the marks that keep it text in a spreadsheet."""
    return re.sub(r'\A="(.*)"\Z', r"\1", text.strip().removeprefix("'"), flags=re.DOTALL)


def number(text: str) -> float:
    """Return a finite number that has a decimal point or comma, or raise `ValueError`."""
    if _PLAIN.fullmatch(text):
        return float(text)
    text = tidy(text)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _DECIMAL.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError("is not a number")
    return float(text)


def is_sexagesimal(text: str) -> bool:
    """Return whether a cell has minutes."""
    return bool(_ANGLE.fullmatch(tidy(text).replace(",", ".")))


def right_ascension(text: str, unit: str = "") -> float:
    """Return degrees. Unless it or `unit` says "h" or "d", only sexagesimal is in hours."""
    value, own_unit = _angle(text)
    unit = own_unit or unit
    in_hours = unit == "h" if unit else not _PLAIN.fullmatch(text) and is_sexagesimal(text)
    degrees = 15 * value if in_hours else value
    if not 0 <= degrees <= 360:
        raise ValueError(f"is not between 0 and {'24 hours' if in_hours else '360 degrees'}")
    return degrees


def declination(text: str) -> float:
    """Return degrees."""
    value, unit = _angle(text)
    if abs(value) > 90 or unit == "h":
        raise ValueError("is not between -90 and 90 degrees")
    return value


def _angle(text: str) -> tuple[float, str]:
    """Return an angle and its unit, if it states one."""
    if _PLAIN.fullmatch(text):
        return float(text), ""
    plain = tidy(text)
    if parts := _ANGLE.fullmatch(plain.replace(",", ".")):
        minutes, seconds = float(parts["minutes"]), float(parts["seconds"] or 0)
        if minutes >= 60 or seconds > 60:
            raise ValueError("has more than 60 minutes or seconds")
        size = int(parts["whole"]) + minutes / 60 + seconds / 3600
        return -size if parts["sign"] == "-" else size, parts["unit"].strip(": \t")
    unit = plain[-1] if plain.endswith(("h", "d")) else ""
    try:
        return number(plain.removesuffix(unit)), unit
    except ValueError:
        raise ValueError("is neither degrees nor sexagesimal, such as 12:30:45.6") from None
