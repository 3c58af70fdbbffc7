from contextlib import nullcontext

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.stats import mad_std
from measure_scenes import SHAPE, SKY, cosmic_rays, exposed, field, flagged, frame_of, starry
from scipy import ndimage

from astrozogy import AstrozogyWarning, Exposure, Flag
from astrozogy._common.simulation import Gaussian, Moffat, draw, render

SIGMA = SKY**0.5


@pytest.fixture(scope="module")
def clean():
    return starry()


@pytest.fixture(scope="module")
def bright_stars():
    return starry(brightest=3e6)


def disc(dx, dy):
    return 1 / (1 + np.exp(np.minimum((np.hypot(dx, dy) - 6) / 0.6, 50)))


@pytest.mark.parametrize(
    "profile", [Moffat(1.5), Gaussian(0.6, 0.6), Moffat(2.5), Moffat(5, stretch=1.6), disc]
)
def test_a_clean_image_is_left_alone(profile):
    frame = frame_of(starry(profile, count=60, brightest=3e6))
    assert np.count_nonzero(frame.flags) <= 2


@pytest.mark.parametrize("profile", [Moffat, lambda fwhm: Gaussian(fwhm / 2.355, fwhm / 2.355)])
@pytest.mark.parametrize("fwhm", [2.2, 4.0])
def test_sources_a_quarter_sharper_than_the_psf_are_left_alone(profile, fwhm):
    light = field(profile(fwhm))[0] + field(profile(0.75 * fwhm), count=12, seed=1)[0]
    frame = frame_of(exposed(light, np.random.default_rng(0)), psf=draw(profile(fwhm)))
    assert np.count_nonzero(frame.flags) <= 2


def test_a_psf_that_was_stated_too_broad_does_not_flag_the_stars(clean):
    with pytest.warns(AstrozogyWarning, match="differs in width from its .* stars"):
        assert np.count_nonzero(frame_of(clean, psf=8.0).flags) <= 2


def test_hot_and_cold_pixels_are_repaired(clean):
    rng = np.random.default_rng(1)
    places = np.unravel_index(rng.choice(clean.size, 600, replace=False), SHAPE)
    data = clean.copy()
    data[places] += rng.choice([-15, 15, 100, 3000], 600) * SIGMA
    frame, truth = frame_of(data), frame_of(clean)
    assert flagged(frame, Flag.COSMIC_RAY)[places].mean() > 0.95
    assert flagged(frame, Flag.COSMIC_RAY).sum() < 660
    misses = (frame.pixels - truth.pixels)[places] / np.sqrt(frame.variance[places])
    assert np.quantile(abs(misses), 0.95) < 2.5
    assert np.median(frame.variance[places]) > 2 * SKY
    assert not frame_of(data, repair=False).flags.any()


@pytest.mark.parametrize("share", [0.01, 0.04])
def test_an_uncooled_detector_riddled_with_hot_pixels(share):
    light, _, rng = field(count=60)
    hot = (rng.uniform(size=SHAPE) < share) * 10 ** rng.uniform(2.3, 4, SHAPE)
    frame = frame_of(exposed(light + hot, rng))
    assert np.median(frame.variance) == pytest.approx(SKY, rel=0.15)
    assert flagged(frame, Flag.COSMIC_RAY)[hot > 15 * SIGMA].mean() > 0.95
    assert frame.fwhm == pytest.approx(3.6, abs=0.1)


def test_cosmic_rays_are_removed_whole(clean):
    rays = cosmic_rays(60, np.random.default_rng(1))
    frame = frame_of(clean + rays)
    left = (frame.pixels - frame_of(clean).pixels) * ~flagged(frame, Flag.UNUSABLE)
    assert left.sum() < 0.05 * rays.sum()


def test_a_hot_pixel_on_a_galaxy_is_found(clean):
    light = render(SHAPE, [240, 200, 2e7], Gaussian(25, 25), 120)
    data = clean + np.random.default_rng(0).poisson(light)
    data[205, 245] += 20 * np.sqrt(data[205, 245])
    assert flagged(frame_of(data), Flag.COSMIC_RAY)[205, 245]


