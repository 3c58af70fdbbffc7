"""A small square of the difference, and the least-squares fit of a point source to it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from astrozogy._common.arrays import Array, Box, box_around, cut
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.sampling import BLIND
from astrozogy._filter.maps import Maps, Responses

#: The half side of a patch, in FWHM. It holds both places of a star that moved.
PATCH_RADIUS = 3.0
#: A fit stays within so many FWHM of its start, so that it does not run to a neighbour.
LEASH = 0.75
#: It stops at a step of so many FWHM, which changes the flux by 0.01%.
SETTLED = 0.01
MOST_STEPS = 6
#: The share of a source's weight that must fall on good pixels.
LEAST_SEEN = 0.25
#: The orders in x and in y of a stamp and of its five derivatives.
DERIVATIVES = np.array([[0, 1, 0, 2, 1, 0], [0, 0, 1, 0, 1, 2]])
#: Three samples, and the weights that make a value, a slope and a curvature of them.
NUDGES = np.array([[-0.01], [0.0], [0.01]])
DIFFERENCES = np.array([[0, 1, 0], [-50, 0, 50], [1e4, -2e4, 1e4]])


@dataclass(frozen=True, eq=False)
class Patch:
    """The difference about a position. Coordinates are those of the frame."""

    maps: Maps
    box: Box
    values: Array
    #: Where the values count.
    good: Array
    responses: Responses

    @classmethod
    def around(cls, maps: Maps, x: float, y: float, *, saturated: bool = False) -> "Patch":
        """Cut a patch, leaving out the blind pixels unless a saturated source is the subject."""
        box = box_around(x, y, math.ceil(PATCH_RADIUS * maps.fwhm))
        left_out = bits(Flag.NO_DATA) if saturated else BLIND
        good = cut(maps.flags, box, Flag.NO_DATA) & left_out == 0
        values = cut(maps.difference, box).astype(float) * good
        return cls(maps, box, values, good, maps.responses.at(x, y))

    def minus(self, model: Array | float) -> "Patch":
        """Return the patch with a model taken away."""
        return replace(self, values=(self.values - model) * self.good)

    def distances(self, x: float, y: float) -> Array:
        """Return each pixel's distance from a position, in FWHM."""
        return distances(self.box, x, y) / self.maps.fwhm

    def point(self, x: float, y: float, terms: int = 1) -> Array:
        """Return P_D at a position, then as many of its x, y, xx, xy and yy derivatives."""
        return placed(self.responses.psf, self.box, x, y, terms)

    def variance_at(self, x: float, y: float) -> float:
        """Return the white noise per pixel that would give the flux its error at a position.

        Sums of squares over it are chi-squares that allow for every term of equation 25.
        """
        return flux_error_at(self.maps, x, y) ** 2 / beam_area(self.responses)


@dataclass(frozen=True, eq=False)
class Point:
    """A point source fitted to a patch (equation 44)."""

    patch: Patch
    x: float
    y: float
    flux: float
    #: P_D and its five derivatives, as rows over the patch's pixels.
    basis: Array

    @cached_property
    def flux_err(self) -> float:
        """The error of the flux, larger than the map's if some pixels are left out."""
        variance = self.patch.variance_at(self.x, self.y)
        return math.sqrt(variance / (self.basis[0] @ self.basis[0]))

    @property
    def significance(self) -> float:
        """The flux over its error."""
        return self.flux / self.flux_err

    @property
    def model(self) -> Array:
        """The source on the patch."""
        return self.flux * self.basis[0].reshape(self.patch.values.shape)

    @cached_property
    def position_errors(self) -> Array:
        """The errors of x and y that the pixels' noise gives."""
        noise = cut(self.patch.maps.difference_error, self.patch.box).ravel()
        estimators = _solve(self.basis[:3], self.basis[:3])[1:]
        return np.linalg.norm(estimators * noise, axis=1) / abs(self.flux)

    @cached_property
    def sharpness(self) -> tuple[float, float]:
        """The least and the greatest curvature of the flux's peak, over a point source's.

        It is 0 along a ridge, and 2 / (1 + w^2) for a source w times as wide as the PSF.
        """
        xx, xy, yy = (self.basis[3:] @ self.patch.values.ravel() / self.flux).tolist()
        psf_xx, psf_xy, psf_yy = (self.basis[3:] @ self.basis[0]).tolist()
        scale = psf_xx * psf_yy - psf_xy**2
        if scale <= 0:
            return 1.0, 1.0
        mean = (xx * psf_yy + yy * psf_xx - 2 * xy * psf_xy) / (2 * scale)
        spread = math.sqrt(max(mean**2 - (xx * yy - xy**2) / scale, 0))
        return mean - spread, mean + spread


