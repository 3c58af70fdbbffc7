import numpy as np
import pytest
from astropy.nddata import StdDevUncertainty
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

from astrozogy import Exposure, Flag, ProperCoadd
from astrozogy._common.simulation import Moffat, draw, render

BRIGHTEST = STARS[np.argmax(STARS[:, 2])]
X, Y = round(BRIGHTEST[0]), round(BRIGHTEST[1])


def coadd_of(images, seeing=SEEING, **options):
    exposures = [known(image, f, **options) for image, f in zip(images, seeing, strict=False)]
    return ProperCoadd(exposures, registration="none")


def series(count=4, **options):
    return [frame(SEEING[i], i, **options) for i in range(count)]


def trail(amplitude, fwhm, degrees=25.0):
    y, x = np.indices(SHAPE)
    distance = (y - 97) * np.cos(np.radians(degrees)) - (x - 110) * np.sin(np.radians(degrees))
    return amplitude * np.exp(-0.5 * (2.355 * distance / fwhm) ** 2), abs(distance) < 1


@pytest.mark.parametrize("holed", [1, 2])
@pytest.mark.parametrize("hole", [np.s_[:, X], np.s_[:, X - 1 : X + 16], np.s_[Y - 14 : Y + 15]])
def test_a_hole_takes_its_value_from_the_others(holed, hole):
    images = series()
    images[holed].data[hole] = np.nan
    coadd = coadd_of(images)
    result = coadd.combine()
    assert not result.mask.any()
    assert abs(leftover(result)).max() < 5
    assert aperture_ratio(result, BRIGHTEST[None]) == pytest.approx(1, abs=0.02)
    assert (coadd.coverage[hole] == 3).all()
    assert np.median(result.uncertainty.array[hole]) > 0.99 * (SKY / 3) ** 0.5


def test_only_what_no_frame_has_is_masked():
    images = series(3)
    for index, image in enumerate(images):
        image.mask = np.zeros(SHAPE, bool)
        image.mask[60 + 5 * index : 90, 30:60] = True
    coadd = coadd_of(images)
    result = coadd.combine()
    np.testing.assert_array_equal(result.mask, images[2].mask)
    np.testing.assert_array_equal(coadd.coverage == 0, images[2].mask)
    assert np.isfinite(result.data).all()
    assert np.isfinite(result.uncertainty.array).all()


def test_a_patch_of_high_noise_does_not_spoil_the_other_frames():
    images, sigma = series(), np.full(SHAPE, SKY**0.5)
    sigma[64:128, 64:128] = 1000
    images[0].data += np.random.default_rng(0).normal(0, sigma) * (sigma == 1000)
    images[0].uncertainty = StdDevUncertainty(sigma)
    result = coadd_of(images).combine()
    assert np.median(result.uncertainty.array[64:128, 64:128]) < 1.1 * (SKY / 3) ** 0.5
    assert abs(leftover(result)).max() < 5


def test_a_star_that_the_edge_cuts_does_not_ring():
    stars = np.array([[60.0, 0.3, 3e5], [219.5, 120, 3e5], [120, -2, 3e5]])
    assert abs(leftover(coadd_of(series(stars=stars)).combine(), stars)).max() < 5


def test_a_star_beyond_the_edge_is_allowed_for():
    """Only the blurred frames show much of it, and no frame has what the kernels reach for."""
    stars, seeing = np.array([[-2.0, 130, 6e5], [100, 1, 6e5]]), (6, 5.5, 2.5, 2.8)
    coadd = coadd_of([frame(f, i, stars=stars) for i, f in enumerate(seeing)], seeing)
    assert abs(leftover(coadd.combine(), stars)).max() < 5
    assert not coadd.frames["rejected"].any()


def test_a_hole_in_frames_of_one_seeing_does_not_raise_the_noise_about_it():
    star, seeing = np.array([[100.0, 100, 1e6]]), (3, 3.1, 3.2)
    images = [frame(f, i, stars=star) for i, f in enumerate(seeing)]
    whole = coadd_of(images, seeing).combine().uncertainty.array[100, 110]
    images[0].data[95:106, 95:106] = np.nan
    assert coadd_of(images, seeing).combine().uncertainty.array[100, 110] < 1.1 * whole


@pytest.mark.filterwarnings("ignore:The PSF given for")  # Its stars are all blends.
def test_skies_that_crowding_misled_leave_no_step():
    """Each frame takes a different share of the faint stars for sky."""
    rng, shape = np.random.default_rng(0), (256, 256)
    faint = rng.uniform([-8, -8, 200], [264, 264, 3000], (1500, 3))
    images = [frame(f, i, Pointing(shape=shape), stars=faint) for i, f in enumerate((2.4, 5.5))]

    def combined():
        frames = [
            Exposure(image, psf=draw(Moffat(fwhm)), flux_scale=1)
            for image, fwhm in zip(images, (2.4, 5.5), strict=True)
        ]
        gap = np.mean(frames[1].background - frames[0].background)
        return ProperCoadd(frames, registration="none").combine().data, gap

    whole, gap = combined()
    assert gap > 6
    images[1].data[100:120] = np.nan
    assert abs(np.mean((combined()[0] - whole)[103:117])) < gap / 8


def test_a_star_saturated_in_some_frames_comes_out_right():
    stars = np.array([[60.2, 80.4, 1.2e5], [150, 100, 3e6]])
    images = series(stars=stars)
    for image in images:
        image.data = np.minimum(image.data, 7000)
    assert [image.data[80, 60] == 7000 for image in images] == [True, False, True, False]
    result = coadd_of(images, saturation=7000).combine()
    assert not result.mask[70:90, 50:70].any()
    assert aperture_ratio(result, stars[:1]) == pytest.approx(1, abs=0.02)
    assert Flag.SATURATED in Flag(int(result.flags[100, 150]))
    assert result.mask[100, 150]
    assert abs(leftover(result, stars)[:, :110]).max() < 5


