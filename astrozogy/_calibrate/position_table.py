"""A table of positions: which column holds what, and its cells as numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from astrozogy._calibrate import coordinates
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError

_UNIT = r"(?:j?2000|icrs)?(?:deg|degrees?|d|[hd]+m+s+|h|hours?|hrs?)?(?:j?2000|icrs)?"
#: What a column holds, by its heading without spaces or punctuation. Earlier spellings win.
_HEADINGS = {
    "name": ["target(name|id)?", "name", "(object|obj|source|star)(name|id)?", "(main)?id|label"],
    "ra": ["raicrs", f"(ra|rightascension|alpha|α){_UNIT}", "ra(mean|stack)"],  # noqa: RUF001
    "dec": ["deicrs", f"(dec|de|decl|declination|delta|δ){_UNIT}", "dec(mean|stack)"],
    "x": ["referencex", "x(pix|px|pixels?|pos|centroid)?"],
    "y": ["referencey", "y(pix|px|pixels?|pos|centroid)?"],
    "detections": ["detections"],
    "pm_ra": ["pmra(cosdec)?(masy(ea)?r)?"],
    "pm_dec": ["pmdec?(masy(ea)?r)?"],
    "epoch": ["refepoch", "epoch(mean)?"],
}
#: How archives and spreadsheets write that a value is not known.
_MISSING = re.compile(r"|-+|[.?]|nan|#?n/?a|null|none|\\n")
#: A number that is a thousand times larger if its comma only groups the digits.
_EITHER_WAY = re.compile(r"[1-9]\d?,\d{3}")


@dataclass(frozen=True, eq=False)
class PositionTable:
    """The cells of a table that has positions, with what it takes to name a bad one."""

    #: How messages refer to the table.
    name: str
    headings: list[str]
    #: Each column's unit as the table spells it, or an empty string.
    units: list[str]
    #: Text, or the columns of an astropy table.
    columns: Sequence[Any]
    #: Each row's line in its file, or None if it did not come from text.
    lines: list[int] | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def roles(self) -> dict[str, int]:
        """The index of each column whose heading is known, by what it holds."""
        return column_roles(self.headings)

    def where(self, row: int) -> str:
        """Return how a message refers to a row."""
        if self.lines is not None:
            return f"line {self.lines[row]} of {self.name}"
        return f"row {row + 1} of {self.name}" if len(self) > 1 else self.name

    def cells(self, column: int) -> list[str]:
        """Return a column as text."""
        values = self.columns[column]
        if isinstance(values, list):
            return values
        return ["" if value is None else str(value) for value in values.tolist()]

    def numbers(self, column: int, parse: Callable[[str], float] = coordinates.number) -> Array:
        """Return a column as numbers, with NaN where a value is missing."""
        values = np.full(len(self), np.nan)
        for row, text in enumerate(self.cells(column)):
            try:
                values[row] = parse(text)
            except ValueError as error:
                if not _MISSING.fullmatch(coordinates.tidy(text)):
                    cell = f"{self.headings[column]} = {text!r}"
                    raise InputError(f"In {self.where(row)}, {cell} {error}. Correct it.") from None
        return values

    def sky(self) -> Array:
        """Return rows of right ascension and declination in degrees, NaN where there are none."""
        if not has_sky(self.roles):
            return np.full((len(self), 2), np.nan)
        ra, dec = self.roles["ra"], self.roles["dec"]
        unit = _angle_unit(self.units[ra]) or _angle_unit(self.headings[ra])
        return np.column_stack(
            [
                self.numbers(ra, lambda text: coordinates.right_ascension(text, unit)),
                self.numbers(dec, coordinates.declination),
            ]
        )

    def pixels(self) -> Array:
        """Return rows of x and y, NaN where there are none."""
        if not {"x", "y"} <= set(self.roles):
            return np.full((len(self), 2), np.nan)
        columns = self.roles["x"], self.roles["y"]
        commas = [
            (row, text)
            for column in columns
            for row, text in enumerate(self.cells(column))
            if "," in text and "." not in text
        ]
        if commas and all(_EITHER_WAY.fullmatch(text) for _, text in commas):
            row, text = commas[0]
            raise InputError(
                f"In {self.where(row)}, {text!r} could be {text.replace(',', '.')} or "
                f"{text.replace(',', '')}. Write it as one of these."
            )
        return np.column_stack([self.numbers(column) for column in columns])


def _key(heading: str) -> str:
    """Return a heading in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", heading.lower().replace("°", "deg"))


def column_roles(headings: list[str]) -> dict[str, int]:
    """Return the index of each known column, or nothing unless they give a position."""
    keys = [_key(heading) for heading in headings]
    roles = {}
    for role, spellings in _HEADINGS.items():
        matches = [i for each in spellings for i, key in enumerate(keys) if re.fullmatch(each, key)]
        if matches:
            roles[role] = matches[0]
    return roles if has_sky(roles) or {"x", "y"} <= set(roles) else {}


def has_sky(roles: dict[str, int]) -> bool:
    """Return whether some columns give a position on the sky."""
    return {"ra", "dec"} <= set(roles)


def _angle_unit(text: str) -> str:
    """Return "h" or "d" if a heading or a unit says that it is hours or degrees."""
    unit = re.search(r"(h|hours?|hrs?|deg|degrees?|d)(j?2000|icrs)?$", _key(text))
    return unit[1][0] if unit else ""
