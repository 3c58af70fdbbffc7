"""The WCS of a coadd, and the references of a series that has none."""

import pickle

import numpy as np
import pytest
from astropy.wcs import Sip
from coadd_scenes import SEEING, SHAPE, STARS, Pointing, dithered, frame, star_field

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperCoadd, ProperSubtraction
from astrozogy._coadd import references
from astrozogy._coadd.references import SeriesReferences
from astrozogy._common.psf import ConstantPSF
from astrozogy._common.simulation import Moffat, draw, render
from astrozogy._measure.measurements import Measurements


def worst_arcseconds(wcs, truth):
    x, y = np.array([[5, 5, 210, 210, 100], [5, 190, 5, 190, 100]])
    return wcs.pixel_to_world(x, y).separation(truth.pixel_to_world(x, y)).arcsec.max()


@pytest.mark.parametrize("wrong", [Pointing(70, -30), Pointing(6, 0), Pointing(degrees=40)])
def test_a_wrong_first_wcs_is_overruled(wrong):
    frames = dithered()[::-1]
    truth, frames[0].wcs = frames[0].wcs, wrong.wcs
    with pytest.warns(AstrozogyWarning, match="WCS of frame 0 is .* arcseconds from"):
        assert worst_arcseconds(ProperCoadd(frames).combine().wcs, truth) < 0.1


def test_a_first_frame_without_a_wcs_gets_that_of_another_with_its_distortion():
    pointing = Pointing(4.3, -2.2, 3)
    first, second = frame(3, 1, wcs=False), frame(3, 2, pointing)
    terms = np.zeros((3, 3))
    terms[2, 0] = 1e-4
    second.wcs.sip = Sip(terms, terms.T, None, None, second.wcs.wcs.crpix)
    second.wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs = ProperCoadd([first, second]).combine().wcs
    expected = second.wcs.pixel_to_world(*pointing(STARS[:, :2]).T)
    assert wcs.pixel_to_world(*STARS[:, :2].T).separation(expected).arcsec.max() < 0.05


def test_two_wcss_that_disagree_draw_a_warning():
    frames = dithered()[:2]
    frames[1].wcs = Pointing(70, -30).wcs
    with pytest.warns(AstrozogyWarning, match="no majority"):
        assert worst_arcseconds(ProperCoadd(frames).combine().wcs, frames[0].wcs) < 1e-6


def test_no_frame_is_in_its_own_reference(monkeypatch):
    monkeypatch.setattr(references, "CANDIDATES", 5)
    monkeypatch.setattr(references, "MEMBERS", 4)
    images = [frame(3 + j % 2, j, Pointing(1.3 * j, -0.7 * j)) for j in range(9)]
    images[0] = frame(3, 0, scale=0)
    names = [f"night {j}" for j in range(9)]
    made = pickle.loads(pickle.dumps(SeriesReferences(images, names, workers=1)))
    assert list(made.left_out) == ["night 0"]
    assert made.members[0] == "night 1"
    assert set(made.members[1:]) < {"night 2", "night 4", "night 6", "night 8"}
    assert worst_arcseconds(made.whole.wcs, images[1].wcs) < 1e-6
    assert made.for_image("night 3") is made.whole
    for j in (1, names.index(made.members[-1])):
        reference = made.for_image(names[j])
        assert reference.header["NCOMBINE"] == 3
        assert names[j] not in reference.header["IMCMB*"].values()
        significance = ProperSubtraction(images[j], reference).significance
        assert significance.data[~significance.mask].std() == pytest.approx(1, abs=0.1)


def test_a_slow_mover_keeps_its_flux():
    places = [(100 + 7.0 * j, 98.0, 6000) for j in range(4)]
    lights = [render(SHAPE, np.array([place]), Moffat(3)) for place in places]
    images = [frame(3, j, extra=light) for j, light in enumerate(lights)]
    made = SeriesReferences(images, list("abcd"), workers=1)
    (found,) = ProperSubtraction(images[1], made.for_image("b")).find_candidates()
    assert found["flux"].value == pytest.approx(6000, rel=0.1)


def test_one_usable_frame_is_no_series():
    with pytest.raises(AstrozogyError, match=r"(?s)needs two usable images.*blank: "):
        SeriesReferences([frame(3, 0), frame(3, 1, scale=0)], ["good", "blank"])


def test_a_first_frame_that_shows_only_a_corner_places_no_other():
    stars = star_field((400, 440))
    pointings = [Pointing(-130, -110), *(Pointing(1.3 * j, 0.6 * j, 0.2 * j) for j in range(5))]
    images = [frame(3, j, pointing, stars=stars) for j, pointing in enumerate(pointings)]
    with pytest.warns(AstrozogyWarning, match="a shows little .* those of b"):
        made = SeriesReferences(images, list("abcdef"), workers=1)
    assert worst_arcseconds(made.whole.wcs, images[1].wcs) < 1e-6
    assert made.whole.mask.mean() < 0.02
    assert len(ProperSubtraction(images[5], made.for_image("f")).find_candidates()) == 0


