"""Find the stars of a defocused image by a matched filter.

The peaks of a ring lie on its rim, and a Gaussian window that holds it also holds its neighbours.
So adaptive moments find only a few. One of those is then the template for the others.
"""

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, bands, cut, grow, nearest_pixels, stamps, within
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes
from astrozogy._common.statistics import parabola_vertex
from astrozogy._core.fourier import convolved
from astrozogy._measure.stars.locus import COSMIC_RAY_WIDTHS, SPREADS, STAR_SNR
from astrozogy._measure.stars.moments import Moments

#: So many round sources are enough for the registration and the PSF, and no more are sought.
ENOUGH_SOURCES = 9
#: The axes of a round source differ by less than this factor. Those of a blend differ by more.
ROUND = 1.15
#: The middle of a hollow source has less than this share of its rim's light.
HOLLOW = 0.5
#: A ring's rim lies at the first of these radii, in its Gaussian's FWHM. Its light ends at the
#: second.
RIM_RADIUS, RING_REACH = 0.4, 0.7
#: The correlation of a ring with the template. It is below 0.5 where the two only touch.
LEAST_CORRELATION = 0.8
#: Moments that put a ring further than this many FWHM from the filter's place are those of a blend.
SAME_RING = 0.05
#: The error of an added ring's shape. It is too large to show how the PSF varies, but is a star's.
ADDED_SHAPE_ERROR = 2 * SPREADS[1]


def with_rings(planes: Planes, moments: Moments) -> Moments:
    """Return the sources, which are sorted by flux, with the rings that they lack.

    A ring that is added has the template's shape. It replaces the arcs and blends that lie on it.
    """
    minor, major = moments.axes
    is_round = (major < ROUND * minor) & (minor > COSMIC_RAY_WIDTHS[1])
    tested = moments[is_round & ~moments.has(Flag.UNUSABLE)]
    if len(tested) >= ENOUGH_SOURCES:
        return moments
    # One hollow source among stars is a nebula or a ghost.
    hollow = tested[_is_hollow(planes.pixels, tested)]
    if 2 * len(hollow) <= len(tested):
        return moments

    model = hollow[np.argsort(hollow.axes[1] / hollow.axes[0] + hollow.shape_error)[:1]]
    template = _template(planes.pixels, model)
    x, y, amplitude, snr = np.hstack(
        [_matches(planes, template, rows) for rows in bands(planes.pixels.shape)]
    )
    radius = len(template) // 2
    flags = np.bitwise_or.reduce(stamps(planes.flags, x, y, radius, Flag.NO_DATA), axis=(1, 2))
    xx, xy, yy = (np.repeat(each, len(x)) for each in (model.xx, model.xy, model.yy))
    errors = np.full(len(x), ADDED_SHAPE_ERROR)
    rings = Moments(x, y, xx, xy, yy, amplitude * model.flux, snr, flags.astype(float), errors)
    rings = rings[~rings.has(Flag.NO_DATA)]

    distances = abs(moments.position[:, None] - rings.position)
    is_known = is_round[:, None] & (distances < SAME_RING * model.fwhm)
    kept = is_known.any(axis=1) | (distances > radius).all(axis=1)
    result = moments[kept].joined(rings[~is_known.any(axis=0)])
    return result[np.argsort(-result.flux, kind="stable")]


def _is_hollow(pixels: Array, sources: Moments) -> Array:
    """Return which sources are much fainter in the middle than at four places on the rim."""
    places = sources.position[:, None] + np.outer(RIM_RADIUS * sources.fwhm, [0, 1, 1j, -1, -1j])
    values = nearest_pixels(pixels, places.real, places.imag)
    return (values[:, 0] < HOLLOW * values[:, 1:].min(axis=1)) & (sources.snr > STAR_SNR)


def _template(pixels: Array, source: Moments) -> Array:
    """Return a stamp of one source's median light at each distance from its centre."""
    radius = int(RING_REACH * source.fwhm[0]) + 1
    steps, centre = np.arange(-radius, radius + 1), source.position[0]
    offsets, stamp = steps + 1j * steps[:, None], stamps(pixels, source.x, source.y, radius)[0]
    annuli = np.rint(abs(offsets - (centre - np.rint(centre)))).astype(int)
    radii = np.unique(annuli[annuli <= radius])
    return np.interp(abs(offsets), radii, ndimage.median(stamp, annuli, radii), right=0)


def _matches(planes: Planes, template: Array, rows: slice) -> Array:
    """Return rows of x, y, amplitude and signal-to-noise ratio of the rings in a band.

    For pixels I and a template T, the amplitude is sum(T I) / sum(T^2). The correlation is
    sum(T I) / sqrt(sum(T^2) sum(I^2 - V)), over the template's disc, with V the variance.
    """
    radius, box = len(template) // 2, (rows, slice(0, planes.pixels.shape[1]))
    padded = grow(box, 2 * radius)
    score = convolved(cut(planes.pixels, padded), template)
    is_peak = (score == ndimage.maximum_filter(score, radius)) & (score > 0)
    y, x = np.add(np.nonzero(is_peak[within(box, padded)]), 2 * radius)
    dx, _ = parabola_vertex(*(score[y, x + k] for k in (-1, 0, 1)))
    dy, _ = parabola_vertex(*(score[y + k, x] for k in (-1, 0, 1)))
    score, x, y = score[y, x], x + dx + padded[1].start, y + dy + padded[0].start

    light, variance = (stamps(each, x, y, radius) for each in (planes.pixels, planes.variance))
    power = np.sum((light**2 - variance) * (template != 0), axis=(1, 2))
    snr = score / np.sqrt(np.sum(variance * template**2, axis=(1, 2)))
    norm = np.sum(template**2)
    is_ring = (score**2 > LEAST_CORRELATION**2 * norm * power) & (snr > STAR_SNR)
    return np.array([x, y, score / norm, snr])[:, is_ring]
