"""The search leaves the products alone, and its interpolation and bookkeeping are exact."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from closed_form import Pair

from astrozogy._common.arrays import box_around, clip, cut, within
from astrozogy._common.frame import Frame
from astrozogy._common.lines import Line
from astrozogy._common.psf import ConstantPSF
from astrozogy._common.simulation import Moffat, draw
from astrozogy._detect.candidates import BATCH
from astrozogy._detect.copy_on_write import CopyOnWriteImage
from astrozogy._detect.native import NativeImage
from astrozogy._detect.sampling import band_limited, linear


def assert_same(first, second):
    for name in first.colnames:
        np.testing.assert_array_equal(first[name], second[name])


def test_searches_at_once_agree_and_leave_the_products_unchanged():
    pair = Pair().star(40, 40, 200).star([47, 120], [40, 100], 30).streak(80, 70, 130, 10, 20)
    subtraction = pair.subtraction()
    flux = subtraction.flux.copy()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(subtraction.find_candidates, [5, 5])
    assert len(first) == 4
    assert_same(first, second)
    assert_same(first, subtraction.find_candidates())
    np.testing.assert_array_equal(subtraction.flux.data, flux.data)
    np.testing.assert_array_equal(subtraction.flux.uncertainty.array, flux.uncertainty.array)


@pytest.mark.filterwarnings("ignore:.*point sources, far more")
def test_several_batches_give_the_same_table_on_any_number_of_threads():
    x, y = np.mgrid[15.3:500:22, 15.6:500:22].reshape(2, -1)
    pair = Pair(shape=(512, 512)).star(x, y, 15)
    one, two = (pair.subtraction(workers=count).find_candidates() for count in (1, 2))
    assert len(one) == len(x) > BATCH
    assert_same(one, two)


def test_a_search_holds_no_copy_of_the_frame():
    subtraction = Pair(shape=(1500, 1500)).star(700, 800, 50).subtraction(workers=1)
    subtraction.find_candidates()
    tracemalloc.start()
    try:
        subtraction.find_candidates()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < subtraction.flux.data.nbytes


@pytest.mark.parametrize("in_quadrature", [False, True])
def test_a_copy_on_write_image_equals_a_plain_copy(in_quadrature):
    rng, shape = np.random.default_rng(0), (70, 101)
    original = rng.uniform(1, 2, shape).astype(np.float32)
    image, plain, kept = CopyOnWriteImage(original), original.copy(), original.copy()
    for radius in (0, 3, 8, 20):
        x, y = rng.uniform(-10, 110, (2, 6))
        stamps = rng.uniform(0, 1, (6, 2 * radius + 1, 2 * radius + 1))
        image.add(x, y, stamps, in_quadrature=in_quadrature)
        for box, stamp in zip(map(box_around, x, y, [radius] * 6), stamps, strict=True):
            added = cut(stamp, within((slice(0, shape[0]), slice(0, shape[1])), box))
            plain = np.hypot(plain, added) if in_quadrature else plain + added
        np.testing.assert_allclose(image.cut(clip(box_around(0, 0, 200), shape)), plain, rtol=1e-5)
    corners = image.at(np.array([-5, 500]), np.array([-5, 500]))
    np.testing.assert_allclose(corners, plain[[0, -1], [0, -1]], rtol=1e-5)
    np.testing.assert_array_equal(original, kept)


@pytest.mark.parametrize("dtype", ["f4", ">f4", "f8"])
@pytest.mark.parametrize(("interpolate", "tolerance"), [(band_limited, 0.003), (linear, 0.2)])
def test_interpolation_recovers_a_wave(dtype, interpolate, tolerance):
    def wave(x, y):
        return np.cos(0.9 * x - 0.6 * y)

    x, y = np.random.default_rng(0).uniform(8, 30, (2, 200))
    image = wave(*np.indices((40, 50))[::-1]).astype(dtype)
    np.testing.assert_allclose(interpolate(image, x, y), wave(x, y), atol=tolerance)


@pytest.mark.parametrize("degrees", [0, 30, 45, 90, 125, 200])
def test_the_footprint_of_a_line_holds_each_nearby_pixel_once(degrees):
    step = 2.5 * np.exp(1j * np.radians(degrees))
    line = Line(100.3 + 99.6j, step, np.array([0.2, 0.01, 1e-4]), -15, 20, 1)
    x, y = line.footprint(6)
    assert len(set(x + 1j * y)) == len(x)
    rows, columns = np.nonzero(line.distance(*np.indices((200, 200))[::-1]) < 5.8)
    assert set(columns + 1j * rows) <= set(x + 1j * y)


@pytest.mark.parametrize(
    ("profile", "trailed"),
    [
        # Only three pixels in a row are above half of this one's peak.
        (lambda dx, dy: Moffat(1.9)(dx / 1.15, dy * 1.15), False),
        (lambda dx, dy: sum(Moffat(1.9)(dx + t, dy) for t in range(-3, 4)), True),
    ],
)
def test_an_undersampled_psf_counts_as_trailed_only_if_it_is(profile, trailed):
    ones = np.ones((40, 40), np.float32)
    frame = Frame("new", ones, ones, np.zeros(ones.shape, np.uint8), ConstantPSF(draw(profile)))
    image = NativeImage.of(frame, lambda x, y: (x, y))
    assert (image.untrailed_sigma is not None) == trailed
