"""A frame on the coadd's grid and flux scale."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product

import numpy as np

from astrozogy._coadd.geometry.grid import Grid
from astrozogy._coadd.inputs.frames import Placed
from astrozogy._coadd.inputs.store import InMemory, StampCache, Store, Stored
from astrozogy._common.arrays import Array, Box, Shape, bands, clip, cut, within
from astrozogy._common.errors import InputError
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF, fwhm_of
from astrozogy._common.smoothing import enlarged
from astrozogy._common.threads import thread_map
from astrozogy._core.fourier import frequencies
from astrozogy._core.subtraction import transform_floor
from astrozogy._match.model import MEASURED_FLOOR
from astrozogy._register.alignment import align
from astrozogy._register.geometry import chained, footprint, jacobian, overlap
from astrozogy._register.mesh import Mesh
from astrozogy._register.registration import Registration, translation
from astrozogy._register.resampling import lanczos
from astrozogy._register.resampling.psfs import TurnedPSF

#: The sky's level and noise are followed on cells of this side, counted from the grid's corner.
CELL = 32
#: A layer's background offset is linear between nodes this many pixels beyond.
OFFSET_STEP = 8
#: A cell's noise is the median of the variance at every so many pixels.
NOISE_STRIDE = 8
#: A cell shows the sky's level if less than this share of it is unusable.
GREATEST_MASKED_SHARE = 0.1
#: What an unusable pixel counts for in the weights: just enough that its rough value is kept.
UNUSABLE_WEIGHT = 1e-3
#: Noise is not whitened beyond this share of its power.
LEAST_NOISE_POWER = 0.05
#: Nor is that of a frame whose stars are about this narrow, since their aliased light would ring.
ALIASED_FWHM = 1.9
#: Resampling only drains the finest noise while the pixels are this nearly of one size.
SIMILAR_PIXELS = 1.25
#: What it leaves is tabulated at these frequencies, and at so many phases across a pixel.
KNOTS, PHASE_STEPS = np.linspace(0, 0.5, 26), 128
#: The resampler's last taps reach this many pixels beyond what it flags as saturated.
RINGING_PIXELS = 2

OUTSIDE = Flag.NO_DATA | Flag.UNUSABLE
_INTERPOLATED = bits(Flag.INTERPOLATED)


@dataclass(frozen=True, eq=False)
class Cells:
    """A layer binned in cells, on the coadd's flux scale."""

    #: The mean of the pixels. NaN unless the layer covers nearly the whole cell.
    light: Array
    #: One over the sky's variance.
    weight: Array
    #: The share of the pixels that can be used. Zero only if none has data.
    covered: Array


