import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import Table, vstack
from astropy.wcs import WCS

from astrozogy import (
    AstrozogyError,
    AstrozogyWarning,
    Exposure,
    ProperSubtraction,
    lightcurve,
    plot,
)
from astrozogy._calibrate.zero_point import fit_zero_point
from astrozogy._common.simulation import Moffat, observe, render

SHAPE, ZERO_POINT = (200, 200), 27.0
TRANSIENTS = np.array([(38.3, 37.6, 6e4), (161.5, 162.2, 6e4)])
TRUTH = ZERO_POINT - 2.5 * np.log10(6e4)
RNG = np.random.default_rng(0)
GRID = np.mgrid[25:180:25, 25:180:25].reshape(2, -1).T
STARS = np.column_stack([GRID + RNG.uniform(-3, 3, GRID.shape), 10 ** RNG.uniform(4.3, 5.2, 49)])
COLOURS = RNG.uniform(0.3, 1.3, len(STARS))


def wcs(shift=0.0):
    result = WCS(naxis=2)
    result.wcs.ctype, result.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 40.0]
    result.wcs.cdelt, result.wcs.crpix = [-2e-4, 2e-4], [100 + shift, 100]
    return result


def image(sources, fwhm, *, transparency=1.0, shift=0.0, **cards):
    light = transparency * render(SHAPE, sources, Moffat(fwhm, 4))
    data = observe(light, np.random.default_rng(int(10 * fwhm))).data
    place = None if shift is None else wcs(shift)
    return CCDData(data, unit="electron", wcs=place, meta={"MJD-AVG": 6e4 + fwhm, **cards})


def new_image(**options):
    return image([*STARS, *TRANSIENTS], 3.2, **{"transparency": 0.5} | options)


def catalog_of(stars=STARS, term=0.0):
    sky, colours = wcs().pixel_to_world(*stars[:, :2].T), COLOURS[: len(stars)]
    r = ZERO_POINT - 2.5 * np.log10(stars[:, 2]) + term * colours
    return Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "g": r + colours, "r": r})


def transient_magnitudes(subtraction):
    return np.asarray(subtraction.forced_photometry(TRANSIENTS[:, :2])["mag"])


@pytest.fixture(scope="module")
def new():
    return Exposure(new_image(MAGZP=20.0))


@pytest.fixture(scope="module")
def reference():
    return Exposure(image(STARS, 2.8))


@pytest.fixture(scope="module")
def coloured(new, reference):
    catalog = catalog_of(term=0.3)
    catalog["r"][::8] += 0.6
    return ProperSubtraction(new, reference, catalog=catalog, band="r", color=("g", "r"))


def test_a_catalogue_with_wrong_stars_overrules_the_header(coloured):
    found = coloured.diagnostics
    assert found.zero_point == pytest.approx(ZERO_POINT + 2.5 * np.log10(0.5), abs=0.02)
    assert found.color_term == pytest.approx(0.3, abs=0.02)
    assert (~found.catalog_stars["used"]).sum() == len(STARS[::8])
    assert found.limiting_magnitude == pytest.approx(
        found.zero_point - 2.5 * np.log10(found.limiting_flux.value)
    )
    assert "42 stars of the catalog" in str(found)
    assert "AB" not in str(found)
    assert coloured.difference.meta["MAGZP"] == pytest.approx(found.zero_point)
    rows = coloured.forced_photometry(TRANSIENTS[:, :2])
    assert rows["mag"].tolist() == pytest.approx([TRUTH] * 2, abs=0.03)
    own = 1.0857 * (rows["flux_err"] / rows["flux"]).value
    assert rows["mag_err"].tolist() == pytest.approx(np.hypot(own, found.zero_point_err), rel=1e-3)