def test_a_blank_frame_does_not_join_two_fields():
    other = frame(3, 0, stars=star_field(seed=5, spacing=23))
    images = [other, frame(3, 1, scale=0), *dithered(), frame(3, 9, Pointing(3.5, 1.5))]
    images[-1].wcs = Pointing(40, 0).wcs
    with pytest.warns(AstrozogyWarning, match="frame [01] is left out"):
        assert list(ProperCoadd(images).frames["used"]) == [False] * 2 + [True] * 5


def test_a_mosaic_has_no_seams_on_a_large_galaxy():
    y, x = np.indices((200, 360))
    galaxy = 1800 * np.exp(-np.hypot(np.hypot(x - 185, 3), (y - 100) / 0.7) / 30)
    stars = star_field(galaxy.shape)
    images = [
        frame(3, 1, stars=stars, sky=400, extra=galaxy[:, :220]),
        frame(3, 2, Pointing(-140), stars=stars, sky=700, extra=galaxy[:, 140:]),
    ]
    for image in images:
        image.wcs = None
    mosaic = ProperCoadd(images, grid="union").combine().data
    lost = mosaic - galaxy - render(galaxy.shape, stars, Moffat(3))
    profile = np.median(lost[60:140], axis=0)
    for seam in (140, 220):
        assert abs(profile[seam : seam + 4].mean() - profile[seam - 4 : seam].mean()) < 15
    assert profile.min() > -0.15 * galaxy.max()


@pytest.mark.parametrize("axes", [("ELON-TAN", "ELAT-TAN", ""), ("RA---TAN", "DEC--TAN", "GAPPT")])
def test_a_mosaic_keeps_unusual_celestial_axes(axes):
    images = dithered()[:2]
    for image in images:
        image.wcs.wcs.ctype, image.wcs.wcs.radesys = axes[:2], axes[2]
    mosaic = ProperCoadd(images, grid="union").combine()
    x, y = mosaic.wcs.all_world2pix(images[0].wcs.all_pix2world(STARS[:, :2], 0), 0).T
    assert (mosaic.data[np.rint(y).astype(int), np.rint(x).astype(int)] > 100).all()


def test_a_supernova_in_every_frame_stays_a_point_source():
    fluxes, place = 3e4 * np.array([0.1, 0.3, 0.7, 1, 0.9, 0.6, 0.35]), (100.3, 98.6)
    images = [
        frame(
            SEEING[j % 4], j, Pointing(1.3 * j, -0.7 * j), stars=np.vstack([STARS, (*place, flux)])
        )
        for j, flux in enumerate(fluxes)
    ]
    made = SeriesReferences(images, list("abcdefg"), workers=1)
    for j in (0, 3):
        subtraction = ProperSubtraction(images[j], made.for_image("abcdefg"[j]))
        found = subtraction.find_candidates()[0]
        assert found["kind"] == "point_source"
        total = found["flux"].value + found["reference_flux"].value
        assert total == pytest.approx(fluxes[j], abs=0.03 * fluxes.max())


def test_a_steeply_vignetted_margin_is_matched_and_not_rejected():
    shape = (200, 330)
    stars, falloff = star_field(shape), np.clip(np.arange(shape[1]) - 230, 0, None) / 250
    images = [
        frame(
            3,
            j,
            Pointing(2.3 * j, 1.1 * j, shape=shape),
            stars=stars,
            sky=sky,
            extra=-sky * falloff,
        )
        for j, sky in enumerate((1000, 1120, 930, 1060))
    ]
    assert ProperCoadd(images).frames["rejected"].sum() < 0.01 * np.prod(shape)


def test_poorly_known_psfs_hardly_move_the_flux_scales(monkeypatch):
    monkeypatch.setattr(Measurements, "stated_psf", lambda self, repair=True: self.options.psf)
    stars = star_field((300, 300), spacing=60, faintest=3e4)
    frames = []
    for seed, stated in enumerate((3.4, 4.0, 4.6)):
        image = frame(4, seed, Pointing(shape=(300, 300)), stars=stars)
        frames.append(Exposure(image, psf=ConstantPSF(draw(Moffat(stated)), 0.13)))
    scales = ProperCoadd(frames, registration="none").frames["flux_scale"]
    np.testing.assert_allclose(scales, 1, atol=0.2)  # The narrowest apertures give 0.5.
