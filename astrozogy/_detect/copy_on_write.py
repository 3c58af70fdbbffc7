"""A changeable copy of a frame that costs time and memory only where it is changed."""

import math

import numpy as np

from astrozogy._common.arrays import Array, Box, frame_array, read_only
from astrozogy._common.threads import compiled

#: The side of the tiles that are copied, in pixels.
TILE = 16


class CopyOnWriteImage:
    """A float32 image whose tiles are copied when they are first changed.

    Several threads may read it at once, while none changes it.
    """

    def __init__(self, image: Array) -> None:
        self._image = read_only(image, np.float32)
        #: Each tile's index in `_tiles`, or -1 if it has not been copied.
        self._index = np.full([math.ceil(size / TILE) for size in image.shape], -1, np.intp)
        self._tiles, self._count = np.empty((0, TILE, TILE), np.float32), 0

    def at(self, x: Array, y: Array) -> Array:
        """Return the pixels nearest to finite positions, which are 1-D arrays."""
        return self.lattices(x, y, np.zeros(1))[:, 0, 0]

    def lattices(self, x: Array, y: Array, offsets: Array) -> Array:
        """Return the pixels nearest to the lattices about positions, as `sampling` defines them."""
        return self._read(x[:, None] + offsets, y[:, None] + offsets)

    def cut(self, box: Box) -> Array:
        """Return a copy of a box."""
        y, x = (np.arange(side.start, side.stop)[None] for side in box)
        return self._read(x, y)[0]

    def add(self, x: Array, y: Array, stamps: Array, *, in_quadrature: bool = False) -> None:
        """Add a stack of odd square stamps, about the pixels nearest to positions."""
        side = stamps.shape[1]
        top, left = (np.rint(place).astype(np.intp) - side // 2 for place in (y, x))
        steps, touched = np.append(np.arange(0, side - 1, TILE), side - 1), self._index >= 0
        rows, columns = (
            ((first[:, None] + steps) // TILE).clip(0, count - 1)
            for first, count in zip((top, left), touched.shape, strict=True)
        )
        touched[rows[:, :, None], columns[:, None]] = True
        self._copy_tiles(np.flatnonzero(touched & (self._index < 0)))
        stamps = np.ascontiguousarray(stamps, np.float32)
        _add_stamps(self._tiles, self._index, top, left, stamps, in_quadrature)

    def _read(self, x: Array, y: Array) -> Array:
        pixels = np.empty((len(x), y.shape[1], x.shape[1]), np.float32)
        rows, columns = np.rint(y).astype(np.intp, "C"), np.rint(x).astype(np.intp, "C")
        _read_pixels(self._image, self._tiles, self._index, rows, columns, pixels)
        return pixels

    def _copy_tiles(self, tiles: Array) -> None:
        """Copy the tiles at some flat places in `_index`."""
        used, self._count = self._count, self._count + len(tiles)
        if self._count > len(self._tiles):
            # Memory that is never written to costs nothing, so the store grows in large steps.
            old = self._tiles[:used]
            self._tiles = frame_array((min(4 * self._count, self._index.size), TILE, TILE))
            self._tiles[:used] = old
        down, across = np.divmod(tiles, self._index.shape[1])
        self._tiles[used : self._count] = self.lattices(across * TILE, down * TILE, np.arange(TILE))
        self._index[down, across] = np.arange(used, self._count)


@compiled
def _read_pixels(
    image: Array, tiles: Array, index: Array, rows: Array, columns: Array, out: Array
) -> None:
    """Set out[n, i, j] to the pixel nearest to rows[n, i] and columns[n, j]."""
    (height, width), side = image.shape, np.uintp(TILE)
    for n in range(out.shape[0]):
        for i in range(out.shape[1]):
            # Unsigned indices spare the tests for negative ones.
            y = np.uintp(min(max(rows[n, i], 0), height - 1))
            for j in range(out.shape[2]):
                x = np.uintp(min(max(columns[n, j], 0), width - 1))
                tile = index[y // side, x // side]
                out[n, i, j] = image[y, x] if tile < 0 else tiles[tile, y % side, x % side]


@compiled
def _add_stamps(
    tiles: Array, index: Array, top: Array, left: Array, stamps: Array, in_quadrature: bool
) -> None:
    """Add each stamp with its first pixel at `top` and `left`. Its tiles must have been copied."""
    side, height, width = stamps.shape[1], TILE * index.shape[0], TILE * index.shape[1]
    for n in range(stamps.shape[0]):
        for y in range(max(top[n], 0), min(top[n] + side, height)):
            for x in range(max(left[n], 0), min(left[n] + side, width)):
                pixel = index[y // TILE, x // TILE], y % TILE, x % TILE
                old, added = tiles[pixel], stamps[n, y - top[n], x - left[n]]
                tiles[pixel] = (
                    math.sqrt(old * old + added * added) if in_quadrature else old + added
                )
