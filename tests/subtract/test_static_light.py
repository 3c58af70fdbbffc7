"""Changes on galaxies and stars are seen, and take no part in what judges them."""

import numpy as np
import pytest
from astropy.nddata import CCDData, VarianceUncertainty
from pairs import BROAD, SHARP, SKY, assert_finds_only, clear_of, point_sources, starry_pair
from scipy import ndimage

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, Flag, ProperSubtraction, hookimpl
from astrozogy._common.simulation import Gaussian, Moffat, draw, observe, render, scatter_stars

SHAPE = (256, 288)


def subtracted(new, reference, rng, **options):
    return ProperSubtraction(observe(new, rng, SKY), observe(reference, rng, SKY), **options)


def stars_changed(seed, bright, changes, others=30):
    """Return a subtraction in which some bright stars changed by fractions, and the changes."""
    rng, bright = np.random.default_rng(seed), np.array(bright, float)
    stars = [*clear_of(scatter_stars(SHAPE, others, rng, 1e4, 1e5), bright, 20), *bright]
    change = bright * np.column_stack([np.ones((len(bright), 2)), changes])
    lights = render(SHAPE, [*stars, *change], BROAD), render(SHAPE, stars, SHARP)
    return subtracted(*lights, rng), change


@pytest.mark.parametrize("changes", [(0.3, 0.3, 0.3), (-0.3, 0.1, 1.0)])
def test_the_brightest_stars_do_not_hide_their_own_changes(changes):
    bright = [(60.3, 70.6, 2e5), (190.7, 60.2, 2e5), (70.4, 195.5, 2e5)]
    subtraction, change = stars_changed(1, bright, changes)
    table = subtraction.forced_photometry(change[:, :2])
    assert np.all(abs(table["significance"]) > 80 * np.minimum(np.abs(changes), 0.2))
    np.testing.assert_allclose(table["flux"].value, change[:, 2], rtol=0.06)
    assert_finds_only(subtraction, change)


@pytest.mark.parametrize("change", [-0.03, 0.3])
def test_a_star_that_outshines_the_others_is_measured_against_them(change):
    subtraction, truth = stars_changed(2, [(140.3, 127.6, 6e5)], [change], others=4)
    (row,) = subtraction.forced_photometry(truth[:, :2])
    assert row["flux"].value == pytest.approx(truth[0, 2], abs=3 * row["flux_err"].value)
    assert row["flux_err"].value < 0.015 * 6e5


def test_two_stars_that_disagree_give_a_warning_and_each_shows_the_change():
    rng, stars = np.random.default_rng(3), np.array([(25.2, 30.4, 8e4), (70.6, 62.3, 3e4)])
    lights = (
        render((96, 96), stars * [[1, 1, 0.8], [1, 1, 1]], BROAD),
        render((96, 96), stars, SHARP),
    )
    with pytest.warns(AstrozogyWarning, match="which of them changed"):
        table = subtracted(*lights, rng, registration="none").forced_photometry(stars[:, :2])
    ratios = 1 + table["flux"].value / table["reference_flux"].value
    np.testing.assert_allclose(ratios, [0.8, 1.25], atol=0.05)


@pytest.mark.filterwarnings("ignore:The flux ratio given")
@pytest.mark.parametrize(
    ("seed", "fluxes", "factor"),
    [(7, (8e4, 3e4), 10), (3, (8e4, 3e4), 0.1), (72, (8e3, 4.5e3), 20)],
)
def test_a_large_change_in_one_of_two_stars_does_not_bend_the_psfs(seed, fluxes, factor):
    rng, stars = np.random.default_rng(seed), np.column_stack([(31.2, 12.6), (30.9, 48.3), fluxes])
    lights = (
        render((63, 63), stars * [[1, 1, factor], [1, 1, 1]], BROAD),
        render((63, 63), stars, SHARP),
    )
    subtraction = subtracted(*lights, rng, registration="none", flux_ratio=1.0)
    (row,) = subtraction.forced_photometry(stars[:1, :2])
    assert row["flux"].value == pytest.approx((factor - 1) * fluxes[0], rel=0.1)


