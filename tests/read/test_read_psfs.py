import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import Gaussian1DKernel, Gaussian2DKernel
from astropy.io import fits
from astropy.modeling.models import Gaussian1D, Gaussian2D, Moffat2D
from astropy.nddata import CCDData, NDData
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from observer_files import write
from photutils.psf import CircularGaussianPSF, GriddedPSFModel, ImagePSF
from scipy.special import erf

from astrozogy import AstrozogyError, Exposure
from astrozogy._common.psf import fwhm_of
from astrozogy._core.fourier import resized
from astrozogy._read.psf_grid import GridPSF
from astrozogy._read.psfex import read_psfex
from astrozogy._read.psfs import as_psf

SIGMA = 1.5
FWHM = SIGMA * np.sqrt(8 * np.log(2))


def gaussian(shape=(25, 25), sigma=SIGMA, dx=0.0, dy=0.0):
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    stamp = np.exp(-((x - dx) ** 2 + (y - dy) ** 2) / (2 * sigma**2))
    return stamp / stamp.sum()


def assert_is(stamp, truth, tolerance=1e-3):
    assert stamp.dtype == float
    assert stamp.shape[0] == stamp.shape[1]
    assert stamp.shape[0] % 2 == 1
    assert stamp.sum() == pytest.approx(1)
    assert_allclose(resized(stamp, len(truth) // 2), truth, atol=tolerance * truth.max())


FORMS = {
    "stamp": 7 * gaussian().astype(">f4"),
    "list": gaussian().tolist(),
    "Quantity": gaussian() * u.Jy,
    "extra axis": gaussian()[None],
    "CCDData": CCDData(gaussian(), unit="adu"),
    "HDU": fits.ImageHDU(gaussian()),
    "FWHM": FWHM,
    "FWHM in pixels": FWHM * u.pix,
    "kernel": Gaussian2DKernel(SIGMA, x_size=25),
    "model": Gaussian2D(3, 40.2, -7, SIGMA, SIGMA),
    "compound model": Gaussian2D(1, 5, 5, SIGMA, SIGMA) + Gaussian2D(2, 5, 5, SIGMA, SIGMA),
    "photutils model": CircularGaussianPSF(x_0=3, y_0=9, fwhm=FWHM),
    "ImagePSF": ImagePSF(gaussian(), x_0=20, flux=3),
    "oversampled": ImagePSF(gaussian((100, 100), 4 * SIGMA), oversampling=4, fill_value=np.nan),
    "function": lambda x, y: gaussian((20, 23)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_psf_and_pickles(form):
    psf = pickle.loads(pickle.dumps(as_psf(FORMS[form], name="it")))
    assert_is(psf.at(10, 20), gaussian())
    assert psf.error == 0
    assert as_psf(psf, name="it") is psf


@given(st.integers(18, 27), st.integers(18, 27), st.floats(-1, 1), st.floats(-1, 1))
def test_a_stamp_of_any_shape_keeps_its_offset_from_the_centre(rows, columns, dx, dy):
    psf = as_psf(gaussian((rows, columns), dx=dx, dy=dy), name="it")
    assert_is(psf.at(0, 0), gaussian(dx=dx, dy=dy))


def test_negative_pixels_are_kept():
    assert_allclose(as_psf([[-1, 4, -1]], name="it").at(0, 0)[1], [-0.5, 2, -0.5])


def test_a_model_is_followed_into_its_wings():
    stamp = as_psf(Moffat2D(gamma=3, alpha=2.5), name="it").at(0, 0)
    assert stamp.max() == pytest.approx(1.5 / (np.pi * 9), rel=2e-3)


def test_a_gridded_model_is_evaluated_on_native_pixels():
    nodes = [(x, y) for x in (0, 100) for y in (0, 50, 200)]
    cube = [gaussian((49, 49), 2 * (1.2 + x / 200 + y / 500)) for x, y in nodes]
    model = GriddedPSFModel(NDData(np.array(cube), meta={"grid_xypos": nodes, "oversampling": 2}))
    psf = as_psf(model, name="it")
    assert psf.varies
    assert_is(psf.at(100, 50), gaussian(sigma=1.8))
    assert_is(psf.at(-30, 900), gaussian(sigma=1.6))
    y, x = np.mgrid[-12:13, -12:13]
    between = model.evaluate(x + 30.0, y + 120.0, 1.0, 30.0, 120.0)
    assert_is(psf.at(30, 120), between / between.sum())


def test_a_grid_of_one_node_is_constant():
    psf = GridPSF(gaussian()[None, None].astype(np.float32), np.array([5.0]), np.array([5.0]))
    assert not psf.varies
    assert_is(psf.at(80, -3), gaussian())


def test_a_function_may_change_its_stamp_size():
    psf = as_psf(lambda x, y: 3 + x / 100, name="it")
    assert psf.at(0, 0).shape == psf.at(100, 0).shape
    assert fwhm_of(psf.at(100, 0)) == pytest.approx(4, rel=0.02)


def test_a_file_gives_its_pixels_or_the_psf_that_it_carries(tmp_path):
    path = write(tmp_path / "psf.fits", fits.ImageHDU(gaussian((24, 24))))
    assert_is(as_psf(path, name="it").at(0, 0), gaussian())
    CCDData(np.ones((40, 40)), unit="adu", psf=gaussian()).write(path, overwrite=True)
    assert_is(as_psf(str(path), name="it").at(0, 0), gaussian())


def psfex_table(basis, **cards):
    count, rows, columns = np.shape(basis)
    column = fits.Column(
        "PSF_MASK", f"{np.size(basis)}E", dim=f"({columns},{rows},{count})", array=[basis]
    )
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header.update(PSFAXIS1=columns, PSFAXIS2=rows, PSF_SAMP=0.7, POLNAXIS=0)
    table.header.update(cards)
    return table


POLYNOMIAL = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 2, "POLNAME1": "X_IMAGE"}
POLYNOMIAL |= {"POLNAME2": "YWIN_IMAGE", "POLZERO1": 11, "POLZERO2": 21}
POLYNOMIAL |= {"POLSCAL1": 10, "POLSCAL2": 20}


def test_psfex_terms_come_in_its_order_and_count_pixels_from_one(tmp_path):
    offsets = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]
    basis = [gaussian((35, 35), SIGMA / 0.7, i / 0.7, j / 0.7) for i, j in offsets]
    psf = read_psfex(write(tmp_path / "a.psf", psfex_table(basis, **POLYNOMIAL)))
    truth = sum(0.5**i * 0.2**j * gaussian(dx=i, dy=j) for i, j in offsets)
    assert psf.varies
    assert_is(pickle.loads(pickle.dumps(psf)).at(15, 24), truth / truth.sum(), 5e-3)


def test_a_psfex_file_with_several_models_needs_a_choice(tmp_path):
    tables = [psfex_table([gaussian((35, 35), sigma / 0.7)]) for sigma in (2.0, SIGMA)]
    path = write(tmp_path / "a.psf", *tables)
    assert_is(as_psf(f"{path}[2]", name="it").at(0, 0), gaussian(), 5e-3)
    with pytest.raises(ValueError, match="holds 2 PSFEx models"):
        as_psf(path, name="it")


def test_a_psfex_model_that_depends_on_more_than_position_is_refused(tmp_path):
    table = psfex_table([gaussian()] * 6, **POLYNOMIAL | {"POLNAME2": "MAG_AUTO"})
    with pytest.raises(ValueError, match="depends on X_IMAGE, MAG_AUTO"):
        read_psfex(write(tmp_path / "a.psf", table))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.full((3, 3), np.nan), "NaN"),
        (np.ma.array(gaussian(), mask=gaussian() > 0.05), "masked"),
        (np.zeros((3, 3)), "sum of zero"),
        (gaussian() - gaussian().mean(), "sum of zero"),
        (-gaussian(), "sum of zero or less"),
        (np.ones((2, 3, 3)), r"shape \(2, 3, 3\)"),
        (Gaussian1DKernel(2), "shape"),
        (Gaussian1D(), "2-D model"),
        (Gaussian2D(1, *[1 * u.arcsec] * 4), "plain numbers"),
        *[(width, "FWHM") for width in (0, -2.0, np.nan, 1e6, True, 2 * u.arcsec)],
        (object(), "holds no real numbers"),
        ([[1, 2], [3]], "holds no real numbers"),
        (lambda x: x, "function .* raised TypeError"),
        (lambda x, y: np.zeros((3, 3)), "sum of zero"),
        (fits.ImageHDU(gaussian(), fits.Header({"OVERSAMP": 0.25})), "OVERSAMP = 0.25"),
    ],
)
def test_a_bad_psf_names_the_image_and_the_cause(value, message):
    with pytest.raises(AstrozogyError, match=message) as caught:
        as_psf(value, name="the reference")
    assert "the reference" in str(caught.value)


