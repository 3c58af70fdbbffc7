"""Time subtraction and coaddition, beside the same work in NumPy, reproject and ccdproc."""

import argparse
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.metadata import version
from multiprocessing import get_context

import numpy as np
from scenes import CROWDED, ORDINARY, Camera, damage, print_table, stars
from scipy import fft

from astrozogy import Exposure, ProperCoadd, ProperSubtraction, search
from astrozogy._common.simulation import Moffat, draw
from astrozogy._common.threads import thread_map, worker_count

NEW_FWHM, REFERENCE_FWHM, SKY = 3.6, 2.8, 300.0
PSFS = draw(Moffat(NEW_FWHM)), draw(Moffat(REFERENCE_FWHM))
FRAMES, TILE, STAMP, SMALL = 10, 512, 30, 1024


def pair(size, density=ORDINARY, widening=0.0, degrees=0.0, transient_density=10):
    rng = np.random.default_rng(0)
    static = stars(size, density, rng)
    count = 1 + transient_density * size**2 // 1_000_000
    transients = rng.uniform([0, 0, 1500], [size, size, 8000], (count, 3))
    new = Camera(size, NEW_FWHM, sky=SKY, widening=widening)
    reference = Camera(size, REFERENCE_FWHM, sky=SKY, degrees=degrees)
    return (
        new.expose(new.light(np.vstack([static, transients])), rng),
        reference.expose(reference.light(static), rng),
    )


def small_pair(_, density=ORDINARY, damaged=False):
    """Return a pair like most users': small, turned, with a varying PSF, and perhaps raw."""
    images, rng = pair(SMALL, density, widening=0.2, degrees=1.0), np.random.default_rng(1)
    for image in images if damaged else ():
        damage(image.data, 1, rng)
    return images


def in_files(scene, size):
    """Return a folder that holds a pair. It lasts as long as the process."""
    folder = tempfile.TemporaryDirectory()
    for name, image in zip(("new", "reference"), scene(size), strict=True):
        image.write(f"{folder.name}/{name}.fits")
    return (folder,)


def command(folder):
    new, reference, out = (f"{folder.name}/{name}" for name in ("new", "reference", "out"))
    outputs = "-o", f"{out}.fits", "--candidates", f"{out}.ecsv", "--overwrite"
    python_seconds("-m", "astrozogy", "subtract", f"{new}.fits", f"{reference}.fits", *outputs)


