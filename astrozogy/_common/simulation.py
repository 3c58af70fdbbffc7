"""Simulated exposures of known truth, for the demonstration, the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape, box_around, clip, within

#: Brightness at offsets (dx, dy) from a source, in any normalisation.
Profile = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian profile with the given sigmas."""

    sigma_x: float
    sigma_y: float

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Return the brightness at offsets."""
        return np.exp(-0.5 * ((dx / self.sigma_x) ** 2 + (dy / self.sigma_y) ** 2))


@dataclass(frozen=True)
class Moffat:
    """A Moffat profile, stretched along x and squeezed along y by a factor."""

    fwhm: float
    power: float = 3.0
    stretch: float = 1.0

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Return the brightness at offsets."""
        squared = (dx / self.stretch) ** 2 + (dy * self.stretch) ** 2
        return (1 + 4 * (2 ** (1 / self.power) - 1) * squared / self.fwhm**2) ** -self.power


def draw(profile: Profile, dx: float = 0.0, dy: float = 0.0, radius: int = 20) -> Array:
    """Return a stamp of unit sum, integrated over each pixel, with the source off centre."""
    # Two Gauss-Legendre points along each side of a pixel.
    points = (np.arange(-radius, radius + 1)[:, None] + np.array([-1, 1]) / 12**0.5).ravel()
    fine = profile(points[None, :] - dx, points[:, None] - dy)
    stamp = fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2]
    return stamp / stamp.sum()


def render(shape: Shape, sources: ArrayLike, profile: Profile, radius: int = 20) -> Array:
    """Return the noiseless image of sources given as rows of x, y and flux."""
    image = np.zeros(shape)
    for x, y, flux in np.reshape(sources, (-1, 3)).tolist():
        box = box_around(x, y, radius)
        inside = clip(box, shape)
        if image[inside].size:
            stamp = draw(profile, x - round(x), y - round(y), radius)
            image[inside] += flux * stamp[within(inside, box)]
    return image


def scatter_stars(
    shape: Shape,
    count: int,
    rng: np.random.Generator,
    faintest: float = 1e3,
    brightest: float = 3e5,
) -> Array:
    """Return rows of x, y and flux, with fluxes spread evenly in magnitude."""
    x, y = rng.uniform(0, shape[1] - 1, count), rng.uniform(0, shape[0] - 1, count)
    return np.column_stack([x, y, faintest * (brightest / faintest) ** rng.uniform(size=count)])


def observe(light: Array, rng: np.random.Generator, sky: float = 300.0) -> CCDData:
    """Return an exposure, in electrons, of a noiseless image on a sky."""
    return CCDData(rng.poisson(light + sky).astype(np.float32), unit="electron")
