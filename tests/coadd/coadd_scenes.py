"""Series of frames of one known sky."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from scipy import signal

from astrozogy import Exposure, Registration, hookimpl
from astrozogy._common.errors import NoStarsError
from astrozogy._common.simulation import Moffat, draw, observe, render
from astrozogy._measure.exposure import measurements_of

SKY = 300.0
SHAPE = (200, 220)
SEEING = (3.0, 4.5, 2.6, 3.6)


def star_field(shape=SHAPE, spacing=32, seed=0, faintest=4e3, brightest=1e5):
    """Return rows of x, y and flux, of stars that stay clear of each other."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[18 : shape[0] - 14 : spacing, 18 : shape[1] - 14 : spacing].reshape(2, -1)
    x, y = np.array([x, y]) + rng.uniform(-6, 6, (2, len(x)))
    return np.column_stack([x, y, faintest * (brightest / faintest) ** rng.uniform(size=len(x))])


STARS = star_field()


@dataclass(frozen=True)
class Pointing:
    """Where the sky's pixels fall on a frame: turned about its middle, then shifted."""

    dx: float = 0.0
    dy: float = 0.0
    degrees: float = 0.0
    shape: tuple = SHAPE

    @property
    def turn(self):
        cos, sin = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        return np.array([[cos, -sin], [sin, cos]])

    def __call__(self, points):
        middle = np.array(self.shape[::-1]) / 2
        return (points - middle) @ self.turn.T + middle + (self.dx, self.dy)

    @property
    def wcs(self):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
        wcs.wcs.crpix = self(np.array([100.0, 100.0])) + 1
        wcs.wcs.cd = np.diag([-1, 1]) @ self.turn.T / 3600
        return wcs


def frame(fwhm, seed, pointing=None, *, stars=STARS, scale=1.0, sky=SKY, extra=0.0, wcs=True):
    """Return an exposure of the stars, with any extra light."""
    pointing = pointing or Pointing()
    sources = np.column_stack([pointing(stars[:, :2]), scale * stars[:, 2]])
    light = render(pointing.shape, sources, Moffat(fwhm)) + extra
    image = observe(light, np.random.default_rng(seed), sky)
    image.meta.update({"GAIN": 1.0, "EXPTIME": 30.0, "MJD-AVG": 60000.0 + seed})
    image.wcs = pointing.wcs if wcs else None
    return image


def dithered(**options):
    pointings = Pointing(), Pointing(5.3, -3.6), Pointing(-4.5, 6.2, 0.5), Pointing(2.4, 2.7, -1)
    return [
        frame(f, 20 + i, p, **options)
        for i, (f, p) in enumerate(zip(SEEING, pointings, strict=True))
    ]


def known(image, fwhm, **options):
    """Return an exposure of which nothing is left to be measured."""
    stated = {"background": SKY, "gain": 1, "read_noise": 0, "flux_scale": 1, "saturation": np.inf}
    return Exposure(image, psf=draw(Moffat(fwhm)), **stated | options)


def model(coadd, stars=STARS):
    """Return what a coadd should show, by its own PSF."""
    exposure, image = Exposure(coadd), np.zeros(np.add(coadd.shape, 200))
    for x, y, flux in stars:
        stamp = measurements_of(exposure).stated_psf().star(x, y)
        top, left = (round(place) + 100 - len(stamp) // 2 for place in (y, x))
        image[top : top + len(stamp), left : left + len(stamp)] += flux * stamp
    return image[100:-100, 100:-100]


def leftover(coadd, stars=STARS, tolerance=0.02):
    """Return the significance of point sources that are not among the stars.

    The stars' light may be off by a fraction.
    """
    expected = model(coadd, stars)
    residual = coadd.data - expected
    residual -= np.median(residual[~coadd.mask])

    def filtered(image, kernel):
        return signal.fftconvolve(np.where(coadd.mask, 0, image), kernel, "same")

    variance = abs(filtered(coadd.uncertainty.array**2, coadd.psf**2))
    variance += (tolerance * filtered(expected, coadd.psf)) ** 2
    return np.where(coadd.mask, 0, filtered(residual, coadd.psf) / np.sqrt(variance))


def aperture_ratio(coadd, stars=STARS, local_sky=False):
    """Return the measured flux of the stars together, over the true one."""
    y, x = np.indices(coadd.shape)
    inside = np.any([np.hypot(x - sx, y - sy) < 12 for sx, sy, _ in stars], axis=0)
    sky = np.median(coadd.data[~coadd.mask] - model(coadd, stars)[~coadd.mask]) if local_sky else 0
    return np.sum(coadd.data[inside] - sky) / stars[:, 2].sum()


class SamePixels:
    @hookimpl
    def astrozogy_register(self, exposure, target):
        return Registration([[1, 0, 0], [0, 1, 0]])

    @hookimpl
    def astrozogy_estimate_psf(self, exposure):
        return 7.0


class NoStars:
    @hookimpl(wrapper=True)
    def astrozogy_estimate_psf(self, exposure):
        yield
        raise NoStarsError(f"{exposure.name} has no stars.")
