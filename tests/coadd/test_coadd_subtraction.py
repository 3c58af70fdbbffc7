import numpy as np
import pytest
from coadd_scenes import SEEING, STARS, Pointing, dithered, frame, known
from scipy import signal

from astrozogy import ProperCoadd, ProperSubtraction
from astrozogy._common.coadds import coadd_of

TRANSIENT = np.array([[66.3, 98.6, 1500]])


@pytest.fixture(scope="module")
def coadd():
    return ProperCoadd(dithered())


@pytest.mark.parametrize(
    ("given_as", "sign"), [("object", 1), ("object", -1), ("ccddata", -1), ("file", 1)]
)
def test_a_coadd_is_a_reference_or_a_new_image(coadd, given_as, sign, tmp_path):
    coadd.write(tmp_path / "coadd.fits")
    image = {"object": coadd, "ccddata": coadd.combine(), "file": tmp_path / "coadd.fits"}[given_as]
    single = frame(3.2, 9, stars=np.vstack([STARS, TRANSIENT]))
    (row,) = ProperSubtraction(*(single, image)[::sign]).find_candidates()
    assert (row["x"], row["y"]) == pytest.approx(TRANSIENT[0, :2], abs=0.7)
    assert row["flux"].value == pytest.approx(sign * 1500, abs=3 * row["flux_err"].value)


def test_a_reference_gives_the_same_errors_whether_or_not_its_variances_are_kept(
    coadd, monkeypatch
):
    def errors():
        return ProperSubtraction(frame(3.2, 9), coadd).flux.uncertainty.array

    first, again = errors(), errors()
    monkeypatch.setattr("astrozogy._coadd.proper_coadd.KEPT_VARIANCE_PIXELS", 0)
    np.testing.assert_array_equal([first, again], [errors()] * 2)


def test_the_shares_add_up_to_the_coadd_variance():
    coadd = ProperCoadd(dithered(), grid=(Pointing(30, 0).wcs, (200, 900)))
    shares, result = list(coadd_of(coadd).variance_terms()), coadd.combine()
    total = sum(share.variance for share in shares)
    good = ~result.mask
    np.testing.assert_allclose(total[good], result.uncertainty.array[good] ** 2, rtol=1e-4)
    assert not total[:, 300:].any()
    assert [share.psf.at(100, 100).sum() for share in shares] == pytest.approx([1] * 4, abs=1e-5)


def test_appendix_c_gives_the_scatter_of_a_bright_star():
    """The noise of its PSF flux, over many stars that are alike."""
    shape = (480, 480)
    stars = np.array([[x, y, 1e5] for x in range(15, 480, 30) for y in range(15, 480, 30)])
    frames = [
        known(frame(f, i, Pointing(shape=shape), stars=stars), f) for i, f in enumerate(SEEING)
    ]
    coadd = ProperCoadd(frames, registration="none")
    result = coadd.combine()
    inner = stars[(abs(stars[:, :2] - 240) < 200).all(axis=1)].astype(int)
    fluxes = signal.fftconvolve(result.data, result.psf, "same")[inner[:, 1], inner[:, 0]]
    variance = sum(
        signal.fftconvolve(
            share.variance, signal.fftconvolve(share.psf.at(0, 0), result.psf) ** 2, "same"
        )
        for share in coadd_of(coadd).variance_terms()
    )
    assert fluxes.std() == pytest.approx(variance[225, 225] ** 0.5, rel=0.15)
