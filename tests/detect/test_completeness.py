"""Planting sources in a real subtraction."""

import numpy as np
import pytest
from astropy import units as u

from astrozogy import AstrozogyError, Exposure, ProperSubtraction, measure_completeness
from astrozogy._common.simulation import Moffat, observe, render, scatter_stars

SHAPE = (360, 400)


def images(shift=0.0):
    rng = np.random.default_rng(0)
    stars = scatter_stars(SHAPE, 60, rng)
    new = observe(render(SHAPE, stars + np.array([shift, -shift, 0]), Moffat(3.0)), rng)
    new.meta.update(GAIN=1.0, MAGZP=26.0)
    return new, observe(render(SHAPE, stars, Moffat(2.6)), rng)


@pytest.fixture(scope="module")
def subtraction():
    return ProperSubtraction(*images())


def test_the_curve_rises_through_a_half_at_the_limiting_flux(subtraction):
    limit = subtraction.diagnostics.limiting_flux
    table = measure_completeness(subtraction, fluxes=limit * [0.4, 1, 3], count=70)
    assert table["flux"].unit == u.electron
    assert list(table["planted"]) == [70] * 3
    assert np.allclose(table["completeness"], [0, 0.5, 1], atol=[0.06, 0.18, 0.1])
    assert np.all(table["completeness_err"] > 0)
    assert np.all(abs(table["flux_bias"]) < 0.02 + 3 * table["flux_bias_err"])
    assert table["mag"][1] == pytest.approx(subtraction.diagnostics.limiting_magnitude)


def test_the_default_fluxes_span_the_limit_and_a_seed_fixes_the_result(subtraction):
    before = subtraction.difference.data.copy()
    first, again, other = (measure_completeness(subtraction, count=2, seed=s) for s in (1, 1, 2))
    assert first["flux"][0] < subtraction.diagnostics.limiting_flux < first["flux"][-1]
    np.testing.assert_array_equal(first["flux_bias"], again["flux_bias"])
    assert np.any(first["flux_bias"] != other["flux_bias"])
    np.testing.assert_array_equal(subtraction.difference.data, before)


def test_sources_land_where_they_are_sought_on_the_reference_grid():
    subtraction = ProperSubtraction(*images(shift=11.4), grid="reference")
    row = measure_completeness(subtraction, fluxes=5000, count=20)[0]
    assert row["found"] >= 18
    assert abs(row["flux_bias"]) < 0.04


def test_a_stamp_takes_one_source_at_a_time():
    noise = np.random.default_rng(0).normal(0, 1, (2, 30, 30))
    pair = (Exposure(image, psf=3.0, background=0) for image in noise)
    subtraction = ProperSubtraction(*pair, registration="none", flux_ratio=1, refine=False)
    assert measure_completeness(subtraction, fluxes=[300], count=4)["found"][0] == 4


@pytest.mark.parametrize(
    "options",
    [
        {"fluxes": []},
        {"fluxes": [-1]},
        {"fluxes": [np.nan]},
        {"fluxes": "bright"},
        {"fluxes": [1] * u.m},
        {"count": 0},
        {"count": 2.5},
        {"seed": -1},
        {"threshold": 0},
    ],
)
def test_bad_options_are_named(subtraction, options):
    with pytest.raises(AstrozogyError, match=next(iter(options))):
        measure_completeness(subtraction, **options)


def test_a_frame_with_no_quiet_sky_is_refused(subtraction):
    with pytest.raises(AstrozogyError, match="no quiet"):
        measure_completeness(subtraction, fluxes=[100], threshold=1e-12)


def test_an_infinite_gain_plants_sources_without_noise():
    noise = np.random.default_rng(0).normal(100, 1, (2, 120, 120))
    pair = (Exposure(image, psf=3.0, gain=np.inf) for image in noise)
    subtraction = ProperSubtraction(*pair, registration="none", flux_ratio=1)
    assert measure_completeness(subtraction, fluxes=[100], count=3)["found"].tolist() == [3]


def test_only_a_subtraction_is_accepted():
    with pytest.raises(AstrozogyError, match="ProperSubtraction"):
        measure_completeness(np.zeros((3, 3)))
