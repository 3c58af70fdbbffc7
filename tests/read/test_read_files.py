import gzip
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from observer_files import (
    FILE_KINDS,
    SHAPE,
    field,
    hubble_wcs,
    sky_error,
    sky_header,
    with_cards,
    write,
)

from astrozogy import AstrozogyError, AstrozogyWarning
from astrozogy._read.sources import read_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "frame.fits"


def layer(name, value=1.0, ver=None, dtype=np.float32, **cards):
    return fits.ImageHDU(np.full(SHAPE, value, dtype), fits.Header(cards), name, ver=ver)


@pytest.mark.parametrize("kind", FILE_KINDS)
def test_every_kind_of_file_gives_the_same_pixels(path, kind):
    image = read_image(FILE_KINDS[kind](path, field()))
    assert_array_equal(image.data, field())
    assert image.name.startswith("frame.fits")
    assert image.mask is None or not image.mask.any()
    assert image.wcs is None
    assert len(list(image.header.values())) == len(image.header)


@pytest.mark.parametrize("as_stored", [False, True])
@pytest.mark.parametrize("kind", ["uint16", "scaled", "rice", "scaled rice", "clutter"])
def test_a_file_that_the_caller_opened_gives_them_too(path, kind, as_stored):
    with fits.open(FILE_KINDS[kind](path, field()), do_not_scale_image_data=as_stored) as hdus:
        assert_array_equal(read_image(hdus).data, field())


def test_a_closed_file_is_a_clear_error(path):
    with fits.open(write(path, fits.PrimaryHDU(field()))) as hdus:
        pass
    with pytest.raises(AstrozogyError, match=r"frame\.fits cannot be read"):
        read_image(hdus)


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (2.0, 5.0)])
def test_blank_pixels_are_bad(path, scale, zero):
    stored = np.arange(12, dtype=np.int16).reshape(3, 4)
    image = read_image(
        with_cards(path, stored, f"BSCALE  = {scale}", f"BZERO   = {zero}", "BLANK   = 0")
    )
    bad = np.isnan(image.data) if image.mask is None else image.mask
    assert_array_equal(bad, stored == 0)
    assert_array_equal(image.data[~bad], stored[~bad].astype(float) * scale + zero)


@pytest.mark.parametrize(
    ("name", "cards", "power", "is_weight"),
    [
        ("ERR", {}, 2, False),
        ("VARIANCE", {"BUNIT": "adu"}, 1, False),
        ("INV_VAR", {}, -1, False),
        ("WHT", {"BUNIT": "s"}, -1, True),
        ("UNCERT", {"UTYPE": "InverseVariance"}, -1, False),
        (None, {"EXTTYPE": "VARIANCE"}, 1, False),
    ],
)
def test_the_kind_of_noise_follows_from_the_extension(path, name, cards, power, is_weight):
    image = read_image(write(path, layer("SCI"), layer(name, 4.0, **cards)))
    assert (image.uncertainty_power, image.uncertainty_is_weight) == (power, is_weight)
    assert_array_equal(image.uncertainty, 4.0)


def test_an_error_is_preferred_to_a_weight_and_brought_to_the_unit(path):
    hdus = layer("SCI", BUNIT="Jy"), layer("WHT"), layer("VAR_FLAT"), layer("ERR", 2, BUNIT="mJy")
    image = read_image(write(path, *hdus))
    assert image.uncertainty_power == 2
    assert_allclose(image.uncertainty, 0.002)


@pytest.mark.parametrize(
    "hdus",
    [
        [("SCI", 1, 1), ("SCI", 2, 2), ("ERR", 10, 1), ("ERR", 20, 2)],
        [("A.SCI", 1), ("B.SCI", 2), ("B.ERR", 20), ("A.ERR", 10)],
        [("SCI", 1), ("ERR", 10), ("SCI", 2), ("ERR", 20)],
        [("N1", 1), ("ERR", 10), ("N2", 2), ("ERR", 20)],
    ],
)
def test_each_detector_gets_its_own_companions(path, hdus):
    write(path, *(layer(*hdu) for hdu in hdus))
    for index, (name, value, *_) in enumerate(hdus, 1):
        if "ERR" not in name:
            assert_array_equal(read_image(path, hdu=index).uncertainty, 10 * value)


def test_an_image_does_not_borrow_the_error_of_another(path):
    write(path, layer("SCI", ver=1), layer("SCI", ver=2), layer("ERR", ver=1))
    assert read_image(path, hdu=("SCI", 2)).uncertainty is None