@dataclass(eq=False)
class Layer:
    """One frame, resampled onto the part of the grid that it touches."""

    placed: Placed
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
    #: What its sky has beyond that of the other frames, at nodes from the corner of the box.
    background_offset: Array | None = None
    #: The cells in which it is so much noisier than its weight supposes that it is left out.
    noisy: Array | None = None
    #: The rows and columns of its outliers, on the grid, tile by tile.
    rejected: list[Array] = field(default_factory=list)

    @property
    def cell_box(self) -> Box:
        """Where its cells lie among those of the grid."""
        rows, columns = (slice(side.start // CELL, -(-side.stop // CELL)) for side in self.box)
        return rows, columns

    @cached_property
    def mesh(self) -> Mesh:
        """The map from its box to the frame's own pixels, quick to evaluate."""
        rows, columns = self.box
        registration = chained(translation(columns.start, rows.start), self.registration)
        return Mesh.of(registration, (rows.stop - rows.start, columns.stop - columns.start))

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
        """Return the background that the frame lost, where rows and columns of its box cross."""
        x, y, area = self.mesh.at(columns, rows)
        return self.placed.frame.background.at(x, y) * area * self.factor

    def touches(self, box: Box) -> bool:
        """Return whether it has data in any cell that a box of the grid reaches."""
        rows, columns = (slice(s.start // CELL, -(-s.stop // CELL)) for s in within(box, self.box))
        return bool(self.cells.covered[clip((rows, columns), self.cells.covered.shape)].any())

    def cut(self, box: Box) -> tuple[Array, Array, Array]:
        """Return copies of the pixels, variance and flags in a box of the grid."""
        local = within(box, self.box)
        *stored, flags = self.stored.planes
        inside = clip(local, flags.shape)
        blank = np.empty if inside == local else np.zeros
        pixels, variance = images = blank((2, *(s.stop - s.start for s in box)), np.float32)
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

    def noise_amplitude(self, grid: Shape) -> Array | float:
        """Return the amplitude spectrum that resampling has given to white noise.

        Its square is |T(f_x)|^2 |T(f_y)|^2, with T the Lanczos kernel's transfer function along the
        frame's own axes, averaged over the phases in use. A floor keeps the division by it safe.
        """
        if self._noise_powers is None:
            return 1.0
        to_own, along_x, along_y = self._noise_powers
        f_x, f_y = frequencies(grid)
        own_x, own_y = (abs(row[0] * f_x + row[1] * f_y) for row in to_own)
        power = np.interp(own_x, KNOTS, along_x) * np.interp(own_y, KNOTS, along_y)
        least = max(LEAST_NOISE_POWER, (ALIASED_FWHM / self.placed.frame.fwhm) ** 8)
        return np.sqrt(np.hypot(power, least) / np.hypot(1, least)).astype(np.float32)

    @cached_property
    def _noise_powers(self) -> tuple[Array, Array, Array] | None:
        """The map to the frame's own frequencies, and the power that is left along its axes."""
        rows, columns = self.box
        # Irrational steps meet every phase, whatever the map.
        down, across = np.outer([0.7548777, 0.5698403], np.arange(1, 33)) % 1
        y, x = (
            np.floor(s.start + t * (s.stop - s.start)) for s, t in ((rows, down), (columns, across))
        )
        phases = np.array(self.registration(x, y))
        known = np.isfinite(phases).all(axis=0)
        if not known.any() or self.registration.resampling == "adaptive":
            return None
        matrix = jacobian(self.registration, x[known][:1], y[known][:1])[0]
        if not 1 / SIMILAR_PIXELS**2 < abs(np.linalg.det(matrix)) < SIMILAR_PIXELS**2:
            return None
        along_x, along_y = (
            np.mean([_power_left(step) for step in steps], axis=0)
            for steps in np.rint(phases[:, known] % 1 * PHASE_STEPS).tolist()
        )
        return np.linalg.inv(matrix).T, along_x, along_y


@cache
def _power_left(step: float) -> Array:
    """Return the power at `KNOTS` that is left after a shift by so many steps of phase."""
    return abs(lanczos.transfer(KNOTS, step / PHASE_STEPS)) ** 2


def make_layer(placed: Placed, grid: Grid, factor: float, store: Store) -> Layer | None:
    """Resample a frame, and let go of the original. Return None if it has no data on the grid."""
    registration = grid.to_frame(placed)
    box = _bounds(registration, placed.frame.shape, grid.shape)
    rows, columns = box
    shape = rows.stop - rows.start, columns.stop - columns.start
    if not (min(shape) and overlap(registration, placed.frame.shape, grid.shape)[0].size):
        return None
    original = placed.frame.frame()
    try:
        frame = align(
            original, chained(translation(columns.start, rows.start), registration), shape
        )
    except InputError:
        return None
    cells = _cells(frame, factor)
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
    if len(x) < 81:
        return slice(0, grid[0]), slice(0, grid[1])
    rows, columns = (
        slice(CELL * int((side.min() - 2) // CELL), CELL * int((side.max() + 2) // CELL + 1))
        for side in (y, x)
    )
    return clip((rows, columns), grid)


def _cells(frame: Frame, factor: float) -> Cells:
    starts = np.arange(0, frame.shape[1], CELL)
    widths = np.diff(starts, append=frame.shape[1])

    def means(values: Array) -> Array:
        return np.add.reduceat(values.sum(axis=0, dtype=np.float32), starts) / widths / len(values)

    def strip(rows: slice) -> Array:
        flags, light = frame.flags[rows], means(frame.pixels[rows])
        if not np.bitwise_or.reduce(flags, axis=None) & bits(OUTSIDE):
            return np.array([light, np.ones(len(starts))])
        outside, unusable = (means(flags & bits(each) > 0) for each in (Flag.NO_DATA, OUTSIDE))
        covered = 1 - unusable + UNUSABLE_WEIGHT * (unusable - outside)
        light /= np.where(unusable < GREATEST_MASKED_SHARE, 1 - outside, np.nan)
        return np.array([light, covered])

    strips = bands(frame.shape, CELL * frame.shape[1])
    light, covered = np.swapaxes(thread_map(strip, strips), 0, 1)
    variance = _sky_variance(frame, light.shape) * factor**2
    return Cells(*np.array([light * factor, 1 / variance, covered], np.float32))


def _sky_variance(frame: Frame, shape: Shape) -> Array:
    """Return the median variance of each cell, or the frame's where a cell shows none."""
    thin = np.s_[::NOISE_STRIDE, ::NOISE_STRIDE]
    side = CELL // NOISE_STRIDE
    values = np.where(frame.flags[thin] & bits(OUTSIDE), np.inf, frame.variance[thin])
    padded = cut(values, (slice(0, side * shape[0]), slice(0, side * shape[1])), np.inf)
    cells = np.sort(
        padded.reshape(shape[0], side, shape[1], side).swapaxes(1, 2).reshape(*shape, -1)
    )
    middle = np.isfinite(cells).sum(axis=-1, keepdims=True) // 2
    medians = np.take_along_axis(cells, middle, axis=-1)[..., 0].astype(float)
    known = np.isfinite(medians)
    return np.where(
        known, medians, np.median(medians[known] if known.any() else frame.variance[thin])
    )
