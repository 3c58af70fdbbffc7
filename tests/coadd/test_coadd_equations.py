import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from coadd_scenes import (
    SEEING,
    SHAPE,
    SKY,
    STARS,
    Pointing,
    aperture_ratio,
    dithered,
    frame,
    known,
    leftover,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from astrozogy import Exposure, ProperCoadd
from astrozogy._common.simulation import Gaussian, Moffat, draw, observe, render


def lopsided(fwhm):
    return lambda dx, dy: Moffat(fwhm, stretch=1.2)(dx, dy) + 0.3 * Moffat(fwhm)(dx - 1, dy - 0.6)


def with_noise(pixels, sigma):
    return NDData(pixels, uncertainty=StdDevUncertainty(np.full(pixels.shape, sigma)))


def test_equations_22_to_24():
    rng, shape, scales = np.random.default_rng(0), (200, 221), np.array([1.0, 0.4, 1.8])
    profiles, skies = [lopsided(fwhm) for fwhm in (2.0, 4.5, 3.0)], np.array([300, 100, 900])
    images = [
        rng.normal(render(shape, STARS * (1, 1, f), p), sky**0.5)
        for f, p, sky in zip(scales, profiles, skies, strict=True)
    ]
    exposures = [
        Exposure(with_noise(image, sky**0.5), psf=draw(p), background=0, flux_scale=f)
        for image, p, sky, f in zip(images, profiles, skies, scales, strict=True)
    ]
    coadd = ProperCoadd(exposures, registration="none", reject=False).combine()

    stamps = np.zeros((3, *shape))
    stamps[:, :41, :41] = [draw(p) for p in profiles]
    p_j = scales[:, None, None] * np.fft.fft2(np.roll(stamps, (-20, -20), (1, 2)))
    root = np.sqrt(np.sum(abs(p_j) ** 2 / skies[:, None, None], axis=0))
    r = np.sum(p_j.conj() * np.fft.fft2(images) / skies[:, None, None], axis=0) / root
    f_r = np.sqrt(np.sum(scales**2 / skies))
    assert np.std((coadd.data - np.fft.ifft2(r).real / f_r)[25:-25, 25:-25]) < 0.05 / f_r
    assert np.median(coadd.uncertainty.array) == pytest.approx(1 / f_r, rel=0.02)
    assert coadd.psf.max() == pytest.approx(root.mean() / f_r, rel=0.005)


@pytest.fixture(scope="module")
def measured():
    return ProperCoadd(dithered())


def test_stars_have_the_stated_psf_and_their_flux(measured):
    coadd = measured.combine()
    assert abs(leftover(coadd)).max() < 5
    assert aperture_ratio(coadd, local_sky=True) == pytest.approx(1, abs=0.02)
    assert not coadd.mask.any()


def test_the_sky_is_nearer_to_zero_than_that_of_the_frames(measured):
    coadd = measured.combine()
    of_frames = np.mean([Exposure(image).background for image in dithered()]) - SKY
    light = render(SHAPE, STARS, Moffat(np.mean(SEEING)))
    assert abs(np.median((coadd.data - light)[light < 2])) < 0.8 * of_frames


def test_noise_is_white_although_frames_were_resampled():
    shifts = np.random.default_rng(0).uniform(-3, 3, (4, 2))
    frames = [
        known(frame(f, i, Pointing(*shifts[i] * bool(i)), stars=STARS[:0]), f)
        for i, f in enumerate(SEEING)
    ]
    coadd = ProperCoadd(frames, registration="wcs").combine()
    z = (coadd.data / coadd.uncertainty.array)[10:-10, 10:-10]
    assert z.std() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(z[1:] * z[:-1])) < 0.04
    assert abs(np.mean(z[:, 1:] * z[:, :-1])) < 0.04


def test_uncertainty_includes_source_noise():
    stars = np.array([[100.0, 100.0, 3e5]])
    coadd = ProperCoadd([known(frame(3, i, stars=stars), 3) for i in range(4)], registration="none")
    peak = 3e5 * draw(Moffat(3)).max()
    assert coadd.combine().uncertainty.array[100, 100] == pytest.approx(
        ((peak + SKY) / 4) ** 0.5, rel=0.03
    )


