"""From what the caller passed to one exposure after another."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from astrozogy._coadd.inputs.earlier import is_coadd
from astrozogy._common.coadds import coadd_of
from astrozogy._common.errors import InputTypeError
from astrozogy._measure.exposure import Exposure, as_exposure, measurements_of
from astrozogy._read.files import is_path
from astrozogy._read.folders import with_folders_opened, without_calibration
from astrozogy._read.psfs import as_psf
from astrozogy._read.reduction import with_masters
from astrozogy._read.sources import read_image

ARGUMENTS = tuple(inspect.signature(Exposure).parameters)[1:]


class Opener:
    """Makes exposures of inputs, with the arguments that the caller stated for all of them."""

    def __init__(self, arguments: Mapping[str, Any] | None = None) -> None:
        arguments = {} if arguments is None else arguments
        if not isinstance(arguments, Mapping) or set(arguments) - set(ARGUMENTS):
            shown = list(arguments) if isinstance(arguments, Mapping) else type(arguments).__name__
            raise InputTypeError(
                f"exposure= cannot be made of {shown}. Pass a dict with any of the options of "
                f"Exposure: {', '.join(ARGUMENTS)}."
            )
        self._stated = with_masters(
            {k: value for k, value in arguments.items() if value is not None}
        )
        self._hdu = self._stated.pop("hdu", None)
        # A file may hold a PSF for each detector, so each frame reads its own.
        if "psf" in self._stated and not is_path(self._stated["psf"]):
            self._stated["psf"] = as_psf(self._stated["psf"], name="the frames")

    def __call__(self, source: Any, role: str) -> Exposure:
        """Return an input's exposure. What holds of single frames does not hold of a coadd."""
        if coadd := coadd_of(source):
            return coadd.exposure
        if not isinstance(source, Exposure):
            source = read_image(source, hdu=self._hdu, role=role)
        exposure = as_exposure(source, role)
        if not self._stated or is_coadd(measurements_of(exposure).image):
            return exposure
        return Exposure(exposure, **self._stated)


def sources_of(images: Any) -> Iterable[Any]:
    """Return the inputs that the argument stands for. An iterator is left unread."""
    if hasattr(images, "files_filtered"):
        paths = without_calibration(map(str, images.files_filtered(include_path=True)))
        key = ",".join(map(str, images.ext)) if isinstance(images.ext, tuple) else images.ext
        return [f"{path}[{key}]" for path in paths] if key else paths
    is_plane = isinstance(images, np.ndarray) and images.ndim == 2
    is_object = isinstance(images, NDData | Exposure | fits.HDUList) or hasattr(images, "is_image")
    if is_path(images) or is_plane or is_object or coadd_of(images):
        images = [images]
    if not isinstance(images, Iterable):
        raise InputTypeError(
            f"The images cannot be a {type(images).__name__}. Pass a list of images or "
            "paths, any other iterable of them, or an ImageFileCollection."
        )
    return with_folders_opened(images) if hasattr(images, "__len__") else images
