"""Turn every form that ``psf=`` takes into a `PSF`."""

import math
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData

from astrozogy._common.arrays import Array
from astrozogy._common.errors import AstrozogyError, InputError, InputTypeError
from astrozogy._common.psf import PSF, ConstantPSF
from astrozogy._core.fourier import resized
from astrozogy._read.files import HDUKey, is_path, open_fits, split_extension
from astrozogy._read.headers import text
from astrozogy._read.psf_grid import GridPSF
from astrozogy._read.psfex import psfex_model
from astrozogy._read.sources import read_image
from astrozogy._read.stamps import as_stamp, binned

#: A Gaussian's stamp reaches this many FWHM, where it has fallen to 1e-11 of its peak.
_GAUSSIAN_REACH = 3
#: No image in which stars can be told apart has a wider PSF, in pixels.
_WIDEST_FWHM = 200
#: An analytic model's stamp ends where it has fallen to this share of its peak, or at this radius.
_MODEL_FLOOR, _MODEL_RADIUS = 1e-5, 100


def as_psf(value: Any, *, name: str, detector: tuple[int, int] = (0, 1)) -> PSF:
    """Return the PSF that the caller gave for the image of this name and `Image.detector`."""
    if isinstance(value, PSF):
        return value
    if is_path(value):
        return _from_file(value, name, detector)
    if isinstance(value, NDData | fits.HDUList) or hasattr(value, "is_image"):
        return _from_image(value, name)
    if _is_instance(value, "astropy.convolution", "Kernel"):
        return ConstantPSF(as_stamp(value.array, name))
    if _is_instance(value, "astropy.modeling", "Model"):
        return _from_model(value, name)
    if callable(value):
        return FunctionPSF(value, len(_call(value, 0.0, 0.0, name)) // 2, name)
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return ConstantPSF(_gaussian(value, name))
    return ConstantPSF(as_stamp(value, name))


def _is_instance(value: Any, module: str, kind: str) -> bool:
    """Test for a class without the cost of importing it: an instance has done so already."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _gaussian(fwhm: Any, name: str) -> Array:
    """Return the stamp 2^-(2 r / FWHM)^2, sampled at the centres of pixels."""
    if isinstance(fwhm, u.Quantity) and fwhm.unit in (u.pix, u.one):
        fwhm = fwhm.value
    is_number = not isinstance(fwhm, u.Quantity) and np.asarray(fwhm).dtype.kind in "iuf"
    if not is_number or not 0 < fwhm <= _WIDEST_FWHM:
        raise InputError(
            f"The PSF of {name} is given as a FWHM of {fwhm}. Pass a width in pixels, above 0 "
            f"and up to {_WIDEST_FWHM}."
        )
    radius = math.ceil(_GAUSSIAN_REACH * float(fwhm))
    profile = 0.5 ** ((2 * np.arange(-radius, radius + 1) / float(fwhm)) ** 2)
    return as_stamp(np.outer(profile, profile), name)


def _from_file(source: Any, name: str, detector: tuple[int, int]) -> PSF:
    path, key = split_extension(source)
    with open_fits(path) as hdus:
        if "PSF_DATA" in hdus:
            return psfex_model(hdus, key, path.name, detector)
        key = _detector_sampled(hdus) if key is None else key
    return _from_image(path, name, key)


def _detector_sampled(hdus: fits.HDUList) -> str | None:
    """Return which plane of a WebbPSF file is on the detector's pixels, with its effects if any."""
    return next((key for key in ("DET_DIST", "DET_SAMP") if key in hdus), None)


def _from_image(source: Any, name: str, key: HDUKey | None = None) -> PSF:
    """Return the PSF that an image carries, or else its pixels as a stamp."""
    key = _detector_sampled(source) if isinstance(source, fits.HDUList) else key
    image = read_image(source, hdu=key, role=f"the PSF of {name}")
    if image.psf is not None:
        return as_psf(image.psf, name=name)
    stamp = image.data if image.mask is None else np.where(image.mask, np.nan, image.data)
    if not text(image.header, "EXTNAME").startswith("DET_"):
        stamp = binned(stamp, image.header, name)
    return ConstantPSF(as_stamp(stamp, name))


def _from_model(model: Any, name: str) -> PSF:
    if (model.n_inputs, model.n_outputs) != (2, 1):
        raise InputTypeError(f"The PSF of {name} is not a model of x and y. Pass a 2-D model.")
    gridded = _is_instance(model, "photutils.psf", "GriddedPSFModel")
    if not gridded and not _is_instance(model, "photutils.psf", "ImagePSF"):
        return ConstantPSF(_analytic_stamp(model, name))
    radius = int(np.max((np.array(model.data.shape[-2:]) - 1) / 2 / model.oversampling))
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1].astype(float)
    model = model.copy()
    model.fill_value = 0.0

    def stamp_at(x: float, y: float) -> Array:
        return as_stamp(model.evaluate(x + dx, y + dy, 1.0, x, y), name)

    if not gridded:
        return ConstantPSF(stamp_at(0.0, 0.0))
    xs, ys = (np.unique(nodes).astype(float) for nodes in np.transpose(model.grid_xypos))
    return GridPSF(np.array([[stamp_at(x, y) for x in xs] for y in ys]), xs, ys)


def _analytic_stamp(model: Any, name: str) -> Array:
    """Evaluate a model about its own centre, as far out as it matters."""
    dy, dx = np.mgrid[-_MODEL_RADIUS : _MODEL_RADIUS + 1, -_MODEL_RADIUS : _MODEL_RADIUS + 1]
    try:
        values = model(dx + _model_centre(model, "x"), dy + _model_centre(model, "y"))
    except (ValueError, TypeError, u.UnitsError) as error:
        raise InputError(
            f"The PSF model of {name} cannot be evaluated on pixels ({error}). Give its "
            "parameters as plain numbers, in pixels."
        ) from error
    stamp = as_stamp(values, name)
    reach = np.maximum(abs(dx), abs(dy))[np.abs(stamp) > _MODEL_FLOOR * stamp.max()].max()
    return as_stamp(resized(stamp, min(reach + 1, _MODEL_RADIUS)), name)


def _model_centre(model: Any, axis: str) -> float:
    """Return a model's position along an axis; for a compound model, that of its first part."""
    known = (getattr(model, f"{axis}_name", f"{axis}_0"), f"{axis}_0", f"{axis}_mean")
    names = [name for name in model.param_names if name.startswith(known)]
    return float(getattr(model, names[0]).value) if names else 0.0


@dataclass(frozen=True, eq=False)
class FunctionPSF(PSF):
    """The caller's function of (x, y), with its stamps brought to one size."""

    function: Callable[[float, float], Any]
    radius: int
    name: str
    varies = True

    def at(self, x: float, y: float) -> Array:
        """Return what the function gives at a position."""
        stamp = resized(_call(self.function, x, y, self.name), self.radius)
        return stamp / stamp.sum()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # The standard pickle refuses lambdas and closures.

        return _unpickle, (cloudpickle.dumps(self.function), self.radius, self.name)


def _unpickle(function: bytes, radius: int, name: str) -> FunctionPSF:
    return FunctionPSF(pickle.loads(function), radius, name)


def _call(function: Callable[[float, float], Any], x: float, y: float, name: str) -> Array:
    try:
        value = function(float(x), float(y))
    except AstrozogyError:
        raise
    except Exception as error:
        raise InputError(
            f"The PSF function of {name} raised {error!r} at ({x:g}, {y:g}). It must take x and y "
            "and return a stamp."
        ) from error
    return as_psf(value, name=name).at(x, y)
