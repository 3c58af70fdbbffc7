"""With everything given, the products are the paper's."""

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from pairs import (
    BROAD,
    EXACT,
    SHARP,
    SKY,
    by_the_book,
    exact,
    in_sigmas,
    known,
    lopsided,
    scatter,
    starry_pair,
)
from scipy.signal import correlate

from astrozogy import Exposure, ProperSubtraction
from astrozogy._common.simulation import Gaussian, Moffat, draw, observe, render

INNER = np.s_[35:-35, 35:-35]


def noiseless(light, psf, sigma=1.0):
    image = CCDData(light, unit="adu", uncertainty=StdDevUncertainty(np.full(light.shape, sigma)))
    return Exposure(image, psf=psf, background=0)


@pytest.mark.parametrize("jitter", [0.0, 0.2])
def test_products_agree_with_whole_frame_transforms(jitter):
    profiles = lopsided(3.1), lopsided(2.4)
    new, reference, _ = starry_pair(1, (201, 290), 25, [(90, 100, 5000)], 0.6, profiles)
    ours = exact(new, reference, profiles, flux_ratio=0.6, astrometric_rms=jitter, tile_size=80)
    difference, score, significance, f_s = by_the_book(new, reference, profiles, 0.6, jitter)

    assert (
        np.std(((ours.difference.data - difference) / ours.difference.uncertainty.array)[INNER])
        < 0.02
    )
    assert abs(ours.significance.data - significance)[INNER].max() < 0.05
    assert ours.score.data[100, 90] == pytest.approx(score[100, 90], rel=0.02)
    assert ours.flux.data[100, 90] == pytest.approx(score[100, 90] / f_s, rel=2e-3)
    assert ours.score.unit == 1 / new.unit
    np.testing.assert_allclose(in_sigmas(ours.score), ours.significance.data, atol=1e-4)


