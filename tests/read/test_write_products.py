import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.table import QTable
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from observer_files import FILE_KINDS, SHAPE, field, hubble_wcs, sky_error, sky_header

from astrozogy import AstrozogyError, AstrozogyWarning, Flag, __version__
from astrozogy._common.psf import ConstantPSF
from astrozogy._common.simulation import Moffat, draw
from astrozogy._read.psf_grid import GridPSF
from astrozogy._read.psfs import as_psf
from astrozogy._read.sources import read_image
from astrozogy._write.files import whole_file
from astrozogy._write.multi_extension import write_product
from astrozogy._write.products import product, provenance

FLAGS = np.resize(np.array([0, 0, Flag.COSMIC_RAY, 0, Flag.SATURATED, 0, 0], np.uint8), SHAPE)
GRID = GridPSF(
    np.array([[draw(Moffat(3 + i + j / 2), radius=7) for i in (0, 1)] for j in (0, 1, 2)]),
    np.array([10.0, 140.0]),
    np.array([0.0, 40.0, 119.0]),
    error=0.01,
)
WRITERS = {
    "ours": lambda image, path: write_product(path, image),
    "astropy's": lambda image, path: image.write(path),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "product.fits"


def made(source=None, unit=u.adu, cards=(), psf=GRID):
    image = read_image(field() if source is None else source)
    header = provenance(image, "test", cards)
    options = {"error": field() ** 0.5, "flags": FLAGS, "psf": psf}
    return product(field(), unit=unit, header=header, wcs=image.wcs, **options)


def test_a_product_wraps_its_arrays_without_copying():
    error, mask = field() ** 0.5, FLAGS > 0
    result = product(
        field(), unit=u.adu, header=fits.Header(), wcs=None, error=error, mask=mask, flags=FLAGS
    )
    pairs = [(result.data, field()), (result.uncertainty.array, error), (result.mask, mask)]
    assert all(np.shares_memory(*pair) for pair in [*pairs, (result.flags, FLAGS)])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("kind", "unit"),
    [("TAN", u.adu / u.adu), ("TPV", u.electron / u.s), ("TAN-SIP", u.nmgy), ("TAN", 1 / u.DN)],
)
def test_a_product_survives_writing_and_reading(path, writer, kind, unit):
    unit = u.Unit(unit)
    WRITERS[writer](made(fits.PrimaryHDU(field(), sky_header(kind)), unit), path)
    back = CCDData.read(path, memmap=False)
    assert_array_equal(back.data, field())
    assert_array_equal(back.mask, FLAGS == Flag.SATURATED)
    assert_array_equal(back.uncertainty.array, field() ** 0.5)
    assert_allclose(back.psf, GRID.at(74.5, 59.5))
    assert back.unit == read_image(path).unit == unit
    assert sky_error(back.wcs, WCS(sky_header(kind))) < 1e-6
    assert (back.meta["ZOGYVER"], back.meta["FLAG2"]) == (__version__, "SATURATED")


def test_lookup_tables_are_kept_for_us_and_do_not_trouble_astropy(path):
    write_product(path, made(NDData(field(), wcs=hubble_wcs())))
    assert sky_error(read_image(path).wcs, hubble_wcs()) < 1e-6
    assert sky_error(CCDData.read(path, memmap=False).wcs, WCS(sky_header("TAN-SIP"))) < 1e-6


def test_only_cards_that_still_hold_are_inherited():
    header = sky_header("TAN-SIP")
    header.update(OBJECT="M31", GAIN=2.0, GAINB=2.1, SATURATE=6e4, CHECKSUM="x", CRVAL1A=3.0)
    header.update(DATASEC="[1:9,1:9]", ZOGYTYPE="coadd", MAGZPT=23.0, EXPTIME=100.0)
    result = provenance(read_image(fits.PrimaryHDU(field(), header)), "difference")
    assert set(header) & set(result) == {"OBJECT", "EXPTIME", "ZOGYTYPE"}
    assert (result["ZOGYTYPE"], result["MAGZP"]) == ("difference", 28.0)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_header_with_broken_cards_can_be_written(path, writer):
    WRITERS[writer](made(FILE_KINDS["broken cards"](path.with_stem("in"), field())), path)
    assert fits.getval(path, "OBJECT") == "M 31 unquoted"


@given(
    st.text(min_size=1, max_size=60).map("K{}".format),
    st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**63) | st.text(max_size=150),
    st.text(max_size=90),
)
def test_any_card_can_be_written(keyword, value, comment):
    header = provenance(read_image(np.ones((2, 2))), "test", {keyword: (value, comment)})
    fits.PrimaryHDU(header=header).verify("exception")
    assert len(fits.Header.fromstring(header.tostring())) == len(header)


def test_long_and_foreign_values_stay_recognisable():
    cards = [
        ("NEW", "é" + "x" * 200),
        ("BETA", np.nan, "Ratio"),
        ("HISTORY", "a"),
        ("HISTORY", "b"),
    ]
    header = fits.Header.fromstring(made(cards=cards).meta.tostring())
    assert (header["NEW"], header["BETA"]) == (r"\xe9" + "x" * 200, None)
    assert list(header["HISTORY"]) == ["a", "b"]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("cards", [{}, {"MJD-AVG": 60001.5}])
