"""Array types, and whole-frame arrays that move to disk when memory is short."""

import contextlib
import math
import os
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, int]
#: The rows and the columns of a rectangle of pixels.
Box = tuple[slice, slice]

#: A subtraction holds about this many whole-frame arrays of float32 at once.
ARRAYS_AT_ONCE = 18


def memory_limit() -> float:
    """Return the bytes of memory that whole-frame arrays may take together."""
    if "ASTROZOGY_MEMORY_GB" in os.environ:
        return float(os.environ["ASTROZOGY_MEMORY_GB"]) * 1e9
    return _system_limit()


@cache
def _system_limit() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return 0.7 * min(limits)


def frame_array(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Return zeros for a whole frame: in memory if the job fits there, else in a scratch file.

    Code that fills and reads such arrays by bands or tiles thus works on frames of any size.
    """
    if 4 * ARRAYS_AT_ONCE * math.prod(shape) <= memory_limit():
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as scratch:
        return np.asarray(np.memmap(scratch, dtype, "w+", shape=shape))


def read_only(image: Array, dtype: DTypeLike | None = None) -> Array:
    """Return a contiguous, read-only image. Numba would compile a loop anew for each other form."""
    view: Array = np.ascontiguousarray(image, dtype).view()
    view.flags.writeable = False
    return view


def real_numbers(value: Any) -> Array | None:
    """Return a value as an array of integers or floats, or None if it is anything else."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers if numbers.dtype.kind in "iuf" else None


def bands(shape: tuple[int, ...], pixels: int = 2**19) -> list[slice]:
    """Split a frame's rows into bands of about so many pixels, which stay in the cache."""
    step = max(1, pixels // shape[1])
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def cut(image: Array, box: Box, fill: ArrayLike = 0, out: Array | None = None) -> Array:
    """Return a copy of a box that may reach beyond the image."""
    rows, columns = box
    if out is None:
        out = np.empty(box_shape(box), image.dtype)
    if (
        rows.start >= 0
        and rows.stop <= len(image)
        and columns.start >= 0
        and columns.stop <= image.shape[1]
    ):
        out[...] = image[box]
    else:
        inside = clip(box, image.shape)
        out[...] = fill
        out[within(inside, box)] = image[inside]
    return out


def stamps(image: Array, x: Array, y: Array, radius: int, fill: float = 0) -> Array:
    """Return a stack of squares of side 2 radius + 1, about the pixels nearest to positions."""
    side = 2 * radius + 1
    result = np.empty((len(x), side, side), image.dtype)
    top, left = (np.rint(place).astype(int) - radius for place in (y, x))
    whole = (top >= 0) & (top + side <= len(image)) & (left >= 0) & (left + side <= image.shape[1])
    if whole.any():
        result[whole] = sliding_window_view(image, (side, side))[top[whole], left[whole]]
    for index in np.flatnonzero(~whole):
        cut(image, box_around(x[index], y[index], radius), fill, out=result[index])
    return result


def on_frame(shape: tuple[int, ...], x: Array, y: Array, margin: float = 0) -> Array:
    """Return whether positions lie on a frame, at least `margin` pixels inside. NaN does not."""
    low = margin - 0.5
    return (x >= low) & (x <= shape[1] - 1 - low) & (y >= low) & (y <= shape[0] - 1 - low)


def nearest_pixels(image: Array, x: ArrayLike, y: ArrayLike) -> Array:
    """Return the values of the image's pixels that are nearest to finite positions."""
    rows, columns = (
        np.minimum(np.maximum(np.rint(place).astype(np.intp), 0), size - 1)
        for place, size in zip((y, x), image.shape[:2], strict=True)
    )
    return image[rows, columns]


def box_around(x: float, y: float, radius: int) -> Box:
    """Return the square of side 2 radius + 1 about the pixel nearest to a position."""
    column, row = round(float(x)), round(float(y))
    return slice(row - radius, row + radius + 1), slice(column - radius, column + radius + 1)


def grow(box: Box, margin: int) -> Box:
    """Return a box with a margin on every side."""
    rows, columns = (slice(side.start - margin, side.stop + margin) for side in box)
    return rows, columns


def clip(box: Box, shape: tuple[int, ...]) -> Box:
    """Return the part of a box that lies on a frame, which may be empty."""
    rows, columns = (
        slice(min(max(side.start, 0), size), min(max(side.stop, 0), size))
        for side, size in zip(box, shape, strict=True)
    )
    return rows, columns


def within(inner: Box, outer: Box) -> Box:
    """Return where one box lies in the array that was cut at another."""
    rows, columns = (
        slice(side.start - origin.start, side.stop - origin.start)
        for side, origin in zip(inner, outer, strict=True)
    )
    return rows, columns


def box_shape(box: Box) -> Shape:
    """Return the number of rows and of columns in a box."""
    rows, columns = box
    return rows.stop - rows.start, columns.stop - columns.start


def axes(box: Box) -> tuple[Array, Array]:
    """Return the indices of a box's rows and of its columns."""
    rows, columns = box
    return np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop)


def middle(box: Box) -> tuple[float, float]:
    """Return the x and y of a box's middle."""
    y, x = ((side.start + side.stop - 1) / 2 for side in box)
    return x, y


def intersection(first: Box, second: Box) -> Box:
    """Return the pixels that two boxes share, which may be none."""
    rows, columns = (
        slice(start := max(a.start, b.start), max(start, min(a.stop, b.stop)))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def bounding_box(marked: Array, box: Box) -> Box | None:
    """Return the least box about the marked pixels of an array that was cut at `box`, if any."""
    rows, columns = (
        places[marked.any(axis=axis)].tolist()
        for places, axis in zip(axes(box), (1, 0), strict=True)
    )
    return (slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)) if rows else None
