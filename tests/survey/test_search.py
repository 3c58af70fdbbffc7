import importlib
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import QTable
from hypothesis import given, settings
from hypothesis import strategies as st
from survey_scenes import (
    REFERENCE,
    TRANSIENT,
    VARIABLE,
    VISITS,
    Witness,
    near,
    wcs_of,
    write_image,
)

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, search
from astrozogy._survey.objects.grouping import group


@pytest.fixture
def one(tmp_path):
    """Search one image, and return what became of it."""
    new = write_image(tmp_path / "new.fits", VISITS[1])
    reference = write_image(tmp_path / "reference.fits", REFERENCE)

    def status(new=new, reference=reference, **options):
        return search([new], reference, tmp_path / "out", **options).images["status"][0]

    assert status() == "done"
    return status


def test_detections_are_grouped_and_on_the_scale_of_the_reference(searched):
    table = searched[0].candidates
    table = table[table["kind"] == "point_source"]
    assert len(set(table["object"])) == 2
    for position, truth in [(TRANSIENT, [8000, 4000]), (VARIABLE, [9000, -12_000])]:
        rows = near(table, position, "reference_x", "reference_y")
        rows.sort("time")
        assert len(set(rows["object"])) == 1
        assert list(rows["detections"]) == [2, 2]
        assert np.all(abs(rows["flux"].value - truth) < 4 * rows["flux_err"].value)
        assert np.all(rows["sky_coord"].separation(wcs_of().pixel_to_world(*position)).arcsec < 0.3)


def test_the_folder_holds_every_product_and_both_tables(searched):
    result, folder = searched
    assert QTable.read(folder / "candidates.ecsv")["x"].tolist() == result.candidates["x"].tolist()
    images = QTable.read(folder / "images.ecsv")
    assert images["time"].mjd.tolist() == [visit.mjd for visit in VISITS]
    assert images["flux_scale"] == pytest.approx([v.transparency for v in VISITS], rel=0.02)
    for row in images:
        assert CCDData.read(folder / row["products"]).meta["ZOGYNEW"] == row["image"]
    assert "3 done" in repr(result)


