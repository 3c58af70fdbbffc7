import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.stats import mad_std
from measure_scenes import SHAPE, SKY, exposed, field, flagged, frame_of, starry
from numpy.linalg import norm
from scipy import ndimage, signal

from astrozogy import AstrozogyWarning, Exposure, Flag
from astrozogy._common.simulation import Moffat, draw


@pytest.fixture(scope="module")
def scene():
    light, _, rng = field(count=150)
    return light + SKY, exposed(light, rng)


def sky_noise(image, **options):
    return np.median(Exposure(image, **options).noise)


def test_gradient_and_vignetting_are_followed_into_the_corners():
    y, x = np.mgrid[-1:1:640j, -1:1:768j]
    sky = 3000 * (1 + 0.05 * x) * (1 - 0.25 * (x**2 + y**2))
    light, _, rng = field(shape=sky.shape)
    exposure = Exposure(exposed(light, rng, sky))
    assert np.max(abs(exposure.background - sky) / np.sqrt(sky)) < 0.5
    corner = np.median(exposure.noise[:30, :30] / np.sqrt(sky[:30, :30]))
    assert corner == pytest.approx(1, abs=0.05)


def test_noise_that_flat_fielding_raised_is_followed():
    y, x = np.mgrid[-1:1:512j, -1:1:512j]
    sigma = 10 / (1 - 0.3 * (x**2 + y**2))
    noise = Exposure(np.random.default_rng(0).normal(500, sigma)).noise
    assert np.quantile(abs(noise / sigma - 1), 0.99) < 0.1


def test_a_sudden_rise_in_noise_leaves_no_dip_beside_it():
    sigma = np.where(np.arange(768) < 500, 1.0, 12.0) * np.ones((512, 1))
    noise = Exposure(np.random.default_rng(0).normal(0, sigma)).noise
    assert noise.min() > 0.8
    assert np.median(noise[:, 600:]) == pytest.approx(12, rel=0.1)


def test_crowding_is_not_taken_for_noise():
    light, _, rng = field(count=2500, shape=(256, 256), radius=10, faintest=300, brightest=1e4)
    ratio = Exposure(exposed(light, rng)).noise / np.sqrt(light + SKY)
    assert np.median(ratio) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("fwhm", [2.4, 2.7])
def test_a_deep_sharp_crowd_is_not_taken_for_correlated_noise(fwhm):
    light, _, rng = field(Moffat(fwhm), 2500, shape=(256, 256), radius=10, faintest=3e3)
    ratio = Exposure(exposed(light, rng), gain=1).noise / np.sqrt(light + SKY)
    assert np.median(ratio) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("order", "shift"), [(1, (0.5, 0.5)), (3, (0.5, 0.3)), (5, (0, 0.4))])
def test_resampled_noise_keeps_its_power_on_the_scale_of_the_psf(scene, order, shift):
    moved = ndimage.shift(scene[1], shift, order=order, mode="reflect")
    psf = draw(Moffat(3.5))
    seen = ndimage.shift(np.pad(psf, 5), shift, order=order)
    assert sky_noise(moved) == pytest.approx(SKY**0.5 * norm(seen) / norm(psf), rel=0.1)


@pytest.mark.parametrize("sigma", [0.3, 0.6, 1.5])
def test_coarsely_rounded_noise(sigma):
    data = np.random.default_rng(0).normal(20.3, sigma, SHAPE).round().astype(np.uint8)
    exposure = Exposure(data, psf=3)
    assert np.median(exposure.noise) == pytest.approx(data.std(), rel=0.07)
    assert np.median(exposure.background) == pytest.approx(data.mean(), abs=0.1 * sigma)
    assert not exposure.mask.any()


@pytest.mark.parametrize("sky", [0.03, 0.1, 0.5, 1.5, 3])
@pytest.mark.parametrize("turned", [False, True])
def test_photon_counts(sky, turned):
    light, _, rng = field(count=20, faintest=100, brightest=3000)
    data, exposed = rng.poisson(light + sky).astype(float), np.ones(SHAPE, bool)
    if turned:
        data, exposed = (ndimage.rotate(a, 20, order=1) for a in (data, np.ones(SHAPE)))
    exposure = Exposure(data)
    assert np.median(exposure.background) == pytest.approx(sky, rel=0.1)
    # Bilinear interpolation takes a tenth of the power on the scale of the PSF.
    faint = (exposed > 0.99) & (data < 5 + 3 * sky)
    ratio = np.mean(exposure.noise[faint] ** 2) / data[faint].mean()
    assert ratio == pytest.approx(1 - 0.1 * turned, rel=0.25)
    assert 0.8 < exposure.gain < 1.2 + turned
    assert exposure.mask[exposed > 0.99].mean() < 0.03
    assert not turned or exposure.mask[exposed == 0].mean() > 0.9
    assert exposure.fwhm == pytest.approx(3.6, rel=0.1)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("zoom", [1.5, 2.5, 4])
