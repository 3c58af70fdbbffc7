"""Each kind of change gives one row of the right kind."""

import numpy as np
import pytest
from astropy.table import Table
from closed_form import Pair
from hypothesis import given, settings
from hypothesis import strategies as st

from astrozogy import Flag
from astrozogy._detect.candidates import find_candidates

BOTH, REFERENCE = ("new", "reference"), ("reference",)


def candidates(pair, seed=0):
    if pair.flags.any():
        return find_candidates(pair.maps(seed), 5.0, pair.natives(seed))
    return Table(pair.subtraction(seed).find_candidates())


def only(pair, kind):
    table = candidates(pair)
    assert list(table["kind"]) == [kind]
    return table[0]


def miss(row, x, y):
    return np.hypot(row["x"] - x, row["y"] - y)


def turn(first, second):
    return abs((first - second + 90) % 180 - 90)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    fwhms=st.sampled_from([(3.5, 2.8), (2.6, 4.4), (1.8, 1.6)]),
    x=st.floats(60, 61),
    y=st.floats(50, 51),
    log_sigmas=st.floats(1.1, 4.3),
    widen=st.floats(0.75, 1.25),
    where=st.sampled_from(BOTH),
)
def test_a_point_source_is_one_row_though_the_psf_is_wrong(fwhms, x, y, log_sigmas, widen, where):
    pair = Pair(*fwhms).star(x, y, 10**log_sigmas, (where,), widen)
    table = candidates(pair)
    # Beyond the source's light, noise alone gives a row in one such frame of thirty.
    (row,) = table[miss(table, x, y) < 35]
    assert row["kind"] == "point_source"
    assert miss(row, x, y) < 0.25 * pair.fwhm
    assert (row["significance"] > 0) == (row["flux"] > 0) == (where == "new")


@pytest.mark.filterwarnings("ignore:.*point sources, far more")
def test_errors_of_position_and_flux_mean_what_they_say():
    pair, rng = Pair(shape=(400, 400)), np.random.default_rng(0)
    x, y = np.mgrid[25:390:35, 25:390:35].reshape(2, -1) + rng.uniform(0, 1, (2, 121))
    table = candidates(pair.star(x, y, 25))
    assert list(table["kind"]) == ["point_source"] * 121
    assert np.all(np.diff(abs(table["significance"])) <= 0)
    truth = np.argmin([miss(table, *place) for place in zip(x, y, strict=True)], axis=0)
    for name, expected in (("x", x[truth]), ("y", y[truth]), ("flux", 25 * pair.sigma)):
        pulls = (table[name] - expected) / table[f"{name}_err"]
        assert abs(pulls.mean()) < 0.3
        assert 0.8 < pulls.std() < 1.2


@pytest.mark.parametrize("fwhms", [(3.5, 2.8), (1.8, 1.6)])
@pytest.mark.filterwarnings("ignore:.*point sources, far more")
def test_faint_sources_in_rows_are_not_lost_to_vetting(fwhms):
    x, y = np.mgrid[25.3:390:35, 25.4:390:35].reshape(2, -1)
    table = candidates(Pair(*fwhms, shape=(400, 400)).star(x, y, 6.5))
    assert len(table) > 100
    assert np.mean(table["kind"] == "point_source") >= 0.97
    assert abs(table["significance"]).min() >= 5


@pytest.mark.parametrize(("first", "second"), [(12, 12), (500, 500), (200, 20)])
def test_two_sources_two_widths_apart_are_two(first, second):
    pair = Pair().star(60, 50, first).star(67, 50, second)
    table = candidates(pair)
    table.sort("x")
    assert list(table["kind"]) == ["point_source"] * 2
    assert np.allclose(table["x"], [60, 67], atol=0.6)
    assert np.all(
        abs(table["flux"] - pair.sigma * np.array([first, second])) < 4 * table["flux_err"]
    )


def test_a_variable_star_shows_the_flux_beneath_it():
    pair = Pair().star(60.4, 50.2, 300, BOTH).star(60.4, 50.2, 60)
    assert only(pair, "point_source")["reference_flux"] == pytest.approx(300 * pair.sigma, rel=0.02)


