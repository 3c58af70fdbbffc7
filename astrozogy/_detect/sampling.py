"""The values and flags of the maps at positions that need not be pixel centres.

A *lattice* is a square of samples about a position, at the same offsets along x and y. Arrays of
lattices have the shape (positions, offsets along y, offsets along x). Beyond its edge, an image
repeats its nearest pixel.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from astrozogy._common.arrays import Array, bands, nearest_pixels, on_frame
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import compiled
from astrozogy._filter.maps import Maps

#: Gives an image's pixels nearest to the lattices at x, y and offsets. It need not be an array.
PixelReader = Callable[[Array, Array, Array], Array]

#: Pixels at which the maps say nothing of the sky. A lone bad pixel is inpainted well enough.
BLIND = bits(Flag.NO_DATA | Flag.UNUSABLE | Flag.SATURATED)
#: An image is blank at a change if it has less than this share of the change's flux.
BLANK_SHARE = 0.2
#: The radius of the windowed sinc in pixels, and the pixel phases at which it is tabulated.
SINC_RADIUS, SINC_PHASES = 6, 256


def reader(image: Array) -> PixelReader:
    """Return the reader of an array's pixels."""
    return partial(nearest_lattices, image)


def lattice_points(x: Array, y: Array, offsets: Array) -> tuple[Array, Array]:
    """Return x and y of the lattices about positions, in shapes that broadcast."""
    return x[:, None, None] + offsets, y[:, None, None] + offsets[:, None]


def nearest_lattices(image: Array, x: Array, y: Array, offsets: Array) -> Array:
    """Return an array's pixels nearest to the lattices about positions."""
    return nearest_pixels(image, *lattice_points(x, y, offsets))


def linear(image: Array, x: Array, y: Array) -> Array:
    """Interpolate an array between four pixels, which never overshoots."""
    return bilinear(reader(image), x, y)


def bilinear(read: PixelReader, x: Array, y: Array) -> Array:
    """Interpolate an image between four pixels."""
    left, low = np.floor(x), np.floor(y)
    at_left, at_right = read(left, low, np.arange(2)).T
    lower, upper = at_left + (x - left) * (at_right - at_left)
    return lower + (y - low) * (upper - lower)


def band_limited(image: Array, x: Array, y: Array) -> Array:
    """Interpolate an array with a windowed sinc, which keeps the height of peaks."""
    return sinc_lattices(reader(image), x, y, np.zeros(1))[:, 0, 0]


def sinc_lattices(read: PixelReader, x: Array, y: Array, offsets: Array) -> Array:
    """Interpolate an image with a windowed sinc, on lattices whose offsets are symmetric."""
    lattices = np.empty((len(x), len(offsets), len(offsets)))
    for part in bands((len(x), math.ceil(2 * (offsets[-1] + SINC_RADIUS)) ** 2)):
        column, row = np.rint(x[part]), np.rint(y[part])
        stamps = stamps_for_sinc(read, column, row, offsets[-1])
        lattices[part] = interpolate_stamps(stamps, x[part] - column, y[part] - row, offsets)
    return lattices


def stamps_for_sinc(read: PixelReader, column: Array, row: Array, reach: float) -> Array:
    """Return stamps that can be interpolated up to `reach` pixels from their middle pixels."""
    radius = math.floor(reach + 0.5) + SINC_RADIUS
    return read(column, row, np.arange(-radius, radius + 1))


def interpolate_stamps(
    stamps: Array, dx: Array, dy: Array, offsets: Array, index: Array | None = None
) -> Array:
    """Interpolate stamps with a windowed sinc, on lattices. They are zero beyond their edges.

    Parameters
    ----------
    stamps : (stamps, side, side) array
    dx, dy : (lattices,) arrays
        Where each lattice lies, in pixels from the middle of its stamp.
    offsets : (offsets,) array
    index : (lattices,) array, optional
        Each lattice's stamp. By default there is one stamp for each.
    """
    each, offsets = np.arange(len(dx)), offsets + stamps.shape[1] // 2
    for shift, which in ((dy, each if index is None else index), (dx, each)):
        rows = np.zeros((len(each), len(offsets), stamps.shape[2]), np.float32)
        stamps = np.ascontiguousarray(stamps, np.float32)
        _interpolate_rows(stamps, which, shift[:, None] + offsets, _SINC_WEIGHTS, rows)
        stamps = rows.mT
    return np.ascontiguousarray(stamps, float)