@pytest.mark.parametrize("shape", [(64, 64), (65, 65), (64, 65), (60, 100), (12, 15)])
@pytest.mark.parametrize("size", [14, 15])
def test_a_transient_keeps_its_place_and_flux_at_any_parity(shape, size):
    offsets = np.arange(size) - (size - 1) / 2
    psf = Gaussian(1.5, 1.2)(offsets[None], offsets[:, None])
    y, x = np.indices(shape)
    light = Gaussian(1.5, 1.2)(x - shape[1] // 2, y - shape[0] // 2)
    new, reference = noiseless(1000 * light / light.sum(), psf), noiseless(0 * light, 2.5)
    subtraction = ProperSubtraction(new, reference, flux_ratio=3, **EXACT)

    peak = np.unravel_index(subtraction.significance.data.argmax(), shape)
    assert peak == (shape[0] // 2, shape[1] // 2)
    assert subtraction.flux.data[peak] == pytest.approx(1000, rel=0.01)
    assert np.average(x, weights=subtraction.difference.data**2) == pytest.approx(peak[1], abs=0.02)


def test_responses_are_what_a_source_and_a_pixel_look_like():
    profiles, blank = (lopsided(3.5), lopsided(2.6)), np.zeros((121, 121))
    pixel = blank.copy()
    pixel[60, 60] = 1
    star = render(blank.shape, [(60, 60, 1)], profiles[0])
    for new, reference, of, flux in (
        (star, blank, "sky", 1),
        (pixel, blank, "new", 1),
        (blank, pixel, "reference", -2),
    ):
        pair = noiseless(new, draw(profiles[0])), noiseless(reference, draw(profiles[1]), 0.3)
        subtraction = ProperSubtraction(*pair, flux_ratio=2, **EXACT)
        stamp = subtraction.psf_at(60, 60, of=of)
        cut = slice(60 - len(stamp) // 2, 61 + len(stamp) // 2)
        np.testing.assert_allclose(
            subtraction.difference.data[cut, cut], flux * stamp, atol=2e-3 * stamp.max()
        )


def test_the_flux_is_the_difference_matched_with_its_own_psf():
    new, reference, _ = starry_pair(2, (150, 150), 10, profiles=(lopsided(3), SHARP))
    subtraction = exact(new, reference, (lopsided(3), SHARP))
    psf = subtraction.difference.psf
    matched = correlate(subtraction.difference.data, psf, "same") / np.sum(psf**2)
    assert (
        abs((matched - subtraction.flux.data) / subtraction.flux.uncertainty.array)[INNER].max()
        < 0.02
    )


def test_errors_match_the_scatter_of_many_draws_on_sky_and_star():
    rng, shape, star = np.random.default_rng(3), (41, 41), [(20, 20, 2e5)]
    lights = [render(shape, star, profile) for profile in (BROAD, SHARP)]
    draws = [exact(*(observe(light, rng, SKY) for light in lights)) for _ in range(80)]
    for product in ("difference", "flux"):
        spread = np.std([in_sigmas(getattr(each, product)) for each in draws], axis=0)
        assert spread[18:23, 18:23].mean() == pytest.approx(1, abs=0.15)
        assert spread[6:12, 6:35].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "profiles",
    [(BROAD, SHARP), (Gaussian(3, 3), Gaussian(2, 2)), (Gaussian(2, 4), Gaussian(4, 2))],
)
def test_the_difference_has_white_noise_and_no_trace_of_the_stars(profiles):
    subtraction = exact(*starry_pair(4, profiles=profiles)[:2], profiles)
    noise = in_sigmas(subtraction.difference)[INNER]
    assert noise.std() == pytest.approx(1, abs=0.02)
    for first, second in ((noise[1:], noise[:-1]), (noise[:, 1:], noise[:, :-1])):
        assert abs(np.mean(first * second)) < 0.04
    assert scatter(subtraction) == pytest.approx(1, abs=0.07)
    assert abs(subtraction.significance.data[INNER]).max() < 5


@pytest.mark.parametrize("roughness", [0, 1e-3])
def test_a_hot_pixel_does_not_ring(roughness):
    rng, light = np.random.default_rng(5), np.zeros((161, 161))
    light[80, 80] = 1e4
    psfs = [draw(Gaussian(sigma, sigma), radius=15) for sigma in (3.3, 2.2)]
    psfs = [psf + roughness * psf.max() * rng.normal(size=psf.shape) for psf in psfs]
    pair = noiseless(light, psfs[0]), noiseless(0 * light, psfs[1])
    difference = ProperSubtraction(*pair, flux_ratio=1, **EXACT).difference
    far = np.hypot(*np.indices(light.shape) - 80) > 25
    assert abs(difference.data[far]).max() < 1e-3 * difference.data.max()


def test_nothing_wraps_around_the_edges():
    light = render((90, 90), [(1, 45, 1e6)], BROAD)
    pair = noiseless(light, draw(BROAD)), noiseless(0 * light, draw(SHARP))
    assert (
        abs(ProperSubtraction(*pair, flux_ratio=1, **EXACT).significance.data[:, 70:]).max() < 0.1
    )


def test_a_varying_psf_leaves_no_seams_whatever_the_tiles():
    def profile(x):
        return Moffat(3.2 + x / 300)

    shape = (200, 330)
    stars = [(x, y, 2e5) for x in np.arange(30.3, 310, 37) for y in (60, 100.5, 140)]
    light = sum(render(shape, [star], profile(star[0])) for star in stars)
    new = noiseless(light, lambda x, y: draw(profile(x)), 20)
    reference = noiseless(render(shape, stars, SHARP), draw(SHARP), 20)
    whole, tiled = (
        ProperSubtraction(new, reference, flux_ratio=1, tile_size=size, **EXACT).significance.data
        for size in (None, 40)
    )
    assert abs(whole[INNER]).max() < 2
    np.testing.assert_allclose(tiled, whole, atol=0.01)


def test_the_flux_ratio_alone_is_fitted_without_refinement():
    new, reference, _ = starry_pair(6, ratio=0.37)
    pair = known(new, BROAD), known(reference, SHARP)
    assert ProperSubtraction(*pair, **EXACT).flux_ratio == pytest.approx(0.37, rel=2e-3)
    assert ProperSubtraction(*pair[::-1], **EXACT).flux_ratio == pytest.approx(1 / 0.37, rel=2e-3)


@pytest.mark.parametrize("refine", [False, True])
def test_psfs_of_one_pixel_give_the_plain_difference(refine):
    new, reference = np.random.default_rng(7).normal(size=(2, 40, 40))
    pair = (noiseless(image, np.ones((1, 1))) for image in (new, reference))
    subtraction = ProperSubtraction(*pair, registration="none", flux_ratio=1, refine=refine)
    np.testing.assert_allclose(subtraction.difference.data, new - reference, atol=0.1)
