"""Other ways to find an exposure's PSF."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from astrozogy._common.arrays import stamps
from astrozogy._common.errors import InputError
from astrozogy._common.flags import MASKED
from astrozogy._common.hooks import hookimpl
from astrozogy._common.options import is_count
from astrozogy._common.psf import FWHM_TO_SIGMA, PSF, ConstantPSF, fwhm_of
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._measure.psf.profile import Profile, fit_profile
from astrozogy._read.headers import quietly
from astrozogy._read.psfex import read_psfex
from astrozogy._read.psfs import as_psf

#: The ePSF is built from so many stars to each subpixel, cut out to so many FWHM.
EPSF_STARS, EPSF_REACH = 30, 4.0


@dataclass(frozen=True)
class MoffatPSF:
    """Take an elliptical Moffat profile, fitted to the stars, as the PSF of the whole field.

    Its name as an installed plugin is ``moffat``.
    """

    @hookimpl
    def astrozogy_estimate_psf(self, exposure: Exposure) -> PSF | None:
        """Return the profile, or pass if there are no stars."""
        if not measurements_of(exposure).sources.is_star.any():
            return None
        measured = measurements_of(exposure).measured_psf
        empirical = measured.at((exposure.shape[1] - 1) / 2, (exposure.shape[0] - 1) / 2)
        start = Profile.like(empirical.max(), np.eye(2) * (fwhm_of(empirical) * FWHM_TO_SIGMA) ** 2)
        # With the measured PSF's own error on every pixel, its faint wings do not bend the core.
        variance = (measured.error * empirical.max()) ** 2
        fitted = fit_profile(empirical, variance, start, halo=False).profile
        stamp = replace(fitted, x=0.0, y=0.0).stamp(len(empirical) // 2)
        stamp /= stamp.sum()
        misfit = np.linalg.norm(stamp - empirical) / np.linalg.norm(empirical)
        return ConstantPSF(stamp, float(np.hypot(measured.error, misfit)))


@dataclass(frozen=True, kw_only=True)
class EPSF:
    """Build the PSF of the whole field with photutils' EPSFBuilder.

    Its name as an installed plugin is ``epsf``.

    Parameters
    ----------
    oversampling : int, optional
        Samples per pixel along each axis. Above 1, it takes 30 stars for each subpixel.
    iterations : int, optional
        The most rounds of building and recentring.
    """

    oversampling: int = 1
    iterations: int = 5

    def __post_init__(self) -> None:
        for count in (self.oversampling, self.iterations):
            if not is_count(count):
                raise InputError(f"{self!r} cannot be used. Pass whole numbers, 1 or more.")

    @hookimpl
    def astrozogy_estimate_psf(self, exposure: Exposure) -> PSF | None:
        """Return the ePSF, or pass if there are no stars."""
        from photutils.psf import EPSFBuilder, EPSFStars

        sources = measurements_of(exposure).sources
        if not sources.is_star.any():
            return None
        fwhm = float(np.median(sources.fwhm[sources.is_star][:EPSF_STARS]))
        stars = _cutouts(
            exposure, EPSF_STARS * self.oversampling**2, int(np.ceil(EPSF_REACH * fwhm))
        )
        if self.oversampling > 1 and len(stars) < EPSF_STARS * self.oversampling**2:
            raise InputError(
                f"The {len(stars)} stars of {exposure.name} are too few for an ePSF with "
                f"oversampling={self.oversampling}. Pass a lower one."
            )
        builder = EPSFBuilder(
            oversampling=self.oversampling,
            maxiters=self.iterations,
            fit_shape=max(5, 2 * int(fwhm) + 1),
            recentering_boxsize=max(5, 2 * int(fwhm) + 1),
            # The default kernel lowers the peak of a PSF that is not oversampled.
            smoothing_kernel="quartic" if self.oversampling > 1 else None,
            progress_bar=False,
        )
        with quietly():
            # It remarks on each star that it leaves out.
            warnings.filterwarnings("ignore", module="photutils|astropy")
            model = builder(EPSFStars(stars)).epsf
        # Its noise is that of the stars' mean, and somewhat more for being a median.
        error = 1.25 / np.linalg.norm(sources.snr[sources.is_star][:EPSF_STARS])
        return ConstantPSF(as_psf(model, name=exposure.name).at(0, 0), float(error))


def _cutouts(exposure: Exposure, count: int, radius: int) -> list[Any]:
    """Return the brightest stars as photutils wants them."""
    from photutils.psf import EPSFStar

    measurements = measurements_of(exposure)
    sources = measurements.sources
    x, y = (values[sources.is_star][:count] for values in (sources.x, sources.y))
    images = measurements.read_planes(lambda p: stamps(p.pixels, x, y, radius).astype(float))
    usable = measurements.read_planes(lambda p: stamps(p.flags, x, y, radius, 255) & MASKED == 0)
    centres = np.column_stack([x - np.rint(x), y - np.rint(y)]) + radius
    return [
        EPSFStar(image, weights=good.astype(float), cutout_center=centre)
        for image, good, centre in zip(images, usable, centres, strict=True)
    ]


@dataclass(frozen=True)
class PSFEx:
    """Read each image's PSF from the .psf file that PSFEx wrote for it.

    Its name as an installed plugin is ``psfex``.

    Parameters
    ----------
    files : path or mapping, optional
        The folder in which ``name.fits`` has its ``name.psf``; by default the current one. Or a
        mapping from images' file names to their ``.psf`` files; other images are measured as usual.
    """

    files: str | os.PathLike[str] | Mapping[str, Any] = "."

    @hookimpl
    def astrozogy_estimate_psf(self, exposure: Exposure) -> PSF | None:
        """Return the model in the exposure's file."""
        name, detector = exposure.name, measurements_of(exposure).image.detector
        if isinstance(self.files, Mapping):
            paths = {Path(key).name: path for key, path in self.files.items()}
            path = paths.get(name, paths.get(name.partition("[")[0]))
            return None if path is None else read_psfex(path, detector)
        stem = re.sub(r"\.(fits?|fts)(\.\w+)?(\[.*\])?$", "", name, flags=re.IGNORECASE)
        return read_psfex(Path(self.files, f"{stem}.psf"), detector)