@compiled
def _interpolate_rows(stamps: Array, index: Array, y: Array, weights: Array, out: Array) -> None:
    """Add to out[n, i] the row of stamps[index[n]] at the fractional place y[n, i]."""
    _, height, width = stamps.shape
    for n in range(len(index)):
        for i in range(y.shape[1]):
            if not -SINC_RADIUS < y[n, i] < height + SINC_RADIUS:
                continue
            steps = math.floor(y[n, i] * SINC_PHASES)
            phase, share = steps % SINC_PHASES, y[n, i] * SINC_PHASES - steps
            stamp, first = index[n], steps // SINC_PHASES + 1 - SINC_RADIUS
            for tap in range(2 * SINC_RADIUS):
                if 0 <= first + tap < height:
                    below, above = weights[phase, tap], weights[phase + 1, tap]
                    weight = np.float32(below + share * (above - below))
                    for column in range(width):
                        out[n, i, column] += weight * stamps[stamp, first + tap, column]


def _sinc_weights(taper: float = 5.0) -> Array:
    """Return the weights of the pixels about each phase from 0 to 1, of shape (phases, taps).

    The window is exp(taper sqrt(1 - (lag / radius)^2)), which is close to Kaiser's. Lanczos's
    window of the same radius would move a peak by 0.01 px.
    """
    lags = np.arange(1 - SINC_RADIUS, SINC_RADIUS + 1) - np.linspace(0, 1, SINC_PHASES + 1)[:, None]
    weights = np.sinc(lags) * np.exp(taper * np.sqrt(1 - (lags / SINC_RADIUS) ** 2))
    return weights / weights.sum(axis=1, keepdims=True)


_SINC_WEIGHTS = _sinc_weights()


def new_image_flux(maps: Maps, x: Array, y: Array, offsets: Array) -> Array:
    """Read the flux map of the new image alone, as `nearest_lattices` reads an array."""
    points = lattice_points(x, y, offsets)
    return nearest_pixels(maps.reference_flux, *points) + nearest_pixels(maps.flux, *points)


def fainter_flux(maps: Maps, x: Array, y: Array) -> Array:
    """Return the flux at the nearest pixels, in whichever image has less there."""
    change = nearest_pixels(maps.flux, x, y)
    return nearest_pixels(maps.reference_flux, x, y) + np.minimum(change, 0)


def flags_near(maps: Maps, x: Array, y: Array) -> Array:
    """Return the flags of all pixels in the core of a point source at each finite position."""
    reach = max(1, round(maps.fwhm / 2))
    core = nearest_lattices(maps.flags, x, y, np.arange(-reach, reach + 1))
    return np.bitwise_or.reduce(core, axis=(1, 2))


def visible(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether the maps show the sky at finite positions."""
    return on_frame(maps.flags.shape, x, y) & (nearest_pixels(maps.flags, x, y) & BLIND == 0)


def is_saturated_alone(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether positions are saturated in one image and nearly blank in the other."""
    flags = nearest_pixels(maps.flags, x, y)
    saturated = flags & bits(Flag.SATURATED | Flag.NO_DATA) == bits(Flag.SATURATED)
    if saturated.any():
        change = nearest_pixels(maps.flux, x, y)
        saturated &= abs(fainter_flux(maps, x, y)) < BLANK_SHARE * abs(change)
    return saturated


def shows_change(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether a change can be seen at finite positions, if perhaps not measured."""
    seen = nearest_pixels(maps.flags, x, y) & BLIND == 0
    if not seen.all():
        seen |= is_saturated_alone(maps, x, y)
    return seen & on_frame(maps.flags.shape, x, y)
