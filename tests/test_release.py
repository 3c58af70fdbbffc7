"""Programs written for version 0.1.0 keep working, and the files that it wrote keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_files as scene
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable, Table
from release_files import MJD, TRANSIENT, ZERO_POINT

import astrozogy
from astrozogy import Exposure, ProperCoadd, ProperSubtraction

FOLDER = Path(__file__).parent / "release_0.1.0"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
X, Y, FLUX = TRANSIENT


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return scene.results(tmp_path_factory.mktemp("today"))


def still_serves(parameters, released):
    """Tell whether every call that fitted the released parameters means the same with these."""
    positional = [each for each in parameters if each[0] != "*"]
    for place, old in enumerate(released):
        if old[0] == "*":
            kept = old in parameters or old[1:] in positional
        else:
            # A parameter that was required may have gained a default.
            kept = place < len(positional) and old in (
                positional[place],
                positional[place].split("=")[0],
            )
        if not kept:
            return False
    names = {each.lstrip("*").split("=")[0] for each in released}
    return all("=" in each or each[:2] == "**" or each.lstrip("*") in names for each in parameters)


def test_the_comparison_of_parameters_tells_a_break_from_an_addition():
    released = ["a", "b=1", "*c=2"]
    assert still_serves(["a=None", "b=1", "c=2", "*d=3", "**more"], released)
    for broken in (["a", "b=1"], ["a", "*b=1", "*c=2"], ["a", "b=0", "*c=2"], [*released, "*d"]):
        assert not still_serves(broken, released)


def test_every_name_and_argument_remains():
    names = scene.public_names()
    assert set(RELEASED["names"]) - set(names) == set()
    assert not [
        n for n, old in RELEASED["names"].items() if old and not still_serves(names[n], old)
    ]


def test_every_flag_keeps_its_value():
    assert {name: astrozogy.Flag[name].value for name in RELEASED["flags"]} == RELEASED["flags"]


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_option_of_a_command_remains(command):
    assert set(RELEASED["commands"][command]) - set(scene.options_of(command)) == set()


@pytest.mark.parametrize("table", RELEASED["columns"])
def test_every_column_remains(today, table):
    assert set(RELEASED["columns"][table]) - set(today[2][table].colnames) == set()


@pytest.mark.parametrize("kind", ["difference", "coadd"])
def test_a_product_keeps_its_extensions_and_cards(today, kind, tmp_path):
    today[kind == "coadd"].write(tmp_path / "new.fits")
    with fits.open(FOLDER / f"{kind}.fits.gz") as old, fits.open(tmp_path / "new.fits") as new:
        assert {hdu.name for hdu in old} - {hdu.name for hdu in new} == set()
        assert set(old[0].header) - set(new[0].header) == set()


def test_a_released_difference_opens():
    path = FOLDER / "difference.fits.gz"
    difference, plain = Exposure(path), CCDData.read(path)
    np.testing.assert_array_equal(difference.data, plain.data)
    np.testing.assert_allclose(difference.noise, plain.uncertainty.array, rtol=1e-5)
    np.testing.assert_allclose(difference.psf_at(X, Y), plain.psf, atol=1e-9)
    assert difference.unit == u.electron
    assert difference.wcs.world_to_pixel(scene.wcs().pixel_to_world(X, Y)) == pytest.approx((X, Y))
    assert Exposure(f"{path}[FLUX]").data[int(Y), int(X)] == pytest.approx(FLUX, rel=0.1)


def test_a_released_coadd_is_a_reference_and_lends_its_zero_point():
    new = Exposure(scene.image(1, TRANSIENT).data * u.electron, psf=scene.FWHM)
    (row,) = ProperSubtraction(new, FOLDER / "coadd.fits.gz", registration="none").find_candidates()
    assert (row["x"], row["y"]) == pytest.approx((X, Y), abs=0.3)
    assert row["mag"] == pytest.approx(ZERO_POINT - 2.5 * np.log10(FLUX), abs=0.15)


def test_a_released_coadd_takes_more_frames():
    old = CCDData.read(FOLDER / "coadd.fits.gz")
    new = ProperCoadd([FOLDER / "coadd.fits.gz", scene.exposure(6)], registration="none").combine()
    assert (new.meta["NCOMBINE"], new.meta["MJD-AVG"]) == (3, pytest.approx(MJD, abs=1e-6))
    # That version called every zero point AB, which this one's was not known to be.
    assert (new.meta["MAGZP"], new.meta.get("MAGSYS")) == (ZERO_POINT, None)
    gain = np.median(old.uncertainty.array) / np.median(new.uncertainty.array)
    assert gain == pytest.approx(np.sqrt(3 / 2), rel=0.1)


@pytest.mark.parametrize("ending", scene.TABLE_ENDINGS)
def test_released_candidates_are_targets(ending):
    targets = FOLDER / f"candidates.{ending}"
    new, reference = scene.exposure(1, TRANSIENT), scene.exposure(3)
    (row,) = astrozogy.lightcurve([new], reference, targets, registration="none")
    assert row["flux"].value == pytest.approx(FLUX, rel=0.15)


def test_a_released_light_curve_is_drawn_and_converted(tmp_path):
    pytest.importorskip("matplotlib")
    table = QTable.read(FOLDER / "lightcurve.ecsv")
    assert astrozogy.plot.lightcurves(table).axes
    astrozogy.write_table(table, tmp_path / "curve.csv")
    assert Table.read(tmp_path / "curve.csv")["mjd"][0] == MJD


def test_a_search_goes_on_in_a_released_folder(tmp_path):
    folder = shutil.copytree(FOLDER / "search", tmp_path / "search")
    before = {path.name for path in folder.iterdir()}
    result = scene.search(folder, seeds=(1, 2))
    assert list(result.candidates["detections"]) == [2, 2]
    assert result.images["products"][0] in before
    assert len(list(folder.glob("*.fits"))) == 2
    assert set(scene.search(folder, seeds=(1, 2)).images["status"]) == {"skipped"}