@pytest.mark.parametrize("group", [np.s_[50, 50], np.s_[:, 50], np.s_[49:51], np.s_[49:52, 49:52]])
def test_a_star_keeps_its_flux_across_a_few_masked_pixels(group):
    light = render((100, 100), [50.2, 49.7, 3e4], Moffat(4))
    data = exposed(light, np.random.default_rng(0))
    masked = data.copy()
    masked[group] = np.nan
    options = {"psf": draw(Moffat(4)), "background": SKY, "repair": False}
    frame = frame_of(masked, **options)
    assert np.sum(frame.pixels - (data - SKY), where=light > 20) == pytest.approx(0, abs=900)
    assert np.all(
        frame.flags[group] & ~np.uint8(Flag.UNUSABLE) == Flag.BAD_PIXEL | Flag.INTERPOLATED
    )


@pytest.mark.parametrize("marker", [np.nan, np.inf, -np.inf, 3e38, -1e30])
@pytest.mark.parametrize("place", [np.s_[:, 70], np.s_[:250], np.s_[::7, ::5]])
def test_any_marker_of_missing_data_is_flagged_quietly(clean, marker, place):
    data = clean[:, :200] + np.float32(0.3)
    data[place] = marker
    frame = frame_of(data, psf=3.5)
    assert flagged(frame, Flag.BAD_PIXEL | Flag.NO_DATA)[place].all()
    assert np.median(frame.variance[frame.flags == 0]) == pytest.approx(SKY, rel=0.2)


def test_a_large_mask_is_unusable_and_a_missing_border_has_no_data(clean):
    data = clean.copy()
    data[100:120, 100:120] = data[:, -30:] = np.nan
    data[300, 300], data[310, 310] = np.inf, -1e30
    frame = frame_of(data)
    assert np.all(frame.flags[103:117, 103:117] == Flag.BAD_PIXEL | Flag.UNUSABLE)
    assert flagged(frame, Flag.NO_DATA)[:, -30:].all()
    assert flagged(frame, Flag.INTERPOLATED)[[300, 310], [300, 310]].all()


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_bad_lines_are_found_as_far_as_they_reach(clean, turn):
    data, bad = clean.copy(), np.zeros(SHAPE, bool)
    for place, offset in ((np.s_[:, 50], 1.2), (np.s_[150:, 120], -3), (np.s_[:, 300:302], 40)):
        data[place] += offset * SIGMA
        bad[place] = True
    data[:, 400:403], bad[:, 400:403] = 0, True
    found = turn(flagged(frame_of(turn(data)), Flag.BAD_PIXEL))
    assert found[bad].mean() > 0.98
    assert found[~bad].sum() < 40


def test_a_satellite_along_a_column_is_no_bad_column(clean):
    trail = 5 * SIGMA * Moffat(3.5)(np.arange(SHAPE[1]) - 200.3, 0)
    assert not Exposure(clean + trail).mask.any()


@pytest.mark.parametrize("header", [{}, {"SATURATE": 65535}, {"SATURATE": 100}])
def test_a_clip_level_is_found(bright_stars, header):
    exposure = Exposure(CCDData(np.minimum(bright_stars, 30000), unit="adu", meta=header))
    assert exposure.saturation == 30000
    assert np.array_equal(exposure.mask, bright_stars >= 30000)


def test_plateaus_that_a_flat_field_has_roughened_are_found(bright_stars):
    flat = np.random.default_rng(0).normal(1, 0.01, SHAPE) * np.linspace(0.96, 1.04, SHAPE[1])
    mask = Exposure(np.minimum(bright_stars * flat, 30000) / flat).mask
    assert mask[bright_stars * flat > 30000].all()
    assert not mask[bright_stars < 24000].any()


@pytest.mark.parametrize("line", ["column", "two columns", "satellite"])
def test_a_line_that_is_flat_along_its_length_is_no_sign_of_saturation(line):
    y, x = np.indices(SHAPE)
    profile = {"column": x == 0, "two columns": abs(x - 99.5) < 1}.get(
        line, Moffat(4)(0.6 * x - 0.8 * y, 0)
    )
    light, _, rng = field(count=6, faintest=1e4, brightest=3e4)
    assert Exposure(exposed(light + 3000 * profile, rng)).saturation is None


