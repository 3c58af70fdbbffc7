"""The built-in registration, and what each choice of ``registration=`` means."""

from dataclasses import dataclass, replace

import numpy as np

from astrozogy._common.errors import InputError, warn
from astrozogy._common.hooks import hookimpl
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.atmosphere import atmosphere_registrations
from astrozogy._register.celestial import wcs_registration
from astrozogy._register.geometry import overlap, pixel_ratio
from astrozogy._register.registration import Registration, translation
from astrozogy._register.stars.matching import (
    FEWEST_SOURCES,
    match_stars,
    preferred_match,
    shared_sources,
)
from astrozogy._register.stars.points import Points, map_points

MODES = ("auto", "wcs", "stars", "none")
#: A WCS that is off by more than this many pixels leaves a dipole at every star.
POOR_WCS_PIXELS = 0.5
#: So many sources show the atmosphere's distortion as well as it can be predicted.
ENOUGH_PAIRS = 60


@dataclass(frozen=True)
class StarRegistration:
    """Registration by WCS and stars."""

    mode: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.mode, str) or self.mode not in MODES:
            choices = ", ".join(map(repr, MODES))
            raise InputError(f"registration={self.mode!r} is not known. Choose from {choices}.")

    @hookimpl
    def astrozogy_register(self, exposure: Exposure, target: Exposure) -> Registration:
        """Return the map from the target's pixels to the exposure's."""
        if self.mode == "none":
            return _identity(exposure, target)
        if self.mode == "wcs":
            return _by_wcs(exposure, target)
        wcs = None
        if self.mode == "auto" and exposure.wcs is not None and target.wcs is not None:
            wcs = wcs_registration(exposure.wcs, target.wcs)
        of_target, of_exposure = _points(target), _points(exposure)
        solution = match_stars(of_target, of_exposure, wcs)
        if wcs is not None and (solution is None or len(solution.residuals) < ENOUGH_PAIRS):
            solution = preferred_match(
                solution, of_target, of_exposure, atmosphere_registrations(wcs, exposure, target)
            )
        if solution is not None:
            return solution.registration()
        if self.mode == "stars":
            raise _no_match(exposure, target)
        return _without_sources(exposure, target, wcs)


def _points(exposure: Exposure) -> Points:
    return Points.of(measurements_of(exposure).sources, exposure.shape)


def _identity(exposure: Exposure, target: Exposure) -> Registration:
    if exposure.shape != target.shape:
        raise InputError(
            f"registration='none' needs images on one grid, but {exposure.name} has shape "
            f"{exposure.shape} and {target.name} has {target.shape}. Leave the option out."
        )
    return translation(method="none")


def _by_wcs(exposure: Exposure, target: Exposure) -> Registration:
    """Return the WCSs' map as it is, with the scatter that the sources show about it."""
    if exposure.wcs is None or target.wcs is None:
        lacking = exposure if exposure.wcs is None else target
        raise InputError(
            f"registration='wcs' needs a celestial WCS, and {lacking.name} has no usable one. "
            "Leave the option out, to register on stars."
        )
    wcs = wcs_registration(exposure.wcs, target.wcs)
    _check_overlap(wcs, exposure, target)
    solution = match_stars(_points(target), _points(exposure), wcs)
    if solution is None:
        return wcs
    z = solution.target.z
    offsets = np.abs(map_points(wcs, z) - solution.exposure.z + solution.residuals)
    offset = np.median(np.nan_to_num(offsets, nan=max(exposure.shape)))
    offset /= pixel_ratio(solution.guess, z.real, z.imag)
    if offset > POOR_WCS_PIXELS:
        warn(
            f"The WCSs of {exposure.name} and {target.name} disagree with their stars by "
            f"{offset:.1f} pixels. Leave out registration='wcs', so that the stars correct them."
        )
    return replace(wcs, rms=float(np.hypot(solution.rms, offset / np.sqrt(2))), stars=len(z))


def _without_sources(
    exposure: Exposure, target: Exposure, wcs: Registration | None
) -> Registration:
    """Return what must be assumed when no sources match, unless they should have."""
    of_target, of_exposure = _points(target), _points(exposure)
    if wcs is not None:
        _check_overlap(wcs, exposure, target)
        count = shared_sources(wcs, of_target, of_exposure)
        if count >= FEWEST_SOURCES:
            raise _no_match(exposure, target)
        if count:
            warn(
                f"The few sources of {exposure.name} and {target.name} are not where their WCSs "
                "put them, and are too few to correct that. Check the result for dipoles."
            )
        return wcs
    too_few = min(of_target.significant.sum(), of_exposure.significant.sum()) < FEWEST_SOURCES
    if not too_few or exposure.shape != target.shape:
        raise _no_match(exposure, target)
    warn(
        f"There are too few sources, and no pair of WCSs, to register {exposure.name} with "
        f"{target.name}, so they are taken to be on one grid. Pass registration='none' if they are."
    )
    return translation(method="assumed")


def _check_overlap(wcs: Registration, exposure: Exposure, target: Exposure) -> None:
    if not overlap(wcs, exposure.shape, target.shape)[0].size:
        raise InputError(
            f"By their WCSs, {exposure.name} and {target.name} do not overlap. Check that they "
            "show the same field."
        )


def _no_match(exposure: Exposure, target: Exposure) -> InputError:
    remedy = "If they do share one grid, pass registration='none'."
    if exposure.wcs is not None and target.wcs is not None:
        remedy = "If their WCSs are right, pass registration='wcs'."
    return InputError(
        f"Cannot register {exposure.name} with {target.name}: no pattern of their sources "
        f"({len(_points(exposure))} and {len(_points(target))}) matches, so they seem to show "
        f"different fields or not to overlap. {remedy}"
    )
