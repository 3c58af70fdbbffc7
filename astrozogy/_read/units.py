"""Units from BUNIT as observatories spell it, and what kind of quantity each is."""

import re
from dataclasses import dataclass
from functools import lru_cache

from astropy import units as u

from astrozogy._read.headers import quietly

#: Patterns for whole words, in any letter case, and what astropy calls them.
_SPELLINGS = {
    r"data ?(value|number|unit)s?|adus?|a\.d\.u\.?|arbitrary( units?)?|relative|unknown": "adu",
    r"dns?|digital numbers?": "DN",
    r"cps": "ct/s",
    r"eps": "electron/s",
    r"counts?|cts?|cnts?": "ct",
    r"(photo-?)?electrons?|elec|el|e": "electron",
    r"photons?|phot|ph": "ph",
    r"s|secs?|seconds?": "s",
    r"pixels?|pix|px": "pix",
    r"nano-?magg(y|ies|ie)|nmgy": "nmgy",
    r"magg(y|ies)": "mgy",
    r"jy|janskys?|janskies": "Jy",
    r"(micro-?|u|mu)(jy|janskys?)": "uJy",
    r"(nano-?|n)(jy|janskys?)": "nJy",
    r"milli-?(jy|janskys?)": "mJy",
    r"(?-i:MJY|mjy)(?= ?/ ?s(te)?r)": "MJy",
    r"sr|ster|steradians?": "sr",
    r"beam": "beam",
    r"arcsec": "arcsec",
    r"unitless|dimensionless|none|n/a": "1",
}


@lru_cache
def parse_unit(spelling: str) -> u.UnitBase | None:
    """Return the unit that a BUNIT card means, or None if it cannot be told."""
    # The minus of "e-" is a charge, and a remark may follow in brackets.
    spelling = re.sub(r"(?i)(?<![\w.])(e|electrons?)-(?!\d)", r"\1", spelling.strip("[] "))
    spelling = re.sub(r"(?i)\s+per\s+", "/", re.sub(r"\s+\([A-Za-z ]{4,}\)$", "", spelling))
    for pattern, name in _SPELLINGS.items():
        spelling = re.sub(rf"(?i)(?<![\w.])(?:{pattern})(?![A-Za-z])", name, spelling)
    with quietly():
        unit = u.Unit(spelling, parse_strict="silent")
    return None if isinstance(unit, u.UnrecognizedUnit) else unit


@lru_cache
def without_pixels(unit: u.UnitBase) -> u.UnitBase:
    """Return a unit without its "per pixel", which every image implies."""
    return unit * u.pix if (u.pix, -1) in zip(unit.bases, unit.powers, strict=True) else unit


@dataclass(frozen=True)
class Counting:
    """What a unit that comes straight from a detector counts."""

    electrons: bool
    per_second: bool


@lru_cache
def counting_of(unit: u.UnitBase) -> Counting | None:
    """Return what a unit counts, or None if it is a physical one."""
    unit = without_pixels(unit)
    for base in (u.electron, u.photon, u.adu, u.DN, u.count, u.one):
        if unit in (base, base / u.s):
            return Counting(base in (u.electron, u.photon), unit != base)
    return None


def is_surface_brightness(unit: u.UnitBase) -> bool:
    """Tell whether a unit is per solid angle or per beam, whatever the size of a pixel."""
    powers = dict(zip((parts := unit.decompose()).bases, parts.powers, strict=True))
    return powers.get(u.rad) == -2 or powers.get(u.beam) == -1
