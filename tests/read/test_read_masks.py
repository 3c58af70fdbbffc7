import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from observer_files import SHAPE, field
from scipy.ndimage import binary_dilation

from astrozogy import AstrozogyWarning
from astrozogy._read.sources import read_image

COLUMN = np.broadcast_to(np.arange(SHAPE[1]) == 40, SHAPE)
LEFT = np.broadcast_to(np.arange(SHAPE[1]) < 70, SHAPE)


def mask_of(planes, data=None, name="DQ", **cards):
    primary = fits.PrimaryHDU(field() if data is None else data, fits.Header(cards))
    return read_image(fits.HDUList([primary, fits.ImageHDU(planes, name=name)])).mask


@pytest.mark.parametrize(
    ("cards", "bad", "harmless"),
    [
        ({"TELESCOP": "HST", "INSTRUME": "WFC3"}, [4, 256, 4096, 8192], [16, 64]),
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, [4, 256], [512, 8192]),
        ({"TELESCOP": "JWST"}, [1, 3], [4, 2**31]),
        ({"MP_BAD": 3, "MP_SAT": 1, "MP_EDGE": 4, "MP_CLIP": 0}, [2, 8], [1, 16]),
        ({"DES_EXT": "IMAGE"}, [1, 2, 16], [32, 8192]),
        ({"INSTRUME": "ZTF/MOSAIC"}, [1, 256], [2, 2048]),
        ({}, [1, 2, 32, 2**31], []),
    ],
)
def test_each_observatory_has_its_harmless_bits(cards, bad, harmless):
    planes = np.zeros(SHAPE, np.uint32)
    planes[0, : len(bad + harmless)] = bad + harmless
    mask = mask_of(planes, **cards)
    assert_array_equal(planes[mask], bad)


@pytest.mark.parametrize("dtype", [np.uint8, ">i2", np.int64])
def test_planes_on_every_star_or_every_pixel_are_harmless(dtype):
    detected = binary_dilation(field() > 400, iterations=2)
    assert_array_equal(mask_of((4 * COLUMN + 32 * detected + 64).astype(dtype)), COLUMN)


def test_planes_of_saturation_and_cosmic_rays_stay_bad():
    data = np.minimum(field(), 3000)
    hits = np.random.default_rng(0).random(SHAPE) < 0.01
    saturated = binary_dilation(data == 3000, iterations=2)
    planes = (2 * saturated + 8 * hits).astype(np.int16)
    assert_array_equal(mask_of(planes, data + 2000 * hits, "FLAGS"), saturated | hits)


def test_a_wide_plane_is_bad_only_where_the_pixels_look_it():
    planes = (8 * LEFT).astype(np.int16)
    assert_array_equal(mask_of(planes, np.where(LEFT, 0, field())), LEFT)
    assert_array_equal(mask_of(planes, np.where(LEFT, 9 * field(), field())), LEFT)
    with pytest.warns(AstrozogyWarning, match="Bit 8 .* covers 47%"):
        assert not mask_of(planes).any()


def test_a_mask_of_ones_and_zeros_is_taken_as_given():
    for mask in (LEFT, field() > 400):
        assert_array_equal(mask_of(mask.astype(np.uint8), name="MASK"), mask)
    with pytest.warns(AstrozogyWarning, match="If 1 means good"):
        assert_array_equal(mask_of((~COLUMN).astype(np.uint8)), ~COLUMN)


def with_overscan(strip):
    data = field().copy()
    data[strip] = np.random.default_rng(0).normal(100, 5, data[strip].shape)
    return data


@pytest.mark.parametrize(
    ("strip", "cards"),
    [
        (np.s_[:, 130:], {"DATASEC": "[1:130,1:120]"}),
        (np.s_[:, :12], {"TRIMSEC": "[ 13: 150, 1: 120]", "BIASSEC": "[3:10,1:120]"}),
        (np.s_[110:], {"BIASSEC": "[1:150,111:118]"}),
    ],
)
def test_an_overscan_is_masked(strip, cards):
    expected = np.zeros(SHAPE, bool)
    expected[strip] = True
    image = read_image(fits.PrimaryHDU(with_overscan(strip), fits.Header(cards)))
    assert_array_equal(image.mask, expected)


@pytest.mark.parametrize("slope", [0, 8])
@pytest.mark.parametrize(
    "cards",
    [{"BIASSEC": "[4:13,1:120]"}, {"TRIMSEC": "[17:166,1:128]"}, {"DATASEC": "[20:130,5:100]"}],
)
def test_a_stale_section_masks_nothing(cards, slope):
    vignetted = field() + slope * np.arange(SHAPE[1])
    assert read_image(fits.PrimaryHDU(vignetted, fits.Header(cards))).mask is None