def test_a_second_run_does_nothing_and_gives_the_same(night, searched, tmp_path):
    first, folder = searched
    copy = shutil.copytree(folder, tmp_path / "copy")
    again = search(*night, copy, report=copy / "report.html", workers=1)
    assert set(again.images["status"]) == {"skipped"}
    assert again.candidates["flux"].value.tolist() == first.candidates["flux"].value.tolist()
    assert (copy / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_resuming_notices_changed_content_even_with_the_old_date(one, tmp_path):
    (tmp_path / "new.fits").touch()
    assert one() == "skipped"
    for name, visit in [("new.fits", VISITS[1]), ("reference.fits", REFERENCE)]:
        before = (tmp_path / name).stat()
        write_image(tmp_path / name, visit, seed=1)
        os.utime(tmp_path / name, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert [one(), one()] == ["done", "skipped"]


def test_resuming_notices_changed_options(one):
    options = {}
    for change in [{"threshold": 6}, {"registration": "stars"}, {"exposure": {"saturation": 1e6}}]:
        options |= change
        assert [one(**options), one(**options)] == ["done", "skipped"]


def test_resuming_notices_a_changed_plugin(one, tmp_path, monkeypatch):
    code = (
        "import astrozogy\n@astrozogy.hookimpl\ndef astrozogy_estimate_psf(exposure): return {}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for fwhm in ("None", "None if exposure else 3"):
        (tmp_path / "edited_plugin.py").write_text(code.format(fwhm))
        plugins = [importlib.reload(importlib.import_module("edited_plugin"))]
        assert [one(plugins=plugins), one(plugins=plugins)] == ["done", "skipped"]


def test_resuming_notices_changed_objects(one, tmp_path):
    new = CCDData.read(tmp_path / "new.fits")
    assert [one(new), one(new)] == ["done", "skipped"]
    new.data[0, 0] += 1
    assert one(new) == "done"
    reference = Exposure(tmp_path / "reference.fits", saturation=1e6)
    assert [one(reference=reference), one(reference=reference)] == ["done", "skipped"]
    assert one(reference=reference, resume=False) == "done"


@pytest.mark.parametrize("pattern", ["new-*.fits", "new-*.ecsv"])
def test_what_a_kill_cut_short_is_done_again(one, tmp_path, pattern):
    (path,) = (tmp_path / "out").glob(pattern)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))
    left = path.with_name(f".partial-0a1b2c3d-{path.name}")
    left.touch()
    assert one() == "done"
    assert not left.exists()


def test_the_reference_is_measured_once_and_threads_change_nothing(night, searched, tmp_path):
    witness = Witness(tmp_path / "log")
    with ThreadPoolExecutor(2) as pool:
        result = search(*night, tmp_path, plugins=[witness], executor=pool)
    assert len(witness.processes("psf:reference.fits")) == 1
    assert result.candidates["x"].tolist() == searched[0].candidates["x"].tolist()


def test_a_bad_image_stops_nothing_and_equal_names_do_not_collide(night, tmp_path):
    good = [write_image(tmp_path / f"{n}/a.fits", VISITS[n], wcs=n == 1, dated=n) for n in (0, 1)]
    (tmp_path / "bad.fits").write_text("rubbish")
    reference = write_image(tmp_path / "reference.fits", REFERENCE, wcs=False)
    with pytest.warns(AstrozogyWarning, match="Left out bad.fits.*not a FITS file"):
        result = search([good[0], tmp_path / "bad.fits", *good], reference, tmp_path / "out")
    assert result.images["image"].tolist() == ["0/a.fits", "bad.fits", "1/a.fits"]
    assert result.images["status"].tolist() == ["done", "failed", "done"]
    assert len(list((tmp_path / "out").glob("*.fits"))) == 2
    variable = near(result.candidates, VARIABLE, "reference_x", "reference_y")
    assert variable["detections"].tolist() == [2, 2]
    assert variable["time"].mask.sum() == np.isnan(variable["sky_coord"].ra).sum() == 1


def test_a_search_that_finds_nothing_writes_empty_tables(night, tmp_path):
    quiet = write_image(tmp_path / "quiet.fits", replace(VISITS[0], variation=0))
    result = search(quiet, night[1], tmp_path, report=tmp_path / "r.html")
    assert len(result.candidates) == len(QTable.read(tmp_path / "candidates.ecsv")) == 0
    assert "Nothing changed" in (tmp_path / "r.html").read_text()
    # Its own products are not taken for new images.
    again = search(tmp_path.glob("*.fits"), night[1], tmp_path)
    assert again.images["status"].tolist() == ["skipped"]


def test_if_every_image_fails_that_is_an_error(night, tmp_path):
    missing = [tmp_path / "a.fits", tmp_path / "b.fits"]
    with pytest.raises(FileNotFoundError, match=r"a\.fits"):
        search(missing[:1], night[1], tmp_path)
    with pytest.warns(AstrozogyWarning), pytest.raises(AstrozogyError, match="None of the 2"):
        search(missing, night[1], tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"registation": "wcs"}, "not an option of ProperSubtraction"),
        ({"exposure": {"gian": 2}}, "not an option of Exposure"),
        ({"registration": "guess"}, "guess"),
        ({"executor": "tcp"}, "cannot run tasks"),
        ({"threshold": 0}, "threshold"),
        ({"images": []}, "no new images"),
        ({}, "candidates.ecsv exists"),
    ],
)
def test_bad_requests_are_refused_before_any_work(night, tmp_path, options, message):
    (tmp_path / "candidates.ecsv").write_text("mine")
    with pytest.raises(AstrozogyError, match=message):
        search(**{"images": night[0], "reference": night[1], "output": tmp_path, **options})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0, 9), st.integers(0, 3)), max_size=25))
def test_an_object_is_compact_and_has_one_detection_in_an_image(rows):
    rows = np.reshape(rows, (-1, 3))
    objects = group(rows[:, :2], np.full(len(rows), 2.0), rows[:, 2])
    assert set(objects) == set(range(len(set(objects))))
    for members in (rows[objects == number] for number in set(objects)):
        assert len(set(members[:, 2])) == len(members)
        assert np.hypot(*(members[:, :2] - members[0, :2]).T).max() <= 2
