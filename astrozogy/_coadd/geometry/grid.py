"""The coadd's grid, and the map from it to each frame."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.wcs import WCS, Sip

from astrozogy._coadd.geometry.astrometry import agreed_wcs, best_wcs_frame
from astrozogy._coadd.geometry.placing import inverse
from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._coadd.options import CoaddOptions
from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import InputError
from astrozogy._register.celestial import pixel_angle, wcs_registration
from astrozogy._register.geometry import chained, spread_over, to_target
from astrozogy._register.registration import Registration, translation

#: A mosaic with this many times the pixels of all its frames comes from a wrong WCS.
GREATEST_MOSAIC_RATIO = 100
#: A frame that extends beyond it by less than this many pixels does not enlarge a mosaic.
OVERHANG_PIXELS = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """The pixels of the coadd."""

    shape: Shape
    wcs: WCS | None
    #: The frame by way of which the others are reached, and the map from the grid to it.
    base: RegisteredFrame
    to_base: Registration

    def to_frame(self, placed: RegisteredFrame) -> Registration:
        """Return the map from the grid to a frame."""
        if placed is self.base:
            return self.to_base
        return chained(chained(self.to_base, inverse(self.base)), placed.registration)

    def moved(self, dx: float, dy: float, shape: Shape) -> "Grid":
        """Return a grid of another shape, whose first pixel is at a position on this one."""
        wcs = self.wcs and _shifted(self.wcs, dx, dy)
        return Grid(shape, wcs, self.base, chained(translation(dx, dy), self.to_base))


def make_grid(first: RegisteredFrame, frames: list[RegisteredFrame], options: CoaddOptions) -> Grid:
    """Return the grid that the options ask for."""
    if options.grid == "first":
        return Grid(first.frame.shape, agreed_wcs(first, frames), first, translation())
    own = Grid(first.frame.shape, None, first, translation())
    celestial = [placed for placed in frames if placed.frame.image.wcs is not None]
    if options.grid == "union":
        return _enclosing(
            _celestial_grid(*_optimal_wcs(celestial), celestial) if celestial else own, frames
        )
    if not celestial:
        raise InputError(
            f"A grid was given as a WCS, but none of the frames, from {first.entry.name} on, has a "
            "usable one. Pass grid='first' or 'union'."
        )
    wcs, shape = options.grid
    return _celestial_grid(wcs, shape, celestial)


def _celestial_grid(wcs: WCS, shape: Shape, frames: list[RegisteredFrame]) -> Grid:
    """Return the grid of a WCS, shifted so that the median error of the frames' WCSs is zero."""
    base = best_wcs_frame(frames)
    grid = Grid(shape, wcs, base, wcs_registration(base.frame.image.wcs, wcs))
    errors = []
    for placed in frames:
        x, y = np.divide(placed.frame.shape[::-1], 2)[:, None]
        by_wcs = wcs_registration(wcs, placed.frame.image.wcs)(x, y)
        errors.append(np.ravel(np.subtract(_on_grid(grid, placed, x, y), by_wcs)))
    finite = [error for error in errors if np.isfinite(error).all()]
    dx, dy = np.median(finite, axis=0) if finite else (0, 0)
    return Grid(shape, wcs, base, chained(translation(dx, dy), grid.to_base))


def _optimal_wcs(frames: list[RegisteredFrame]) -> tuple[WCS, Shape]:
    """Return reproject's choice of WCS, for the frames as their stars place them."""
    from reproject.mosaicking import find_optimal_celestial_wcs

    base = best_wcs_frame(frames)
    wcs = base.frame.image.wcs
    own = Grid(base.frame.shape, wcs, base, translation())
    whole = _enclosing(own, frames)
    finest = min(pixel_angle(placed.frame.image.wcs) for placed in frames)
    # The distortion of one frame means nothing far from it.
    plain = whole.wcs.deepcopy()  # type: ignore[union-attr]
    plain.sip = plain.cpdis1 = plain.cpdis2 = plain.det2im1 = plain.det2im2 = None
    if plain.wcs.lngtyp not in ("RA", "GLON") or plain.wcs.radesys == "GAPPT":
        # Reproject knows no other celestial frames.
        return plain, whole.shape
    return find_optimal_celestial_wcs([(whole.shape, plain)], resolution=(finest * u.rad).to(u.deg))


def _enclosing(grid: Grid, frames: list[RegisteredFrame]) -> Grid:
    """Return a grid grown or cut, by whole pixels, to hold every frame."""
    points = np.hstack([_on_grid(grid, p, *spread_over(p.frame.shape)) for p in frames])
    low = np.floor(np.nanmin(points, axis=1) + OVERHANG_PIXELS)
    columns, rows = (
        (np.ceil(np.nanmax(points, axis=1) - OVERHANG_PIXELS) - low + 1).astype(int).tolist()
    )
    if rows * columns > GREATEST_MOSAIC_RATIO * sum(
        np.prod(p.frame.shape, dtype=float) for p in frames
    ):
        raise InputError(
            f"The union of the frames would be {columns} x {rows} pixels, nearly all empty. Check "
            "their WCSs, or pass a grid as (wcs, shape)."
        )
    return grid.moved(low[0], low[1], (rows, columns))


def _on_grid(grid: Grid, placed: RegisteredFrame, x: Array, y: Array) -> Array:
    return np.array(to_target(grid.to_frame(placed), x, y, grid.shape))


def _shifted(wcs: WCS, dx: float, dy: float) -> WCS:
    """Return a WCS whose first pixel is at a position of another, which may be negative."""
    result = wcs.deepcopy()
    result.wcs.crpix = wcs.wcs.crpix - (dx, dy)
    if (sip := wcs.sip) is not None:
        result.sip = Sip(sip.a, sip.b, sip.ap, sip.bp, sip.crpix - (dx, dy))
    result.wcs.set()
    return result
