"""From two exposures to two matched frames on one grid."""

from dataclasses import dataclass, replace

import numpy as np
from astropy import units as u

from astrozogy._common.arrays import bands
from astrozogy._common.errors import InputError, NoStarsError, warn
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.threads import thread_map
from astrozogy._detect.native import NativeImage
from astrozogy._hooks.manager import Hooks
from astrozogy._match.fit import Fit, fit_match, with_noise_colour
from astrozogy._match.model import SHARPEST_FWHM, BorrowedPSF, Match
from astrozogy._measure.exposure import Exposure, frame_of, measurements_of
from astrozogy._read.psfs import as_psf
from astrozogy._register.alignment import align, aligned_sources
from astrozogy._register.celestial import surface_brightness_factor
from astrozogy._register.registration import Registration, translation
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import SubtractionOptions


@dataclass(frozen=True, eq=False)
class Pair:
    """The new image and the reference, measured, aligned and matched."""

    frames: tuple[Frame, Frame]
    #: For each, the map from the products' pixels to its own.
    registrations: tuple[Registration, Registration]
    fit: Fit
    #: The reference's unit in the new image's, or 1 if it cannot be converted.
    conversion: float
    #: Each image on its own pixels, where its defects are sharp.
    natives: tuple[NativeImage, ...]
    #: The ratio of pixel areas that a surface brightness needs on the products' grid, or else 1.
    area_factor: float

    @property
    def names(self) -> str:
        """How messages refer to the two images."""
        return " and ".join(frame.name for frame in self.frames)

    @property
    def raw_ratio(self) -> float:
        """A star's flux at the centre of the new image over the reference, each in its own unit."""
        new, reference = self.frames
        beta = self.fit.match.beta((new.shape[1] - 1) / 2, (new.shape[0] - 1) / 2)
        return float(beta) * new.scale / reference.scale

    @property
    def flux_ratio(self) -> float:
        """The paper's beta at the centre."""
        return self.raw_ratio / self.conversion

    @property
    def psf_error(self) -> float:
        """The fractional error that the PSFs give to a flux: the better one's, after the match."""
        return min(frame.psf.error for frame in self.frames)

    def without_variances(self) -> "Pair":
        """Return the pair with NaN, which takes no memory, for the frames' variances."""
        blank = np.broadcast_to(np.float32(np.nan), self.frames[0].shape)
        new, reference = (replace(frame, variance=blank) for frame in self.frames)
        return replace(self, frames=(new, reference))


def match_pair(inputs: Inputs, hooks: Hooks, options: SubtractionOptions) -> Pair:
    """Measure, register and match two exposures."""
    exposures, moving = inputs.exposures, int(options.grid == "new")
    target = exposures[1 - moving]
    frames, starless = _frames(exposures, hooks, options.refine)
    registrations = [translation(), translation()]
    registrations[moving] = hooks.register(exposures[moving], target)
    inputs.forget_frames()
    natives = tuple(map(NativeImage.of, frames, registrations))
    frames[moving] = align(frames[moving], registrations[moving], target.shape)
    _check_overlap(*frames)
    for side in starless:
        frames[side] = replace(frames[side], psf=BorrowedPSF(frames[1 - side].psf))

    conversion = _conversion(*exposures)
    fit = _fit(
        (frames[0], frames[1]), exposures, registrations[moving], conversion, starless, options
    )
    if options.refine:
        fit = with_noise_colour(fit, *frames)
    area = surface_brightness_factor(exposures[0].unit, registrations[0], target.shape)
    return Pair(
        frames=(replace(frames[0], scale=frames[0].scale * area), frames[1]),
        registrations=(registrations[0], registrations[1]),
        fit=fit,
        conversion=(conversion or 1) * area,
        natives=natives,
        area_factor=area,
    )


def _fit(
    frames: tuple[Frame, Frame],
    exposures: tuple[Exposure, Exposure],
    registration: Registration,
    conversion: float | None,
    starless: dict[int, NoStarsError],
    options: SubtractionOptions,
) -> Fit:
    """Return the match that the shared sources give, or else the one that is stated."""
    new, reference = exposures
    beta_unit = frames[0].scale / frames[1].scale / (conversion or 1)
    stated = options.flux_ratio
    if stated is None and new.flux_scale and reference.flux_scale:
        stated = new.flux_scale / reference.flux_scale / (conversion or 1)
    if options.refine or stated is None:
        moving = int(options.grid == "new")
        sources, given = (
            measurements_of(exposures[1 - moving]).sources,
            stated and stated / beta_unit,
        )

        def others() -> Sources:
            own = measurements_of(exposures[moving]).sources
            return aligned_sources(own, registration, frames[0].shape)

        if fit := fit_match(*frames, sources, others, flux_ratio=given, refine=options.refine):
            return fit
    for error in starless.values():
        raise error
    ratio = stated or _ratio_without_sources(new, reference, conversion)
    return Fit(replace(Match.between(*frames), flux_ratio=ratio / beta_unit))


def _frames(
    exposures: tuple[Exposure, Exposure], hooks: Hooks, refine: bool
) -> tuple[list[Frame], dict[int, NoStarsError]]:
    """Return both frames, and the error of one whose PSF must be derived from the other's."""

    def measure(exposure: Exposure) -> Frame | NoStarsError:
        try:
            return frame_of(exposure, hooks, repair=refine)
        except NoStarsError as error:
            return error

    results = thread_map(measure, exposures)
    starless = {side: r for side, r in enumerate(results) if isinstance(r, NoStarsError)}
    if len(starless) == len(exposures) or (starless and not refine):
        raise starless[min(starless)]
    frames = [
        result
        if isinstance(result, Frame)
        else measurements_of(exposure).frame_with(as_psf(SHARPEST_FWHM, name=exposure.name))
        for result, exposure in zip(results, exposures, strict=True)
    ]
    return frames, starless


def _check_overlap(new: Frame, reference: Frame) -> None:
    unusable = bits(Flag.UNUSABLE)
    if all(np.all((new.flags[b] | reference.flags[b]) & unusable) for b in bands(new.shape)):
        raise InputError(
            f"There is no pixel at which both {new.name} and {reference.name} have usable data. "
            "Check their masks, and that they show the same field."
        )


def _conversion(new: Exposure, reference: Exposure) -> float | None:
    """Return the reference's unit in the new image's, if one converts to the other."""
    try:
        return float(reference.unit.to(new.unit))
    except u.UnitsError:
        return None


def _ratio_without_sources(new: Exposure, reference: Exposure, conversion: float | None) -> float:
    """Return the flux ratio that the headers or the units imply."""
    zero_points = [measurements_of(each).image.zero_point for each in (new, reference)]
    trouble = f"{new.name} and {reference.name} share no source on which to fit their flux ratio"
    if zero_points[0] is not None and zero_points[1] is not None:
        return 10 ** (0.4 * (zero_points[0] - zero_points[1])) / (conversion or 1)
    if conversion is None:
        raise InputError(
            f"{trouble}, and their units, '{new.unit}' and '{reference.unit}', cannot be "
            "converted. Pass flux_ratio=."
        )
    warn(f"{trouble}, so it is taken to be 1. Pass flux_ratio= to confirm or change that.")
    return 1.0
