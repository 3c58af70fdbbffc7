"""The middle of an exposure, from the many ways in which headers give its time."""

import math
import re
from datetime import datetime, timedelta

import erfa
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._read.calibration import EXPOSURE_TIME
from astrozogy._read.headers import as_number, keywords, positive, quietly, text, value_of

MIDDLE = keywords("MJD-AVG, MJD-MID, MJDMID, EXPMID, DATE-AVG, DATE-MID")
START = keywords(
    "DATE-OBS, DATE_OBS, DATEOBS, DATE-BEG, MJD-OBS, MJD_OBS, MJDOBS, OBSMJD, MJD-BEG, EXPSTART, "
    "MJDSTART, MJD, JD, JD-OBS, OBSJD"
)
TIME_OF_DAY = keywords("TIME-OBS, TIME_OBS, UTSTART, UT, UTC, UTC-OBS, UT-OBS, TAIHMS")

_MJD_ZERO = datetime(1858, 11, 17)
#: Anything outside these modified Julian dates, 1861 to 2132, is a placeholder or a clock fault.
_EARLIEST, _LATEST = 1e3, 1e5
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)|(\d\d)/(\d\d)/(\d\d(?:\d\d)?)")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d?(?:\.\d*)?))?")
_UTC_OFFSET = re.compile(r"\s?([-+])(\d\d):?(\d\d)?\s*")
#: The seconds by which each of these time scales is ahead of TAI.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}


def middle_utc(header: Header, wcs: WCS | None) -> float | None:
    """Return the middle of the exposure as a modified Julian date in UTC."""
    mjd, scale = middle_mjd(header, wcs), time_scale(header, wcs)
    if mjd is None or scale not in _AHEAD_OF_TAI:
        return mjd
    # Converting with `Time` could make it fetch a table of leap seconds.
    with quietly():
        day, rest = erfa.taiutc(erfa.DJM0, mjd - _AHEAD_OF_TAI[scale] / erfa.DAYSEC)
    return float(day - erfa.DJM0 + rest)


def middle_mjd(header: Header, wcs: WCS | None) -> float | None:
    """Return the middle of the exposure on the header's own time scale."""
    mjd = first_mjd(header, MIDDLE)
    # `CCDData.read` moves MJD-AVG and TIMESYS from the header to the WCS.
    if mjd is None and wcs is not None and math.isfinite(wcs.wcs.mjdavg):
        mjd = wcs.wcs.mjdavg
    if mjd is None and (start := first_mjd(header, START)) is not None:
        mjd = start + (positive(header, EXPOSURE_TIME) or 0) / 2 / erfa.DAYSEC
    return mjd


def time_scale(header: Header, wcs: WCS | None) -> str:
    """Return the name of the scale on which a header gives its times."""
    return (text(header, "TIMESYS") or (wcs and wcs.wcs.timesys) or "UTC").upper()


def iso_date(mjd: float) -> str:
    """Return a modified Julian date as FITS writes dates, to the nearest millisecond."""
    return (_MJD_ZERO + timedelta(mjd, 0.0005)).isoformat(timespec="milliseconds")


def first_mjd(header: Header, names: tuple[str, ...]) -> float | None:
    """Return the first of these dates that has a time of day, or else the first."""
    dates = [_as_mjd(value_of(header, key), header) for key in names if key in header]
    known = [mjd for mjd in dates if mjd is not None and _EARLIEST < mjd < _LATEST]
    return min(known, key=float.is_integer, default=None)


def _as_mjd(value: object, header: Header) -> float | None:
    if not isinstance(value, str) or not (date := _DATE.match(value.strip())):
        number = as_number(value)
        return number - erfa.DJM0 if number and number > erfa.DJM0 else number
    year, month, day = map(int, date.group(1, 2, 3) if date[1] else date.group(6, 5, 4))
    if year < 100:
        year += 1900 if year >= 50 else 2000
    clock = _CLOCK.search(value) or _CLOCK.search(text(header, *TIME_OF_DAY))
    hours, minutes, seconds = map(float, clock.groups("0")) if clock else (0, 0, 0)
    if clock and (offset := _UTC_OFFSET.fullmatch(clock.string, clock.end())):
        minutes -= int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
    try:
        moment = datetime(year, month, day) + timedelta(0, 3600 * hours + 60 * minutes + seconds)
    except (ValueError, OverflowError):
        return None
    return (moment - _MJD_ZERO) / timedelta(days=1)