def series(size, count=FRAMES):
    """Return dithered frames of mixed seeing, each of half the side."""
    rng = np.random.default_rng(0)
    static = stars(size // 2, ORDINARY, rng)
    cameras = (
        Camera(size // 2, rng.uniform(2.5, 5), shift=tuple(rng.uniform(-8, 8, 2)))
        for _ in range(count)
    )
    return [camera.expose(camera.light(static), rng) for camera in cameras]


def everything_given(*images):
    exposures = (
        Exposure(image, psf=psf, background=SKY, gain=1, read_noise=0, saturation=np.inf)
        for image, psf in zip(images, PSFS, strict=True)
    )
    subtraction = ProperSubtraction(
        *exposures, registration="none", flux_ratio=1, astrometric_rms=0.05, refine=False
    )
    return subtraction.difference, subtraction.significance


def nothing_given(new, reference, workers=None):
    subtraction = ProperSubtraction(new, reference, workers=workers)
    return subtraction.difference, subtraction.significance, subtraction.find_candidates()


def coadd(*frames):
    return ProperCoadd(frames).combine()


def bare_equations(new, reference):
    """Return D / F_D and S_corr by equations 13 and 25 to 33, on whole frames in float64."""
    images = [np.asarray(image, float) for image in (new, reference)]
    shape = images[0].shape
    forward, back = np.fft.rfft2, partial(np.fft.irfft2, s=shape)
    padded = (np.pad(psf, [(0, side - len(psf)) for side in shape]) for psf in PSFS)
    p_n, p_r = (forward(np.roll(psf, -(len(PSFS[0]) // 2), (0, 1))) for psf in padded)
    n, r = (forward(image - SKY) for image in images)
    denominator = SKY * (abs(p_n) ** 2 + abs(p_r) ** 2) + 1e-20
    difference = back((p_r * n - p_n * r) / np.sqrt(denominator)) * np.sqrt(2 * SKY)

    kernels = p_n.conj() * abs(p_r) ** 2 / denominator, p_r.conj() * abs(p_n) ** 2 / denominator
    scores = back(kernels[0] * n), back(kernels[1] * r)
    variance = back(
        sum(forward(v) * forward(back(k) ** 2) for v, k in zip(images, kernels, strict=True))
    )
    for score in scores:
        variance += 0.05**2 * sum(slope**2 for slope in np.gradient(score))
    return difference, (scores[0] - scores[1]) / np.sqrt(variance)


def reproject_and_equations(new, reference):
    from reproject import reproject_interp

    options = {"order": "bicubic", "roundtrip_coords": False, "return_footprint": False}
    aligned = reproject_interp((reference.data, reference.wcs), new.wcs, new.shape, **options)
    return bare_equations(new, np.nan_to_num(aligned, nan=SKY))


def ccdproc_combine(*frames):
    import ccdproc

    aligned = [ccdproc.wcs_project(frame, frames[0].wcs) for frame in frames]
    # It warns of the edges that no frame covers.
    with warnings.catch_warnings(action="ignore"):
        return ccdproc.combine(aligned, method="average", sigma_clip=True)


def transforms_alone(new, reference):
    """Transform two images and their variances, and five products back, on abutting tiles."""

    def work(corner):
        box = tuple(slice(start, start + TILE) for start in corner)
        spectra = [fft.rfft2(image.data[box], (TILE, TILE)) for image in (new, reference) * 2]
        for spectrum in [*spectra, spectra[0]]:
            fft.irfft2(spectrum)

    starts = range(0, len(new.data), TILE)
    thread_map(work, [(row, column) for row in starts for column in starts])


rotated, varying = partial(pair, degrees=1.0), partial(pair, widening=0.25)
small_raw = partial(small_pair, damaged=True)
#: For each case, its scene and our job, and then the baseline's.
CASES = {
    "given": ((pair, everything_given), (pair, bare_equations)),
    "aligned": ((pair, nothing_given), (pair, bare_equations)),
    "rotated": ((rotated, nothing_given), (rotated, reproject_and_equations)),
    "varying": ((varying, nothing_given), (pair, bare_equations)),
    "crowded": ((partial(pair, density=CROWDED), nothing_given), (pair, bare_equations)),
    "command": ((partial(in_files, varying), command), (pair, bare_equations)),
    "coadd": ((series, coadd), (series, ccdproc_combine)),
    "small": ((small_pair, nothing_given), None),
    "small_crowded": ((partial(small_pair, density=CROWDED), nothing_given), None),
    "small_raw": ((small_raw, nothing_given), None),
    "small_one_thread": ((small_raw, partial(nothing_given, workers=1)), None),
    "small_command": ((partial(in_files, small_raw), command), None),
    "ffts": ((pair, transforms_alone), None),
}


def measure(scene, job, size, repeats):
    """Return a job's best time, and the peak gigabytes of the process through its first run."""
    work = partial(job, *scene(size))
    first = timeit.timeit(work, "gc.enable()", number=1)
    # A command's memory is that of a child process.
    whose = resource.RUSAGE_CHILDREN if job is command else resource.RUSAGE_SELF
    peak = resource.getrusage(whose).ru_maxrss
    later = timeit.repeat(work, "gc.enable()", repeat=repeats - 1, number=1)
    return min([first, *later]), peak * (1 if sys.platform == "darwin" else 1024) / 1e9


@cache
def in_child(scene, job, size, repeats):
    with ProcessPoolExecutor(1, get_context("spawn")) as child:
        return child.submit(measure, scene, job, size, repeats).result()


def case_row(name, options):
    ours, baseline = CASES[name]
    seconds, peak = in_child(*ours, options.size, options.repeats)
    cells = [name, f"{seconds:.2f}", f"{peak:.2f}"]
    if baseline is None or options.no_baselines:
        return [*cells, "", "", ""]
    theirs, their_peak = in_child(*baseline, options.size, options.repeats)
    return [*cells, f"{theirs:.2f}", f"{their_peak:.2f}", f"{theirs / seconds:.1f}"]


def search_seconds(side=3072):
    """Return the seconds that each further image costs a search on one core, file to file."""
    with tempfile.TemporaryDirectory() as folder:
        new, reference = pair(side, widening=0.25, degrees=1.0)
        paths = [f"{folder}/{number}.fits" for number in range(3)]
        for path in paths:
            new.write(path)
        reference = Exposure(reference)
        search(paths[:1], reference, f"{folder}/first", workers=1)
        later = partial(search, paths[1:], reference, f"{folder}/later", workers=1)
        return timeit.timeit(later, "gc.enable()", number=1) / len(paths[1:])


def python_seconds(*arguments, repeats=1, **environment):
    def once():
        start = time.perf_counter()
        command, env = [sys.executable, *arguments], os.environ | environment
        subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def stamp_seconds(refine):
    pixels = np.random.default_rng(0).normal(SKY, SKY**0.5, (2, STAMP, STAMP))
    pixels[0, 5:26, 5:26] += 5000 * draw(Moffat(NEW_FWHM), radius=10)

    def subtract():
        exposures = (Exposure(image, psf=psf) for image, psf in zip(pixels, PSFS, strict=True))
        options = {"registration": "none", "flux_ratio": 1, "refine": refine}
        ProperSubtraction(*exposures, **options).find_candidates()

    return min(timeit.repeat(subtract, repeat=20, number=1))


def compilation_seconds():
    """Return how much longer the demonstration takes before its loops have been compiled."""
    with tempfile.TemporaryDirectory() as folder:
        demo = partial(python_seconds, "-m", "astrozogy", "demo", "-o", folder)
        return demo(NUMBA_CACHE_DIR=folder) - demo(NUMBA_CACHE_DIR=folder)


def small_rows(repeats):
    python = partial(python_seconds, repeats=repeats)
    imports = "import astropy.nddata", "import astrozogy", "from astrozogy import ProperSubtraction"
    seconds = {f"``{line}``": python("-c", line) for line in imports} | {
        "``astrozogy --help``": python("-m", "astrozogy", "--help"),
        f"Two stamps of {STAMP} pixels to candidates, warm": stamp_seconds(refine=True),
        "The same with ``refine=False``": stamp_seconds(refine=False),
        "An image of 3072 pixels in a search, one core": search_seconds(),
        "Compilation on the first run": compilation_seconds(),
    }
    return [[job, f"{value:.3f}"] for job, value in seconds.items()]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096, help="pixels along a side")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the best counts")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "jobs"], default=[*CASES, "jobs"])
    parser.add_argument("--no-baselines", action="store_true", help="they need far more memory")
    options = parser.parse_args(arguments)

    packages = ("astrozogy", "numpy", "scipy", "numba", "reproject", "ccdproc")
    print(f"{options.size} x {options.size} pixels, {worker_count()} cores, {platform.machine()},")
    print(", ".join(f"{name} {version(name)}" for name in packages), end=".\n\n")
    if rows := [case_row(name, options) for name in options.cases if name in CASES]:
        print_table(["Case", "Seconds", "GB", "Baseline seconds", "Baseline GB", "Ratio"], rows)
    if "jobs" in options.cases:
        print_table(["Job", "Seconds"], small_rows(options.repeats))


if __name__ == "__main__":
    main()
