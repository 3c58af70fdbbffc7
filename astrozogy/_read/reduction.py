"""Bias, dark and flat frames, combined and applied by ccdproc.

    reduced = (raw - bias - dark * t_raw / t_dark) / (flat / median(flat))

where the dark is without bias, and the flat without bias and dark.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData

from astrozogy._common.arrays import Array, memory_limit, real_numbers
from astrozogy._common.errors import InputError, kept_warnings, warn
from astrozogy._read.files import split_extension
from astrozogy._read.folders import FILTER, FRAME_TYPE, files_in, first_card, is_folder
from astrozogy._read.headers import keywords, text, value_of
from astrozogy._read.image import Image
from astrozogy._read.masks import union
from astrozogy._read.pixels import by_bands
from astrozogy._read.sources import read_image

STEPS = ("bias", "dark", "flat")
#: The cards with which ccdproc and IRAF note each step. MaxIm DL puts its letter in CALSTAT.
_STEP_CARDS = {
    "bias": keywords("SUBBIAS, ZEROCOR, BIASCOR"),
    "dark": keywords("SUBDARK, DARKCOR"),
    "flat": keywords("FLATCOR"),
}
#: Values farther than so many sigmas from the median of their pixel are left out of a master.
CLIP_SIGMAS = 5.0
#: Pixels with less than this share of the flat's median response are masked.
LEAST_RESPONSE = 0.05
#: Exposure times within this fraction of each other are the same.
SAME_EXPOSURE = 0.02


@dataclass(frozen=True, eq=False)
class Master:
    """Combined calibration frames of one exposure time or one filter."""

    name: str
    #: Float32. A flat has a median of one, and NaN where it is too faint to use.
    data: Array
    #: The exposure time of a dark, and whether the bias is known to be out of it.
    seconds: float | None = None
    is_debiased: bool = False
    #: The filter of a flat.
    band: str | None = None


def with_masters(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return arguments of `Exposure` with their calibration frames combined, once for all."""
    masters = _masters(*(arguments.get(step) for step in STEPS))
    return {**arguments, **{step: each for step, each in zip(STEPS, masters, strict=True) if each}}


def reduced(image: Image, bias: Any, dark: Any, flat: Any, saturation: Any = None) -> Image:
    """Return a copy of an image with calibration frames applied, or itself if there are none."""
    if bias is None and dark is None and flat is None:
        return image
    import ccdproc

    biases, darks, flats = _masters(bias, dark, flat)
    given = [step for step, each in zip(STEPS, (biases, darks, flats), strict=True) if each]
    if repeated := [step for step in given if _is_corrected_for(image.header, step)]:
        warn(
            f"The header of {image.name} says that it is already corrected for "
            f"{' and '.join(repeated)}, so that is not done again."
        )
    frame, uncertainty, no_response = (
        _minus_bias_and_dark(image, biases, darks),
        image.uncertainty,
        None,
    )
    if flats and "flat" not in repeated:
        response = _flat_for(image, flats).data
        no_response = np.isnan(response)
        response = np.where(no_response, np.float32(1), response)
        frame = ccdproc.flat_correct(frame, _ccd(response), norm_value=1, add_keyword=False)
        if uncertainty is not None:
            uncertainty = uncertainty / response ** (2 / image.uncertainty_power)
    data = np.asarray(frame.data, np.float32)
    if (level := _raw_saturation(image, saturation)) is not None:
        # Saturation is a fact of the raw counts, and those pixels must stay at or above the level.
        floor = np.nextafter(np.float32(level), np.float32(np.inf))
        np.maximum(data, floor, out=data, where=image.data >= level)
    header = image.header.copy()
    header.update({_STEP_CARDS[step][0]: True for step in given if step not in repeated})
    header.remove("BLANK", ignore_missing=True)
    mask = union(image.mask, no_response)
    return replace(
        image, data=data, header=header, mask=mask, uncertainty=uncertainty, saturation=level
    )


def _raw_saturation(image: Image, stated: Any) -> float | None:
    """Return the level that is stated, or else the header's or that at which counts are cut off."""
    number = None if stated is None else real_numbers(getattr(stated, "value", stated))
    if number is not None and not number.ndim:
        return float(number) if np.isfinite(number) else None
    top = np.fmax.reduce(image.data, axis=None)
    at_top = image.data == top
    # Chance seldom gives the highest value to three pixels, two of them side by side.
    is_cut = at_top.sum() >= 3 and (at_top[1:] & at_top[:-1]).any()
    levels = [image.saturation, float(top) if is_cut and top > np.nanmedian(image.data) else None]
    return min((level for level in levels if level is not None), default=None)


