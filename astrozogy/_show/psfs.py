"""The PSFs of a subtraction, and how well they describe the stars."""

from typing import TYPE_CHECKING, Any

import numpy as np

from astrozogy._common.arrays import Array, box_around, cut
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.frame import Frame
from astrozogy._core.fourier import resized
from astrozogy._show.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The residuals come from so many of the brightest stars, but none this many times fainter than
#: the third, which would only add noise.
MOST_STARS, FAINTEST = 50, 10
#: The panels reach this many FWHM from the centre.
REACH = 3.5


def draw_psfs(view: View) -> "Figure":
    """Draw the three PSFs, and beneath each the median residual of the bright stars."""
    from astrozogy._show.canvas import AsinhNorm, Canvas, add_scale

    maps, frames = view.maps, view.frames
    radius = round(REACH * max(maps.fwhm, *(frame.fwhm for frame in frames)))
    stars = _clean_stars(view, radius)
    fitted = [[_star_minus_psf(frame, x, y, radius) for x, y in stars] for frame in frames]
    differences = [
        (cut(maps.difference, box_around(x, y, radius)), flux)
        for (x, y), (_, flux) in zip(stars, fitted[0], strict=True)
    ]
    centre = [(size - 1) / 2 for size in maps.flags.shape[::-1]]
    models = [*(frame.psf.at(*centre) for frame in frames), maps.responses.at(*centre).psf]
    widths = [*(frame.fwhm for frame in frames), maps.fwhm]

    figure = Canvas(figsize=(12, 6.6), layout="constrained")
    style: dict[str, Any] = {"origin": "lower", "extent": [-radius - 0.5, radius + 0.5] * 2}
    panels = zip(
        ("New", "Reference", "Difference"), models, widths, [*fitted, differences], strict=True
    )
    for (above, below), (name, model, fwhm, residuals) in zip(
        figure.subplots(2, 3).T, panels, strict=True
    ):
        percent = 100 / model.max()
        norm = AsinhNorm(1, -1, 100)
        shown = above.imshow(percent * resized(model, radius), "magma", norm=norm, **style)
        add_scale(shown, "% of peak", [-1, 0, 1, 3, 10, 30, 100])
        above.set_title(f"{name}: FWHM {fwhm:.2f} pixels")
        below.set_title(f"Residual of {len(stars)} stars" if stars else "No stars to compare")
        if not stars:
            below.set_axis_off()
            continue
        residual = percent * np.median([stamp / flux for stamp, flux in residuals], axis=0)
        limit = max(abs(residual).max(), 1.0)
        shown = below.imshow(residual, "RdBu_r", vmin=-limit, vmax=limit, **style)
        add_scale(shown, "% of peak")
    return figure


def _clean_stars(view: View, radius: int) -> list[tuple[float, float]]:
    """Return the stars whose whole stamps are usable in both images."""
    sources, flags = view.sources, view.maps.flags
    third = sources.flux[sources.is_star][:3].min(initial=np.inf)
    bright = sources.is_star & (sources.flux > third / FAINTEST)
    stars = zip(sources.x[bright], sources.y[bright], strict=True)
    return [
        (float(x), float(y))
        for x, y in stars
        if not (cut(flags, box_around(x, y, radius), Flag.NO_DATA) & MASKED).any()
    ][:MOST_STARS]


def _star_minus_psf(frame: Frame, x: float, y: float, radius: int) -> tuple[Array, float]:
    """Return what is left of a star once its flux, position and sky are fitted, and that flux."""
    star = cut(frame.pixels, box_around(x, y, radius)).astype(float)
    model = resized(frame.psf.star(x, y), radius)
    terms = np.stack([model, *np.gradient(model)], axis=-1)
    # A sky fitted by least squares would take up the light of neighbours.
    star -= np.median(star - model * star.flat[star.size // 2] / model.max())
    sizes = np.linalg.lstsq(terms.reshape(-1, 3), star.ravel())[0]
    return star - terms @ sizes, float(sizes[0])
