"""Forced photometry of a list of targets through a series of images."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, QTable

from astrozogy._calibrate.catalog import Catalog, as_catalog
from astrozogy._calibrate.zero_point import CalibrationError, ZeroPoint, magnitudes
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, NoStarsError, kept_warnings, warn
from astrozogy._common.executors import as_executor
from astrozogy._common.progress import Progress
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.celestial import sky_coordinates
from astrozogy._register.geometry import on_frame
from astrozogy._subtract.options import positive
from astrozogy._subtract.proper_subtraction import outcome_of
from astrozogy._subtract.tables import flux_ratios
from astrozogy._subtract.zero_points import zero_point_of
from astrozogy._survey.barycenter import barycentric_dates
from astrozogy._survey.centering import WORST_LOSS, Centering
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    as_times,
    attempts,
    check_some_left,
    leave_out,
    mjd_of,
    some,
)
from astrozogy._survey.targets import Target, as_targets, on_pixels

#: Stands in for the FWHM of a reference that has no stars, in pixels: that of most cameras.
USUAL_FWHM = 3.5


@dataclass(frozen=True, eq=False)
class Measurement:
    """The targets in one image, on the reference's flux scale. Arrays have an element for each."""

    mjd: float
    flux: Array
    error: Array
    reference_flux: Array
    flags: Array
    fwhm: float
    #: The image's own zero point, or why the catalogue gave none.
    calibration: ZeroPoint | CalibrationError
    #: That of these fluxes, which the image implies, or NaN.
    zero_point: Array


@dataclass(frozen=True, eq=False)
class Series:
    """All images, measured at one set of positions."""

    pixels: Array
    #: By the image's name, in order of time.
    measured: dict[str, Measurement]
    #: Why each other image was left out.
    failures: dict[str, str]
    #: The sum of each image's `Centering.evidence`.
    evidence: Array

    def column(self, name: str) -> Array:
        """Return a field of the measurements: by epoch, or by target and epoch."""
        return np.transpose([getattr(each, name) for each in self.measured.values()])


