"""Images as grey levels: cutouts about candidates, and thumbnails of the whole field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from astrozogy._common.arrays import Array, Shape, bands, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.rows import Kind
from astrozogy._show.view import View

if TYPE_CHECKING:
    from astropy.table import Table

PANELS = ("New", "Reference", "Difference")
#: The kinds of candidate that are not on the sky.
DEFECTS = (Kind.COSMIC_RAY.value, Kind.ARTIFACT.value)
#: A cutout reaches so many FWHM from its centre, and at least `SMALLEST_RADIUS` pixels.
REACH, SMALLEST_RADIUS = 4.0, 12
#: Larger cutouts are thinned, which bounds the size of a report.
LARGEST_RADIUS = 22
#: Larger frames are binned to at most this many pixels a side, which a laptop can show.
LARGEST_SIDE = 1024
#: The grey scale is linear up to this many times the noise, and logarithmic beyond.
LINEAR_SIGMAS = 3.0
#: The grey of zero, between black at 0 and white at 1, in an image and in a difference.
SKY_GREY, DIFFERENCE_GREY = 0.2, 0.5


def worth_showing(candidates: "Table", count: int) -> Array:
    """Return at most so many rows to show: point sources, then the other real kinds."""
    kinds = np.asarray(candidates["kind"])
    rank = (kinds != Kind.POINT_SOURCE.value).astype(int) + np.isin(kinds, DEFECTS)
    return np.argsort(rank, kind="stable")[:count]


def cutout_radius(fwhm: float) -> int:
    """Return how many pixels a cutout reaches from its centre."""
    return max(SMALLEST_RADIUS, round(REACH * fwhm))


def triplets(view: View, candidates: "Table") -> Array:
    """Return the grey levels of `PANELS` on one scale, by candidate, panel, row and column."""
    (new, reference), maps = view.frames, view.maps
    x, y, radius = (
        np.asarray(candidates["x"]),
        np.asarray(candidates["y"]),
        cutout_radius(maps.fwhm),
    )
    absent = bits(Flag.NO_DATA)

    def cut(pixels: Array, flags: Array) -> Array:
        blank = stamps(flags, x, y, radius, int(absent)) & absent
        return thinned(np.where(blank, np.nan, stamps(pixels, x, y, radius)))

    panels = [
        cut(new.pixels, new.flags),
        cut(reference.pixels, reference.flags) * view.reference_factor,
        cut(maps.difference, maps.flags),
    ]
    stack = np.stack(panels, axis=1)
    zero = np.array([SKY_GREY, SKY_GREY, DIFFERENCE_GREY])[:, None, None]
    levels = [grey(each, noise_of(each[2]), central_peak(each), zero) for each in stack]
    return np.array(levels, np.uint8).reshape(stack.shape)


def thinned(cutouts: Array) -> Array:
    """Keep every n-th row and column of a stack of odd squares, the middle ones included."""
    radius = cutouts.shape[-1] // 2
    step = -(-radius // LARGEST_RADIUS)
    return cutouts[..., radius % step :: step, radius % step :: step]


def noise_of(difference: Array) -> float:
    """Return the robust scatter of the pixels that are known, or 1 if there is none."""
    known = difference[np.isfinite(difference)]
    return (robust_rms(known) if known.size else 0) or 1.0


def central_peak(cutouts: Array) -> float:
    """Return the largest absolute value near the centre of any of a stack of cutouts."""
    middle = slice(cutouts.shape[-1] // 2 - 2, cutouts.shape[-1] // 2 + 3)
    return float(abs(np.nan_to_num(cutouts[..., middle, middle])).max(initial=0))


def grey(values: Array, noise: float, peak: float, zero: Array | float) -> Array:
    """Return uint8 levels on an asinh scale, with 0 at `zero` and `peak` white. NaN is black."""
    linear = LINEAR_SIGMAS * noise
    levels = np.arcsinh(np.nan_to_num(values) / linear) / np.arcsinh(max(peak / linear, 1.5))
    shades = np.where(np.isnan(values), 0, np.clip(zero + (1 - zero) * levels, 0, 1))
    return (255 * shades).astype(np.uint8)


def bin_size(shape: tuple[int, ...]) -> int:
    """Return the side of the blocks in which a frame is shown."""
    return -(-max(shape) // LARGEST_SIDE)


def binned_for_display(
    image: Array, flags: Array | None = None, hidden: int = 0, *, extreme: bool = False
) -> Array:
    """Return each block's mean or, so that no peak is lost, its value furthest from zero.

    Pixels that have any of the `hidden` flags do not count, and an empty block is NaN.
    """
    step = bin_size(image.shape)
    rows, columns = (-(-size // step) for size in image.shape)
    result = np.empty((rows, columns))
    for band in bands((rows, columns * step**2)):
        source = slice(band.start * step, band.stop * step)
        values = np.where(False if flags is None else flags[source] & hidden, np.nan, image[source])
        values = np.pad(values, [(0, -size % step) for size in values.shape], mode="edge")
        blocks = np.ma.masked_invalid(values.reshape(-1, step, columns, step))
        if extreme:
            low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
            result[band] = np.ma.where(high > -low, high, low).filled(np.nan)
        else:
            result[band] = blocks.mean(axis=(1, 3)).filled(np.nan)
    return result


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """A whole frame as grey levels."""

    levels: Array
    #: Of the frame before it was binned.
    shape: Shape


def thumbnail(pixels: Array, flags: Array | None = None, *, signed: bool = False) -> Thumbnail:
    """Return the picture of an image, with or without its sky, or of a `signed` difference."""
    small = binned_for_display(pixels, flags, int(Flag.NO_DATA))
    known = small[np.isfinite(small)]
    sky, bright = np.percentile(known, [50, 99.8]) if known.size else (0, 0)
    peak, zero = (0, DIFFERENCE_GREY) if signed else (bright - sky, SKY_GREY)
    levels = grey(small - sky, noise_of(small - sky), peak, zero)
    return Thumbnail(levels, (pixels.shape[0], pixels.shape[1]))
