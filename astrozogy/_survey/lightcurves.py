"""Forced photometry of a list of targets through a series of images."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, QTable

from astrozogy._calibrate.catalog import Catalog, as_catalog
from astrozogy._calibrate.zero_point import CalibrationError, ZeroPoint, magnitudes
from astrozogy._common.arrays import Array, on_frame
from astrozogy._common.errors import InputError, NoStarsError, kept_warnings, warn
from astrozogy._common.executors import as_executor
from astrozogy._common.options import positive
from astrozogy._common.progress import Progress
from astrozogy._common.statistics import row_medians
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._read.barycenter import barycentric_dates
from astrozogy._register.celestial import sky_coordinates
from astrozogy._subtract.proper_subtraction import job_of
from astrozogy._subtract.zero_points import zero_point_of
from astrozogy._survey.centering import WORST_LOSS, Centering
from astrozogy._survey.series import (
    Epoch,
    Subtractor,
    as_epochs,
    as_times,
    check_not_all_failed,
    mjd_of,
    short_list,
)
from astrozogy._survey.targets import Target, as_targets, on_pixels

#: Stands in for the FWHM of a reference that has no stars, in pixels: that of most cameras.
USUAL_FWHM = 3.5


@dataclass(frozen=True, eq=False)
class EpochPhotometry:
    """The targets in one image, on the reference's flux scale. Arrays have an element for each."""

    mjd: float
    flux: Array
    error: Array
    reference_flux: Array
    flags: Array
    fwhm: float
    #: The image's own zero point, or why the catalogue gave none.
    calibration: ZeroPoint | CalibrationError
    #: The zero point that this implies for fluxes on the reference's scale, or NaN.
    zero_point: Array


@dataclass(frozen=True, eq=False)
class SeriesPhotometry:
    """All images, measured at one set of positions."""

    pixels: Array
    #: By the image's name, in order of time.
    measured: dict[str, EpochPhotometry]
    #: Why each other image was left out.
    failures: dict[str, str]
    #: The sum over the images of `Centering.chi2_grids`.
    chi2: Array

    def column(self, name: str) -> Array:
        """Return a field of the measurements: by epoch, or by target and epoch."""
        return np.transpose([getattr(each, name) for each in self.measured.values()])


@dataclass(frozen=True, eq=False)
class SeriesZeroPoints:
    """The zero points of a light curve. The arrays broadcast to (targets, epochs)."""

    value: Array | float
    error: Array | float
    band: str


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
    grid, names = subtractor.reference, [target.name for target in listed]
    pixels = on_pixels(listed, grid.wcs, grid.name)
    _check_on_reference(names, pixels, grid)

    measure = partial(_measure_series, subtractor, stars, executor, progress)
    centering = Centering(pixels, _fwhm(grid))
    series = measure(epochs, centering)
    best, loss = centering.fit(series.chi2, measurements_of(grid).sources)
    if not recenter:
        _warn_if_off_centre(names, pixels, best, loss)
    elif not np.array_equal(best, pixels, equal_nan=True):
        usable = [epoch for epoch in epochs if epoch.name in series.measured]
        # The first pass has issued the same warnings.
        with kept_warnings():
            again = measure(usable, replace(centering, pixels=best))
        series = replace(again, failures=series.failures | again.failures)
    if undated := [name for name, each in series.measured.items() if np.isnan(each.mjd)]:
        warn(f"No time is known for {short_list(undated)}. Add DATE-OBS or MJD-OBS to the header.")

    table = _table(listed, series, grid, threshold, from_median=reference is None)
    table.meta = {"ZOGYREF": grid.name, "NSIGMA": threshold, "failed": series.failures}
    _add_magnitudes(table, series, grid, stars, threshold)
    return table


def _check_on_reference(names: list[str], pixels: Array, reference: Exposure) -> None:
    inside = on_frame(reference.shape, *pixels.T)
    outside = short_list([name for name, is_on in zip(names, inside, strict=True) if not is_on])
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
            f"The position misses the source for {short_list(poor)}, which loses up to "
            f"{loss.max():.0%} of the flux. Correct it, or pass recenter=True."
        )


def _measure_series(
    subtractor: Subtractor,
    catalog: Catalog | None,
    executor: Any,
    progress: bool,
    epochs: list[Epoch],
    centering: Centering,
) -> SeriesPhotometry:
    measured, chi2 = {}, np.zeros(())

    def collect(epoch: Epoch, result: tuple[EpochPhotometry, Array]) -> None:
        nonlocal chi2
        measured[epoch.name], chi2 = result[0], chi2 + result[1]

    job = partial(_measure_epoch, subtractor, catalog, centering)
    bar = Progress("Measuring images", len(epochs), shown=progress)
    failures = subtractor.run(job, epochs, collect, executor, bar, is_only_image=len(epochs) == 1)
    check_not_all_failed(failures, len(epochs))
    in_time = sorted(measured.items(), key=lambda item: np.nan_to_num(item[1].mjd, nan=np.inf))
    return SeriesPhotometry(centering.pixels, dict(in_time), failures, chi2)