def test_values_that_tie_by_rounding_are_no_sign_of_saturation():
    light = render((96, 96), [(30, 30, 9e3), (60.5, 60.5, 9e3)], Moffat(10), 25)
    for seed in range(40):
        image = np.random.default_rng(seed).normal(light + 100, 1).round().astype(np.int16)
        assert Exposure(image).saturation is None


def test_declared_saturation_is_used_as_given(bright_stars):
    assert not Exposure(np.minimum(bright_stars, 30000), saturation=np.inf).mask.any()
    frame = frame_of(bright_stars, psf=3.5, background=SKY, saturation=9000, repair=False)
    assert np.array_equal(frame.flags == Flag.SATURATED | Flag.UNUSABLE, bright_stars >= 9000)
    assert np.allclose(frame.pixels, bright_stars - SKY, atol=1e-3)


def test_a_bleed_trail_below_the_clip_level_is_masked(clean):
    data = np.minimum(clean + render(SHAPE, [200, 200, 2e7], Moffat(3.5)), 65535)
    trail = np.s_[160:240, 199:202]
    data[trail] = np.maximum(data[trail], np.random.default_rng(0).normal(45000, 500, (80, 3)))
    mask = Exposure(data, saturation=65535).mask
    assert mask[trail].all()
    assert mask.sum() < np.sum(data > 40000) + 10


def test_overscan_strips_are_found(clean):
    data = clean + 1000
    bias = np.random.default_rng(0).normal(1000, 6, SHAPE)
    data[:, -24:], data[:5] = bias[:, -24:], bias[:5]
    frame, expected = frame_of(data), np.zeros(SHAPE, bool)
    expected[:, -24:] = expected[:5] = True
    assert np.array_equal(flagged(frame, Flag.NO_DATA), expected)
    assert abs(frame.pixels - frame_of(clean).pixels)[~expected].max() < 0.3 * SIGMA


def test_an_overscan_strip_beside_a_vignetted_margin_is_found():
    rng, x = np.random.default_rng(0), np.arange(SHAPE[1])
    sky = 2000 * np.clip((450 - x) / 120, 0, 1) * np.ones(SHAPE)
    mask = Exposure(rng.poisson(sky) + rng.normal(1000, 3, SHAPE)).mask
    assert mask[:, 450:].all()
    assert not mask[:, :425].any()


@pytest.mark.parametrize(("fill", "sky"), [(0, SKY), (0, 0), (SKY, SKY), (-9999, 0)])
def test_filled_corners_are_found(clean, fill, sky):
    blank = ndimage.rotate(np.ones(SHAPE), 12, reshape=False, order=0) == 0
    frame = frame_of(np.where(blank, fill, clean - SKY + sky))
    found = flagged(frame, Flag.NO_DATA)
    assert found[blank].mean() > 0.998
    assert found[~blank].mean() < 1e-3
    assert np.sqrt(np.quantile(frame.variance[~blank], 0.1)) > 0.93 * SIGMA


def test_our_own_products_are_not_cleaned_twice(clean):
    data, flags = clean.copy(), np.zeros(SHAPE, np.uint8)
    data[50, 50] += 5000
    flags[60, 60], flags[70, 70] = Flag.SATURATED, Flag.REJECTED | Flag.COSMIC_RAY
    image = CCDData(
        data, unit="adu", meta={"ZOGYFMT": 1}, flags=flags, mask=flags == Flag.SATURATED
    )
    frame = frame_of(image)
    assert frame.flags[[50, 60, 70], [50, 60, 70]].tolist() == [0, 34, 72]
    assert frame.variance[70, 70] == pytest.approx(frame.variance[70, 71], rel=0.2)


def smoothed_noise(image):
    return mad_std(ndimage.gaussian_filter(frame_of(image).pixels, 1.5))


