import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation
from astropy.io import fits
from astropy.time import Time
from source_lists import tangent_wcs

from astrozogy import AstrozogyError, Exposure, ProperSubtraction
from astrozogy._common.simulation import Moffat, draw, observe, render, scatter_stars
from astrozogy._core.fourier import resized
from astrozogy._hooks.manager import Hooks
from astrozogy.plugins import EPSF, ColourRefraction, FlatFieldNoise, MoffatPSF, PSFEx

SHAPE = (360, 360)
SHARP, BROAD = Moffat(3.0), Moffat(3.8, stretch=1.1)
TRANSIENTS = np.array([[60.2, 300.4, 2500], [180.5, 181.0, 2500], [301.0, 58.7, 2500]])
EXACT = {"registration": "none", "refine": False, "flux_ratio": 1}


def stars_clear_of_transients(rng, count=70, faintest=5e3):
    stars = scatter_stars(SHAPE, count, rng, faintest, 1e6)
    distance = np.linalg.norm(stars[:, None, :2] - TRANSIENTS[:, :2], axis=2)
    return stars[distance.min(axis=1) > 20]


def found_and_false(subtraction):
    """Return how many transients have a candidate, and how many candidates have no transient."""
    table = subtraction.find_candidates()
    distance = np.hypot(*(table[axis][:, None] - TRANSIENTS[:, k] for k, axis in enumerate("xy")))
    return np.sum(np.any(distance < 2, axis=0)), np.sum(np.all(distance > 2, axis=1))


@pytest.fixture(scope="module")
def shifted_pair():
    rng = np.random.default_rng(0)
    stars = stars_clear_of_transients(rng, 50)
    new = observe(render(SHAPE, np.vstack([stars, TRANSIENTS]), BROAD), rng)
    reference = observe(render(SHAPE, stars + np.array([3.4, -2.7, 0]), SHARP), rng)
    return Exposure(new, gain=1), Exposure(reference, gain=1)


@pytest.mark.parametrize("name", ["epsf", "moffat", "flat-field"])
def test_each_works_by_name(shifted_pair, name):
    found, false = found_and_false(ProperSubtraction(*shifted_pair, plugins=[name]))
    assert found == 3
    assert false <= 1


@pytest.mark.parametrize("plugin", [EPSF(iterations=2), MoffatPSF()])
def test_the_psfs_are_the_true_one(shifted_pair, plugin):
    stamp = resized(Hooks(plugin).estimate_psf(shifted_pair[0]).at(0, 0), 12)
    truth = draw(BROAD, radius=12)
    assert np.linalg.norm(stamp - truth) < 0.03 * np.linalg.norm(truth)


@pytest.mark.parametrize("plugin", [EPSF(), MoffatPSF()])
def test_they_pass_on_an_image_without_stars(plugin):
    blank = Exposure(observe(np.zeros((60, 60)), np.random.default_rng(0)))
    assert Hooks(plugin).estimate_psf(blank) is None


def test_an_oversampled_epsf_needs_many_stars(shifted_pair):
    with pytest.raises(AstrozogyError, match="too few"):
        Hooks(EPSF(oversampling=2)).estimate_psf(shifted_pair[0])


