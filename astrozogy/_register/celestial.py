"""Between pixels and the sky, and registration through two world coordinate systems."""

import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import erfa
import numpy as np
from astropy.units import UnitBase
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array, Shape
from astrozogy._read.units import is_surface_brightness
from astrozogy._register.geometry import ROUND_TRIP_PIXELS, SETTLED_PIXELS, pixel_ratio
from astrozogy._register.registration import Registration

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: A distortion is inverted by fixed-point iteration, which converges slowly near a frame's corners.
MOST_STEPS = 50
#: The values of RADESYS that astropy has a frame for.
_MEAN_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E")
#: Two threads cannot use one WCS at once, and copying it for each call costs more than waiting.
_WCS_LOCK = threading.Lock()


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
    """Return the (n, 2) pixels p that the distortion f takes to `ideal`: p <- p - (f(p) - ideal).

    Astropy's own loop may warn, which no thread can silence safely.
    """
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


def sky_coordinates(wcs: WCS | None, x: ArrayLike, y: ArrayLike) -> "SkyCoord | None":
    """Return the sky positions of pixels, or None without a WCS that is tied to the stars.

    They are in the WCS's own frame if that is a mean equatorial or the Galactic one, else ICRS.
    """
    from astropy.coordinates import SkyCoord

    if wcs is None or (frame := _frame(wcs := wcs.deepcopy())) is None:
        return None
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    with np.errstate(invalid="ignore"):
        longitude, latitude = erfa.c2s(directions(wcs, x.ravel(), y.ravel()).T)
        if _is_apparent(wcs):
            longitude, latitude = _astrometric(longitude, latitude, wcs.wcs.mjdobs)
        places = SkyCoord(
            *np.degrees([longitude, latitude]).reshape(2, *x.shape), unit="deg", frame=frame
        )
    return places if _axes(wcs) in ("RA--", "GLON") else SkyCoord(places.icrs.frame)


def pixel_positions(wcs: WCS | None, places: "SkyCoord") -> Array | None:
    """Return rows of x and y for sky positions, or None where `sky_coordinates` does.

    They are NaN where the WCS does not reach.
    """
    from astropy.coordinates import SkyCoord

    if wcs is None or (frame := _frame(wcs := wcs.deepcopy())) is None:
        return None
    # Only the direction counts: neither a distance nor the attributes of another frame.
    icrs = SkyCoord(places.reshape(-1).icrs.represent_as("unitspherical"), frame="icrs")
    angles = icrs.transform_to(frame).represent_as("unitspherical")
    longitude, latitude = angles.lon.rad, angles.lat.rad
    with np.errstate(invalid="ignore"):
        if _is_apparent(wcs):
            longitude, latitude = _apparent(longitude, latitude, wcs.wcs.mjdobs)
        return pixels(wcs, erfa.s2c(longitude, latitude).T)


def _axes(wcs: WCS) -> str:
    wcs.wcs.set()
    return wcs.wcs.ctype[wcs.wcs.lng][:4]


def _is_apparent(wcs: WCS) -> bool:
    return _axes(wcs) == "RA--" and wcs.wcs.radesys == "GAPPT"


def _frame(wcs: WCS) -> Any:
    """Return the astropy frame of a WCS's axes, if they have one; the ICRS for apparent places.

    Astropy's own choice follows RADESYS alone, and so takes ecliptic axes for equatorial ones.
    """
    from astropy import coordinates
    from astropy.time import Time
    from astropy.wcs.utils import wcs_to_celestial_frame

    axes, system, equinox = _axes(wcs), wcs.wcs.radesys, wcs.wcs.equinox
    if _is_apparent(wcs):
        return coordinates.ICRS() if np.isfinite(wcs.wcs.mjdobs) else None
    if axes == "RA--" and system in _MEAN_SYSTEMS:
        return wcs_to_celestial_frame(wcs)
    if axes == "ELON" and system in _MEAN_SYSTEMS:
        year = equinox if np.isfinite(equinox) else 2000.0
        kind = "byear" if system.startswith("FK4") else "jyear"
        return coordinates.BarycentricMeanEcliptic(equinox=Time(year, format=kind))
    return {"GLON": coordinates.Galactic(), "SLON": coordinates.Supergalactic()}.get(axes)


def _astrometric(ra: Array, dec: Array, mjd: float) -> tuple[Array, Array]:
    """Return the ICRS places of geocentric apparent ones, in radians. No IERS table is needed."""
    parameters, equation_of_origins = erfa.apci13(erfa.DJM0, mjd)
    return erfa.aticq(ra + equation_of_origins, dec, parameters)


def _apparent(ra: Array, dec: Array, mjd: float) -> tuple[Array, Array]:
    """Return the geocentric apparent places of ICRS ones, in radians."""
    parameters, equation_of_origins = erfa.apci13(erfa.DJM0, mjd)
    ra, dec = erfa.atciqz(ra, dec, parameters)
    return ra - equation_of_origins, dec


def _frame_key(wcs: WCS) -> tuple[str, ...]:
    date = wcs.wcs.mjdobs if _is_apparent(wcs) else wcs.wcs.equinox
    return _axes(wcs), wcs.wcs.radesys, str(date)


def rotation_to_icrs(wcs: WCS) -> Array:
    """Return the 3 x 3 rotation that takes a WCS's directions to the ICRS.

    Aberration, in apparent places and in FK4, is a rotation only locally. This one is exact at the
    middle of the frame, or at the reference point if the frame's size is not known.
    """
    if _frame_key(wcs)[:2] == ("RA--", "ICRS"):
        return np.eye(3)
    middle = np.divide(wcs.pixel_shape, 2) if wcs.pixel_shape else wcs.wcs.crpix
    x, y = middle[:, None] + np.array([[0, 1], [0, 0]])
    own, places = directions(wcs, x, y), sky_coordinates(wcs, x, y)
    if places is None or not np.isfinite(own).all():
        # The stars will show how far this is from the truth.
        return np.eye(3)
    return _triad(*places.icrs.cartesian.xyz.value.T).T @ _triad(*own.T)


def _triad(first: Array, second: Array) -> Array:
    """Return the rows of the orthonormal basis that two directions define."""
    normal = np.cross(first, second - first)
    normal /= np.linalg.norm(normal)
    return np.array([first, normal, np.cross(first, normal)])


def surface_brightness_factor(unit: UnitBase, to_image: Registration, shape: Shape) -> float:
    """Return what keeps an image true to its unit, once resampling has conserved its sums.

    That is 1 for a flux per pixel. For a flux per solid angle it is the area of the image's pixels
    over that of the grid's, 1 / |det J|, with J the Jacobian of `to_image` at the grid's middle.
    """
    if not is_surface_brightness(unit):
        return 1.0
    return pixel_ratio(to_image, np.array([shape[1] / 2]), np.array([shape[0] / 2])) ** -2


@dataclass(frozen=True, eq=False)
class _ThroughSky:
    exposure: WCS
    target: WCS
    rotation: Array

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        with _WCS_LOCK, np.errstate(invalid="ignore"):
            x, y = pixels(self.exposure, self.rotation @ directions(self.target, x, y))
        return x, y


def wcs_registration(exposure_wcs: WCS, target_wcs: WCS) -> Registration:
    """Return the map that two celestial WCSs imply, with every distortion that they hold."""
    exposure, target = exposure_wcs.deepcopy(), target_wcs.deepcopy()
    rotation = np.eye(3)
    if _frame_key(exposure) != _frame_key(target):
        rotation = rotation_to_icrs(exposure).T @ rotation_to_icrs(target)
    return Registration(_ThroughSky(exposure, target, rotation), method="WCS")
