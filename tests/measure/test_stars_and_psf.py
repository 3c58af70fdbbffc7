import numpy as np
import pytest
from measure_scenes import SHAPE, cosmic_rays, exposed, field, galaxies, misfit, starry
from scipy import ndimage, spatial

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure
from astrozogy._common.psf import flux_response
from astrozogy._common.simulation import Gaussian, Moffat, draw, render, scatter_stars
from astrozogy._core.fourier import resized
from astrozogy._measure.exposure import measurements_of
from astrozogy._measure.psf.profile import Profile, fit_profile


def ring(dx, dy):
    return np.exp(-0.5 * ((np.hypot(dx, dy) - 5) / 1.8) ** 2)


def trailed(dx, dy):
    return sum(Moffat(2.5)(dx - 0.8 * step, dy - 0.6 * step) for step in range(-8, 9))


def distances(exposure, truth):
    stars = exposure.stars
    return spatial.KDTree(truth[:, :2]).query(np.column_stack([stars["x"], stars["y"]]))[0]


@pytest.mark.parametrize("fwhm", [1.5, 3.5])
def test_centroids_are_precise_at_any_pixel_phase(fwhm):
    light, truth, rng = field(Moffat(fwhm), count=50, faintest=1e5)
    exposure = Exposure(exposed(light, rng))
    assert len(exposure.stars) > 40
    assert np.median(distances(exposure, truth)) < 0.006 * fwhm


@pytest.mark.parametrize(
    ("profile", "options", "error"),
    [
        (Moffat(3.5), {}, 0.006),
        (Moffat(3.5, power=2.2), {"radius": 40}, 0.008),
        (Gaussian(2, 4), {}, 0.006),
        (Moffat(15), {"count": 20, "radius": 70, "faintest": 1e5, "brightest": 3e6}, 0.02),
        (ring, {"count": 40, "faintest": 1e4, "seed": 1}, 0.03),
        (trailed, {"count": 30, "faintest": 1e4}, 0.02),
        (Moffat(3.5), {"count": 3, "faintest": 1e4}, 0.015),
        (Moffat(3.5), {"count": 1, "faintest": 5e4}, 0.03),
    ],
)
def test_psf_has_the_right_shape_and_flux_scale(profile, options, error):
    exposure = Exposure(starry(profile, **options))
    true = draw(profile, radius=options.get("radius", 20))
    scale, miss = misfit(exposure.psf_at(100, 100), true)
    assert scale == pytest.approx(1, abs=max(0.01, error))
    assert miss < error
    assert not measurements_of(exposure).measured_psf.varies
    assert abs(scale - 1) / 3 - 0.002 < measurements_of(exposure).measured_psf.error < 0.06


def seeing(dx, dy):
    """Two Moffat profiles that follow Kolmogorov turbulence, with its slowly falling wings."""
    return 0.8 * Moffat(4, power=7)(dx, dy) + 0.2 * Moffat(4, power=2)(dx, dy)


def test_fluxes_hold_the_wings_of_seeing_and_their_errors_are_honest():
    true, misses, errors = draw(seeing, radius=60), [], []
    for seed in range(8):
        light, _, rng = field(seeing, 12, seed, (200, 200), 60, faintest=5e3, brightest=1e5)
        psf = measurements_of(Exposure(exposed(light, rng))).measured_psf
        misses.append(flux_response(psf.at(0, 0), true) - 1)
        errors.append(psf.error)
    assert abs(np.mean(misses)) < 0.02
    assert 0.4 < np.std(np.divide(misses, errors)) < 2


@pytest.mark.parametrize("jump", [6.5 + 2j, -9j, 21 + 13j])
@pytest.mark.parametrize("ratio", [0.15, 0.6, 1])
def test_stars_that_a_tracking_jump_doubled_are_one_source_each(jump, ratio):
    def doubled(dx, dy):
        return Moffat(3)(dx, dy) + ratio * Moffat(3)(dx - jump.real, dy - jump.imag)

    exposure = Exposure(starry(doubled, count=40, radius=40, faintest=2e4))
    assert 20 < len(exposure.stars) <= 40
    # The stamp may be centred on either image or between them, so compare amplitudes of waves.
    stamps = resized(exposure.psf_at(0, 0), 40), draw(doubled, radius=40)
    measured, true = abs(np.fft.rfft2(stamps))
    assert np.linalg.norm(measured - true) < 0.04 * np.linalg.norm(true)


