import gc
import os
import pickle
import tempfile
import tracemalloc
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from coadd_scenes import (
    SEEING,
    SHAPE,
    SKY,
    STARS,
    NoStars,
    Pointing,
    SamePixels,
    aperture_ratio,
    dithered,
    frame,
    known,
    leftover,
    star_field,
)
from scipy import signal

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperCoadd
from astrozogy._common.simulation import Moffat, draw, render


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    for index, image in enumerate(dithered()):
        image.write(folder / f"{index}.fits")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def whole(paths):
    return ProperCoadd(paths, workers=1)


@pytest.fixture(scope="module")
def expected(whole):
    return whole.combine()


@pytest.fixture(scope="module")
def earlier(paths):
    return ProperCoadd(paths[:3])


@pytest.fixture(scope="module")
def good_pair():
    return [Exposure(image) for image in dithered()[:2]]


def assert_alike(one, other, sigmas):
    assert np.std((one.data - other.data) / one.uncertainty.array) <= sigmas


@pytest.mark.parametrize("kind", ["list", "generator", "collection", "exposures"])
def test_every_kind_of_iterable_gives_the_same(kind, paths, expected):
    from ccdproc import ImageFileCollection

    images = {
        "list": dithered,
        "generator": lambda: (image for image in dithered()),
        "collection": lambda: ImageFileCollection(paths[0].parent),
        "exposures": lambda: map(Exposure, paths),
    }[kind]()
    assert_alike(ProperCoadd(images, workers=3).combine(), expected, 1e-3)


def test_inputs_and_results_are_not_shared():
    images = dithered()[:2]
    before = [image.data.copy() for image in images]
    coadd = ProperCoadd(images)
    coadd.combine().data[:] = 0
    assert coadd.combine().data.any()
    np.testing.assert_array_equal([image.data for image in images], before)


def test_a_coadd_is_taken_wherever_an_image_is(earlier):
    exposure, result = Exposure(earlier, gain=3), earlier.combine()
    np.testing.assert_array_equal(exposure.data, result.data)
    np.testing.assert_allclose(exposure.psf_at(110, 100), result.psf, atol=1e-4)
    assert exposure.gain == 3


def test_arguments_hold_for_every_frame_but_a_coadd(paths, earlier):
    with pytest.warns(AstrozogyWarning, match="The PSF given for"):
        table = ProperCoadd([earlier.combine(), paths[3]], exposure={"psf": 7}).frames
    assert table["fwhm"][0] < 3.5 < 6.5 < table["fwhm"][1]
    stated = {"psf": 7, "hdu": 0, "gain": None}
    with pytest.warns(AstrozogyWarning, match="The PSF given for"):
        table = ProperCoadd(paths[:2], exposure=stated, executor=Recording()).frames
    np.testing.assert_allclose(table["fwhm"], 7, rtol=0.05)


def test_header(expected):
    header = expected.meta
    assert (header["NCOMBINE"], header["EXPTIME"]) == (4, 120)
    assert header["MJD-AVG"] == pytest.approx(60021.5, abs=0.1)
    assert [header[f"IMCMB00{n}"] for n in (1, 4)] == ["0.fits", "3.fits"]
    assert "GAIN" not in header
    assert expected.unit == u.electron


def test_the_order_changes_only_grid_and_scale():
    images, grid = dithered(), (Pointing(3.3, 1, 2).wcs, SHAPE)
    images[3].data *= 2
    images[3].meta["GAIN"] = 0.5
    images[3].wcs.wcs.crpix += 1.5
    forward, backward = (ProperCoadd(each, grid=grid).combine() for each in (images, images[::-1]))
    backward.data /= np.sum(backward.data * forward.data) / np.sum(forward.data**2)
    assert_alike(forward, backward, 0.15)
    stars = np.column_stack([Pointing(3.3, 1, 2)(STARS[:, :2]), STARS[:, 2]])
    assert abs(leftover(forward, stars, tolerance=0.03)).max() < 5


@pytest.mark.parametrize("given_as", ["file", "object", "ccddata"])
def test_frames_are_added_to_an_earlier_coadd(given_as, paths, earlier, whole, tmp_path):
    earlier.write(tmp_path / "earlier.fits")
    start = {"file": tmp_path / "earlier.fits", "object": earlier, "ccddata": earlier.combine()}
    coadd = ProperCoadd([start[given_as], paths[3]])
    result, expected = coadd.combine(), whole.combine()
    assert_alike(result[15:-15, 15:-15], expected[15:-15, 15:-15], 0.2)
    assert [result.meta[key] for key in ("NCOMBINE", "EXPTIME", "IMCMB002")] == [4, 120, "1.fits"]
    assert result.meta["MJD-AVG"] == pytest.approx(expected.meta["MJD-AVG"], abs=0.1)
    assert coadd.coverage[100, 100] == 4
    if given_as != "ccddata":
        assert np.mean(coadd.coverage == whole.coverage) > 0.995


def test_a_frame_is_not_added_to_a_coadd_that_holds_it(expected):
    with pytest.warns(AstrozogyWarning, match="frame 1 .* already in frame 0"):
        assert ProperCoadd([expected, dithered()[2]]).combine().meta["NCOMBINE"] == 4


