"""Gain, read noise and saturation, in the terms of the data as they now are."""

from astropy import units as u
from astropy.io.fits import Header

from astrozogy._read.dates import exposure_time
from astrozogy._read.headers import keywords, positive
from astrozogy._read.units import counting_of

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


def _is_stack(header: Header) -> bool:
    """Tell whether SWarp wrote the cards, which then hold for the pixels whatever their unit."""
    return "COMBINET" in header


def gain(header: Header, unit: u.UnitBase) -> float | None:
    """Return the electrons per unit of the data."""
    if effective := positive(header, EFFECTIVE_GAIN + (("GAIN",) if _is_stack(header) else ())):
        return effective
    if not (counting := counting_of(unit)):
        return None
    per_count = 1.0 if counting.electrons else positive(header, GAIN)
    seconds = exposure_time(header) if counting.per_second else 1.0
    return per_count * seconds if per_count and seconds else None


def saturation(header: Header, unit: u.UnitBase) -> float | None:
    """Return the level at which pixels saturate, in the data's unit."""
    level, counting = positive(header, SATURATION), counting_of(unit)
    if level is None or _is_stack(header):
        return level
    if counting is None:
        return None
    # Where GAIN still describes the raw counts, so does the level beside it.
    return level * (positive(header, GAIN) or 1.0) if counting.electrons else level
