import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData
from astropy.time import Time
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from observer_files import sky_header

from astrozogy import AstrozogyWarning, Exposure
from astrozogy._read.headers import as_number
from astrozogy._read.sources import read_image


def described(cards, **attributes):
    return read_image(NDData(np.ones((4, 4)), meta=cards, **attributes))


@pytest.mark.parametrize(
    ("spellings", "unit"),
    [
        (["", "ADU", "adus", "Data Value", "[ADU]", "ADU (counts)"], u.adu),
        (["ADU/s", "ADU/SEC", "adu per second", "ADU s-1"], u.adu / u.s),
        (["DN/S", "dn/sec"], u.DN / u.s),
        (["counts", "COUNTS", "cts"], u.count),
        (["COUNTS/S", "cps"], u.count / u.s),
        (["e-", "e", "ELECTRONS", "photoelectrons"], u.electron),
        (["e-/s", "e/s", "ELECTRONS/S", "electron s**-1", "e- / sec"], u.electron / u.s),
        (["nanomaggies", "nanomaggy", "NMGY"], u.nmgy),
        (["MJy/sr", "MJY/SR", "MJy/steradian"], u.MJy / u.sr),
        (["mJy/sr"], u.mJy / u.sr),
        (["JY/BEAM"], u.Jy / u.beam),
        (["microJy", "uJy"], u.uJy),
        (["nJy", "nanojansky"], u.nJy),
        (["1e-17 erg/(s cm2)"], u.Unit("1e-17 erg/(s cm2)")),
        (["1", "UNITLESS"], u.one),
    ],
)
def test_units_may_be_spelt_freely(spellings, unit):
    assert [described({"BUNIT": each}).unit for each in spellings] == [unit] * len(spellings)


def test_an_unknown_unit_is_adu_with_a_warning():
    with pytest.warns(AstrozogyWarning, match="'widgets'.*taken as adu"):
        assert described({"BUNIT": "widgets"}).unit == u.adu


@pytest.mark.parametrize(
    ("value", "number"),
    [
        *[(text, 1.5) for text in ("1.5", " 1,5", "1.5 e-/ADU", "1.5e-/ADU", "0.15D1", "+15E-1")],
        ("65,535", 65535),
        ("0,125", 0.125),
        *[(junk, None) for junk in ("N/A", "NaN", "", "12:30:00", "2020-01-01", True, "1e999")],
    ],
)
def test_numbers_may_be_text(value, number):
    assert as_number(value) == number


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_survives_being_text(number):
    assert as_number(repr(number)) == number


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({}, None),
        ({"GAIN": 0.0}, None),
        ({"GAIN": "2.5"}, 2.5),
        ({"GAIN": 120, "EGAIN": 0.8}, 0.8),
        ({"GAIN": -1, "CELL.GAIN": 1.1}, 1.1),
        ({"GAIN": 2.5, "BUNIT": "electrons"}, 1),
        ({"GAIN": 2.5, "BUNIT": "e-/pixel/s", "EXPTIME": 40}, 40),
        ({"GAIN": 2.5, "BUNIT": "DN/s", "EXPOSURE": 40}, 100),
        ({"GAIN": 2.5, "BUNIT": "DN/s"}, None),
        ({"GAIN": 2.5, "BUNIT": "MJy/sr", "EXPTIME": 40}, None),
        ({"EFFGAIN": 900, "BUNIT": "MJy/sr"}, 900),
        ({"GAIN": 21, "BUNIT": "electrons", "COMBINET": "WEIGHTED"}, 21),
    ],
)
def test_gain_is_in_electrons_per_unit_of_the_data(cards, gain):
    assert described(cards).gain == gain


@pytest.mark.parametrize(
    ("cards", "level"),
    [
        ({"SATURVAL": "55000"}, 55000),
        ({"SATURATE": True, "DATAMAX": 900}, None),
        ({"SATURATE": 60000, "GAIN": 2.0, "BUNIT": "electron"}, 120000),
        ({"SATURATE": 60000, "BUNIT": "nJy"}, None),
        ({"SATURATE": 60000, "BUNIT": "nJy", "COMBINET": "MEDIAN"}, 60000),
    ],
)
def test_saturation_is_in_the_unit_of_the_data(cards, level):
    assert described(cards).saturation == level


def test_the_unit_of_the_object_overrules_a_stale_card():
    image = described({"BUNIT": "adu", "GAIN": 2.0, "READNOI": 9.2}, unit=u.electron)
    assert (image.unit, image.gain, image.read_noise) == (u.electron, 1, 9.2)