def _masters(bias: Any, dark: Any, flat: Any) -> list[tuple[Master, ...]]:
    """Return the master bias, a dark for each exposure time, and a flat for each filter."""
    biases = bias if _needs_no_combining(bias) else _master_bias(bias)
    darks = dark if _needs_no_combining(dark) else _master_darks(dark, biases or ())
    flats = flat if _needs_no_combining(flat) else _master_flats(flat, biases or (), darks or ())
    return [biases or (), darks or (), flats or ()]


def _needs_no_combining(given: Any) -> bool:
    is_tuple = isinstance(given, tuple) and len(given) > 0
    return given is None or (is_tuple and isinstance(given[0], Master))


def _master_bias(given: Any) -> tuple[Master, ...]:
    frames = list(_frames(given, "bias"))
    return (Master(frames[0].name, _combined([_ccd(each.data) for each in frames])),)


def _master_darks(given: Any, biases: tuple[Master, ...]) -> tuple[Master, ...]:
    groups: dict[float | None, list[Image]] = {}
    for image in _frames(given, "dark"):
        seconds = next(
            (t for t in groups if _is_same_exposure(t, image.exposure_time)), image.exposure_time
        )
        groups.setdefault(seconds, []).append(image)
    masters = []
    for seconds, images in groups.items():
        first, data = images[0], _combined([_ccd(each.data) for each in images])
        is_debiased = _is_corrected_for(first.header, "bias")
        if biases and not is_debiased:
            # Not every program notes the step, but a dark that holds the bias lies above it.
            if np.nanmedian(data) > np.nanmedian(biases[0].data) / 2:
                data = _minus_bias_and_dark(replace(first, data=data), biases, ()).data
            is_debiased = True
        masters.append(Master(first.name, data, seconds, is_debiased))
    return tuple(masters)


def _master_flats(
    given: Any, biases: tuple[Master, ...], darks: tuple[Master, ...]
) -> tuple[Master, ...]:
    groups: dict[str | None, list[Image]] = {}
    for image in _frames(given, "flat"):
        groups.setdefault(_filter_of(image.header), []).append(image)
    masters = []
    for band, images in groups.items():
        # A master has been through arithmetic, which leaves no integers.
        is_master = len(images) == 1 and images[0].data.dtype.kind == "f"
        frames = []
        for image in images:
            is_done = is_master or _is_master(image.header)
            data = (
                image.data
                if is_done
                else _minus_bias_and_dark(image, biases, darks, is_science=False).data
            )
            if not (level := np.nanmedian(data)) > 0:
                raise InputError(f"The flat {image.name} holds no light. Leave it out.")
            frames.append(_ccd(data / level))
        data = _combined(frames)
        data[~((data >= LEAST_RESPONSE) & (data < np.inf))] = np.nan
        masters.append(Master(images[0].name, data, band=band))
    return tuple(masters)


def _frames(given: Any, step: str) -> Iterator[Image]:
    """Read the frames of one step, from a list or alone. A folder gives those of that type."""
    if hasattr(given, "files_filtered"):
        given = [str(path) for path in given.files_filtered(include_path=True)]
    sources: list[Any] = []
    for source in given if isinstance(given, list | tuple) else [given]:
        sources += _in_folder(source, step) if is_folder(source) else [source]
    if not sources:
        raise InputError(f"There are no {step} frames. Pass at least one, or leave out {step}=.")
    first = None
    for source in sources:
        # Remarks on units, dates and the sky do not concern a calibration frame.
        with kept_warnings():
            image = read_image(source, role=f"the {step}")
        first = first or image
        _check_shape(image, first.name, first.data)
        yield image


def _in_folder(folder: Any, step: str) -> list[str]:
    files = files_in(folder)
    chosen = [file for file in files if file.frame_type == step]
    # Frames of no stated type may be the science itself, unless their folder's name says otherwise.
    if not chosen and step in split_extension(folder)[0].absolute().name.lower():
        chosen = [file for file in files if file.frame_type == "science"]
    if not chosen:
        raise InputError(f"The folder {folder} holds no frame marked as a {step}. Name the files.")
    masters = [f for f in chosen if "master" in f.stem.lower() or _is_master(f.header)]
    return [file.path for file in masters or chosen]


