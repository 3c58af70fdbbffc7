"""Differential refraction and aberration as known terms of a registration (section 8.4)."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.polynomials import field_terms, term_count
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register.celestial import directions, pixels, rotation_to_icrs
from astrozogy._register.geometry import spread_over
from astrozogy._register.registration import Registration
from astrozogy._register.site import conditions

#: The wavelength, in nanometres, at which refraction is taken. It is 2% off at most from 400 on.
WAVELENGTH = 600.0
#: A cubic follows the offsets over a field several degrees wide.
DEGREE = 3
#: Terms that move no source by this many pixels are not worth trying.
NEGLIGIBLE_PIXELS = 0.02


def refractivity(nanometres: float) -> float:
    """Return n - 1 of dry air at sea level and 15 C (Edlen's formula)."""
    squared = (1000 / nanometres) ** 2
    return 1e-6 * (64.328 + 29498.1 / (146 - squared) + 255.4 / (41 - squared))


def pointing(exposure: Exposure) -> Array:
    """Return the ICRS direction of the middle of an exposure that has a WCS."""
    assert exposure.wcs is not None
    wcs = exposure.wcs.deepcopy()
    y, x = (np.array([size - 1]) / 2 for size in exposure.shape)
    return rotation_to_icrs(wcs) @ directions(wcs, x, y)[:, 0]


@dataclass(frozen=True, eq=False)
class _ApparentOffset:
    """How far from where a WCS puts them the sources appear on one image."""

    coefficients: Array
    shape: Shape

    def __call__(self, x: Array, y: Array) -> Array:
        rows, columns = self.shape
        x, y = np.clip(x, -columns / 2, 1.5 * columns), np.clip(y, -rows / 2, 1.5 * rows)
        return (field_terms(x, y, self.shape, DEGREE) @ self.coefficients).T


@dataclass(frozen=True, eq=False)
class _WithAtmosphere:
    wcs: Registration
    exposure: _ApparentOffset
    target: _ApparentOffset

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        straight = [x, y] - self.target(*([x, y] - self.target(x, y)))
        mapped = self.wcs(*straight)
        x, y = mapped + self.exposure(*mapped)
        return x, y


def atmosphere_registrations(
    wcs: Registration, exposure: Exposure, target: Exposure
) -> list[Registration]:
    """Return the WCSs' map with the atmosphere added, in each way that the WCSs may lack it.

    A WCS from the telescope's pointing lacks it all, a linear one that was fitted on stars lacks
    its curvature, and a full solution lacks nothing. No header says which it is.
    """
    of_exposure, of_target = _apparent_offsets(exposure), _apparent_offsets(target)
    # For each image, 0 is no offset, 1 its curvature and 2 the whole.
    ways = [(2, 2), (1, 1), (2, 0), (0, 2), (1, 0), (0, 1)]
    found = [
        _WithAtmosphere(wcs, of_exposure[i], of_target[j])
        for i, j in ways
        if i < len(of_exposure) and j < len(of_target)
    ]
    if not found:
        return []
    x, y = spread_over(target.shape, 3)
    plain = np.array(wcs(x, y))
    return [
        Registration(bent, method="WCS and atmosphere")
        for bent in found
        if np.any(np.abs(bent(x, y) - plain) > NEGLIGIBLE_PIXELS)
    ]


def _apparent_offsets(exposure: Exposure) -> list[_ApparentOffset]:
    """Return a zero offset and, if the offset is known, its curvature alone and the whole."""
    none = [_ApparentOffset(np.zeros((term_count(DEGREE), 2)), exposure.shape)]
    time = measurements_of(exposure).image.time
    if time is None or exposure.wcs is None:
        return none
    known = conditions(exposure.header, exposure.wcs, time, pointing(exposure))
    if known is None:
        return none
    wcs = exposure.wcs.deepcopy()
    rotation = rotation_to_icrs(wcs)
    x, y = spread_over(exposure.shape, 5)
    true = rotation @ directions(wcs, x, y)
    aberration = known.velocity[:, None] - (known.velocity @ true) * true
    bend = refractivity(WAVELENGTH) * known.toward_zenith(true) + aberration
    # The telescope follows the middle of the field, which turns the whole sky a little.
    middle = len(x) // 2
    turn = np.cross(true[:, middle], bend[:, middle])
    apparent = true + bend - np.cross(turn, true.T).T
    offsets = (pixels(wcs, rotation.T @ (apparent / np.linalg.norm(apparent, axis=0))) - [x, y]).T
    if not np.isfinite(offsets).all():
        return none
    design = field_terms(x, y, exposure.shape, DEGREE)
    whole = np.linalg.lstsq(design, offsets)[0]
    curvature = whole.copy()
    curvature[:3] -= np.linalg.lstsq(design[:, :3], offsets)[0]
    return [
        *none,
        _ApparentOffset(curvature, exposure.shape),
        _ApparentOffset(whole, exposure.shape),
    ]