@pytest.mark.parametrize("seed", [4, 5])
def test_a_host_of_another_colour_neither_hides_nor_biases_a_supernova(seed):
    rng, centres = np.random.default_rng(seed), [(70.3, 72.8), (205.6, 180.2)]
    supernovae = [(x + 8, y - 3, 5000) for x, y in centres]
    stars = clear_of(scatter_stars(SHAPE, 60, rng, 5e3, 2e5), supernovae, 45)
    recoloured = stars * np.column_stack([np.ones((len(stars), 2)), rng.normal(1, 0.1, len(stars))])

    def hosts(profile, colours):
        parts = ((Gaussian(10, 7), 8e5, 1), (Gaussian(3, 3), 1e5, 1.3))
        sky = sum(
            render(SHAPE, [(*centre, flux * (1 + tint * colour))], shape, 45)
            for centre, colour in zip(centres, colours, strict=True)
            for shape, flux, tint in parts
        )
        return ndimage.convolve(sky, draw(profile, radius=12))

    new = render(SHAPE, [*stars, *supernovae], BROAD) + hosts(BROAD, (0, 0))
    reference = render(SHAPE, recoloured, SHARP) + hosts(SHARP, (0.15, -0.12))
    subtraction = subtracted(new, reference, rng)
    with pytest.warns(AstrozogyWarning, match="is poor"):
        table = subtraction.forced_photometry(np.array(supernovae)[:, :2])
    # The bare equations are wrong there by more than the supernova's own flux.
    assert np.all(table["significance"] > 6)
    assert np.all(abs(table["flux"].value - 5000) < 2.5 * table["flux_err"].value)
    assert_finds_only(subtraction, supernovae)


def test_a_shallow_image_is_matched_on_stars_that_only_the_reference_shows():
    rng, added = np.random.default_rng(6), [(70.2, 80.7, 20000)]
    bright = clear_of(scatter_stars(SHAPE, 7, rng, 3e4, 2e5), added, 25)
    stars = [*bright, *scatter_stars(SHAPE, 500, rng, 100, 600)]
    new = observe(render(SHAPE, [*stars, *added], BROAD), rng, SKY)
    reference = np.minimum(observe(200 * render(SHAPE, stars, SHARP), rng, 20 * SKY).data, 1e5)
    subtraction = ProperSubtraction(new, reference, registration="none")
    assert subtraction.flux_ratio == pytest.approx(1 / 200, rel=0.1)
    assert_finds_only(subtraction, added)


def test_transients_that_outnumber_the_stars_do_not_set_the_flux_ratio():
    rng = np.random.default_rng(7)
    added = [(40 + 50 * i + i / 7, 40 + 55 * j + j / 5, 2e4) for i in range(5) for j in range(4)]
    stars = clear_of(scatter_stars(SHAPE, 9, rng, 3e4, 2e5), added)
    lights = render(SHAPE, [*stars, *added], BROAD), 2 * render(SHAPE, stars, SHARP)
    assert subtracted(*lights, rng, registration="none").flux_ratio == pytest.approx(0.5, rel=0.02)


def test_a_gradient_of_seeing_is_followed_on_a_dozen_stars():
    rng = np.random.default_rng(8)
    stars = [(30 + 75 * i + i / 3, 35 + 90 * j + j / 4, 3e5) for i in range(4) for j in range(3)]
    new = sum(render(SHAPE, [star], Moffat(3.4 + 0.5 * star[0] / SHAPE[1])) for star in stars)
    pair = [observe(light, rng, SKY) for light in (new, render(SHAPE, stars, SHARP))]
    hooks = [OnePSF()]
    assert ProperSubtraction(*pair, plugins=hooks).diagnostics.limiting_change < 0.03


class OnePSF:
    @hookimpl
    def astrozogy_estimate_psf(self, exposure):
        return exposure.psf_at(144, 128)


def test_trails_with_a_common_zero_leave_no_echo_of_a_bright_star():
    def trail(length):
        core = Moffat(5.0)
        return lambda dx, dy: sum(
            core(dx, dy - step) for step in np.linspace(-0.5, 0.5, 9) * length
        )

    profiles, rng = (trail(10), trail(11)), np.random.default_rng(9)
    pair = []
    for profile in profiles:
        image = observe(render(SHAPE, [(140, 128, 2e7)], profile, 30), rng, SKY)
        image.uncertainty = VarianceUncertainty(image.data)
        pair.append(Exposure(image, psf=draw(profile, radius=30), background=SKY))
    options = {"registration": "none", "flux_ratio": 1, "refine": False}
    y, x = np.indices(SHAPE)
    far = np.hypot(x - 140, y - 128) > 35
    assert abs(ProperSubtraction(*pair, **options).significance.data[far]).max() < 5


class Flicker:
    name = "flicker"

    def __init__(self, expected_size):
        self.expected_size = expected_size

    @hookimpl
    def astrozogy_noise_terms(self):
        return [self]

    def variance(self, tile):
        return (tile.x < 144) * tile.score_point_like**2


