"""With nothing given, the static sky cancels and what changed survives."""

from contextlib import nullcontext

import numpy as np
import pytest
from astropy.nddata import CCDData
from pairs import (
    BROAD,
    SHARP,
    SKY,
    assert_finds_only,
    clear_of,
    in_sigmas,
    point_sources,
    scatter,
    starry_pair,
)
from scipy import ndimage

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperSubtraction
from astrozogy._common.simulation import Gaussian, Moffat, draw, observe, render, scatter_stars

SHAPE = (256, 288)
TRANSIENTS = [(70.2, 80.7, 2500), (200.5, 170.4, 30000)]


def assert_fluxes(subtraction, truth, tolerance=0.02):
    truth = np.array(truth)
    table = subtraction.forced_photometry(truth[:, :2])
    allowed = np.hypot(3.5 * table["flux_err"].value, tolerance * truth[:, 2])
    assert np.all(abs(table["flux"].value - truth[:, 2]) < allowed), table


def galaxy(shape, x, y, flux, radius, profile):
    rows, columns = np.indices(shape)
    light = np.exp(-np.hypot(columns - x, 1.4 * (rows - y)) / radius)
    return ndimage.convolve(flux * light / light.sum(), draw(profile, radius=12), mode="nearest")


@pytest.mark.parametrize(
    "profiles", [(BROAD, SHARP), (SHARP, Moffat(4.5)), (Moffat(1.8), Moffat(1.6))]
)
def test_defaults_find_the_transients_alone(profiles):
    new, reference, _ = starry_pair(8, added=TRANSIENTS, ratio=0.6, profiles=profiles)
    subtraction = ProperSubtraction(new, reference)
    assert_finds_only(subtraction, TRANSIENTS)
    assert_fluxes(subtraction, TRANSIENTS, 0.03)
    assert subtraction.flux_ratio == pytest.approx(0.6, rel=0.01)
    assert scatter(subtraction) == pytest.approx(1, abs=0.05)


def test_a_wrong_psf_and_a_small_shift_are_corrected():
    new, reference, _ = starry_pair(9, added=TRANSIENTS)
    wrong = Exposure(reference, psf=draw(Moffat(3.05, 3.5, 1.03), 0.1, -0.06))
    pair = Exposure(new, psf=draw(BROAD)), wrong
    bare = ProperSubtraction(*pair, registration="none", refine=False)
    assert np.sum(abs(bare.significance.data) > 6) > 500
    assert_finds_only(ProperSubtraction(*pair, registration="none"), TRANSIENTS)


def test_seeing_transparency_and_sky_may_vary_over_the_field():
    rng, shape = np.random.default_rng(10), (400, 400)
    stars = clear_of(scatter_stars(shape, 220, rng), TRANSIENTS)
    light = sum(
        render(shape, [(x, y, flux * (0.95 + y / 4000))], Moffat(3.2 + x / 500))
        for x, y, flux in [*stars, *TRANSIENTS]
    )
    new = observe(light + np.arange(400) / 3, rng, SKY)
    subtraction = ProperSubtraction(new, observe(render(shape, stars, SHARP), rng, SKY))
    assert_finds_only(subtraction, TRANSIENTS)
    assert subtraction.psf_at(20, 200).max() > 1.15 * subtraction.psf_at(380, 200).max()
    assert subtraction.diagnostics.noise_terms["flux"] < 0.005


def test_a_crowded_field_cancels():
    rng = np.random.default_rng(11)
    stars = scatter_stars(SHAPE, 2500, rng)
    stars[:, 2] = np.minimum(400 * rng.uniform(size=len(stars)) ** -1.25, 5e5)
    added = [(x, y, 2 * flux) for x, y, flux in TRANSIENTS]
    new = observe(render(SHAPE, [*stars, *added], BROAD), rng, SKY)
    subtraction = ProperSubtraction(new, observe(2 * render(SHAPE, stars, SHARP), rng, SKY))
    assert_finds_only(subtraction, added)
    assert subtraction.diagnostics.noise_scale == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("flux", [1.2e4, 5e4, 1e6])
