"""The noise that colour-dependent refraction adds (section 8.6)."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.hooks import NoiseTerm, hookimpl
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._noise.tile import Tile
from astrozogy._read.headers import text
from astrozogy._register.atmosphere import pointing, refractivity
from astrozogy._register.celestial import pixels, rotation_to_icrs
from astrozogy._register.site import Site, conditions

#: The rough middle and width of each band, in nanometres.
BANDS = {
    "u": (355, 60), "g": (475, 140), "r": (622, 140), "i": (763, 150), "z": (880, 120),
    "y": (990, 100), "U": (365, 65), "B": (440, 95), "V": (550, 90), "R": (650, 150),
    "I": (800, 150), "Z": (880, 120), "Y": (1020, 110), "clear": (600, 400),
}  # fmt: skip
#: The spectra of field stars go as a power of wavelength, and the power scatters by about this.
SLOPE_SCATTER = 1.5


@dataclass(frozen=True, kw_only=True)
class ColourRefraction:
    """A noise term for the dipoles that refraction leaves on stars of unusual colour.

    The atmosphere refracts a blue star more than a red one. Registration removes the mean, and
    each star keeps a shift along a known direction. The time, site and band predict its rms, and
    the static stars then correct that. An image whose time or site is unknown, such as a deep
    reference, counts as taken at the zenith. Its name as an installed plugin is
    ``colour-refraction``.

    Parameters
    ----------
    site : astropy.coordinates.EarthLocation, optional
        Where both images were taken, in place of the headers' site.
    times : pair of astropy.time.Time, optional
        When the new image and the reference were taken. None keeps a header's time.
    band : str, optional
        One of ugrizy, UBVRIZY or ``"clear"``, in place of the headers' filter.
    angle : float, optional
        The direction of the shifts, in degrees from the products' x axis toward their y axis.
        With it, no WCS, time or site is needed.
    rms : float, optional
        The rms of the shifts, in pixels. It is used as given, and not corrected on the stars.
    """

    site: Any = None
    times: Any = (None, None)
    band: str | None = None
    angle: float | None = None
    rms: float | None = None

    def __post_init__(self) -> None:
        def number(value: Any, least: float) -> bool:
            return value is None or (isinstance(value, Real) and least <= float(value) < np.inf)

        pair = isinstance(self.times, tuple | list) and len(self.times) == 2
        times = pair and all(time is None or hasattr(time, "jd1") for time in self.times)
        for option, right, remedy in (
            ("site", self.site is None or hasattr(self.site, "geodetic"), "an EarthLocation"),
            ("times", times, "a pair of Time, for the new image and the reference"),
            ("band", self.band in (None, *BANDS), f"one of {', '.join(BANDS)}"),
            ("angle", number(self.angle, -360), "a number of degrees"),
            ("rms", number(self.rms, 0), "a number of pixels, 0 or more"),
        ):
            if not right:
                value = getattr(self, option)
                raise InputError(f"ColourRefraction cannot use {option}={value!r}. Pass {remedy}.")

    @hookimpl
    def astrozogy_noise_terms(self, new: Exposure, reference: Exposure) -> list[NoiseTerm]:
        """Return the term for a pair."""
        if self.angle is not None:
            angle = np.radians(self.angle)
            # With no prediction, start from the order of size that such shifts have.
            return [_RefractionTerm(self.rms, shift=0.1 * np.array([np.cos(angle), np.sin(angle)]))]
        located = [exposure for exposure in (new, reference) if exposure.wcs is not None]
        if not located:
            raise _unknown(new, reference, "a celestial WCS")
        toward = pointing(located[0])
        ours, theirs = (
            self._scatter(exposure, time, toward)
            for exposure, time in zip((new, reference), self.times, strict=True)
        )
        if not (ours.any() or theirs.any()):
            raise _unknown(new, reference, "a time and site at which the field was up")
        return [_RefractionTerm(self.rms, on_sky=np.column_stack([toward, toward + ours - theirs]))]

    def _scatter(self, exposure: Exposure, time: Any, toward: Array) -> Array:
        """Return how a star one sigma bluer than the rest is displaced, as an ICRS vector."""
        site = None
        if self.site is not None:
            longitude, latitude, height = self.site.geodetic
            site = Site(longitude.deg, latitude.deg, height.to_value("m"))
        time = measurements_of(exposure).image.time if time is None else time
        known = conditions(exposure.header, exposure.wcs, time, toward, site)
        if known is None:
            return np.zeros(3)
        middle, width = BANDS[self.band or _band(exposure)]
        change = SLOPE_SCATTER * width**2 / (12 * middle)
        dispersion = refractivity(middle - change / 2) - refractivity(middle + change / 2)
        return dispersion * known.toward_zenith(toward[:, None])[:, 0]


def _band(exposure: Exposure) -> str:
    """Return the band of a filter named as ``V``, ``ZTF_g``, ``rp`` or ``i DECam``."""
    name = text(exposure.header, "FILTER", "BAND", "FILTER1", "FILTNAM")
    words = (re.fullmatch(r"(.)[pcs]?", word) for word in re.split(r"[^A-Za-z]+", name))
    return next((word[1] for word in words if word and word[1] in BANDS), "clear")


def _unknown(new: Exposure, reference: Exposure, what: str) -> InputError:
    return InputError(
        f"The direction of refraction is unknown, as neither {new.name} nor {reference.name} has "
        f"{what}. Pass ColourRefraction(site=, times=) for images with a WCS, or angle=."
    )


@dataclass(eq=False)
class _RefractionTerm:
    rms: float | None
    #: The predicted rms shift along x and y, or else two directions that far apart.
    shift: Array | None = None
    on_sky: Array | None = None
    name = "colour_refraction"

    @property
    def expected_size(self) -> float | None:
        """The fitted size is the rms shift over the predicted one."""
        return 1.0 if self.rms is None else None

    def variance(self, tile: Tile) -> Array:
        """Return equations 30 and 32 for shifts along one direction."""
        if self.shift is None:
            self.shift = self._on_grid(tile)
        dx, dy = self.shift.tolist()
        along_x, along_y = tile.score_static_gradient
        scale = 1 if self.rms is None else self.rms / (abs(complex(dx, dy)) or 1)
        slope = scale * (dx * along_x + dy * along_y)
        down, across = np.gradient(slope) if min(tile.shape) > 1 else (0, 0)
        # Between blended stars the slopes cancel, but their own shifts do not. The sum of their
        # squares there is about the light times its curvature.
        saddle = tile.score_point_like * np.maximum(scale * (dx * across + dy * down), 0)
        return np.maximum(slope**2, saddle)

    def _on_grid(self, tile: Tile) -> Array:
        if (wcs := tile.wcs) is None:
            raise InputError("The grid of the products has no WCS. Choose the other grid=.")
        ends = pixels(wcs, rotation_to_icrs(wcs).T @ self.on_sky)
        return ends[:, 1] - ends[:, 0]
