import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Angle, SkyCoord
from astropy.table import QTable
from hypothesis import given, settings
from hypothesis import strategies as st

from astrozogy import AstrozogyError, AstrozogyWarning, write_table
from astrozogy._survey.targets import as_targets, parse_target

PLAIN = "name,ra,dec\nSN é,187.5,-0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "targets.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return as_targets(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        "sep=;\nName;RA;DEC\n;;\nSN é;187,5;-0,25\n;;\n",
        'My targets: RA, Dec\n\nDec (J2000),Object,R.A.\n"-0,25",SN\xa0é,"187,5"\n',
        '# name ra dec\n# struck 1 2\n"SN é" 12:30:00 -00:15:00',
        'name ra dec mag\n"SN é" 12 30 00.0 -00 15 00 17\n',
        "name,ra,dec\nSN é,12h30m00s,\u221200°15\u203200\u2033\n",
        "name,ra,dec\nSN é,187d30m,-0d15m\n",
        "name,RA (hours),Dec (deg)\nSN é,12.5,-0.25\n",
        "name,RA (deg),Dec\nSN é,187:30:00,-0:15\n",
        "Name|RAJ2000|DEJ2000\n |h|deg\n----|---|---\nSN é|12.5|-.25\n",
        "SN é,12:30:00,-00:15:00\n",
        'name,ra,dec,\n"=""SN é""",1.875E2,\'-0.25,\n',
        PLAIN + PLAIN,
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(read, content):
    (target,) = read(content)
    assert target.name == "SN é"
    assert target.sky == pytest.approx((187.5, -0.25))


def test_a_code_page_is_read_with_a_warning(read):
    with pytest.warns(AstrozogyWarning, match="Line 2 .* Windows-1252"):
        assert read(PLAIN.encode("cp1252")) == read(PLAIN)


@pytest.mark.parametrize("row", ["Total,187.5,-0.25", "Grand total:,,", ",AVERAGE,3"])
def test_a_row_of_totals_is_not_a_target(read, row):
    with pytest.warns(AstrozogyWarning, match="line 3 .* left out"):
        assert read(PLAIN + row) == read(PLAIN)


@pytest.mark.parametrize("row", ['"1,234.5",7.25', '"1.234,5","7,25"', "1 234.5,7.250"])
def test_pixels_may_have_their_digits_grouped(read, row):
    assert read(f"X,Y\n{row}")[0].pixel == (1234.5, 7.25)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "does not say which columns"),
        ("a,10.5,20.5\n", "does not say which columns"),
        ("name,ra,dec\n", "empty"),
        ("name,ra,dec\na,187,5,-0,25\n", "has 3 columns, but line 2"),
        ("name x y mag\na 1 2\n", "has 4 columns, but line 2"),
        ("name,ra,dec\n\na,12:30:00 PM,5\n", "line 3 .* ra = '12:30:00 PM'"),
        ("ra,dec\n25:00:00,5\n", "24 hours"),
        ("ra,dec\n12:70:00,5\n", "60 minutes"),
        ("ra,dec\n5,187\n", "-90 and 90"),
        ("x,y\n5,inf\n", "not a number"),
        ("name,x,y\na,,\n", "no position in line 2"),
        ('x,y\n"1,234",5\n', "1.234 or 1234"),
        ("name,x,y\na,1,2\na,3,4\n", "2 different targets are named 'a'"),
        (b"PK\3\4", "workbook"),
        (b"\x89PNG\0\0\1", "not a list"),
        (b"SIMPLE  = junk", "cannot be read as a table"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(AstrozogyError, match=message):
        read(content)


@pytest.mark.parametrize("ending", ["ecsv", "fits", "csv", "vot"])
def test_the_table_of_a_search_gives_a_target_for_each_object(searched, tmp_path, ending):
    table = searched[0].candidates
    write_table(table, tmp_path / f"a.{ending}")
    targets = as_targets(tmp_path / f"a.{ending}")
    assert sorted(int(target.name) for target in targets) == sorted(set(table["object"]))
    first = next(target for target in targets if target.name == "1")
    assert first.pixel == pytest.approx((table["reference_x"][0], table["reference_y"][0]))
    assert first.sky[0] == pytest.approx(table["sky_coord"][0].ra.deg, abs=1e-9)


def test_objects_give_targets():
    sky = SkyCoord([10, 20], [30, 40], unit="deg")
    table = QTable({"RA": sky.ra.to(u.rad), "Dec": sky.dec})
    for targets in (sky, list(sky), {"a": sky[0], "b": sky[1]}, table):
        np.testing.assert_allclose([t.sky for t in as_targets(targets)], [[10, 30], [20, 40]])


@pytest.mark.parametrize(
    "targets",
    [None, [], [1, 2, 3], [(1, np.nan)], [1, 2] * u.deg, QTable({"a": [1]}), "none.csv", "."],
)
def test_other_things_are_refused(targets):
    with pytest.raises(AstrozogyError):
        as_targets(targets)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(0, 359.9), st.floats(-90, 90), st.sampled_from([":", " ", "fromunit"]))
def test_sexagesimal_agrees_with_astropy(ra, dec, separator):
    cells = {
        "ra": Angle(ra, u.deg).to_string(u.hourangle, sep=separator, precision=5),
        "dec": Angle(dec, u.deg).to_string(sep=separator, precision=4),
    }
    assert parse_target("", cells).sky == pytest.approx((ra, dec), abs=1e-6)
