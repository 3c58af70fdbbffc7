"""Where to look: the peaks of the flux at which S_corr may reach the threshold."""

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import thread_map
from astrozogy._detect.sampling import BLIND, nearest
from astrozogy._filter.maps import Maps

#: A source of FWHM 1.5 px, centred on a pixel's corner, shows this share of its significance.
CORNER_SHARE = 0.75
#: A parabola through three pixels may fall this far short of a peak's height.
PARABOLA_SHARE = 0.96
#: A saturated source is new, or gone, if the other image has less than this share of its flux.
#: Clipping alone seldom takes so much from a star that is in both.
ALONE_SHARE = 0.05


def find_peaks(maps: Maps, threshold: float) -> list[tuple[float, float]]:
    """Return x and y of the peaks of either sign, brightest first.

    They are located on the flux, since its own noise flattens the S_corr of a bright source.
    """
    found = thread_map(lambda rows: _peaks_in(maps, rows, threshold), bands(maps.flux.shape, 2**18))
    x, y, height = np.concatenate(found, axis=1)
    order = np.argsort(-height, kind="stable")
    return list(zip(x[order].tolist(), y[order].tolist(), strict=True))


def is_saturated_alone(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether positions are saturated in one image and all but empty in the other."""
    flags, flux = nearest(maps.flags, x, y), nearest(maps.flux, x, y)
    fainter = nearest(maps.reference_flux, x, y) + np.minimum(flux, 0)
    saturated = flags & bits(Flag.SATURATED | Flag.NO_DATA) == bits(Flag.SATURATED)
    return saturated & (abs(fainter) < ALONE_SHARE * abs(flux))


def _peaks_in(maps: Maps, rows: slice, threshold: float) -> Array:
    band, floor = maps.significance[rows], CORNER_SHARE * threshold
    y, x = np.divmod(np.flatnonzero((band >= floor) | (band <= -floor)), band.shape[1])
    y += rows.start
    seen = (maps.flags[y, x] & BLIND == 0) | is_saturated_alone(maps, x, y)
    x, y = x[seen], y[seen]

    steps = np.arange(-1, 2)
    around = nearest(maps.flux, x + steps[None, :, None], y + steps[:, None, None])
    around = around * np.sign(around[1, 1])
    highest = (around[1, 1] >= around.max(axis=(0, 1))) & (around[1, 1] > 0)
    x, y, around = x[highest], y[highest], around[..., highest].astype(float)

    (dx, gain_x), (dy, gain_y) = _vertex(*around[1]), _vertex(*around[:, 1])
    strong = abs(maps.significance[y, x]) * gain_x * gain_y >= PARABOLA_SHARE * threshold
    return np.stack([x + dx, y + dy, around[1, 1]])[:, strong]


def _vertex(before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """Return the offset of a parabola's top, and its height over that of the middle value."""
    slope, bend = (after - before) / 2, 2 * middle - before - after
    offset = np.divide(slope, bend, out=np.zeros_like(slope), where=bend > 0)
    return offset, 1 + slope * offset / (2 * middle)