def test_a_transient_just_off_a_star_is_not_motion():
    assert miss(only(Pair().star(60, 50, 100, BOTH).star(62, 50, 40), "point_source"), 62, 50) < 0.3


@pytest.mark.parametrize("shift", [0.2, 1.0, 3.5, 5.0])
def test_a_star_that_moved_is_one_row(shift):
    row = only(Pair().star(60 + shift, 50, 500).star(60, 50, 500, REFERENCE), "moving")
    assert (row["dx"], row["dy"]) == pytest.approx((shift, 0), abs=0.05)
    assert row["translient"] > row["significance"] ** 2


def test_a_star_that_moved_well_clear_is_two_point_sources():
    table = candidates(Pair().star(72, 50, 100).star(60, 50, 100, REFERENCE))
    assert list(table["kind"]) == ["point_source"] * 2
    assert sorted(np.sign(table["flux"])) == [-1, 1]


HITS = {
    "pixel": np.s_[50, 60],
    "block": np.s_[50:52, 60:62],
    "blob": np.s_[49:52, 59:62],
    "track": np.s_[50, 57:63],
    "long track": (np.arange(40, 60), np.arange(50, 70)),
}


@pytest.mark.parametrize("where", BOTH)
@pytest.mark.parametrize("shape", HITS)
def test_a_cosmic_ray_is_one_row(where, shape):
    pair = Pair()
    pair.light[where][HITS[shape]] += 2500
    assert (only(pair, "cosmic_ray")["flux"] > 0) == (where == "new")


def test_a_cold_pixel_on_a_star_is_a_cosmic_ray():
    pair = Pair().star(60, 50, 150, BOTH)
    pair.light["new"][50, 61] = -400
    assert only(pair, "cosmic_ray")["flux"] < 0


def test_the_rim_of_a_repaired_hit_is_no_source_but_a_source_under_one_is():
    pair = Pair().star(100, 50, 12)
    pair.light["new"][49:52, 60] += 120
    pair.light["new"][50, 61] += 120
    pair.flags[50, [60, 100]] = Flag.COSMIC_RAY
    table = candidates(pair, seed=None)
    assert list(table["kind"]) == ["point_source", "cosmic_ray"]
    assert list(table["flags"]) == [Flag.COSMIC_RAY] * 2


@pytest.mark.parametrize(
    ("length", "degrees", "sigmas"),
    [(14, 70, 15), (14, 0, 1000), (45, 120, 8), (150, 90, 30), (280, 33, 3.5), (280, 160, 1000)],
)
def test_a_streak_is_one_row(length, degrees, sigmas):
    row = only(Pair(shape=(256, 300)).streak(150, 128, length, degrees, sigmas), "streak")
    assert row["length"] == pytest.approx(length, rel=0.1, abs=2)
    assert turn(row["angle"], degrees) < 100 / length
    assert miss(row, 150, 128) < 1 + 0.05 * length


@pytest.mark.parametrize(("spacing", "sigmas"), [(2.5, 10), (3.3, 7), (4.2, 7), (3.3, 40)])
def test_a_close_row_of_sources_is_not_a_streak(spacing, sigmas):
    along = 30 + np.arange(12) * spacing * 3.5 / 2**0.5
    table = candidates(Pair(shape=(192, 192)).star(along, along, sigmas))
    assert set(table["kind"]) == {"point_source"}
    assert len(table) >= 11


def test_a_streak_has_its_whole_flux():
    pair = Pair(shape=(200, 200)).streak(100, 100, 120, 20, 50)
    assert only(pair, "streak")["flux"] == pytest.approx(pair.light["new"].sum(), rel=0.05)


def test_streaks_that_cross_each_other_and_a_mask_are_two_rows():
    pair = Pair(shape=(256, 256)).streak(128, 128, 220, 25, 20).streak(128, 128, 220, 100, 10)
    pair.flags[:, 170:185] = Flag.UNUSABLE
    table = candidates(pair)
    assert list(table["kind"]) == ["streak"] * 2
    assert np.allclose(table["angle"], [25, 100], atol=1)