@pytest.mark.parametrize("lines", [(400, 1), (1, 480)])
@pytest.mark.parametrize("offset", [6, 25])
def test_banding_costs_no_depth(lines, offset):
    image = starry(count=40)
    banded = image + np.random.default_rng(1).normal(0, offset, lines)
    assert smoothed_noise(banded) == pytest.approx(smoothed_noise(image), rel=0.05)


def test_a_satellite_along_a_row_is_not_banding():
    rng = np.random.default_rng(1)
    trail = 200 * np.exp(-((np.arange(400)[:, None] - 200) ** 2) / 4.4)
    for offset in (0, 6):
        pixels = frame_of(starry(count=40) + trail + rng.normal(0, offset, (400, 1))).pixels
        assert np.median(pixels[200]) == pytest.approx(200, abs=4 + 3 * offset)


@pytest.mark.parametrize(
    ("response", "bias"), [([[0.8, 1.3], [1.3, 0.6]], 500), ([[1, 1], [1, 1]], [[0, 80], [0, 80]])]
)
def test_a_bayer_pattern_is_neither_noise_nor_cosmic_rays(clean, response, bias):
    light, _, rng = field()
    response, bias = (np.tile(np.broadcast_to(a, (2, 2)), (200, 240)) for a in (response, bias))
    image = rng.poisson((light + 400) * response) + bias
    exposure = Exposure(image)
    with pytest.warns(AstrozogyWarning, match="Bayer") if np.ptp(response) else nullcontext():
        frame, noise = frame_of(image), exposure.noise
    assert np.median(noise / np.sqrt(SKY / response)) == pytest.approx(1, abs=0.05)
    assert exposure.fwhm == pytest.approx(Exposure(clean).fwhm, rel=0.01)
    assert not flagged(frame, Flag.COSMIC_RAY)[light > 100].any()
    bright = light > 2000
    assert np.std(frame.pixels[bright] / light[bright]) < 0.03


def test_a_bayer_pattern_in_the_stars_alone_is_known_by_its_header(clean):
    light, _, rng = field()
    response = np.tile([[0.8, 1.3], [1.3, 0.6]], (200, 240))
    header = {"BAYERPAT": "RGGB"}
    with pytest.warns(AstrozogyWarning, match="Bayer"):
        frame = frame_of(CCDData(exposed(light * response, rng), unit="adu", meta=header))
    assert np.std(frame.pixels[light > 2000] / light[light > 2000]) < 0.04
    debayered = frame_of(CCDData(clean, unit="adu", meta=header))
    assert np.array_equal(debayered.pixels, frame_of(clean).pixels)


def test_a_galaxy_and_rows_of_stars_are_not_banding():
    y, x = np.indices(SHAPE)
    rows = np.column_stack([x[15::24, 15::24].ravel(), y[15::24, 15::24].ravel(), [5e4] * 340])
    for light in (3000 * np.exp(-np.hypot(x - 240, y - 200) / 40), render(SHAPE, rows, Moffat(3))):
        image = exposed(light, np.random.default_rng(0))
        frame, sky = frame_of(image, psf=3.0), Exposure(image).background
        assert np.allclose(
            frame.pixels[frame.flags == 0], (image - sky)[frame.flags == 0], atol=0.01
        )


def test_wide_stars_are_found_among_dense_hot_pixels():
    image, rng = starry(Moffat(8), count=60, radius=40), np.random.default_rng(1)
    hot = (rng.random(SHAPE) < 0.02) * 1000 * rng.pareto(1.5, SHAPE)
    clean, riddled = Exposure(image), Exposure(image + hot)
    assert len(riddled.stars) > 0.6 * len(clean.stars)
    assert riddled.fwhm == pytest.approx(clean.fwhm, rel=0.05)


def test_a_saturated_row_beside_a_border_is_border_but_a_star_there_is_not(clean):
    data = np.minimum(clean + render(SHAPE, [300, 22, 3e6], Moffat(3.5)), 30000)
    data[:20], data[20, :200] = np.nan, 30000
    frame = frame_of(data, saturation=30000)
    assert flagged(frame, Flag.NO_DATA)[20, :200].all()
    assert flagged(frame, Flag.SATURATED)[22, 300]
