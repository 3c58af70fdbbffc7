"""Missing pixels spoil only themselves."""

import numpy as np
import pytest
from pairs import BROAD, SHARP, SKY, assert_finds_only, clear_of, in_sigmas, starry_pair

from astrozogy import Exposure, Flag, ProperSubtraction
from astrozogy._common.simulation import observe, render, scatter_stars

SHAPE = (256, 288)
TRANSIENT = [(70.2, 80.7, 4000)]


def test_a_strip_of_nan_and_unequal_skies_leave_the_difference_at_zero():
    new, reference, _ = starry_pair(30, added=TRANSIENT)
    reference.data -= SKY
    reference.data[:, 150:170] = np.nan
    subtraction = ProperSubtraction(new, reference)
    difference = subtraction.difference
    assert np.isfinite(difference.data).all()
    assert difference.mask[:, 150:170].all()
    assert not difference.mask[10:-10, 10:145].any()
    assert abs(np.median(in_sigmas(difference)[~difference.mask])) < 0.03
    assert_finds_only(subtraction, TRANSIENT)


@pytest.mark.parametrize("side", [0, 1])
def test_masked_pixels_on_bright_stars_leave_no_residual(side):
    *pair, stars = starry_pair(31, added=TRANSIENT)
    mask = np.zeros(SHAPE, bool)
    for size, (x, y, _) in enumerate(stars[np.argsort(-stars[:, 2])][:6], 1):
        mask[round(y) : round(y) + size, round(x) : round(x) + size] = True
    pair[side].data[mask], pair[side].mask = -1e6, mask
    subtraction = ProperSubtraction(*pair)
    assert subtraction.difference.mask[mask].all()
    assert (subtraction.difference.flags[mask] & Flag.BAD_PIXEL).all()
    assert len(subtraction.find_candidates()) == 1
    assert_finds_only(subtraction, TRANSIENT)


def test_a_transient_beside_a_bad_column_keeps_its_flux():
    added = [(70.8, 80.7, 30000)]
    new, reference, _ = starry_pair(32, added=added)
    new.data[:, 70] = np.nan
    row = ProperSubtraction(new, reference).find_candidates()[0]
    assert row["kind"] == "point_source"
    assert row["flux"].value == pytest.approx(30000, rel=0.04)


def test_saturated_stars_are_masked_tightly_and_a_saturated_nova_is_found():
    rng, nova = np.random.default_rng(33), [(70.2, 80.7, 1.5e6)]
    giants = [(200.3, 60.2, 3e6), (120.6, 190.1, 8e5), (240.1, 200.4, 1e7)]
    stars = [*clear_of(scatter_stars(SHAPE, 50, rng, brightest=1e5), [*nova, *giants], 25), *giants]
    new = observe(render(SHAPE, [*stars, *nova], BROAD), rng, SKY)
    reference = observe(render(SHAPE, stars, SHARP), rng, SKY)
    for image in (new, reference):
        np.minimum(image.data, 2e4, out=image.data)
    subtraction = ProperSubtraction(new, reference)
    assert subtraction.difference.flags[60, 200] & Flag.SATURATED
    assert subtraction.difference.mask[10:-10, 10:-10].mean() < 0.02
    assert_finds_only(subtraction, nova, tolerance=1.5)


def test_stars_cut_by_the_edge_leave_nothing():
    rng = np.random.default_rng(34)
    cut = [(x, y, 2e5) for x, y in zip(np.linspace(-5, 3, 9), np.arange(20, 250, 27), strict=True)]
    stars = [*scatter_stars(SHAPE, 40, rng), *cut]
    pair = (observe(render(SHAPE, stars, profile), rng, SKY) for profile in (BROAD, SHARP))
    significance = ProperSubtraction(*pair).significance
    assert abs(significance.data[~significance.mask]).max() < 5


def test_a_bleed_trail_in_one_image_leaves_nothing_beside_its_mask():
    new, reference, _ = starry_pair(35, added=[(150.2, 120.4, 4e6)])
    reference.data += render(SHAPE, [(150.2, 120.4, 4e6)], SHARP)
    new.data[95:146, 149:152] = 4e4
    for image in (new, reference):
        np.minimum(image.data, 4e4, out=image.data)
    significance = ProperSubtraction(new, reference).significance[80:160, 130:170]
    assert significance.mask[15:66, 19:22].all()
    assert abs(significance.data[~significance.mask]).max() < 4.5


def test_a_saturated_hot_pixel_is_repaired_like_any_other():
    new, reference, _ = starry_pair(36, added=TRANSIENT)
    without = ProperSubtraction(new.copy(), reference).find_candidates()
    new.data[84, 76], new.meta["SATURATE"] = 65535, 65535
    subtraction = ProperSubtraction(new, reference)
    assert subtraction.difference.flags[84, 76] == Flag.COSMIC_RAY | Flag.INTERPOLATED
    assert len(subtraction.find_candidates()) == len(without)
    assert_finds_only(subtraction, TRANSIENT)


@pytest.mark.parametrize("seed", [37, 38])
def test_tiles_and_threads_change_nothing_on_masked_images(seed):
    rng = np.random.default_rng(seed)
    stars = [*scatter_stars(SHAPE, 150, rng), (129.3, 60.2, 3e6), (-1.0, 128.0, 3e5)]
    new, reference = (observe(render(SHAPE, stars, each), rng, SKY) for each in (BROAD, SHARP))
    new.data[:, 94:99] = new.data[120:136, 60:70] = reference.data[126:131] = np.nan
    reference.data[rng.random(SHAPE) < 0.002] = np.nan
    new, reference = (Exposure(image, saturation=3e4) for image in (new, reference))
    whole, tiled = (
        ProperSubtraction(new, reference, tile_size=size, workers=workers).significance
        for size, workers in ((None, 1), (48, 3))
    )
    assert np.mean(whole.mask != tiled.mask) < 1e-4
    assert abs(whole.data - tiled.data)[~(whole.mask | tiled.mask)].max() < 0.02
