"""Where to look: the peaks at which S_corr may reach the threshold."""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.threads import thread_map
from astrozogy._detect.sampling import linear, nearest, shows_change, vertex
from astrozogy._filter.maps import Maps

#: A source of FWHM 1.5 px, centred on a pixel's corner, shows this share of its significance.
CORNER_SHARE = 0.75
#: A parabola through three pixels may fall this far short of a peak's height.
PARABOLA_SHARE = 0.96
PIXELS_AT_ONCE = 2**18
#: A peak's prominence is its height above the highest way out to so many FWHM.
FOOT = 2.0


def lit_pixels(maps: Maps, threshold: float) -> list[tuple[Array, Array]]:
    """Return the rows and columns, in batches, of the pixels that a candidate may peak on."""
    shape, floor = maps.flux.shape, CORNER_SHARE * threshold

    def lit_in(rows: slice) -> Array:
        return np.flatnonzero(abs(maps.significance[rows]) >= floor) + rows.start * shape[1]

    lit = np.concatenate(thread_map(lit_in, bands(shape, 2**17)))
    return [
        np.divmod(part, shape[1]) for part in np.array_split(lit, 1 + len(lit) // PIXELS_AT_ONCE)
    ]


def find_peaks(
    maps: Maps, image: Array, lit: list[tuple[Array, Array]], threshold: float
) -> tuple[Array, Array]:
    """Return x and y of the significant peaks of one of the maps, of either sign, highest first."""
    found = [_peaks_among(maps, image, y, x, threshold) for y, x in lit]
    x, y, height = np.concatenate(found, axis=1)
    order = np.argsort(-height, kind="stable")
    return x[order], y[order]


def prominence(maps: Maps, x: Array, y: Array) -> tuple[Array, Array]:
    """Return how far peaks stand out, as a share of their height and in sigmas."""
    ways = np.exp(2j * np.pi * np.arange(24) / 24)[:, None] * np.linspace(0.5, 1, 3) * FOOT
    offsets = ways[..., None] * maps.fwhm
    height = linear(maps.flux, x, y)
    around = np.sign(height) * nearest(maps.flux, x + offsets.real, y + offsets.imag)
    rise = abs(height) - np.maximum(around.min(axis=1).max(axis=0), 0)
    noise = nearest(maps.flux_error, x, y)
    return rise / np.maximum(abs(height), noise), rise / noise


def _peaks_among(maps: Maps, image: Array, y: Array, x: Array, threshold: float) -> Array:
    """Return x, y and height of the tops at those pixels that are peaks and strong enough."""
    steps = np.arange(-1, 2)
    around = nearest(image, x + steps[None, :, None], y + steps[:, None, None])
    around = around * np.sign(around[1, 1])
    peaks = (around[1, 1] >= around.max(axis=(0, 1))) & (around[1, 1] > 0)
    peaks &= shows_change(maps, x, y)
    x, y, around = x[peaks], y[peaks], around[..., peaks].astype(float)

    (dx, rise_x), (dy, rise_y) = vertex(*around[1]), vertex(*around[:, 1])
    gain = (1 + rise_x / around[1, 1]) * (1 + rise_y / around[1, 1])
    strong = gain * abs(maps.significance[y, x]) >= PARABOLA_SHARE * threshold
    return np.stack([x + dx, y + dy, around[1, 1]])[:, strong]