def test_reproject_does_the_resampling(shifted_pair, monkeypatch):
    import reproject

    calls, original = [], reproject.reproject_adaptive
    monkeypatch.setattr(
        reproject, "reproject_adaptive", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    assert ProperSubtraction(*shifted_pair).flux_ratio == pytest.approx(1, abs=0.01)
    assert not calls
    subtraction = ProperSubtraction(*shifted_pair, plugins=["reproject"])
    assert subtraction.flux_ratio == pytest.approx(1, abs=0.01)
    assert calls


def test_psfex_files_are_found_by_the_images_name(tmp_path):
    stamp = draw(BROAD, radius=12)
    column = fits.Column("PSF_MASK", "625E", dim="(25,25,1)", array=stamp[None, None])
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header.update(PSF_SAMP=1.0, PSFAXIS1=25, PSFAXIS2=25)
    table.writeto(tmp_path / "m31.r.psf")
    observe(np.zeros((40, 40)), np.random.default_rng(0)).write(tmp_path / "m31.r.fits.gz")
    exposure = Exposure(tmp_path / "m31.r.fits.gz")
    for files in (tmp_path, {"night/m31.r.fits.gz": tmp_path / "m31.r.psf"}):
        psf = Hooks(PSFEx(files)).estimate_psf(exposure)
        np.testing.assert_allclose(psf.at(0, 0), stamp, atol=1e-7)
    assert Hooks(PSFEx({})).estimate_psf(exposure) is None
    with pytest.raises(AstrozogyError, match=r"PSFEx.*m31\.r\.psf"):
        Hooks(PSFEx(tmp_path / "elsewhere")).estimate_psf(exposure)


# From the equator, a field on the celestial equator rises straight up from the east. Four hours
# before it transits it is at airmass 2, with the zenith due west of it.
EQUATOR = EarthLocation.from_geodetic(0 * u.deg, 0 * u.deg)
TRANSIT, RISING = Time("2000-03-01T23:20:00"), Time("2000-03-01T19:20:00")
ROLL = 35.0


def refracted_pair(*, headers=True, rms=0.25):
    rng, wcs = np.random.default_rng(1), tangent_wcs((180, 180), ROLL, 0.3, (150.0, 0.0))
    stars = stars_clear_of_transients(rng)
    west = np.array([np.cos(np.radians(ROLL)), np.sin(np.radians(ROLL)), 0])
    lifted = stars + rng.normal(0, rms, (len(stars), 1)) * west
    pair = []
    for rows, profile, time in (
        (np.vstack([lifted, TRANSIENTS]), BROAD, RISING),
        (stars, SHARP, TRANSIT),
    ):
        image = observe(render(SHAPE, rows, profile), rng)
        image.wcs = wcs
        if headers:
            image.meta = {"DATE-OBS": time.isot, "SITELAT": 0, "SITELONG": 0, "FILTER": "SDSS_g"}
        pair.append(Exposure(image, psf=draw(profile), gain=1))
    return pair


@pytest.mark.parametrize(
    ("plugin", "headers"),
    [
        ("colour-refraction", True),
        (ColourRefraction(site=EQUATOR, times=(RISING, TRANSIT), band="V"), False),
        (ColourRefraction(angle=ROLL), False),
    ],
)
def test_colour_refraction_explains_what_the_built_in_terms_would_only_hide(plugin, headers):
    subtraction = ProperSubtraction(*refracted_pair(headers=headers), plugins=[plugin])
    sizes = subtraction.diagnostics.noise_terms
    assert sizes["astrometric"] < 0.02
    assert sizes["flux"] < 0.015
    assert found_and_false(subtraction)[0] == 3
    assert np.sum(subtraction.find_candidates()["kind"] == "point_source") == 3


def test_it_removes_the_dipoles_and_keeps_the_transients():
    pair = refracted_pair()
    along, across, without = (
        found_and_false(ProperSubtraction(*pair, plugins=plugins, astrometric_rms=0, **EXACT))
        for plugins in (ColourRefraction(rms=0.25), ColourRefraction(angle=ROLL + 90, rms=0.25), [])
    )
    assert along[0] == 3
    assert along[1] <= 1
    assert min(across[1], without[1]) > 10


def test_its_size_is_checked_on_the_stars():
    sizes = [
        ProperSubtraction(
            *refracted_pair(rms=rms), plugins=["colour-refraction"], astrometric_rms=0
        ).diagnostics.noise_terms.get("colour_refraction", 0)
        for rms in (0, 0.1, 0.3)
    ]
    assert sizes[0] < 0.1 * sizes[1]
    assert sizes[2] == pytest.approx(3 * sizes[1], rel=0.3)


def test_it_says_what_it_lacks(shifted_pair):
    for pair, lack in (shifted_pair, "WCS"), (refracted_pair(headers=False), "time and site"):
        with pytest.raises(AstrozogyError, match=lack):
            Hooks(ColourRefraction()).noise_terms(*pair)


@pytest.mark.parametrize("smooth", [False, True])
def test_flat_field_noise_matches_the_scatter_that_it_causes(smooth):
    rng = np.random.default_rng(3)
    y, x = np.mgrid[20:350:25, 20:350:25].reshape(2, -1)
    stars = np.column_stack([x, y, np.full(len(x), 1e6)])
    error = np.where(np.arange(SHAPE[1]) < 180, 0.01, 0.04) * np.ones((SHAPE[0], 1))
    draws = rng.normal(size=SHAPE)
    if smooth:
        draws = np.kron(draws[:15, :15], np.ones((25, 25)))[17 : 17 + 343, 17 : 17 + 343]
        draws = np.pad(draws, (0, 17), "edge")
    light = render(SHAPE, stars, SHARP)
    pair = [
        Exposure(observe(each, rng), psf=draw(SHARP), gain=1, background=300)
        for each in (light * (1 + error * draws), light)
    ]
    plugin = FlatFieldNoise(error, reference=0, smooth=smooth)
    significance = ProperSubtraction(
        *pair, plugins=[plugin], astrometric_rms=0, **EXACT
    ).significance
    for half in x < 180, x > 180:
        assert significance.data[y[half], x[half]].std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: EPSF(oversampling=0),
        lambda: FlatFieldNoise(5),
        lambda: FlatFieldNoise("much"),
        lambda: FlatFieldNoise([0.01, 0.02]),
        lambda: Hooks(FlatFieldNoise(np.zeros((3, 3)))).noise_terms(*[Exposure(np.eye(9))] * 2),
        lambda: ColourRefraction(band="X"),
        lambda: ColourRefraction(site="Palomar"),
        lambda: ColourRefraction(times=RISING),
        lambda: ColourRefraction(rms=-1),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(AstrozogyError):
        make()
