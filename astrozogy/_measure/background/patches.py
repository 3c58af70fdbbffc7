"""A bounded sample of a frame in small squares, from which sky and noise are measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from astrozogy._common.arrays import Array, Shape, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.statistics import median, row_medians
from astrozogy._read.image import Image

#: The side of a patch, and of a cell of the sky and noise meshes, in pixels.
PATCH, CELL = 8, 64
#: Cells grow on frames that would have more than this along a side.
MOST_CELLS = 64
#: Patches tile the frame up to this many, and thin out beyond.
MOST_PATCHES = 10_000
#: What is typical of a patch is judged on about this many.
FEW_PATCHES = 1024
#: Poisson noise is far from Gaussian where this share of the pixels is empty: below two photons.
FEW_PHOTONS_SHARE = 0.14
#: The gain and saturation are judged on stamps of this radius about so many bright spots.
SPOT_RADIUS, MOST_SPOTS = 10, 150


@dataclass(frozen=True, eq=False)
class PatchGrid:
    """Where the patches of a frame lie: a whole number of them in each cell of a mesh."""

    shape: Shape
    cells: Shape
    #: The first row, and the first column, of each patch.
    rows: Array
    columns: Array

    @classmethod
    def over(cls, shape: Shape) -> "PatchGrid":
        """Lay patches evenly over a frame. On a small one they overlap."""
        size = max(CELL, (shape[0] * shape[1]) ** 0.5 / MOST_CELLS)
        cells = max(1, round(shape[0] / size)), max(1, round(shape[1] / size))
        across = int(np.clip((MOST_PATCHES / (cells[0] * cells[1])) ** 0.5, 3, CELL // PATCH))
        starts = []
        for pixels, count in zip(shape, cells, strict=True):
            middles = (np.arange(count * across) + 0.5) * pixels / (count * across)
            starts.append(np.rint(middles - PATCH / 2).clip(0, max(pixels - PATCH, 0)).astype(int))
        return cls(shape, cells, *starts)

    @property
    def patch(self) -> Shape:
        """The rows and columns of one patch."""
        return min(PATCH, self.shape[0]), min(PATCH, self.shape[1])

    @property
    def middles(self) -> tuple[Array, Array]:
        """The middle row, and the middle column, of each patch."""
        return self.rows + self.patch[0] // 2, self.columns + self.patch[1] // 2

    def sample(self, image: Array) -> Array:
        """Return a copy of an image's patches, with the pixels of each along the last axis."""
        squares = sliding_window_view(image, self.patch)[self.rows[:, None], self.columns]
        return squares.reshape(len(self.rows), len(self.columns), -1)

    def by_cell(self, values: Array) -> Array:
        """Regroup what is known for each patch, with all of one cell along the last axis."""
        split = values.reshape(self.cells[0], len(self.rows) // self.cells[0], self.cells[1], -1)
        return split.swapaxes(1, 2).reshape(*self.cells, -1)


@dataclass(frozen=True, eq=False)
class PatchSample:
    """The pixels of the patches, and their power at several scales."""

    grid: PatchGrid
    #: Float32 of shape (rows, columns, pixels), NaN where bad.
    #: The image's values are ``origin + unit * values``.
    values: Array
    origin: float
    unit: float

    @classmethod
    def of(cls, image: Image) -> "PatchSample":
        """Sample an image, without the pixels that it declares bad."""
        grid = PatchGrid.over(image.data.shape)
        sample = grid.sample(image.data)
        sample = sample.astype(np.result_type(sample.dtype, np.float32).type, copy=False)
        np.copyto(sample, np.nan, where=bad_pixels(image, grid.sample))

        # Values of any magnitude are brought into the range where float32 can square them.
        flat, step = sample.ravel(), sample.size // 4096 | 1
        few, following = flat[:-1:step], flat[1::step]
        # A value that fills most of the frame says nothing of the scale of the rest.
        few = few[np.isfinite(few) & (few != following)]
        few = (few if few.size > 1 else flat[np.isfinite(flat)]).astype(float)
        origin = median(few) if few.size else 0.0
        distances = abs(few[few != origin] - origin)
        unit = median(distances) if distances.size else abs(origin) or 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            sample -= origin
            sample /= unit
            values = sample.astype(np.float32, copy=False)
        if not -1e15 < np.fmin.reduce(values, None) <= np.fmax.reduce(values, None) < 1e15:
            values[abs(values) > 1e15] = np.nan
        return cls(grid, values, origin, unit)

    def without(self, mask: Array) -> "PatchSample":
        """Return the patches less the pixels of a mask on the whole frame."""
        values = self.values.copy()
        values[self.grid.sample(mask)] = np.nan
        return replace(self, values=values)

    def minus(self, model: Callable[[Array, Array], Array]) -> "PatchSample":
        """Return the patches less a model, which gives values where rows and columns cross."""
        grid, (height, width) = self.grid, self.grid.patch
        rows, columns = grid.rows[:, None] + range(height), grid.columns[:, None] + range(width)
        values = model(rows.ravel(), columns.ravel()).reshape(len(rows), height, -1, width)
        values = values.swapaxes(1, 2).reshape(self.values.shape) / self.unit
        return replace(self, values=self.values - values.astype(np.float32))

    def few(self, values: Array) -> Array:
        """Return rows of what is known for each patch, for an even sample of the patches."""
        count = len(self.grid.rows) * len(self.grid.columns)
        return values.reshape(count, -1)[:: count // FEW_PATCHES | 1]

    @cached_property
    def means(self) -> Array:
        """The mean of each patch, in the image's units."""
        size = self.values.shape[-1]
        return self.origin + self.unit * (self.values @ np.full(size, 1 / size, "f4")).astype(float)

    @cached_property
    def powers(self) -> dict[str, Array]:
        """For each band of `modes`, the mean square of its modes in each patch."""
        basis, bands = modes(self.grid.patch)
        squares = self.values.reshape(-1, len(basis)) @ basis
        squares *= squares
        averages = np.array([chosen / chosen.sum() for chosen in bands.values()], np.float32)
        powers = (averages @ squares.T).astype(float) * self.unit**2
        return dict(zip(bands, powers.reshape(-1, *self.values.shape[:2]), strict=True))

    @cached_property
    def varied(self) -> Array:
        """Those of `few` patches that are not constant, with their median where they are bad."""
        rows = self.few(self.values)
        if np.isnan(rows).any():
            rows = np.where(np.isnan(rows), row_medians(rows)[:, None], rows)
        return rows[(rows != rows[:, :1]).any(axis=1) & np.isfinite(rows[:, 0])]

    @cached_property
    def empty_share(self) -> float:
        """The share of a typical patch's pixels that have its lowest value.

        In an image of photon counts it is exp(-sky): the chance that a pixel caught none.
        """
        lowest = self.varied == self.varied.min(axis=1, keepdims=True)
        return median(lowest.mean(axis=1)) if len(lowest) else 0.0

    @property
    def has_few_photons(self) -> bool:
        """Whether the sky is single photons among empty pixels, whose noise has a long tail."""
        return self.empty_share > FEW_PHOTONS_SHARE and self.grid.patch == (PATCH, PATCH)


def bad_pixels(image: Image, part: Callable[[Array], Array]) -> Array:
    """Return which pixels an image declares bad, in the part that a function cuts from an array."""
    bad = np.zeros((), bool)
    if image.mask is not None:
        bad = bad | part(image.mask)
    if image.flags is not None:
        bad = bad | (part(image.flags) & bits(Flag.UNUSABLE | Flag.NO_DATA) != 0)
    if image.uncertainty is not None:
        bad = bad | (part(image.uncertainty) == (0 if image.uncertainty_power < 0 else np.inf))
    return bad


def spot_stamps(image: Image, x: Array, y: Array) -> Array:
    """Return stamps of an image as it was given, about whole pixels: NaN if bad or beyond it."""
    values = stamps(image.data, x, y, SPOT_RADIUS).astype(float)
    mask = np.broadcast_to(False, image.data.shape) if image.mask is None else image.mask
    values[stamps(mask, x, y, SPOT_RADIUS, fill=True) | np.isinf(values)] = np.nan
    return values


@cache
def modes(patch: Shape) -> tuple[Array, dict[str, Array]]:
    """Return orthonormal patterns, of shape (pixels, modes), and which of them make each band.

    White noise has its own variance in each. They are products of discrete orthogonal polynomials,
    so each is blind to any sky that is smoother than itself. The "coarse" band is on the scale of a
    PSF. Stars leave almost nothing in the "fine" band, whose ends are "fine start" and "finest".
    """
    down, across = (
        np.linalg.qr(np.vander(np.linspace(-1, 1, n), increasing=True))[0] for n in patch
    )
    i, j = (order.ravel() for order in np.indices(patch))
    from_top = sum(patch) - 2 - i - j
    bands = {
        "coarse": (i + j >= 2) & (i + j <= 3),
        "middle": (i + j >= 4) & (i + j <= 5),
        "fine": (from_top <= 3) & (i + j >= min(2, sum(patch) - 2)),
        "fine start": (from_top >= 3) & (from_top <= 4) & (i + j >= 2),
        "finest": (from_top <= 1) & (i + j >= 2),
    }
    used = np.any(list(bands.values()), axis=0)
    basis = np.ascontiguousarray(np.kron(down, across)[:, used], np.float32)
    return basis, {name: (b if b.any() else bands["fine"])[used] for name, b in bands.items()}
