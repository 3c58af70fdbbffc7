"""The table of everything that changed, one row for each object.

Long streaks are found and taken away first. Then peaks are judged in rounds, the brightest of each
neighbourhood first, and each round's models are taken away before the next. Last, the peaks that
were lines or glows are gathered into regions.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from astrozogy._common.arrays import Array, bands
from astrozogy._common.errors import warn
from astrozogy._detect.astrometry import fit_on_good_pixels
from astrozogy._detect.comparison import MOST_MODEL_ERROR, is_knot, take_peaks
from astrozogy._detect.native import Natives
from astrozogy._detect.peaks import Summits, bright_pixels, climb, find_peaks
from astrozogy._detect.regions import gather_regions, join_tracks
from astrozogy._detect.residual import Residual, error_profile
from astrozogy._detect.rows import Kind, as_table, make_rows, positions
from astrozogy._detect.sampling import (
    BLIND,
    band_limited,
    flags_near,
    linear,
    nearest,
    nearest_lattice,
    on_frame,
    visible,
)
from astrozogy._detect.streaks import take_streaks
from astrozogy._detect.templates import OFFSETS, RADII
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable

#: The most rounds. Each reaches the peaks that were beside those of the last.
ROUNDS = 8
#: So many peaks are fitted at once, which bounds the memory.
BATCH = 1000
#: A masked point source must explain this share of the light about it.
LEAST_EXPLAINED = 0.25
#: A list is implausible from so many point sources, if they also exceed so many to a square FWHM.
MANY_SOURCES, PLAUSIBLE_DENSITY = 50, 3e-3


def find_candidates(maps: Maps, threshold: float, natives: Natives = ()) -> "QTable":
    """Return the candidates of either sign that reach a significance, strongest first."""
    pixels, rows = bright_pixels(maps, threshold), make_rows(0)
    if pixels.size:
        residual = Residual(maps)
        seeds = pixels[:, np.any(find_peaks(residual, pixels, threshold), axis=0)]
        seeds = seeds[:, np.argsort(-abs(nearest(maps.flux, *seeds)), kind="stable")]
        streaks = take_streaks(residual, natives, seeds)
        peaks = _take_all_peaks(residual, natives, pixels, threshold)
        compact, knots = peaks[~is_knot(peaks)], peaks[is_knot(peaks)]
        _refit_among_neighbours(residual, compact)
        compact = join_tracks(maps, compact)
        rows = np.concatenate([compact, *streaks, *gather_regions(residual, knots, threshold)])
        rows = rows[abs(rows["significance"]) >= threshold]
        _refit_beside_masks(maps, rows)
    for name, size in zip("yx", maps.flux.shape, strict=True):
        rows[name] = rows[name].clip(-0.5, size - 0.5)
    rows["flags"], static = flags_near(maps, *positions(rows)), rows["kind"] != Kind.MOVING
    rows["reference_flux"][static] = band_limited(maps.reference_flux, *positions(rows[static]))
    # What masked pixels leave about them is told by the mask itself.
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


def _take_all_peaks(residual: Residual, natives: Natives, pixels: Array, threshold: float) -> Array:
    """Return the rows of the peaks among some pixels, in the order in which they were fitted."""
    judged, rows = np.zeros(pixels.shape[1], bool), [make_rows(0)]
    for rounds_left in reversed(range(ROUNDS)):
        of_flux, of_significance = find_peaks(residual, pixels, threshold)
        index = np.flatnonzero((of_flux | of_significance) & ~judged)
        if not len(index):
            break
        others = pixels[:, of_flux & ~judged]
        if rounds_left:
            index = index[~_are_disturbed(residual, pixels[:, index], threshold)]
        judged[index] = True
        for part in bands((len(index), 1), BATCH):
            if len((peaks := _summits(residual, pixels[:, index[part]], threshold)).x):
                rows.append(take_peaks(residual, natives, peaks, others, threshold))
    return np.concatenate(rows)


def _are_disturbed(residual: Residual, peaks: Array, threshold: float) -> Array:
    """Return which peaks lie on the lattice of a brighter one, or may be its side lobes."""
    fwhm, flux = residual.maps.fwhm, abs(nearest(residual.flux, *peaks))
    pairs = KDTree(peaks.T).query_pairs(4 * OFFSETS[-1] * fwhm, output_type="ndarray").T
    bright, faint = np.where(flux[pairs[0]] >= flux[pairs[1]], pairs, pairs[::-1])
    distance = np.hypot(*peaks[:, bright] - peaks[:, faint]) / fwhm
    lobes = 2 * threshold * MOST_MODEL_ERROR * flux[bright] * error_profile(distance)
    return np.bincount(faint, (distance < RADII.max() + 1) | (flux[faint] < lobes), len(flux)) > 0


def _summits(residual: Residual, pixels: Array, threshold: float) -> Summits:
    """Return the significant summits near some pixels."""

    def significant(peaks: Summits) -> Array:
        return abs(peaks.flux) >= threshold * linear(residual.error, peaks.x, peaks.y)

    (x, y), fwhm = pixels.astype(float), residual.maps.fwhm
    peaks = climb(residual.samples, x, y, fwhm)
    # On the flank of a noisy star the flux may rise to where it is no longer significant.
    x, y = np.where(significant(peaks), [peaks.x, peaks.y], [x, y])
    peaks = climb(residual.samples, x, y, fwhm, steps=0)
    return peaks[significant(peaks)]


def _refit_among_neighbours(residual: Residual, rows: Array) -> None:
    """Correct, in place, the point sources that were fitted while a fainter neighbour was there."""
    maps = residual.maps
    pairs = KDTree(positions(rows).T).query_pairs(OFFSETS[-1] * maps.fwhm, output_type="ndarray")
    # Rows are in the order in which they were fitted, so the earlier of each pair comes first.
    for paired in pairs.T:
        index = np.unique(paired[rows["kind"][paired] == Kind.POINT_SOURCE])
        (x, y), flux, exact = positions(rows[index]), rows["flux"][index], np.zeros(len(index))
        peaks = climb(partial(residual.samples_with, (x, y), flux), x, y, maps.fwhm, steps=1)
        residual.subtract_points(x, y, -flux, exact)
        residual.subtract_points(peaks.x, peaks.y, peaks.flux, exact)
        rows["x"][index], rows["y"][index], rows["flux"][index] = peaks.x, peaks.y, peaks.flux
        rows["significance"][index] = peaks.flux / rows["flux_err"][index]


def _refit_beside_masks(maps: Maps, rows: Array) -> None:
    """Refit, in place, the point sources whose cores lack pixels."""
    x, y = positions(rows)
    offsets = OFFSETS[abs(OFFSETS) < 1.5] * maps.fwhm
    damaged = np.any(nearest_lattice(maps.flags, x, y, offsets) & BLIND, axis=(1, 2))
    for corner in offsets[[0, -1]]:
        damaged |= ~on_frame(maps.flags.shape, x + corner, y + corner)
    for k in np.flatnonzero(damaged & (rows["kind"] == Kind.POINT_SOURCE)):
        fitted, explained = fit_on_good_pixels(maps, x[k], y[k], rows["flux"][k])
        # Under a mask a source is known by its wings alone, which a piece of a bleed trail lacks.
        if explained < LEAST_EXPLAINED and not visible(maps, fitted[:1], fitted[1:2]):
            rows["kind"][k] = Kind.ARTIFACT
        else:
            rows["x"][k], rows["y"][k], rows["flux"][k] = fitted