def test_noise_that_was_interpolated_onto_finer_pixels(scene, zoom, order):
    def finer(image):
        return ndimage.zoom(image, zoom, order=order)

    # The error of a flux that is fitted with the PSF is what the noise stands for.
    psf = finer(draw(Moffat(3.5), radius=10))
    blank = np.random.default_rng(0).normal(0, SKY**0.5, (256, 256))
    fitted = signal.fftconvolve(finer(blank), psf / norm(psf), "valid")
    noise = sky_noise(1e-3 * finer(scene[1][:256, :256] - SKY))
    assert noise == pytest.approx(1e-3 * mad_std(fitted), rel=0.13)


def test_noise_under_a_dense_mask(scene):
    mask = np.random.default_rng(0).uniform(size=SHAPE) < 0.3
    noise = Exposure(np.ma.masked_array(scene[1], mask)).noise
    assert np.median(noise[~mask]) == pytest.approx(SKY**0.5, rel=0.1)


@pytest.mark.parametrize("header", [{}, {"GAIN": 80.0}, {"GAIN": 0.2}])
def test_gain_is_measured_where_the_header_has_none_or_a_wrong_one(scene, header):
    image = CCDData(scene[1] / 4 - SKY / 4, unit="adu", meta=header)
    assert Exposure(image).gain == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("fwhm", [1.6, 3.5])
def test_a_right_gain_in_the_header_is_kept(fwhm):
    image = CCDData(starry(Moffat(fwhm)) / 4 + 1000, unit="adu", meta={"GAIN": 4.1})
    assert Exposure(image).gain == 4.1


def test_a_bias_level_is_not_taken_for_light_when_stars_are_few():
    # The sky over its variance would give 124. Three stars measure the gain to about 50%.
    images = (starry(count=3, faintest=5e4, seed=seed) / 4 + 3000 for seed in range(5))
    assert np.median([Exposure(image).gain for image in images]) == pytest.approx(4, rel=0.7)


def test_sources_that_add_no_noise_are_given_none(scene):
    assert Exposure(np.random.default_rng(0).normal(scene[0], 20)).gain is None


def test_gain_and_read_noise_give_the_variance(scene):
    data = np.random.default_rng(0).normal(scene[1], 15) / 2
    noise = Exposure(data, gain=2, read_noise=15).noise
    assert np.allclose(noise**2, data / 2 + 7.5**2, rtol=1e-3)


def test_gain_and_read_noise_that_the_pixels_deny_are_reported(scene):
    with pytest.warns(AstrozogyWarning, match="gain and read noise"):
        assert sky_noise(scene[1] + 5000, gain=1, read_noise=1) == pytest.approx(20, rel=0.03)


@pytest.mark.parametrize("repair", [False, True])
def test_the_three_kinds_of_uncertainty_agree(scene, repair):
    truth, data = scene
    for stated in (
        VarianceUncertainty(truth),
        StdDevUncertainty(truth**0.5),
        InverseVariance(1 / truth),
    ):
        frame = frame_of(CCDData(data, unit="adu", uncertainty=stated), psf=3.5, repair=repair)
        assert np.allclose(frame.variance[frame.flags == 0], truth[frame.flags == 0], rtol=1e-5)


@pytest.mark.parametrize("sky", [0, SKY])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_noiseless_image_keeps_its_uncertainty(sky, dtype):
    data = (field(count=30)[0] + sky).astype(dtype)
    frame = frame_of(CCDData(data, unit="adu", uncertainty=StdDevUncertainty(np.full(SHAPE, 5.0))))
    assert np.all(frame.variance == 25)
    assert not frame.flags.any()
    assert frame.fwhm == pytest.approx(3.6, abs=0.1)