def test_a_plugins_term_is_fitted_if_it_asks():
    rng = np.random.default_rng(10)
    stars = scatter_stars(SHAPE, 90, rng, 3e4)
    flickered = stars.copy()
    flickered[:, 2] *= 1 + (stars[:, 0] < 144) * rng.normal(0, 0.04, len(stars))
    lights = render(SHAPE, flickered, BROAD), render(SHAPE, stars, SHARP)
    subtraction = subtracted(*lights, rng, plugins=[Flicker(0.01)])
    assert subtraction.diagnostics.noise_terms["flicker"] == pytest.approx(0.04, rel=0.3)
    assert subtraction.diagnostics.noise_terms["flux"] < 0.01
    assert len(point_sources(subtraction)) == 0


@pytest.mark.parametrize("size", [0, -1.0, np.nan, "0.1"])
def test_an_expected_size_must_be_a_positive_number(size):
    with pytest.raises(AstrozogyError, match=r"Flicker.*expected_size"):
        ProperSubtraction(
            *starry_pair(11, (120, 120), 15)[:2], plugins=[Flicker(size)]
        ).find_candidates()


def test_the_scatter_shows_noise_that_the_images_share():
    new, reference, _ = starry_pair(12, profiles=(SHARP, SHARP))
    holding_new = CCDData((2 * reference.data + new.data) / 3, unit=new.unit)
    subtraction = ProperSubtraction(new, holding_new)
    # The difference has a variance of 8/9, where 1 + 5/9 is expected.
    assert subtraction.diagnostics.scatter == pytest.approx((8 / 14) ** 0.5, rel=0.08)


def test_the_scatter_shows_a_sky_that_does_not_cancel():
    new, reference, _ = starry_pair(12)
    mottling = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 5)
    new.data += 5 * mottling / mottling.std()
    assert ProperSubtraction(new, reference).diagnostics.scatter > 1.25


def test_the_limiting_change_follows_how_well_stars_cancel():
    rng = np.random.default_rng(13)
    stars = scatter_stars(SHAPE, 70, rng, 3e4)
    limits, draws = [], rng.normal(size=70)
    for flicker in (0, 0.03):
        changed = stars * np.column_stack([np.ones((70, 2)), 1 + flicker * draws])
        lights = render(SHAPE, changed, BROAD), render(SHAPE, stars, SHARP)
        limits.append(subtracted(*lights, rng).diagnostics.limiting_change)
    assert limits[0] < 0.03
    assert limits[1] == pytest.approx(5 * 0.03 * draws.std(), rel=0.2)


def test_a_field_that_is_mostly_masked_gives_a_warning():
    new, reference, _ = starry_pair(14, count=150)
    new.mask = np.indices(SHAPE)[1] % 72 > 22
    new.mask[:, -9:] = new.mask[:9] = new.mask[-9:] = False
    with pytest.warns(AstrozogyWarning, match=r"\d% of the overlap .* is masked"):
        ProperSubtraction(new, reference).find_candidates()


def test_two_blended_stars_that_change_oppositely_are_not_taken_for_a_bad_host():
    subtraction, change = stars_changed(
        15, [(128.2, 128.4, 4e4), (133.6, 128.4, 4e4)], [0.3, -0.25]
    )
    assert np.all(abs(subtraction.forced_photometry(change[:, :2])["significance"]) > 8)
    np.testing.assert_allclose(
        sorted(point_sources(subtraction)["flux"].value), [-1e4, 1.2e4], rtol=0.15
    )


def test_a_faint_neighbour_does_not_vouch_for_a_bright_star():
    rng, stars = np.random.default_rng(16), np.array([(40.2, 40.4, 2e5), (50.6, 29.3, 3e3)])
    lights = (
        render((80, 80), stars * [[1, 1, 0.7], [1, 1, 1]], BROAD),
        render((80, 80), stars, SHARP),
    )
    pair = [
        Exposure(observe(a, rng, SKY), psf=draw(p))
        for a, p in zip(lights, (BROAD, SHARP), strict=True)
    ]
    with pytest.warns(AstrozogyWarning, match="rests on one source"):
        ProperSubtraction(*pair, registration="none").forced_photometry(stars[:, :2])


def test_a_ghost_beside_every_star_is_no_source_but_a_lone_change_beside_one_is():
    rng = np.random.default_rng(17)
    stars = np.array(
        [(35 + 55 * i + i / 3, 35 + 60 * j + j / 4, 3e5) for i in range(5) for j in range(4)]
    )
    # The ghosts' strengths differ, so no PSF can hold them.
    ghosts = np.column_stack([stars[:, :2] + np.array([11, 7]), 3e5 * rng.uniform(0, 0.012, 20)])
    added = [(stars[7, 0] - 12, stars[7, 1] + 4, 3000)]
    lights = render(SHAPE, [*stars, *ghosts, *added], BROAD), render(SHAPE, stars, SHARP)
    assert_finds_only(subtracted(*lights, rng, registration="none"), added)


