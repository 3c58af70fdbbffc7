"""The table of everything that changed, one row for each object.

Long streaks are found and subtracted first. Then peaks are classified in rounds, the brightest of
each neighbourhood first, and each round's models are subtracted before the next, as in CLEAN. Last,
the peaks that were parts of lines or glows are gathered into regions.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, on_frame
from astrozogy._common.errors import warn
from astrozogy._common.threads import thread_map
from astrozogy._detect.astrometry import fit_on_good_pixels, position_errors
from astrozogy._detect.classification import MOST_MODEL_ERROR, classify_peaks
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import FittedPeaks, bright_pixels, find_peak_pixels, fit_peaks
from astrozogy._detect.regions import gather_regions, join_tracks
from astrozogy._detect.residual import PointModels, Residual, error_profile
from astrozogy._detect.rows import Kind, as_table, is_knot, make_rows, positions, source_flux
from astrozogy._detect.sampling import (
    BLIND,
    band_limited,
    bilinear,
    flags_near,
    nearest_lattices,
    visible,
)
from astrozogy._detect.streaks import subtract_streaks
from astrozogy._detect.templates import FIT_RADIUS, OFFSETS
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable

#: The most rounds. Each reaches the peaks that were beside those of the last.
ROUNDS = 8
#: A thread classifies at most so many peaks at once, which bounds the memory.
BATCH = 400
#: A masked point source must explain this share of the chi-square about it.
LEAST_EXPLAINED = 0.25
#: A list is implausible from so many point sources, if they also exceed so many to a square FWHM.
MANY_SOURCES, PLAUSIBLE_DENSITY = 50, 3e-3


def find_candidates(maps: Maps, threshold: float, natives: Natives = ()) -> "QTable":
    """Return the candidates of either sign that reach a significance, strongest first."""
    residual, pixels = Residual(maps), bright_pixels(maps, threshold)
    if not pixels.size:
        return as_table(make_rows(0))
    seeds = pixels[:, np.any(find_peak_pixels(residual, pixels, threshold), axis=0)]
    streaks = subtract_streaks(residual, natives, seeds)
    peaks = _subtract_peaks(residual, natives, pixels, threshold)
    (x, y), flux = positions(peaks), source_flux(peaks)
    peaks["x_err"], peaks["y_err"] = position_errors(maps, residual.templates, x, y, flux)
    compact, knots = peaks[~is_knot(peaks)], peaks[is_knot(peaks)]
    compact = join_tracks(maps, _refit_close_pairs(residual, compact))
    rows = np.concatenate([compact, *streaks, *gather_regions(residual, knots, threshold)])
    rows = _refit_beside_masks(maps, rows[abs(rows["significance"]) >= threshold])

    for name, size in zip("yx", maps.flux.shape, strict=True):
        rows[name] = rows[name].clip(-0.5, size - 0.5)
    rows["flags"], static = flags_near(maps, *positions(rows)), rows["kind"] != Kind.MOVING
    rows["reference_flux"][static] = band_limited(maps.reference_flux, *positions(rows[static]))
    # An artifact at masked pixels would say no more than the mask does.
    return as_table(rows[(rows["kind"] != Kind.ARTIFACT) | (rows["flags"] & BLIND == 0)])


def warn_if_implausible(table: "QTable", maps: Maps, threshold: float, names: str) -> None:
    """Warn if there are far more point sources than noise and the sky's changes can give."""
    count = np.count_nonzero(table["kind"] == Kind.POINT_SOURCE)
    if count < MANY_SOURCES:
        return
    # The peaks of a Gaussian field above t sigma, of either sign.
    areas = maps.flux.size / maps.fwhm**2
    from_noise = (
        areas * 8 * np.log(2) / (2 * np.pi) ** 1.5 * threshold * np.exp(-(threshold**2) / 2)
    )
    if count > 2 * from_noise + PLAUSIBLE_DENSITY * areas:
        warn(
            f"The difference between {names} has {count} point sources, far more than the sky is "
            "likely to give. Most are probably hot pixels, or stars that did not cancel. Look at "
            "the images. Calibrate raw frames with Exposure(image, dark=..., flat=...), and check "
            "that both were taken through the same filter."
        )


def _subtract_peaks(residual: Residual, natives: Natives, pixels: Array, threshold: float) -> Array:
    """Classify and subtract the peaks among some pixels. Return their rows, in that order."""
    done, rows = np.zeros(pixels.shape[1], bool), [make_rows(0)]

    def classify(batch: Array, neighbours: KDTree) -> tuple[Array, PointModels] | None:
        peaks = _significant_peaks(residual, pixels[:, batch], threshold)
        if not len(peaks.x):
            return None
        return classify_peaks(residual, natives, peaks, neighbours, threshold)

    for rounds_left in reversed(range(ROUNDS)):
        of_flux, of_significance = find_peak_pixels(residual, pixels, threshold)
        index = np.flatnonzero((of_flux | of_significance) & ~done)
        if not len(index):
            break
        neighbours = KDTree(pixels[:, of_flux & ~done].T)
        if rounds_left:
            index = index[~_is_near_brighter_peak(residual, pixels[:, index], threshold)]
        done[index] = True
        batches = np.array_split(index, math.ceil(len(index) / BATCH))
        results = thread_map(partial(classify, neighbours=neighbours), batches)
        for classified, models in filter(None, results):
            rows.append(classified)
            residual.subtract_points(models)
    return np.concatenate(rows)


