"""A night's folder: choosing its frames, and applying its bias, dark and flat frames."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from survey_scenes import SHAPE, TRANSIENT, VISITS, near, wcs_of, write_image

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperCoadd
from astrozogy._cli import main
from astrozogy._read.folders import frames_in

RNG = np.random.default_rng(0)
BIAS = 1000 + RNG.normal(0, 20, SHAPE)
CURRENT = 0.2 + 30 * (RNG.uniform(size=SHAPE) < 0.01)
RESPONSE = np.linspace(0.7, 1.3, SHAPE[1]) * RNG.normal(1, 0.03, SHAPE)
RESPONSE /= np.median(RESPONSE)
SKY = 500 + RNG.normal(0, 20, SHAPE)


def raw(light, seconds, **cards):
    counts = np.minimum(BIAS + CURRENT * seconds + RESPONSE * light, 65535).round()
    return CCDData(counts.astype(np.uint16), unit="adu", meta={"EXPTIME": seconds, **cards})


def calibrations():
    return {
        "bias": [raw(0, 0, IMAGETYP="Bias Frame")] * 3,
        "dark": [raw(0, 100, IMAGETYP="DARK")] * 3,
        "flat": [raw(n * 1e4, 5, IMAGETYP="Flat Field", FILTER="V") for n in (1, 2, 3)],
    }


def write(folder, name, pointing=None, **cards):
    header = fits.Header(cards)
    if pointing is not None:
        header.update(wcs_of().to_header(), CRVAL1=pointing)
    fits.writeto(folder / name, np.zeros((8, 8), np.int16), header)


def names(paths):
    return [path.replace("\\", "/").rpartition("/")[2] for path in paths]


def test_calibration_frames_restore_the_sky_and_change_no_input():
    image, frames = raw(SKY, 60, FILTER="V"), calibrations()
    before = image.data.copy()
    frames["dark"][0] = raw(9000 * (RNG.uniform(size=SHAPE) < 0.01), 100)  # Cosmic rays.
    frames["flat"] += [raw(2e4 / RESPONSE, 5, FILTER="R")] * 2
    assert abs(Exposure(image, **frames).data - SKY).max() < 2
    assert np.array_equal(image.data, before)
    assert "SUBBIAS" not in image.meta


@pytest.mark.parametrize("holds_bias", [True, False])
def test_masters_are_not_calibrated_twice(holds_bias):
    dark = CCDData(CURRENT * 100 + holds_bias * BIAS, unit="adu", meta={"EXPTIME": 100})
    exposure = Exposure(raw(SKY, 60), bias=BIAS, dark=dark, flat=2e4 * RESPONSE)
    assert abs(exposure.data - SKY).max() < 1


def test_without_a_bias_the_dark_of_the_same_time_is_used_or_a_warning_given():
    darks = [raw(0, 100), raw(0, 60)]
    assert abs(Exposure(raw(SKY, 60), dark=darks).data - SKY * RESPONSE).max() < 1.1
    with pytest.warns(AstrozogyWarning, match="scaled from 100 to 200 s.*bias="):
        Exposure(raw(SKY, 200), dark=darks)


def test_a_frame_that_is_already_reduced_is_left_as_it_is():
    done = CCDData(SKY, unit="adu", meta={"EXPTIME": 60, "CALSTAT": "BDF"})
    with pytest.warns(AstrozogyWarning, match="already corrected"):
        np.testing.assert_allclose(Exposure(done, **calibrations()).data, SKY, rtol=1e-6)


def test_saturated_and_dead_pixels_stay_masked_after_the_flat():
    light, flat = SKY.copy(), RESPONSE.copy()
    light[20:24, 150:154] = light[90:94, 10:14] = 1e6
    flat[70, 70] = 0
    mask = Exposure(raw(light, 60), bias=BIAS, dark=raw(0, 60), flat=flat, psf=3).mask
    assert mask[light == 1e6].all()
    assert mask[70, 70]
    assert mask.mean() < 0.02


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ({"bias": np.zeros((20, 20))}, "170 x 150 pixels, but the bias has 20 x 20"),
        ({"flat": raw(1e4, 5, FILTER="R")}, "filter of the image is V, but there are flats for R"),
        ({"flat": np.zeros(SHAPE)}, "holds no light"),
        ({"dark": []}, "no dark frames"),
    ],
)
def test_calibration_frames_that_do_not_fit_are_refused(frames, message):
    with pytest.raises(AstrozogyError, match=message):
        Exposure(raw(SKY, 60, FILTER="V"), **frames)


def test_unmarked_frames_are_taken_for_darks_only_from_a_folder_of_that_name(tmp_path_factory):
    folders = [tmp_path_factory.mktemp(name) for name in ("Darks", "night")]
    for folder in folders:
        raw(0, 60).write(folder / "a.fits")
    assert abs(Exposure(raw(0, 60), dark=folders[0]).data).max() == 0
    with pytest.raises(AstrozogyError, match="no frame marked as a dark"):
        Exposure(raw(0, 60), dark=folders[1])


def test_a_folder_gives_only_its_science_frames(tmp_path):
    for name in ("a.fits", "b.FIT", "c.fits.gz", "._a.fits", "a.weight.fits", "dark_300s_001.fit"):
        write(tmp_path, name, OBJECT="Dark Shark")
    write(tmp_path, "d.fits", IMAGETYP="zero")
    write(tmp_path, "e.fits", IMAGETYP="object", OBJECT="Dome flat V")
    write(tmp_path, "f.fits", ZOGYTYPE="coadd")
    fits.BinTableHDU.from_columns([fits.Column("a", "E")]).writeto(tmp_path / "stars.fits")
    dark = fits.CompImageHDU(np.zeros((8, 8), np.int16), fits.Header({"OBSTYPE": "DARK"}))
    dark.writeto(tmp_path / "g.fits.fz")
    assert names(frames_in(tmp_path)) == ["a.fits", "b.FIT", "c.fits.gz"]
    assert names(frames_in(tmp_path, besides=[[tmp_path / "a.fits"]])) == ["b.FIT", "c.fits.gz"]


@pytest.mark.parametrize(
    ("other", "where"),
    [({"FILTER": "v"}, "FILTER=v"), ({"OBJECT": "M 33", "pointing": 20}, "OBJECT=M 33")],
)
def test_a_mixed_folder_is_refused_but_a_stray_is_left_out(tmp_path, capsys, other, where):
    cards = {"FILTER": "V", "OBJECT": "M 31", "pointing": 150}
    for n in range(3):
        write(tmp_path, f"a{n}.fits", **cards)
    write(tmp_path, "b0.fits", **cards | other)
    with pytest.warns(AstrozogyWarning, match="Left out b0.fits"):
        assert len(frames_in(tmp_path)) == 3
    write(tmp_path, "b1.fits", **cards | other)
    assert main(["search", str(tmp_path), "-o", str(tmp_path / "out")]) == 1
    error, (keyword, value) = capsys.readouterr().err, where.split("=")
    assert f"3 with {keyword} = {cards[keyword]}; 2 with {keyword} = {value}" in error
    assert "--where FILTER=V" in error or "--where 'OBJECT=M 31'" in error
    assert names(frames_in(tmp_path, {keyword: value})) == ["b0.fits", "b1.fits"]
    with pytest.raises(AstrozogyError, match=f"No frame has {keyword} = x. Choose from"):
        frames_in(tmp_path, {keyword: "x"})


def test_fields_are_told_apart_by_pointing_before_name(tmp_path):
    for n, name in enumerate(["SN 2020a", "SN 2020a", "NGC 1", "NGC 1"]):
        write(tmp_path, f"a{n}.fits", 150, OBJECT=name)
    assert len(frames_in(tmp_path)) == 4
    for n in range(2):
        write(tmp_path, f"b{n}.fits", 20, OBJECT="SN 2020a")
    with pytest.raises(AstrozogyError, match="several filters or fields"):
        frames_in(tmp_path)


def test_one_command_takes_a_raw_night_to_its_objects(tmp_path, capsys):
    night = tmp_path / "night"
    for n, visit in enumerate(VISITS):
        light, header = fits.getdata(write_image(night / f"v{n}.fits", visit), header=True)
        header.update(BUNIT="adu", EXPTIME=60, FILTER="V")
        fits.writeto(night / f"v{n}.fits", raw(light, 60).data, header, overwrite=True)
    for step, frames in calibrations().items():
        for n, frame in enumerate(frames):
            frame.write(night / f"{step[0]}{n}.fits")
    before = {path: path.read_bytes() for path in night.iterdir()}
    steps = [word for step in calibrations() for word in (f"--{step}", str(night))]
    assert main(["search", str(night), "-o", str(tmp_path / "out"), *steps]) == 0
    assert "Objects: 2." in capsys.readouterr().out
    objects = QTable.read(tmp_path / "out/objects.ecsv")
    assert len(near(objects, np.add(TRANSIENT, VISITS[0].shift))) == 1
    assert {path: path.read_bytes() for path in night.iterdir()} == before
    coadd = ProperCoadd(night, exposure=dict.fromkeys(calibrations(), night))
    assert coadd.frames["name"].tolist() == ["v0.fits", "v1.fits", "v2.fits"]
