"""Each archive's files are read as its own documentation says."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS, FITSFixedWarning
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from astrozogy import AstrozogyWarning, Exposure, ProperCoadd, ProperSubtraction, lightcurve
from astrozogy._common.simulation import Gaussian, render
from astrozogy._read.instruments import INSTRUMENTS
from astrozogy._read.sources import read_image

SHAPE, FWHM, FLUX, PLACE = (64, 72), 2.8, 3000.0, (35.0, 30.0)
STARS = [(12, 11, 2e4), (58, 13, 3e4), (13, 52, 4e4), (59, 50, 2e4)]
OPTIONS = {"registration": "none", "workers": 1}
TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 20.0}
TANGENT |= {"CRPIX1": 36.0, "CRPIX2": 31.0, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
PLATE = {"PLTRAH": 10, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 20, "PLTDECM": 0}
PLATE |= {"PLTDECS": 0.0, "CNPIX1": 7000, "CNPIX2": 7000, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0}
PLATE |= {f"PPO{n}": 177000.0 * (n in (3, 6)) for n in range(1, 7)}
PLATE |= {f"AMD{axis}{n}": 67.2 * (n == 1) + 1e-4 * (n == 4) for axis in "XY" for n in range(1, 21)}


def pixels(seed, *extra):
    light = render(SHAPE, [*STARS, *extra], Gaussian(1.15, 1.15))
    return np.random.default_rng(seed).normal(light, np.sqrt(25 + light / 4)).astype("f4")


def header(cards):
    long = {key: f"HIERARCH {key}" if len(key) > 8 or "." in key else key for key in cards}
    return fits.Header(
        [(long[key], *v) if isinstance(v, tuple) else (long[key], v) for key, v in cards.items()]
    )


def described(cards):
    return read_image(fits.PrimaryHDU(np.ones((4, 4)), header(cards)))


def subtraction(cards, **arguments):
    new = fits.PrimaryHDU(pixels(1, (*PLACE, FLUX)), header(cards))
    reference = Exposure(pixels(2), psf=FWHM)
    return ProperSubtraction(Exposure(new, psf=FWHM, **arguments), reference, **OPTIONS)


def test_the_manual_lists_every_instrument_with_its_cards_and_its_source():
    manual = (Path(__file__).parents[2] / "docs" / "files.rst").read_text("utf-8")
    table = manual.partition(".. _instruments:")[2].partition("\n.. _")[0]
    rows = [re.split(r"\n     - ", row) for row in table.split("\n   * - ")[2:]]
    assert [row[0] for row in rows] == [each.name for each in INSTRUMENTS]
    for row, each in zip(rows, INSTRUMENTS, strict=True):
        _, known_by, rules, source = (" ".join(cell.split("\n\n")[0].split()) for cell in row)
        assert source == each.source
        assert set(re.findall("``(.+?)``", known_by)) == {k for c in each.known_by for k in c}
        bits = each.bad_bits or 0
        bits = ~bits if bits < 0 else bits
        numbers = {str(n) for n in range(64) if bits >> n & 1}
        stated = re.search(r"bits? ((?:\d+(?:, | and )?)+)", rules)
        assert set(re.findall(r"\d+", stated[1] if stated else "")) == numbers
        assert ("Harmless" in rules) == ((each.bad_bits or 0) < 0)
        words = {*each.bad_planes, *each.missing_cards, *each.wrong_cards, each.variance_files}
        assert words - {""} <= set(re.findall("``(.+?)``", rules))
        assert ("AB" in rules.replace("``", "").split()) == (each.magnitude_system == "AB")


# Pan-STARRS


def as_asinh(linear, **cards):
    stored = 2.5 / np.log(10) * np.arcsinh((linear - 0.7) / (2 * 5.4))
    hdu = fits.CompImageHDU(stored, header({"BSOFTEN": 5.4, "BOFFSET": 0.7} | cards))
    hdu.scale("int16", bscale=2.1e-4, bzero=3.6)
    return fits.HDUList([fits.PrimaryHDU(), hdu])


def test_asinh_pixels_are_made_linear_once_in_every_form(tmp_path):
    as_asinh(pixels(2)).writeto(path := tmp_path / "stack.fits")
    with fits.open(path) as hdus:
        ccd = CCDData(hdus[1].data, unit="adu", meta=hdus[1].header)
        stale = fits.PrimaryHDU(pixels(2), header({"BSOFTEN": 5.4, "BOFFSET": 0.7}))
        for form in (path, hdus, hdus[1], ccd, stale):
            assert_allclose(Exposure(form).data, pixels(2), rtol=1e-3, atol=0.01)
    result = ProperSubtraction(Exposure(path, psf=FWHM), Exposure(pixels(3), psf=FWHM), **OPTIONS)
    assert result.flux_ratio == pytest.approx(1, rel=0.03)
    assert not {"BSOFTEN", "BOFFSET"} & set(result.difference.meta)


@pytest.mark.parametrize("argument", ["weight", "uncertainty"])
def test_the_weight_file_of_pan_starrs_is_a_variance(tmp_path, argument):
    sigma = np.broadcast_to(np.where(np.arange(SHAPE[1]) < 36, 5, 10), SHAPE).astype("f4")
    as_asinh(sigma**2, PSCAMERA="GPC1").writeto(path := tmp_path / "stk.g.unconv.wt.fits")
    sky = np.random.default_rng(0).normal(0, sigma)
    noise = Exposure(sky, gain=np.inf, **{argument: path}).noise
    assert_allclose(noise / noise[0, 0], sigma / sigma[0, 0], rtol=0.01)
    assert noise[0, 0] == pytest.approx(5, rel=0.15 if argument == "weight" else 0.01)


# Masks


RUBIN = {f"MP_{name}": n for n, name in enumerate(["BAD", "SAT", "INTRP", "CR", "NO_DATA"])}


@pytest.mark.parametrize("dtype", ["i4", "f4"])
@pytest.mark.parametrize(
    ("cards", "bad", "harmless"),
    [
        ({"TELESCOP": "JWST"}, [1, 512], [4, 2048]),
        ({"INSTRUME": "PTF/MOSAIC"}, [1, 2048], [2]),
        ({"ORIGIN": "Zwicky Transient Facility"}, [256], [2, 2048]),
        ({"TELESCOP": "Euclid", "INSTRUME": "VIS"}, [1, 16], [2**18, 2**24]),
        ({"PSCAMERA": "GPC1"}, [8, 0x2000], [0x1000]),
        (RUBIN | {"LSST BUTLER DATASETTYPE": "visit_image"}, [1, 2, 4, 8, 16], []),
        (RUBIN | {"LSST BUTLER DATASETTYPE": "deepCoadd_calexp"}, [1, 2, 16], [4, 8]),
        (RUBIN | {"COADD_INPUTS_ID": 3}, [2], [8]),
        (RUBIN | {"COADD_INPUTS_ID": 0}, [8], []),
    ],
)
def test_the_bits_of_each_archive(cards, bad, harmless, dtype):
    planes = np.zeros(SHAPE, dtype)
    planes[0, : len(bad + harmless)] = bad + harmless
    hdus = [fits.ImageHDU(pixels(1), name="A.SCI"), fits.ImageHDU(planes, name="A.FLG")]
    mask = read_image(fits.HDUList([fits.PrimaryHDU(header=header(cards)), *hdus])).mask
    assert_array_equal(planes[mask], bad)


@pytest.mark.parametrize(("good", "bad"), [(np.nan, 8.0), (0.0, np.nan), (0.0, 0.3)])
def test_a_floating_point_mask_may_use_nan_for_either_kind_of_pixel(good, bad):
    column = np.broadcast_to(np.arange(SHAPE[1]) == 25, SHAPE)
    assert_array_equal(Exposure(pixels(1), mask=np.where(column, bad, good)).mask, column)


@pytest.mark.parametrize(
    ("cards", "unit"), [({}, u.Jy), ({"INHERIT": True}, u.Jy), ({"INHERIT": False}, u.adu)]
)
def test_an_extension_may_refuse_to_inherit(cards, unit):
    primary = fits.PrimaryHDU(header=header({"BUNIT": "Jy"}))
    assert Exposure(fits.HDUList([primary, fits.ImageHDU(pixels(1), header(cards))])).unit == unit


# Zero points


@pytest.mark.parametrize(
    ("cards", "arguments", "expected"),
    [
        ({"MAGZP": 25.0}, {}, (25, "MAGZP", None)),
        ({"ZP": 99.0, "ZPT": 24.0}, {}, (24, "ZPT", None)),
        ({"MAGZERO": (25.0, "[ABmag] zero point")}, {}, (25, "MAGZERO", "AB")),
        ({"MAGZERO": (25.0, "From a table of labs")}, {}, (25, "MAGZERO", None)),
        ({"MAGZP": 21.0, "MAGSYS": "VEGAMAG"}, {}, (21, "MAGZP", "Vega")),
        ({"MAGZP": 26.0, "INSTRUME": "ZTF/MOSAIC"}, {}, (26, "MAGZP", "AB")),
        ({"MAGZERO": 29.0, "INSTRUME": "DECam"}, {}, (29, "MAGZERO", None)),
        ({"MAGZERO": 21.3, "INSTRUME": "Mosaic3"}, {}, (None, None, None)),
        (
            {"MAGZERO": 20.6, "INSTRUME": "90prime"},
            {"zero_point": 25.5},
            (25.5, "zero_point=", None),
        ),
        ({"BUNIT": "nJy", "MAGZP": 25.0}, {}, (31.4, "BUNIT", "AB")),
        ({"BUNIT": "nJy"}, {"zero_point": 31 * u.ABmag}, (31, "zero_point=", "AB")),
        ({"MAGZP": 25.0, "MAGSYS": "AB"}, {"zero_point": -2}, (-2, "zero_point=", None)),
    ],
)
def test_a_product_records_its_zero_point_and_gives_it_back(cards, arguments, expected):
    product = subtraction(cards, **arguments).difference
    assert tuple(map(product.meta.get, ["MAGZP", "ZOGYZP", "MAGSYS"])) == pytest.approx(expected)
    back = read_image(product)
    found = back.zero_point, back.zero_point_source or None, back.magnitude_system or None
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("means", "cards", "zero_point"),
    [
        ([0.1], {}, 33.9),
        ([0.0], {}, None),
        ([7.0, 0.1, 9.0], {"ARCHIVE_ID_PHOTOCALIB": 5}, 33.9),
        ([7.0, 0.1, 9.0], {}, None),
    ],
)
def test_rubin_keeps_its_zero_point_in_a_table(means, cards, zero_point):
    index = Table({"id": [4, 5, 6], "cat.archive": [1, 1, 1], "row0": [0, 1, 2]})
    table = fits.table_to_hdu(Table({"calibrationMean": means}))
    table.header["AR_NAME"] = "PhotoCalib"
    hdus = [fits.ImageHDU(pixels(1)), fits.table_to_hdu(index), table]
    image = read_image(fits.HDUList([fits.PrimaryHDU(header=header(cards)), *hdus]))
    assert image.zero_point == pytest.approx(zero_point)


@pytest.mark.parametrize(("unit", "factor"), [("MJy/sr", 4), ("uJy/arcsec2", 4), ("Jy", 1)])
def test_a_coadd_on_finer_pixels_is_true_to_its_unit(unit, factor):
    cards = header(TANGENT | {"BUNIT": unit})
    frames = [Exposure(fits.PrimaryHDU(pixels(seed), cards), psf=FWHM) for seed in (1, 2)]
    fine = TANGENT | {"CDELT1": -0.5 / 3600, "CDELT2": 0.5 / 3600, "CRPIX1": 72.0, "CRPIX2": 62.0}
    coadd = ProperCoadd(frames, grid=(WCS(header(fine)), (128, 144)), **OPTIONS).combine()
    total = coadd.data.sum()
    assert total == pytest.approx(factor * np.sum(STARS, axis=0)[2], rel=0.1)
    expected = read_image(frames[0]).zero_point + 2.5 * np.log10(factor)
    assert coadd.meta["MAGZP"] == pytest.approx(expected, abs=1e-3)
    assert read_image(coadd).zero_point == pytest.approx(expected, abs=1e-3)


def test_surface_brightness_keeps_its_magnitudes_on_either_grid():
    cards = TANGENT | {"BUNIT": "MJy/sr", "MJD-OBS": 60000.2}
    new = Exposure(fits.PrimaryHDU(pixels(1, (*PLACE, FLUX)), header(cards)), psf=FWHM)
    cards |= {"CDELT1": -0.5 / 3600, "CDELT2": 0.5 / 3600, "CRPIX1": 71.0, "CRPIX2": 61.0}
    light = render((128, 144), np.multiply(STARS, [2, 2, 4]), Gaussian(2.3, 2.3))
    fine = fits.PrimaryHDU(np.random.default_rng(2).normal(light, 5), header(cards))
    reference, place = Exposure(fine, psf=2 * FWHM), new.wcs.pixel_to_world(*PLACE)
    truth = FLUX * u.MJy / u.sr * u.arcsec**2
    for grid in ("new", "reference"):
        result = ProperSubtraction(new, reference, grid=grid, registration="wcs")
        (row,) = result.forced_photometry(place)
        flux = row["flux"] * result.difference.wcs.proj_plane_pixel_area()
        assert (flux / truth).to_value(u.one) == pytest.approx(1, rel=0.1)
        assert row["mag"] == pytest.approx(truth.to(u.Jy).to_value(u.ABmag), abs=0.1)
    (row,) = lightcurve([new], reference, place, registration="wcs")
    assert row["mag"] == pytest.approx(truth.to(u.Jy).to_value(u.ABmag), abs=0.1)


# Times


MIDDLE = Time("2014-03-04T06:10:00")
START = {"DATE-OBS": "2014-03-04T06:00:00"}
TIMES = [
    START | {"EXPTIME": 1200.0},
    START | {"EXPTIME": (20.0, "[min] Exposure")},
    START | {"EXPOSURE": (1.2e6, "Exposure time in milliseconds")},
    START | {"XPOSURE": 1 / 3, "TIMEUNIT": "h"},
    START | {"EXPTIME": (1200.0, "d shutter"), "TIMEUNIT": "d"},
    START | {"EXPOSURE": 20.0} | PLATE,
    START | {"EXPTIME": 300.0, "DATE-END": "2014-03-04T06:20:00"},
    START | {"EXPTIME": 300.0, "DATE-END": "2014-03-04", "TIME-END": "06:20:00"},
    START | {"EXPTIME": 1200.0, "DATE-END": "2014-03-04"},
    START | {"EXPTIME": 1200.0, "DATE-END": START["DATE-OBS"]},
    START | {"TELESCOP": "TESS", "TIMESYS": "TDB", "TIMEUNIT": "d", "EXPOSURE": 1 / 72},
    {"EXPSTART": 56720.25, "EXPEND": 56720.25 + 1 / 72, "EXPTIME": 378.0},
    {"DATE-END": "2014-03-04T06:20:00", "EXPTIME": 1200.0},
    {"DATE-OBS": "2014-03-03T23:10:00-0700", "MJD-OBS": 56720.257, "UT": "06:10:00"},
    {"DATE-OBS": "2014-03-04", "TIME-OBS": "11:40:00+05:30"},
    {"DATE-OBS": "2014-03-04T06:10:00Z", "TIMESYS": "TDB"},
    {"MJD-OBS": MIDDLE.tai.mjd, "PSCAMERA": "GPC1"},
    {"MJD-OBS": MIDDLE.mjd, "PSCAMERA": "GPC1", "TIMESYS": "UTC"},
    *({"MJD-AVG": getattr(MIDDLE, s.lower()).mjd, "TIMESYS": s} for s in ("TT", "TCG", "TCB")),
    {"MJD-AVG": MIDDLE.tt.mjd, "TIMESYS": "TT(TAI)"},
]


@pytest.mark.parametrize("cards", TIMES)
def test_the_time_is_the_middle_in_utc(cards):
    assert described(cards).mjd == pytest.approx(MIDDLE.mjd, abs=1e-7)


def light_time(kind="barycentric"):
    centre = EarthLocation(0 * u.m, 0 * u.m, 0 * u.m)
    return MIDDLE.light_travel_time(SkyCoord(150, 20, unit="deg"), kind, centre)


def spacecraft(telescope, is_barycentric, **cards):
    """Return cards as TESS and Kepler write them, with TSTART at the barycentre."""
    start = MIDDLE - 10 * u.min
    date = (start + is_barycentric * light_time()).isot
    cards |= {"TELESCOP": telescope, "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "DATE-OBS": date}
    tstart = (start.tdb + light_time()).jd - 2456000
    return cards | {"BJDREFI": 2456000, "BJDREFF": 0.0, "TSTART": tstart, "EXPTIME": 1200.0}


@pytest.mark.parametrize(
    "cards",
    [
        spacecraft("TESS", True, BARYCORR=light_time().jd),
        spacecraft("TESS", True, **TANGENT),
        spacecraft("TESS", False, BARYCORR=light_time().jd),
        spacecraft("Kepler", False, **TANGENT),
        TANGENT | {"MJD-AVG": (MIDDLE + light_time()).mjd, "TREFPOS": "BARYCENTER"},
        TANGENT | {"MJD-AVG": (MIDDLE + light_time("heliocentric")).mjd, "TREFPOS": "HELIOCEN"},
    ],
)
def test_light_travel_time_is_counted_once(cards, tmp_path):
    new, path = tmp_path / "new.fits", tmp_path / "difference.fits"
    fits.writeto(new, pixels(1), header(cards | {"BUNIT": "adu"}))
    reference = Exposure(fits.PrimaryHDU(pixels(2), header(TANGENT)), psf=FWHM)
    table = lightcurve([new], reference, PLACE, exposure={"psf": FWHM}, **OPTIONS)
    assert abs(table["bjd"][0] - (MIDDLE.tdb + light_time()).jd) * 86400 < 0.1
    subtraction(cards).write(path)
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        sources = CCDData.read(new), path, CCDData.read(path)
    for source in sources:
        assert abs(read_image(source).mjd - MIDDLE.mjd) * 86400 < 0.1


def test_a_light_travel_time_that_cannot_be_removed_is_reported():
    with pytest.warns(AstrozogyWarning, match="include a light travel time"):
        described({"MJD-AVG": MIDDLE.mjd, "TREFPOS": "BARYCENTER"})


def test_products_keep_the_time_on_any_scale(tmp_path):
    for number, cards in enumerate(TIMES[2::3]):
        subtraction(cards).write(path := tmp_path / f"{number}.fits")
        frames = [Exposure(fits.PrimaryHDU(pixels(n), header(cards)), psf=FWHM) for n in (1, 2)]
        for product in (path, CCDData.read(path), ProperCoadd(frames, **OPTIONS).combine()):
            assert read_image(product).mjd == pytest.approx(MIDDLE.mjd, abs=1e-7)


@given(st.integers(-12 * 60, 14 * 60), st.sampled_from(["", ":"]))
def test_any_offset_from_utc_is_applied(minutes, colon):
    offset = f"{'-+'[minutes >= 0]}{abs(minutes) // 60:02}{colon}{abs(minutes) % 60:02}"
    local = (MIDDLE + minutes * u.min).isot
    assert described({"DATE-OBS": local + offset}).mjd == pytest.approx(MIDDLE.mjd, abs=1e-7)


@pytest.mark.parametrize("year", [3, 49, 50, 99])
def test_two_digit_years_are_of_the_twentieth_century(year):
    time = described({"DATE-OBS": f"19/11/{year:02}", "UT": "06:00:00"}).time
    assert (
        time.mjd
        == (np.datetime64(f"19{year:02}-11-19") - np.datetime64("1858-11-17")).astype(int) + 0.25
    )


@pytest.mark.parametrize(
    ("cards", "used"),
    [
        (START | {"MJD-OBS": 56720.5}, "DATE-OBS"),
        (START | {"UT": "13:00:00"}, "DATE-OBS"),
        (START | {"DATE-END": "2014-03-04T05:00:00"}, "DATE-OBS"),
        (START | {"MJD-AVG": 56719.25}, "MJD-AVG"),
        ({"DATE-OBS": "04/03/14", "UT": "06:00:00", "JD": 2456720.75}, "JD"),
    ],
)
def test_cards_that_contradict_each_other_are_named(cards, used):
    with pytest.warns(AstrozogyWarning, match=f"contradict .* hours. .* taken from {used}\\."):
        described(cards | {"EXPTIME": 60.0})


def test_times_that_astropy_moved_to_the_wcs_count_only_for_their_own_exposure():
    wcs = WCS(header(TANGENT))
    wcs.wcs.mjdobs, wcs.wcs.mjdend = 56720.25, 56720.25 + 1 / 72
    for start, middle in [(56720.25, MIDDLE.mjd), (56000.5, 56000.5)]:
        ccd = CCDData(np.ones((4, 4)), unit="adu", wcs=wcs, meta={"MJD-OBS": start})
        assert read_image(ccd).mjd == pytest.approx(middle, abs=1e-7)


# Sky positions


def at_the_reference_point(frame):
    return SkyCoord(150, 20, unit="deg", frame=frame).icrs


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"EPOCH": 1950.0}, at_the_reference_point(FK4())),
        ({"EPOCH": "B1950"}, at_the_reference_point(FK4())),
        ({"EPOCH": 1976.2, "EQUINOX": 2000.0}, at_the_reference_point(FK5())),
        ({"EPOCH": 0.0}, at_the_reference_point("icrs")),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, at_the_reference_point("galactic")),
        ({"CTYPE1": "SLON-TAN", "CTYPE2": "SLAT-TAN"}, at_the_reference_point("supergalactic")),
        (
            {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"},
            at_the_reference_point("barycentricmeanecliptic"),
        ),
        # From astropy's frame TETE.
        ({"RADESYS": "GAPPT", "MJD-OBS": 60000.0}, SkyCoord(149.6759234, 20.1113026, unit="deg")),
        ({"RADESYS": "GAPPT"}, None),
        ({"CTYPE1": "HLON-TAN", "CTYPE2": "HLAT-TAN"}, None),
    ],
)
def test_a_sky_position_is_right_or_absent(cards, expected):
    result = subtraction(TANGENT | cards)
    table = result.forced_photometry([PLACE])
    if expected is None:
        assert "sky_coord" not in table.colnames
    else:
        assert table["sky_coord"][0].icrs.separation(expected) < 0.01 * u.arcsec
        (row,) = result.forced_photometry(expected)
        assert (row["x"], row["y"]) == pytest.approx(PLACE, abs=0.01)


@pytest.mark.parametrize(
    "cards", [{}, {"PLATEID": "A0B1"}, TANGENT | {"EPOCH": 1976.2, "EQUINOX": 2000.0}]
)
def test_a_product_keeps_a_plate_solution(cards, tmp_path):
    result = subtraction(PLATE | cards)
    result.write(tmp_path / "plate.fits")
    assert fits.getval(tmp_path / "plate.fits", "WCSNAME").endswith(cards.get("PLATEID", "none"))
    expected = Exposure(fits.PrimaryHDU(pixels(1), header(PLATE | cards))).wcs.pixel_to_world(
        *PLACE
    )
    found = Exposure(tmp_path / "plate.fits").wcs.pixel_to_world(*PLACE)
    assert found.separation(expected) < 0.01 * u.arcsec


@pytest.mark.parametrize(
    "cards", [{"RADESYS": "GAPPT"}, {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}]
)
def test_a_mosaic_keeps_axes_that_reproject_does_not_know(cards):
    frames = [
        Exposure(fits.PrimaryHDU(pixels(n), header(TANGENT | cards)), psf=FWHM) for n in (1, 2)
    ]
    coadd = ProperCoadd(frames, grid="union", **OPTIONS).combine()
    assert_allclose(coadd.wcs.all_pix2world(*PLACE, 0), (150, 20), atol=1e-5)
