"""Simulated fields of any size, and the tables in which the benchmarks report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.nddata import CCDData
from astropy.wcs import WCS

from astrozogy._common.arrays import bands, box_around, clip, within
from astrozogy._common.simulation import Moffat, draw, scatter_stars

#: Stars per megapixel, which is 12,000 on a frame of 4096 pixels a side.
ORDINARY, CROWDED = 715, 15_000
#: Stars are blended from stamps drawn at so many steps across a pixel.
PHASES, RADIUS = 16, 20
FULL_WELL = 10_000


@dataclass(frozen=True)
class Camera:
    """How one exposure sees a square field. Fluxes and the sky are per unit of `depth`."""

    size: int
    fwhm: float
    depth: float = 1.0
    sky: float = 300.0
    #: The PSF is this much wider, and elongated, in the corners.
    widening: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)
    degrees: float = 0.0

    @cached_property
    def _stamps(self):
        corner = Moffat(self.fwhm * (1 + self.widening), stretch=1 + self.widening / 3)
        offsets = np.linspace(-0.5, 0.5, PHASES + 1)
        profiles = Moffat(self.fwhm), corner
        return np.float32(
            [[[draw(p, dx, dy, RADIUS) for p in profiles] for dx in offsets] for dy in offsets]
        )

    @property
    def _turn(self):
        cos, sin = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        return np.array([[cos, -sin], [sin, cos]])

    @property
    def wcs(self):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
        wcs.wcs.crpix = np.add(self.shift, self.size / 2 + 1)
        wcs.wcs.cd = np.diag([-1, 1]) @ self._turn.T / 3600
        return wcs

    def place(self, positions):
        """Return the pixels on which rows of the field's x and y fall."""
        return (positions - self.size / 2) @ self._turn.T + self.size / 2 + self.shift

    def star(self, x, y):
        """Return a star of unit flux, on a stamp about the nearest pixel."""
        column, a = divmod(min(x - round(x) + 0.5, 1 - 1e-9) * PHASES, 1)
        row, b = divmod(min(y - round(y) + 0.5, 1 - 1e-9) * PHASES, 1)
        c = 2 * ((x / self.size - 0.5) ** 2 + (y / self.size - 0.5) ** 2)
        weights = [p * q * r for p in (1 - b, b) for q in (1 - a, a) for r in (1 - c, c)]
        stamps = self._stamps[int(row) : int(row) + 2, int(column) : int(column) + 2]
        return (np.float32(weights) @ stamps.reshape(8, -1)).reshape(stamps.shape[-2:])

    def light(self, sources):
        """Return the noiseless image, sky included, of rows of x, y and flux."""
        image = np.full((self.size, self.size), self.sky * self.depth, np.float32)
        rows = np.column_stack([self.place(sources[:, :2]), sources[:, 2] * self.depth])
        for x, y, flux in rows.tolist():
            box = box_around(x, y, RADIUS)
            inside = clip(box, image.shape)
            if image[inside].size:
                image[inside] += flux * self.star(x, y)[within(inside, box)]
        return image

    def expose(self, light, rng):
        """Add photon noise in place. On so bright a sky it is Gaussian, which is quick to draw."""
        for band in bands(light.shape):
            light[band] += np.sqrt(light[band]) * rng.standard_normal(light[band].shape, np.float32)
        return CCDData(light, unit="electron", wcs=self.wcs)


def stars(size, density, rng):
    """Return rows of x, y and flux. A crowded field adds faint stars to an ordinary one."""
    shape, megapixels = (size, size), size**2 / 1e6
    bright = scatter_stars(shape, round(ORDINARY * megapixels), rng, 500, 3e5)
    faint = scatter_stars(shape, round((density - ORDINARY) * megapixels), rng, 100, 2e4)
    return np.vstack([bright, faint])


def damage(pixels, depth, rng):
    """Add cosmic rays, hot pixels, dead columns and saturation, none of them declared."""
    size, megapixels = len(pixels), pixels.size / 1e6
    for _ in range(round(150 * megapixels)):
        steps = np.arange(rng.integers(1, 9)) * np.exp(2j * np.pi * rng.uniform())
        x, y = rng.uniform(9, size - 9, (2, 1)) + np.array([steps.real, steps.imag])
        pixels[y.astype(int), x.astype(int)] += rng.uniform(300, 3000, len(steps))
    y, x = rng.integers(size, size=(2, round(500 * megapixels)))
    pixels[y, x] += 10 ** rng.uniform(2.3, 4, len(x))
    pixels[:, rng.integers(size, size=2)] = 0
    np.minimum(pixels, FULL_WELL * depth, out=pixels)


def print_table(headings, rows):
    """Print a reStructuredText table."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    rule = ["=" * width for width in widths]
    for cells in (rule, headings, rule, *rows, rule):
        print("  ".join(map(str.ljust, cells, widths)).rstrip())
    print(flush=True)