def test_sources_on_beside_and_beyond_a_streak_survive():
    places = [(80, 61), (50, 68), (120, 60)]
    table = candidates(Pair().streak(60, 60, 100, 0, 12).star(*np.transpose(places), 20))
    assert sorted(table["kind"]) == ["point_source"] * 3 + ["streak"]
    stars = table[table["kind"] == "point_source"]
    assert all(miss(stars, *place).min() < 1 for place in places)


def glowing(shape, sigmas):
    pair = Pair()
    radius = np.hypot(pair.x - 80, pair.y - 64)
    shapes = {
        "disk": radius < 20,
        "donut": abs(radius - 20) < 7,
        "blob": np.exp(-0.5 * (radius / 6) ** 2),
        "ring": 3 * np.exp(-0.5 * ((radius - 45) / 1.5) ** 2),
    }
    pair.light["new"] += sigmas * pair.glow * shapes[shape]
    return pair


@pytest.mark.parametrize("sigmas", [8, 500])
@pytest.mark.parametrize("shape", ["disk", "donut", "blob", "ring"])
def test_a_ghost_or_ring_is_one_row(shape, sigmas):
    pair = glowing(shape, sigmas)
    row = only(pair, "extended")
    assert miss(row, 80, 64) < 3
    assert row["flux"] == pytest.approx(pair.light["new"].sum(), rel=0.15)


@pytest.mark.parametrize(("shape", "x"), [("disk", 85), ("blob", 83), ("ring", 125)])
def test_a_source_on_a_ghost_or_ring_survives(shape, x):
    table = candidates(glowing(shape, 15).star(x, 64, 30))
    assert sorted(table["kind"]) == ["extended", "point_source"]
    assert miss(table[table["kind"] == "point_source"][0], x, 64) < 0.7


@pytest.mark.parametrize("where", BOTH)
def test_a_bright_column_is_one_artifact(where):
    pair = Pair()
    pair.light[where][:, 100] += 300
    assert turn(only(pair, "artifact")["angle"], 90) < 1


def test_a_dark_spot_is_not_a_fading_star():
    assert only(Pair().star(60, 50, -20), "artifact")["flux"] < 0


def test_peaks_in_a_noisy_region_are_not_point_sources():
    pair = Pair(shape=(200, 200))
    pair.light["new"][50:150, 50:150] += np.random.default_rng(1).normal(0, 65, (100, 100))
    table = candidates(pair)
    assert np.sum(table["kind"] == "artifact") >= 3
    assert np.mean(table["kind"] == "point_source") < 0.15


def test_a_small_change_on_a_saturated_star_is_an_artifact():
    pair = Pair().star(60, 50, 5000, BOTH).star(64, 50, 60)
    pair.flags[49:52, 59:62] = Flag.SATURATED | Flag.UNUSABLE
    only(pair, "artifact")


def test_a_residual_at_a_mask_on_the_flank_of_a_star_is_no_source():
    pair = Pair().star(60, 50, 1000, BOTH).star(64, 50, 80)
    assert miss(only(pair, "point_source"), 64, 50) < 0.3
    pair.flags[:, 66:] = Flag.UNUSABLE
    assert "point_source" not in candidates(pair)["kind"]


@pytest.mark.parametrize("bleed", [0, 25])
def test_a_saturated_source_in_one_image_is_a_flagged_point_source(bleed):
    pair = Pair().star(80.3, 63.6, 30000)
    new = pair.light["new"]
    new[64 - bleed : 64 + bleed, 79:82] = 3e4
    pair.flags[new >= 3e4] = Flag.SATURATED | Flag.UNUSABLE
    np.minimum(new, 3e4, out=new)
    row = only(pair, "point_source")
    assert row["flags"] & Flag.SATURATED
    assert miss(row, 80.3, 63.6) < 1


