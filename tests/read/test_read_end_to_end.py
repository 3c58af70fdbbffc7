"""However an image comes, the subtraction is the same, and its products serve other packages."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from observer_files import FILE_KINDS, OBJECT_KINDS, TRANSIENT, field, sky_error, sky_header, write

from astrozogy import Exposure, ProperSubtraction

X, Y, FLUX = TRANSIENT


@pytest.fixture(scope="module")
def reference():
    return Exposure(CCDData(field(new=False), unit="adu", wcs=WCS(sky_header("TAN-SIP"))))


@pytest.fixture(scope="module")
def plain(reference):
    return ProperSubtraction(field(), reference)


@pytest.fixture(scope="module")
def on_sky(reference):
    return ProperSubtraction(fits.PrimaryHDU(field(), sky_header("TAN-SIP")), reference)


def assert_same(subtraction, expected, sigmas=0.01):
    assert_allclose(subtraction.significance.data, expected.significance.data, atol=sigmas)
    assert_array_equal(subtraction.significance.mask, expected.significance.mask)


def assert_finds_the_transient(subtraction, flux=FLUX):
    (row,) = subtraction.find_candidates()
    assert (row["x"], row["y"]) == pytest.approx((X, Y), abs=0.3)
    assert abs(row["flux"].value - flux) < 3 * row["flux_err"].value < 0.15 * flux


def test_the_plain_pair_shows_the_transient(plain):
    assert_finds_the_transient(plain)


@pytest.mark.parametrize("kind", OBJECT_KINDS)
def test_every_object_gives_the_same_result(reference, plain, kind):
    assert_same(ProperSubtraction(OBJECT_KINDS[kind](field()), reference), plain)


@pytest.mark.parametrize("kind", FILE_KINDS)
def test_every_file_gives_the_same_result(reference, plain, tmp_path, kind):
    source = FILE_KINDS[kind](tmp_path / "new.fits", field())
    assert_same(ProperSubtraction(source, reference), plain)


def test_every_way_to_state_noise_and_bad_pixels_gives_the_same_result(reference, tmp_path):
    bad = np.zeros(field().shape, bool)
    bad[20:23, 100:103] = True
    data, variance = np.where(bad, 9e4, field()), field()
    science = fits.ImageHDU(data, name="SCI")
    expected, *others = (
        ProperSubtraction(source, reference)
        for source in (
            CCDData(data, unit="adu", mask=bad, uncertainty=VarianceUncertainty(variance)),
            CCDData(data, unit="adu", mask=bad, uncertainty=StdDevUncertainty(variance**0.5)),
            CCDData(data, unit="adu", uncertainty=InverseVariance(~bad / variance)),
            write(tmp_path / "a.fits", science, fits.ImageHDU(~bad / variance, name="IVAR")),
            write(
                tmp_path / "b.fits",
                science,
                fits.ImageHDU(variance**0.5, name="ERR"),
                fits.ImageHDU(4 * bad.astype(np.int16), name="DQ"),
            ),
        )
    )
    assert_finds_the_transient(expected)
    for other in others:
        assert_same(other, expected, sigmas=0.1)


def test_a_weight_map_need_not_have_the_right_level(reference, tmp_path):
    weight = fits.ImageHDU(np.full(field().shape, 450.0), name="WHT")
    path = write(tmp_path / "new.fits", fits.PrimaryHDU(field()), weight)
    assert_finds_the_transient(ProperSubtraction(path, reference))


@pytest.mark.parametrize(
    ("spelling", "unit", "scale"),
    [("COUNTS/S", u.count / u.s, 1 / 60), ("e-", u.electron, 1), ("JY", u.Jy, 1e-9)],
)
def test_a_pair_may_mix_units(reference, spelling, unit, scale):
    header = fits.Header({"BUNIT": spelling, "GAIN": "1.0", "EXPTIME": 60})
    subtraction = ProperSubtraction(fits.PrimaryHDU(field() * scale, header), reference)
    assert subtraction.difference.unit == unit
    assert_finds_the_transient(subtraction, FLUX * scale)


def test_a_wrong_wcs_is_overruled_by_the_stars(reference, recwarn):
    header = sky_header()
    header["CRVAL2"] += 1
    assert_finds_the_transient(ProperSubtraction(fits.PrimaryHDU(field(), header), reference))
    assert all("WCS" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("name", ["difference", "significance", "score", "flux"])
def test_every_product_survives_writing_and_pickling(on_sky, tmp_path, name):
    image = getattr(on_sky, name)
    image.write(tmp_path / "product.fits")
    read = CCDData.read(tmp_path / "product.fits", memmap=False)
    for back in (read, pickle.loads(pickle.dumps(image))):
        assert_array_equal(back.data, image.data)
        assert_array_equal(back.mask, image.mask)
        assert back.unit == image.unit
        assert sky_error(back.wcs, WCS(sky_header("TAN-SIP"))) < 1e-6


def test_the_written_file_is_an_exposure_with_the_psf_of_the_difference(on_sky, tmp_path):
    on_sky.write(tmp_path / "out.fits")
    psf = on_sky.psf_at(X, Y)
    assert_allclose(Exposure(tmp_path / "out.fits").psf_at(X, Y), psf, atol=0.01 * psf.max())


def test_photutils_measures_the_difference(on_sky):
    from astropy.table import Table
    from photutils.aperture import CircularAperture, aperture_photometry
    from photutils.psf import ImagePSF, PSFPhotometry

    difference = on_sky.difference
    (summed,) = aperture_photometry(difference, CircularAperture((X, Y), 9))
    assert abs(summed["aperture_sum"] - FLUX * u.adu) < 3 * summed["aperture_sum_err"]
    photometry = PSFPhotometry(ImagePSF(difference.psf), 9, aperture_radius=4)
    (fitted,) = photometry(difference, init_params=Table({"x": [X], "y": [Y]}))
    assert abs(fitted["flux_fit"] - FLUX * u.adu) < 3 * fitted["flux_err"] < 0.15 * FLUX * u.adu


def brightest(data):
    return np.unravel_index(np.nanargmax(data), data.shape)[::-1]


def test_a_cutout_and_a_reprojection_keep_the_transient_in_place(on_sky):
    from reproject import reproject_interp

    image = on_sky.significance
    place = image.wcs.pixel_to_world(X, Y)
    cutout = Cutout2D(image, place, 21, wcs=image.wcs)
    assert brightest(cutout.data.data) == (10, 10)
    target = WCS(sky_header())
    target.wcs.crpix += 7
    moved = reproject_interp(image, target, shape_out=image.shape, return_footprint=False)
    assert_allclose(brightest(moved), target.world_to_pixel(place), atol=0.7)


@pytest.mark.filterwarnings("ignore:Not setting psf attribute")
# ccdproc's remarks on pixels that are masked in every frame.
@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:Degrees of freedom")
def test_ccdproc_trims_and_combines_differences(on_sky):
    import ccdproc

    difference = on_sky.difference
    assert ccdproc.trim_image(difference[10:50, 20:90]).shape == (40, 70)
    mean = ccdproc.combine([difference.copy(), difference.multiply(3, handle_meta="first_found")])
    assert_allclose(mean.data[~mean.mask], 2 * difference.data[~mean.mask], rtol=1e-5)
