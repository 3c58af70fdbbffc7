"""Fluxes and shifts at given positions, and the limiting flux."""

import numpy as np
import pytest
from astropy.table import Table
from closed_form import Pair
from hypothesis import given, settings
from hypothesis import strategies as st

from astrozogy import Flag
from astrozogy._detect.depth import limiting_flux
from astrozogy._detect.motion import fit_motion
from astrozogy._detect.photometry import forced_photometry


def forced(pair, x, y, seed=0):
    return Table(pair.subtraction(seed).forced_photometry(np.column_stack([x, y])))


def motion(pair, x, y, seed=0):
    return Table(pair.subtraction(seed).fit_motion(np.column_stack([x, y])))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    case=st.sampled_from([(3.5, 0.002), (2.2, 0.01), (1.6, 0.03)]),
    x=st.floats(30, 31),
    y=st.floats(30, 31),
)
def test_flux_is_unbiased_at_any_pixel_phase(case, x, y):
    fwhm, tolerance = case
    pair = Pair(fwhm, fwhm, (64, 64)).star(x, y, 50)
    flux = forced(pair, [x], [y], seed=None)["flux"][0]
    assert flux == pytest.approx(50 * pair.sigma, rel=tolerance)


def test_blank_sky_gives_zero_within_the_errors():
    x, y = np.random.default_rng(0).uniform(0, 399, (2, 10_000))
    table = forced_photometry(Pair(shape=(400, 400)).maps(), x, y)
    pulls = table["flux"] / table["flux_err"]
    assert abs(pulls.mean()) < 0.06
    assert pulls.std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("measure", [forced_photometry, fit_motion])
def test_each_position_has_a_row_with_nan_where_nothing_can_be_measured(measure):
    pair = Pair()
    pair.flags[20:30, 20:30], pair.flags[:, 60] = Flag.UNUSABLE, Flag.BAD_PIXEL
    x = [-0.5, 159.5, 60, 25, -0.6, np.nan, np.inf, 1e300]
    y = [-0.5, 127.5, 50, 25, 10, 10, 10, 10]
    maps = pair.maps()
    table = measure(maps, x, y)
    np.testing.assert_array_equal(table["x"], x)
    assert list(np.isfinite(table["flux"])) == [True] * 3 + [False] * 5
    assert list(table["flags"]) == [0, 0, Flag.BAD_PIXEL, Flag.UNUSABLE] + [Flag.NO_DATA] * 4
    assert measure(maps, [], []).dtype == table.dtype


@settings(max_examples=20, derandomize=True, deadline=None)
@given(dx=st.floats(-3, 3), dy=st.floats(-3, 3), ratio=st.floats(0.5, 2), offset=st.floats(-1, 1))
def test_shift_and_flux_change_are_recovered_beyond_the_linear_regime(dx, dy, ratio, offset):
    pair = Pair(shape=(64, 64)).star(30.3, 31.6, 500, ("reference",))
    pair.star(30.3 + dx, 31.6 + dy, 500 * ratio)
    row = motion(pair, [30.3 + offset], [31.6], seed=None)[0]
    assert (row["dx"], row["dy"]) == pytest.approx((dx, dy), abs=0.01)
    assert row["flux"] / pair.sigma == pytest.approx(500 * (ratio - 1), abs=3)


@pytest.mark.parametrize("shift", [0.0, 0.1, 2.5])
def test_errors_of_motion_mean_what_they_say(shift):
    x, y = np.mgrid[25.3:390:35, 25.6:390:35].reshape(2, -1)
    pair = Pair(shape=(400, 400)).star(x, y, 500, ("reference",)).star(x + shift, y, 500)
    table = motion(pair, x, y)
    for name, truth in (("dx", shift), ("dy", 0), ("flux", 0)):
        pulls = (table[name] - truth) / table[f"{name}_err"]
        assert abs(pulls.mean()) < 0.35
        assert 0.8 < pulls.std() < 1.25
    if shift:
        assert table["translient"].min() > 25
    else:
        assert table["translient"].mean() == pytest.approx(2, abs=0.6)


def test_a_source_in_one_image_has_a_flux_but_no_shift():
    pair = Pair().star(60, 50, 100).star(100, 50, 100, ("reference",))
    table = motion(pair, [60, 100], [50, 50])
    assert np.isnan(table["dx"]).all()
    assert np.allclose(table["flux"] / pair.sigma, [100, -100], atol=5)


@pytest.mark.filterwarnings("ignore:.*point sources, far more")
def test_half_of_the_sources_at_the_limiting_flux_are_found():
    pair = Pair(shape=(720, 720))
    x, y = np.mgrid[20:710:30, 20:710:30].reshape(2, -1) + np.random.default_rng(0).random((2, 529))
    pair.star(x, y, pair.subtraction().diagnostics.limiting_flux.value / pair.sigma)
    found = np.sum(pair.subtraction(seed=1).find_candidates()["kind"] == "point_source")
    assert found / 529 == pytest.approx(0.5, abs=0.06)


def test_there_is_no_limiting_flux_without_usable_sky():
    pair = Pair()
    pair.flags[:] = Flag.NO_DATA
    assert np.isnan(limiting_flux(pair.maps(), 5.0))
