"""Plant sources of known flux, subtract again, and count those that are found."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, box_around, clip, frame_array, nearest_pixels, within
from astrozogy._common.errors import InputError
from astrozogy._common.options import positive
from astrozogy._detect.depth import limiting_flux
from astrozogy._detect.sampling import visible
from astrozogy._measure.exposure import frame_of
from astrozogy._subtract.proper_subtraction import ProperSubtraction, job_of, with_added_light

if TYPE_CHECKING:
    from astropy.table import QTable

#: The default fluxes, over the limiting flux.
DEFAULT_FLUXES = (0.5, 0.7, 0.85, 1.0, 1.15, 1.4, 2.0, 4.0)
#: Sources are planted one to a square of so many FWHM, anywhere in its middle half. They are then
#: too far apart to disturb each other, and too few to disturb the estimates of sky and noise.
SPACING = 16.0
#: A candidate within so many FWHM is the planted source.
MATCH_RADIUS = 1.0
#: So many grids in a row without a usable place mean that there is none.
MOST_EMPTY_GRIDS = 100
#: Above so many electrons a pixel's noise is drawn from a Gaussian.
POISSON_LIMIT = 1e9


def measure_completeness(
    subtraction: ProperSubtraction,
    *,
    fluxes: Any = None,
    count: int = 50,
    threshold: float = 5.0,
    seed: int = 0,
) -> "QTable":
    """Measure the share of point sources that a subtraction finds, and the bias of their fluxes.

    Sources with the new image's PSF and photon noise are added to a copy of it, at random places
    on the unmasked sky, and the whole subtraction is repeated with the same options.

    Parameters
    ----------
    subtraction : ProperSubtraction
        The subtraction to check.
    fluxes : array-like or Quantity, optional
        The fluxes to plant, in the new image's unit. The default is eight, from half the limiting
        flux to four times it.
    count : int, optional
        How many sources to plant at each flux.
    threshold : float, optional
        As in `ProperSubtraction.find_candidates`.
    seed : int, optional
        The seed of the positions and of the noise.

    Returns
    -------
    astropy.table.QTable
        For each ``flux`` (and ``mag``, given a zero point): the numbers ``planted`` and ``found``
        as point sources, their ratio ``completeness``, and the fractional ``flux_bias`` of forced
        photometry. The last two have errors.
    """
    if not isinstance(subtraction, ProperSubtraction):
        kind = type(subtraction).__name__
        raise InputError(f"A {kind} has no completeness. Pass ProperSubtraction(new, reference).")
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name}={value!r} cannot be used. Pass an integer from {least} up.")
    threshold = positive("threshold", threshold)
    levels = _checked_fluxes(subtraction, fluxes, threshold)

    rng = np.random.default_rng(seed)
    order = rng.permutation(len(levels) * count)
    found, recovered = np.zeros(len(order), bool), np.zeros(len(order))
    for positions in _random_positions(subtraction, len(order), threshold, rng):
        batch, order = order[: len(positions)], order[len(positions) :]
        light = _source_image(subtraction, positions, levels[batch // count], rng)
        planted = with_added_light(subtraction, light)
        found[batch] = _are_detected(planted, positions, threshold)
        # Measuring the same positions without the sources takes the sky's noise out of the bias.
        after, before = (
            each.forced_photometry(positions)["flux"] for each in (planted, subtraction)
        )
        recovered[batch] = (after - before).value
    return _table(subtraction, levels, found.reshape(-1, count), recovered.reshape(-1, count))


def _checked_fluxes(subtraction: ProperSubtraction, fluxes: Any, threshold: float) -> Array:
    """Return the fluxes to plant, as numbers in the new image's unit."""
    if fluxes is None:
        outcome = job_of(subtraction).outcome
        limit = limiting_flux(outcome.maps, threshold) * outcome.pair.frames[0].scale
        return np.array(DEFAULT_FLUXES) * limit
    unit = job_of(subtraction).unit
    try:
        levels = np.ravel(u.Quantity(fluxes, unit).value).astype(float)
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not (len(levels) and np.all((levels > 0) & np.isfinite(levels))):
        raise InputError(
            f"fluxes={fluxes!r} cannot be used. Pass positive, finite fluxes in the new image's "
            f"unit, '{unit}'."
        )
    return levels


