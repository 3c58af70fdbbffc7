"""A frame on the coadd's grid and flux scale."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from astrozogy._coadd.geometry.cells import CELL, Cells, cells_under
from astrozogy._coadd.geometry.grid import Grid
from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._coadd.inputs.store import FrameStore, InMemory, StampCache, Stored
from astrozogy._common.arrays import Array, Box, Shape, bands, box_shape, clip, cut, within
from astrozogy._common.errors import InputError
from astrozogy._common.flags import OUTSIDE, Flag, bits
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.smoothing import enlarged
from astrozogy._core.subtraction import transform_floor
from astrozogy._match.model import MEASURED_FLOOR
from astrozogy._register.alignment import align
from astrozogy._register.geometry import chained, footprint, overlap, spread_over
from astrozogy._register.mesh import Mesh
from astrozogy._register.registration import Registration, translation
from astrozogy._register.resampling.psfs import TurnedPSF

#: A layer's background offset is linear between nodes this many pixels apart.
OFFSET_STEP = 8
#: The resampler's last taps reach this many pixels beyond what it flags as saturated.
RINGING_PIXELS = 2

_INTERPOLATED = bits(Flag.INTERPOLATED)


@dataclass(eq=False)
class Layer:
    """One frame, resampled onto the part of the grid that it touches."""

    placed: RegisteredFrame
    #: From the grid's pixels to the frame's own.
    registration: Registration
    #: That part, which starts at the corner of a cell.
    box: Box
    stored: Stored
    #: Over the box.
    psf: PSF
    #: Brings the stored pixels to the coadd's flux scale.
    factor: float
    cells: Cells
    stamps: StampCache
    #: Its background minus that of the other frames, at nodes from the corner of the box.
    background_offset: Array | None = None
    #: The cells in which it is left out, since it is far noisier there than its weight implies.
    noisy: Array | None = None
    #: The rows and columns of its outliers, on the grid, tile by tile.
    rejected: list[Array] = field(default_factory=list)

    @property
    def cell_box(self) -> Box:
        """Where its cells lie among those of the grid."""
        return cells_under(self.box)

    @cached_property
    def mesh(self) -> Mesh:
        """The map from its box to the frame's own pixels, quick to evaluate."""
        rows, columns = self.box
        registration = chained(translation(columns.start, rows.start), self.registration)
        return Mesh.of(registration, box_shape(self.box))

    @cached_property
    def weight(self) -> float:
        """Its typical F^2 / sigma^2."""
        return float(np.median(self.cells.weight[self.cells.covered > 0]))

    @cached_property
    def central_psf(self) -> Array:
        """The PSF in the middle of its box."""
        y, x = ((side.stop - side.start - 1) / 2 for side in self.box)
        return self.psf.at(x, y)

    @cached_property
    def fwhm(self) -> float:
        """That PSF's width."""
        return fwhm_of(self.central_psf)

    @cached_property
    def floor(self) -> float:
        """The level down to which its PSF's transform can be trusted."""
        return max(transform_floor(self.central_psf), MEASURED_FLOOR if self.psf.error else 0)

    def psf_at(self, x: float, y: float) -> Array:
        """Return the PSF near a position on the grid."""
        if not self.psf.varies:
            return self.central_psf
        y, x = (
            min(max(place, side.start), side.stop - 1) - side.start
            for place, side in zip((y, x), self.box, strict=True)
        )
        return self.stamps.at(self.psf, float(x), float(y))

    def background_at(self, rows: Array, columns: Array) -> Array:
        """Return the background that was subtracted, at some rows and columns of its box."""
        x, y, area = self.mesh.at(columns, rows)
        return self.placed.frame.background.at(x, y) * area * self.factor

    def touches(self, box: Box) -> bool:
        """Return whether it has data in any cell that a box of the grid reaches."""
        cells = clip(cells_under(within(box, self.box)), self.cells.covered.shape)
        return bool(self.cells.covered[cells].any())

    def cut(self, box: Box) -> tuple[Array, Array, Array]:
        """Return copies of the pixels, variance and flags in a box of the grid."""
        local = within(box, self.box)
        *stored, flags = self.stored.planes
        inside = clip(local, flags.shape)
        blank = np.empty if inside == local else np.zeros
        pixels, variance = images = blank((2, *box_shape(box)), np.float32)
        for image, plane, factor in zip(images, stored, (self.factor, self.factor**2), strict=True):
            np.multiply(plane[inside], np.float32(factor), out=image[within(inside, local)])
        if self.background_offset is not None:
            rows, columns = ((np.arange(s.start, s.stop) + 0.5) / OFFSET_STEP for s in local)
            pixels -= enlarged(self.background_offset, rows, columns)
        flags = cut(flags, local, OUTSIDE)
        if self.noisy is not None:
            down, across = (np.arange(s.start, s.stop) // CELL for s in local)
            noisy = self.noisy.take(down, 0, mode="clip").take(across, 1, mode="clip")
            flags |= _INTERPOLATED * noisy
        return pixels, variance, flags


def make_layer(
    placed: RegisteredFrame, grid: Grid, factor: float, store: FrameStore
) -> Layer | None:
    """Resample a frame, and free the original. Return None if it has no data on the grid."""
    registration = grid.to_frame(placed)
    box = _bounds(registration, placed.frame.shape, grid.shape)
    rows, columns = box
    shape = box_shape(box)
    if not (min(shape) and overlap(registration, placed.frame.shape, grid.shape)[0].size):
        return None
    original = placed.frame.frame()
    try:
        frame = align(
            original, chained(translation(columns.start, rows.start), registration), shape
        )
    except InputError:
        return None
    cells = Cells.of(frame, factor)
    if not cells.covered.any():
        return None
    stored = placed.frame.stored
    if frame is not original:
        if not isinstance(frame.psf, TurnedPSF):
            _flag_ringing(frame.flags)
        stored = store.keep(frame, in_memory=isinstance(stored, InMemory))
    # Nothing needs the frame on its own grid again.
    placed.frame.stored, placed.frame.reopen = stored, None
    return Layer(placed, registration, box, stored, frame.psf, factor, cells, store.stamps)


def _flag_ringing(flags: Array) -> None:
    """Flag where resampling rings about the steep edges of saturated pixels and bleed trails."""
    for band in bands(flags.shape):
        if np.bitwise_or.reduce(flags[band], axis=None) & bits(Flag.SATURATED):
            rows, columns = np.nonzero(flags[band] & bits(Flag.SATURATED))
            for dy, dx in product(range(-RINGING_PIXELS, RINGING_PIXELS + 1), repeat=2):
                near = band.start + rows + dy, columns + dx
                flags.flat[np.ravel_multi_index(near, flags.shape, "clip")] |= _INTERPOLATED


def _bounds(registration: Registration, frame: Shape, grid: Shape) -> Box:
    """Return a box of whole cells that holds all of a frame that is on the grid."""
    x, y = footprint(registration, frame, grid)
    # Where the map is not defined at every point, the frame could be anywhere.
    if len(x) < spread_over(frame)[0].size:
        return slice(0, grid[0]), slice(0, grid[1])
    rows, columns = (
        slice(CELL * int((side.min() - 2) // CELL), CELL * int((side.max() + 2) // CELL + 1))
        for side in (y, x)
    )
    return clip((rows, columns), grid)