def fit_point(patch: Patch, x: float, y: float, leash: float = LEASH) -> Point | None:
    """Fit flux and position from a start, or return None if there is nothing to fit."""
    position, fwhm = np.array([x, y], float), patch.maps.fwhm
    lowest = np.maximum(position - leash * fwhm, -0.5)
    highest = np.minimum(position + leash * fwhm, np.array(patch.maps.flux.shape[::-1]) - 0.5)
    for _ in range(MOST_STEPS):
        x, y = position.tolist()
        basis = (patch.point(x, y, terms=6) * patch.good).reshape(6, -1)
        projections, weight = basis[:3] @ patch.values.ravel(), basis[0] @ basis[0]
        if projections[0] == 0 or weight * beam_area(patch.responses) < LEAST_SEEN:
            return None
        flux, moments = float(projections[0] / weight), _solve(basis[:3], projections)[1:]
        point = Point(patch, x, y, flux, basis)
        # Gauss-Newton takes the peak to be as curved as the model's, and overshoots a sharper one.
        step = -moments / (flux * max(point.sharpness[1], 0.7))
        moved = np.minimum(np.maximum(position + step, lowest), highest)
        settled, position = abs(moved - position).max() < SETTLED * fwhm, moved
        if settled:
            return replace(point, x=float(moved[0]), y=float(moved[1]))
    return point


def placed(stamp: Array, box: Box, x: float, y: float, terms: int = 1) -> Array:
    """Return a stamp centred on a position in a box, and then its derivatives."""
    of_x, of_y = DERIVATIVES[:, :terms]
    orders = min(terms, 3)
    down, across = _sincs(box[0], y, len(stamp), orders), _sincs(box[1], x, len(stamp), orders)
    return (down @ stamp)[of_y] @ across.transpose(0, 2, 1)[of_x]


def distances(box: Box, x: float, y: float) -> Array:
    """Return the distance of each pixel of a box from a position."""
    rows, columns = (np.arange(side.start, side.stop) for side in box)
    return np.sqrt((rows[:, None] - y) ** 2 + (columns - x) ** 2)


def flux_error_at(maps: Maps, x: float, y: float) -> float:
    """Return the error of the flux at one position, as `sampling.linear` would, but sooner."""
    height, width = maps.flux_error.shape
    x, y = min(max(x, 0), width - 1), min(max(y, 0), height - 1)
    corners = maps.flux_error[int(y) : int(y) + 2, int(x) : int(x) + 2].tolist()
    lower, upper = (row[0] + (row[-1] - row[0]) * (x % 1) for row in (corners[0], corners[-1]))
    return lower + (upper - lower) * (y % 1)


def beam_area(responses: Responses) -> float:
    """Return the pixels over which filtering spreads a unit of light."""
    return float(1 / np.vdot(responses.psf, responses.psf))


def relative_width(across: float, area: float) -> float:
    """Return a width over the PSF's, from its FWHM in the flux and the beam's area."""
    # Both are taken as Gaussian, whose squared widths add.
    return math.sqrt(max(across**2 * math.pi / (2 * math.log(2) * area) - 1, 0))


def _solve(basis: Array, projections: Array) -> Array:
    """Solve normal equations, which a patch with hardly a good pixel makes singular."""
    return np.linalg.solve(basis @ basis.T + 1e-14 * np.eye(len(basis)), projections)


def _sincs(pixels: slice, centre: float, size: int, orders: int) -> Array:
    """Return the matrices that carry an axis of a stamp to some pixels, and differentiate it."""
    lags = np.arange(pixels.start - size // 2, pixels.stop + size // 2) - centre
    kernels = DIFFERENCES[:orders] @ np.sinc(lags + NUDGES)
    return kernels[:, _toeplitz(pixels.stop - pixels.start, size)]


@lru_cache(maxsize=16)
def _toeplitz(rows: int, columns: int) -> Array:
    return np.arange(rows)[:, None] + np.arange(columns)[::-1]