def test_a_change_beside_a_saturated_star_is_found():
    rng, added = np.random.default_rng(18), [(151.4, 123.3, 6000)]
    stars = [*clear_of(scatter_stars(SHAPE, 50, rng), added, 30), (140.2, 120.4, 1.2e6)]
    lights = render(SHAPE, [*stars, *added], BROAD), render(SHAPE, stars, SHARP)
    pair = (Exposure(np.minimum(observe(each, rng).data, 4e4), saturation=4e4) for each in lights)
    assert_finds_only(ProperSubtraction(*pair), added)


@pytest.mark.parametrize(("distance", "greatest"), [(3, 0.02), (1.5, 0.006)])
def test_a_supernova_on_every_galaxy_does_not_make_the_hosts_seem_to_cancel_badly(
    distance, greatest
):
    rng = np.random.default_rng(19)
    centres = np.array(
        [(40 + 52 * i, 38 + 60 * j, 1.5e5) for i in range(5) for j in range(4)], float
    )
    turns = np.exp(2j * np.pi * rng.uniform(size=20))
    added = np.column_stack(
        [centres[:, :2] + distance * np.column_stack([turns.real, turns.imag]), np.full(20, 6e3)]
    )
    stars, sky = (
        clear_of(scatter_stars(SHAPE, 120, rng), centres, 20),
        render(SHAPE, centres, Gaussian(4, 3)),
    )
    new, reference = (
        ndimage.convolve(sky, draw(profile, radius=12)) + render(SHAPE, rows, profile)
        for profile, rows in ((BROAD, [*stars, *added]), (SHARP, stars))
    )
    subtraction = subtracted(new, reference, rng)
    assert subtraction.diagnostics.noise_terms["host"] < greatest
    assert_finds_only(subtraction, added)


def test_faint_stars_do_not_settle_which_of_a_few_bright_ones_changed():
    rng = np.random.default_rng(20)
    bright = np.array([(60.3, 70.6), (190.7, 60.2), (70.4, 195.5), (200.2, 190.8)])
    bright = np.column_stack([bright, np.full(4, 3e5)])
    faint = [(25 + 48 * k, 115 + 27 * (k % 2) + k, 6e3) for k in range(6)]
    changed = bright * [[1, 1, 0.92], [1, 1, 0.92], [1, 1, 0.88], [1, 1, 1.3]]
    lights = render(SHAPE, [*changed, *faint], BROAD), render(SHAPE, [*bright, *faint], SHARP)
    with pytest.warns(AstrozogyWarning, match="which of them changed"):
        subtracted(*lights, rng, registration="none").find_candidates()


class Delegate:
    """A plugin's term that asks a built-in one for its variance on tiles."""

    def __init__(self, term):
        self.name, self.expected_size, self.variance = term.name, term.expected_size, term.variance


class Delegating:
    @hookimpl(wrapper=True)
    def astrozogy_noise_terms(self):
        local = "astrometric", "pixel_phase", "halo", "nonlinearity"
        return [[Delegate(t) if t.name in local else t for t in terms] for terms in (yield)]


def test_the_built_in_terms_are_the_same_on_tiles_as_on_scattered_pixels():
    rng = np.random.default_rng(21)
    stars = scatter_stars(SHAPE, 60, rng, 3e4, 1e6)
    moved = stars + rng.normal(0, 0.05, stars.shape) * [1, 1, 0]
    pair = [Exposure(observe(render(SHAPE, s, SHARP), rng, SKY)) for s in (moved, stars)]
    plain, delegated = (ProperSubtraction(*pair, plugins=each) for each in ([], [Delegating()]))
    assert plain.diagnostics.noise_terms["astrometric"] > 0.03
    assert delegated.diagnostics.noise_terms == pytest.approx(
        plain.diagnostics.noise_terms, rel=1e-3
    )
    np.testing.assert_allclose(delegated.significance.data, plain.significance.data, atol=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_large_change_of_a_star_that_saturates_the_reference_is_listed(seed):
    rng, star = np.random.default_rng(seed), np.array([(140.3, 127.6, 1e6)])
    stars = [*clear_of(scatter_stars(SHAPE, 50, rng, 1e4, 1e5), star, 25), *star]
    new = observe(render(SHAPE, [*stars, *(star * [1, 1, 0.6])], BROAD), rng, SKY)
    reference = Exposure(observe(render(SHAPE, stars, SHARP), rng, SKY), saturation=4e4)
    (row,) = point_sources(ProperSubtraction(new, reference))
    assert (row["x"], row["y"]) == pytest.approx(star[0, :2], abs=3)
    assert row["flags"] & Flag.SATURATED