def test_a_companion_of_another_shape_is_ignored_with_a_warning(path):
    write(path, layer("SCI"), fits.ImageHDU(np.ones((5, 5)), name="ERR"))
    with pytest.warns(AstrozogyWarning, match=r"\[2\] ERR \(5, 5\) of frame.fits is ignored"):
        assert read_image(path).uncertainty is None


def test_the_primary_header_fills_in_what_the_extension_leaves_out(path):
    primary = fits.PrimaryHDU(header=fits.Header({"GAIN": 2.0, "EXPTIME": 30.0}))
    image = read_image(write(path, primary, layer("SCI", GAIN=3.0)), hdu=1)
    assert (image.gain, image.exposure_time) == (3.0, 30.0)


def test_a_stored_psf_is_read(path):
    image = read_image(write(path, layer("SCI"), fits.ImageHDU(np.eye(5), name="PSFIMAGE")))
    assert_array_equal(image.psf, np.eye(5))


@pytest.mark.parametrize(
    ("suffix", "message"),
    [
        ("", r"holds 2 images.*\[1\] SCI.*\[2\] SCI.*frame\.fits\[1\]"),
        ("[SCI]", "several HDUs named SCI"),
        ("[0]", r"no image in HDU 0.*\[1\] SCI"),
        ("[7]", "no image in HDU 7"),
        ("[OTHER]", "no image in HDU 'OTHER'"),
    ],
)
def test_an_unclear_choice_lists_the_images(path, suffix, message):
    write(path, layer("SCI", ver=1), layer("SCI", ver=2))
    with pytest.raises(ValueError, match=message):
        read_image(f"{path}{suffix}")


def test_brackets_may_be_part_of_a_name(tmp_path):
    assert_array_equal(read_image(write(tmp_path / "a[3]", fits.PrimaryHDU(field()))).data, field())


def test_files_without_one_image_are_refused(path):
    with pytest.raises(ValueError, match=r"frame\.fits is a cube of shape \(3, 4, 5\)"):
        read_image(write(path, fits.PrimaryHDU(np.ones((3, 4, 5)))))
    with pytest.raises(ValueError, match="holds no image"):
        read_image(write(path, fits.PrimaryHDU(np.ones(5))))


def test_what_is_no_fits_file_is_refused(path):
    with pytest.raises(FileNotFoundError, match=r"frame\.fits does not exist"):
        read_image(path)
    with pytest.raises(OSError, match="is a folder"):
        read_image(path.parent)
    for content, cause in [(b"", "is empty"), (b"<html>" * 999, "is not a FITS file")]:
        path.write_bytes(content)
        with pytest.raises(AstrozogyError, match=cause):
            read_image(path)


@pytest.mark.parametrize("length", [100, 2880 + 100, 40_000, 77_760 + 4, 77_760 + 900, 100_000])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_file_cut_anywhere_is_called_truncated(path, length, compress):
    whole = write(path, layer("SCI"), layer("MASK", dtype=np.int16)).read_bytes()
    path.write_bytes(compress(whole[:length]))
    with pytest.raises(OSError, match=r"frame\.fits is truncated"):
        read_image(path)


def test_a_cut_gzip_stream_is_called_truncated(path):
    path.write_bytes(FILE_KINDS["gzip"](path, field()).read_bytes()[:-2000])
    with pytest.raises(OSError, match="truncated"):
        read_image(path)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(st.integers(0, 4500), st.sampled_from(b" 09-='/TE\0\xff"), min_size=3))
def test_a_damaged_header_gives_an_image_or_our_own_error(path, damage):
    raw = bytearray(write(path, fits.ImageHDU(np.ones((4, 5)), sky_header("TPV"))).read_bytes())
    for place, byte in damage.items():
        raw[place] = byte
    path.write_bytes(raw)
    try:
        outcome = read_image(path).name
    except AstrozogyError as error:
        outcome = str(error)
    assert "frame.fits" in outcome


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(("kind", "prefix"), [("path", b"NAXIS"), ("rice", b"ZNAXIS")])
def test_a_claim_beyond_the_size_limit_is_refused(path, compress, kind, prefix):
    raw = FILE_KINDS[kind](path, field()).read_bytes()
    for axis, size in ((b"1", 150), (b"2", 120)):
        start = (prefix + axis).ljust(8) + b"= "
        raw = raw.replace(start + b"%20d" % size, start + b"%20d" % 200_000)
    path.write_bytes(compress(raw))
    with pytest.raises(ValueError, match=r"200000 x 200000 pixels.*limit is 10,000,000,000"):
        read_image(path)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux")