def test_a_source_beside_a_bad_column_or_the_edge_is_found():
    pair = Pair().star([60, 3], [50, 90], 20)
    pair.flags[:, 61] = Flag.BAD_PIXEL
    table = candidates(pair)
    table.sort("x")
    assert list(table["kind"]) == ["point_source"] * 2
    assert list(table["flags"]) == [0, Flag.BAD_PIXEL]


def test_fits_at_the_edge_do_not_run_away():
    pair = Pair()
    pair.light["new"][:, 140] += 300
    maps = pair.maps(seed=2)
    assert abs(find_candidates(maps, 5.0)["significance"]).max() < 1.5 * maps.significance.max()


def test_a_large_structure_with_hundreds_of_knots_is_one_row():
    pair = Pair(shape=(300, 300))
    pair.light["new"] += 8 * pair.glow * (np.hypot(pair.x - 150, pair.y - 150) < 120)
    only(pair, "extended")


def test_a_narrow_source_in_the_blurrier_image_is_not_a_cold_pixel_of_the_other():
    only(Pair(2.6, 4.4).star(60, 50, 100, REFERENCE, widen=0.75), "point_source")


def test_a_saturated_streak_is_one_row():
    pair = Pair(shape=(200, 200)).streak(100, 100, 170, 25, 4000)
    pair.flags[pair.light["new"] >= 2e4] = Flag.SATURATED | Flag.UNUSABLE
    np.minimum(pair.light["new"], 2e4, out=pair.light["new"])
    assert pair.flags.any()
    assert only(pair, "streak")["length"] == pytest.approx(170, rel=0.1)


def test_a_saturated_source_beside_a_streak_keeps_its_own_row():
    pair = Pair().streak(80, 50, 140, 5, 20).star(80, 63, 3000)
    pair.flags[pair.light["new"] >= 2e4] = Flag.SATURATED | Flag.UNUSABLE
    np.minimum(pair.light["new"], 2e4, out=pair.light["new"])
    table = candidates(pair)
    assert list(table["kind"]) == ["point_source", "streak"]
    assert table["flags"][0] & Flag.SATURATED


def test_an_empty_table_has_the_same_columns_and_types():
    empty, full = candidates(Pair()), candidates(Pair().star(60, 50, 20))
    assert (len(empty), len(full)) == (0, 1)
    assert empty.dtype == full.dtype


@settings(max_examples=12, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), masked=st.floats(0, 0.9), threshold=st.floats(2.5, 6))
def test_junk_gives_finite_rows_on_the_frame(seed, masked, threshold):
    pair, rng = Pair(shape=(44, 48)), np.random.default_rng(seed)
    for light in pair.light.values():
        light += rng.pareto(1.0, pair.shape)
    holes = np.kron(rng.uniform(size=(11, 12)) < masked, np.ones((4, 4), bool))
    pair.flags[holes] = rng.choice([Flag.NO_DATA, Flag.UNUSABLE, Flag.SATURATED | Flag.UNUSABLE])
    table = find_candidates(pair.maps(seed), threshold)
    for name in ("x", "y", "significance", "flux", "flux_err", "reference_flux"):
        assert np.isfinite(table[name]).all()
    assert np.all(abs(table["significance"]) >= threshold)
    assert np.all((abs(table["x"] - 23.5) <= 24) & (abs(table["y"] - 21.5) <= 22))


@pytest.mark.parametrize("where", BOTH)
@pytest.mark.parametrize(("length", "degrees"), [(6, 10), (9, 55), (14, 100)])
def test_a_faint_track_that_resampling_blurred_is_a_cosmic_ray(where, length, degrees):
    pair = Pair(4.4, 4.0)
    along = np.linspace(-length / 2, length / 2, 40) * np.exp(1j * np.radians(degrees))
    for step in along + 70.3 + 60.6j:
        squared = (pair.x - step.real) ** 2 + (pair.y - step.imag) ** 2
        pair.light[where] += np.exp(-squared / 0.6) * 15 * length**0.5
    assert miss(only(pair, "cosmic_ray"), 70.3, 60.6) < length / 2
