"""Resampling through reproject's adaptive method, which averages over each new pixel."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper
from astropy.wcs.wcsapi.wrappers import BaseWCSWrapper
from scipy.special import ndtr

from astrozogy._common.arrays import Array, Box, Shape, frame_array, on_frame
from astrozogy._common.flags import OUTSIDE, Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.threads import thread_map
from astrozogy._register.mesh import Mesh
from astrozogy._register.registration import Transform
from astrozogy._register.resampling.lanczos import SATURATED_SHARE, SPOILED_SIGMAS, UNUSABLE_SHARE
from astrozogy._register.resampling.psfs import resampled_psf

#: The Gaussian kernel's sigma in the coarser image's pixels: reproject's default, and the
#: narrowest for which the result does not depend on pixel phase.
SIGMA = 0.65
#: The kernel is cut off this many of those pixels out, at 0.06% of its peak.
REACH = 2.5
#: The side of the tiles that are resampled at once, in the finer image's pixels.
TILE = 1024


def align(frame: Frame, mesh: Mesh, shape: Shape, jacobians: Array) -> Frame:
    """Return a frame on a target's pixels; ``jacobians`` sample the map where the two overlap."""
    typical = np.median(jacobians, axis=0)
    widths = np.maximum(1, np.hypot(*typical.T))
    along_x, along_y = (partial(_gaussian, sigma=SIGMA * width) for width in widths)
    margin = int(np.ceil(REACH * widths.max()))
    psf = resampled_psf(frame.psf, frame.shape, mesh, jacobians, (along_x, along_y), margin)
    stamp = frame.psf.at((frame.shape[1] - 1) / 2, (frame.shape[0] - 1) / 2)
    mirrored = bool(np.linalg.det(typical) < 0)
    noise_share = _noise_share(stamp, SIGMA * widths)

    pixels, variance, flags = frame_array(shape), frame_array(shape), frame_array(shape, np.uint8)

    def fill(box: Box) -> None:
        pixels[box], tile_variance, flags[box] = _resample(frame, mesh, box, widths, mirrored)
        variance[box] = noise_share * tile_variance

    side = max(16, int(TILE / widths.max()))
    spans = ([slice(i, min(i + side, size)) for i in range(0, size, side)] for size in shape)
    thread_map(fill, [(rows, columns) for rows, columns in product(*spans)])
    return replace(frame, pixels=pixels, variance=variance, flags=flags, psf=psf)


def _gaussian(frequencies: Array, sigma: float) -> Array:
    return np.exp(-2 * (np.pi * sigma * frequencies) ** 2)


def _noise_share(stamp: Array, sigmas: Array) -> float:
    """Return the share of white noise's power, on the scale of the PSF, that the kernel keeps."""
    side = stamp.shape[0] + 8 * int(sigmas.max() + 1)
    frequencies = np.fft.fftfreq(side)
    kept = np.outer(_gaussian(frequencies, sigmas[1]), _gaussian(frequencies, sigmas[0])) ** 2
    return float(np.average(kept, weights=kept * np.abs(np.fft.fft2(stamp, (side, side))) ** 2))