HUBBLE = {"PHOTFLAM": 1.5e-19, "PHOTPLAM": 8000.0}
ONE_HUBBLE_COUNT = 1.5e-19 * u.erg / u.s / u.cm**2 / u.AA
HUBBLE_AB = ONE_HUBBLE_COUNT.to_value(u.ABmag, u.spectral_density(8000 * u.AA))


@pytest.mark.parametrize(
    ("cards", "zero_point"),
    [
        ({"MAGZP": "26.3", "EXPTIME": 100}, 26.3),
        ({"MAGZERO": 0.0}, None),
        ({"MAGZPT": 23.0, "EXPTIME": 100}, 28.0),
        ({"MAGZPT": 23.0, "EXPTIME": 100, "BUNIT": "adu/s"}, 23.0),
        ({"MAGZPT": 23.0}, None),
        ({"FLUXMAG0": 1e11}, 27.5),
        ({"BUNIT": "nJy", "MAGZP": 25.0}, 31.4),
        ({"BUNIT": "Jy/pixel"}, 8.9),
        ({"BUNIT": "nanomaggy"}, 22.5),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 1e-14}, 28.9),
        ({"BUNIT": "MJy/sr", **HUBBLE}, None),
        ({"BUNIT": "Jy/beam"}, None),
        ({"BUNIT": "ELECTRONS/S", **HUBBLE}, HUBBLE_AB),
        ({"BUNIT": "ELECTRONS", "EXPTIME": 100, **HUBBLE}, HUBBLE_AB + 5),
    ],
)
def test_the_zero_point_is_that_of_a_sum_of_one(cards, zero_point):
    assert described(cards).zero_point == pytest.approx(zero_point, abs=1e-3)


def test_surface_brightness_takes_the_pixel_area_from_the_wcs():
    image = described({"PIXAR_SR": 1.0}, unit=u.MJy / u.sr, wcs=WCS(sky_header()))
    expected = (1.04e-8 * u.deg**2 * u.MJy / u.sr).to_value(u.ABmag)
    assert image.zero_point == pytest.approx(expected, abs=1e-3)


MIDDLE = Time("1998-03-04T06:00:30")


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "1998-03-04T06:00:00"},
        {"DATE_OBS": "1998/03/04 06:00:00.000Z"},
        {"DATE-OBS": "1998-03-04", "TIME-OBS": "06:00:00"},
        {"DATE-OBS": "04/03/98", "UT": "6:00"},
        {"DATE-OBS": "1998-03-04", "MJD-OBS": 50876.25},
        {"DATE-OBS": "1998-13-45", "OBSMJD": "50876.25"},
        {"MJD-OBS": 0.0, "JD": 2450876.75},
        {"DATE-OBS": "1998-03-04T06:00:31", "TIMESYS": "TAI"},
        {"DATE-OBS": "1990-01-01T00:00:01", "MJD-AVG": MIDDLE.mjd},
    ],
)
def test_the_time_is_the_middle_of_the_exposure(cards):
    time = described({"EXPTIME": 60, **cards}).time
    assert time.scale == "utc"
    assert time.mjd == pytest.approx(MIDDLE.mjd, abs=1e-7)


def test_a_time_that_astropy_moved_to_the_wcs_is_found():
    wcs = WCS(sky_header())
    wcs.wcs.mjdavg = MIDDLE.mjd
    assert described(fits.Header(), wcs=wcs).time.mjd == MIDDLE.mjd
    assert described({"DATE": "2020-01-01"}).time is None


@given(
    st.sampled_from(
        ["OBJECT", "EPOCH", "VELREF", "RESTFRQ", "DATE-OBS", "CRVAL1A", "PLATEID", "UT"]
    )
    | st.sampled_from(["RSUN_REF", "SPECSYS", "WCSNAME", "TIMESYS", "EXPTIME", "MAGZP", "ESO A B"]),
    st.text(st.characters(min_codepoint=32, max_codepoint=255), max_size=30)
    | st.floats().map(str)
    | st.from_regex(r"'[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}(-[0-9]{4})?'", fullmatch=True),
)
def test_no_other_card_costs_an_image_its_wcs(keyword, value):
    card = f"{keyword:8}= {value}" if " " not in keyword else f"HIERARCH {keyword} = {value}"
    header = sky_header()
    header.append(fits.Card.fromstring(card))
    hdu = fits.PrimaryHDU(np.ones((4, 4)))
    hdu.header.extend(header)
    assert read_image(hdu).wcs.wcs.crval.tolist() == [header["CRVAL1"], header["CRVAL2"]]


def test_threads_that_read_at_once_leave_the_warning_filters_as_they_were(tmp_path):
    fits.writeto(path := tmp_path / "image.fits", np.ones((64, 64)))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(Exposure, [path] * 40))
    assert warnings.filters == before
