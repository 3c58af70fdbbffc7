"""Draw the README's picture: python docs/images/draw_subtraction.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from astrozogy import ProperSubtraction
from astrozogy._common.simulation import Moffat, draw, observe, render, scatter_stars
from astrozogy._core.fourier import convolved

SHAPE, SHOWN = (400, 400), (120, 280)


def simulate():
    """Return a pair with three transients, of which one is on a galaxy."""
    rng = np.random.default_rng(3)
    stars = scatter_stars(SHAPE, 260, rng, 1e3, 1e5)
    transients = [(208, 207, 5000), (150, 250, 2200), (250, 150, 3000)]
    galaxy = render(SHAPE, [200, 200, 4e5], Moffat(16, power=2, stretch=1.3), radius=150)
    nights = (np.vstack([stars, transients]), Moffat(4.0, stretch=1.1)), (stars, Moffat(2.8))
    return [
        observe(render(SHAPE, sources, psf) + convolved(galaxy, draw(psf)), rng)
        for sources, psf in nights
    ]


def main():
    new, reference = simulate()
    subtraction = ProperSubtraction(new, reference)
    candidates = subtraction.find_candidates()
    panels = {
        "New": (np.arcsinh((new.data - 300) / 60), -1, 4),
        "Reference": (np.arcsinh((reference.data - 300) / 60), -1, 4),
        "Difference": (subtraction.difference.data, -100, 160),
        "Significance": (subtraction.significance.data, -5, 9),
    }
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for axes, (title, (image, low, high)) in zip(
        figure.subplots(1, 4), panels.items(), strict=True
    ):
        axes.imshow(image, "gray", vmin=low, vmax=high, origin="lower", interpolation="nearest")
        axes.scatter(candidates["x"], candidates["y"], 330, "none", edgecolors="orange")
        axes.set(title=title, xlim=SHOWN, ylim=SHOWN, xticks=[], yticks=[])
    path = Path(__file__).with_name("subtraction.png")
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(48, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    main()