def test_the_time_is_the_products_own_and_astropy_reads_it_quietly(path, writer, cards):
    wcs = WCS(sky_header())
    wcs.wcs.mjdobs = 50000.0
    meta = {"DATE-OBS": "2020-01-02", "UT": "03:04:05", "EXPTIME": 60.0, "TIMESYS": "TAI"}
    meta |= {"OBSGEO-X": -1330025.6, "OBSGEO-Y": -5328429.4, "OBSGEO-Z": 3236445.3}
    source = NDData(field(), wcs=wcs, meta=meta)
    WRITERS[writer](made(source, cards=cards), path)
    expected = pytest.approx(cards.get("MJD-AVG", read_image(source).time.mjd), abs=1e-8)
    assert read_image(path).time.mjd == expected
    assert read_image(CCDData.read(path, memmap=False)).time.mjd == expected
    assert wcs.wcs.mjdobs == 50000.0


def through_a_file(image, path):
    write_product(path, image)
    return path


@pytest.mark.parametrize(
    "journey",
    [
        lambda image, path: image,
        lambda image, path: image.copy(),
        lambda image, path: copy.deepcopy(image),
        lambda image, path: pickle.loads(pickle.dumps(image)),
        through_a_file,
        lambda image, path: through_a_file(image, path.with_suffix(".fits.gz")),
    ],
)
def test_a_product_comes_back_with_its_flags_and_varying_psf(path, journey):
    image = read_image(journey(made(), path))
    assert_array_equal(image.flags, FLAGS)
    assert_array_equal(image.mask, FLAGS == Flag.SATURATED)
    assert_allclose(image.psf.at(20, 100), GRID.at(20, 100))
    assert image.psf.error == 0.01


def test_any_varying_psf_is_stored_on_a_grid(path):
    psf = as_psf(lambda x, y: draw(Moffat(3 + x / 150 + y / 240)), name="it")
    stored = read_image(through_a_file(made(psf=psf), path)).psf
    assert_allclose(stored.at(20, 100), psf.at(20, 100), atol=5e-3 * psf.at(20, 100).max())


@pytest.mark.parametrize("writer", WRITERS)
def test_a_measured_psf_keeps_its_error(path, writer):
    WRITERS[writer](made(psf=ConstantPSF(GRID.at(0, 0), 0.02)), path)
    assert read_image(path).psf.error == 0.02


def test_the_varying_psf_is_forgotten_when_the_stamp_or_the_shape_changes(path):
    edited = made()
    edited.psf[7, 7] *= 2
    cut = made()[:50]
    cut.psf = made().psf
    for image in (edited, cut):
        assert not as_psf(read_image(image).psf, name="it").varies
    with fits.open(through_a_file(made(), path)) as hdus:
        hdus[0].data = hdus[0].data[:50]
        with pytest.warns(AstrozogyWarning, match="is ignored"):
            assert not read_image(hdus).psf.varies


def test_the_central_stamp_behaves_as_an_array():
    stamp = made().psf
    assert (type(stamp.sum()), type(stamp * 2)) == (np.float64, np.ndarray)
    assert repr(stamp).startswith("array(")


def test_extras_of_every_kind_are_written(path):
    table = QTable({"flux": [1.0, 2.0] * u.adu, "kind": ["a", "bc"]})
    counts = np.arange(6, dtype=np.uint16).reshape(2, 3) * 10_000
    flux = made(fits.PrimaryHDU(field(), sky_header()), u.Jy)
    extras = [("FLUX", flux), ("COUNTS", counts), ("ROWS", table), fits.ImageHDU(name="EMPTY")]
    write_product(path, made(), extras)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus][-5:] == ["FLUX", "FLUX_ERR", "COUNTS", "ROWS", "EMPTY"]
        assert_array_equal(hdus["COUNTS"].data, counts)
    assert_array_equal(QTable.read(path, hdu="ROWS")["flux"], table["flux"])
    assert read_image(path).unit == u.adu
    back = read_image(path, hdu="FLUX")
    assert (back.unit, back.uncertainty_power) == (u.Jy, 2)
    assert sky_error(back.wcs, flux.wcs) < 1e-6


def test_writing_takes_no_copy_of_a_frame(path):
    data = np.ones((3000, 3000), np.float32)
    data.flags.writeable = False
    image = product(data, unit=u.adu, header=fits.Header(), wcs=None, error=data, mask=data > 1)
    tracemalloc.start()
    write_product(path, image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 8


def test_a_file_is_replaced_only_when_asked_and_only_whole(path):
    path.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_product(path, made())

    def interrupted():
        with whole_file(path, True) as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")
    write_product(path, made(), overwrite=True)
    assert_array_equal(fits.getdata(path), field())


def test_a_file_that_appears_meanwhile_is_not_replaced(path):
    def overtaken():
        with whole_file(path, False) as partial:
            partial.write_text("ours")
            path.write_text("theirs")

    with pytest.raises(FileExistsError):
        overtaken()
    assert path.read_text() == "theirs"


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "is a folder"), ("missing/a.fits", "does not exist"), ("x" * 300, "cannot be written")],
)
def test_a_path_that_cannot_be_written_is_a_clear_error(tmp_path, name, message):
    with pytest.raises(AstrozogyError, match=message):
        write_product(tmp_path / name, made(), overwrite=True)
    assert not list(tmp_path.iterdir())


def test_a_compressed_file_unpacks_under_its_own_name(path):
    write_product(path.with_suffix(".fits.gz"), made())
    assert path.with_suffix(".fits.gz").read_bytes()[10:].startswith(b"product.fits\0")
