"""Time a search and a light curve with no reference, for a short and a long series."""

import argparse
import platform
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scenes import ORDINARY, Camera, print_table, stars

from astrozogy import lightcurve, search
from astrozogy._common.threads import worker_count

HOURS, COSMIC_RAYS, SEEINGS = 5.0, 20, (2.6, 3.0, 3.5, 4.0)


def write_night(folder, count, size):
    """Write dithered frames with cosmic rays, a transient, a variable star and an asteroid."""
    rng = np.random.default_rng(0)
    static = stars(size, ORDINARY, rng)
    cameras = [Camera(size, fwhm) for fwhm in SEEINGS]
    for number, phase in enumerate(np.linspace(0, 1, count)):
        changing = [
            (0.3 * size, 0.7 * size, 8000 * (phase > 0.6)),
            (0.7 * size, 0.6 * size, 30_000 + 10_000 * np.sin(20 * phase)),
            ((0.2 + 0.4 * phase) * size, 0.3 * size, 5000),
        ]
        camera, dither = rng.choice(cameras), rng.uniform(-8, 8, 2)
        image = camera.expose(camera.light(np.vstack([static, changing]) + [*dither, 0]), rng)  # noqa: RUF005
        image.data[*rng.integers(size, size=(2, COSMIC_RAYS))] += rng.uniform(200, 5e3, COSMIC_RAYS)
        image.wcs.wcs.crpix += dither
        image.meta["MJD-AVG"] = 60_000 + phase * HOURS / 24
        image.write(folder / f"{number:04}.fits")


def measure(folder, size):
    """Return the seconds of a search and a light curve, the peak GB, and the objects' types."""
    start = time.perf_counter()
    types = search(folder, None, folder / "results").objects["type"]
    searched = time.perf_counter()
    lightcurve(folder, None, (size / 2, size / 2))
    seconds = searched - start, time.perf_counter() - searched
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, gigabytes, sorted(types[types != "single"].tolist())


def row(count, size):
    with tempfile.TemporaryDirectory() as folder:
        write_night(Path(folder), count, size)
        with ProcessPoolExecutor(1, get_context("spawn")) as child:
            seconds, peak, types = child.submit(measure, Path(folder), size).result()
    found = ", ".join(f"{types.count(name)} {name}" for name in dict.fromkeys(types))
    return [str(count), *(f"{each / count:.2f}" for each in seconds), f"{peak:.2f}", found]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="the side of a frame, in pixels")
    parser.add_argument("--frames", type=int, nargs="+", default=[20, 200])
    options = parser.parse_args(arguments)
    row(3, options.size)  # So that no timed run compiles.
    print(
        f"{options.size} x {options.size} pixels, {worker_count()} cores, {platform.machine()}.\n"
    )
    rows = [row(count, options.size) for count in options.frames]
    seconds = ["Search, s a frame", "Light curve, s a frame"]
    print_table(["Frames", *seconds, "GB", "Objects (one of each is true)"], rows)


if __name__ == "__main__":
    main()
