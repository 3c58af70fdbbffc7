"""Fit the sizes of the noise terms on the static sources."""

from dataclasses import replace

import numpy as np

from astrozogy._common.arrays import Array, box_around, clip, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Sources
from astrozogy._common.variance_components import (
    CHANGED_SHARE,
    TYPICAL_CHANGE,
    Residuals,
    fit_sizes,
)
from astrozogy._noise.static_sky import FAR_WINGS, PROFILE_ERROR
from astrozogy._noise.term import Term
from astrozogy._noise.terms import FluxRatioError, FluxScatter, HostResidual
from astrozogy._noise.tile import Scene, Tile

#: The terms grow with the square of a source's flux, so only the brightest show them.
BRIGHTEST = 55
#: Saturated stars show only their haloes, and so many of them are enough.
BRIGHTEST_MASKED = 15
#: The radius, in FWHM, and the number of samples of each ring about a source.
RINGS = ((0.0, 1), (0.7, 4), (1.4, 6), (2.5, 8), (4.0, 8), (6.5, 8))
#: A sample on a ring is worth this share of an independent value: a shift has two unknowns, and
#: shows in four samples.
RING_WEIGHT = 0.5
#: The share of those samples on which something else changed, and by how many sigmas.
RING_CHANGED_SHARE, RING_CHANGE_SIGMAS = 0.002, 10.0
#: A source, or one blended with it, may have changed the samples within this many FWHM.
OWN_REACH = 3.0
#: A source with less than this share of point-like light is a host. A peak of so many sigmas, so
#: many FWHM from its centre, is a supernova: a host's own residual would peak at the centre.
POINT_LIKE_SHARE, PEAK_SIGMAS, PEAK_RANGE = 0.85, 4.0, (0.3, 2.5)
#: A term is dropped if it adds less than this share to the variance of every sample. If it is real,
#: the threshold on the very brightest stars then falls from 5 to 4.2 sigmas.
NEGLIGIBLE = 0.4


def sized(terms: list[Term], scene: Scene, sources: Sources) -> list[Term]:
    """Return the terms, with a size for each that asks to be fitted.

    The flux map is sampled at each source and on rings about it. The source's own change is taken
    out of its rings as far as it can be, and `fit_sizes` allows for the rest.
    """
    fitted = [term for term in terms if term.expected_size is not None]
    stated = [term for term in terms if term.expected_size is None]
    if not fitted:
        return terms
    rings = [r * scene.fwhm * np.exp(2j * np.pi * (np.arange(n) + 0.5) / n) for r, n in RINGS]
    offsets = np.concatenate(rings)
    offsets = np.rint([offsets.real, offsets.imag]).astype(int)
    masked = stamps(scene.filtered.flags, sources.x, sources.y, 0).ravel() & MASKED > 0
    chosen = np.where(
        masked, np.cumsum(masked) <= BRIGHTEST_MASKED, np.cumsum(~masked) <= BRIGHTEST
    )
    places = zip(sources.x[chosen], sources.y[chosen], strict=True)
    parts = [_sample(stated, fitted, scene, x, y, offsets) for x, y in places]
    samples = np.concatenate([np.empty((6 + len(fitted), 0)), *parts], axis=1)
    (x, y, central, flux, variance, static), templates = samples[:6], samples[6:]

    kinds = [type(term.term) for term in fitted]
    if FluxScatter in kinds and HostResidual in kinds:
        templates[kinds.index(FluxScatter)] += templates[kinds.index(HostResidual)]

    central = central > 0
    change = np.hypot(TYPICAL_CHANGE * static, ~central * RING_CHANGE_SIGMAS * np.sqrt(variance))
    share = np.where(central, CHANGED_SHARE, RING_CHANGED_SHARE)
    distance = np.hypot(x - x[central, None], y - y[central, None])
    owners = (distance < OWN_REACH * scene.fwhm).astype(np.float32)
    residuals = Residuals(flux, variance, share, change, np.where(central, 1, RING_WEIGHT), owners)
    sizes = fit_sizes(residuals, templates, np.array([term.expected_size for term in fitted]))
    # The brightest extended light may lie far from every sample, so its term is always kept.
    matters = sizes**2 * np.max(templates / variance, axis=1, initial=0) > NEGLIGIBLE
    sizes *= matters | np.array([kind is HostResidual for kind in kinds])
    # The error of the flux ratio has the template of the flux term.
    if FluxScatter in kinds:
        most = np.max(templates[kinds.index(FluxScatter)] / variance, initial=0)
        stated = [
            term
            for term in stated
            if not isinstance(term.term, FluxRatioError) or term.term.error**2 * most > NEGLIGIBLE
        ]
    return stated + [replace(t, size=float(size)) for t, size in zip(fitted, sizes, strict=True)]