def test_the_residuals_are_shown(coloured, new, reference, tmp_path):
    plot.write_report(coloured, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count('class="hollow"') == len(STARS[::8])
    pytest.importorskip("matplotlib")
    figure = plot.zero_point(coloured)
    assert [axes.get_xlabel() for axes in figure.axes] == ["r in the catalogue", "Colour"]
    assert len(figure.axes[0].containers[0].lines[0].get_xdata()) == 42
    with pytest.raises(AstrozogyError, match="catalog="):
        plot.zero_point(ProperSubtraction(new, reference))


@pytest.mark.parametrize(("own", "references"), [(6.0, None), (None, 0.0), (60.0, 0.0)])
def test_three_stars_and_either_wcs_will_do(own, references):
    pair = new_image(shift=own), image(STARS, 2.8, shift=references)
    options = {"catalog": catalog_of(STARS[[3, 20, 41]]), "band": "r", "registration": "stars"}
    subtraction = ProperSubtraction(*pair, **options)
    assert transient_magnitudes(subtraction) == pytest.approx(TRUTH, abs=0.04)


@pytest.mark.parametrize("grid", ["new", "reference"])
def test_the_stars_may_lie_beyond_a_small_template(new, grid):
    template, catalog = image(STARS, 2.8)[:90, :90], catalog_of(STARS[STARS[:, 0] > 110])
    subtraction = ProperSubtraction(new, template, catalog=catalog, band="r", grid=grid)
    assert subtraction.diagnostics.catalog_stars["used"].sum() == len(catalog)
    assert transient_magnitudes(subtraction)[0] == pytest.approx(TRUTH, abs=0.02)


def test_saturated_and_blended_stars_are_left_out():
    stars = STARS.copy()
    stars[0, 2] = 3e6
    companions = stars[1:3] * [(1, 1, 0.4), (1, 1, 0.9)] + [(1.5, 0, 0), (0, 6, 0)]
    pair = [image([*stars, *companions], fwhm) for fwhm in (3.2, 2.8)]
    pair[0].data = pair[0].data.clip(max=6e4)
    catalog = vstack([catalog_of(stars), catalog_of(companions[:1])])
    found = ProperSubtraction(
        Exposure(pair[0], saturation=6e4), pair[1], catalog=catalog, band="r"
    ).diagnostics
    assert sorted(found.catalog_stars["catalog_mag"]) == sorted(catalog["r"][3 : len(stars)])


@pytest.mark.parametrize("cloudy", ["new", "reference"])
def test_magnitudes_hold_whichever_image_is_under_patchy_cloud(new, reference, cloudy):
    cloud = 0.6 + 0.3 * np.indices(SHAPE).mean(axis=0) / SHAPE[0]
    if cloudy == "new":
        new, reference = new_image(transparency=cloud), Exposure(reference, zero_point=ZERO_POINT)
    else:
        new = Exposure(new, zero_point=ZERO_POINT + 2.5 * np.log10(0.5))
        reference = image(STARS, 2.8, transparency=cloud)
    for options in ({}, {"catalog": catalog_of(), "band": "r"}):
        subtraction = ProperSubtraction(new, reference, **options)
        assert transient_magnitudes(subtraction) == pytest.approx(TRUTH, abs=0.03)
        curve = lightcurve([new], reference, TRANSIENTS[:, :2], **options)
        assert curve["mag"].tolist() == pytest.approx([TRUTH] * 2, abs=0.03)


@pytest.mark.parametrize("lender", ["the other images", "the reference"])
def test_an_image_whose_catalogue_stars_are_masked_borrows_the_zero_point(new, lender):
    chosen = STARS[[3, 20, 41]]
    spoiled, reference = image([*STARS, *TRANSIENTS], 3.6, transparency=0.7), image(STARS, 2.8)
    spoiled.mask = render(SHAPE, chosen * (1, 1, 0) + (0, 0, 1), Moffat(4)) > 1e-3
    reference.mask = None if lender == "the reference" else spoiled.mask
    with pytest.warns(AstrozogyWarning, match=f"zero point .* {lender}"):
        table = lightcurve(
            [new, spoiled], reference, TRANSIENTS[0, :2], catalog=catalog_of(chosen), band="r"
        )
    assert table["mag"].tolist() == pytest.approx([TRUTH] * 2, abs=0.04)
    assert table["zero_point_stars"].tolist() == [3, 3 if lender == "the reference" else 0]
    assert table.meta["BAND"] == "r"


def test_a_catalogue_that_does_not_fit_is_refused_or_doubted(new, reference):
    elsewhere, unrelated, other_band = catalog_of(), catalog_of(), catalog_of(term=1.0)
    elsewhere["dec"] += 1
    unrelated["ra"], unrelated["dec"] = wcs().wcs_pix2world(*RNG.uniform(0, 200, (2, 49)), 0)
    for catalog, message in ((elsewhere, "No star of the catalog lies"), (unrelated, "match none")):
        with pytest.raises(AstrozogyError, match=message):
            lightcurve([new], reference, TRANSIENTS[0, :2], catalog=catalog, band="r")
    with pytest.raises(AstrozogyError, match="usable WCS"):
        ProperSubtraction(new.data, reference.data, catalog=elsewhere, band="r")
    with pytest.warns(AstrozogyWarning, match="color="):
        ProperSubtraction(new, reference, catalog=other_band, band="r").find_candidates()


@pytest.mark.parametrize("count", [3, 8, 100])
@pytest.mark.parametrize("term", [None, 0.5])
def test_the_error_of_the_fit_is_honest(count, term):
    rng, pulls = np.random.default_rng(count), []
    for _ in range(150):
        errors, colours = rng.uniform(0.003, 0.04, count), rng.uniform(0.2, 1.4, count)
        offsets = 25 + (term or 0) * colours + rng.normal(0, np.hypot(errors, 0.025))
        offsets[: count // 8] += rng.uniform(0.5, 2, count // 8)
        fit = fit_zero_point(offsets, errors**2, term and colours)
        pulls.append((fit.values[0] - 25) / fit.errors[0])
    assert 0.8 < np.sqrt(np.mean(np.square(pulls))) < 1.3
