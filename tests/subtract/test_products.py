"""What a subtraction hands over, and what it refuses."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from pairs import BROAD, SHARP, SKY, assert_finds_only, clear_of, starry_pair, tangent_wcs

from astrozogy import AstrozogyError, Exposure, Flag, ProperSubtraction
from astrozogy._common.simulation import observe, render, scatter_stars

TRANSIENT, SHIFT = (100.3, 90.6, 8000), (12.35, -7.18)


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(40)
    stars = clear_of(scatter_stars((200, 220), 45, rng), TRANSIENT)
    new = observe(render((200, 220), [*stars, TRANSIENT], BROAD), rng, SKY)
    reference = observe(2 * render((180, 250), np.add(stars, [*SHIFT, 0]), SHARP), rng, SKY)
    new.wcs, reference.wcs = tangent_wcs((200, 220)), tangent_wcs((200, 220), SHIFT)
    reference.meta["MAGZP"] = 26.0
    return Exposure(new), Exposure(reference)


@pytest.fixture(scope="module")
def subtraction(pair):
    return ProperSubtraction(*pair)


@pytest.mark.parametrize("name", ["difference", "significance", "score", "flux"])
def test_every_product_survives_writing_and_reading(subtraction, name, tmp_path):
    product = getattr(subtraction, name)
    assert getattr(subtraction, name) is product
    product.write(tmp_path / "product.fits")
    back = CCDData.read(tmp_path / "product.fits", memmap=False)
    np.testing.assert_array_equal(back.data, product.data)
    np.testing.assert_array_equal(back.mask, product.mask)
    assert back.unit == product.unit
    assert back.wcs.pixel_to_world(5, 7).separation(product.wcs.pixel_to_world(5, 7)) < 1 * u.mas


def test_the_file_holds_every_map_and_is_not_overwritten(subtraction, tmp_path):
    path = tmp_path / "out.fits"
    subtraction.write(path)
    back = CCDData.read(path, memmap=False)
    np.testing.assert_array_equal(back.uncertainty.array, subtraction.difference.uncertainty.array)
    np.testing.assert_array_equal(fits.getdata(path, "SIGNIFICANCE"), subtraction.significance.data)
    assert back.meta["ZOGYFMT"] == 1
    assert back.meta["ZOGYBETA"] == pytest.approx(0.5, rel=0.01)
    with pytest.raises(FileExistsError, match="overwrite"):
        subtraction.write(path)


def test_what_only_one_image_covers_is_masked_and_zero(subtraction):
    difference = subtraction.difference
    assert difference.mask[:7].all()
    assert (difference.flags[:6] & Flag.NO_DATA).all()
    assert not difference.data[:6].any()


def test_tables_have_units_sky_positions_and_magnitudes(subtraction, pair):
    (row,) = subtraction.find_candidates()
    place = pair[0].wcs.pixel_to_world(*TRANSIENT[:2])
    assert row["flux"].to_value(u.electron) == pytest.approx(8000, rel=0.06)
    assert row["sky_coord"].separation(place) < 0.2 * u.arcsec
    assert row["mag"] == pytest.approx(26 - 2.5 * np.log10(2 * row["flux"].value), abs=0.01)

    places = SkyCoord([place, SkyCoord(330, -30, unit="deg")]).galactic
    on_sky, in_pixels = (subtraction.forced_photometry(p) for p in (places, TRANSIENT[:2]))
    assert on_sky["flux"][0].value == pytest.approx(in_pixels["flux"][0].value, rel=1e-3)
    assert np.isnan(on_sky["flux"][1])
    assert len(subtraction.forced_photometry([])) == len(subtraction.find_candidates(1e4)) == 0


def test_products_may_lie_on_the_references_grid(pair):
    subtraction = ProperSubtraction(*pair, grid="reference")
    assert subtraction.difference.shape == (180, 250)
    assert_finds_only(subtraction, [np.add(TRANSIENT, [*SHIFT, 0])], tolerance=0.2)
    (row,) = subtraction.find_candidates()
    assert row["flux"].value == pytest.approx(8000, rel=0.06)
    assert row["sky_coord"].separation(pair[0].wcs.pixel_to_world(*TRANSIENT[:2])) < 0.2 * u.arcsec


def test_diagnostics_are_true_and_print(subtraction):
    diagnostics = pickle.loads(pickle.dumps(subtraction.diagnostics))
    assert diagnostics.fwhm_new == pytest.approx(3.9, rel=0.04)
    assert diagnostics.fwhm_reference == pytest.approx(3.0, rel=0.04)
    assert diagnostics.registration_rms < 0.05
    assert diagnostics.masked_fraction == pytest.approx(subtraction.difference.mask.mean())
    error = np.median(subtraction.flux.uncertainty.array)
    assert diagnostics.limiting_flux.value == pytest.approx(5 * error, rel=0.1)
    assert "5 sigma depth" in repr(subtraction)
    assert "<table>" in diagnostics._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"registration": "magic"},
        {"grid": "union"},
        {"flux_ratio": 0},
        {"flux_ratio": np.nan},
        {"flux_ratio": "1"},
        {"tile_size": 0},
        {"tile_size": 2.5},
        {"workers": 0},
        {"astrometric_rms": -1},
        {"astrometric_rms": (1, 2, 3)},
        {"astrometric_rms": np.ones((3, 3))},
    ],
)
def test_a_bad_option_is_named(pair, options):
    with pytest.raises(AstrozogyError, match=next(iter(options))):
        ProperSubtraction(*pair, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.find_candidates(0), "threshold"),
        (lambda s: s.forced_photometry([1, 2, 3]), "rows of"),
        (lambda s: s.fit_motion("here"), "rows of"),
        (lambda s: s.psf_at(1, 2, of="both"), "'sky'"),
        (lambda s: s.psf_at(np.nan, 2), "not a position"),
    ],
)
def test_a_bad_argument_is_explained(subtraction, call, message):
    with pytest.raises(AstrozogyError, match=message):
        call(subtraction)


def test_sky_positions_need_a_wcs():
    subtraction = ProperSubtraction(*starry_pair(41, (128, 128), 20)[:2])
    with pytest.raises(AstrozogyError, match="the new image has no usable WCS"):
        subtraction.forced_photometry(SkyCoord(1, 2, unit="deg"))


def test_images_with_no_usable_pixel_in_common_are_refused():
    new, reference, _ = starry_pair(42)
    new.data[:, :150] = reference.data[:, 140:] = np.nan
    with pytest.raises(AstrozogyError, match="no pixel at which both"):
        ProperSubtraction(new, reference, registration="none").find_candidates()


def test_different_fields_and_starless_ones_are_refused():
    with pytest.raises(AstrozogyError, match="the reference"):
        ProperSubtraction(starry_pair(43)[0], starry_pair(44)[1]).find_candidates()
    with pytest.raises(AstrozogyError, match="psf="):
        ProperSubtraction(*starry_pair(45, count=0)[:2]).find_candidates()


def test_errors_call_an_exposure_without_a_file_by_its_role():
    good, blank = Exposure(starry_pair(46)[0]), Exposure(np.ones((50, 50)))
    for pair, role in (((good, blank), "the reference"), ((blank, good), "the new image")):
        with pytest.raises(AstrozogyError, match=role):
            ProperSubtraction(*pair).find_candidates()
