"""Bringing a frame onto another grid, with its variance, flags and PSF."""

from dataclasses import replace
from functools import partial

import numpy as np

from astrozogy._common.arrays import Array, Shape, on_frame
from astrozogy._common.errors import InputError
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import PSF
from astrozogy._register.geometry import (
    jacobian,
    overlap,
    pixel_ratio,
    spread_over,
    to_target,
    whole_pixel_matrix,
)
from astrozogy._register.mesh import Mesh
from astrozogy._register.registration import Registration
from astrozogy._register.resampling import adaptive, lanczos
from astrozogy._register.resampling.psfs import TurnedPSF, resampled_psf

#: Pixels within which a map counts as landing on whole pixels: less than the resampler resolves.
EXACT_PIXELS = 5e-4
#: Lanczos has no anti-aliasing. Onto pixels this much wider, it would fold noise back onto the
#: frequencies that stars occupy.
WIDEST_LANCZOS = 1.5
#: Onto pixels this much narrower, its ripples about a coarsely sampled star would be resolved.
NARROWEST_LANCZOS = 1 / 3.5
#: A shift that changes by less than this many pixels over the field has one phase.
STEADY_PHASE = 0.25


def align(frame: Frame, registration: Registration, shape: Shape) -> Frame:
    """Return a frame on the pixels of a target of this shape, with its fluxes unchanged."""
    points = np.array(spread_over((max(shape[0], 2), max(shape[1], 2)), 17))
    matrix = whole_pixel_matrix(points, np.array(registration(*points)), EXACT_PIXELS)
    if matrix is not None:
        if frame.shape == tuple(shape) and np.array_equal(matrix, np.eye(2, 3)):
            return frame
        registration = Registration(matrix, resampling="lanczos")

    x, y = overlap(registration, frame.shape, shape)
    jacobians = jacobian(registration, x, y) if x.size else np.empty((0, 2, 2))
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    if not np.linalg.det(jacobians).any():
        raise InputError(
            f"No pixel of {frame.name} falls on the grid that it is to be aligned with. Check "
            "that the images show the same field, and that their registration is right."
        )

    mesh = Mesh.of(registration, shape)
    if _wants_adaptive(registration, jacobians):
        return adaptive.align(frame, mesh, shape, jacobians)
    if matrix is None:
        phases = _phases(registration, x, y, jacobians)
        along_x, along_y = (partial(lanczos.transfer, phase=phase) for phase in phases)
        psf: PSF = resampled_psf(frame.psf, frame.shape, mesh, jacobians, (along_x, along_y))
    else:
        psf = TurnedPSF(frame.psf, matrix)
    pixels, variance, flags = lanczos.resample(frame, mesh, shape)
    return replace(frame, pixels=pixels, variance=variance, flags=flags, psf=psf)


def aligned_sources(sources: Sources, registration: Registration, shape: Shape) -> Sources:
    """Return those of a frame's sources that lie on a target of this shape, in its pixels."""
    x, y = to_target(registration, sources.x, sources.y, shape)
    inside = on_frame(shape, x, y)
    scale = pixel_ratio(registration, x[inside], y[inside]) if inside.any() else 1.0
    mapped = replace(sources, x=x, y=y, fwhm=sources.fwhm / scale)
    return Sources(*(values[inside] for values in vars(mapped).values()))


def _wants_adaptive(registration: Registration, jacobians: Array) -> bool:
    if registration.resampling != "auto":
        return registration.resampling == "adaptive"
    widest, narrowest = np.linalg.svd(np.median(jacobians, axis=0), compute_uv=False)
    return bool(widest > WIDEST_LANCZOS or narrowest < NARROWEST_LANCZOS)


def _phases(registration: Registration, x: Array, y: Array, jacobians: Array) -> list[float | None]:
    """Return the fraction of a pixel at which each axis is interpolated, or None if it varies."""
    shifts = registration(x, y) - np.round(np.median(jacobians, axis=0)) @ [x, y]
    return [float(shift.mean()) if np.ptp(shift) < STEADY_PHASE else None for shift in shifts]
