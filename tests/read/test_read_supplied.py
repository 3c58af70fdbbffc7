"""Masks, uncertainties, weights and zero points that are given beside an image."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, UnknownUncertainty, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from astrozogy import AstrozogyError, Exposure

SHAPE = (96, 128)
#: The right half is twice as noisy as the left.
SIGMA = np.broadcast_to(np.where(np.arange(SHAPE[1]) < 64, 5.0, 10.0), SHAPE)
SKY = np.random.default_rng(0).normal(100, SIGMA)
BAD = np.zeros(SHAPE, bool)
BAD[10:14, 20:26] = True


def written(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


@pytest.fixture(params=["array", "list", "hdu", "hdulist", "ccddata", "path", "compressed"])
def given(request, tmp_path):
    """Put an array in each of the forms that the arguments take."""
    return {
        "array": lambda values: values,
        "list": lambda values: values.tolist(),
        "hdu": fits.ImageHDU,
        "hdulist": lambda values: fits.HDUList([fits.PrimaryHDU(values)]),
        "ccddata": lambda values: CCDData(values, unit="adu"),
        "path": lambda values: str(written(tmp_path / "a.fits", fits.ImageHDU(values))),
        "compressed": lambda values: written(tmp_path / "a.fits.gz", fits.ImageHDU(values)),
    }[request.param]


def test_a_mask_adds_to_the_image_s_own(given):
    own = np.roll(BAD, 40, axis=0)
    exposure = Exposure(np.ma.array(SKY, mask=own), mask=given(BAD.astype("u1")))
    assert_array_equal(exposure.mask, BAD | own)


def test_an_uncertainty_is_a_standard_deviation(given):
    assert_allclose(Exposure(SKY, uncertainty=given(SIGMA), gain=np.inf).noise, SIGMA, rtol=0.05)


def test_a_weight_gives_the_shape_of_the_noise_and_masks_where_it_is_not_positive(given):
    weight = 7000 / SIGMA**2
    weight[BAD] = np.resize([0, -1, np.nan], BAD.sum())
    exposure = Exposure(SKY, weight=given(weight), gain=np.inf)
    assert_array_equal(exposure.mask, BAD)
    assert_allclose(exposure.noise[~BAD], SIGMA[~BAD], rtol=0.08)


@pytest.mark.parametrize(
    "uncertainty",
    [
        VarianceUncertainty(SIGMA**2),
        InverseVariance(SIGMA**-2, unit=u.Jy**-2),
        1000 * SIGMA * u.mJy,
        fits.ImageHDU(SIGMA**2, name="VARIANCE"),
    ],
)
def test_an_uncertainty_may_say_what_it_is(uncertainty):
    assert_allclose(
        Exposure(SKY * u.Jy, uncertainty=uncertainty, gain=np.inf).noise, SIGMA, rtol=0.05
    )


@pytest.mark.parametrize(("names", "order"), [(["N1", "N2"], -1), ([None, None], 1)])
def test_a_file_of_several_detectors_gives_that_of_the_image(tmp_path, names, order):
    image = written(tmp_path / "a.fits", *(fits.ImageHDU(SKY, name=name) for name in names))
    masks = [fits.ImageHDU(n * BAD.astype("u1"), name=name) for n, name in enumerate(names)]
    mask = written(tmp_path / "mask.fits", *masks[::order])
    assert not Exposure(image, hdu=1, mask=mask).mask.any()
    assert_array_equal(Exposure(image, hdu=2, mask=mask).mask, BAD)
    with pytest.raises(AstrozogyError, match=r"as in 'mask.fits\[1\]'"):
        Exposure(SKY, mask=mask)


def test_the_bits_of_a_mask_follow_the_image_s_instrument():
    planes = np.where(BAD, 256, 2048).astype("i2")
    image = fits.PrimaryHDU(SKY, fits.Header({"INSTRUME": "ZTF/MOSAIC"}))
    assert_array_equal(Exposure(image, mask=planes).mask, BAD)


@pytest.mark.parametrize("argument", ["mask", "uncertainty", "weight"])
def test_a_wrong_shape_kind_or_path_is_a_clear_error(argument, tmp_path):
    small = written(tmp_path / "small.fits", fits.ImageHDU(SIGMA.T))
    for value, words in [
        (SIGMA.T, rf"{argument} of the image has shape \(128, 96\)"),
        (small, rf"{argument} of the image \(small.fits\) has shape"),
        (tmp_path / "none.fits", "none.fits does not exist"),
        ({"a": 1}, f"{argument} of the image is a dict"),
    ]:
        with pytest.raises(AstrozogyError, match=words):
            Exposure(SKY, **{argument: value})


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("weight", 0 * SIGMA),
        ("uncertainty", -SIGMA),
        ("uncertainty", SIGMA * u.m),
        ("uncertainty", UnknownUncertainty(SIGMA)),
        *(("zero_point", value) for value in (np.nan, "bright", [25, 26], 25 * u.Jy, True)),
    ],
)
def test_a_value_that_cannot_be_meant_is_refused(argument, value):
    with pytest.raises(AstrozogyError, match=f"{argument} of the image"):
        Exposure(SKY, **{argument: value})