def _measure_epoch(
    subtractor: Subtractor, catalog: Catalog | None, centering: Centering, epoch: Epoch
) -> tuple[EpochPhotometry, Array]:
    subtraction, pixels = subtractor(epoch), centering.pixels
    # Asked first, while the image's own reference is still the one that is kept open.
    baseline = subtractor.baseline(epoch, pixels)
    table, job = subtraction.forced_photometry(pixels), job_of(subtraction)
    outcome = job.outcome
    ratio = outcome.flux_ratio_on_grid(*pixels.T)
    calibration: ZeroPoint | CalibrationError
    try:
        calibration = zero_point_of(outcome, job.exposures, catalog)
        zero_point = calibration.at(ratio) - 2.5 * np.log10(ratio)
    except CalibrationError as error:
        # Its traceback would keep the whole subtraction in memory.
        calibration, zero_point = CalibrationError(str(error)), np.full(len(pixels), np.nan)
    measurement = EpochPhotometry(
        mjd=mjd_of(subtraction),
        flux=table["flux"].value / ratio + baseline,
        error=table["flux_err"].value / ratio,
        reference_flux=table["reference_flux"].value / ratio - baseline,
        flags=np.asarray(table["flags"]),
        fwhm=outcome.maps.fwhm,
        calibration=calibration,
        zero_point=zero_point,
    )
    return measurement, centering.chi2_grids(outcome.maps)


def _table(
    targets: list[Target],
    series: SeriesPhotometry,
    reference: Exposure,
    threshold: float,
    from_median: bool,
) -> QTable:
    """Return a row for each target and image, without magnitudes."""
    flux, error, mjd = series.column("flux"), series.column("error"), series.column("mjd")
    reference_flux, unit = _reference_flux(series), reference.unit
    if from_median:
        # A coadd of the series includes a part of each change, but the median epoch does not.
        median = _median(flux)
        flux, reference_flux = flux - median, reference_flux + median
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
    table["reference_flux"] = rows(reference_flux) << unit
    table["total_flux"] = rows(flux + reference_flux) << unit
    table["fwhm"], table["flags"] = rows(series.column("fwhm")), rows(series.column("flags"))
    bjd = rows(barycentric_dates(mjd, sky))
    table["bjd"] = MaskedColumn(bjd, mask=np.isnan(bjd))
    return table


def _reference_flux(series: SeriesPhotometry) -> Array:
    """Return a column of one flux for each target, so that the total does not follow the seeing.

    The sharpest image that covers a target mixes it least with its neighbours.
    """
    fluxes = series.column("reference_flux")[:, np.argsort(series.column("fwhm"), kind="stable")]
    return np.take_along_axis(fluxes, np.isfinite(fluxes).argmax(axis=1, keepdims=True), axis=1)


def _median(values: Array) -> Array:
    """Return a column of the median of each row's known values, or NaN if it has none."""
    return row_medians(values)[:, None]


def _add_magnitudes(
    table: QTable,
    series: SeriesPhotometry,
    reference: Exposure,
    catalog: Catalog | None,
    threshold: float,
) -> None:
    found = (
        _header_zero_points(series, reference) if catalog is None else _catalog_zero_points(series)
    )
    if found is None:
        return
    shape = series.column("flux").shape
    zero_point = np.broadcast_to(found.value, shape).flatten()
    zero_point_error = np.broadcast_to(found.error, shape).flatten()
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
    table.meta["BAND"] = found.band


def _header_zero_points(series: SeriesPhotometry, reference: Exposure) -> SeriesZeroPoints | None:
    """Return the reference's zero point, or else that on which the images agree, and its band."""
    image = measurements_of(reference).image
    if image.zero_point is not None:
        return SeriesZeroPoints(image.zero_point, np.nan, image.magnitude_system)
    if not (bands := {each.band for each in series.column("calibration") if each.known}):
        return None
    band = bands.pop() if len(bands) == 1 else ""
    return SeriesZeroPoints(_median(series.column("zero_point")), np.nan, band)


def _catalog_zero_points(series: SeriesPhotometry) -> SeriesZeroPoints:
    """Return the zero point of each target and image, each image's error, and the band.

    Where the catalogue fails, as when its stars are saturated, the flux ratio still ties an image
    to the others, so it takes their median.
    """
    fits = dict(zip(series.measured, series.column("calibration"), strict=True))
    failed = [name for name, fit in fits.items() if isinstance(fit, CalibrationError)]
    if len(failed) == len(fits):
        raise fits[failed[0]]
    if failed:
        warn(
            f"The zero point of {short_list(failed)} comes from the other images. {fits[failed[0]]}"
        )
    own = series.column("zero_point")
    errors = np.array([[np.nan if name in failed else fit.error for name, fit in fits.items()]])
    band = next(fit.band for name, fit in fits.items() if name not in failed)
    own, errors = (np.where(np.isnan(each), _median(each), each) for each in (own, errors))
    return SeriesZeroPoints(own, errors, band)
