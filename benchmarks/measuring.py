"""Compares the measuring of an image with sep, photutils and astroscrappy.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/measuring.py

Times are CPU seconds. It needs sep.
"""

import time
import warnings

import astroscrappy
import numpy as np
import sep
from astropy.nddata import NDData
from photutils.psf import EPSFBuilder, extract_stars
from scipy import ndimage

from astrozogy import Exposure
from astrozogy._common.simulation import Moffat, draw, render, scatter_stars
from astrozogy._core.fourier import resized
from astrozogy._measure.defects.sharp import flag_sharp
from astrozogy._measure.psf.fit import measure_psf
from astrozogy._measure.stars.catalogue import find_sources

SKY, PROFILE = 400.0, Moffat(3.5)


def field(shape, count, repeats=1, **fluxes):
    """Return an image of stars without noise, and one with it."""
    rng = np.random.default_rng(0)
    light = render(shape, scatter_stars(shape, count, rng, **fluxes), PROFILE)
    light = np.tile(light + SKY, (repeats, repeats))
    return light, rng.poisson(light).astype(np.float32)


def seconds(job):
    job()
    start = time.process_time()
    job()
    return time.process_time() - start


def error_of_shape(stamp):
    stamp, true = resized(stamp, 20), draw(PROFILE)
    best = true * np.sum(stamp * true) / np.sum(true**2)
    return np.linalg.norm(stamp - best) / np.linalg.norm(best)


def show(job, theirs, ours):
    print(f"{job:50}library {theirs:<10.3g}astrozogy {ours:.3g}")


def noise():
    light, crowded = field((512, 512), 7800, faintest=300, brightest=1e4)
    moved = ndimage.shift(field((400, 480), 120)[1], 0.5, order=1, mode="reflect")
    kept = np.linalg.norm(ndimage.shift(draw(PROFILE), 0.5, order=1)) / np.linalg.norm(
        draw(PROFILE)
    )
    cases = ("crowded", crowded, np.median(light) ** 0.5), ("shifted", moved, kept * SKY**0.5)
    for name, image, truth in cases:
        ours = np.median(Exposure(image).noise)
        show(f"Noise, {name}; truth {truth:.3g}", sep.Background(image).globalrms, ours)


def psf():
    exposure = Exposure(field((400, 480), 120)[1])
    light = NDData(exposure.data - exposure.background)
    builder = EPSFBuilder(oversampling=1, smoothing_kernel=None, progress_bar=False)

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            return builder(extract_stars(light, exposure.stars["x", "y"], size=37)).epsf.data

    ours = seconds(lambda: measure_psf(exposure._planes, exposure._catalogue, exposure.name))
    show(f"PSF from {len(exposure.stars)} stars, time", seconds(theirs), ours)
    show("PSF, error of shape", error_of_shape(theirs()), error_of_shape(exposure.psf_at(0, 0)))


def large_frame():
    image = field((1024, 1024), 750, repeats=4, faintest=500)[1]
    exposure = Exposure(image)
    planes, model = exposure._planes, exposure._measured_psf
    theirs = seconds(lambda: sep.extract(planes.pixels, 3, err=SKY**0.5))
    show("Sources in 4096 x 4096", theirs, seconds(lambda: find_sources(planes)))
    part = image[:1024, :1024].copy()
    theirs = 16 * seconds(lambda: astroscrappy.detect_cosmics(part, gain=1, readnoise=0))
    show("Cosmic rays in 4096 x 4096", theirs, seconds(lambda: flag_sharp(planes, model, 1.0)))

    def everything():
        fresh = Exposure(image)
        fresh._frame_with(fresh._measured_psf)

    print(f"All the measuring of that frame: {seconds(everything):.2g}")


if __name__ == "__main__":
    noise()
    psf()
    large_frame()
