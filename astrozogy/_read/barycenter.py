"""Light travel times in the Solar System, from ERFA's built-in ephemeris: no table is fetched.

Light from the direction n reaches the barycentre (r . n) / c later than an observer at r. The
observer is taken to be at the Earth's centre, which on the ground is wrong by 0.021 s at most.
"""

import erfa
import numpy as np
from astropy.io.fits import Header

from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._read import dates
from astrozogy._read.headers import as_number, is_product, quietly, text, value_of
from astrozogy._read.image import Image


def barycentric_dates(mjd: Array, sky: Array) -> Array:
    """Return BJD_TDB = JD_TDB + (r . n) / c, by target and epoch, with NaN where it is unknown.

    Parameters
    ----------
    mjd : (epochs,) array
        In UTC.
    sky : (targets, 2) array
        ICRS right ascension and declination, in degrees.
    """
    known = np.isfinite(mjd)
    result = np.full((len(sky), len(mjd)), np.nan)
    # ERFA warns of years beyond its table of leap seconds, and of NaN.
    with quietly(), np.errstate(invalid="ignore"):
        day, rest = erfa.taitt(*erfa.utctai(erfa.DJM0, mjd[known]))
        rest = rest + erfa.dtdb(day, rest, 0.0, 0.0, 0.0, 0.0) / erfa.DAYSEC
        result[:, known] = day + (rest + _light_time(day - erfa.DJM0 + rest, sky))
    return result


def included_light_time(header: Header, mjd: float, image: Image) -> float:
    """Return the days of light travel time that a header has already added to its dates.

    TREFPOS or TIMEREF says whether the dates are those at the barycentre or at the Sun. The amount
    is in BARYCORR, or else is taken to be that of the frame's centre.
    """
    origin = text(header, "TREFPOS", "TIMEREF").upper()
    if not origin.startswith(("BAR", "SOLARSYSTEM", "HEL")) or is_product(header):
        return 0.0
    is_tess = "BJDREFI" in header  # Other pipelines write a velocity in BARYCORR.
    days = as_number(value_of(header, "BARYCORR")) if is_tess else None
    if days is None and (centre := _centre(image)) is not None:
        with quietly():
            days = float(_light_time(np.array([mjd]), centre, origin.startswith("HEL"))[0, 0])
    if days is None:
        warn(
            f"The dates of {image.name} include a light travel time ({origin}), which cannot be "
            "removed without a WCS. Its time and bjd may be up to 8 minutes wrong. Add a WCS."
        )
        return 0.0
    # TIMEREF may describe TSTART alone. If so, that is later than the start by the light time.
    lag = _tstart_minus_start(header)
    return 0.0 if lag is not None and abs(lag - days) < abs(lag) else days


def _light_time(mjd: Array, sky: Array, to_sun: bool = False) -> Array:
    """Return (r . n) / c in days, as (targets, epochs). A minute's error in time gives 0.006 s."""
    heliocentric, barycentric = erfa.epv00(erfa.DJM0, mjd)
    earth = (heliocentric if to_sun else barycentric)["p"]
    return erfa.s2c(*np.radians(sky).T) @ earth.T / erfa.DC


def _centre(image: Image) -> Array | None:
    """Return one row of ICRS right ascension and declination in degrees, if they are known."""
    if image.wcs is None or image.wcs.wcs.lngtyp not in ("RA", "GLON"):
        return None
    rows, columns = image.data.shape
    centre = image.wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2)
    icrs = getattr(centre, "icrs", None)
    return None if icrs is None else np.array([[icrs.ra.deg, icrs.dec.deg]])


def _tstart_minus_start(header: Header) -> float | None:
    """Return the days from the start of the exposure to TSTART, which is BJD_TDB - BJDREF."""
    tstart, whole, fraction = (
        as_number(value_of(header, keyword)) for keyword in ("TSTART", "BJDREFI", "BJDREFF")
    )
    if tstart is None or whole is None or not (starts := dates.stated_dates(header, dates.START)):
        return None
    start = starts[0].mjd
    scales = dates.ahead_of_utc("TDB", start) - dates.ahead_of_utc(dates.time_scale(header), start)
    return whole - erfa.DJM0 + (fraction or 0) + tstart - scales - start
