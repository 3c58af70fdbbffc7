import erfa
import numpy as np
import pytest
from astropy.io.fits import Header
from astropy.time import Time
from source_lists import listed, miss, register, tangent_wcs

from astrozogy import Registration
from astrozogy._register.site import conditions

LONGITUDE, LATITUDE, HEIGHT = -70.8, -30.2, 2200.0
SITE = {"SITELONG": LONGITUDE, "SITELAT": LATITUDE, "SITEELEV": HEIGHT}
#: The field is 21 degrees up in the east, and then 77.
LOW, HIGH = Time("2020-03-01T23:00:00"), Time("2020-03-02T03:40:00")
POINTING, SHAPE, MIDDLE = (150.0, -20.0), (4000, 4000), (1999.5, 1999.5)
WCS = tangent_wcs(MIDDLE, 30, 2.0, POINTING)


def observed(time, ra, dec, pressure):
    """Return ERFA's observed zenith distance, right ascension and declination, in radians."""
    site = np.radians(LONGITUDE), np.radians(LATITUDE), HEIGHT
    weather = pressure, 15, 0, 0.6
    _, distance, _, dec, ra, origin = erfa.atco13(
        *np.radians([ra, dec]), 0, 0, 0, 0, time.jd1, time.jd2, 0, *site, 0, 0, *weather
    )
    return distance, ra - origin, dec


def apparent(time):
    """Return where stars appear to a telescope that follows the middle of the field."""

    def transform(x, y):
        world = WCS.all_pix2world(np.append(x, MIDDLE[0]), np.append(y, MIDDLE[1]), 0)
        of_date = erfa.s2c(*observed(time, *world, 1013 * np.exp(-HEIGHT / 8400))[1:])
        seen, middle = of_date @ erfa.pnm06a(time.jd1, time.jd2), erfa.s2c(*np.radians(POINTING))
        turned = erfa.rxp(erfa.rv2m(np.cross(middle, seen[-1])), seen[:-1])
        return WCS.all_world2pix(*np.degrees(erfa.c2s(turned)), 0)

    return Registration(transform)


def low_and_high(bent, header, count=4):
    rng = np.random.default_rng(2)
    stars = (*rng.uniform(300, 3700, (2, count)), np.full(count, 400.0))
    return [
        listed(
            stars, SHAPE, rng, apparent(time) if bent else None, wcs=WCS, time=time, header=header
        )
        for time in (LOW, HIGH)
    ]


def worst_on_the_sky(found):
    x, y = np.mgrid[100:3900:7j, 100:3900:7j]
    return np.hypot(*np.subtract(found(*apparent(HIGH)(x, y)), apparent(LOW)(x, y))).max()


def test_four_stars_suffice_at_low_altitude():
    assert worst_on_the_sky(register(*low_and_high(True, Header()))) > 1
    found = register(*low_and_high(True, Header(SITE)))
    assert "atmosphere" in found.method
    assert worst_on_the_sky(found) < 0.25


@pytest.mark.parametrize("count", [0, 1, 4, 20])
def test_a_wcs_that_holds_the_atmosphere_already_is_left_alone(count):
    exposure, target = low_and_high(False, Header(SITE), count)
    assert miss(register(exposure, target), Registration(np.eye(3)), exposure, target) < 1e-6


@pytest.mark.parametrize(
    "cards",
    [
        SITE,
        {"OBS-LONG": 70.8, "OBS-LAT": LATITUDE, "AIRMASS": 2.7},
        {"LONG-OBS": "-70:48:00", "LAT-OBS": "-30 12 00.0"},
        {"LONGITUD": "289.2", "LATITUDE": "-30.2"},
        dict(
            zip(
                ("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"),
                erfa.gd2gc(1, *np.radians([LONGITUDE, LATITUDE]), HEIGHT),
                strict=True,
            )
        ),
    ],
)
def test_the_zenith_is_found_however_the_site_is_written(cards):
    toward = erfa.s2c(*np.radians(POINTING))
    zenith = conditions(Header(cards), None, LOW, toward).zenith
    assert np.arccos(zenith @ toward) == pytest.approx(observed(LOW, *POINTING, 0)[0], abs=3e-4)


def test_a_field_below_the_horizon_or_without_a_time_has_no_atmosphere():
    pole = np.array([0, 0, 1.0])
    assert conditions(Header(SITE), None, LOW, pole) is None
    assert conditions(Header(SITE), None, None, -pole) is None