def test_the_file_holds_everything(paths, tmp_path):
    path = tmp_path / "coadd.fits"
    with pytest.warns(AstrozogyWarning, match="left out"):
        (coadd := ProperCoadd([*paths[:2], tmp_path / "é.fits"])).write(path)
    read, combined = CCDData.read(path), coadd.combine()
    np.testing.assert_array_equal(read.data, combined.data)
    np.testing.assert_array_equal(read.uncertainty.array, combined.uncertainty.array)
    np.testing.assert_array_equal(fits.getdata(path, "COVERAGE"), coadd.coverage)
    assert fits.getdata(path, "FRAMES")["used"].tolist() == [True, True, False]
    assert read.wcs.pixel_to_world(5, 6).separation(Pointing().wcs.pixel_to_world(5, 6)).deg < 1e-9
    with pytest.raises(FileExistsError):
        coadd.write(path)


OTHER_FIELD = star_field(seed=5, spacing=27)
UNUSABLE = {
    "missing": lambda: "no such file.fits",
    "masked": lambda: np.full(SHAPE, np.nan),
    "overcast": lambda: frame(3, 9, scale=0),
    "overcast, with a PSF": lambda: Exposure(frame(3, 9, scale=0), psf=3),
    "clouded": lambda: frame(3, 9, scale=0.012),
    "another field": lambda: frame(3, 9, stars=OTHER_FIELD),
    "next field": lambda: frame(3, 9, Pointing(300, 0), stars=OTHER_FIELD - (300, 0, 0)),
    "far away": lambda: frame(3, 9, Pointing(4000, 0), stars=OTHER_FIELD - (4000, 0, 0)),
}


@pytest.mark.parametrize(
    ("kind", "index"), [*((kind, 0) for kind in UNUSABLE), ("clouded", 1), ("another field", 1)]
)
def test_an_unusable_frame_is_left_out(kind, index, good_pair):
    images = good_pair.copy()
    images.insert(index, UNUSABLE[kind]())
    coadd = ProperCoadd(images)
    with pytest.warns(AstrozogyWarning, match="left out") as caught:
        result = coadd.combine()
    assert len(caught) == 1
    assert np.flatnonzero(~coadd.frames["used"]).tolist() == [index]
    assert coadd.frames["reason"][index] in str(caught[0].message)
    assert result.meta["NCOMBINE"] == 2
    assert abs(leftover(result)).max() < 5


def test_another_field_is_noticed_without_registration():
    images = [frame(3, 9, stars=OTHER_FIELD), frame(3, 0), frame(4, 1)]
    with pytest.warns(AstrozogyWarning, match="frame 0 .* another field"):
        assert ProperCoadd(images, registration="none").frames["used"].tolist() == [0, 1, 1]


def test_a_frame_with_only_galaxies_borrows_a_psf():
    shapes = [Moffat(3 + k % 5, stretch=(1.8, 0.55)[k % 2]) for k in range(len(STARS))]
    sky = sum(render(SHAPE, star * (1, 1, 3), s) for star, s in zip(STARS, shapes, strict=True))
    images = [
        frame(3, seed, scale=0, extra=signal.fftconvolve(sky, draw(Moffat(fwhm)), "same").clip(0))
        for seed, fwhm in enumerate((3, 4))
    ]
    first = Exposure(images[0], psf=draw(Moffat(3)))
    table = ProperCoadd([first, images[1]], plugins=[NoStars()]).frames
    assert table["used"].all()
    assert table["fwhm"][1] == pytest.approx(4, rel=0.1)


def test_frames_without_sources_go_by_their_headers():
    images = [frame(3, seed, scale=0) for seed in range(2)]
    with pytest.warns(AstrozogyWarning, match="taken to be alike"):
        table = ProperCoadd([Exposure(i, psf=3) for i in images], registration="none").frames
    assert table["flux_scale"].tolist() == [1, 1]
    for image, zero_point in zip(images, (25.0, 27.5), strict=True):
        image.meta["MAGZP"] = zero_point
    table = ProperCoadd([Exposure(i, psf=3) for i in images], registration="none").frames
    np.testing.assert_allclose(table["flux_scale"], [1, 10])


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "no images"),
        (3, {}, "cannot be a int"),
        (["a.fits", "b.fits"], {}, "None of the frames(?s:.*)b.fits does not exist"),
        ([np.ones(SHAPE)], {"grid": "widest"}, "grid cannot be 'widest'"),
        ([np.ones(SHAPE)], {"grid": (Pointing().wcs, (0, 5))}, "grid cannot be"),
        ([np.ones(SHAPE)], {"tile_size": 0}, "tile_size"),
        ([np.ones(SHAPE)], {"executor": 4}, "executor"),
        ([np.ones(SHAPE)], {"exposure": {"gian": 2}}, "gian.*gain"),
        ([np.ones(SHAPE)], {"exposure": {"gain": -2}}, "gain of frame 0"),
        ([frame(3, 0, scale=0)], {}, "clouded"),
        ([frame(3, 0, wcs=False)], {"grid": (Pointing().wcs, SHAPE)}, "none of the frames"),
        ([frame(3, 0)], {"grid": (Pointing(900).wcs, SHAPE)}, "no data on the grid"),
    ],
)
def test_errors(images, options, message):
    with pytest.raises(AstrozogyError, match=message):
        ProperCoadd(images, **options).combine()


