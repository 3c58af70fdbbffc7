"""Fluxes in tables are as precise as an aperture's, and their errors hold."""

import numpy as np
import pytest
from pairs import BROAD, SHARP, SKY, clear_of, starry_pair
from photutils.aperture import CircularAperture, aperture_photometry

from astrozogy import ProperSubtraction
from astrozogy._common.simulation import Moffat, observe, render, scatter_stars

SHAPE = (256, 288)


def lattice(rng, flux):
    places = np.indices((9, 8)).reshape(2, -1).T * 30 + rng.uniform(18, 26, (72, 2))
    return np.column_stack([places, np.broadcast_to(flux, 72)])


@pytest.mark.parametrize(("flux", "limit"), [(3e5, 1.3), (4e3, 1.1)])
def test_undersampled_stars_repeat_as_well_as_in_the_best_aperture(flux, limit):
    rng = np.random.default_rng(1)
    stars = lattice(rng, np.where(np.arange(72) % 4, flux, 1e5))
    moved, chosen = np.add(stars, [0.43, -0.37, 0]), stars[:, 2] == flux
    new = observe(render(SHAPE, stars, Moffat(1.7)), rng, SKY)
    reference = observe(20 * render(SHAPE, moved, Moffat(1.8)), rng, SKY)
    table = ProperSubtraction(new, reference).forced_photometry(stars[chosen, :2])
    apertures = (CircularAperture(stars[chosen, :2], radius) for radius in (1.5, 2, 3, 4, 6))
    sums = [aperture_photometry(new.data - SKY, each)["aperture_sum"] for each in apertures]
    # The limit allows for the reference's noise, and for taking the luckiest of five apertures.
    assert np.std(table["flux"].value) / flux < limit * min(np.std(s) / np.mean(s) for s in sums)
    assert 0.55 < np.std(table["flux"].value / table["flux_err"].value) < 1.3


def test_the_error_of_a_bright_transient_includes_that_of_the_psf():
    added = np.array([(60.3, 70.6, 2e6), (190.7, 160.2, 2e6)])
    tables = [
        ProperSubtraction(*starry_pair(seed, count=20, added=added)[:2]).forced_photometry(
            added[:, :2]
        )
        for seed in range(4)
    ]
    pulls = np.concatenate([(t["flux"].value - 2e6) / t["flux_err"].value for t in tables])
    errors = np.concatenate([t["flux_err"].value for t in tables])
    assert np.sqrt(np.mean(pulls**2)) < 1.7
    # Photons alone would give 0.07%.
    assert np.all((errors > 0.0015 * 2e6) & (errors < 0.01 * 2e6))


def test_a_bright_neighbour_that_changed_stays_out_of_the_aperture():
    added = np.array([(130.3, 120.6, 3e4), (141.8, 122.1, 2e5)])
    subtraction = ProperSubtraction(*starry_pair(2, added=added)[:2])
    table = subtraction.find_candidates()
    np.testing.assert_allclose(table["flux"].value, added[::-1, 2], rtol=0.04)


@pytest.mark.filterwarnings("ignore:The match between")
def test_the_flux_ratio_follows_patchy_cloud():
    rng, (y, x) = np.random.default_rng(3), np.indices(SHAPE)
    stars = lattice(rng, 2e5)
    new = (1 + 0.15 * np.sin(x / 35) * np.cos(y / 45)) * render(SHAPE, stars, BROAD)
    subtraction = ProperSubtraction(observe(new, rng), observe(render(SHAPE, stars, SHARP), rng))
    table = subtraction.forced_photometry(stars[:, :2])
    assert np.std(subtraction.flux.data[*np.rint(stars[:, 1::-1].T).astype(int)]) > 0.04 * 2e5
    assert np.std(table["flux"].value) < 0.02 * 2e5


def test_the_reported_astrometric_scatter_means_the_same_when_given_back():
    rng = np.random.default_rng(4)
    stars = clear_of(scatter_stars(SHAPE, 80, rng, 3e4), [])
    moved = stars + rng.normal(0, 1, stars.shape) * [0.12, 0.12, 0]
    pair = observe(render(SHAPE, moved, BROAD), rng), observe(render(SHAPE, stars, SHARP), rng)
    fitted = ProperSubtraction(*pair)
    given = ProperSubtraction(*pair, astrometric_rms=fitted.diagnostics.noise_terms["astrometric"])
    np.testing.assert_allclose(
        given.flux.uncertainty.array, fitted.flux.uncertainty.array, rtol=0.1
    )