def lightcurve(
    images: Any,
    reference: Any,
    targets: Any,
    *,
    threshold: float = 3.0,
    recenter: bool = False,
    catalog: Any = None,
    band: str | None = None,
    color: tuple[str, str] | None = None,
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
    reference : image, ProperCoadd or None
        What is subtracted from each. It sets the pixels, the unit and the flux scale. If None, it
        is a coadd of other images of the series, on the pixels of the first usable one, and each
        target's ``flux`` is the change from its median.
    targets : array-like, SkyCoord, dict, table or path
        Pairs of (x, y) on the reference, places on the sky, a dictionary of either by name, or a
        table or file with the columns ``name`` and either ``ra`` and ``dec`` or ``x`` and ``y``.
    threshold : float, optional
        The significance that counts as a detection, and that of the upper limits, in sigmas.
    recenter : bool, optional
        Whether to fit one position for each target over all images, which are then subtracted
        twice. If false, a warning names the targets that are so far off that their flux suffers.
    catalog, band, color : optional
        As for `ProperSubtraction`. Each image gets its own zero point.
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
    epochs = as_epochs(images, besides=[reference, catalog, *(exposure or {}).values()])
    listed, stars = as_targets(targets), as_catalog(catalog, band, color)
    subtractor = Subtractor(
        reference, exposure, options, executor, epochs=epochs, progress=progress
    )
    common, names = subtractor.reference, [target.name for target in listed]
    pixels = on_pixels(listed, common.wcs, common.name)
    _check_on_reference(names, pixels, common)
    subtractor.measure_reference()

    measure = partial(_measure_series, subtractor, stars, executor, progress)
    centering = Centering(pixels, _fwhm(common))
    series = measure(epochs, centering)
    best, loss = centering.fit(series.evidence, measurements_of(common).sources)
    if not recenter:
        _warn_if_off_centre(names, pixels, best, loss)
    elif not np.array_equal(best, pixels, equal_nan=True):
        usable = [epoch for epoch in epochs if epoch.name in series.measured]
        # The first pass has issued the same warnings.
        with kept_warnings():
            again = measure(usable, replace(centering, pixels=best))
        series = replace(again, failures=series.failures | again.failures)
    if undated := [name for name, each in series.measured.items() if np.isnan(each.mjd)]:
        warn(f"No time is known for {some(undated)}. Add DATE-OBS or MJD-OBS to the header.")

    table = _table(listed, series, common, threshold, from_median=reference is None)
    table.meta = {"ZOGYREF": common.name, "NSIGMA": threshold, "failed": series.failures}
    _add_magnitudes(table, series, common, stars, threshold)
    return table


def _check_on_reference(names: list[str], pixels: Array, reference: Exposure) -> None:
    inside = on_frame(pixels[:, 0], pixels[:, 1], reference.shape)
    outside = some([name for name, is_on in zip(names, inside, strict=True) if not is_on])
    advice = "Check the positions, and that they are pixels or degrees as meant."
    if not inside.any():
        raise InputError(f"No target ({outside}) lies on {reference.name}. {advice}")
    if not inside.all():
        warn(f"{reference.name} does not cover {outside}. {advice}")


def _fwhm(reference: Exposure) -> float:
    try:
        return reference.fwhm
    except NoStarsError:
        return USUAL_FWHM


def _warn_if_off_centre(names: list[str], pixels: Array, best: Array, loss: Array) -> None:
    poor = [
        f"{names[k]} by {np.hypot(*(best[k] - pixels[k])):.1f} pixels"
        for k in np.argsort(-loss)
        if loss[k] > WORST_LOSS
    ]
    if poor:
        warn(
            f"The position misses the source for {some(poor)}, which loses up to "
            f"{loss.max():.0%} of the flux. Correct it, or pass recenter=True."
        )


def _measure_series(
    subtractor: Subtractor,
    catalog: Catalog | None,
    executor: Any,
    progress: bool,
    epochs: list[Epoch],
    centering: Centering,
) -> Series:
    measured, failures, evidence = {}, {}, np.zeros(())
    job = partial(_measure, subtractor, catalog, centering)
    line = Progress("Measuring images", len(epochs), shown=progress)
    for epoch, outcome in attempts(job, epochs, executor, line):
        if isinstance(outcome, Exception):
            failures[epoch.name] = leave_out(epoch, outcome, len(epochs))
        else:
            measured[epoch.name], evidence = outcome[0], evidence + outcome[1]
    check_some_left(list(failures.values()), len(epochs))
    in_time = sorted(measured.items(), key=lambda item: np.nan_to_num(item[1].mjd, nan=np.inf))
    return Series(centering.pixels, dict(in_time), failures, evidence)


def _measure(
    subtractor: Subtractor, catalog: Catalog | None, centering: Centering, epoch: Epoch
) -> tuple[Measurement, Array]:
    subtraction, pixels = subtractor(epoch), centering.pixels
    table, baseline = subtraction.forced_photometry(pixels), subtractor.baseline(epoch, pixels)
    outcome, exposures = outcome_of(subtraction)
    ratio = flux_ratios(outcome, pixels[:, 0], pixels[:, 1])
    calibration: ZeroPoint | CalibrationError
    try:
        calibration = zero_point_of(outcome, exposures, catalog)
        zero_point = calibration.at(ratio) - 2.5 * np.log10(ratio)
    except CalibrationError as error:
        # Its traceback would keep the whole subtraction in memory.
        calibration, zero_point = CalibrationError(str(error)), np.full(len(pixels), np.nan)
    measurement = Measurement(
        mjd=mjd_of(subtraction),
        flux=table["flux"].value / ratio + baseline,
        error=table["flux_err"].value / ratio,
        reference_flux=table["reference_flux"].value / ratio - baseline,
        flags=np.asarray(table["flags"]),
        fwhm=outcome.maps.fwhm,
        calibration=calibration,
        zero_point=zero_point,
    )
    return measurement, centering.evidence(outcome.maps)


def _table(
    targets: list[Target], series: Series, reference: Exposure, threshold: float, from_median: bool
) -> QTable:
    """Return a row for each target and image, without magnitudes."""
    flux, error, mjd = series.column("flux"), series.column("error"), series.column("mjd")
    beneath, unit = _reference_flux(series), reference.unit
    if from_median:
        # A coadd of the series holds a share of each change, and the median epoch does not.
        median = _median(flux)
        flux, beneath = flux - median, beneath + median
    detected = abs(flux) >= threshold * error
    limit = np.where(detected, np.nan, np.maximum(flux, 0) + threshold * error)

    def rows(values: Any) -> Array:
        return np.broadcast_to(values, flux.shape).flatten()

    table = QTable({"time": as_times(rows(mjd))})
    table["target"] = rows([[target.name] for target in targets])
    table["image"] = rows(list(series.measured))
    table["x"], table["y"] = rows(series.pixels[:, :1]), rows(series.pixels[:, 1:])
    sky = np.array([target.sky or (np.nan, np.nan) for target in targets])
    if (places := sky_coordinates(reference.wcs, table["x"], table["y"])) is not None:
        table["sky_coord"], icrs = places, places[:: len(mjd)].icrs
        sky = np.column_stack([icrs.ra.deg, icrs.dec.deg])
    table["flux"], table["flux_err"] = rows(flux) << unit, rows(error) << unit
    table["significance"], table["detected"] = rows(flux / error), rows(detected)
    table["upper_limit"] = rows(limit) << unit
    table["reference_flux"] = rows(beneath) << unit
    table["total_flux"] = rows(flux + beneath) << unit
    table["fwhm"], table["flags"] = rows(series.column("fwhm")), rows(series.column("flags"))
    bjd = rows(barycentric_dates(mjd, sky))
    table["bjd"] = MaskedColumn(bjd, mask=np.isnan(bjd))
    return table


def _reference_flux(series: Series) -> Array:
    """Return a column of one flux for each target, so that the total does not follow the seeing.

    The sharpest image that covers a target mixes it least with its neighbours.
    """
    fluxes = series.column("reference_flux")[:, np.argsort(series.column("fwhm"), kind="stable")]
    return np.take_along_axis(fluxes, np.isfinite(fluxes).argmax(axis=1, keepdims=True), axis=1)


def _median(values: Array) -> Array:
    """Return a column of the median of each row's known values, or NaN if it has none."""
    return np.ma.median(np.ma.masked_invalid(values), axis=1, keepdims=True).filled(np.nan)


def _add_magnitudes(
    table: QTable, series: Series, reference: Exposure, catalog: Catalog | None, threshold: float
) -> None:
    found = _from_headers(series, reference) if catalog is None else _from_catalog(series)
    if found is None:
        return
    shape = series.column("flux").shape
    zero_point, zero_point_error = (np.broadcast_to(each, shape).flatten() for each in found[:2])
    flux, error, total, limit = (
        table[name].value for name in ("flux", "flux_err", "total_flux", "upper_limit")
    )

    def if_detected(values: Array) -> tuple[Array, Array]:
        detected = np.where(values >= threshold * error, values, np.nan)
        return magnitudes(detected, error, zero_point, zero_point_error)

    columns = dict(zip(("mag", "mag_err"), if_detected(abs(flux)), strict=True))
    columns["mag_limit"] = magnitudes(limit, limit, zero_point, 0.0)[0]
    columns["total_mag"], columns["total_mag_err"] = if_detected(total)
    columns["zero_point"], columns["zero_point_err"] = zero_point, zero_point_error
    if catalog is not None:
        fits = series.column("calibration")
        counts = [fit.stars_used if isinstance(fit, ZeroPoint) else 0 for fit in fits]
        columns["zero_point_stars"] = np.tile(counts, shape[0])
    place = table.colnames.index("fwhm")
    table.add_columns(list(columns.values()), [place] * len(columns), list(columns))
    table.meta["BAND"] = found[2]


def _from_headers(series: Series, reference: Exposure) -> tuple[Any, Any, str] | None:
    """Return the reference's zero point, or else that on which the images agree, and its band."""
    image = measurements_of(reference).image
    if image.zero_point is not None:
        return image.zero_point, np.nan, image.magnitude_system
    if not (bands := {each.band for each in series.column("calibration") if each.known}):
        return None
    return _median(series.column("zero_point")), np.nan, bands.pop() if len(bands) == 1 else ""


def _from_catalog(series: Series) -> tuple[Any, Any, str]:
    """Return the zero point of each target and image, each image's error, and the band.

    Where the catalogue fails, as when its stars are saturated, the flux ratio still ties an image
    to the others, so it takes their median.
    """
    fits = dict(zip(series.measured, series.column("calibration"), strict=True))
    failed = [name for name, fit in fits.items() if isinstance(fit, CalibrationError)]
    if len(failed) == len(fits):
        raise fits[failed[0]]
    if failed:
        warn(f"The zero point of {some(failed)} comes from the other images. {fits[failed[0]]}")
    own = series.column("zero_point")
    errors = np.array([[np.nan if name in failed else fit.error for name, fit in fits.items()]])
    band = next(fit.band for name, fit in fits.items() if name not in failed)
    own, errors = (np.where(np.isnan(each), _median(each), each) for each in (own, errors))
    return own, errors, band