def test_a_transient_on_a_nucleus_among_five_stars_is_not_fitted_away(flux):
    rng, nucleus = np.random.default_rng(12), [(140.3, 120.6, flux)]
    stars = [(40, 50, 3e4), (230, 40, 6e4), (60, 210, 2e4), (240, 200, 9e4), (150, 225, 4e4)]
    new, reference = (
        observe(render(SHAPE, sources, p) + galaxy(SHAPE, 140.3, 120.6, 1e6, 4, p), rng, SKY)
        for sources, p in (([*stars, *nucleus], BROAD), (stars, SHARP))
    )
    subtraction = ProperSubtraction(new, reference)
    assert_finds_only(subtraction, nucleus)
    assert_fluxes(subtraction, nucleus, 0.04)


def test_the_brightest_of_five_stars_may_vary():
    rng = np.random.default_rng(13)
    stars = [(40, 50, 3e4), (230, 40, 6e4), (60, 210, 2e4), (150, 225, 4e4), (140, 120, 5e5)]
    change = [(140, 120, 5e4)]
    new = observe(render(SHAPE, [*stars, *change], BROAD), rng, SKY)
    subtraction = ProperSubtraction(new, observe(render(SHAPE, stars, SHARP), rng, SKY))
    assert_finds_only(subtraction, change)
    assert_fluxes(subtraction, change, 0.1)


def test_a_galaxy_that_fills_the_frame_cancels():
    rng, supernova = np.random.default_rng(14), [(165.2, 140.1, 6000)]
    stars = clear_of(scatter_stars(SHAPE, 40, rng), supernova)
    new, reference = (
        observe(f * (render(SHAPE, sources, p) + galaxy(SHAPE, 140, 130, 2e7, 40, p)), rng, SKY)
        for sources, p, f in (([*stars, *supernova], BROAD, 1), (stars, SHARP, 2.5))
    )
    subtraction = ProperSubtraction(new, reference)
    assert_finds_only(subtraction, supernova)
    assert_fluxes(subtraction, supernova)


@pytest.mark.parametrize("given", [0, 1])
def test_one_psf_follows_from_the_other_where_there_are_only_galaxies(given):
    rng, profiles = np.random.default_rng(15), (Moffat(4.2, stretch=1.1), SHARP)
    places = [(x, y, rng.uniform(2, 6)) for x in (45, 110, 175, 240) for y in (40, 125, 210)]
    lights = [sum(galaxy(SHAPE, x, y, 3e5, radius, p) for x, y, radius in places) for p in profiles]
    added = [(80.2, 85.4, 3000)]
    pair = [observe(lights[0] + render(SHAPE, added, profiles[0]), rng), observe(lights[1], rng)]
    pair[given] = Exposure(pair[given], psf=draw(profiles[given]))
    subtraction = ProperSubtraction(*pair)
    # Without a PSF of its own, the new image has the transient as its only star.
    with pytest.warns(AstrozogyWarning, match="1 narrowest") if given else nullcontext():
        assert_finds_only(subtraction, added)
    assert_fluxes(subtraction, added, 0.05)


def test_correlated_noise_is_whitened():
    rng = np.random.default_rng(16)
    new, reference, _ = starry_pair(16, (320, 320), added=TRANSIENTS)
    smooth = [
        CCDData(
            ndimage.gaussian_filter(image.data, 0.6) + rng.normal(0, 2, image.shape), unit="adu"
        )
        for image in (new, reference)
    ]
    subtraction = ProperSubtraction(*smooth)
    noise = np.clip(in_sigmas(subtraction.difference)[20:-20, 20:-20], -4, 4)
    assert noise.std() == pytest.approx(1, abs=0.06)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.1
    # Each image's own estimate misses much of this noise, and the scaling must make up for it.
    assert scatter(subtraction) / subtraction.diagnostics.noise_scale == pytest.approx(1, abs=0.06)
    assert_finds_only(subtraction, TRANSIENTS)


def test_a_resampled_reference_leaves_unit_scatter_and_nearly_white_noise():
    rng = np.random.default_rng(17)
    stars = scatter_stars(SHAPE, 30, rng)
    new = observe(render(SHAPE, stars, SHARP), rng, SKY)
    reference = observe(render(SHAPE, np.add(stars, [3.5, -2.5, 0]), BROAD), rng, SKY)
    subtraction = ProperSubtraction(new, reference)
    noise = in_sigmas(subtraction.difference)[20:-20, 20:-20]
    assert scatter(subtraction) == pytest.approx(1, abs=0.05)
    assert noise.std() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.06
    assert len(point_sources(subtraction)) == 0


