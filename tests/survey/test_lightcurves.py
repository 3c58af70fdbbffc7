import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation
from astropy.timeseries import TimeSeries
from ccdproc import ImageFileCollection
from survey_scenes import (
    BLANK,
    REFERENCE,
    TRANSIENT,
    VARIABLE,
    VARIABLE_FLUX,
    VISITS,
    wcs_of,
    write_image,
)

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, Flag, ProperCoadd, lightcurve
from astrozogy._common.simulation import Moffat, observe, render, scatter_stars


def rows_of(table, target):
    return table[table["target"] == target]


def test_fluxes_are_on_the_scale_of_the_reference_in_order_of_time(curves):
    truths = {
        "transient": [visit.transient for visit in VISITS],
        "variable": [visit.variation for visit in VISITS],
        "blank": [0, 0, 0],
    }
    for target, truth in truths.items():
        rows = rows_of(curves, target)
        assert rows["time"].mjd.tolist() == [visit.mjd for visit in VISITS]
        assert np.all(abs(rows["flux"].to_value(u.electron) - truth) < 4 * rows["flux_err"].value)
        assert rows["detected"].tolist() == [flux != 0 for flux in truth]
    total = rows_of(curves, "variable")["total_flux"].value
    assert total == pytest.approx(np.add(VARIABLE_FLUX, truths["variable"]), rel=0.05)


def test_limits_and_magnitudes_exclude_each_other(curves):
    before, peak, _ = rows_of(curves, "transient")
    assert u.isclose(before["upper_limit"], max(before["flux"], 0) + 3 * before["flux_err"])
    assert before["mag_limit"] == pytest.approx(27 - 2.5 * np.log10(before["upper_limit"].value))
    assert peak["mag"] == pytest.approx(27 - 2.5 * np.log10(8000), abs=0.06)
    assert np.isnan([before["mag"], peak["mag_limit"], peak["upper_limit"].value]).all()


def test_it_is_a_time_series(curves):
    series = TimeSeries(rows_of(curves, "variable"))
    assert series.fold(2 * u.day).time.jd == pytest.approx([0, -1, 0])


def test_sky_targets_a_collection_and_other_units_give_the_same(night, curves, tmp_path):
    write_image(tmp_path / "a.fits", VISITS[1], BUNIT="1000 electron")
    images = ImageFileCollection(tmp_path)
    table = lightcurve(images, night[1], wcs_of().pixel_to_world(*TRANSIENT).galactic)
    assert [table["x"][0], table["y"][0]] == pytest.approx(TRANSIENT)
    expected = rows_of(curves, "transient")["flux"][1]
    assert u.allclose(table["flux"], expected, rtol=0.02)


def test_a_coadd_can_be_the_reference(night):
    images, reference = night
    table = lightcurve(images[1], ProperCoadd([reference, images[0]], reject=False), TRANSIENT)
    assert abs(table["flux"][0].value - 8000) < 4 * table["flux_err"][0].value


def test_bad_images_missing_times_and_distant_targets_are_reported(night, tmp_path):
    images = [write_image(tmp_path / "undated.fits", VISITS[0], dated=False), "none.fits"]
    with pytest.warns(AstrozogyWarning) as caught:
        table = lightcurve([*images, night[0][1]], night[1], [VARIABLE, (900, 20)])
    messages = " ".join(str(warning.message) for warning in caught)
    for expected in ("not cover target2", "Left out none.fits", "No time is known for undated"):
        assert expected in messages
    assert list(table.meta["failed"]) == ["none.fits"]
    assert table["time"].mask.tolist() == [False, True] * 2
    assert len(TimeSeries(table)) == 4
    assert np.isnan(table["flux"]).tolist() == [False, False, True, True]
    assert all(Flag.NO_DATA in Flag(int(bits)) for bits in table["flags"][2:])


def test_targets_that_cannot_be_placed_are_refused(night, tmp_path):
    images, reference = night
    sky = wcs_of().pixel_to_world(*TRANSIENT)
    with pytest.raises(AstrozogyError, match="has no WCS"):
        lightcurve(images, write_image(tmp_path / "bare.fits", REFERENCE, wcs=False), sky)
    with pytest.raises(AstrozogyError, match="No target"):
        lightcurve(images, reference, sky.directional_offset_by(0, 180 * u.deg))
    with pytest.raises(AstrozogyError, match="grid"):
        lightcurve(images, reference, sky, grid="new")


def test_barycentric_dates_agree_with_astropy(curves):
    centre = EarthLocation(0 * u.m, 0 * u.m, 0 * u.m)
    delay = curves["time"].light_travel_time(curves["sky_coord"], location=centre)
    assert abs(curves["bjd"] - (curves["time"].tdb + delay).jd).max() * 86400 < 1e-3


def test_without_a_sky_position_there_is_no_barycentric_date(night, tmp_path):
    bare = write_image(tmp_path / "bare.fits", REFERENCE, wcs=False)
    assert lightcurve(night[0][1], bare, TRANSIENT)["bjd"].mask.tolist() == [True]


def test_targets_that_are_off_are_reported_or_recentred(night, curves):
    star = tuple(Exposure(night[1]).stars[3]["x", "y"])
    truths = {"transient": TRANSIENT, "variable": VARIABLE, "star": star, "blank": BLANK}
    typed = {name: np.add(position, (0.9, -1.1)) for name, position in truths.items()}
    with pytest.warns(AstrozogyWarning, match="(.* by 1.[345] pixels){3}, which.*recenter=True"):
        lightcurve(*night, typed)
    table = lightcurve(*night, typed, recenter=True)
    for name, position in (truths | {"blank": typed["blank"]}).items():
        assert tuple(rows_of(table, name)[0]["x", "y"]) == pytest.approx(position, abs=0.1)
    for name in ("transient", "variable"):
        found, expected = rows_of(table, name), rows_of(curves, name)
        assert np.all(abs(found["total_flux"] - expected["total_flux"]) < 0.5 * found["flux_err"])


def test_of_a_star_and_a_transient_beside_it_the_nearer_is_taken():
    rng = np.random.default_rng(0)
    stars = [*scatter_stars((128, 128), 20, rng, 1e4, 1e5), (64, 64, 2e4)]
    new, reference = (
        observe(render((128, 128), [*stars, (66.2, 64.5, flux)], Moffat(3)), rng)
        for flux in (2e4, 0)
    )
    new.meta["MJD-AVG"] = 60_000.0
    table = lightcurve([new], reference, [(65.4, 64), (64.5, 64)], recenter=True)
    np.testing.assert_allclose([table["x"], table["y"]], [(66.2, 64), (64.5, 64)], atol=0.15)


def test_without_a_reference_no_image_is_subtracted_from_itself(night):
    images = [night[1], *night[0]]
    table = lightcurve(images, None, {"transient": TRANSIENT, "variable": VARIABLE})
    cases = ("transient", "transient", 0), ("variable", "variation", VARIABLE_FLUX)
    for name, change, beneath in cases:
        rows = rows_of(table, name)
        truth = np.array([getattr(visit, change) for visit in (REFERENCE, *VISITS)])
        tolerance = 4 * rows["flux_err"].value
        assert np.all(abs(rows["flux"].value - (truth - np.median(truth))) < tolerance)
        assert np.all(
            abs(rows["total_flux"].value - (truth + beneath)) < tolerance + 0.02 * beneath
        )
