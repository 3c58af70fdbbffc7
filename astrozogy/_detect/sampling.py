"""The values of a map at positions that need not be pixel centres, nor on the frame."""

import math

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag, bits
from astrozogy._filter.maps import Maps

#: Pixels at which the maps say nothing of the sky. A lone bad pixel is bridged well enough.
BLIND = bits(Flag.NO_DATA | Flag.UNUSABLE | Flag.SATURATED)
#: An image is blank at a change if it has less than this share of the change's flux.
BLANK_SHARE = 0.2
#: The radius and the steepness of the sinc's window, which is close to Kaiser's. Lanczos's, of
#: the same radius, would move a peak by 0.01 px.
SINC_RADIUS, TAPER = 6, 5.0


def on_frame(shape: tuple[int, ...], x: Array, y: Array) -> Array:
    """Return whether positions lie on a frame. NaN does not."""
    return (x >= -0.5) & (x <= shape[1] - 0.5) & (y >= -0.5) & (y <= shape[0] - 0.5)


def nearest(image: Array, x: ArrayLike, y: ArrayLike) -> Array:
    """Return the pixels nearest to finite positions."""
    rows, columns = np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)
    return image[_clamp(rows, image.shape[0]), _clamp(columns, image.shape[1])]


def nearest_lattice(image: Array, x: Array, y: Array, offsets: Array) -> Array:
    """Return the pixels nearest to a square of offsets about each position, as `lattice` does."""
    return nearest(image, x[:, None, None] + offsets, y[:, None, None] + offsets[:, None])


def visible(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether the maps show the sky at finite positions."""
    return on_frame(maps.flags.shape, x, y) & (nearest(maps.flags, x, y) & BLIND == 0)


def fainter_flux(maps: Maps, x: ArrayLike, y: ArrayLike) -> Array:
    """Return the flux at finite positions in whichever image has less there."""
    return nearest(maps.reference_flux, x, y) + np.minimum(nearest(maps.flux, x, y), 0)


def is_saturated_alone(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether positions are saturated in one image and all but empty in the other."""
    flags, flux = nearest(maps.flags, x, y), nearest(maps.flux, x, y)
    saturated = flags & bits(Flag.SATURATED | Flag.NO_DATA) == bits(Flag.SATURATED)
    return saturated & (abs(fainter_flux(maps, x, y)) < BLANK_SHARE * abs(flux))


def shows_change(maps: Maps, x: Array, y: Array) -> Array:
    """Return whether a change can be seen at finite positions, if perhaps not measured."""
    saturated = on_frame(maps.flags.shape, x, y) & is_saturated_alone(maps, x, y)
    return visible(maps, x, y) | saturated


def linear(image: Array, x: ArrayLike, y: ArrayLike) -> Array:
    """Interpolate between four pixels, which never overshoots."""
    left, low = np.floor(x), np.floor(y)
    right_share, high_share = x - left, y - low
    lower, upper = (
        (1 - right_share) * nearest(image, left, row) + right_share * nearest(image, left + 1, row)
        for row in (low, low + 1)
    )
    return (1 - high_share) * lower + high_share * upper


def band_limited(image: Array, x: Array, y: Array) -> Array:
    """Interpolate with a windowed sinc, which keeps the height of peaks."""
    return lattice(image, x, y, np.zeros(1))[:, 0, 0]


def lattice(image: Array, x: Array, y: Array, offsets: Array) -> Array:
    """Interpolate as `band_limited` does, on a square of rising offsets about each position.

    Returns an array of shape (positions, offsets along y, offsets along x).
    """
    taps = np.arange(math.floor(offsets[0]) - SINC_RADIUS, offsets[-1] + SINC_RADIUS + 1)

    def axis(places: Array, size: int) -> tuple[Array, Array]:
        whole = np.floor(places)[:, None]
        lags = (whole - places[:, None] - offsets)[:, :, None] + taps
        return _clamp((whole + taps).astype(np.intp), size), _sinc_weights(lags)

    values = np.empty((len(x), len(offsets), len(offsets)))
    for part in bands((len(x), len(taps) ** 2)):
        (rows, down), (columns, across) = map(axis, (y[part], x[part]), image.shape)
        values[part] = down @ image[rows[:, :, None], columns[:, None, :]] @ across.mT
    return values


def sinc_matrix(offsets: Array, side: int) -> Array:
    """Return the matrix that interpolates one axis of a stamp at offsets one pixel apart."""
    kernel = np.sinc(offsets[0] + np.arange(-(side // 2), len(offsets) + side // 2))
    return kernel[np.arange(len(offsets))[:, None] + np.arange(side)[::-1]]


def flags_near(maps: Maps, x: Array, y: Array) -> Array:
    """Return the flags of all pixels in the core of a point source at each finite position."""
    reach = max(1, round(maps.fwhm / 2))
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    return np.bitwise_or.reduce(nearest(maps.flags, x[:, None] + dx, y[:, None] + dy), axis=1)


def _sinc_weights(lags: Array) -> Array:
    """Return the weights of pixels at these distances, which sum to one along the last axis."""
    near = abs(lags) < SINC_RADIUS
    weights, lags = np.zeros(lags.shape), lags[near]
    weights[near] = np.sinc(lags) * np.exp(TAPER * np.sqrt(1 - (lags / SINC_RADIUS) ** 2))
    return weights / weights.sum(axis=-1, keepdims=True)


def _clamp(indices: Array, size: int) -> Array:
    return np.minimum(np.maximum(indices, 0), size - 1)
