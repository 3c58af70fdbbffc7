"""Compares the measuring of an image with sep, photutils and astroscrappy.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/measuring.py [JOB ...]

The jobs are noise, fields, psf, rays and sources. Each library is told what astrozogy must measure:
the gain, the FWHM, the sky and the stars' positions. Times are CPU seconds.
It needs sep and astroscrappy.
"""

import sys
import time
import warnings

import astroscrappy
import numpy as np
import sep
from astropy.nddata import NDData
from astropy.table import Table
from photutils.psf import EPSFBuilder, extract_stars
from scipy import ndimage, signal, special
from scipy.spatial import KDTree

from astrozogy import Exposure, Flag
from astrozogy._common.psf import flux_response
from astrozogy._common.simulation import Gaussian, Moffat, draw, render, scatter_stars
from astrozogy._core.fourier import resized
from astrozogy._measure.exposure import measurements_of

SKY, SHAPE, SEEING = 400.0, (400, 480), Moffat(3.5)


def obscured_aperture(dx, dy):
    """Return the diffraction rings of a telescope with a secondary mirror."""
    phase = np.hypot(dx, dy) + 1e-9
    return ((special.j1(phase) - 0.35 * special.j1(0.35 * phase)) / phase) ** 2


def coma(dx, dy):
    """Return a core with a widening tail."""
    parts = (np.exp(-t / 2) * Moffat(2.8 + 0.6 * t)(dx - t, dy - t / 2) for t in range(6))
    return sum(parts)


def defocus(dx, dy):
    """Return a ring that is brighter on one side."""
    return np.exp(-0.5 * ((np.hypot(dx, dy) - 4) / 1.6) ** 2 + dx / 20)


def kolmogorov(dx, dy):
    """Return two Moffat profiles that follow seeing, with its slowly falling wings."""
    return 0.8 * Moffat(4, power=7)(dx, dy) + 0.2 * Moffat(4, power=2)(dx, dy)


def field(shape, count, profile=SEEING, seed=0, radius=20, **fluxes):
    """Return the stars, their image without noise, and one with it."""
    rng = np.random.default_rng(seed)
    stars = scatter_stars(shape, count, rng, **fluxes)
    light = render(shape, stars, profile, radius) + SKY
    return stars, light, rng.poisson(light).astype(np.float32)


def timed(job, *arguments):
    """Return a job's result and its seconds, once it is compiled and its libraries are loaded."""
    job(*arguments)
    start = time.process_time()
    return job(*arguments), time.process_time() - start


def show(job, theirs, ours):
    print(f"{job:58}library {theirs:<10.3g}astrozogy {ours:.3g}", flush=True)


def noise():
    _, light, crowded = field((512, 512), 7800, faintest=300, brightest=1e4)
    show(
        f"Noise, crowded; truth {np.median(light) ** 0.5:.3g}",
        sep.Background(crowded).globalrms,
        np.median(Exposure(crowded).noise),
    )
    blank = np.random.default_rng(1).normal(0, SKY**0.5, SHAPE)
    for name, resample in {
        "shifted": lambda image: ndimage.shift(image, 0.5, order=1, mode="reflect"),
        "oversampled": lambda image: ndimage.zoom(image, 2.5, order=3),
    }.items():
        # What counts is the noise of a flux that is fitted with the PSF.
        image, psf = resample(field(SHAPE, 120)[2]), resample(draw(SEEING))
        truth = signal.fftconvolve(resample(blank), psf / np.linalg.norm(psf), "valid").std()
        ours = np.median(Exposure(image).noise)
        show(f"Noise, {name}; truth {truth:.3g}", sep.Background(image).globalrms, ours)


