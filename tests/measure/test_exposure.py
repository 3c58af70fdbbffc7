import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty, VarianceUncertainty
from hypothesis import given, settings
from hypothesis import strategies as st
from measure_scenes import SHAPE, SKY, exposed, field, flagged, frame_of, misfit, starry
from scipy.spatial import KDTree

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, Flag, hookimpl
from astrozogy._common.simulation import Moffat, draw
from astrozogy._common.threads import using_workers
from astrozogy._hooks.manager import Hooks
from astrozogy._measure import measurements as module
from astrozogy._measure.exposure import StarPSF, measurements_of
from astrozogy._measure.exposure import frame_of as prepared

HOOKS = Hooks((), [StarPSF()])


@pytest.fixture(scope="module")
def image():
    data = starry()
    data.flags.writeable = False
    return data


@pytest.fixture
def calls(monkeypatch):
    """The names of the costly steps, once for each time that they ran."""
    names = []

    def counted(name, step):
        return lambda *arguments, **options: names.append(name) or step(*arguments, **options)

    for name in ("calibrate", "find_sources", "measure_psf"):
        monkeypatch.setattr(module, name, counted(name, getattr(module, name)))
    return names


def test_public_members_describe_the_image(image):
    exposure = Exposure(image * u.electron, flux_scale=2)
    assert (exposure.shape, exposure.unit, exposure.flux_scale) == (SHAPE, u.electron, 2)
    assert exposure.wcs is None
    assert len(exposure.header) == 0
    assert not exposure.data.flags.writeable
    assert exposure.background == pytest.approx(np.full(SHAPE, SKY), abs=3)
    assert np.median(exposure.noise) == pytest.approx(SKY**0.5, rel=0.02)
    assert not exposure.mask.any()
    assert exposure.saturation is None
    assert exposure.gain == pytest.approx(1, rel=0.2)
    assert exposure.fwhm == pytest.approx(3.6, abs=0.1)
    assert exposure.stars.colnames == ["x", "y", "flux", "snr", "fwhm"]
    assert f"{len(exposure.stars)} stars, FWHM {exposure.fwhm:.2f}" in repr(exposure)


def test_nothing_is_measured_until_asked_for_and_then_once(image, calls):
    exposure = Exposure(image)
    assert "480 x 400" in repr(exposure)
    assert not calls
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(lambda _: prepared(exposure, HOOKS), range(4)))
    assert all(frame is frames[0] for frame in frames)
    assert prepared(exposure, Hooks((), [StarPSF()])) is frames[0]
    assert sorted(calls) == ["calibrate", "find_sources", "measure_psf"]


def test_measurements_survive_pickling(image, calls):
    exposure = Exposure(image)
    frame = prepared(exposure, HOOKS)
    calls.clear()
    copy = pickle.loads(pickle.dumps(exposure))
    assert np.array_equal(prepared(copy, HOOKS).pixels, frame.pixels)
    assert copy.fwhm == exposure.fwhm
    assert not calls


def test_results_depend_neither_on_threads_nor_on_the_order_of_questions():
    data = np.tile(starry(), (3, 2))
    data[::97, ::89] = np.nan
    data[5::101, 7::83] += 3000
    with using_workers(1):
        first = frame_of(data)
    with using_workers(3):
        exposure = Exposure(data)
        measurements_of(exposure).frame_with(measurements_of(Exposure(data, psf=5.0)).options.psf)
        assert exposure.mask.any()
        second = prepared(exposure, HOOKS)
    for plane in ("pixels", "variance", "flags"):
        assert np.array_equal(getattr(first, plane), getattr(second, plane))


def test_what_is_given_is_used_as_given(image, calls):
    variance = np.random.default_rng(0).uniform(5, 9, SHAPE).astype(np.float32)
    ccd = CCDData(image, unit="adu", uncertainty=VarianceUncertainty(variance))
    frame = frame_of(ccd, repair=False, psf=draw(Moffat(5)), background=123)
    assert np.array_equal(frame.pixels, image - 123)
    assert np.array_equal(frame.variance, variance)
    assert frame.psf.at(0, 0) == pytest.approx(draw(Moffat(5)))
    assert not frame.flags.any()
    assert calls == ["calibrate"]


def test_background_may_be_an_array_a_quantity_or_from_photutils(image):
    from photutils.background import Background2D

    ramp = SKY + np.indices(SHAPE)[1] / 100
    fitted = Background2D(image, 80)
    for value, expected in ((ramp, ramp), (ramp / 1e3 * u.Jy, ramp), (fitted, fitted.background)):
        exposure = Exposure(image * u.mJy, psf=3.5, background=value)
        assert exposure.background == pytest.approx(expected)
        pixels = prepared(exposure, HOOKS, repair=False).pixels
        assert np.allclose(pixels, image - expected, atol=0.01)


