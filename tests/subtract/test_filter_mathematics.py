"""The shortcuts that filtering takes give what the plain formulas give."""

import numpy as np
import pytest
from pairs import lopsided
from scipy import signal

from astrozogy._common.inpainting import BLOCK, LONGEST_GROUP, groups
from astrozogy._common.simulation import draw
from astrozogy._core.fourier import transform
from astrozogy._filter.least_squares import LARGEST_MATRIX, least_squares_change
from astrozogy._filter.separable import SeparableKernel


@pytest.mark.parametrize("box", [np.s_[0:70, 0:90], np.s_[13:14, 40:73], np.s_[38:70, 0:16]])
def test_a_separable_kernel_convolves_any_box(box):
    image = np.random.default_rng(0).uniform(1, 3, (70, 90)).astype(np.float32)
    stamp = draw(lopsided(3)) ** 2
    expected = signal.convolve(image, stamp, "same")[box]
    np.testing.assert_allclose(SeparableKernel.of(stamp).convolve(image, box), expected, rtol=0.02)


def test_the_variance_stays_positive_beside_a_very_noisy_pixel():
    image = np.ones((41, 41), np.float32)
    image[20, 20] = 1e9
    offsets = np.arange(-7, 8)
    diagonal = np.exp(-((offsets[:, None] - offsets) ** 2) / 2 - offsets**2 / 20)
    assert SeparableKernel.of(diagonal).convolve(image, np.s_[0:41, 0:41]).min() > 0


@pytest.mark.parametrize("side", [5, int(LARGEST_MATRIX**0.5) + 2])
def test_least_squares_restores_a_masked_square(side):
    truth = np.zeros((2, 60, 64), np.float32)
    truth[:, 9:50, 9:50] = 1e5 * draw(lopsided(4)), 1e5 * draw(lopsided(3))
    unknown = np.zeros(truth.shape, bool)
    unknown[0, 26 : 26 + side, 25 : 25 + side] = True
    p_n, p_r = (transform(draw(lopsided(width)), truth.shape[1:]) for width in (4, 3))
    kernels = (np.array([p_r, -p_n]) / np.hypot(abs(p_n), abs(p_r))).astype(np.complex64)
    change = least_squares_change(truth * ~unknown, unknown, kernels)
    np.testing.assert_allclose(change, truth[unknown], atol=1e-3 * truth[0].max())


def test_a_group_along_the_edges_is_divided_into_thin_parts_that_hold_each_block_once():
    blocks = np.ones((70, 90), bool)
    blocks[1:-1, 2:-1] = False
    covered = np.zeros(np.multiply(blocks.shape, BLOCK), int)
    for _, box in groups(blocks, blocks.astype(int), border=12):
        assert max(covered[box].shape) <= LONGEST_GROUP
        covered[box] += 1
    assert (covered[::BLOCK, ::BLOCK][blocks] == 1).all()
    assert covered.mean() < 0.25


def test_a_saturated_star_with_a_bleed_trail_is_not_divided():
    blocks = np.zeros((30, 30), bool)
    blocks[12:18, 12:18] = blocks[6:24, 14:16] = True
    assert len(list(groups(blocks, blocks.astype(int), border=12))) == 1
