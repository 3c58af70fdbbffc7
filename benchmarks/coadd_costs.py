"""What the shortcuts of a coadd cost: python benchmarks/coadd_costs.py

First, the flux error of a subtraction whose reference is ``combine()`` or the file, against that
with the `ProperCoadd` itself (Appendix C). Then the peak memory for 10 and for 100 paths.
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from astrozogy import Exposure, ProperCoadd, ProperSubtraction
from astrozogy._common.simulation import Moffat, draw, observe, render

SHAPE, SKY = (512, 512), 300.0
FLUXES = (0, 1e3, 1e4, 1e5, 1e6)
STARS = np.array([(56 + 100 * i, y, f) for i, f in enumerate(FLUXES) for y in range(56, 500, 50)])


def exposure(fwhm, rng, depth=1.0):
    image = observe(render(SHAPE, STARS * (1, 1, depth), Moffat(fwhm)), rng, SKY * depth)
    known = {"background": SKY * depth, "gain": 1, "read_noise": 0, "saturation": np.inf}
    return Exposure(image, psf=draw(Moffat(fwhm)), flux_scale=depth, **known)


def departures(seeing, depth, rng):
    """Return the flux error with the image over that with the object, on stars of each flux."""
    coadd = ProperCoadd([exposure(fwhm, rng) for fwhm in seeing], registration="none")
    new, options = exposure(3.5, rng, depth), {"registration": "none", "refine": False}
    x, y = STARS[:, :2].T.astype(int)
    approximate, exact = (
        ProperSubtraction(new, each, flux_ratio=depth, **options).flux.uncertainty.array[y, x]
        for each in (coadd.combine(), coadd)
    )
    return (approximate / exact).reshape(len(FLUXES), -1).mean(axis=1)


def peak_memory(paths):
    tracemalloc.start()
    ProperCoadd(paths, workers=1).combine()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print(f"{'star of flux':44}", *(f"{flux:7.0e}" for flux in FLUXES))
    for low, high in ((3, 4), (2.5, 6)):
        for depth in (1, 8):
            ratios = departures(np.linspace(low, high, 8), depth, rng)
            label = f"seeing {low} to {high} px, new image of {depth} frames"
            print(f"{label:44}", *(f"{ratio:7.3f}" for ratio in ratios))

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.fits") for index in range(100)]
        for path in paths:
            stars = STARS[STARS[:, 2] < 1e6]
            observe(render(SHAPE, stars, Moffat(rng.uniform(3, 4))), rng, SKY).write(path)
        ProperCoadd(paths[:2]).combine()
        for count in (10, 100):
            print(f"{count} paths: {peak_memory(paths[:count]) / 1e6:.0f} MB")
