"""Forced photometry of a list of targets through a series of images."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.table import QTable

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, warn
from astrozogy._common.executors import as_executor
from astrozogy._common.progress import Progress
from astrozogy._measure.exposure import Exposure
from astrozogy._subtract.options import positive
from astrozogy._subtract.tables import MAGNITUDES_PER_FRACTION
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    as_times,
    attempts,
    check_some_left,
    leave_out,
    mjd_of,
)
from astrozogy._survey.targets import as_targets, on_pixels


@dataclass(frozen=True, eq=False)
class Measurement:
    """The targets in one image, on the reference's flux scale."""

    mjd: float
    flux: Array
    error: Array
    reference_flux: Array
    flags: Array
    fwhm: float
    #: The reference's zero point that this image implies, or NaN.
    zero_point: float


def lightcurve(
    images: Any,
    reference: Any,
    targets: Any,
    *,
    threshold: float = 3.0,
    exposure: Mapping[str, Any] | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> QTable:
    """Measure the change in flux of targets in each image of a series.

    The reference is measured once. An image that fails is reported, and the others go on.

    Parameters
    ----------
    images : iterable of images, or ccdproc.ImageFileCollection
        Give paths, so that each image is read only where and when it is needed.
    reference : image or ProperCoadd
        What is subtracted from each. It sets the pixels, the unit and the flux scale.
    targets : array-like, SkyCoord, dict, table or path
        Pairs of (x, y) on the reference, places on the sky, a dictionary of either by name, or a
        table or file with the columns ``name`` and either ``ra`` and ``dec`` or ``x`` and ``y``.
    threshold : float, optional
        The significance that counts as a detection, and that of the upper limits, in sigmas.
    exposure : dict, optional
        Arguments of `Exposure` for every new image, such as ``{"saturation": 60000}``.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the images are subtracted. Its workers must see the same files.
    progress : bool, optional
        Whether to show progress on a terminal.
    **options
        Arguments of `ProperSubtraction`, but for ``grid``. With an executor, ``workers`` defaults
        to 1.

    Returns
    -------
    astropy.table.QTable
        A row for each target and image, in order of time within each target, which
        `astropy.timeseries.TimeSeries` accepts. ``meta["failed"]`` gives the reason for each
        image that was left out.
    """
    threshold, executor = positive("threshold", threshold), as_executor(executor)
    if options.setdefault("grid", "reference") != "reference":
        raise InputError("Light curves are measured on the reference's pixels. Leave out grid=.")
    epochs, listed = as_epochs(images), as_targets(targets)
    subtractor = Subtractor(reference, exposure, options, executor)
    names = [target.name for target in listed]
    pixels = on_pixels(listed, subtractor.reference.wcs, subtractor.reference.name)
    _check_on_reference(names, pixels, subtractor.reference)
    subtractor.measure_reference()

    measured, failures = {}, {}
    line = Progress("Measuring images", len(epochs), shown=progress)
    for epoch, outcome in attempts(partial(_measure, subtractor, pixels), epochs, executor, line):
        if isinstance(outcome, Exception):
            failures[epoch.name] = leave_out(epoch, outcome, len(epochs))
        else:
            measured[epoch.name] = outcome
    check_some_left(list(failures.values()), len(epochs))
    if undated := [name for name, each in measured.items() if np.isnan(each.mjd)]:
        warn(f"No time is known for {_some(undated)}. Add DATE-OBS or MJD-OBS to the header.")

    table = _table(names, pixels, measured, subtractor.reference, threshold)
    table.meta = {"ZOGYREF": subtractor.reference.name, "NSIGMA": threshold, "failed": failures}
    return table


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _check_on_reference(names: list[str], pixels: Array, reference: Exposure) -> None:
    inside = ((pixels >= -0.5) & (pixels <= np.array(reference.shape[::-1]) - 0.5)).all(axis=1)
    outside = _some([name for name, is_on in zip(names, inside, strict=True) if not is_on])
    advice = "Check the positions, and that they are pixels or degrees as meant."
    if not inside.any():
        raise InputError(f"No target ({outside}) lies on {reference.name}. {advice}")
    if not inside.all():
        warn(f"{reference.name} does not cover {outside}. {advice}")


def _measure(subtractor: Subtractor, pixels: Array, epoch: Epoch) -> Measurement:
    subtraction = subtractor(epoch)
    table, scale = subtraction.forced_photometry(pixels), subtraction._pair.raw_ratio
    zero_point = subtraction._zero_point.value
    return Measurement(
        mjd=mjd_of(subtraction),
        flux=table["flux"].value / scale,
        error=table["flux_err"].value / scale,
        reference_flux=table["reference_flux"].value / scale,
        flags=np.asarray(table["flags"]),
        fwhm=subtraction._maps.fwhm,
        zero_point=zero_point - 2.5 * np.log10(scale),
    )


def _table(
    names: list[str],
    pixels: Array,
    measured: dict[str, Measurement],
    reference: Exposure,
    threshold: float,
) -> QTable:
    images = sorted(measured, key=lambda name: np.nan_to_num(measured[name].mjd, nan=np.inf))
    series = [measured[name] for name in images]

    def by_target(values: Any) -> Array:
        return np.repeat(values, len(images))

    def by_image(values: Any) -> Array:
        return np.tile(values, len(names))

    flux = np.transpose([each.flux for each in series]).ravel()
    error = np.transpose([each.error for each in series]).ravel()
    beneath, detected = by_target(_reference_flux(series)), abs(flux) >= threshold * error
    limit = np.where(detected, np.nan, np.maximum(flux, 0) + threshold * error)
    table = QTable()
    table["time"] = as_times(by_image([each.mjd for each in series]))
    table["target"], table["image"] = by_target(names), by_image(images)
    table["x"], table["y"] = by_target(pixels[:, 0]), by_target(pixels[:, 1])
    if reference.wcs is not None:
        table["sky_coord"] = reference.wcs.deepcopy().pixel_to_world(table["x"], table["y"])
    table["flux"], table["flux_err"] = flux << reference.unit, error << reference.unit
    table["significance"], table["detected"] = flux / error, detected
    table["upper_limit"] = limit << reference.unit
    table["reference_flux"] = beneath << reference.unit
    table["total_flux"] = (flux + beneath) << reference.unit
    if (zero_point := _zero_point(series, reference)) is not None:
        seen = np.where(detected, abs(flux), np.nan)
        table["mag"] = zero_point - 2.5 * np.log10(seen)
        table["mag_err"] = MAGNITUDES_PER_FRACTION * error / seen
        table["mag_limit"] = zero_point - 2.5 * np.log10(limit)
    table["fwhm"] = by_image([each.fwhm for each in series])
    table["flags"] = np.transpose([each.flags for each in series]).ravel()
    return table


def _reference_flux(series: list[Measurement]) -> Array:
    """Return one flux for each target, so that the total does not follow the seeing.

    The sharpest image that covers a target mixes it least with its neighbours.
    """
    fluxes = np.array([each.reference_flux for each in sorted(series, key=lambda m: m.fwhm)])
    return fluxes[np.isfinite(fluxes).argmax(axis=0), np.arange(fluxes.shape[1])]


def _zero_point(series: list[Measurement], reference: Exposure) -> float | None:
    """Return the reference's zero point, or else that on which the new images agree."""
    implied = [each.zero_point for each in series if np.isfinite(each.zero_point)]
    if reference._image.zero_point is None and implied:
        return float(np.median(implied))
    return reference._image.zero_point