@pytest.mark.parametrize("variable", ["X_WORLD", "X2_IMAGE", "XWIN_WORLD", "Y_IMAGE"])
def test_a_psfex_model_over_anything_but_pixel_positions_is_refused(tmp_path, variable):
    table = psfex_table([gaussian()] * 6, **POLYNOMIAL | {"POLNAME1": variable})
    with pytest.raises(AstrozogyError, match=f"depends on {variable}"):
        as_psf(write(tmp_path / "a.psf", table), name="it")


def test_psfex_variables_may_be_in_any_order_and_in_groups(tmp_path):
    cards = {"POLNAME1": "Y_IMAGE", "POLNAME2": "X_IMAGE", "POLNGRP": 2, "POLGRP1": 1}
    cards |= {"POLGRP2": 2, "POLDEG1": 1, "POLDEG2": 1, "PSF_SAMP": 1.0}
    offsets = [(0, 0), (0, 1), (1, 0), (1, 1)]
    table = psfex_table([gaussian(dx=i, dy=j) for i, j in offsets], **POLYNOMIAL | cards)
    truth = sum(0.2**i * 0.5**j * gaussian(dx=i, dy=j) for i, j in offsets)
    assert_is(as_psf(write(tmp_path / "a.psf", table), name="it").at(24, 15), truth / truth.sum())