def test_a_generator_that_failed_is_not_half_used():
    def images():
        yield frame(3, 0)
        raise KeyError

    coadd = ProperCoadd(images())
    with pytest.raises(KeyError):
        coadd.combine()
    with pytest.raises(AstrozogyError, match="used up"):
        coadd.combine()


WIDE = star_field((200, 460), spacing=26)


@pytest.mark.parametrize("wcs", [True, False])
def test_a_mosaic_reaches_frames_that_miss_the_first(wcs):
    shifts = (0, 240.4, 120.7)
    frames = [
        Exposure(
            frame(SEEING[i], i, Pointing(-dx, 0), stars=WIDE, wcs=wcs, scale=1 + 0.3 * i),
            background=SKY,
        )
        for i, dx in enumerate(shifts)
    ]
    coadd = ProperCoadd(frames if wcs else iter(frames), grid="union")
    result, stars = coadd.combine(), WIDE.copy()
    assert result.shape == pytest.approx((200, 461), abs=3)
    if wcs:
        stars[:, :2] = np.transpose(
            result.wcs.world_to_pixel(Pointing().wcs.pixel_to_world(*WIDE[:, :2].T))
        )
    assert result.mask.mean() < 0.03
    assert coadd.coverage[100, [50, 170, 230, 300, 420]].tolist() == [1, 2, 1, 2, 1]
    assert aperture_ratio(result, stars[stars[:, 0] > 350]) == pytest.approx(1, abs=0.03)
    assert abs(leftover(result, stars, tolerance=0.05)).max() < 5.5


def test_chips_that_do_not_touch_are_placed_by_their_wcs():
    frames = [frame(3, i, Pointing(-dx, 0), stars=WIDE) for i, dx in enumerate((0, 240))]
    coadd = ProperCoadd([known(image, 3) for image in frames], grid="union")
    assert coadd.coverage[100, [50, 230, 420]].tolist() == [1, 0, 1]
    assert coadd.combine().mask[100, 230]


def test_turned_and_drifting_frames_need_no_wcs():
    shape, stars = (200, 200), star_field((200, 200), 26, faintest=700, brightest=8e3)
    frames = [
        frame(f, i, Pointing(3.7 * i, -2.2 * i, 90 * i, shape), stars=stars, wcs=False)
        for i, f in enumerate(SEEING)
    ]
    result = ProperCoadd(frames).combine()
    assert result.meta["NCOMBINE"] == 4
    assert result.wcs is None
    assert abs(leftover(result, stars, tolerance=0.05)).max() < 5


class Recording(Executor):
    """Runs tasks at once, from their pickles, and notes how large those are."""

    def __init__(self):
        self.sizes = []

    def submit(self, *task):
        self.sizes.append(len(sent := pickle.dumps(task)))
        function, *arguments = pickle.loads(sent)
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def test_paths_travel_to_an_executor_and_pixels_do_not(paths, expected):
    executor = Recording()
    np.testing.assert_array_equal(ProperCoadd(paths, executor=executor).combine(), expected)
    assert len(executor.sizes) == 3
    assert max(executor.sizes) < 5000


def test_plugins_reach_other_processes(paths):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        remote = ProperCoadd([paths[0]] * 2, plugins=[SamePixels()], executor=executor)
        with pytest.warns(AstrozogyWarning, match="same pixels as 0.fits"):
            np.testing.assert_allclose(remote.frames["fwhm"], 7, rtol=0.03)
    assert remote.combine().meta["ZOGYPLUG"] == "SamePixels"


def test_a_coadd_can_be_pickled(whole, expected):
    copy = pickle.loads(pickle.dumps(whole))
    np.testing.assert_array_equal(copy.combine(), expected)
    assert "220 x 200" in repr(copy)


def test_paths_take_no_more_memory_for_being_many(tmp_path, monkeypatch):
    shape = (200, 200)
    frame(3, 0, Pointing(shape=shape), stars=STARS[:3], wcs=False).write(
        path := tmp_path / "0.fits"
    )
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    stated = {"background": SKY, "gain": 1, "read_noise": 0, "saturation": np.inf}

    def peak(count):
        tracemalloc.start()
        coadd = ProperCoadd([path] * count, exposure=stated, plugins=[SamePixels()], workers=1)
        with pytest.warns(AstrozogyWarning, match="Give each frame once"):
            coadd.combine()
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        if (descriptors := Path("/proc/self/fd")).is_dir():
            assert not [d for d in descriptors.iterdir() if str(tmp_path) in os.path.realpath(d)]
        return most

    peak(2)
    # Holding a frame would take nine bytes a pixel.
    assert (peak(20) - peak(10)) / 10 < 2 * shape[0] * shape[1]
    gc.collect()
    assert not list(scratch.iterdir())