def test_a_background_that_is_not_the_sky_changes_nothing_but_the_level(image):
    plain, frame = frame_of(image), frame_of(image, background=0)
    assert np.allclose(frame.pixels[frame.flags == 0], image[frame.flags == 0], atol=0.01)
    assert np.array_equal(frame.variance, plain.variance)
    assert frame.fwhm == plain.fwhm


def test_an_exposure_passes_on_what_it_was_told(image):
    exposure = Exposure(Exposure(image, gain=3, saturation=900), gain=5 * u.electron / u.adu)
    assert (exposure.gain, exposure.saturation) == (5, 900)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("gain", 0),
        ("gain", np.nan),
        ("gain", "high"),
        ("gain", [1, 2]),
        ("gain", 2 * u.m),
        ("gain", True),
        ("read_noise", -1),
        ("saturation", np.nan),
        ("flux_scale", np.inf),
        ("background", np.nan),
        ("background", np.zeros((3, 3))),
        ("background", [[1], [1, 2]]),
    ],
)
def test_a_bad_argument_is_refused_at_once(image, option, value):
    with pytest.raises(AstrozogyError, match=f"{option} of the image.*(Pass|Fill)"):
        Exposure(image, **{option: value})


def test_a_bad_position_is_refused(image):
    with pytest.raises(AstrozogyError, match="not a position"):
        Exposure(image, psf=3).psf_at(np.nan, 3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.full((90, 90), np.nan), "All pixels"),
        (np.ma.masked_all((90, 90)), "All pixels"),
        (np.zeros((90, 90)), "constant"),
        (np.full((90, 90), 1234, np.uint16), "constant"),
        (CCDData(np.full((90, 90), 7.3), unit="electron", meta={"GAIN": 2}), "constant"),
        (np.random.default_rng(0).normal(size=(200, 200)), "No stars.*psf="),
    ],
)
def test_a_useless_image_is_refused(data, cause):
    with pytest.raises(AstrozogyError, match=cause):
        frame_of(data)


@pytest.mark.parametrize("factor", [1e-20, 1e-9, 1e-4, 1e4, 1e9, 1e20])
@pytest.mark.parametrize("stated", [False, True])
def test_any_magnitude_gives_the_same_frame(image, factor, stated):
    def scaled(by):
        data = image[:200, :256] * np.float32(by)
        noise = StdDevUncertainty(np.sqrt(image[:200, :256]) * np.float32(by))
        return frame_of(CCDData(data, unit="adu", uncertainty=noise if stated else None))

    plain, frame = scaled(1), scaled(factor)
    assert (frame.scale == 1) == (1e-6 < 20 * factor < 1e6)
    assert np.log2(frame.scale).is_integer()
    ratio = frame.scale / factor
    assert np.allclose(frame.pixels * ratio, plain.pixels, atol=0.1, rtol=1e-4)
    assert np.allclose(frame.variance * ratio**2, plain.variance, rtol=0.01)
    assert misfit(frame.psf.at(0, 0), plain.psf.at(0, 0))[1] < 1e-3


