import csv

import numpy as np
import pytest
from astropy.io import votable
from astropy.table import QTable, Table

from astrozogy import AstrozogyError, write_table
from astrozogy._survey.targets import as_targets


@pytest.mark.parametrize("ending", ["ecsv", "FITS", "fits.gz", "csv", "vot", "xml"])
@pytest.mark.parametrize("rows", [slice(None), slice(0)])
@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_light_curves_survive_each_format(curves, tmp_path, ending, rows):
    path, table = tmp_path / f"a.{ending}", curves[rows]
    write_table(table, path)
    read = Table.read(path)
    assert read["flux"].tolist() == table["flux"].value.tolist()
    assert read["target"].tolist() == table["target"].tolist()
    if ending != "ecsv":
        assert read["mjd"].tolist() == table["time"].mjd.tolist()
        assert read["dec"].tolist() == table["sky_coord"].dec.deg.tolist()
    if ending != "csv":
        assert str(read["flux"].unit) == "electron"
        is_xml = ending in ("vot", "xml")
        meta = (
            {each.name: each.value for each in votable.parse(path).infos} if is_xml else read.meta
        )
        assert int(meta["ZOGYFMT"]) == 1
    assert "ZOGYFMT" not in curves.meta


@pytest.mark.parametrize("ending", ["ecsv", "fits", "csv", "vot"])
def test_any_name_of_a_file_can_be_written(tmp_path, ending):
    name = "a\udcff\x1b<&.fits"
    write_table(
        QTable({"image": [name], "x": [1]}, meta={"ZOGYREF": name}), tmp_path / f"a.{ending}"
    )
    options = {"encoding": "utf-8-sig"} if ending == "csv" else {}
    (read,) = Table.read(tmp_path / f"a.{ending}", **options)["image"]
    assert read.startswith("a\\udcff")
    assert read.endswith("<&.fits")


def test_regions_are_on_the_sky_or_count_pixels_from_one(subtraction, tmp_path):
    table = subtraction.find_candidates()
    write_table(table, tmp_path / "sky.reg")
    assert f"icrs\npoint({table['sky_coord'][0].ra.deg:.7f}," in (tmp_path / "sky.reg").read_text()
    write_table(QTable({"x": [0.0], "y": [9.5], "target": ["a};\nb"]}), tmp_path / "pixels.reg")
    *_, system, point = (tmp_path / "pixels.reg").read_text().splitlines()
    assert system == "image"
    assert point.startswith("point(1.000,10.500)")
    assert point.endswith("text={a b}")


def test_names_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    risky = ["=1+1", "+49 1", "-x", "@a", "007", "1E5", "3-4", "MAR1", "TRUE", "'a", "12:30"]
    safe = ["SN 2024abc", "2024abc", "é, β", "M31"]
    names, path = risky + safe, tmp_path / "a.csv"
    write_table(
        QTable({"target": names, "x": -np.arange(len(names)) - 1.0, "y": np.ones(len(names))}), path
    )
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert [row["target"] for row in rows] == [f"'{name}" for name in risky] + safe
    assert rows[0]["x"] == "-1.0"
    assert [target.name for target in as_targets(path)] == names


def test_text_that_fits_cannot_hold_is_escaped(tmp_path):
    write_table(QTable({"target": ["é"]}, meta={"ZOGYREF": "ü.fits"}), tmp_path / "a.fits")
    assert Table.read(tmp_path / "a.fits")["target"][0] == "\\xe9"


def test_a_refusal_leaves_the_folder_as_it_was(tmp_path):
    (tmp_path / "a.reg").write_text("mine")
    table = QTable({"flux": [1.0]})
    for name, overwrite, message in [
        ("a.txt", True, "which format"),
        ("a.reg", False, "exists"),
        ("a.reg", True, "no positions"),
    ]:
        with pytest.raises(AstrozogyError, match=message):
            write_table(table, tmp_path / name, overwrite=overwrite)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