def test_each_detector_gets_its_own_psfex_model(tmp_path):
    sigmas = [2.0, SIGMA]
    psf = write(tmp_path / "a.psf", *(psfex_table([gaussian(sigma=s)], PSF_SAMP=1) for s in sigmas))
    noise = np.random.default_rng(0).normal(size=(40, 40))
    chips = [fits.ImageHDU(noise**2, name=n, ver=v) for v in (1, 2) for n in ("SCI", "WHT")]
    image = write(tmp_path / "a.fits", *chips)
    for version, sigma in enumerate(sigmas, 1):
        assert_is(Exposure(f"{image}[SCI,{version}]", psf=psf).psf_at(0, 0), gaussian(sigma=sigma))


def on_whole_pixels(sigma):
    profile = np.diff(erf((np.arange(26) - 12.5) / (sigma * np.sqrt(2))))
    return np.outer(profile, profile) / profile.sum() ** 2


@given(st.sampled_from([2, 2.5, 3, 4, 5]), st.integers(60, 63), st.integers(60, 63))
def test_an_oversampled_stamp_of_any_parity_is_integrated_over_pixels(factor, rows, columns):
    fine = fits.ImageHDU(gaussian((rows, columns), factor), fits.Header({"OVERSAMP": factor}))
    # The error of the midpoint rule falls as the square of the number of samples.
    assert_is(as_psf(fine, name="it").at(0, 0), on_whole_pixels(1.0), 0.1 / factor**2)


def test_a_webbpsf_file_gives_its_plane_on_the_detector(tmp_path):
    planes = {
        "OVERSAMP": gaussian((60, 60), 4),
        "DET_SAMP": gaussian(sigma=1),
        "DET_DIST": gaussian(),
    }
    hdus = [fits.ImageHDU(v, fits.Header({"OVERSAMP": 4}), name=k) for k, v in planes.items()]
    path = write(tmp_path / "psf.fits", *hdus)
    assert_is(as_psf(path, name="it").at(0, 0), gaussian())
    assert_is(as_psf(f"{path}[OVERSAMP]", name="it").at(0, 0), on_whole_pixels(1.0), 0.01)
