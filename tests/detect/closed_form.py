"""Pairs of images to draw changes on.

A `Pair` gives a `ProperSubtraction` of which nothing is left to measure. For tests that must set
each pixel's flags, it also gives maps straight from the paper's equations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from astrozogy import Exposure, ProperSubtraction
from astrozogy._common.frame import Frame
from astrozogy._common.psf import ConstantPSF, fwhm_of
from astrozogy._common.simulation import Moffat, draw, render
from astrozogy._core.fourier import transform
from astrozogy._detect.native import NativeImage
from astrozogy._filter.maps import Maps

SKY = 400.0


@dataclass(frozen=True)
class FixedResponses:
    psf: np.ndarray
    new: np.ndarray
    reference: np.ndarray

    def at(self, x, y):
        return self


def subtract(new, reference, psf_n, psf_r, flags=None):
    """Return the maps of two sky-subtracted images of one flux scale, in electrons."""
    shape = new.shape
    p_n, p_r = transform(psf_n, shape), transform(psf_r, shape)
    root = np.sqrt((abs(p_n) ** 2 + abs(p_r) ** 2) / 2)
    p_d, p_dn, p_dr = p_n * p_r / root, p_r / root, p_n / root

    def image(spectrum):
        return fft.irfft2(spectrum, shape)

    def noise(kernel_n, kernel_r):
        pairs = (new, kernel_n), (reference, kernel_r)
        return np.sqrt(sum(image(fft.rfft2(i + SKY) * fft.rfft2(image(k) ** 2)) for i, k in pairs))

    def stamp(spectrum):
        return np.roll(image(spectrum), (20, 20), (0, 1))[:41, :41]

    matched = p_d.conj() / np.sum(image(p_d) ** 2)
    from_new, from_reference = p_dn * fft.rfft2(new), p_dr * fft.rfft2(reference)
    flux = image(matched * (from_new - from_reference))
    error = noise(matched * p_dn, matched * p_dr)
    planes = image(from_new - from_reference), noise(p_dn, p_dr), flux, error, flux / error
    return Maps(
        *(plane.astype(np.float32) for plane in (*planes, image(matched * from_reference))),
        flags=np.zeros(shape, np.uint8) if flags is None else flags,
        responses=FixedResponses(stamp(p_d), stamp(p_dn), stamp(p_dr)),
        fwhm=fwhm_of(stamp(p_d)),
    )


class Pair:
    """Two noiseless images to draw on. Brightness is given in sigmas of the blank sky."""

    def __init__(self, fwhm_new=3.5, fwhm_reference=2.8, shape=(128, 160)):
        self.shape = shape
        self.profiles = {"new": Moffat(fwhm_new), "reference": Moffat(fwhm_reference)}
        self.light = {name: np.zeros(shape) for name in self.profiles}
        self.flags = np.zeros(shape, np.uint8)
        self.y, self.x = np.indices(shape)
        blank = self.maps(seed=None)
        self.sigma, self.fwhm = float(blank.flux_error[0, 0]), blank.fwhm
        #: The light per pixel of a broad glow that gives one sigma.
        self.glow = self.sigma * np.sum(blank.responses.psf**2)

    def star(self, x, y, sigmas, where=("new",), widen=1.0):
        sources = np.column_stack(np.broadcast_arrays(*np.atleast_1d(x, y, sigmas * self.sigma)))
        for name in where:
            profile = Moffat(widen * self.profiles[name].fwhm)
            self.light[name] += render(self.shape, sources, profile)
        return self

    def trail(self, x, y, sigmas):
        """Draw a curve through points a pixel apart, whose ridge has this significance."""
        return self.star(x, y, sigmas / (1.65 * self.fwhm))

    def streak(self, x, y, length, degrees, sigmas):
        along = (np.arange(round(length)) - (round(length) - 1) / 2) * np.exp(
            1j * np.radians(degrees)
        )
        return self.trail(x + along.real, y + along.imag, sigmas)

    def images(self, seed):
        if seed is None:
            return list(self.light.values())
        rng = np.random.default_rng(seed)
        return [rng.poisson(light + SKY) - SKY for light in self.light.values()]

    def subtraction(self, seed=0, **options):
        exposures = (
            Exposure(
                image, psf=draw(profile), background=0, uncertainty=np.sqrt(SKY + image.clip(0)),
                saturation=np.inf, mask=self.flags > 0,
            )
            for image, profile in zip(self.images(seed), self.profiles.values(), strict=True)
        )  # fmt: skip
        stated = {"registration": "none", "flux_ratio": 1, "refine": False}
        return ProperSubtraction(*exposures, **stated, **options)

    def maps(self, seed=0):
        return subtract(*self.images(seed), *map(draw, self.profiles.values()), self.flags)

    def natives(self, seed=0):
        frames = (
            Frame(name, image, SKY + image.clip(0), self.flags, ConstantPSF(draw(profile)))
            for image, (name, profile) in zip(self.images(seed), self.profiles.items(), strict=True)
        )
        return tuple(NativeImage.of(frame, lambda x, y: (x, y)) for frame in frames)
