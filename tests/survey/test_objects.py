"""A series as its own reference, and the objects that its detections make."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable
from hypothesis import given, settings
from hypothesis import strategies as st
from survey_scenes import SHAPE, TRANSIENT, VARIABLE, Visit, near, write_image

from astrozogy import AstrozogyError, AstrozogyWarning, search
from astrozogy._common.simulation import Moffat, render
from astrozogy._survey.objects.classification import ReferenceProperties, find_objects
from astrozogy._survey.objects.linking import Detections, link
from astrozogy._survey.search import reporting, searching

SHIFTS = [(0, 0), (3.4, -2.2), (-5.1, 4.7), (1.5, 6.3), (-3.2, -4.4), (5.6, 2.1)]
TRANSIENT_FLUX = [0, 0, 0, 5000, 8000, 7000]
VARIATION = [9000, -9000, 0, 9000, -9000, 0]
#: The asteroid, which one frame misses, in pixels and pixels an hour.
START, VELOCITY, MISSED = np.array([30.0, 76.0]), np.array([16.0, -3.0]), 3
#: A flash on the sky in the third frame, and a spot on the detector that looks like a star.
FLASH, SPOT = (128.0, 46.0), (72.0, 104.0)


def write_frame(folder, n, **options):
    visit = Visit(60_000 + n / 24, SHIFTS[n], 3.0, 1 - n / 20, TRANSIENT_FLUX[n], VARIATION[n])
    path = write_image(folder / f"f{n}.fits", visit, seed=n, MAGZP=27.0, **options)
    sources = [(*(START + n * VELOCITY), 4000 * (n != MISSED)), (*FLASH, 6000 * (n == 2))]
    sources = [*np.add(sources, [*SHIFTS[n], 0]), (*SPOT, 3000)]
    with fits.open(path, "update") as hdus:
        hdus[0].data += render(SHAPE, sources, Moffat(3.0, 4))
    return path


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    return [write_frame(folder, n) for n in range(len(SHIFTS))]


@pytest.fixture(scope="module")
def alone(frames, tmp_path_factory):
    output = tmp_path_factory.mktemp("alone")
    return search(frames[0].parent, None, output), output


def test_each_object_is_listed_once_with_its_type(alone):
    objects = alone[0].objects
    assert [near(objects, place)["type"].tolist() for place in (TRANSIENT, VARIABLE, FLASH)] == [
        ["transient"],
        ["variable"],
        ["single"],
    ]
    lasting = objects[objects["type"] != "single"]
    assert sorted(lasting["type"]) == ["defect", "moving", "transient", "variable"]
    assert np.all(np.diff(abs(objects["significance"])) <= 0)


def test_a_mover_has_its_rate_and_is_linked_through_a_missed_frame(alone):
    result = alone[0]
    (mover,) = result.objects[result.objects["type"] == "moving"]
    assert mover["detections"] == len(SHIFTS) - 1
    assert mover["rate"].to_value(u.pixel / u.hour) == pytest.approx(np.hypot(*VELOCITY), rel=0.01)
    assert mover["angle"].to_value(u.deg) == pytest.approx(349.4, abs=0.5)
    assert (mover["x"], mover["y"]) == pytest.approx(START, abs=0.3)
    assert (mover["last_time"] - mover["first_time"]).to_value(u.hour) == pytest.approx(5)
    rows = result.candidates[result.candidates["object"] == mover["object"]]
    assert sorted(rows["image"][rows["flux"] > 0]) == [f"f{n}.fits" for n in (0, 1, 2, 4, 5)]


def test_no_frame_is_subtracted_from_itself(alone):
    (flash,) = near(alone[0].candidates, FLASH, "reference_x", "reference_y")[:1]
    # A sixth of the flux would be lost to a reference that held the frame.
    assert flash["flux"].value == pytest.approx(6000 / 0.9, rel=0.07)


def test_the_objects_are_written_and_a_second_run_does_nothing(alone, frames, tmp_path):
    first, output = alone
    assert QTable.read(output / "objects.ecsv")["type"].tolist() == first.objects["type"].tolist()
    copy = shutil.copytree(output, tmp_path / "copy")
    with ThreadPoolExecutor(2) as pool:
        again = search(frames, None, copy, executor=pool)
    assert set(again.images["status"]) == {"skipped"}
    assert again.objects["x"].tolist() == first.objects["x"].tolist()


def test_the_report_follows_each_object_on_one_baseline(alone, frames, tmp_path, monkeypatch):
    given = {}
    monkeypatch.setattr(
        reporting, "write_search_report", lambda *a, **options: given.update(options, frames=a[5])
    )
    search(frames, None, shutil.copytree(alone[1], tmp_path / "copy"), report=tmp_path / "r.html")
    samples = [notes.samples for notes in given["frames"].values()]
    totals = np.array([each.flux for each in samples]) + given["reference_flux"]
    errors = np.array([each.flux_err for each in samples])
    types = alone[0].objects["type"][given["numbers"] - 1].tolist()
    mover = [4000 / (1 - n / 20) * (n != MISSED) for n in range(len(SHIFTS))]
    truths = {"transient": TRANSIENT_FLUX, "variable": np.add(VARIATION, 30_000), "moving": mover}
    for name, truth in truths.items():
        column = types.index(name)
        assert np.all(abs(totals[:, column] - truth) < 4 * errors[:, column] + 0.02 * max(truth))


def test_frames_that_arrive_later_do_not_change_a_full_reference(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(searching, "CANDIDATES", 3)
    statuses = [
        search(frames[:count], None, tmp_path).images["status"].tolist() for count in (2, 3, 4)
    ]
    assert statuses == [["done"] * 2, ["done"] * 3, ["skipped"] * 3 + ["done"]]


def test_two_frames_do_not_make_a_transient_of_one_flash(frames, tmp_path):
    objects = search(frames[1:3], None, tmp_path).objects
    (flash,) = near(objects, np.add(FLASH, SHIFTS[1]))
    assert (flash["type"], flash["detections"]) == ("single", 1)


def test_without_times_nothing_is_linked_and_a_warning_says_so(tmp_path):
    paths = [write_frame(tmp_path, n, dated=False) for n in range(3)]
    with pytest.warns(AstrozogyWarning, match="no moving object is linked"):
        objects = search(paths, None, tmp_path / "out").objects
    assert "moving" not in objects["type"]
    assert objects["first_time"].mask.all()


def test_a_reference_needs_two_usable_frames(frames, tmp_path):
    (tmp_path / "bad.fits").write_text("rubbish")
    for images in (frames[:1], [frames[0], tmp_path / "bad.fits"]):
        with pytest.raises(AstrozogyError, match="two usable images"):
            search(images, None, tmp_path / "out")


def test_frames_subtracted_at_once_give_the_results_of_one_thread(frames, tmp_path):
    one = search(frames[1:], frames[0], tmp_path / "one", workers=1).candidates
    with ThreadPoolExecutor(3) as pool:
        several = search(frames[1:], frames[0], tmp_path / "several", executor=pool).candidates
    for name in ("object", "image", "kind", "x", "flux"):
        np.testing.assert_array_equal(one[name], several[name])


def test_the_benchmark_finds_what_it_planted(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    series = import_module("series")
    series.write_night(tmp_path, 5, 192)
    types = search(tmp_path, None, tmp_path / "out").objects["type"]
    assert sorted(types[types != "single"]) == ["moving", "transient", "variable"]


def typed(rows, frames):
    """Return the objects of exact detections, given as frame, x and y, on a drifting detector."""
    frame, x, y = np.transpose(rows)
    table = QTable({"frame": frame.astype(int), "reference_x": x, "reference_y": y})
    table["detector_x"], table["detector_y"] = x + 0.7 * frame, y + 4 * np.sin(frame)
    table["significance"], table["fwhm"], table["kind"] = 10.0, 3.0, "point_source"
    table["flux"], table["flux_err"], table["reference_flux"] = 100.0, 10.0, 0.0
    reference = ReferenceProperties(1e6, False, (np.nan, np.nan), lambda places: 0 * places[:, 0])
    return find_objects(table, np.arange(frames) / 10, reference)


@pytest.mark.parametrize("step", [0.1, 0.5, 2, 15])
def test_a_mover_is_one_object_however_slow(step):
    rng = np.random.default_rng(0)
    track = [(n, *rng.normal([20 + step * n, 50], 0.15)) for n in range(60)]
    star = [(n, *rng.normal(400, 0.3, 2)) for n in range(60)]
    found = [(each.type, len(each.rows)) for each in typed(track + star, 60)]
    assert found == [("moving", 60), ("transient", 60)]


def test_two_detections_that_meet_in_a_crowd_of_residuals_stay_single():
    pairs = [(n, x + 1.5 * n, 100) for x in (100, 500) for n in (0, 1)]
    crowd = [(0, 100 + 10 * np.cos(k), 100 + 10 * np.sin(k)) for k in range(6)]
    lasting = [each for each in typed(pairs + crowd, 2) if each.type != "single"]
    assert [each.rows.tolist() for each in lasting] == [[2, 3]]


def linked(rng, hours, hits, tracks=(), side=1000):
    """Link random hits, and tracks given as a position, a velocity and the frames that show it."""
    frame = np.repeat(np.arange(len(hours)), hits)
    positions, strength = rng.uniform(0, side, (len(frame), 2)), 5 / rng.uniform(size=len(frame))
    for start, velocity, seen in tracks:
        places = start + np.outer(hours[seen], velocity) + rng.normal(0, 0.1, (len(seen), 2))
        frame, positions = np.append(frame, seen), np.vstack([positions, places])
        strength = np.append(strength, rng.normal(15, 1, len(seen)))
    each, ones = np.arange(len(frame)), np.ones(len(frame))
    detections = Detections(
        positions, hours[frame], frame, strength, strength, 1.5 * ones, np.inf * ones, each, each
    )
    return link(detections, len(hours), side**2)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(2, 40), st.floats(0, 2 * np.pi), st.sets(st.integers(0, 7), max_size=3))
def test_any_line_is_found_whatever_frames_miss_it(rate, angle, missed):
    rng = np.random.default_rng(0)
    velocity, seen = rate * np.array([np.cos(angle), np.sin(angle)]), [*set(range(8)) - missed]
    hours = np.cumsum(rng.uniform(0.3, 1, 8))
    ((track, rows),) = linked(rng, hours, 30, [((500, 500), velocity, sorted(seen))])
    assert sorted(rows) == list(range(240, 240 + len(seen)))
    assert track.velocity == pytest.approx(velocity, abs=0.2)


def test_thousands_of_cosmic_rays_make_no_track_and_hide_none():
    tracks = linked(
        np.random.default_rng(1), np.arange(5.0), 1000, [((300, 300), (6, 8), range(5))]
    )
    assert [round(track.rate) for track, _ in tracks] == [10]
