"""What the formats of tables demand. The tables of a search are in tests/survey."""

from xml.etree import ElementTree

import pytest
from astropy.table import QTable, Table
from astropy.time import Time

from astrozogy import write_table


def test_the_identifiers_in_a_votable_are_unique(tmp_path):
    columns = {"fwhm": [3.0], "a b": [1.0], "a_b": [2.0], "a-b": [3.0], "a/b": [4.0]}
    table = Table(columns, meta={"fwhm": 3.0, "c d": 1, "c_d": 2})
    write_table(table, tmp_path / "table.vot")
    found = [each.get("ID") for each in ElementTree.parse(tmp_path / "table.vot").iter()]
    found = list(filter(None, found))
    assert found[:2] == ["fwhm", "a_b"]
    assert len(found) == len(set(found))
    back = Table.read(tmp_path / "table.vot", use_names_over_ids=True)
    assert {name: list(back[name]) for name in back.colnames} == columns


@pytest.mark.parametrize("ending", ["csv", "fits"])
def test_each_column_of_times_has_its_own_mjd(tmp_path, ending):
    dates = {"": 60000.5, "first_": 60001.5, "last_": 60002.5}
    table = QTable({f"{key}time": Time([mjd], format="mjd") for key, mjd in dates.items()})
    write_table(table, path := tmp_path / f"table.{ending}")
    assert {key: Table.read(path)[f"{key}mjd"][0] for key in dates} == dates
