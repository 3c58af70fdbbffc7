"""Registration through two world coordinate systems."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from astrozogy._common.arrays import Array
from astrozogy._register.registration import Registration

#: Far from its frame a distortion polynomial has no inverse, or a false one. A position counts
#: only if it leads back to within this many pixels of where it came from.
ROUND_TRIP_PIXELS = 0.01
#: The inverse is sought in at most so many steps, until they are this small.
MOST_STEPS, SETTLED_PIXELS = 50, 1e-5


def directions(wcs: WCS, x: Array, y: Array) -> Array:
    """Return unit vectors, as three rows, toward pixels in the WCS's own celestial frame."""
    world = np.radians(wcs.all_pix2world(x, y, 0))
    longitude, latitude = world[wcs.wcs.lng], world[wcs.wcs.lat]
    across = np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def pixels(wcs: WCS, vectors: Array) -> Array:
    """Return rows of x and y for directions, with NaN where the WCS does not reach."""
    result = np.full((2, vectors.shape[1]), np.nan)
    known = np.isfinite(vectors).all(axis=0)
    if not known.any():
        return result
    u, v, w = vectors[:, known]
    world = np.degrees([np.arctan2(v, u), np.arctan2(w, np.hypot(u, v))])
    with np.errstate(all="ignore"):
        x, y = _distorted(wcs, wcs.wcs_world2pix(world[[wcs.wcs.lng, wcs.wcs.lat]].T, 0)).T
        miss = np.linalg.norm(directions(wcs, x, y) - vectors[:, known], axis=0)
    result[:, known] = np.where(miss < ROUND_TRIP_PIXELS * pixel_angle(wcs), [x, y], np.nan)
    return result


def _distorted(wcs: WCS, ideal: Array) -> Array:
    """Invert the distortion. Astropy's own loop may warn, which no thread can silence safely."""
    found = ideal
    for _ in range(MOST_STEPS if wcs.has_distortion else 0):
        step = wcs.pix2foc(found, 0) - ideal
        found = found - step
        if not np.any(abs(step) > SETTLED_PIXELS):
            break
    return found


def pixel_angle(wcs: WCS) -> float:
    """Return the side of a pixel near the reference point, in radians."""
    x, y = wcs.wcs.crpix[:, None] + np.array([[0, 1, 0], [0, 0, 1]])
    origin, right, up = directions(wcs, x, y).T
    return float(np.sqrt(np.linalg.norm(np.cross(right - origin, up - origin))))


def _frame_key(wcs: WCS) -> tuple[str, str, str]:
    return wcs.wcs.ctype[wcs.wcs.lng][:4], wcs.wcs.radesys, str(wcs.wcs.equinox)


def rotation_to_icrs(wcs: WCS) -> Array:
    """Return the matrix that takes a WCS's directions to the ICRS."""
    if _frame_key(wcs)[:2] == ("RA--", "ICRS"):
        return np.eye(3)
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import wcs_to_celestial_frame

    try:
        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=wcs_to_celestial_frame(wcs))
    except ValueError:
        # Apparent places and the like: the stars will show how far that is from the truth.
        return np.eye(3)
    # FK4 is a rotation only to a third of an arcsecond, so take the nearest one.
    left, _, right = np.linalg.svd(axes.icrs.cartesian.xyz.value)
    return left @ right


@dataclass(frozen=True, eq=False)
class _ThroughTheSky:
    exposure: WCS
    target: WCS
    rotation: Array

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        # A WCS cannot be shared between threads.
        exposure, target = self.exposure.deepcopy(), self.target.deepcopy()
        with np.errstate(invalid="ignore"):
            x, y = pixels(exposure, self.rotation @ directions(target, x, y))
        return x, y


def wcs_registration(exposure_wcs: WCS, target_wcs: WCS) -> Registration:
    """Return the map that two celestial WCSs imply, with every distortion that they hold."""
    exposure, target = exposure_wcs.deepcopy(), target_wcs.deepcopy()
    exposure.wcs.set()
    target.wcs.set()
    rotation = np.eye(3)
    if _frame_key(exposure) != _frame_key(target):
        rotation = rotation_to_icrs(exposure).T @ rotation_to_icrs(target)
    return Registration(_ThroughTheSky(exposure, target, rotation), method="WCS")