@pytest.mark.parametrize(
    ("rows", "step", "decades"), [(9, 50, 0), (4, 50, 0), (9, 25, 0), (2, 20, 2), (3, 40, 2)]
)
def test_stars_on_a_grid_are_not_taken_for_a_tracking_jump(rows, step, decades):
    rng = np.random.default_rng(0)
    places = [(30 + 100 * i, 30 + step * j) for i in range(8) for j in range(rows)]
    stars = np.column_stack([places, 3e5 / 10 ** rng.uniform(0, decades, len(places))])
    light = render((60 + step * (rows - 1), 760), stars, Moffat(3))
    exposure = Exposure(exposed(light, rng))
    assert len(exposure.stars) > 0.8 * len(stars)
    assert flux_response(exposure.psf_at(0, 0), draw(Moffat(3))) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("radius", [4, 8, 12])
def test_thin_defocused_rings_give_a_psf(radius):
    def thin(dx, dy):
        return np.exp(-0.5 * ((np.hypot(dx, dy) - radius) / 1.2) ** 2)

    exposure = Exposure(starry(thin, count=25, faintest=1e5, brightest=1e6))
    assert len(exposure.stars) > 8
    assert flux_response(exposure.psf_at(0, 0), draw(thin)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_defocused_rings_are_found_among_close_neighbours(seed):
    def wide(dx, dy):
        return np.exp(-0.5 * ((np.hypot(dx, dy) - 10) / 1.2) ** 2)

    rng = np.random.default_rng(seed)
    crowd = scatter_stars((256, 256), 48, rng, 2e4, 1e6)
    # One ring must stand alone, to serve as the template.
    truth = np.vstack([crowd[np.hypot(*(crowd[:, :2] - 128).T) > 45], (128, 128, 1e6)])
    exposure = Exposure(exposed(render((256, 256), truth, wide, 20), rng))
    found = exposure.stars
    errors = spatial.KDTree(truth[:, :2]).query(np.column_stack([found["x"], found["y"]]))[0]
    assert len(found) > 12
    assert np.median(errors) < 0.2
    assert errors.max() < 2
    assert flux_response(exposure.psf_at(0, 0), draw(wide, radius=20)) == pytest.approx(1, abs=0.03)


def test_stars_that_are_too_faint_to_see_in_single_pixels_give_a_psf():
    exposure = Exposure(starry(Moffat(10), count=40, radius=40, faintest=4e3, brightest=5e3))
    assert len(exposure.stars) > 15
    assert exposure.fwhm == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_nebula_does_not_add_wings_to_the_psf(seed):
    light, _, rng = field(seeing, 60, seed, radius=40, faintest=1e4)
    cloud = sum(w * ndimage.gaussian_filter(rng.normal(size=SHAPE), w) for w in (3, 6, 12))
    psf = Exposure(exposed(light + 100 * np.exp(cloud), rng)).psf_at(0, 0)
    assert flux_response(psf, draw(seeing, radius=40)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_narrowest_of_many_round_galaxies_is_no_star(seed):
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[40:250:58, 35:280:55].reshape(2, -1)
    light = sum(
        render((280, 300), [*place, rng.uniform(5e4, 3e5)], Gaussian(*rng.uniform(2, 6, 2)), 30)
        for place in zip(x, y, strict=True)
    )
    assert not len(Exposure(exposed(ndimage.convolve(light, draw(Moffat(4))), rng)).stars)


def test_thirty_thousand_stars_per_megapixel_leave_the_flux_scale_right():
    rng = np.random.default_rng(0)
    stars = scatter_stars(SHAPE, 5800, rng)
    stars[:, 2] = np.minimum(500 * (1 + rng.pareto(0.8, len(stars))), 1.5e6)
    bright = stars[:, 2] > 1e4
    light = render(SHAPE, stars[bright], Moffat(3.5)) + render(
        SHAPE, stars[~bright], Moffat(3.5), 8
    )
    scale, miss = misfit(Exposure(exposed(light, rng)).psf_at(0, 0), draw(Moffat(3.5)))
    assert scale == pytest.approx(1, abs=0.01)
    assert miss < 0.008


def test_a_field_in_which_every_star_is_blended_still_gives_a_psf():
    image = starry(count=2000, seed=2, shape=(256, 256), faintest=20, radius=15)
    assert misfit(Exposure(image).psf_at(0, 0), draw(Moffat(3.5)))[1] < 0.04


@pytest.mark.parametrize("profile", [Moffat(1.5), Gaussian(0.6, 0.8)])
def test_an_undersampled_psf_is_right_at_every_phase(profile):
    psf = measurements_of(Exposure(starry(profile))).measured_psf
    for dx, dy in ((0, 0), (0.45, 0), (-0.25, 0.3), (0.49, -0.49)):
        assert misfit(psf.star(100 + dx, 100 + dy), draw(profile, dx, dy))[1] < 0.01


def test_the_ringing_of_an_undersampled_psf_fades_within_its_stamp():
    stamp = Exposure(starry(Gaussian(0.6, 0.6))).psf_at(0, 0)
    smooth = ndimage.convolve(stamp, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="constant")
    assert abs(smooth[[0, 1, -2, -1]]).max() < 1e-5


def test_a_varying_psf_is_followed():
    def profile(x, y):
        return Moffat(3.5 * (1 + 0.4 * (x / SHAPE[1] - 0.5)), stretch=1 + 0.2 * y / SHAPE[0])

    rng = np.random.default_rng(0)
    stars = scatter_stars(SHAPE, 150, rng, faintest=1e4)
    light = sum(render(SHAPE, star, profile(*star[:2])) for star in stars)
    exposure = Exposure(exposed(light, rng))
    for place in ((40, 40), (440, 60), (240, 200), (430, 360)):
        scale, miss = misfit(exposure.psf_at(*place), draw(profile(*place)))
        assert abs(scale - 1) < 0.02
        assert miss < 0.02


def test_the_stamp_grows_to_hold_a_guiding_trail():
    def profile(dx, dy):
        return Moffat(3.5)(dx, dy) + 0.004 * sum(Moffat(3.5)(dx - x, dy) for x in range(6, 30, 2))

    psf = Exposure(starry(profile, count=50, radius=40, faintest=3e4)).psf_at(0, 0)
    middle = len(psf) // 2
    assert psf[middle, middle + 27] == pytest.approx(draw(profile, radius=40)[40, 67], rel=0.2)


@pytest.mark.parametrize(("fwhm", "spread"), [(1.9, 0.35), (1.9, 0.55), (4, 0.6)])
def test_five_stars_outvote_a_hundred_cosmic_rays(fwhm, spread):
    light, truth, rng = field(Moffat(fwhm), count=5, seed=1, faintest=1e4, brightest=1e5)
    exposure = Exposure(exposed(light + cosmic_rays(100, rng, spread=spread), rng))
    assert len(measurements_of(exposure).sources) < 10
    assert np.all(distances(exposure, truth) < 0.3)
    assert misfit(exposure.psf_at(0, 0), draw(Moffat(fwhm)))[1] < 0.05


def test_hot_pixels_are_no_sources_and_leave_the_psf_alone():
    light, _, rng = field(count=40)
    light.ravel()[rng.integers(0, light.size, 1500)] += 10 ** rng.uniform(2.3, 4.5, 1500)
    exposure = Exposure(exposed(light, rng))
    assert len(measurements_of(exposure).sources) < 50
    assert misfit(exposure.psf_at(0, 0), draw(Moffat(3.5)))[1] < 0.015


def test_a_few_stars_are_found_among_many_brighter_galaxies():
    light, truth, rng = field(count=8, faintest=5e3, brightest=5e4)
    exposure = Exposure(exposed(light + galaxies(80, rng, Moffat(3.5)), rng))
    assert len(measurements_of(exposure).sources) > 40
    assert np.all(distances(exposure, truth) < 0.5)


def test_galaxies_alone_give_no_psf():
    rng = np.random.default_rng(0)
    with pytest.raises(AstrozogyError, match=r"No stars.*psf="):
        Exposure(exposed(galaxies(60, rng, Moffat(3.5)), rng)).psf_at(0, 0)


def test_a_lone_star_among_galaxies_is_used_with_a_warning():
    rng = np.random.default_rng(0)
    light = galaxies(8, rng, Moffat(3.5)) + render(SHAPE, [30, 30, 2e4], Moffat(3.5))
    with pytest.warns(AstrozogyWarning, match="may all be galaxies"):
        assert Exposure(exposed(light, rng)).fwhm == pytest.approx(3.6, abs=0.15)


def test_saturated_stars_are_sources_but_do_not_shape_the_psf():
    exposure = Exposure(np.minimum(starry(brightest=3e6), 20000))
    sources = measurements_of(exposure).sources
    assert sources.saturated.sum() > 10
    assert not np.any(sources.saturated & sources.is_star)
    assert misfit(exposure.psf_at(0, 0), draw(Moffat(3.5)))[1] < 0.008


def test_the_fit_of_a_profile_recovers_it_and_a_pedestal():
    y, x = np.mgrid[-20:21, -20:21]
    true = 7 * Moffat(4, power=2.5, stretch=1.3)(x - 0.3, y + 0.2)
    start = Profile.like(true.max(), np.diag([5, 2]))
    fitted = fit_profile(true + 0.01, 0.0, start, halo=False).profile
    assert (fitted.x, fitted.y, 1 / fitted.tail) == pytest.approx((0.3, -0.2, 2.5), abs=0.02)
    assert fitted.stamp(20) == pytest.approx(true, abs=0.01)


def blobs(*axes):
    y, x = np.indices((200, 200))
    light = sum(
        500 * np.exp(-(((x - 30 - 35 * k) / a) ** 2 + ((y - 40 - 30 * k) / b) ** 2) / 2)
        for k, (a, b) in enumerate(axes)
    )
    return Exposure(np.random.default_rng(0).poisson(light + 400))


@pytest.mark.parametrize("axes", [(2, 3.5), (5, 5)])
def test_a_lone_source_that_looks_like_a_galaxy_is_not_taken_silently(axes):
    with pytest.warns(UserWarning, match="may all be galaxies"):
        blobs(axes).psf_at(0, 0)


def test_a_field_of_unlike_galaxies_has_no_stars():
    with pytest.raises(ValueError, match="psf="):
        blobs((2, 3.2), (5, 3), (4, 7), (6, 6), (8, 4)).psf_at(0, 0)


def test_a_frame_of_only_faint_stars_has_a_psf():
    widths = [
        Exposure(starry(count=25, faintest=1100, brightest=1400, seed=seed)).fwhm
        for seed in range(4)
    ]
    assert widths == pytest.approx([3.6] * 4, rel=0.15)


@pytest.mark.parametrize(
    ("spacing", "jitter"), [(20, 0), (28, 0), (40, 0), (25, 3), (30, 5), (32, 8)]
)
def test_neighbours_on_a_regular_grid_are_not_part_of_the_psf(spacing, jitter):
    places = np.mgrid[20:240:spacing, 20:240:spacing].reshape(2, -1)
    y, x = places + np.random.default_rng(0).uniform(-jitter, jitter, places.shape)
    profile = Moffat(4.5)
    light = render((256, 256), np.column_stack([x, y, np.full(len(x), 4e4)]), profile, 40)
    psf = Exposure(np.random.default_rng(0).normal(light, 10)).psf_at(128, 128)
    scale, shape = misfit(psf, draw(profile, radius=40))
    assert scale == pytest.approx(1, abs=0.05)
    assert shape < 0.02
