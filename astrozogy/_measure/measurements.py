"""What the later steps know of an image. `Exposure` is its public front."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import warn
from astrozogy._common.frame import Frame, Planes, Sources
from astrozogy._common.psf import PSF, ConstantPSF, flux_response, fwhm_of
from astrozogy._measure.background.mesh import Surface
from astrozogy._measure.calibration import Calibration, calibrate
from astrozogy._measure.options import Options
from astrozogy._measure.planes import exchange_sky, make_planes, repair_planes
from astrozogy._measure.psf.fit import measure_psf
from astrozogy._measure.stars.catalogue import Catalogue, find_sources
from astrozogy._read.image import Image
from astrozogy._read.psfs import as_psf
from astrozogy._read.sources import NAMELESS

Value = TypeVar("Value")

#: It takes this many stars to check the width of a PSF that was not measured on them.
STARS_TO_CHECK = 10
#: The fraction by which a PSF that came with the image, and the caller's, may differ in width.
EMBEDDED_WIDTH_TOLERANCE, GIVEN_WIDTH_TOLERANCE = 0.12, 0.25
#: The caller's PSF is kept if it biases fluxes by less than this, errors apart.
FLUX_TOLERANCE = 0.03
#: A Gaussian misses about this share of the flux of a Moffat star of the same FWHM.
GAUSSIAN_FLUX_ERROR = 0.15


class Measurements:
    """An image, what the caller stated about it, and what has been measured of it so far.

    Each measurement is made once, when first asked for, under a lock. With ``repair=False``
    whatever is stated is believed, and no undeclared defect is sought.
    """

    def __init__(self, image: Image, options: Options) -> None:
        self.image, self.options = image, options
        self._cache: dict[Any, Any] = {}
        self._lock = threading.RLock()
        self._role = NAMELESS

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            cache = {k: v for k, v in self._cache.items() if k not in ("planes", "plugin psf")}
            return self.__dict__ | {"_cache": cache, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def name(self) -> str:
        """How messages refer to the image."""
        return self.image.name

    @property
    def shape(self) -> Shape:
        """Rows and columns."""
        return self.image.data.shape[0], self.image.data.shape[1]

    def take_role(self, role: str) -> None:
        """Let messages call the image by a role, unless it has the name of a file."""
        with self._lock:
            if self.name in (NAMELESS, self._role):
                self.image, self._role = replace(self.image, name=role), role

    def summary(self) -> list[str]:
        """Describe what is known so far, without measuring anything."""
        facts = []
        if calibration := self._cache.get(("calibration", True)):
            facts.append(f"sky {calibration.sky.typical:.5g} +- {calibration.typical_noise:.3g}")
        if catalogue := self._cache.get("catalogue"):
            facts.append(f"{catalogue.sources.is_star.sum()} stars")
        stated = self._cache.get("checked psf") or self.options.psf
        if psf := stated or self._cache.get("fitted psf"):
            facts.append(f"FWHM {self.fwhm_of(psf):.2f} pixels")
        return facts

    def calibration(self, *, repair: bool = True) -> Calibration:
        """Return the background, the noise model and the detector's limits."""
        return self._cached(
            ("calibration", repair), lambda: calibrate(self.image, self.options, repair=repair)
        )

    @property
    def background(self) -> Surface:
        """The background that is removed from a frame, in the image's own units."""
        if self.options.background:
            return self.options.background
        return (self._cache.get(("calibration", False)) or self.calibration()).sky

    def read_planes(self, read: Callable[[Planes], Value]) -> Value:
        """Read the arrays as they are before the PSF is known. `read` must keep no view of them."""
        with self._lock:
            return read(self._planes)

    @property
    def sources(self) -> Sources:
        """The stars and galaxies."""
        return self._catalogue.sources

    @property
    def measured_psf(self) -> PSF:
        """The PSF of the image's own stars. Without any, `NoStarsError` is raised."""
        self._cached("stars checked", lambda: self._catalogue.check_stars(self.name))
        return self._fitted_psf

    def stated_psf(self, *, repair: bool = True) -> PSF | None:
        """Return the caller's PSF or else the image's own, or None if it is left to the plugins."""
        stated = self.options.psf
        if stated is None and self.image.psf is not None:
            stated = self._cached("embedded psf", lambda: as_psf(self.image.psf, name=self.name))
        if stated is None or not repair or self.image.flags is not None:
            return stated
        check = self._checked_given if self.options.psf else self._checked_embedded
        return self._cached("checked psf", lambda: check(stated))

    def plugin_psf(self, plugins: list[Any], estimate: Callable[[], Any]) -> PSF:
        """Return what some plugins estimate, and keep it until others are asked."""
        with self._lock:
            known = self._cache.get("plugin psf")
            if known is None or list(map(id, known[0])) != list(map(id, plugins)):
                known = self._cache["plugin psf"] = plugins, as_psf(estimate(), name=self.name)
            return known[1]

    @property
    def psf(self) -> PSF:
        """The stated PSF, or else the measured one."""
        return self.stated_psf() or self.measured_psf

    def fwhm_of(self, psf: PSF) -> float:
        """Return the width of a PSF at the centre of the image, in pixels."""
        return fwhm_of(psf.at((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2))

    def star_fluxes(self) -> Array:
        """Return the total flux of each source that is a star, in the image's own units."""
        if not self.sources.is_star.any():
            return np.zeros(0)
        psf = self.stated_psf() or self._fitted_psf
        correction = self._cached("aperture", lambda: self._catalogue.aperture_correction(psf))
        return self.sources.flux[self.sources.is_star] * correction

    def frame_with(self, psf: PSF, *, repair: bool = True) -> Frame:
        """Return the image ready for the equations, with this PSF."""
        with self._lock:
            frame = self._cache.get(("frame", repair))
            if frame is None or frame.psf is not psf:
                frame = self._cache["frame", repair] = self._new_frame(psf, repair=repair)
            return frame if frame.name == self.name else replace(frame, name=self.name)

    def forget_frames(self) -> None:
        """Free the whole-frame arrays, which can be made again from the measurements."""
        with self._lock:
            for key in ("planes", ("frame", True), ("frame", False)):
                self._cache.pop(key, None)

    def _cached(self, key: Any, measure: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = measure()
            return self._cache[key]

    @property
    def _planes(self) -> Planes:
        return self._cached("planes", lambda: make_planes(self.image, self.calibration()))

    @property
    def _catalogue(self) -> Catalogue:
        return self._cached("catalogue", lambda: find_sources(self._planes))

    @property
    def _fitted_psf(self) -> PSF:
        return self._cached("fitted psf", lambda: measure_psf(self._planes, self._catalogue))

    def _width_mismatch(self, psf: PSF) -> float:
        return float(abs(1 / self._catalogue.width_over(psf) - 1).max())

    def _checked_embedded(self, psf: PSF) -> PSF | None:
        """Drop a PSF that no longer fits the image, as that of the first frame of a stack."""
        if self.sources.is_star.sum() < STARS_TO_CHECK:
            return psf
        if (mismatch := self._width_mismatch(psf)) <= EMBEDDED_WIDTH_TOLERANCE:
            return psf
        warn(
            f"The PSF that came with {self.name} differs in width from its stars by "
            f"{mismatch:.0%}, so it was measured anew. To keep it, pass it as psf=."
        )
        return None

    def _checked_given(self, psf: PSF) -> PSF:
        """Replace a PSF of the right width that would bias fluxes, as one without wings does."""
        stars = self._catalogue.stars
        if len(stars) and (mismatch := self._width_mismatch(psf)) <= GIVEN_WIDTH_TOLERANCE:
            fitted, place = self._fitted_psf, (np.median(stars.x), np.median(stars.y))
            bias = flux_response(psf.at(*place), fitted.at(*place)) - 1
            return fitted if abs(bias) > np.hypot(FLUX_TOLERANCE, 3 * fitted.error) else psf
        if len(stars) >= STARS_TO_CHECK:
            warn(
                f"The PSF given for {self.name} differs in width from its {len(stars)} stars by "
                f"{mismatch:.0%}, which biases fluxes. Leave out psf= unless they are galaxies."
            )
        return ConstantPSF(psf.at(0, 0), GAUSSIAN_FLUX_ERROR) if self.options.psf_is_fwhm else psf

    def _new_frame(self, psf: PSF, *, repair: bool) -> Frame:
        calibration, background = self.calibration(repair=repair), self.options.background
        calibration.report(self.name)
        planes = self._planes if repair else make_planes(self.image, calibration)
        catalogue = self._catalogue if repair else None
        # The planes are repaired in place, which saves a copy of the whole frame.
        self._cache.pop("planes", None)
        repair_planes(planes, psf, catalogue if self.image.flags is None else None)
        if background and background is not calibration.sky:
            exchange_sky(planes, calibration.sky, background)
        return Frame(self.name, planes.pixels, planes.variance, planes.flags, psf, planes.scale)
