"""A PSF that varies over the field, in the forms in which products keep it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from astrozogy._common.arrays import Array
from astrozogy._common.psf import PSF

#: Stored grids have a node about every so many pixels, within these odd counts along a side.
_NODE_SPACING, _FEWEST_NODES, _MOST_NODES = 128, 5, 13


@dataclass(frozen=True, eq=False)
class GridPSF(PSF):
    """Stamps at the nodes of a grid, blended bilinearly and held constant beyond it."""

    #: Odd squares, indexed by row of the grid and then by column.
    stamps: Array
    #: The increasing positions of its columns and of its rows.
    xs: Array
    ys: Array
    error: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "varies", len(self.xs) * len(self.ys) > 1)

    def at(self, x: float, y: float) -> Array:
        """Return the blend of the four nearest stamps."""
        stamp = np.zeros(self.stamps.shape[2:])
        for row, row_weight in _neighbours(y, self.ys):
            for column, column_weight in _neighbours(x, self.xs):
                stamp += np.float64(row_weight * column_weight) * self.stamps[row, column]
        return stamp / stamp.sum()

    @classmethod
    def sample(cls, psf: PSF, shape: tuple[int, ...]) -> "GridPSF":
        """Return a grid that follows any PSF from edge to edge of a frame."""
        if isinstance(psf, cls):
            return psf
        counts = [min(max(size // _NODE_SPACING, _FEWEST_NODES), _MOST_NODES) | 1 for size in shape]
        ys, xs = (np.linspace(0, size - 1, n) for size, n in zip(shape, counts, strict=True))
        return cls(np.array([[psf.at(x, y) for x in xs] for y in ys]), xs, ys, psf.error)

    def to_hdu(self, shape: tuple[int, ...]) -> fits.ImageHDU:
        """Return the PSFGRID extension for a frame of this shape."""
        hdu = fits.ImageHDU(np.asarray(self.stamps, float), name="PSFGRID")
        hdu.header["PSFERR"] = float(self.error), "Fractional error of the shape"
        hdu.header["FRAMENY"], hdu.header["FRAMENX"] = shape
        for axis, nodes in (("X", self.xs), ("Y", self.ys)):
            for number, node in enumerate(nodes, 1):
                hdu.header[f"NODE{axis}{number}"] = float(node), "0-based pixel"
        return hdu

    @classmethod
    def from_hdu(cls, hdu: Any, shape: tuple[int, ...]) -> "GridPSF | None":
        """Return the grid in a PSFGRID extension, unless the frame has been cut since."""
        header, stamps = hdu.header, np.array(hdu.data, float)
        if (header["FRAMENY"], header["FRAMENX"]) != shape:
            return None
        ys, xs = (
            np.array([header[f"NODE{axis}{number + 1}"] for number in range(count)])
            for axis, count in zip("YX", stamps.shape[:2], strict=True)
        )
        return cls(stamps, xs, ys, header["PSFERR"])


def _neighbours(position: float, nodes: Array) -> list[tuple[int, float]]:
    """Return the nodes on either side of a position, with their weights."""
    index, share = divmod(float(np.interp(position, nodes, np.arange(len(nodes)))), 1)
    return [(int(index), 1 - share), (int(index) + 1, share)] if share else [(int(index), 1.0)]


class CentralStamp(np.ndarray):
    """The PSF at a frame's centre, for `CCDData.psf`, with a link to the whole field's."""

    #: The PSF that it was taken from, and the shape of that frame.
    origin: tuple[PSF, tuple[int, ...]] | None

    @classmethod
    def of(cls, psf: PSF, shape: tuple[int, ...]) -> "CentralStamp":
        """Return the stamp for a frame of this shape."""
        return _stamp_with_origin(_central(psf, shape).copy(), (psf, shape))

    def __array_finalize__(self, parent: Any) -> None:
        self.origin = getattr(parent, "origin", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce__(self) -> tuple[Any, ...]:
        return _stamp_with_origin, (np.asarray(self), self.origin)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def whole_field(stamp: Any, shape: tuple[int, ...]) -> PSF | None:
    """Return the PSF that a stamp was taken from, unless it or its frame's shape has changed."""
    if not isinstance(stamp, CentralStamp) or stamp.origin is None:
        return None
    psf, original_shape = stamp.origin
    central = _central(psf, original_shape)
    unchanged = stamp.shape == central.shape and np.allclose(stamp, central, rtol=0, atol=1e-12)
    return psf if unchanged and shape == original_shape else None


def _central(psf: PSF, shape: tuple[int, ...]) -> Array:
    return psf.at((shape[1] - 1) / 2, (shape[0] - 1) / 2)


def _stamp_with_origin(values: Array, origin: tuple[PSF, tuple[int, ...]] | None) -> CentralStamp:
    stamp = values.view(CentralStamp)
    stamp.origin = origin
    return stamp
