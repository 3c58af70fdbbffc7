import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from source_lists import turned

from astrozogy import AstrozogyError, Flag, Registration
from astrozogy._common.arrays import box_around, cut
from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF, ConstantPSF
from astrozogy._common.simulation import Gaussian, Moffat, draw, render
from astrozogy._common.threads import using_workers
from astrozogy._register.alignment import align
from astrozogy._register.geometry import to_target

SHAPE, MIDDLE = (100, 120), (60, 50)
PROFILE = Moffat(4.0, stretch=1.2)
STAR = (60.3, 49.6)


def lopsided(dx, dy):
    return PROFILE(dx, dy) + 0.2 * PROFILE(dx - 3, dy - 1)


def frame_of(pixels, psf=None, flags=None):
    pixels = np.asarray(pixels, np.float32)
    flags = np.zeros(pixels.shape, np.uint8) if flags is None else flags
    psf = psf or ConstantPSF(draw(lopsided), 0.01)
    return Frame("the frame", pixels, np.ones_like(pixels), flags, psf)


def misfit(aligned, registration, place):
    """Return how far a star of unit flux is from what the aligned PSF predicts, as a fraction."""
    x, y = map(float, to_target(registration, *place, aligned.shape))
    model = aligned.psf.star(x, y)
    stamp = cut(aligned.pixels, box_around(x, y, len(model) // 2))
    return np.linalg.norm(stamp - model) / np.linalg.norm(model)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    degrees=st.sampled_from([0, 90]) | st.floats(0, 360),
    scale=st.just(1) | st.floats(0.5, 1.2),
    dx=st.floats(-3, 3),
    mirrored=st.booleans(),
)
def test_a_star_keeps_its_flux_and_matches_its_psf(degrees, scale, dx, mirrored):
    registration = turned(degrees, scale, (dx, 2), mirrored, MIDDLE)
    aligned = align(frame_of(render(SHAPE, [*STAR, 1], lopsided)), registration, SHAPE)
    assert aligned.pixels.sum() == pytest.approx(1, abs=1e-3)
    assert misfit(aligned, registration, STAR) < 4e-3
    assert not aligned.psf.varies
    assert aligned.psf.error == 0.01


@pytest.mark.parametrize(("scale", "resampling"), [(2, "auto"), (0.25, "auto"), (1, "adaptive")])
def test_so_it_does_through_the_adaptive_method(scale, resampling):
    registration = replace(turned(20, scale, (0.3, 0), True, MIDDLE), resampling=resampling)
    frame = frame_of(render(SHAPE, [*STAR, 1], lopsided))
    aligned = align(frame, registration, SHAPE)
    assert aligned.pixels.sum() == pytest.approx(1, abs=0.01 if scale < 1 else 1e-3)
    assert misfit(aligned, registration, STAR) < 5e-3


@pytest.mark.parametrize("dx", [0.1, 0.25, 0.4, 0.8])
def test_no_phase_moves_a_star(dx):
    frame = frame_of(render(SHAPE, [*STAR, 1], Gaussian(2, 2)))
    pixels = align(frame, turned(0, shift=(dx, 0)), SHAPE).pixels
    assert pixels.sum(axis=0) @ np.arange(SHAPE[1]) == pytest.approx(STAR[0] - dx, abs=6e-4)


@pytest.mark.parametrize("registration", [turned(0, 1, (0.25, 0.3)), turned(3, 0.9), turned(20)])
def test_a_sharp_psf_gains_no_false_neighbour_at_its_stamps_edge(registration):
    frame = frame_of(np.zeros(SHAPE), ConstantPSF(draw(Gaussian(0.65, 0.65), radius=7)))
    stamp = align(frame, registration, SHAPE).psf.at(0, 0)
    smooth = ndimage.gaussian_filter(np.pad(stamp, 4), 1.2)
    distance = np.hypot(*(np.indices(smooth.shape) - len(smooth) // 2))
    assert np.abs(smooth[distance > 8]).max() < 1e-5


@dataclass
class Widening(PSF):
    varies = True

    def profile(self, x):
        return Moffat(4 + x / 200)

    def at(self, x, y):
        return draw(self.profile(x))


@pytest.mark.parametrize("psf", [Widening(), None])
def test_the_psf_follows_the_field_and_the_distortion(psf):
    registration = Registration(lambda x, y: (x + 1e-4 * x**2, y + 5e-5 * x * y))
    places = [(40.2, 30.7), (350.6, 60.1)]
    image = sum(
        render((100, 400), [x, y, 1], psf.profile(x) if psf else lopsided) for x, y in places
    )
    aligned = align(frame_of(image, psf), registration, (100, 380))
    assert aligned.psf.varies
    assert aligned.pixels.sum() == pytest.approx(2, abs=1e-3)
    assert max(misfit(aligned, registration, place) for place in places) < 4e-3
    if psf:
        copy = pickle.loads(pickle.dumps(aligned.psf))
        np.testing.assert_array_equal(copy.at(1e4, -5), aligned.psf.at(1e4, -5))


@pytest.mark.parametrize(("degrees", "scale"), [(0, 1), (30, 1.25), (30, 0.7), (10, 2)])
def test_the_variance_predicts_the_noise_of_a_matched_filter(degrees, scale):
    frame = frame_of(np.random.default_rng(0).normal(size=(700, 700)), ConstantPSF(draw(Moffat(3))))
    side = int(550 / scale) if degrees < 20 else int(480 / scale)
    registration = turned(degrees, scale, (0.5, 0.5), False, (side // 2,) * 2, (350, 350))
    aligned = align(frame, registration, (side, side))
    psf = aligned.psf.at(0, 0)
    score = signal.fftconvolve(aligned.pixels, psf, "valid")
    assert score.var() == pytest.approx(aligned.variance.mean() * np.sum(psf**2), rel=0.06)


def test_whole_pixels_are_moved_and_not_changed():
    rng = np.random.default_rng(0)
    frame = frame_of(rng.normal(size=SHAPE), flags=34 * (rng.random(SHAPE) < 0.01).astype(np.uint8))
    assert align(frame, turned(0), SHAPE) is frame
    aligned = align(frame, Registration([[0, -1, SHAPE[1] - 1], [1, 0, 0]]), SHAPE[::-1])
    np.testing.assert_array_equal(aligned.pixels, np.rot90(frame.pixels))
    np.testing.assert_array_equal(aligned.flags, np.rot90(frame.flags))
    np.testing.assert_array_equal(aligned.psf.at(0, 0), np.rot90(frame.psf.at(0, 0)))


@pytest.mark.parametrize("resampling", ["lanczos", "adaptive"])
def test_the_edge_neither_rings_nor_loses_pixels(resampling):
    registration = replace(turned(0, shift=(-10.3, 0.3)), resampling=resampling)
    aligned = align(frame_of(np.full(SHAPE, 2)), registration, SHAPE)
    np.testing.assert_allclose(aligned.pixels[:, 10:], 2, rtol=1e-5)
    assert not aligned.flags[:, 10:].any()
    assert not aligned.pixels[:, :10].any()
    assert np.all(aligned.flags[:, :10] == Flag.NO_DATA | Flag.UNUSABLE)
    assert np.all(aligned.variance > 0)


@pytest.mark.parametrize(
    ("flag", "resampling", "fewest", "most"),
    [
        (Flag.BAD_PIXEL | Flag.INTERPOLATED, "lanczos", 1, 1),
        (Flag.COSMIC_RAY, "lanczos", 1, 1),
        (Flag.UNUSABLE, "lanczos", 3, 4),
        (Flag.SATURATED | Flag.UNUSABLE, "lanczos", 12, 25),
        (Flag.COSMIC_RAY, "adaptive", 1, 4),
        (Flag.SATURATED | Flag.UNUSABLE, "adaptive", 4, 12),
    ],
)
def test_only_flags_that_spoil_their_neighbours_grow(flag, resampling, fewest, most):
    registration = replace(turned(0, shift=(0.45, 0.45)), resampling=resampling)
    for place in range(40, 48 if resampling == "lanczos" else 41):
        flags = np.zeros(SHAPE, np.uint8)
        flags[place, place] = flag
        aligned = align(frame_of(np.zeros(SHAPE), flags=flags), registration, SHAPE)
        assert aligned.flags[place, place] == flag
        assert fewest <= np.count_nonzero(aligned.flags) <= most


@pytest.mark.parametrize("resampling", ["lanczos", "adaptive"])
def test_a_bright_star_on_the_edge_is_right_or_flagged(resampling):
    registration = replace(turned(0, shift=(0.4, 0.3)), resampling=resampling)
    light = render((60, 80), [19.2, 30, 1e5], PROFILE)
    whole = align(frame_of(light), registration, (60, 80)).pixels[:, 20:]
    aligned = align(frame_of(light[:, 20:]), registration, (60, 60))
    assert np.abs(aligned.pixels - whole).max() > 3
    assert np.abs(aligned.pixels - whole)[aligned.flags == 0].max() < 2
    assert np.count_nonzero(aligned.flags) < 80


def test_a_map_that_is_undefined_in_places_gives_no_data_there():
    registration = Registration(lambda x, y: (np.where(x > 100, np.nan, x + 0.5), y))
    aligned = align(frame_of(np.ones(SHAPE)), registration, SHAPE)
    assert np.all(aligned.flags[:, 101:] & np.uint8(Flag.NO_DATA))
    np.testing.assert_allclose(aligned.pixels[:, :60], 1, rtol=1e-5)
    assert np.isfinite([aligned.pixels, aligned.variance]).all()
    assert np.isfinite(aligned.psf.at(119, 0)).all()


@pytest.mark.parametrize(("source", "target"), [((3, 5), (400, 300)), (SHAPE, (1, 2))])
def test_tiny_frames(source, target):
    aligned = align(frame_of(np.ones(source)), turned(0, shift=(0.2, 0.3)), target)
    assert aligned.pixels.sum() == pytest.approx(min(np.prod(source), np.prod(target)))


def test_the_number_of_threads_changes_nothing():
    frame, results = frame_of(np.random.default_rng(0).normal(size=(900, 700))), []
    for workers in (1, 3):
        with using_workers(workers):
            results.append(align(frame, turned(3), frame.shape).pixels)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("shift", [500, 500.5])
def test_no_overlap_is_an_error(shift):
    with pytest.raises(AstrozogyError, match="No pixel of the frame"):
        align(frame_of(np.ones(SHAPE)), turned(0, shift=(shift, 0)), SHAPE)