def test_bleed_trails_do_not_ring_through_resampling():
    images = dithered()
    images[1].data[60:90, 66:69] = 6e4
    exposures = [known(image, f, saturation=6e4) for image, f in zip(images, SEEING, strict=True)]
    result = ProperCoadd(exposures, registration="wcs", reject=False).combine()
    assert abs(leftover(result)).max() < 5


INTRUDERS = {
    "asteroid": lambda fwhm: render(SHAPE, [66, 66, 2500], Moffat(fwhm)),
    "bright asteroid": lambda fwhm: render(SHAPE, [66, 66, 3e5], Moffat(fwhm)),
    "asteroid on a star": lambda fwhm: render(SHAPE, [X + 3, Y + 2, 1e5], Moffat(fwhm)),
    "satellite": lambda fwhm: trail(2000, fwhm)[0],
    "ghost": lambda fwhm: render(SHAPE, [66, 98, 3e4], Moffat(12)),
}


@pytest.mark.parametrize("intruder", INTRUDERS)
@pytest.mark.parametrize("marred", [1, 2])
def test_what_one_frame_of_three_shows_is_rejected(intruder, marred):
    images = series(3)
    images[marred] = frame(SEEING[marred], marred, extra=INTRUDERS[intruder](SEEING[marred]))
    exposures = [known(image, f) for image, f in zip(images, SEEING, strict=False)]
    coadd, kept = (ProperCoadd(exposures, registration="none", reject=r) for r in (True, False))
    assert abs(leftover(coadd.combine(), tolerance=0.03)).max() < 5
    assert coadd.frames["rejected"][marred] > 0.95 * coadd.frames["rejected"].sum()
    assert (coadd.combine().flags & int(Flag.REJECTED)).any()
    assert leftover(kept.combine()).max() > 5


@pytest.mark.parametrize("degrees", [0, 25, 80, 135])
def test_a_trail_fainter_than_the_noise_is_rejected(degrees):
    light, spine = trail(0.8 * SKY**0.5, 4.5, degrees)
    images = series(stars=STARS[::5])
    images[1] = frame(4.5, 1, stars=STARS[::5], extra=light)
    assert np.mean(coadd_of(images).coverage[spine] == 3) > 0.7


@pytest.mark.parametrize("count", [2, 3])
def test_a_shadow_is_not_blamed_on_the_other_frames(count):
    images = series(count)
    images[0].data -= render(SHAPE, [66, 98, 3e4], Moffat(12))
    coadd = coadd_of(images)
    assert abs(leftover(coadd.combine())).max() < 5
    assert coadd.frames["rejected"][0] > 0.95 * coadd.frames["rejected"].sum()


def test_cosmic_rays_and_cold_pixels_are_rejected():
    images, rng = series(), np.random.default_rng(0)
    for image in images:
        image.data[tuple(rng.integers(0, 200, (2, 40)))] += rng.uniform(200, 2e4, 40)
    images[1].data[120:124, 36:40] = 0
    result = coadd_of(images).combine()
    assert abs(leftover(result)).max() < 5
    assert not result.mask.any()


def test_a_low_pixel_is_not_judged_by_the_variance_that_it_implies():
    images = series(stars=STARS[:0])
    for image, sigmas in zip(images, (-4.8, 1, 1, 1), strict=True):
        image.data[50, 50] = SKY + sigmas * SKY**0.5
    assert coadd_of(images).coverage[50, 50] == 4


def test_without_rejection_cosmic_rays_stay_and_saturation_is_still_found():
    images = series(stars=STARS * (1, 1, 20))
    for image in images:
        image.data = np.minimum(image.data, 2e4)
    images[2].data[2, 2] += 8000
    result = ProperCoadd(images, reject=False).combine()
    assert result.data[2, 2] > 2000
    assert result.mask[Y, X]


@pytest.mark.parametrize("seeing", [(1.7, 5, 5.5, 6), (1.5, 1.6, 1.7, 1.6), (2.5, 6)])
def test_the_cores_of_sharp_stars_are_not_clipped(seeing):
    stars = STARS * (1, 1, 5)
    frames = [frame(f, i, Pointing(1.4 * i, 0.3 * i), stars=stars) for i, f in enumerate(seeing)]
    coadd = ProperCoadd(frames)
    x, y = np.rint(stars[:, :2].T).astype(int)
    assert (coadd.coverage[y, x] == len(seeing)).all()
    assert coadd.frames["rejected"].sum() < 100


def test_many_frames_are_cleaned_in_groups():
    shape, stars = (70, 70), np.array([[20.3, 20.6, 1e5]])
    images = [frame(2.5 + 0.1 * i, i, Pointing(shape=shape), stars=stars) for i in range(23)]
    for image in images[::5]:
        image.data[:, 20] = np.nan
    images[7].data += render(shape, [50, 45, 3e4], Moffat(3.2))
    coadd = coadd_of(images, 2.5 + 0.1 * np.arange(23))
    result = coadd.combine()
    assert abs(leftover(result, stars)).max() < 5
    assert (coadd.coverage[45, 50], coadd.coverage[5, 20], coadd.coverage[5, 5]) == (22, 18, 23)
    assert np.median(result.uncertainty.array) == pytest.approx((SKY / 23) ** 0.5, rel=0.02)
