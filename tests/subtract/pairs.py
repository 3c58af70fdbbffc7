"""Pairs of images whose truth is known, and the paper's equations as an oracle."""

import numpy as np
from astropy.nddata import VarianceUncertainty
from astropy.stats import mad_std
from astropy.wcs import WCS

from astrozogy import Exposure, ProperSubtraction
from astrozogy._common.simulation import Moffat, draw, observe, render, scatter_stars

SKY = 300.0
BROAD, SHARP = Moffat(3.8, stretch=1.08), Moffat(2.9)
EXACT = {"registration": "none", "refine": False}


def lopsided(width):
    """A profile with no symmetry, so that a flipped or transposed PSF shows."""
    core = Moffat(width, stretch=1.1)
    return lambda dx, dy: core(dx, dy) + 0.25 * core(dx - 1.2, dy - 0.5)


def clear_of(stars, places, distance=14):
    """Drop the stars that lie near any of the places."""
    places = np.reshape(places, (-1, 3))
    gaps = np.hypot(*(stars[:, None, :2] - places[:, :2]).T)
    return stars[gaps.min(axis=0, initial=np.inf) > distance]


def starry_pair(seed=0, shape=(256, 288), count=60, added=(), ratio=1.0, profiles=(BROAD, SHARP)):
    """Return a new image with sources added, its reference, and the static stars."""
    rng = np.random.default_rng(seed)
    stars = clear_of(scatter_stars(shape, count, rng), added)
    light = ratio * render(shape, stars, profiles[0]) + render(shape, added, profiles[0])
    return observe(light, rng, SKY), observe(render(shape, stars, profiles[1]), rng, SKY), stars


def known(image, profile, **options):
    """Return an exposure of which nothing is left to measure."""
    image = image.copy()
    image.uncertainty = VarianceUncertainty(np.maximum(image.data, 1))
    return Exposure(image, psf=draw(profile), background=SKY, **options)


def exact(new, reference, profiles=(BROAD, SHARP), **options):
    options = EXACT | {"flux_ratio": 1.0} | options
    return ProperSubtraction(known(new, profiles[0]), known(reference, profiles[1]), **options)


def point_sources(subtraction):
    """Return those at the default threshold, less one that is so close to it as to be noise."""
    table = subtraction.find_candidates()
    table = table[table["kind"] == "point_source"]
    # Noise alone reaches 5 sigma in a few per cent of such frames, but not twice, and not 5.5.
    marginal = np.flatnonzero(abs(table["significance"]) < 5.5)
    table.remove_rows(marginal[:1])
    return table


def assert_finds_only(subtraction, places, tolerance=1.0):
    table = point_sources(subtraction)
    assert len(table) == len(places), table["x", "y", "significance"]
    for x, y, flux in places:
        row = table[np.argmin(np.hypot(table["x"] - x, table["y"] - y))]
        assert np.hypot(row["x"] - x, row["y"] - y) < tolerance
        assert np.sign(row["significance"]) == np.sign(flux)


def scatter(subtraction):
    """Return that of S_corr before its errors were scaled, after which it could not be wrong."""
    image = subtraction.significance
    return mad_std(image.data[~image.mask]) * subtraction.diagnostics.noise_scale


def in_sigmas(image):
    return image.data / image.uncertainty.array


def tangent_wcs(shape, shift=(0, 0), scale=1.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 30]
    wcs.wcs.crpix = np.add([shape[1] / 2, shape[0] / 2], shift)
    wcs.wcs.cd = np.diag([-1, 1]) * scale / 3600
    return wcs


def by_the_book(new, reference, profiles, beta, jitter=0.0):
    """Return D / F_D, S, S_corr and F_S from whole-frame transforms, with F_n = 1."""
    shape, f_r = new.shape, 1 / beta

    def transfer(profile):
        padded = np.zeros(shape)
        padded[:41, :41] = draw(profile)
        return np.fft.fft2(np.roll(padded, -20, (0, 1)))

    def through(kernel, image):
        return np.fft.ifft2(kernel * np.fft.fft2(image)).real

    p_n, p_r = transfer(profiles[0]), f_r * transfer(profiles[1])
    n, r = (image.data.astype(float) for image in (new, reference))
    denominator = np.median(n) * abs(p_r) ** 2 + np.median(r) * abs(p_n) ** 2
    f_d = f_r / np.sqrt(np.median(n) * f_r**2 + np.median(r))
    d = through(p_r / denominator**0.5, n - SKY) - through(p_n / denominator**0.5, r - SKY)
    k_n, k_r = (a.conj() * abs(b) ** 2 / denominator for a, b in ((p_n, p_r), (p_r, p_n)))
    s_n, s_r = through(k_n, n - SKY), through(k_r, r - SKY)
    variance = sum(
        through(np.fft.fft2(np.fft.ifft2(k).real ** 2), v) for k, v in ((k_n, n), (k_r, r))
    )
    variance += jitter**2 * np.sum(np.square([np.gradient(s_n), np.gradient(s_r)]), axis=(0, 1))
    f_s = np.mean(abs(p_n * p_r) ** 2 / denominator)
    return d / f_d, s_n - s_r, (s_n - s_r) / np.sqrt(variance), f_s