def _random_positions(
    subtraction: ProperSubtraction, total: int, threshold: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield rows of x and y, a frame's worth at a time, where nothing was found before."""
    job, empty = job_of(subtraction), 0
    maps, new = job.outcome.maps, job.exposures[0]
    sides = np.array(maps.flux.shape[::-1])
    cells = np.maximum(sides // (SPACING * maps.fwhm), 1).astype(int)
    corners = np.argwhere(np.ones(cells))
    while total:
        # The whole grid moves at random, so that every place is as likely as any other.
        shares = (corners + rng.uniform(0, 0.5, corners.shape) + rng.uniform(size=2)) / cells
        positions = rng.permutation(shares % 1 * sides - 0.5)
        x, y = positions.T
        is_quiet = abs(nearest_pixels(maps.significance, x, y)) < threshold
        positions = positions[visible(maps, x, y) & is_quiet]
        empty = 0 if len(positions) else empty + 1
        if empty == MOST_EMPTY_GRIDS:
            raise InputError(
                f"{new.name} has no quiet, unmasked sky on which to plant "
                "sources. Check the masks, the overlap and the threshold."
            )
        if len(positions):
            yield positions[:total]
            total -= len(positions[:total])


def _source_image(
    subtraction: ProperSubtraction, positions: Array, fluxes: Array, rng: np.random.Generator
) -> Array:
    """Return an image of the sources, with their noise, on the new image's own pixels."""
    job = job_of(subtraction)
    outcome, new = job.outcome, job.exposures[0]
    frame, gain = frame_of(new, job.hooks, repair=job.options.refine), new.gain
    psf, light = frame.psf, frame_array(new.shape, np.float32 if frame.scale == 1 else float)
    # A surface brightness sums to another number on pixels of another size.
    fluxes = fluxes / outcome.pair.area_factor
    for x, y, flux in zip(*outcome.pair.registrations[0](*positions.T), fluxes, strict=True):
        star = flux * psf.star(float(x), float(y))
        if gain and math.isfinite(gain):
            star += _photon_noise(np.maximum(star, 0) * gain, rng) / gain
        box = box_around(x, y, len(star) // 2)
        inside = clip(box, new.shape)
        light[inside] += star[within(inside, box)]
    return light


def _photon_noise(electrons: Array, rng: np.random.Generator) -> Array:
    """Return noise of zero mean, whose variance is the number of electrons."""
    few = np.minimum(electrons, POISSON_LIMIT)
    return rng.poisson(few) - few + rng.normal(0, np.sqrt(electrons - few))


def _are_detected(planted: ProperSubtraction, positions: Array, threshold: float) -> Array:
    """Return whether each place has a point source that brightened."""
    table = planted.find_candidates(threshold)
    table = table[(table["kind"] == "point_source") & (table["significance"] > 0)]
    distances, _ = KDTree(np.column_stack([table["x"], table["y"]])).query(positions)
    return distances < MATCH_RADIUS * planted.diagnostics.fwhm_difference


def _table(
    subtraction: ProperSubtraction, levels: Array, found: Array, recovered: Array
) -> "QTable":
    from astropy.table import QTable

    zero_point, count = subtraction.diagnostics.zero_point, found.shape[1]
    # With a uniform prior the share has a beta distribution, whose width does not vanish when all
    # or none are found: p = (found + 1) / (n + 2), and the variance is p (1 - p) / (n + 3).
    share = (found.sum(axis=1) + 1) / (count + 2)
    bias, bias_err = np.transpose([_mean_and_error(row) for row in recovered / levels[:, None] - 1])
    table = QTable(
        {
            "flux": levels << subtraction.diagnostics.limiting_flux.unit,
            "planted": np.full(len(levels), count),
            "found": found.sum(axis=1),
            "completeness": found.mean(axis=1),
            "completeness_err": np.sqrt(share * (1 - share) / (count + 3)),
            "flux_bias": bias,
            "flux_bias_err": bias_err,
        }
    )
    if np.isfinite(zero_point):
        table.add_column(zero_point - 2.5 * np.log10(levels), name="mag", index=1)
    return table


def _mean_and_error(values: Array) -> tuple[float, float]:
    """Return the mean of the finite values and its error, or NaN if there are too few."""
    values = values[np.isfinite(values)]
    mean = values.mean() if len(values) else math.nan
    return mean, values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