def test_no_file_stays_open(path):
    sources = [FILE_KINDS[kind](path.with_stem(kind), field()) for kind in ("path", "rice", "gzip")]
    before = set(os.listdir("/proc/self/fd"))  # noqa: PTH208
    images = [read_image(source) for source in sources]
    assert set(os.listdir("/proc/self/fd")) <= before  # noqa: PTH208
    assert len(images) == 3


@pytest.mark.parametrize("kind", ["uint16", "path"])
def test_a_frame_too_large_for_memory_is_read_by_bands(path, monkeypatch, kind):
    data = np.tile(field(), (25, 20))
    FILE_KINDS[kind](path, data)
    monkeypatch.setenv("ASTROZOGY_MEMORY_GB", "0.01")
    tracemalloc.start()
    image = read_image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.data.nbytes / 3
    assert_array_equal(image.data, data)


@pytest.mark.parametrize("kind", ["TAN", "TPV", "TAN-SIP"])
@pytest.mark.parametrize("extra_axis", [False, True])
def test_a_wcs_is_read_with_its_distortion(path, kind, extra_axis):
    header = sky_header(kind)
    if extra_axis:
        header.update(WCSAXES=3, CTYPE3="FREQ", CRVAL3=1e9, CDELT3=1.0, CRPIX3=1.0)
    data = field()[None] if extra_axis else field()
    image = read_image(write(path, fits.PrimaryHDU(data, header)))
    assert sky_error(image.wcs, WCS(sky_header(kind))) < 1e-6
    assert image.wcs.array_shape == SHAPE


def test_a_wcs_written_loosely_is_understood(capsys):
    header, truth = sky_header("TAN-SIP"), WCS(sky_header("TAN-SIP"))
    header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1="150.0", CD1_1="-1.0D-4")
    header.update(A_ORDER="2", EQUINOX="J2000", CUNIT1="DEGREE", CUNIT2="degrees")
    assert sky_error(read_image(fits.PrimaryHDU(field(), header)).wcs, truth) < 1e-6
    assert not capsys.readouterr().out


def test_sip_is_preferred_to_a_second_solution_but_not_used_after_drizzling():
    both = sky_header("TPV")
    both.update(sky_header("TAN-SIP"))
    truth = WCS(sky_header("TAN-SIP"))
    assert sky_error(read_image(fits.PrimaryHDU(field(), both)).wcs, truth) < 1e-6
    drizzled = sky_header("TAN-SIP")
    drizzled.update(sky_header(), NDRIZIM=4)
    assert sky_error(read_image(fits.PrimaryHDU(field(), drizzled)).wcs, WCS(sky_header())) < 1e-6


def test_lookup_tables_are_used_where_they_are_present(path):
    first, *tables = hubble_wcs().to_fits(relax=True)
    science = fits.ImageHDU(field(), first.header, "SCI")
    assert sky_error(read_image(write(path, science, *tables)).wcs, hubble_wcs()) < 1e-6
    assert sky_error(read_image(write(path, science)).wcs, WCS(sky_header("TAN-SIP"))) < 1e-6


@pytest.mark.parametrize(
    "change",
    [
        {"CD1_1": 0.0, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 0.0},
        {"CD1_1": 1e-4, "CD1_2": 1e-4, "CD2_1": 1e-4, "CD2_2": 1e-4},
        {"CRVAL2": 130.0},
        {"CRVAL1": "10:00:00"},
        {"CRVAL1": None},
        {"CD1_1": "N/A"},
        {"CTYPE1": "RA---XYZ"},
        {"CTYPE1": "PIXEL", "CTYPE2": "PIXEL"},
    ],
)
def test_a_junk_wcs_is_none(change):
    header = sky_header()
    header.update(change)
    assert read_image(fits.PrimaryHDU(field(), header)).wcs is None


def test_a_newer_format_is_refused(path):
    with pytest.raises(ValueError, match=r"newer astrozogy, in format 99.*Upgrade"):
        read_image(with_cards(path, field(), "ZOGYFMT = 99"))


def test_values_of_broken_cards_are_still_used(path):
    image = read_image(with_cards(path, field(), "GAIN    = 1.5 e-/ADU", "BUNIT   = counts"))
    assert (image.gain, image.unit) == (1.5, u.count)
