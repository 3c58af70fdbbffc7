"""A short night of small images, with a transient and a variable star of known flux."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from astrozogy import hookimpl
from astrozogy._common.simulation import Moffat, observe, render

SHAPE = (150, 170)
#: Positions on the reference, midway between the stars.
TRANSIENT, VARIABLE, BLANK = (71.3, 45.6), (99.5, 101.2), (43.0, 101.0)
VARIABLE_FLUX = 30_000.0


@dataclass(frozen=True)
class Visit:
    mjd: float
    shift: tuple[float, float]
    fwhm: float
    transparency: float
    #: The changes from the reference, on its flux scale.
    transient: float
    variation: float


REFERENCE = Visit(60_000.0, (0, 0), 2.8, 1.0, 0, 0)
VISITS = [
    Visit(60_010.25, (3.4, -2.2), 3.2, 0.6, 0, 9000),
    Visit(60_011.25, (-5.1, 4.7), 3.6, 1.5, 8000, -12_000),
    Visit(60_012.25, (1.5, 6.3), 3.0, 0.9, 4000, 0),
]


def wcs_of(visit=REFERENCE):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, -0.5]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-2e-4, 2e-4], np.add([85, 75], visit.shift)
    return wcs


@cache
def _stars():
    rng = np.random.default_rng(0)
    grid = np.mgrid[29:160:28, 31:130:28].reshape(2, -1).T
    positions = grid + rng.uniform(-4, 4, grid.shape)
    return np.column_stack([positions, 10 ** rng.uniform(4, 5, len(grid))])


def write_image(path, visit, *, wcs=True, dated=True, seed=0, **cards):
    changing = [[*TRANSIENT, visit.transient], [*VARIABLE, VARIABLE_FLUX + visit.variation]]
    sources = (np.vstack([_stars(), changing]) + [*visit.shift, 0]) * [1, 1, visit.transparency]  # noqa: RUF005
    rng = np.random.default_rng([seed, int(visit.mjd)])
    data = observe(render(SHAPE, sources, Moffat(visit.fwhm, 4)), rng).data
    header = wcs_of(visit).to_header() if wcs else fits.Header()
    header.update({"BUNIT": "electron", **({"MJD-AVG": visit.mjd} if dated else {}), **cards})
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, data, header, overwrite=True)
    return path


def write_night(folder, **options):
    """Return the paths of the new images, and that of the reference."""
    images = [
        write_image(folder / f"v{n}.fits", visit, **options) for n, visit in enumerate(VISITS)
    ]
    return images, write_image(folder / "reference.fits", REFERENCE, **options)


def near(table, position, x="x", y="y"):
    return table[np.hypot(table[x] - position[0], table[y] - position[1]) < 1]


@dataclass(frozen=True)
class Witness:
    """A plugin that notes in a file what each process does, and can end one worker."""

    log: Path
    fatal_image: str = ""

    def __setstate__(self, state):
        self.__dict__.update(state)
        self._note("received")

    @hookimpl
    def astrozogy_estimate_psf(self, exposure):
        self._note(f"psf:{exposure.name}")

    @hookimpl
    def astrozogy_noise_terms(self, new, reference):
        if new.name == self.fatal_image and not self.processes("died"):
            self._note("died")
            os._exit(1)
        self._note("subtracted")

    def processes(self, event):
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [int(pid) for noted, pid in map(str.split, lines) if noted == event]

    def _note(self, event):
        with self.log.open("a") as file:
            print(event, os.getpid(), file=file)