def _is_near_brighter_peak(residual: Residual, pixels: Array, threshold: float) -> Array:
    """Return which peak pixels are within the fit of a brighter one, or may be its side lobes."""
    fwhm, flux = residual.maps.fwhm, abs(residual.flux.at(*pixels))
    pairs = KDTree(pixels.T).query_pairs(4 * FIT_RADIUS * fwhm, output_type="ndarray").T
    bright, faint = np.where(flux[pairs[0]] >= flux[pairs[1]], pairs, pairs[::-1])
    distance = np.hypot(*pixels[:, bright] - pixels[:, faint]) / fwhm
    # A saturated peak has the largest model error, which is twice that of any other.
    lobes = 2 * threshold * MOST_MODEL_ERROR * flux[bright] * error_profile(distance)
    near = (distance < np.sqrt(2) * FIT_RADIUS + 1) | (flux[faint] < lobes)
    return np.bincount(faint, near, len(flux)) > 0


def _significant_peaks(residual: Residual, pixels: Array, threshold: float) -> FittedPeaks:
    """Fit the peaks near some pixels, and return those that reach the threshold."""

    def is_significant(peaks: FittedPeaks) -> Array:
        return abs(peaks.flux) >= threshold * bilinear(residual.error.lattices, peaks.x, peaks.y)

    x, y = pixels.astype(float)
    peaks = fit_peaks(residual.flux.lattices, x, y, residual.maps.fwhm)
    if (significant := is_significant(peaks)).all():
        return peaks
    # On the flank of a noisy star the flux may rise to where it is no longer significant.
    x, y = np.where(significant, [peaks.x, peaks.y], [x, y])
    peaks = fit_peaks(residual.flux.lattices, x, y, residual.maps.fwhm, steps=0)
    return peaks[is_significant(peaks)]


def _refit_close_pairs(residual: Residual, rows: Array) -> Array:
    """Return the rows with each point source that has a close neighbour fitted without it."""
    rows, fwhm = rows.copy(), residual.maps.fwhm
    pairs = KDTree(positions(rows).T).query_pairs(FIT_RADIUS * fwhm, output_type="ndarray")
    # Rows are in the order in which they were fitted, so the earlier of each pair comes first.
    for paired in pairs.T:
        index = np.unique(paired[rows["kind"][paired] == Kind.POINT_SOURCE])
        if len(index):
            peaks = _refit_subtracted(residual, rows[index])
            rows["x"][index], rows["y"][index], rows["flux"][index] = peaks.x, peaks.y, peaks.flux
            rows["significance"][index] = peaks.flux / rows["flux_err"][index]
    return rows


def _refit_subtracted(residual: Residual, sources: Array) -> FittedPeaks:
    """Refit sources that were subtracted, each with only itself added back, and subtract anew."""
    (x, y), flux = positions(sources), sources["flux"]

    def with_own_source(column: Array, row: Array, offsets: Array) -> Array:
        point = residual.templates.point(column, row, offsets, (x, y))
        return residual.flux.lattices(column, row, offsets) + flux[:, None, None] * point

    peaks, no_error = fit_peaks(with_own_source, x, y, residual.maps.fwhm, 1), np.zeros(len(x))
    residual.subtract_points(PointModels(x, y, -flux, no_error))
    residual.subtract_points(PointModels(peaks.x, peaks.y, peaks.flux, no_error))
    return peaks


def _refit_beside_masks(maps: Maps, rows: Array) -> Array:
    """Return the rows with the point sources whose cores lack pixels fitted to the rest."""
    rows, (x, y) = rows.copy(), positions(rows)
    offsets = OFFSETS[abs(OFFSETS) < FIT_RADIUS / 2] * maps.fwhm
    damaged = np.any(nearest_lattices(maps.flags, x, y, offsets) & BLIND, axis=(1, 2))
    damaged |= ~on_frame(maps.flags.shape, x, y, margin=offsets[-1])
    for k in np.flatnonzero(damaged & (rows["kind"] == Kind.POINT_SOURCE)):
        fitted, explained = fit_on_good_pixels(maps, x[k], y[k], rows["flux"][k])
        # Under a mask a source is known by its wings alone, which a piece of a bleed trail lacks.
        if explained < LEAST_EXPLAINED and not visible(maps, fitted[:1], fitted[1:2]):
            rows["kind"][k] = Kind.ARTIFACT
        else:
            rows["x"][k], rows["y"][k], rows["flux"][k] = fitted
    return rows