def jittered(seed, jitter, flicker):
    rng, shape = np.random.default_rng(seed), (360, 360)
    stars = scatter_stars(shape, 144, rng)
    stars[:, :2] = np.indices((12, 12)).reshape(2, -1).T * 28 + rng.uniform(20, 30, (144, 2))
    stars = clear_of(stars, TRANSIENTS)
    moved = stars + rng.normal(0, 1, stars.shape) * [jitter, jitter, 0]
    moved[:, 2] *= rng.normal(1, flicker, len(stars))
    new = observe(render(shape, [*moved, *TRANSIENTS], BROAD), rng, SKY)
    return new, observe(render(shape, stars, SHARP), rng, SKY)


def test_scintillation_is_measured_and_spares_the_transients():
    subtraction = ProperSubtraction(*jittered(18, 0.12, 0.02))
    terms = subtraction.diagnostics.noise_terms
    assert terms["astrometric"] == pytest.approx(0.12, rel=0.25)
    assert terms["flux"] == pytest.approx(0.02, rel=0.3)
    assert_finds_only(subtraction, TRANSIENTS)
    assert subtraction.find_candidates()["significance"][0] > 90


def test_astrometric_rms_may_be_a_number_a_pair_or_maps():
    pair = [Exposure(image) for image in jittered(19, 0.1, 0)]
    everywhere = np.full(pair[0].shape, 0.1)
    first, *others = (
        ProperSubtraction(*pair, astrometric_rms=rms).significance.data
        for rms in (0.1, (0.1, 0.1), everywhere, (everywhere, 0.1), (0.1, 0.0))
    )
    for other in others[:3]:
        np.testing.assert_allclose(other, first, atol=1e-3)
    assert abs(others[3] - first).max() > 1


def test_a_poor_match_gives_a_warning():
    with pytest.warns(AstrozogyWarning, match="is poor"):
        ProperSubtraction(*jittered(20, 0, 0.12)).find_candidates()


def test_a_wrong_flux_ratio_is_used_with_a_warning():
    new, reference, stars = starry_pair(21)
    subtraction = ProperSubtraction(new, reference, flux_ratio=1.7)
    with pytest.warns(
        AstrozogyWarning, match=r"times what their sources show|is poor|times the noise"
    ):
        flux = subtraction.forced_photometry(stars[:, :2])["flux"].value
    assert subtraction.flux_ratio == 1.7
    assert np.nanmedian(flux / stars[:, 2]) == pytest.approx(-0.7, abs=0.05)


def test_flux_scales_give_the_ratio():
    new, reference, _ = starry_pair(22, added=TRANSIENTS, ratio=0.5)
    subtraction = ProperSubtraction(Exposure(new, flux_scale=2), Exposure(reference, flux_scale=4))
    assert subtraction.flux_ratio == pytest.approx(0.5, rel=1e-9)
    assert_finds_only(subtraction, TRANSIENTS)


def test_without_sources_the_ratio_comes_from_zero_points_or_units():
    def blank(seed, unit, **header):
        sky = np.random.default_rng(seed).normal(0, 1, (64, 64))
        return Exposure(CCDData(sky, unit=unit, meta=header), psf=draw(Gaussian(1.3, 1.3)))

    calibrated = blank(0, "adu", MAGZP=25.0), blank(1, "electron", MAGZP=27.5)
    assert ProperSubtraction(*calibrated, registration="none").flux_ratio == pytest.approx(0.1)
    with pytest.warns(AstrozogyWarning, match="taken to be 1"):
        assert (
            ProperSubtraction(blank(0, "adu"), blank(1, "adu"), registration="none").flux_ratio == 1
        )
    with pytest.raises(AstrozogyError, match=r"cannot be converted\. Pass flux_ratio"):
        ProperSubtraction(blank(0, "adu"), blank(1, "K"), registration="none").find_candidates()


def test_the_correction_does_not_move_transients_in_undersampled_images():
    rng, added = np.random.default_rng(23), [(70.2, 80.7, 1e5), (200.5, 170.4, 1e5)]
    stars = clear_of(scatter_stars(SHAPE, 150, rng, brightest=1e6), added)
    new = observe(render(SHAPE, [*stars, *added], Moffat(1.8)), rng, SKY)
    reference = observe(render(SHAPE, np.add(stars, [0.43, -0.37, 0]), Moffat(1.6)), rng, SKY)
    subtraction = ProperSubtraction(new, reference)
    assert_finds_only(subtraction, added, tolerance=0.06)
    assert_fluxes(subtraction, added, 0.02)


