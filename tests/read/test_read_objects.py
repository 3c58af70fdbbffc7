import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from observer_files import OBJECT_KINDS, SHAPE, field, sky_error, sky_header

from astrozogy import AstrozogyError, AstrozogyWarning
from astrozogy._read.sources import read_image

MASK = field() > 3000


@pytest.mark.parametrize("kind", OBJECT_KINDS)
def test_every_kind_of_object_gives_the_same_pixels(kind):
    image = read_image(OBJECT_KINDS[kind](field()), role="the reference")
    assert_array_equal(image.data, field())
    assert type(image.data) is np.ndarray
    assert (image.name, image.unit) == ("the reference", u.adu)
    assert image.mask is None or not image.mask.any()


def test_nothing_in_memory_is_copied():
    given = CCDData(field(), unit="adu", mask=MASK, uncertainty=StdDevUncertainty(field() ** 0.5))
    image = read_image(given)
    assert np.shares_memory(image.data, given.data)
    assert np.shares_memory(image.mask, given.mask)
    assert np.shares_memory(image.uncertainty, given.uncertainty.array)
    assert np.shares_memory(read_image(fits.ImageHDU(field())).data, field())


@pytest.mark.parametrize(
    "given",
    [
        np.ma.array(field() << u.Jy, mask=MASK),
        Masked(field() << u.Jy, mask=MASK),
        NDData(field(), unit=u.Jy, mask=MASK.astype(int)),
        NDData(field(), meta={"bunit": "JY"}, mask=MASK.astype(float)),
    ],
)
def test_masks_and_units_are_kept(given):
    image = read_image(given)
    assert image.unit == u.Jy
    assert_array_equal(image.mask, MASK)


@pytest.mark.parametrize(
    "uncertainty",
    [
        StdDevUncertainty(2.0),
        StdDevUncertainty(np.full(SHAPE, 2000.0), unit=u.mJy),
        VarianceUncertainty(np.full(SHAPE, 4e6), unit=u.mJy**2),
        InverseVariance(np.full(SHAPE, 0.25)),
        InverseVariance(np.full(SHAPE, 0.25e-6), unit=u.mJy**-2),
    ],
)
def test_every_uncertainty_gives_the_same_variance(uncertainty):
    image = read_image(NDData(field(), unit=u.Jy, uncertainty=uncertainty))
    assert image.uncertainty.shape == SHAPE
    assert_allclose(image.uncertainty**image.uncertainty_power, 4.0)


def test_an_uncertainty_of_unknown_kind_is_set_aside_with_a_warning():
    with pytest.warns(AstrozogyWarning, match="does not say what it is"):
        assert read_image(NDData(field(), uncertainty=field())).uncertainty is None


def test_the_uncertainty_that_lacosmic_leaves_behind_is_set_aside():
    from ccdproc import cosmicray_lacosmic

    given = CCDData(field().copy(), unit="adu", uncertainty=StdDevUncertainty(field() ** 0.5))
    cleaned = cosmicray_lacosmic(given, gain=2.0, niter=1)
    if cleaned.uncertainty.unit == cleaned.unit:
        pytest.skip("this ccdproc converts the uncertainty")
    with pytest.warns(AstrozogyWarning, match="in 'adu', which does not fit data in 'electron'"):
        assert read_image(cleaned).uncertainty is None


def test_a_dictionary_of_anything_serves_as_a_header():
    meta = {"gain": 2 * u.electron / u.adu, "exptime": 2 * u.min, "read_noise": np.float32(4)}
    meta |= {"seeing": np.nan, 3: [1, 2], "név": "Ångström\n", "k" * 90: "v" * 90, "end": 1}
    image = read_image(CCDData(field(), unit="adu", meta=meta))
    assert (image.gain, image.exposure_time, image.read_noise) == (2, 120, 4)
    assert len(fits.Header.fromstring(image.header.tostring())) == len(meta)


def test_only_a_celestial_wcs_is_kept():
    wcs = WCS(sky_header())
    assert read_image(NDData(field(), wcs=wcs)).wcs is wcs
    assert read_image(NDData(field(), wcs=WCS(naxis=2))).wcs is None


def test_a_wcs_is_found_in_the_metadata_unless_the_pixels_were_cut():
    whole = CCDData(field(), unit="adu", meta=fits.PrimaryHDU(field(), sky_header()).header)
    assert sky_error(read_image(whole).wcs, WCS(sky_header())) < 1e-6
    assert read_image(whole[5:]).wcs is None


def test_a_wcs_loses_its_extra_axis_with_the_pixels():
    wcs = WCS(sky_header()).sub([1, 2, 0])
    assert sky_error(read_image(NDData(field()[None], wcs=wcs)).wcs, WCS(sky_header())) < 1e-6


def test_a_unit_that_astropy_did_not_recognise_is_read_as_text():
    unit = u.Unit("e-/sec", parse_strict="silent")
    assert read_image(CCDData(field(), unit=unit)).unit == u.electron / u.s


def test_pixels_of_no_weight_are_masked():
    image = read_image(NDData(field(), uncertainty=InverseVariance(1.0 * ~MASK), mask=MASK[::-1]))
    assert_array_equal(image.mask, MASK | MASK[::-1])


def test_the_flags_of_other_programs_are_not_taken_for_ours():
    assert read_image(CCDData(field(), unit="adu", flags=np.ones(SHAPE, int))).flags is None


@pytest.mark.parametrize(
    ("given", "kind", "message"),
    [
        (None, TypeError, "is a NoneType"),
        ({}, TypeError, "is a dict"),
        (np.ones((3, 3), complex), TypeError, "array of complex128"),
        (np.ones((3, 3), bool), TypeError, "array of bool"),
        (5.0, ValueError, r"has shape \(\)"),
        (np.ones(5), ValueError, r"has shape \(5,\)"),
        (np.ones((0, 5)), ValueError, r"has shape \(0, 5\)"),
        (np.ones((2, 3, 3)), ValueError, "is a cube"),
        ([[1, 2], [3]], ValueError, "unequal length"),
        (np.ones((3, 3)) * u.ABmag, ValueError, "logarithmic"),
        (NDData(np.ones((3, 3)), mask=np.ones((2, 2))), ValueError, r"mask.*shape \(2, 2\)"),
        (NDData(field(), uncertainty=StdDevUncertainty([1, 2])), ValueError, "uncertainty.*shape"),
        (fits.PrimaryHDU(), ValueError, "holds no image"),
        (fits.BinTableHDU(), ValueError, "holds no image"),
        (fits.HDUList(), ValueError, "holds no image"),
    ],
)
def test_bad_input_names_the_image_and_the_cause(given, kind, message):
    with pytest.raises(kind, match=message) as caught:
        read_image(given, role="the new image")
    assert isinstance(caught.value, AstrozogyError)
    assert "the new image" in str(caught.value)


def test_an_hdu_cannot_be_chosen_from_an_array():
    with pytest.raises(ValueError, match="not a FITS file"):
        read_image(field(), hdu=1)
