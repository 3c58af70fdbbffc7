import sys

import numpy as np
import pytest
from survey_scenes import SHAPE

from astrozogy import AstrozogyError, Exposure, ProperSubtraction, plot
from astrozogy._show import pictures

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture(scope="module")
def blank():
    """Tiny values, with no stars and no WCS."""
    new, reference = (
        Exposure(a, psf=3) for a in np.random.default_rng(0).normal(0, 1e-20, (2, 40, 50))
    )
    return ProperSubtraction(new, reference, registration="none", flux_ratio=1)


def test_the_overview_marks_the_candidates_on_the_sky_and_shows_in_a_notebook(subtraction):
    figure, table = subtraction.plot(), subtraction.find_candidates()
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert len(panels) == 4
    assert all(axes.wcs.has_celestial for axes in panels)
    sources = table[table["kind"] == "point_source"]
    np.testing.assert_array_equal(panels[0].collections[0].get_offsets()[:, 0], sources["x"])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_binning_a_large_frame_keeps_its_peaks_in_place(subtraction, monkeypatch):
    monkeypatch.setattr(pictures, "LARGEST_SIDE", 50)
    figure = plot.overview(subtraction)
    (image,) = next(axes for axes in figure.axes if "S_corr" in axes.get_title()).images
    full = np.where(subtraction.significance.mask, 0, subtraction.significance.data)
    binned = image.get_array()
    assert binned.max() == full.max()
    row, column = np.unravel_index(full.argmax(), SHAPE)
    assert np.unravel_index(binned.argmax(), binned.shape) == (row // 4, column // 4)
    assert image.get_extent()[1] == 4 * binned.shape[1] - 0.5


def test_cutouts_show_a_new_source_in_the_new_image_and_the_difference_alone(subtraction):
    table = subtraction.find_candidates()
    (axes,) = plot.cutouts(subtraction, table[table["significance"] > 0], count=1).axes
    panels = np.hsplit(axes.images[0].get_array(), 3)
    new, reference, difference = (panel[len(panel) // 2, len(panel) // 2] for panel in panels)
    assert min(new, difference) > 220
    assert reference < 100
    with pytest.raises(AstrozogyError, match="count"):
        plot.cutouts(subtraction, count=0)


def test_a_good_psf_leaves_small_residuals(subtraction):
    residuals = [axes for axes in plot.psfs(subtraction).axes if "Residual" in axes.get_title()]
    assert len(residuals) == 3
    assert all(0 < abs(axes.images[0].get_array()).max() < 3 for axes in residuals)


@pytest.mark.parametrize("draw", [plot.overview, plot.cutouts, plot.psfs])
def test_an_empty_field_can_be_drawn(blank, draw):
    assert draw(blank)._repr_png_().startswith(b"\x89PNG")


def test_each_light_curve_has_a_panel(curves):
    table = curves.copy()
    table["target"][table["target"] == "blank"] = r"$\x{$"
    figure = plot.lightcurves(table, magnitudes=False)
    assert [axes.get_title("left") for axes in figure.axes] == ["transient", "variable", r"$\x{$"]
    detections = figure.axes[0].containers[0].lines[0]
    assert detections.get_ydata().tolist() == curves["flux"].value[1:3].tolist()
    assert figure._repr_png_()
    with pytest.raises(AstrozogyError, match="no light curve"):
        plot.lightcurves(table[:0])


def test_light_curves_are_in_magnitudes_with_limits(curves):
    transient, variable, blank = plot.lightcurves(curves).axes
    assert transient.yaxis_inverted()
    assert transient.containers[0].lines[0].get_ydata().tolist() == curves["mag"][1:3].tolist()
    assert blank.lines[-1].get_ydata().tolist() == curves["mag_limit"][6:].tolist()
    assert variable.containers[0].lines[0].get_ydata().tolist() == curves["total_mag"][3:6].tolist()
    assert "total" in variable.get_ylabel()


def test_hundreds_of_candidates_do_not_bury_the_overview(subtraction):
    table = subtraction.find_candidates()[np.zeros(600, int)]
    table["kind"][5:] = "cosmic_ray"
    figure = plot.overview(subtraction, table)
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert [sum(len(each.get_offsets()) for each in axes.collections) for axes in panels] == [5] * 4
    assert [sum(len(line.get_xdata()) for line in axes.lines) for axes in panels] == [0, 595, 0, 0]
    assert figure.legends[0].texts[1].get_text() == "cosmic_ray (595)"


def test_pyplot_learns_of_a_figure_only_when_it_is_shown(curves, monkeypatch):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = plot.lightcurves(curves)
    assert not pyplot.get_fignums()
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


def test_without_matplotlib_only_the_figures_fail(subtraction, monkeypatch, tmp_path):
    monkeypatch.delitem(sys.modules, "astrozogy._show.canvas", raising=False)
    for name in ["matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install matplotlib") as caught:
        subtraction.plot()
    assert isinstance(caught.value, AstrozogyError)
    plot.write_report(subtraction, tmp_path / "report.html")
    assert "data:image/png" in (tmp_path / "report.html").read_text()
