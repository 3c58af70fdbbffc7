"""Lists of sources with known truth, which stand in for exposures."""

from types import SimpleNamespace

import numpy as np
from astropy.wcs import WCS

from astrozogy import Registration
from astrozogy._common.arrays import on_frame
from astrozogy._common.frame import Sources
from astrozogy._register.geometry import overlap
from astrozogy._register.plugin import StarRegistration


def sky(count, side, rng):
    """Return x, y and S/N of stars on a square, with many faint ones to each bright one."""
    snr = np.minimum(15 * rng.uniform(size=count) ** -1.3, 2000)
    return *rng.uniform(0, side - 1, (2, count)), snr


def listed(stars, shape, rng, transform=None, depth=1.0, wcs=None, jitter=0.0, extra=(), **image):
    """Return what registration needs of an exposure; `extra` has rows of x, y, S/N and FWHM."""
    x, y, snr = stars
    if transform:
        x, y = transform(x, y)
    snr = depth * snr * rng.lognormal(0, 0.1, len(snr))
    noise = rng.normal(size=(2, len(x))) * np.hypot(1.8 / snr, jitter)
    rows = np.column_stack([x + noise[0], y + noise[1], snr, np.full(len(x), 3.0)])
    rows = np.vstack([rows[on_frame(shape, x, y) & (snr > 5)], np.reshape(extra, (-1, 4))])
    x, y, snr, fwhm = rows[np.argsort(-rows[:, 2])].T
    sources = Sources(x, y, snr, snr, fwhm, snr > 0, snr < 0)
    known = SimpleNamespace(**{"time": None, "header": {}, "wcs": wcs} | image)
    measured = SimpleNamespace(sources=sources, image=known)
    return SimpleNamespace(
        name="a frame", shape=shape, wcs=wcs, header=known.header, _measurements=measured
    )


def turned(degrees, scale=1.0, shift=(0, 0), mirrored=False, about=(0, 0), onto=None):
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    matrix = np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if mirrored else 1, 1])
    offset = np.add(about if onto is None else onto, shift) - matrix @ about
    return Registration(np.column_stack([matrix, offset]))


def tangent_wcs(centre, degrees=0.0, arcsec=1.0, pointing=(150.0, 20.0)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], pointing
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs.wcs.crpix = np.add(centre, 1)
    wcs.wcs.cd = np.diag([-1, 1]) @ np.array([[cos, sin], [-sin, cos]]) * arcsec / 3600
    return wcs


def register(exposure, target, mode="auto"):
    return StarRegistration(mode).astrozogy_register(exposure, target)


def miss(found, truth, exposure, target):
    """Return the rms distance between two maps over the overlap, in the exposure's pixels."""
    x, y = overlap(truth, exposure.shape, target.shape)
    return np.sqrt(np.mean(np.hypot(*np.subtract(found(x, y), truth(x, y))) ** 2))
