"""The middle and the length of an exposure, from the many ways in which headers give them."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import erfa
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._common.errors import warn
from astrozogy._read.headers import as_number, first_positive, keywords, text, value_of

START = keywords(
    "DATE-BEG, MJD-BEG, EXPSTART, DATE-OBS, DATE_OBS, DATEOBS, MJD-OBS, MJD_OBS, MJDOBS, OBSMJD, "
    "MJDSTART, MJD-STR, JDSTART, MJD, JD, JD-OBS, OBSJD"
)
MIDDLE = keywords("MJD-AVG, MJD-MID, MJDMID, EXPMID, DATE-AVG, DATE-MID")
END = keywords("DATE-END, DATE_END, MJD-END, MJD_END, MJDEND, EXPEND, JDEND")
#: The times of day that complete a date without one.
START_CLOCK = keywords("TIME-OBS, TIME_OBS, UTSTART, UT, UTC, UTC-OBS, UT-OBS, TAIHMS")
END_CLOCK = keywords("TIME-END, TIME_END, UTEND, UTSTOP")
EXPOSURE_TIME = keywords("EXPTIME, EXPOSURE, XPOSURE, EXP_TIME, EFFEXPTM, TEXPTIME, ITIME, TOTEXPT")

_MJD_ZERO = datetime(1858, 11, 17)
#: Anything outside these modified Julian dates, 1861 to 2132, is a placeholder or a clock fault.
_EARLIEST, _LATEST = 1e3, 1e5
#: Cards for one moment may differ by the exposure time and these seconds, for readout and rounding.
_AGREEMENT_SECONDS = 120.0
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)|(\d\d)/(\d\d)/(\d\d(?:\d\d)?)")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d?(?:\.\d*)?))?")
_UTC_OFFSET = re.compile(r"\s?(?:Z|(?:UTC)?([-+])(\d\d?):?(\d\d)?)\s*")
#: The seconds by which each time scale was ahead of TAI at the start of 1977, and its drift.
_AHEAD_OF_TAI = {
    **dict.fromkeys(("TAI", "IAT"), (0.0, 0.0)),
    **dict.fromkeys(("TT", "TDT", "ET", "TDB"), (erfa.TTMTAI, 0.0)),
    "GPS": (-19.0, 0.0),
    "TCG": (erfa.TTMTAI, erfa.ELG),
    "TCB": (erfa.TTMTAI, erfa.ELB),
}
#: The seconds in each unit of time, by its spellings.
_SECONDS = {
    "ms|msec|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hours?": 3600.0,
    "d|days?": erfa.DAYSEC,
}


@dataclass(frozen=True)
class Date:
    """What one card says."""

    keyword: str
    #: On the header's time scale.
    mjd: float
    has_time_of_day: bool = True
    #: A two-digit year may be of the wrong century, and a whole number of days may be truncated.
    is_reliable: bool = True


def exposure_time(header: Header) -> float | None:
    """Return the seconds of exposure. The card's comment may name another unit, or TIMEUNIT."""
    if not (card := first_positive(header, EXPOSURE_TIME)):
        return None
    keyword, value = card
    comment = header.comments[keyword].lower()
    # One letter counts as a unit only in brackets.
    words = re.findall(r"[\[(](\w+)[\])]", comment) + re.findall(r"\b[a-z]{4,}\b", comment)
    if keyword in ("EXPOSURE", "XPOSURE"):
        words.append(text(header, "TIMEUNIT").lower())
    units = (size for word in words for unit, size in _SECONDS.items() if re.fullmatch(unit, word))
    return value * next(units, 1.0)


def with_times_of(wcs: WCS | None, header: Header) -> Header:
    """Return a header with the time cards that `CCDData.read` moved from it to the WCS."""
    if wcs is None:
        return header
    own = wcs.wcs
    moved = {"MJD-BEG": own.mjdbeg, "MJD-AVG": own.mjdavg, "MJD-END": own.mjdend}
    moved |= {"XPOSURE": own.xposure, "TSTART": own.tstart}
    moved = {key: value for key, value in moved.items() if math.isfinite(value)}
    words = {"TIMESYS": own.timesys, "TIMEUNIT": own.timeunit, "TREFPOS": own.trefpos}
    moved |= {key: value for key, value in words.items() if value}
    if not (moved := {key: value for key, value in moved.items() if key not in header}):
        return header
    # A WCS that was borrowed from another exposure has that one's times.
    starts = stated_dates(header, START)
    if starts and all(abs(each.mjd - own.mjdobs) > _tolerance(header) for each in starts):
        return header
    result = header.copy()
    result.update(moved)
    return result


