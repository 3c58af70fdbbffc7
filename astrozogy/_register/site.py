"""Where on Earth an exposure was taken, and where its zenith was. No table or network is needed."""

import re
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._read.headers import as_number, positive, value_of

#: Cards for longitude, latitude and height, in the order of trust.
SITE_CARDS = (
    ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
    ("SITELONG", "SITELAT", "SITEELEV"),
    ("LONGITUD", "LATITUDE", "HEIGHT"),
    ("LONG-OBS", "LAT-OBS", "ALT-OBS"),
    ("OBS-LONG", "OBS-LAT", "OBS-ELEV"),
    ("OBSLON", "OBSLAT", "OBSALT"),
    ("ESO TEL GEOLON", "ESO TEL GEOLAT", "ESO TEL GEOELEV"),
)
#: Metres over which the pressure of the air falls by a factor of e.
SCALE_HEIGHT = 8400.0
#: The ratio of refraction's terms in the cube and the first power of tan z, on a round Earth.
CURVATURE = 1.15e-3
#: Below an altitude of 10 degrees the law of refraction fails, and a header is likely wrong.
LOWEST_SINE = np.sin(np.radians(10))
#: The Julian dates of 1900 and 2100, between which the Earth's motion is tabulated.
KNOWN_DATES = 2415021.0, 2488069.0

_SEXAGESIMAL = re.compile(r"\s*([-+]?)(\d+)[: ]+(\d+(?:\.\d*)?)(?:[: ]+(\d+(?:\.\d*)?))?\s*")
_WGS84 = 1


@dataclass(frozen=True)
class Site:
    """A place, in degrees east and north and metres up."""

    longitude: float
    latitude: float
    height: float = 0.0


@dataclass(frozen=True, eq=False)
class Conditions:
    """What bends light on its way to a telescope. Vectors are in the ICRS."""

    zenith: Array
    #: The Earth's, over the speed of light.
    velocity: Array
    #: Of the air, relative to sea level.
    pressure: float

    def toward_zenith(self, directions: Array) -> Array:
        """Return what refraction adds to (3, n) unit vectors, per unit of sea-level refractivity.

        At zenith distance z a star rises by ``pressure * tan z * (1 - CURVATURE * tan^2 z)``. The
        vector ``zenith / cos z - direction`` points up along the sky, and has the length tan z.
        """
        sine = np.maximum(self.zenith @ directions, LOWEST_SINE / 2)
        bending = self.pressure * (1 - CURVATURE * (1 / sine**2 - 1))
        return bending * (self.zenith[:, None] / sine - directions)


def conditions(
    header: Any, wcs: Any, time: Any, pointing: Array, site: Site | None = None
) -> Conditions | None:
    """Return the conditions of an exposure, or None if they are unknown or put it underground.

    UTC stands in for the other time scales, which moves the zenith by an arcminute at most. Of
    the two readings of a longitude, the one is taken that gives the header's AIRMASS, or else the
    first that puts `pointing`, an ICRS unit vector, above the horizon.
    """
    if time is None or not KNOWN_DATES[0] < time.jd1 + time.jd2 < KNOWN_DATES[1]:
        return None
    places = [site] if site else _sites(header, wcs)
    if not places:
        return None
    date = time.jd1, time.jd2
    to_sky = erfa.c2t00b(*date, *date, 0.0, 0.0).T
    zeniths = [to_sky @ erfa.s2c(*np.radians([p.longitude, p.latitude])) for p in places]
    sines = np.array(zeniths) @ pointing
    airmass = positive(header, ["AIRMASS"])
    best = np.argmin(np.abs(sines - 1 / airmass)) if airmass else np.argmax(sines > LOWEST_SINE)
    if sines[best] <= LOWEST_SINE:
        return None
    velocity = erfa.epv00(*date)[1]["v"] / erfa.DC
    return Conditions(zeniths[best], velocity, float(np.exp(-places[best].height / SCALE_HEIGHT)))


def _sites(header: Any, wcs: Any) -> list[Site]:
    """Return the readings of a header's site: observatories count longitude either way."""
    position = np.array([as_number(value_of(header, f"OBSGEO-{axis}")) for axis in "XYZ"], float)
    if np.isnan(position).any() and wcs is not None:
        position = wcs.wcs.obsgeo[:3]
    # A geocentric position, in metres, counts if it is on the ground.
    if 6.3e6 < np.linalg.norm(position) < 6.4e6:
        longitude, latitude, height = erfa.gc2gd(_WGS84, position)
        return [Site(np.degrees(longitude), np.degrees(latitude), height)]
    for cards in SITE_CARDS:
        longitude, latitude = (_degrees(value_of(header, card)) for card in cards[:2])
        if longitude is not None and latitude is not None and abs(latitude) <= 90:
            height = float(np.clip(as_number(value_of(header, cards[2])) or 0, 0, 6000))
            return [Site(sign * longitude, latitude, height) for sign in (1, -1)]
    return []


def _degrees(value: Any) -> float | None:
    if isinstance(value, str) and (match := _SEXAGESIMAL.fullmatch(value)):
        size = int(match[2]) + float(match[3]) / 60 + float(match[4] or 0) / 3600
        return -size if match[1] == "-" else size
    return as_number(value)
