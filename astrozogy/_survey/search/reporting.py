"""What the report of a search shows: each object in every image, read from the saved products."""

import os

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.sampling import BLIND, band_limited, linear, nearest
from astrozogy._register.geometry import on_frame
from astrozogy._show.pictures import DEFECTS, cutout_radius, thumbnail
from astrozogy._show.search_report import FrameNotes, Samples, write_search_report
from astrozogy._subtract.proper_subtraction import outcome_of
from astrozogy._survey.objects.classification import ObjectType
from astrozogy._survey.search.placement import Placement
from astrozogy._survey.search.summary import CREATOR, HOURS_PER_DAY, Fate, SearchResult, by_interest
from astrozogy._survey.series import Epoch, Subtractor

#: So many objects get a light curve and a strip of cutouts. Single detections fill up to fewer.
MOST_FOLLOWED, FILLED_TO = 60, 12


def write_report(
    path: str | os.PathLike[str],
    result: SearchResult,
    fates: dict[Epoch, Fate],
    subtractor: Subtractor,
) -> None:
    """Write the page of a search. No image is subtracted again for it."""
    objects, candidates = _followed(result.objects), result.candidates
    radius = cutout_radius(float(np.nanmedian(result.images["fwhm"])))
    frames, band = {}, ""
    for epoch, fate in fates.items():
        if fate.table is None:
            frames[epoch.name] = FrameNotes({}, fate.messages)
            continue
        meta = fate.table.meta
        samples = _samples(objects, epoch, fate, subtractor, radius)
        residuals = np.transpose(meta["residuals"]) if "residuals" in meta else None
        frames[epoch.name] = FrameNotes(
            dict(meta["diagnostics"]), fate.messages, samples, residuals
        )
        band = band or meta.get("band", "")
    by_name = {epoch.name: fate for epoch, fate in fates.items()}

    def triplet(row: int) -> Array | None:
        fate = by_name[candidates["image"][row]]
        return fate.record.picture(fate.table, candidates["x"][row], candidates["y"][row])

    reference, stays = subtractor.reference, objects["type"] != ObjectType.MOVING.value
    beneath = subtractor.reference_flux(np.column_stack([objects["x"], objects["y"]]))
    title = f"Search against {reference.name}"
    if subtractor.members:
        title = f"Search of {len(fates)} images against each other"
    # The page is the same whether an image was done in this run or in an earlier one.
    images = result.images.copy()
    images["status"] = np.where(images["status"] == "failed", "failed", "done")
    write_search_report(
        path, title, result.objects, candidates, images, frames, thumbnail(reference.data),
        triplet, numbers=objects["object"], reference_flux=np.where(stays, beneath, 0), band=band,
        creator=CREATOR,
    )  # fmt: skip


def _followed(objects: QTable) -> QTable:
    """Return the objects that are worth following through all images."""
    objects = objects[by_interest(objects)]
    is_single = objects["type"] == ObjectType.SINGLE.value
    is_real = (objects["type"] != ObjectType.DEFECT.value) & ~(
        is_single & np.isin(objects["kind"], DEFECTS)
    )
    return objects[is_real][: np.clip(np.sum(is_real & ~is_single), FILLED_TO, MOST_FOLLOWED)]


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
    objects: QTable, epoch: Epoch, fate: Fate, subtractor: Subtractor, radius: int
) -> Samples:
    """Return the objects' forced photometry and cutouts in one image."""
    assert fate.table is not None
    if noted := fate.table.meta.get("placement"):
        placement = Placement.from_lists(noted)
    else:  # Version 0.1.0 did not note it.
        placement = Placement.of(outcome_of(subtractor(epoch))[0])
    positions = _positions(objects, fate.noted("mjd"))
    pixels, scale = np.hsplit(placement(positions), [2])
    flux, error = np.full((2, len(objects)), np.nan)
    cutouts = np.full((len(objects), 2 * radius + 1, 2 * radius + 1), np.nan, np.float32)
    with fits.open(fate.record.products) as hdus:
        flags = hdus["FLAGS"].data
        rows = np.flatnonzero(on_frame(pixels[:, 0], pixels[:, 1], flags.shape))
        x, y = pixels[rows].T
        absent = stamps(flags, x, y, radius, int(Flag.NO_DATA)) & bits(Flag.NO_DATA)
        cutouts[rows] = np.where(absent, np.nan, stamps(hdus[0].data, x, y, radius))
        rows = rows[nearest(flags, x, y) & BLIND == 0]
        flux[rows] = band_limited(hdus["FLUX"].data, *pixels[rows].T)
        error[rows] = linear(hdus["FLUX_ERR"].data, *pixels[rows].T)
    stays = np.asarray(objects["type"] != ObjectType.MOVING.value)
    flux /= scale[:, 0]
    flux[stays] += subtractor.baseline(epoch, positions[stays])
    zero_point = fate.noted("zero_point") - 2.5 * np.log10(fate.noted("scale"))
    return Samples(flux, error / scale[:, 0], zero_point, cutouts / scale[:, :, None])