def _combined(frames: list[CCDData]) -> Array:
    """Return the mean of each pixel, without cosmic rays and the stars of sky flats."""
    if len(frames) == 1:
        return np.array(frames[0].data)
    import ccdproc

    master = ccdproc.combine(
        frames,
        sigma_clip=True,
        sigma_clip_low_thresh=CLIP_SIGMAS,
        sigma_clip_high_thresh=CLIP_SIGMAS,
        sigma_clip_func="median",
        sigma_clip_dev_func="mad_std",
        mem_limit=min(memory_limit() / 4, 1e9),
        dtype=np.float32,
    )
    return np.asarray(master.data, np.float32)


def _minus_bias_and_dark(
    image: Image, biases: tuple[Master, ...], darks: tuple[Master, ...], is_science: bool = True
) -> CCDData:
    """Return the pixels minus the bias, and minus the dark of the nearest exposure time, scaled."""
    import ccdproc

    frame, seconds = _ccd(image.data), image.exposure_time
    if biases and not _is_corrected_for(image.header, "bias"):
        _check_shape(image, biases[0].name, biases[0].data)
        frame = ccdproc.subtract_bias(frame, _ccd(biases[0].data), add_keyword=False)
    if not darks or _is_corrected_for(image.header, "dark"):
        return frame
    dark = min(darks, key=lambda each: abs((each.seconds or 0) - (seconds or 0)))
    _check_shape(image, dark.name, dark.data)
    times = (seconds, dark.seconds) if seconds and dark.seconds else (1.0, 1.0)
    if (seconds is None) != (dark.seconds is None):
        lacking = image.name if seconds is None else dark.name
        warn(f"{lacking} has no exposure time, so the dark is not scaled. Add EXPTIME to it.")
    elif not dark.is_debiased and not _is_same_exposure(*times):
        if is_science:
            warn(
                f"The dark {dark.name} is scaled from {times[1]:g} to {times[0]:g} s, with any "
                "bias that it holds. Pass bias=, or darks of that exposure time."
            )
        else:
            # A flat is bright and brief, so the bias in the dark matters more than its current.
            times = (1.0, 1.0)
    return ccdproc.subtract_dark(
        frame,
        _ccd(dark.data),
        data_exposure=times[0] * u.s,
        dark_exposure=times[1] * u.s,
        scale=True,
        add_keyword=False,
    )


def _flat_for(image: Image, flats: tuple[Master, ...]) -> Master:
    """Return the flat of an image's filter. A missing name of a filter matches any."""
    band = _filter_of(image.header)
    fitting = [flat for flat in flats if flat.band == band]
    fitting = fitting or [flat for flat in flats if None in (band, flat.band)]
    if len(fitting) != 1:
        raise InputError(
            f"The filter of {image.name} is {band or 'not known'}, but there are flats for "
            f"{', '.join(str(flat.band) for flat in flats)}. Pass the flats of its filter."
        )
    _check_shape(image, fitting[0].name, fitting[0].data)
    return fitting[0]


def _check_shape(image: Image, name: str, data: Array) -> None:
    if data.shape != image.data.shape:
        sizes = [f"{each.shape[1]} x {each.shape[0]}" for each in (image.data, data)]
        raise InputError(
            f"{image.name} has {sizes[0]} pixels, but {name} has {sizes[1]}. "
            "Pass calibration frames of the same binning and trimming."
        )


def _is_corrected_for(header: fits.Header, step: str) -> bool:
    values = [value_of(header, keyword) for keyword in _STEP_CARDS[step]]
    noted = any(each and not re.match(r"omit|perform|no\b|f\b", str(each), re.I) for each in values)
    return noted or step[0].upper() in text(header, "CALSTAT")


def _is_master(header: fits.Header | None) -> bool:
    header = header or fits.Header()
    return "master" in text(header, *FRAME_TYPE).lower() or value_of(header, "COMBINED") is True


def _filter_of(header: fits.Header) -> str | None:
    return card[1] if (card := first_card(header, FILTER)) else None


def _is_same_exposure(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    return abs(first - second) <= SAME_EXPOSURE * second


def _ccd(data: Array) -> CCDData:
    """Return a float copy for ccdproc. Raw frames and their calibrations count alike."""
    return CCDData(by_bands(data.shape, lambda rows: data[rows].astype(np.float32)), unit=u.adu)