def _resample(
    frame: Frame, mesh: Mesh, box: Box, widths: Array, mirrored: bool
) -> tuple[Array, Array, Array]:
    """Return the pixels, the variance at low frequencies and the flags of one tile."""
    rows, columns = (np.arange(side.start, side.stop, dtype=float) for side in box)
    x, y, area = mesh.at(columns, rows)
    inside = on_frame(frame.shape, x, y)
    column, row = (
        np.nan_to_num(values).round().clip(0, size - 1).astype(int)
        for values, size in ((x, frame.shape[1]), (y, frame.shape[0]))
    )
    pixels, variance = np.zeros(x.shape), frame.variance[row, column]
    flags = frame.flags[row, column]
    if inside.any():
        margin = int(REACH * widths.max()) + 3
        top, left = (max(index[inside].min() - margin, 0) for index in (row, column))
        source = np.s_[top : row[inside].max() + margin, left : column[inside].max() + margin]

        def transform(u: Array, v: Array) -> tuple[Array, Array]:
            (u, across), (v, down) = (np.unique(w, return_inverse=True) for w in (u, v))
            mapped = mesh.at(u + columns[0], v + rows[0])[:, down, across]
            return mapped[0] - left, mapped[1] - top

        present = np.bitwise_or.reduce(frame.flags[source], axis=None)
        kinds = [flag for flag in Flag if flag & int(present) and flag != Flag.NO_DATA]
        marks = [frame.flags[source] & bits(flag) > 0 for flag in kinds]
        planes = np.array([frame.pixels[source], frame.variance[source], *marks], float)
        averages = _reproject(planes, transform, x.shape, mirrored)
        inside &= np.isfinite(averages[0])
        pixels, variance = averages[0], np.where(inside, averages[1], variance)
        flags |= _spread_flags(dict(zip(kinds, averages[2:], strict=True)), widths.prod())
        error = _share_beyond(x, y, frame.shape, widths) * pixels / SPOILED_SIGMAS
        flags[area * error**2 > variance] |= bits(Flag.UNUSABLE)
    flags[~inside] = OUTSIDE
    return np.where(flags & bits(Flag.NO_DATA), 0, area * pixels), area * variance, flags


def _share_beyond(x: Array, y: Array, shape: Shape, widths: Array) -> Array:
    """Return the share of the kernel's weight that lies beyond the frame's edge."""
    share_x, share_y = (
        ndtr((np.abs(values - (size - 1) / 2) - size / 2) / (SIGMA * width))
        for values, size, width in zip((x, y), shape[::-1], widths, strict=True)
    )
    return share_x + share_y


def _spread_flags(shares: dict[Flag, Array], area: float) -> Any:
    """Return the flags that reach each new pixel, given the share of its weight that they hold."""
    # The weight of one pixel that lies in a corner of the new one.
    corner = np.exp(-0.25 / SIGMA**2) / (2 * np.pi * SIGMA**2 * area)
    least = {Flag.SATURATED: SATURATED_SHARE / area, Flag.UNUSABLE: UNUSABLE_SHARE}
    flags: Any = np.uint8(0)
    for flag, share in shares.items():
        spread = flag | Flag.UNUSABLE if flag == Flag.SATURATED else flag
        flags = flags | (share > least.get(flag, corner)) * bits(spread)
    return flags


class _Warped(BaseWCSWrapper):
    """A target's pixels, in a world whose coordinates are the exposure's pixels."""

    def __init__(self, flat: WCS, transform: Transform) -> None:
        super().__init__(flat)
        self._transform = transform

    @property
    def axis_correlation_matrix(self) -> Array:
        return np.ones((2, 2), bool)

    def pixel_to_world_values(self, x: Array, y: Array) -> tuple[Array, ...]:
        x, y = np.broadcast_arrays(x, y)
        return tuple(values.reshape(x.shape) for values in self._transform(x.ravel(), y.ravel()))

    def world_to_pixel_values(self, *world: Array) -> None:
        raise NotImplementedError("Only the way from the target to the exposure is known.")


def _reproject(
    planes: Array, transform: Transform, shape: tuple[int, ...], mirrored: bool
) -> Array:
    from reproject import reproject_adaptive

    flat = WCS(naxis=2)
    flat.wcs.crpix = [1, 1]
    if mirrored:
        # Through a mirror, reproject widens its kernel along one axis only. So flip the input.
        planes, flat.wcs.crpix[0], flat.wcs.cdelt[0] = planes[..., ::-1], planes.shape[-1], -1
    return reproject_adaptive(
        (planes, flat),
        HighLevelWCSWrapper(_Warped(flat, transform)),
        shape_out=(len(planes), *shape),
        kernel_width=2 * SIGMA,
        sample_region_width=2 * REACH,
        boundary_mode="nearest",
        roundtrip_coords=False,
        return_footprint=False,
    )
