"""What the report of a search shows: each object in every image, read from the saved products."""

import os

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from astrozogy._common.arrays import Array, nearest_pixels, on_frame, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.sampling import BLIND, band_limited, linear
from astrozogy._show.pictures import DEFECTS, cutout_radius, thumbnail
from astrozogy._show.search_report import FrameNotes, Samples, write_search_report
from astrozogy._survey.objects.classification import ObjectType
from astrozogy._survey.search.mapping import ProductMapping
from astrozogy._survey.search.summary import (
    CREATOR,
    HOURS_PER_DAY,
    ImageResult,
    SearchResult,
    by_interest,
)
from astrozogy._survey.series import Epoch, Subtractor

#: The objects that were seen repeatedly get a light curve and a strip of cutouts, up to the larger
#: of these numbers. Single detections are added to reach the smaller.
FEWEST_PLOTTED, MOST_PLOTTED = 12, 60


def write_report(
    path: str | os.PathLike[str],
    found: SearchResult,
    results: dict[Epoch, ImageResult],
    subtractor: Subtractor,
) -> None:
    """Write the page of a search. No image is subtracted again for it."""
    objects, candidates = _objects_to_plot(found.objects), found.candidates
    radius = cutout_radius(float(np.nanmedian(found.images["fwhm"])))
    frames, band = {}, ""
    for epoch, result in results.items():
        if result.table is None:
            frames[epoch.name] = FrameNotes({}, result.messages)
            continue
        meta = result.table.meta
        samples = _samples(objects, epoch, result, subtractor, radius)
        residuals = np.transpose(meta["residuals"]) if "residuals" in meta else None
        frames[epoch.name] = FrameNotes(
            dict(meta["diagnostics"]), result.messages, samples, residuals
        )
        band = band or meta["band"]
    by_name = {epoch.name: result for epoch, result in results.items()}

    def triplet(row: int) -> Array | None:
        result = by_name[candidates["image"][row]]
        return result.files.cutouts_at(result.table, candidates["x"][row], candidates["y"][row])

    reference, is_stationary = subtractor.reference, objects["type"] != ObjectType.MOVING.value
    reference_flux = subtractor.reference_flux(np.column_stack([objects["x"], objects["y"]]))
    reference_flux[~is_stationary] = 0
    title = f"Search against {reference.name}"
    if subtractor.members:
        title = f"Search of {len(results)} images against each other"
    # The page is the same whether an image was done in this run or in an earlier one.
    images = found.images.copy()
    images["status"] = np.where(images["status"] == "failed", "failed", "done")
    write_search_report(
        path, title, found.objects, candidates, images, frames, thumbnail(reference.data),
        triplet, numbers=objects["object"], reference_flux=reference_flux, band=band,
        creator=CREATOR,
    )  # fmt: skip


def _objects_to_plot(objects: QTable) -> QTable:
    """Return the objects that get a light curve and cutouts."""
    objects = objects[by_interest(objects)]
    is_single = objects["type"] == ObjectType.SINGLE.value
    is_real = (objects["type"] != ObjectType.DEFECT.value) & ~(
        is_single & np.isin(objects["kind"], DEFECTS)
    )
    count = np.clip(np.sum(is_real & ~is_single), FEWEST_PLOTTED, MOST_PLOTTED)
    return objects[is_real][:count]


def _positions(objects: QTable, mjd: float) -> Array:
    """Return where each object is on the reference at a given time."""
    positions = np.column_stack([objects["x"], objects["y"]])
    moves = np.asarray(objects["type"] == ObjectType.MOVING.value)
    if moves.any():
        movers = objects[moves]
        distance = movers["rate"].value * HOURS_PER_DAY * (mjd - movers["first_time"].unmasked.mjd)
        angle = np.radians(movers["angle"].value)
        positions[moves] += (distance * [np.cos(angle), np.sin(angle)]).T
    return positions


def _samples(
    objects: QTable, epoch: Epoch, result: ImageResult, subtractor: Subtractor, radius: int
) -> Samples:
    """Return the objects' forced photometry and cutouts in one image."""
    assert result.table is not None
    mapping = ProductMapping.from_lists(result.table.meta["placement"])
    positions = _positions(objects, result.measured("mjd"))
    pixels, scale = np.hsplit(mapping(positions), [2])
    flux, error = np.full((2, len(objects)), np.nan)
    cutouts = np.full((len(objects), 2 * radius + 1, 2 * radius + 1), np.nan, np.float32)
    with fits.open(result.files.products) as hdus:
        flags = hdus["FLAGS"].data
        rows = np.flatnonzero(on_frame(flags.shape, *pixels.T))
        x, y = pixels[rows].T
        absent = stamps(flags, x, y, radius, int(Flag.NO_DATA)) & bits(Flag.NO_DATA)
        cutouts[rows] = np.where(absent, np.nan, stamps(hdus[0].data, x, y, radius))
        rows = rows[nearest_pixels(flags, x, y) & BLIND == 0]
        flux[rows] = band_limited(hdus["FLUX"].data, *pixels[rows].T)
        error[rows] = linear(hdus["FLUX_ERR"].data, *pixels[rows].T)
    is_stationary = np.asarray(objects["type"] != ObjectType.MOVING.value)
    flux /= scale[:, 0]
    flux[is_stationary] += subtractor.baseline(epoch, positions[is_stationary])
    zero_point = result.measured("zero_point") - 2.5 * np.log10(result.measured("scale"))
    return Samples(flux, error / scale[:, 0], zero_point, cutouts / scale[:, :, None])