def errors_of(stamp, true):
    """Return the errors of shape and of flux, in per cent, once the centres agree."""
    stamp = resized(stamp / stamp.sum(), len(true) // 2)
    for _ in range(4):
        slopes = np.reshape([*np.gradient(stamp), stamp], (3, -1)).T
        *step, scale = np.linalg.lstsq(slopes, true.ravel(), rcond=None)[0]
        stamp = ndimage.shift(stamp, -np.array(step) / scale, order=5)
    response = flux_response(stamp, true)
    shape = np.linalg.norm(response * stamp - true) / np.linalg.norm(true)
    return 100 * shape, 100 * (response - 1)


def fields():
    """Print the largest errors of astrozogy's PSF in three fields of each kind."""
    for name, profile, count, options in [
        ("120 stars, FWHM 3.5", SEEING, 120, {}),
        ("120 stars, FWHM 1.5", Moffat(1.5), 120, {}),
        ("120 stars with the wings of seeing", kolmogorov, 120, {"radius": 60}),
        ("20 stars, FWHM 15", Moffat(15), 20, {"radius": 70, "faintest": 1e5, "brightest": 3e6}),
        ("40 defocused rings", defocus, 40, {"faintest": 1e4}),
        ("3 stars", SEEING, 3, {"faintest": 1e4}),
        ("1 star", SEEING, 1, {"faintest": 5e4}),
    ]:
        true = draw(profile, radius=options.get("radius", 20))
        images = (field(SHAPE, count, profile, seed, **options)[2] for seed in range(3))
        models = (measurements_of(Exposure(image)).psf for image in images)
        errors = [errors_of(model.star(240, 200), true) for model in models]
        shape, flux = np.max(np.abs(errors), axis=0)
        print(f"PSF of {name}: error of flux {flux:.1f}%, of shape {shape:.1f}%", flush=True)


def epsf(image, stars):
    """Build an ePSF from the true places of the stars that have no bright neighbour."""
    places = stars[:, :2]
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)
    alone = np.sum((gaps < 20) & (stars[:, 2] > 0.1 * stars[:, 2:]), axis=1) == 1
    chosen = Table(places[alone & (stars[:, 2] > 1e4)], names=("x", "y"))
    builder = EPSFBuilder(
        oversampling=1, smoothing_kernel=None, recentering_boxsize=15, progress_bar=False
    )
    with warnings.catch_warnings(action="ignore"):
        return builder(extract_stars(NDData(image - SKY), chosen, size=37)).epsf.data


def psf():
    for profile in (obscured_aperture, coma, defocus):
        stars, _, image = field(SHAPE, 120, profile)
        results = timed(epsf, image, stars), timed(lambda a: Exposure(a).psf_at(240, 200), image)
        errors = np.transpose([errors_of(stamp, draw(profile)) for stamp, _ in results])
        show(f"PSF of {profile.__name__}: error of shape, %", *errors[0])
        show(f"PSF of {profile.__name__}: error of flux, %", *errors[1])
        show(f"PSF of {profile.__name__}: time", results[0][1], results[1][1])


def our_rays(image):
    measurements = measurements_of(Exposure(image))
    return measurements.frame_with(measurements.psf).flags & int(Flag.COSMIC_RAY) != 0


def their_rays(image, fwhm):
    options = {"gain": 1, "readnoise": 0, "satlevel": 1e9, "psffwhm": fwhm}
    return astroscrappy.detect_cosmics(image, **options)[0]


def rays():
    rng, hits = np.random.default_rng(2), []
    for x, y, flux in scatter_stars(SHAPE, 200, rng, 300, 2e4):
        steps = np.exp(2j * np.pi * rng.uniform()) * np.arange(0, rng.exponential(2) + 0.1, 0.5)
        track = [(x + step.real, y + step.imag, flux / len(steps)) for step in steps]
        hits.append(render(SHAPE, track, Gaussian(0.35, 0.35), 2).astype(np.float32))
    for fwhm in (2.0, 3.5):
        stars, _, image = field(SHAPE, 120, Moffat(fwhm))
        image += sum(hits)
        clear = ndimage.maximum_filter(sum(hits), 5) < 1
        cores = tuple(np.rint(stars[:, 1::-1]).astype(int).T)
        masks, times = zip(timed(their_rays, image, fwhm), timed(our_rays, image), strict=True)
        found = [sum(hit[mask].sum() > 0.8 * hit.sum() for hit in hits) for mask in masks]
        harmed = [np.sum(ndimage.maximum_filter(mask & clear, 3)[cores]) for mask in masks]
        show(f"FWHM {fwhm}: of 200 cosmic rays, flagged to 80% of charge", *found)
        show(f"FWHM {fwhm}: of 120 stars, wrongly flagged", *harmed)
        show(f"FWHM {fwhm}: time, for astrozogy with all its measuring", *times)


def sources():
    stars, _, image = field((1024, 1024), 750, faintest=1500)

    def theirs():
        found = sep.extract(image - sep.Background(image).back(), 3, err=SKY**0.5)
        return found["x"], found["y"]

    def ours():
        found = measurements_of(Exposure(image)).sources
        return found.x, found.y

    results = timed(theirs), timed(ours)
    misses = [KDTree(np.transpose(places)).query(stars[:, :2])[0] for places, _ in results]
    show("Sources: of 750 stars, found within a pixel", *(np.sum(each < 1) for each in misses))
    show("Sources: median error of place, pixels", *map(np.median, misses))
    show("Sources: time, with the background", results[0][1], results[1][1])


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (noise, fields, psf, rays, sources)}
    for name in sys.argv[1:] or jobs:
        jobs[name]()
