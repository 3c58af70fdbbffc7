"""A catalogue of stars with known magnitudes."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import erfa
import numpy as np
from astropy import units as u

from astrozogy._calibrate.coordinates import number
from astrozogy._calibrate.position_table import PositionTable, has_sky
from astrozogy._calibrate.table_files import read_positions
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, InputTypeError

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: With fewer stars, a wrong one could not be told from the right ones.
FEWEST_STARS = 3
#: Archives write numbers beyond this, such as 99.99 and -999, for a magnitude that is not known.
FAINTEST_MAGNITUDE = 40.0
#: What Pan-STARRS writes for any value that is not known.
UNKNOWN = -999.0
#: The epoch of Gaia DR3, which most positions with proper motions come from.
GAIA_EPOCH = 2016.0


@dataclass(frozen=True, eq=False)
class Catalog:
    """The stars that have a position and every magnitude asked for. Arrays have a row for each."""

    #: How messages refer to it.
    name: str
    #: The heading of the magnitudes.
    band: str
    #: ICRS unit vectors at `epoch`, of shape (stars, 3).
    directions: Array
    #: Their change in a year, from the proper motions.
    motions: Array
    #: In Julian years.
    epoch: Array
    magnitude: Array
    #: Zero where the table gives none.
    error: Array
    #: The colour index, if a colour term is to be fitted.
    color: Array | None = None
    #: Its two headings, as "g - r".
    color_name: str = ""

    def positions_at(self, mjd: float | None) -> "SkyCoord":
        """Return where the stars are at a date, if one is known."""
        from astropy.coordinates import SkyCoord

        years = 0 * self.epoch if mjd is None else erfa.epj(erfa.DJM0, mjd) - self.epoch
        return SkyCoord(*erfa.c2s(self.directions + years[:, None] * self.motions), unit="rad")


def as_catalog(catalog: Any, band: str | None = None, color: Any = None) -> Catalog | None:
    """Return the catalogue that the arguments ``catalog``, ``band`` and ``color`` describe."""
    if catalog is None and (band is not None or color is not None):
        raise InputError("band= and color= name columns of a catalog. Pass catalog= as well.")
    if catalog is None or isinstance(catalog, Catalog):
        return catalog
    if not isinstance(catalog, str | os.PathLike) and not hasattr(catalog, "colnames"):
        raise InputTypeError(
            f"A catalog cannot be a {type(catalog).__name__}. Pass an astropy table or a path."
        )
    if color is not None and not (
        isinstance(color, tuple | list) and len(color) == 2 and color[0] != color[1]
    ):
        raise InputError(f"color={color!r} cannot be used. Name two columns, as ('gmag', 'rmag').")
    table = read_positions(catalog, "catalog")
    if not has_sky(table.roles):
        raise InputError(f"There are no sky positions in {table.name}. Add columns ra and dec.")
    return _from_cells(table, band, color)


def _from_cells(table: PositionTable, band: str | None, color: Any) -> Catalog:
    asked = [("band", band), *(("color", name) for name in color or ())]
    columns = [_magnitude_column(table, *each) for each in asked]
    headings = [table.headings[column] for column in columns]
    magnitudes = np.array([table.numbers(column) for column in columns])
    sky = np.radians(table.sky())
    known = (abs(magnitudes) < FAINTEST_MAGNITUDE) & (magnitudes != 0)
    rows = np.flatnonzero(known.all(axis=0) & np.isfinite(sky).all(axis=1))
    # A star that is listed twice would pass for a blend.
    rows = rows[np.sort(np.unique(sky[rows], axis=0, return_index=True)[1])]
    if len(rows) < FEWEST_STARS:
        raise InputError(
            f"Only {len(rows)} stars of {table.name} have a position and "
            f"{', '.join(dict.fromkeys(headings))}. A zero point needs {FEWEST_STARS}."
        )
    # The unit vectors towards the east and the north are those 90 degrees further on.
    ra, dec = sky[rows].T
    east, north = erfa.s2c(ra + np.pi / 2, 0), erfa.s2c(ra, dec + np.pi / 2)
    pm_ra, pm_dec = (_proper_motion(table, role)[rows, None] for role in ("pm_ra", "pm_dec"))
    return Catalog(
        name=table.name,
        band=headings[0],
        directions=erfa.s2c(ra, dec),
        motions=pm_ra * east + pm_dec * north,
        epoch=_epoch(table)[rows],
        magnitude=magnitudes[0, rows],
        error=_errors(table, columns[0])[rows],
        color=magnitudes[1, rows] - magnitudes[2, rows] if color else None,
        color_name=" - ".join(headings[1:]),
    )


def _magnitude_column(table: PositionTable, option: str, name: Any) -> int:
    """Return the column of that name or, given none, the only one that can hold magnitudes.

    Letter case counts, as it tells Gaia's G from Sloan's g. Punctuation does not, as one
    archive writes g'mag or g_mag according to the format.
    """
    headings = table.headings
    taken = {place for role, place in table.roles.items() if role not in ("x", "y")}
    others = [
        place
        for place, heading in enumerate(headings)
        if heading and place not in taken and not re.search("^e[_ ]|err", heading, re.IGNORECASE)
    ]
    likely = [place for place in others if "mag" in headings[place].lower()] or others
    if name is None:
        found = likely
    elif name in headings:
        found = [headings.index(name)]
    else:
        # A long heading that is all in capitals, as RMAG is, has lost its letter case.
        spellings = {_letters(name), _letters(name).upper() if len(str(name)) > 3 else None}
        found = [place for place, heading in enumerate(headings) if _letters(heading) in spellings]
    if len(found) == 1:
        return found[0]
    choices = ", ".join(repr(headings[place]) for place in likely)
    trouble = f"no column {name!r}" if name else "no single column of magnitudes"
    remedy = f"For {option}=, choose from {choices}." if choices else "Add a column of magnitudes."
    raise InputError(f"There is {trouble} in {table.name}. {remedy}")


def _letters(heading: Any) -> str:
    return re.sub(r"[\W_]", "", str(heading))


def _errors(table: PositionTable, column: int) -> Array:
    """Return the errors of a column of magnitudes, or zeros.

    They are under the same heading with "e" or "err" added or, as APASS has ``Verr`` after
    ``Johnson_V``, in the next column under a part of it.
    """
    band, found = _letters(table.headings[column]), []
    for place, heading in enumerate(table.headings):
        if parts := re.fullmatch(r"(?i:e|err|error)[_ ](.+)|(.*?)\W*(?i:err|error)", heading):
            stem = _letters(parts[1] or parts[2])
            if stem == band or (place == column + 1 and stem.lower() in band.lower()):
                found.append(place)
    errors = table.numbers(found[0]) if found else np.zeros(len(table))
    return np.where((errors > 0) & (errors < 1), errors, 0)


def _proper_motion(table: PositionTable, role: str) -> Array:
    """Return radians a year, or zero where none is given. That in RA includes cos(dec)."""
    if role not in table.roles:
        return np.zeros(len(table))
    column = table.roles[role]
    unit = u.Unit(table.units[column], parse_strict="silent")
    if not unit.is_equivalent(u.mas / u.yr):
        unit = u.mas / u.yr
    values = np.nan_to_num(table.numbers(column))
    return np.where(values == UNKNOWN, 0, values) * unit.to(u.rad / u.yr)


def _epoch(table: PositionTable) -> Array:
    """Return the Julian year of each position, from a column of years, MJDs or JDs."""
    usual = 2000.0 if "2000" in table.headings[table.roles["ra"]] else GAIA_EPOCH
    if not {"epoch", "pm_ra"} <= set(table.roles):
        return np.full(len(table), usual)
    stated = table.numbers(table.roles["epoch"], lambda text: number(text.lstrip("Jj")))
    days = np.where(stated > erfa.DJM0, stated - erfa.DJM0, stated)
    years = np.where(stated > 1e4, erfa.epj(erfa.DJM0, np.nan_to_num(days)), stated)
    return np.where(years > 1800, years, usual)
