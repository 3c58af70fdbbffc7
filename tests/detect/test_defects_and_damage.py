"""Candidates of whole subtractions, on frames with the faults of real cameras."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperSubtraction
from astrozogy._common.simulation import Gaussian, Moffat, render, scatter_stars

SHAPE, SKY, SHIFT = (200, 200), 400.0, (6.4, -4.5, 0)
PLACES = np.array([(50.3, 60.6), (150.7, 50.2), (60.4, 145.5), (145.2, 140.8)])
Y, X = np.indices(SHAPE)


def sources(flux):
    return np.column_stack([PLACES, np.broadcast_to(flux, len(PLACES))])


def lights(new=3.0, reference=3.2, static=()):
    """Return the noiseless images of a star field that shifted on the detector."""
    stars = scatter_stars(SHAPE, 50, np.random.default_rng(1), 5e3, 1e5)
    clear = np.hypot(*(stars[:, None, :2] - PLACES).T).min(axis=0) > 16
    stars = np.vstack([stars[clear], np.reshape(static, (-1, 3))])
    profile = Moffat(new) if np.isscalar(new) else new
    return render(SHAPE, stars, profile), render(SHAPE, stars + SHIFT, Moffat(reference))


def observed(*images):
    rng = np.random.default_rng(2)
    return [rng.poisson(image + SKY).astype(float) for image in images]


def candidates(new, reference):
    return ProperSubtraction(new, reference, workers=1).find_candidates()


def point_sources(table):
    return table[table["kind"] == "point_source"]


def check_found(table, flux=None, within=0.3):
    """The four sources are the only point sources, each at its place and of its flux."""
    rows = point_sources(table)
    assert len(rows) == len(PLACES)
    distances = np.hypot(rows["x"] - PLACES[:, :1], rows["y"] - PLACES[:, 1:])
    assert distances.min(axis=1).max() < within
    if flux is not None:
        found = rows["flux"].value[distances.argmin(axis=1)]
        np.testing.assert_allclose(found, np.broadcast_to(flux, len(PLACES)), rtol=0.12)


@pytest.mark.parametrize("where", [0, 1])
def test_faint_hits_in_an_undersampled_image_are_no_point_sources(where):
    rng, images = np.random.default_rng(3), list(lights(1.9, 1.9))
    images[0] += render(SHAPE, sources(3000), Moffat(1.9))
    y, x = np.mgrid[15:190:12, 15:190:12].reshape(2, -1) + rng.integers(0, 3, (2, 225))
    blank = np.maximum(*images)[y, x] < 3
    for step, share in enumerate((1, 0.4)):
        images[where][y[blank], x[blank] + step] += share * rng.uniform(200, 330, blank.sum())
    table = candidates(*observed(*images))
    assert np.sum(table["kind"] == "cosmic_ray") > 20
    check_found(table)


def test_dust_that_stays_on_the_detector_is_no_source():
    new, reference = lights()
    new += render(SHAPE, sources(4000), Moffat(3.0))
    grid = np.mgrid[20:190:20, 20:190:20].reshape(2, -1)
    light = ndimage.maximum_filter(np.maximum(new, reference), 21)[*grid[::-1]]
    specks = np.column_stack([grid.T[np.argsort(light)[:3]], [-3000, -4000, -5000]])
    dust = render(SHAPE, specks, Gaussian(1.5, 1.5))
    dust -= 60 * np.exp(-0.5 * ((np.hypot(X - 105, Y - 100) - 7) / 2) ** 2)
    table = candidates(*observed(new + dust, reference + dust))
    assert len(table) > len(PLACES) + len(specks)
    check_found(table)


def test_an_asteroid_that_was_tracked_in_both_images_is_no_flaw_of_the_detector():
    new, reference = lights(3.0, 3.0)
    asteroid = render(SHAPE, sources(6000)[:1], Moffat(3.0))
    table = candidates(*observed(new + asteroid, reference + asteroid))
    assert sorted(np.sign(point_sources(table)["significance"])) == [-1, 1]


def test_a_round_source_among_trailed_stars_is_no_cosmic_ray():
    new, reference = lights(lambda dx, dy: sum(Moffat(3.0)(dx + t, dy) for t in range(-5, 6)))
    new += render(SHAPE, sources([6e3, 1e4, 3e4, 1e5]), Moffat(3.0))
    check_found(candidates(*observed(new, reference)), within=1)


@pytest.mark.parametrize("fwhm", [1.8, 3.0])
@pytest.mark.parametrize("gap", [0, 1])
def test_a_dead_pixel_costs_a_bright_transient_nothing(fwhm, gap):
    flux, (new, reference) = [6e3, 1.2e4, 2.5e4, 5e4], lights(fwhm, 1.1 * fwhm)
    new, reference = observed(new + render(SHAPE, sources(flux), Moffat(fwhm)), reference)
    x, y = np.rint(PLACES.T).astype(int)
    new[y, x + gap] = 0
    check_found(candidates(new, reference), flux)


def test_a_saturated_transient_is_one_row_at_its_place():
    flux, (new, reference) = [6e5, 1e6, 2e6, 5e6], lights()
    new, reference = observed(new + render(SHAPE, sources(flux), Moffat(3.0)), reference)
    table = candidates(Exposure(np.minimum(new, 3e4), saturation=3e4), reference)
    check_found(table, flux, within=0.1)


def test_saturated_rows_along_a_border_give_no_candidate():
    new, reference = lights()
    new, reference = observed(new + render(SHAPE, sources(4000), Moffat(3.0)), reference)
    new[:12], new[12:15, 20:170] = np.nan, 6e4
    table = candidates(Exposure(new, saturation=6e4), reference)
    check_found(table[: len(PLACES)])


@pytest.mark.parametrize("fwhm", [1.9, 3.0])
@pytest.mark.parametrize("change", [0.3, -0.3])
def test_a_star_that_varied_is_a_point_source(fwhm, change):
    flux = np.array([2e4, 5e4, 1e5, 2e5])
    new, reference = lights(fwhm, 1.1 * fwhm, sources(flux))
    new += render(SHAPE, sources(change * flux), Moffat(fwhm))
    check_found(candidates(*observed(new, reference)), change * flux, within=0.5)


def test_a_supernova_on_an_edge_on_host_that_cancels_badly_is_no_streak():
    new, reference = lights()
    hosts = sources(6e4) + np.array([3, 0, 0])
    new += render(SHAPE, hosts * [1, 1, 1.15], Gaussian(6, 2)) + render(
        SHAPE, sources(5e3), Moffat(3)
    )
    reference += render(SHAPE, hosts + SHIFT, Gaussian(6, 2.05))
    check_found(candidates(*observed(new, reference)), within=0.5)


def test_sources_in_the_gaps_of_a_crowded_field_are_no_defects_or_dips():
    stars = scatter_stars(SHAPE, 900, np.random.default_rng(4), 1e3, 1e5)
    stars = stars[np.hypot(*(stars[:, None, :2] - PLACES).T).min(axis=0) > 4]
    new = render(SHAPE, np.vstack([stars, sources(3500)]), Moffat(3.0))
    check_found(candidates(*observed(new, render(SHAPE, stars + SHIFT, Moffat(3.2)))), within=1)


def test_far_too_many_point_sources_give_one_warning():
    new, reference = lights()
    x, y = np.mgrid[15:190:14, 15:190:14].reshape(2, -1)
    new += render(SHAPE, np.column_stack([x, y, np.full(len(x), 2500)]), Moffat(3.0))
    with pytest.warns(AstrozogyWarning, match="point sources, far more") as caught:
        candidates(*observed(new, reference))
    assert sum("far more" in str(each.message) for each in caught) == 1


def damage(image, rng):
    """Give an image one fault of a random kind, size and place."""
    height, width = image.shape
    top, left = rng.integers(-5, height), rng.integers(-5, width)
    tall, wide = rng.choice([1, 2, 5, 20, 200], 2)
    part = image[max(top, 0) : max(top + tall, 0), max(left, 0) : max(left + wide, 0)]
    match rng.integers(6):
        case 0:
            part[:] = rng.choice([np.nan, 0, 6e4, -1e4])
        case 1:
            part += rng.choice([-1, 1]) * 10 ** rng.uniform(1, 4)
        case 2:
            part += rng.pareto(1.0, part.shape) * 10
        case 3:
            y, x = np.indices(image.shape)
            across = ((x - left + 1j * (y - top)) * np.exp(1j * rng.uniform(0, np.pi))).imag
            image += 10 ** rng.uniform(1, 5) * np.exp(-((across / rng.uniform(0.5, 4)) ** 2))
        case 4:
            image += render(image.shape, (left, top, 10 ** rng.uniform(3, 8)), Moffat(3.0))
        case 5:
            image[rng.uniform(size=image.shape) < 10 ** rng.uniform(-3, -0.5)] = np.nan


def run_on_random_frames(seed):
    rng = np.random.default_rng(seed)
    shape, stated = tuple(rng.integers(12, 130, 2)), rng.uniform() < 0.6
    stars = scatter_stars(shape, rng.integers(0, 40), rng)
    exposures = []
    for shift in ((0, 0, 0), (*rng.normal(0, 0.3 if stated else 3, 2), 0)):
        fwhm = rng.uniform(1.2, 7)
        image = rng.poisson(render(shape, stars + shift, Moffat(fwhm)) + SKY).astype(float)
        for _ in range(rng.integers(6)):
            damage(image, rng)
        exposures.append(Exposure(np.minimum(image, 6e4), psf=fwhm if stated else None))
    options = {"registration": "none", "flux_ratio": 1} if stated else {}
    threshold = rng.choice([3, 5])
    subtraction = ProperSubtraction(*exposures, refine=rng.uniform() < 0.8, workers=1, **options)
    table = subtraction.find_candidates(threshold)
    for name in ("x", "y", "significance", "flux", "flux_err", "reference_flux"):
        assert np.isfinite(table[name]).all()
    assert np.all(abs(table["significance"]) >= threshold)
    for name, size in zip("yx", shape, strict=True):
        assert np.all((table[name] >= -0.5) & (table[name] <= size - 0.5))
    assert len(subtraction.fit_motion(stars[:, :2])) == len(stars)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_any_frames_give_a_table_or_a_clear_error(seed):
    with warnings.catch_warnings(), contextlib.suppress(AstrozogyError):
        warnings.simplefilter("ignore", AstrozogyWarning)
        run_on_random_frames(seed)