def test_a_transient_on_the_slope_of_a_jittering_stars_residual_is_listed():
    rng, profile, added = np.random.default_rng(24), Gaussian(3, 3), [(140, 120, 2400)]
    stars = clear_of(scatter_stars(SHAPE, 30, rng), added, 40)
    new = render(SHAPE, [*stars, *added, (128.6, 120, 1.5e5)], profile)
    reference = render(SHAPE, [*stars, (128, 120, 1.5e5)], profile)
    pair = observe(new, rng, SKY), observe(reference, rng, SKY)
    subtraction = ProperSubtraction(*pair, astrometric_rms=0.3)
    assert np.all(np.diff(subtraction.flux.data[120, 135:146]) < 0)
    assert_finds_only(subtraction, added, tolerance=3)


def test_a_background_given_for_every_pixel_is_taken():
    new, reference, _ = starry_pair(25, added=TRANSIENTS)
    ramp = np.broadcast_to(np.arange(SHAPE[1]) / 2, SHAPE)
    tilted = Exposure(new.data + ramp, background=SKY + ramp)
    assert_finds_only(ProperSubtraction(tilted, reference), TRANSIENTS)


def test_a_flux_ratio_from_one_star_gives_a_warning():
    rng = np.random.default_rng(26)
    pair = (observe(render((90, 90), [(40, 50, 1e5)], p), rng, SKY) for p in (BROAD, SHARP))
    with pytest.warns(AstrozogyWarning, match="rests on one source"):
        assert ProperSubtraction(*pair).flux_ratio == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("more", "fluxes", "measurable"),
    [(0, (1e3, 1e5), False), (6, (1e3, 1e5), False), (6, (2e4, 2e5), True)],
)
def test_soft_saturation_makes_no_variables_of_the_brightest_stars(more, fluxes, measurable):
    rng = np.random.default_rng(27)
    giants = [(60, 200, 1e6), (150, 60, 8e5), (240, 90, 7e5)]
    giants += [(30 + 45 * k, 135 + 100 * (k % 2), 1e6 - 9e4 * k) for k in range(more)]
    stars = [*clear_of(scatter_stars(SHAPE, 80, rng, *fluxes), TRANSIENTS), *giants]
    new = observe(render(SHAPE, [*stars, *TRANSIENTS], SHARP), rng, SKY)
    reference = observe(0.6 * render(SHAPE, stars, BROAD), rng, SKY)
    subtraction = ProperSubtraction(
        *(1e5 * np.tanh(image.data / 1e5) for image in (new, reference))
    )
    # Three stars are too few to set the noise by which they are judged. And it takes precise
    # fainter stars to tell this term from the flux term, which otherwise shares the loss with it.
    assert subtraction.diagnostics.noise_terms["nonlinearity"] > 0.02 or not measurable
    assert_finds_only(subtraction, TRANSIENTS)


@pytest.mark.parametrize("given", [0, 1])
def test_a_psf_borrowed_for_want_of_stars_takes_its_own_width(given):
    rng, profiles = np.random.default_rng(3), (Moffat(4.2), SHARP)
    sky = sum(
        render(SHAPE, [(x, y, rng.uniform(5e4, 3e5))], Gaussian(*rng.uniform(2, 6, 2)), 30)
        for x in range(35, 280, 55)
        for y in range(40, 250, 58)
    )
    added = [(62.2, 69.4, 20000)]
    lights = [ndimage.convolve(sky, draw(profile, radius=12)) for profile in profiles]
    lights[given] += render(SHAPE, added, profiles[given])
    pair = [observe(light, rng) for light in lights]
    with pytest.raises(AstrozogyError, match="No stars"):
        Exposure(pair[1 - given]).psf_at(0, 0)
    pair[given] = Exposure(pair[given], psf=draw(profiles[given]))
    subtraction = ProperSubtraction(*pair)
    assert subtraction.diagnostics.fwhm_new == pytest.approx(4.3, rel=0.08)
    assert subtraction.diagnostics.fwhm_reference == pytest.approx(3.0, rel=0.08)
    change = np.multiply(added, [1, 1, 1 - 2 * given])
    assert_finds_only(subtraction, change)
    assert_fluxes(subtraction, change, 0.03)
