"""The WCS of a coadd, and the references of a series that has none."""

import pickle

import numpy as np
import pytest
from astropy.wcs import Sip
from coadd_scenes import SHAPE, STARS, Pointing, dithered, frame

from astrozogy import AstrozogyError, AstrozogyWarning, ProperCoadd, ProperSubtraction
from astrozogy._coadd import references
from astrozogy._coadd.references import SeriesReferences
from astrozogy._common.simulation import Moffat, render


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
    assert made.members == ["night 2", "night 4", "night 6", "night 8"]
    assert worst_arcseconds(made.whole.wcs, images[1].wcs) < 1e-6
    assert made.for_image("night 3") is made.whole
    for j in (2, 8):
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