def test_a_large_pedestal_costs_no_precision(image):
    frame = frame_of(image.astype(float) + 1e12, psf=3.5)
    assert np.allclose(frame.pixels, frame_of(image, psf=3.5).pixels, atol=0.1)


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 3, 5, 8, 9, 17, 33, 100, 131])] * 2),
    dtype=st.sampled_from([">f4", "<f8", ">i2", "u2", "i8", "f2"]),
    masked=st.sampled_from([0, 0.02, 0.5, 0.95]),
    psf=st.sampled_from([None, 1.2, 3.0, 12.0]),
    repair=st.booleans(),
    stated=st.booleans(),
)
def test_any_image_gives_a_sound_frame_or_a_clear_error(shape, dtype, masked, psf, repair, stated):
    light, _, rng = field(count=2, shape=shape, brightest=5e4, faintest=1e4)
    data = exposed(light, rng)
    noise = VarianceUncertainty(data) if stated else None
    ccd = CCDData(data.astype(dtype).T, unit="adu", mask=masked > rng.uniform(size=shape).T)
    ccd.uncertainty = noise and VarianceUncertainty(data.T)
    try:
        frame = frame_of(ccd, psf=psf, repair=repair)
    except AstrozogyError:
        assert psf is None or min(shape) < 3 or np.sum(~ccd.mask) < 30
        return
    assert frame.pixels.dtype == frame.variance.dtype == np.float32
    assert np.isfinite(frame.pixels).all()
    assert np.all((frame.variance > 0) & (frame.variance < np.inf))
    assert flagged(frame, Flag.BAD_PIXEL)[ccd.mask].all()
    assert frame.psf.at(0, 0).sum() == pytest.approx(1)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    radius=st.sampled_from([0, 0, 3, 8, 15]),
    width=st.sampled_from([0.5, 1.2, 4]),
    jump=st.sampled_from([0, 0, 5, 14]),
    count=st.sampled_from([1, 2, 5, 20, 150]),
    sky=st.sampled_from([0.05, 2, 400]),
    masked=st.sampled_from([0, 0.05]),
)
def test_any_stars_give_a_sound_psf_or_a_clear_error(seed, radius, width, jump, count, sky, masked):
    def profile(dx, dy):
        return sum(np.exp(-0.5 * ((np.hypot(dx - x, dy) - radius) / width) ** 2) for x in (0, jump))

    light, _, rng = field(profile, count, seed, (90, 120), 30, faintest=300)
    exposure = Exposure(exposed(light, rng, sky), mask=rng.uniform(size=light.shape) < masked)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstrozogyWarning)
        try:
            psf = exposure.psf_at(9, 9)
        except AstrozogyError as error:
            assert "No stars" in str(error)  # noqa: PT017
            return
        assert np.all(exposure.stars["flux"] > 0)
    assert np.isfinite(psf).all()
    assert psf.sum() == pytest.approx(1)
    assert 0 < measurements_of(exposure).measured_psf.error < np.inf


def test_a_stale_psf_is_measured_anew(image):
    stale = CCDData(image, unit="adu", psf=draw(Moffat(4.5)))
    with pytest.warns(AstrozogyWarning, match="measured anew"):
        assert frame_of(stale).fwhm == pytest.approx(3.6, abs=0.1)
    assert frame_of(stale, repair=False).fwhm == pytest.approx(4.6, abs=0.1)


def test_a_psf_that_fits_the_stars_is_kept(image):
    stamp = draw(Moffat(3.6))
    assert Exposure(CCDData(image, unit="adu", psf=stamp)).psf_at(9, 9) == pytest.approx(stamp)


@pytest.mark.parametrize("rough", [3.4, 3.8, draw(Moffat(3.5), radius=3), draw(Moffat(3.9))])
def test_a_given_psf_that_would_bias_fluxes_yields_to_the_stars(image, rough):
    assert misfit(frame_of(image, psf=rough).psf.at(0, 0), draw(Moffat(3.5)))[0] == pytest.approx(
        1, abs=0.01
    )
    assert frame_of(image, psf=rough, repair=False).psf.error == 0


def test_a_given_psf_that_fits_is_kept_and_a_bare_width_gets_a_large_error(image):
    stamp = draw(Moffat(3.5))
    assert Exposure(image, psf=stamp).psf_at(9, 9) == pytest.approx(stamp)
    blank = np.random.default_rng(0).normal(size=(99, 99))
    assert frame_of(blank, psf=stamp).psf.error == 0
    assert frame_of(blank, psf=3.5).psf.error > 0.1


@pytest.mark.parametrize("profile", [Moffat(1.7), Moffat(5, power=2.5, stretch=1.2)])
def test_the_flux_of_a_star_is_its_total(profile):
    light, truth, rng = field(profile, count=40, radius=40, faintest=3e4)
    stars = Exposure(exposed(light, rng) * 1e-9).stars
    nearest = KDTree(truth[:, :2]).query(np.column_stack([stars["x"], stars["y"]]))[1]
    ratios = stars["flux"] / truth[nearest, 2] / 1e-9
    assert np.quantile(ratios, [0.2, 0.8]) == pytest.approx(1, abs=0.02)


def test_each_plugin_gets_its_own_frame(image):
    class Fixed:
        @hookimpl
        def astrozogy_estimate_psf(self, exposure):
            return 1.1 * float(np.median(exposure.stars["fwhm"]))

    exposure = Exposure(image)
    own = prepared(exposure, HOOKS)
    assert prepared(exposure, Hooks([Fixed()], [StarPSF()])).fwhm > 1.1 * own.fwhm
    assert prepared(pickle.loads(pickle.dumps(exposure)), HOOKS).fwhm == own.fwhm
