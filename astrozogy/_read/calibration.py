"""Gain, read noise, saturation and zero point, in the terms of the data as they now are."""

import math
from dataclasses import dataclass
from functools import lru_cache

from astropy import units as u
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._read.headers import keywords, positive
from astrozogy._read.units import without_pixels

# EGAIN leads, because cameras that write it use GAIN for the amplifier's setting.
GAIN = keywords(
    "EGAIN, GAIN, CCDGAIN, ATODGAIN, ADCGAIN, DETGAIN, EPERDN, EPADU, CONAD, CELL.GAIN, "
    "ESO DET OUT1 CONAD, GAINA, GAIN1"
)
EFFECTIVE_GAIN = keywords("EFFGAIN, GAINEFF")
READ_NOISE = keywords(
    "RDNOISE, READNOIS, READNOI, READNOISE, READ_NOISE, RON, RONOISE, RNOISE, ENOISE, CCDRON, "
    "READNSE, READNSEA, READNSEC, RDNOISEA, CELL.READNOISE, ESO DET OUT1 RON"
)
SATURATION = keywords(
    "SATURATE, SATLEVEL, SATURVAL, SATURATION, SATURAT, SAT_LEVEL, SATLEV, SATUR, "
    "CELL.SATURATION, SATURATA, MAXLIN"
)
EXPOSURE_TIME = keywords("EXPTIME, EXPOSURE, XPOSURE, EXP_TIME, EFFEXPTM, TEXPTIME, ITIME, TOTEXPT")
ZERO_POINT = keywords(
    "MAGZP, MAGZERO, PHOTZP, ZEROPT, ZEROPNT, ZEROPOINT, ZP, ZPT, ZPMAG, MAG_ZP, ZPAB, ABMAGZP"
)
ZERO_POINT_PER_SECOND = keywords("MAGZPT, L1ZP, FPA.ZP")
ZERO_POINT_FLUX = keywords("FLUXMAG0")

#: The AB magnitudes of one jansky, of one maggy, and of one erg/s/cm2/Angstrom at one Angstrom.
_AB_JANSKY, _AB_MAGGY, _AB_FLAM = 8.9, 0.0, -2.408


@dataclass(frozen=True)
class _Counting:
    """What a unit that comes straight from a detector counts."""

    electrons: bool
    per_second: bool


@lru_cache
def _counting(unit: u.UnitBase) -> _Counting | None:
    """Return what a unit counts, or None if it is a physical one."""
    unit = without_pixels(unit)
    for base in (u.electron, u.photon, u.adu, u.DN, u.count, u.one):
        if unit in (base, base / u.s):
            return _Counting(base in (u.electron, u.photon), unit != base)
    return None


def _is_stack(header: Header) -> bool:
    """Tell whether SWarp wrote the cards, which then hold for the pixels whatever their unit."""
    return "COMBINET" in header


def gain(header: Header, unit: u.UnitBase) -> float | None:
    """Return the electrons per unit of the data."""
    if effective := positive(header, EFFECTIVE_GAIN + (("GAIN",) if _is_stack(header) else ())):
        return effective
    if not (counting := _counting(unit)):
        return None
    per_count = 1.0 if counting.electrons else positive(header, GAIN)
    seconds = positive(header, EXPOSURE_TIME) if counting.per_second else 1.0
    return per_count * seconds if per_count and seconds else None


def saturation(header: Header, unit: u.UnitBase) -> float | None:
    """Return the level at which pixels saturate, in the data's unit."""
    level, counting = positive(header, SATURATION), _counting(unit)
    if level is None or _is_stack(header):
        return level
    if counting is None:
        return None
    # Where GAIN still describes the raw counts, so does the level beside it.
    return level * (positive(header, GAIN) or 1.0) if counting.electrons else level


def zero_point(header: Header, unit: u.UnitBase, wcs: WCS | None) -> float | None:
    """Return the AB magnitude of a source whose pixels sum to one."""
    counting = _counting(unit)
    if counting is None and (physical := _physical_zero_point(header, unit, wcs)) is not None:
        return physical
    if stated := positive(header, ZERO_POINT):
        return stated
    if flux := positive(header, ZERO_POINT_FLUX):
        return 2.5 * math.log10(flux)
    if counting is None:
        return None
    for_rate = positive(header, ZERO_POINT_PER_SECOND) or _hubble_zero_point(header)
    seconds = 1.0 if counting.per_second else positive(header, EXPOSURE_TIME)
    return for_rate + 2.5 * math.log10(seconds) if for_rate and seconds else None


def _hubble_zero_point(header: Header) -> float | None:
    density, pivot = positive(header, ["PHOTFLAM"]), positive(header, ["PHOTPLAM"])
    return _AB_FLAM - 2.5 * math.log10(density * pivot**2) if density and pivot else None


def _physical_zero_point(header: Header, unit: u.UnitBase, wcs: WCS | None) -> float | None:
    if (magnitude := _magnitude_of(without_pixels(unit))) is not None:
        return magnitude
    if (magnitude := _magnitude_of(unit * u.sr)) is None:
        return None
    # The WCS leads, because resampling leaves PIXAR_SR as it was.
    area = wcs.proj_plane_pixel_area().to_value(u.sr) if wcs else positive(header, ["PIXAR_SR"])
    return magnitude - 2.5 * math.log10(area) if area else None


@lru_cache
def _magnitude_of(unit: u.UnitBase) -> float | None:
    for base, magnitude in ((u.Jy, _AB_JANSKY), (u.mgy, _AB_MAGGY)):
        if unit.is_equivalent(base):
            return magnitude - 2.5 * math.log10(unit.to(base))
    return None
