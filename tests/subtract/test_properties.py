"""What must hold for any pair."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData
from hypothesis import given, settings
from hypothesis import strategies as st
from pairs import BROAD, EXACT, SHARP, assert_finds_only, exact, known, starry_pair

from astrozogy import ProperSubtraction
from astrozogy._common.simulation import render

seeds = st.integers(0, 2**16)
shapes = st.tuples(st.integers(9, 110), st.integers(9, 110))
TRANSIENT = [(120.3, 90.6, 4000)]


@pytest.fixture(scope="module")
def plain():
    new, reference, _ = starry_pair(7, (180, 200), 40, TRANSIENT, ratio=0.8)
    return new, reference, ProperSubtraction(new, reference)


@settings(max_examples=15)
@given(seeds, shapes, st.floats(0.1, 10))
def test_exchanging_the_images_flips_the_sign(seed, shape, ratio):
    new, reference, _ = starry_pair(seed, shape, 3, ratio=ratio)
    pair = known(new, BROAD), known(reference, SHARP)
    forward = ProperSubtraction(*pair, flux_ratio=ratio, **EXACT)
    backward = ProperSubtraction(*pair[::-1], flux_ratio=1 / ratio, **EXACT)
    np.testing.assert_allclose(forward.significance.data, -backward.significance.data, atol=0.01)
    noise = forward.difference.uncertainty.array
    assert abs((forward.difference.data + ratio * backward.difference.data) / noise).max() < 0.01


@settings(max_examples=15)
@given(seeds, shapes, st.integers(16, 120), st.integers(1, 3))
def test_tiles_and_threads_change_nothing(seed, shape, tile_size, workers):
    new, reference, _ = starry_pair(seed, shape, 3)
    whole, tiled = (
        exact(new, reference),
        exact(new, reference, tile_size=tile_size, workers=workers),
    )
    np.testing.assert_allclose(tiled.significance.data, whole.significance.data, atol=0.01)


@settings(max_examples=10)
@given(seeds, st.floats(-1e3, 1e4), st.floats(30, 50), st.floats(30, 50))
def test_added_light_adds_its_flux(seed, flux, x, y):
    new, reference, _ = starry_pair(seed, (80, 80), 3)
    brighter = CCDData(new.data + render(new.shape, [(x, y, flux)], BROAD), unit=new.unit)
    before, after = (
        exact(image, reference).forced_photometry([(x, y)])["flux"].value[0]
        for image in (new, brighter)
    )
    assert after - before == pytest.approx(flux, rel=5e-3, abs=5)


@pytest.mark.parametrize(
    ("factor_new", "factor_reference"), [(1e-21, 1e-19), (1e18, 1), (0.01, 50)]
)
def test_the_size_of_the_numbers_does_not_matter(plain, factor_new, factor_reference):
    new, reference, expected = plain
    scaled = ProperSubtraction(
        new.data.astype(float) * factor_new << u.Jy,
        reference.data * np.float64(factor_reference) << u.adu,
    )
    assert scaled.difference.unit == u.Jy
    assert scaled.flux_ratio == pytest.approx(0.8 * factor_new / factor_reference, rel=0.01)
    assert np.std(scaled.significance.data - expected.significance.data) < 0.05
    flux = scaled.find_candidates()["flux"][0].to_value(u.Jy) / factor_new
    assert flux == pytest.approx(expected.find_candidates()["flux"][0].value, rel=0.01)
    assert np.isfinite(scaled.score.data).all()


def test_convertible_units_are_converted(plain):
    new, reference, _ = plain
    subtraction = ProperSubtraction(
        new.data << u.Jy, 1000 * reference.data << u.mJy, flux_ratio=0.8
    )
    assert_finds_only(subtraction, TRANSIENT)


def test_a_fading_source_is_negative_and_the_ratio_is_inverted(plain):
    new, reference, forward = plain
    backward = ProperSubtraction(reference, new)
    assert_finds_only(backward, [(*TRANSIENT[0][:2], -1)])
    assert backward.flux_ratio * forward.flux_ratio == pytest.approx(1, abs=0.01)


def test_the_default_result_is_the_same_on_any_number_of_threads(plain):
    new, reference, _ = plain
    one, three = (ProperSubtraction(new, reference, workers=n, tile_size=90) for n in (1, 3))
    np.testing.assert_array_equal(one.significance.data, three.significance.data)


def test_an_image_minus_itself_is_nothing(plain):
    subtraction = ProperSubtraction(plain[0], plain[0])
    assert len(subtraction.find_candidates()) == 0
    assert abs(subtraction.significance.data).max() < 0.1


def test_inputs_are_not_changed_and_no_file_appears(plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = [image.copy() for image in plain[:2]]
    images[0].data[40, 50] = np.nan
    before = [image.data.copy() for image in images]
    for image in images:
        image.data.flags.writeable = False
    assert_finds_only(ProperSubtraction(*images), TRANSIENT)
    for image, data in zip(images, before, strict=True):
        np.testing.assert_array_equal(image.data, data)
        assert not image.meta
    assert not list(tmp_path.iterdir())


def test_frames_too_large_for_memory_give_the_same_result(plain, monkeypatch):
    monkeypatch.setenv("ASTROZOGY_MEMORY_GB", "1e-6")
    on_disk = ProperSubtraction(*plain[:2]).significance.data
    np.testing.assert_array_equal(on_disk, plain[2].significance.data)
