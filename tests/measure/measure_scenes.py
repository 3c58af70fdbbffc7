"""Fields of known truth for the tests of measuring."""

import numpy as np
from scipy import ndimage

from astrozogy import Exposure
from astrozogy._common.simulation import Moffat, draw, render, scatter_stars
from astrozogy._core.fourier import resized
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import StarPSF
from astrozogy._measure.exposure import frame_of as prepared

SKY = 400.0
SHAPE = (400, 480)


def field(profile=None, count=120, seed=0, shape=SHAPE, radius=20, **fluxes):
    """Return a noiseless image of stars, their rows of x, y and flux, and a random generator."""
    rng = np.random.default_rng(seed)
    stars = scatter_stars(shape, count, rng, **fluxes)
    return render(shape, stars, profile or Moffat(3.5), radius), stars, rng


def exposed(light, rng, sky=SKY):
    return rng.poisson(light + sky).astype(np.float32)


def starry(profile=None, **options):
    light, _, rng = field(profile, **options)
    return exposed(light, rng)


def frame_of(image, *, repair=True, **options):
    return prepared(Exposure(image, **options), Hooks((), [StarPSF()]), repair=repair)


def flagged(frame, flag):
    return frame.flags & int(flag) != 0


def galaxies(count, rng, profile, shape=SHAPE):
    """Return exponential discs of all shapes, seen through a PSF."""
    light = np.zeros(shape)
    for row in scatter_stars(shape, count, rng, 2e4, 4e5):
        size, stretch, angle = rng.uniform(1.2, 5), rng.uniform(1, 1.6), rng.uniform(0, np.pi)

        def disc(dx, dy, size=size, stretch=stretch, angle=angle):
            turned = (dx + 1j * dy) * np.exp(1j * angle)
            return np.exp(-np.hypot(turned.real / stretch, turned.imag * stretch) / size)

        light += render(shape, row, disc, 30)
    return ndimage.convolve(light, draw(profile, radius=8))


def cosmic_rays(count, rng, shape=SHAPE, spread=0.35):
    """Return short tracks whose charge has diffused a little."""
    light = np.zeros(shape)
    for x, y, flux in scatter_stars(shape, count, rng, 1e3, 2e4):
        steps = np.exp(2j * np.pi * rng.uniform()) * np.arange(0, rng.exponential(2) + 0.1, 0.5)
        track = [(x + step.real, y + step.imag, flux / len(steps)) for step in steps]
        light += render(shape, track, lambda u, v: np.exp(-(u**2 + v**2) / (2 * spread**2)), 2)
    return light


def misfit(measured, true):
    """Return the flux scale that a PSF implies, and its error of shape."""
    radius = max(len(measured), len(true)) // 2
    measured, true = resized(measured, radius), resized(true, radius)
    scale = np.sum(measured * true) / np.sum(true**2)
    return scale, np.linalg.norm(measured - scale * true) / np.linalg.norm(true)