def test_flux_scales_and_weights_are_measured():
    scales, skies = np.array([1, 0.5, 2]), np.array([300, 150, 900])
    frames = [frame(SEEING[i], i, scale=scales[i], sky=skies[i]) for i in range(3)]
    table = ProperCoadd(frames).frames
    weights = scales**2 / skies
    assert table["used"].all()
    np.testing.assert_allclose(table["flux_scale"], scales, rtol=0.02)
    np.testing.assert_allclose(table["noise"], skies**0.5, rtol=0.05)
    np.testing.assert_allclose(table["weight"], weights / weights.sum(), rtol=0.1)
    np.testing.assert_allclose(table["fwhm"], SEEING[:3], rtol=0.07)


def test_kernels_follow_psfs_that_vary():
    """Each frame is sharp on one side, so no one set of kernels is near the best."""
    rng, shape = np.random.default_rng(0), (150, 600)
    stars = np.array([[x, 75, 2e4] for x in range(30, 600, 60)])

    def exposure(left, right):
        def profile(x):
            return Moffat(np.interp(x, (0, shape[1]), (left, right)))

        light = sum(render(shape, star, profile(star[0])) for star in stars)
        return Exposure(known(observe(light, rng), 3), psf=lambda x, y: draw(profile(x)))

    coadd = ProperCoadd([exposure(2.5, 6), exposure(6, 2.5)], registration="none").combine()
    assert abs(leftover(coadd, stars)).max() < 5
    best = np.mean([np.sum(draw(Moffat(fwhm)) ** 2) for fwhm in (2.675, 5.825)])
    assert np.sum(Exposure(coadd).psf_at(30, 75) ** 2) == pytest.approx(best, rel=0.04)


def test_gaussian_psfs_do_not_ring():
    """Their transforms are round-off over most frequencies."""
    rng, profiles = np.random.default_rng(0), [Gaussian(2.5, 3), Gaussian(3.5, 2.5)]
    images = [observe(render((120, 120), [60, 60, 2e4], p), rng) for p in profiles]
    images[0].data[30, 30] += 3000
    exposures = [Exposure(known(i, 3), psf=draw(p)) for i, p in zip(images, profiles, strict=True)]
    coadd = ProperCoadd(exposures, registration="none", reject=False).combine()
    z = coadd.data / coadd.uncertainty.array
    assert z[30, 30] > 10
    z[18:43, 18:43] = z[45:76, 45:76] = 0
    assert abs(z).max() < 5


@pytest.mark.parametrize("seeing", [(2.7, 2.4, 2.9), (1.7, 1.5, 1.9)])
def test_a_shift_of_half_a_pixel_leaves_no_echo(seeing):
    """The stated PSFs are a tenth of a pixel off centre, as measured ones may be."""
    star = np.array([[100, 100, 3e6]])
    frames = [
        Exposure(
            known(frame(f, i, Pointing(0.2 * i, 0.48 * i), stars=star), f),
            psf=draw(Moffat(f), 0.1, -0.1 * i),
        )
        for i, f in enumerate(seeing)
    ]
    significance = leftover(ProperCoadd(frames, registration="wcs").combine(), star)
    significance[86:115, 86:115] = 0
    assert abs(significance).max() < 5


def test_one_frame_is_its_own_coadd():
    image = frame(3, 0)
    coadd = ProperCoadd([known(image, 3)]).combine()
    np.testing.assert_allclose(coadd.data, image.data - SKY, atol=0.02)
    np.testing.assert_allclose(coadd.psf, draw(Moffat(3)), atol=1e-7)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(9, 70), st.integers(9, 70)),
    widths=st.lists(st.floats(1.5, 6), min_size=1, max_size=4),
    unit=st.sampled_from([1e-20, 1.0, 1e15]),
    tile_size=st.sampled_from([None, 40]),
)
def test_any_shape_and_magnitude_keeps_its_noise_and_flux(shape, widths, unit, tile_size):
    rng, middle = np.random.default_rng(0), [shape[1] // 2, shape[0] // 2, 300]
    exposures = [
        Exposure(
            with_noise(unit * rng.normal(render(shape, middle, Moffat(width))), unit),
            psf=draw(Moffat(width)),
            background=0,
            flux_scale=1,
        )
        for width in widths
    ]
    coadd = ProperCoadd(exposures, registration="none", tile_size=tile_size).combine()
    assert np.median(coadd.uncertainty.array) / unit == pytest.approx(len(widths) ** -0.5, rel=0.1)
    assert coadd.data[middle[1], middle[0]] / unit == pytest.approx(
        300 * coadd.psf.max(), abs=4, rel=0.1
    )