def _sample(
    stated: list[Term], fitted: list[Term], scene: Scene, x: float, y: float, offsets: Array
) -> Array:
    """Return a column for each unmasked sample about a source.

    The rows are x, y, whether it is the central one, its flux, its known variance, the static
    sky, and each fitted term's variance at a size of one.
    """
    filtered = scene.filtered
    box = clip(box_around(x, y, offsets.max() + 2), filtered.flux.shape)
    tile = Tile(scene, box, in_flux_units=True)
    columns, rows = offsets + np.array([[round(x) - box[1].start], [round(y) - box[0].start]])
    used = (rows > 0) & (rows < tile.shape[0] - 1) & (columns > 0) & (columns < tile.shape[1] - 1)
    used[used] = filtered.flags[box][rows[used], columns[used]] & MASKED == 0
    if not used.any():
        return np.empty((6 + len(fitted), 0))
    at = rows[used], columns[used]

    flux, variance = filtered.flux[box], filtered.flux_variance[box]
    central, centre = np.flatnonzero(used) == 0, (rows[0], columns[0])
    planes = [np.broadcast_to(t.variance(scene, box, tile), tile.shape) for t in (*stated, *fitted)]
    templates, values, known = np.array([plane[at] for plane in planes]), flux[at], variance[at]
    if used[0]:
        is_host = tile.score_point_like[centre] < POINT_LIKE_SHARE * tile.score_static[centre]
        peak = _peak_near(flux, variance, centre, scene.fwhm) if is_host else None
        corner = np.array([box[1].start, box[0].start])
        place = (np.array([x, y]) if peak is None else peak[::-1] + corner)[:, None]
        pixel = centre if peak is None else tuple(np.rint(peak).astype(int))
        own = scene.point_sources.profiles.rendered(place[0], place[1], np.ones(1), box)
        # A star's own change stays in its central sample, which alone can show the flux terms.
        taken = ~central | (peak is not None)
        own = taken * own[at] / own[pixel]
        values = values - own * flux[pixel]
        known = known + (abs(own) + taken * FAR_WINGS) * (PROFILE_ERROR * flux[pixel]) ** 2
        # A term that peaks on the source resembles a change, and is partly taken out with it.
        peaked = templates[:, 0] >= templates[:, : 1 + RINGS[1][1]].mean(axis=1)
        height = np.array([plane[pixel] for plane in planes]) * (peaked | (peak is not None))
        templates = (np.sqrt(templates) - own * np.sqrt(height)[:, None]) ** 2
    known, templates = known + templates[: len(stated)].sum(axis=0), templates[len(stated) :]
    places = at[1] + box[1].start, at[0] + box[0].start
    return np.array([*places, central, values, known, tile.score_static[at], *templates])


def _peak_near(flux: Array, variance: Array, centre: tuple[int, int], fwhm: float) -> Array | None:
    """Return the row and column, between pixels, of a peak beside a pixel, if there is one."""
    rows, columns = np.ogrid[1 : flux.shape[0] - 1, 1 : flux.shape[1] - 1]
    distance = np.hypot(rows - centre[0], columns - centre[1]) / fwhm
    height = abs(flux[1:-1, 1:-1]) * (distance <= PEAK_RANGE[1])
    i, j = np.add(np.unravel_index(height.argmax(), height.shape), 1)
    if flux[i, j] ** 2 < PEAK_SIGMAS**2 * variance[i, j] or distance[i - 1, j - 1] < PEAK_RANGE[0]:
        return None
    before, top, after = abs(np.array([flux[i - 1 : i + 2, j], flux[i, j - 1 : j + 2]])).T
    bend = np.maximum(2 * top - before - after, abs(after - before) + np.finfo(np.float32).tiny)
    return np.array([i, j]) + 0.49 * (after - before) / bend
