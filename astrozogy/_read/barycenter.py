"""Barycentric dates, from ERFA's built-in ephemeris, so that no table need be fetched."""

import erfa
import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._read.headers import quietly


def barycentric_dates(mjd: Array, sky: Array) -> Array:
    """Return BJD_TDB = JD_TDB + (r . n) / c, by target and epoch, with NaN where it is unknown.

    r is the Earth's centre from the Solar System's barycentre, and n points to the target. An
    observatory's own place would change the result by 0.021 s at most.

    Parameters
    ----------
    mjd : (epochs,) array
        In UTC.
    sky : (targets, 2) array
        ICRS right ascension and declination, in degrees.
    """
    known = np.isfinite(mjd)
    dates = np.full((len(sky), len(mjd)), np.nan)
    # ERFA warns of years beyond its table of leap seconds, and of NaN.
    with quietly(), np.errstate(invalid="ignore"):
        day, rest = erfa.taitt(*erfa.utctai(erfa.DJM0, mjd[known]))
        rest = rest + erfa.dtdb(day, rest, 0.0, 0.0, 0.0, 0.0) / erfa.DAYSEC
        earth = erfa.epv00(day, rest)[1]["p"]
        dates[:, known] = day + (rest + erfa.s2c(*np.radians(sky).T) @ earth.T / erfa.DC)
    return dates