def test_invalid_uncertainties_are_mended(scene):
    truth, data = scene
    variance = truth.copy()
    variance[10, 10], variance[20, 20], variance[30, 30], variance[:, :9] = np.nan, 0, -4, np.inf
    frame = frame_of(CCDData(data, unit="adu", uncertainty=VarianceUncertainty(variance)), psf=3.5)
    places = [10, 20, 30], [10, 20, 30]
    assert frame.variance[places] == pytest.approx(truth[places], rel=0.2)
    assert flagged(frame, Flag.NO_DATA)[:, :9].all()
    assert not frame.pixels[:, :9].any()


@pytest.mark.parametrize("factor", [0.1, 4, 1000])
def test_an_uncertainty_at_the_wrong_level_is_reported_and_replaced(scene, factor):
    truth, data = scene
    image = CCDData(data, unit="adu", uncertainty=StdDevUncertainty(factor * truth**0.5))
    with pytest.warns(AstrozogyWarning, match="times what its pixels show"):
        assert sky_noise(image) == pytest.approx(20, rel=0.03)
    assert np.allclose(frame_of(image, repair=False).variance, factor**2 * truth)


def test_an_uncertainty_from_the_scatter_of_three_frames_is_replaced(scene):
    truth, data = scene
    ragged = truth * np.random.default_rng(0).chisquare(2, SHAPE) / 2
    noise = Exposure(CCDData(data, unit="adu", uncertainty=VarianceUncertainty(ragged))).noise
    assert np.std(noise / truth**0.5) < 0.05


def test_source_noise_is_added_to_an_uncertainty_of_the_sky_alone(scene):
    truth, data = scene
    image = CCDData(data, unit="adu", uncertainty=VarianceUncertainty(np.full(SHAPE, SKY)))
    bright = truth > 10 * SKY
    assert np.median(Exposure(image).noise[bright] ** 2 / truth[bright]) == pytest.approx(
        1, abs=0.2
    )


def test_a_weight_map_gives_the_shape_of_the_noise_but_not_its_level():
    weight = np.where(np.arange(SHAPE[1]) < 200, 7e3, 28e3) * np.ones(SHAPE)
    data = np.random.default_rng(0).normal(0, 500 / np.sqrt(weight))
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(data, name="SCI"), fits.ImageHDU(weight, name="WHT")]
    assert np.allclose(Exposure(fits.HDUList(hdus)).noise, 500 / np.sqrt(weight), rtol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_undersampled_stars_of_one_brightness_do_not_pass_for_noise(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((300, 300))
    places = rng.uniform(10, 290, (30, 2))
    light = sum(7000 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.92) for a, b in places)
    assert Exposure(light + rng.normal(100, 3, light.shape)).gain > 1


@pytest.mark.parametrize("side", [200, 256, 400])
def test_a_bright_vignetted_sky_is_followed_on_a_small_frame(side):
    y, x = np.indices((side, side)) / side
    sky = 5000 * (1 - 0.8 * ((x - 0.5) ** 2 + (y - 0.47) ** 2))
    error = (Exposure(np.random.default_rng(0).poisson(sky)).background - sky) / np.sqrt(sky)
    assert abs(error).max() < 0.5


@pytest.mark.parametrize("shape", [(128, 128), (100, 300), (200, 200)])
def test_a_steep_plane_is_followed_on_a_small_frame(shape):
    y, x = np.indices(shape)
    sky = 200 + 0.9 * x + 0.5 * y
    assert abs(Exposure(np.random.default_rng(0).poisson(sky)).background - sky).max() < 3


def test_an_amplifier_setting_is_not_taken_for_the_gain_when_stars_are_few():
    images = (starry(count=6, faintest=2e4, brightest=6e4, seed=seed) for seed in range(5))
    gains = [Exposure(CCDData(image, unit="adu", meta={"GAIN": 139})).gain for image in images]
    assert np.median(gains) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(("blur", "white"), [(0.6, 3.0), (0.7, 1.5), (0.8, 1.0)])
def test_smoothed_noise_with_white_noise_on_top(scene, blur, white):
    rng = np.random.default_rng(0)

    def processed(image):
        return ndimage.gaussian_filter(image, blur) + rng.normal(0, white, SHAPE)

    psf = ndimage.gaussian_filter(draw(Moffat(3.5), radius=10), blur)
    fitted = signal.fftconvolve(processed(rng.normal(0, SKY**0.5, SHAPE)), psf / norm(psf), "valid")
    assert sky_noise(processed(scene[1])) == pytest.approx(mad_std(fitted), rel=0.1)