def middle_utc(header: Header, name: str) -> float | None:
    """Return the middle of the exposure as a modified Julian date in UTC.

    It is as stated, or else halfway from the start to the end, which allows for a stack's gaps, or
    else half of the exposure time from either. Cards that contradict each other give a warning.
    """
    starts, middles, ends = (stated_dates(header, names) for names in (START, MIDDLE, END))
    # A date alone is better than no time, but must not displace one that is exact.
    if any(each.has_time_of_day for each in starts + middles + ends):
        starts, middles, ends = (
            [each for each in dates if each.has_time_of_day] for dates in (starts, middles, ends)
        )
    half = (exposure_time(header) or 0) / 2 / erfa.DAYSEC
    if middles:
        used, mjd = [middles], middles[0].mjd
    elif starts and ends and ends[0].mjd > starts[0].mjd:
        used, mjd = [starts, ends], (starts[0].mjd + ends[0].mjd) / 2
    elif starts:
        used, mjd = [starts], starts[0].mjd + half
    elif ends:
        used, mjd = [ends], ends[0].mjd - half
    else:
        return None
    order = [dates[0] for dates in (starts, middles, ends) if dates]
    if pair := _contradiction(used, order, header):
        warn(
            f"{pair[0].keyword} and {pair[1].keyword} of {name} contradict each other by "
            f"{24 * abs(pair[0].mjd - pair[1].mjd):.3g} hours. Its time is taken from "
            f"{' and '.join(dates[0].keyword for dates in used)}. Correct the card that is wrong."
        )
    return mjd - ahead_of_utc(time_scale(header), mjd)


def _contradiction(
    used: list[list[Date]], order: list[Date], header: Header
) -> tuple[Date, Date] | None:
    """Return two cards that give one moment differently, or that put moments out of order."""
    tolerance = _tolerance(header)
    for first, *others in used:
        if first.keyword in START and first.has_time_of_day:
            others += _clocks_near(first, header)
        for other in others:
            if abs(other.mjd - first.mjd) > tolerance:
                return first, other
    return next((pair for pair in pairwise(order) if pair[0].mjd > pair[1].mjd + tolerance), None)


def _tolerance(header: Header) -> float:
    return ((exposure_time(header) or 0) + _AGREEMENT_SECONDS) / erfa.DAYSEC


def _clocks_near(start: Date, header: Header) -> list[Date]:
    """Return the cards that give a time of day, each on the day that is nearest to a start."""
    times = {key: _time_of_day(text(header, key), start.mjd, header) for key in START_CLOCK}
    return [Date(key, t + round(start.mjd - t)) for key, t in times.items() if t is not None]


def time_scale(header: Header) -> str:
    """Return the name of the scale on which a header gives its times."""
    return text(header, "TIMESYS").upper().partition("(")[0].strip() or "UTC"


def ahead_of_utc(scale: str, mjd: float) -> float:
    """Return the days by which a time scale is ahead of UTC. Any other scale is taken as UTC."""
    if scale not in _AHEAD_OF_TAI:
        return 0.0
    offset, drift = _AHEAD_OF_TAI[scale]
    day = _MJD_ZERO + timedelta(mjd)
    # Converting with `Time` could make it fetch a table of leap seconds.
    leap_seconds, _ = erfa.ufunc.dat(day.year, day.month, day.day, mjd % 1)
    return float(leap_seconds + offset) / erfa.DAYSEC + drift * (mjd - erfa.DJM77)


def iso_date(mjd: float) -> str:
    """Return a modified Julian date as FITS writes dates, to the nearest millisecond."""
    return (_MJD_ZERO + timedelta(mjd, 0.0005)).isoformat(timespec="milliseconds")


def stated_dates(header: Header, names: tuple[str, ...]) -> list[Date]:
    """Return the dates that these cards hold, the most reliable first."""
    dates = [_date(header, keyword) for keyword in names if keyword in header]
    known = [date for date in dates if date and _EARLIEST < date.mjd < _LATEST]
    return sorted(known, key=lambda date: (not date.has_time_of_day, not date.is_reliable))


def _date(header: Header, keyword: str) -> Date | None:
    value = value_of(header, keyword)
    if not isinstance(value, str) or not (match := _DATE.match(value.strip())):
        if not (number := as_number(value)):
            return None
        mjd = number - erfa.DJM0 if number > erfa.DJM0 else number
        is_whole = number.is_integer() or mjd.is_integer()
        # These two cards often only name the night.
        return Date(keyword, mjd, not (is_whole and keyword in ("MJD", "JD")), not is_whole)
    year, month, day = map(int, match.group(1, 2, 3) if match[1] else match.group(6, 5, 4))
    try:
        # The standard puts every two-digit year in the twentieth century.
        midnight = (datetime(year + 1900 * (year < 100), month, day) - _MJD_ZERO).days
    except ValueError:
        return None
    if not _EARLIEST < midnight < _LATEST:
        return None
    clocks = START_CLOCK if keyword in START else END_CLOCK if keyword in END else ()
    texts = (value, *(text(header, clock) for clock in clocks))
    times = (_time_of_day(each, midnight, header) for each in texts)
    time = next((each for each in times if each is not None), None)
    return Date(keyword, midnight + (time or 0), time is not None, is_reliable=year >= 100)


def _time_of_day(value: str, mjd: float, header: Header) -> float | None:
    """Return the days since midnight on the header's scale. An offset, or Z, refers to UTC."""
    if not (clock := _CLOCK.search(value)):
        return None
    hours, minutes, seconds = map(float, clock.groups("0"))
    days = (3600 * hours + 60 * minutes + seconds) / erfa.DAYSEC
    if offset := _UTC_OFFSET.fullmatch(value, clock.end()):
        sign, offset_hours, offset_minutes = offset.groups("0")
        days -= (-1 if sign == "-" else 1) * (int(offset_hours) + int(offset_minutes) / 60) / 24
        days += ahead_of_utc(time_scale(header), mjd)
    return days
