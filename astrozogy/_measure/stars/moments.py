"""Adaptive moments: each source's centroid and shape, under a Gaussian window that matches it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes
from astrozogy._common.psf import SIGMA_TO_FWHM
from astrozogy._common.threads import compiled, thread_map

#: Added to the window's variance, in square pixels, so that pixel phase does not bias centroids.
WINDOW_FLOOR = 1.0
#: The window is cut off at the first of these sigmas, where it is below 0.1% of its peak. Flags
#: count within the second, where it is above 10%.
WINDOW_SIGMAS, CORE_SIGMAS = 3.8, 2.15
#: A fit has converged when a step is below this fraction of its size plus this share of its error.
TOLERANCE, NOISE_SHARE = 1.5e-3, 0.2
MOST_STEPS = 25
#: The error of the logarithm of a size is this over the signal-to-noise ratio.
SHAPE_NOISE = 1.5

_NO_DATA = int(Flag.NO_DATA)


@dataclass(frozen=True, eq=False)
class Moments:
    """The Gaussians that best match some sources."""

    x: Array
    y: Array
    #: The covariance, in square pixels.
    xx: Array
    xy: Array
    yy: Array
    flux: Array
    snr: Array
    #: The union of the flags in the core, as a float. Beyond the frame is `Flag.NO_DATA`.
    flags: Array
    #: That of the logarithm of the FWHM, and of each component of the ellipticity.
    shape_error: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, chosen: Array | slice) -> "Moments":
        return Moments(*(getattr(self, name)[chosen] for name in self.__match_args__))

    def joined(self, other: "Moments") -> "Moments":
        """Return these sources followed by some others."""
        names = self.__match_args__
        return Moments(*(np.append(getattr(self, name), getattr(other, name)) for name in names))

    def has(self, flag: Flag) -> Array:
        """Return which sources have any of these flags in their core."""
        return self.flags.astype(int) & int(flag) != 0

    @property
    def position(self) -> Array:
        """The centroid, as x + iy."""
        return self.x + 1j * self.y

    @cached_property
    def axes(self) -> Array:
        """The FWHM along the minor and along the major axis."""
        split = np.hypot(self.xx - self.yy, 2 * self.xy)
        variances = (self.xx + self.yy + np.array([-split, split])) / 2
        return SIGMA_TO_FWHM * np.sqrt(np.maximum(variances, 1e-4))

    @property
    def fwhm(self) -> Array:
        """The geometric mean of the axes."""
        return np.sqrt(self.axes.prod(axis=0))


def measure_moments(planes: Planes, x: Array, y: Array, sigma: Array, sky: Array) -> Moments:
    """Measure sources from a first guess and their local sky. Failures have a snr of zero."""
    starts, results = np.column_stack([x, y, sigma, sky]).astype(float), np.zeros((len(x), 9))
    arrays = planes.pixels, planes.variance, planes.flags
    parts = [slice(first, first + 512) for first in range(0, len(x), 512)]
    thread_map(lambda part: _adapt(*arrays, starts[part], results[part]), parts)
    return Moments(*results.T)


@compiled
def _adapt(pixels: Array, variance: Array, flags: Array, starts: Array, results: Array) -> None:
    """Match each window to its source, by steps that are exact for a Gaussian.

    With the window's covariance W, and the windowed light's offset s and covariance Q, the source
    has the offset G s and the covariance G Q, where G = W (W - Q)^-1. `starts` has rows of x, y,
    sigma and background, and `results` gets rows of the fields of `Moments`.
    """
    for k in range(len(starts)):
        x, y, sigma, sky = starts[k, 0], starts[k, 1], starts[k, 2], starts[k, 3]
        xx, xy, yy, damping, last_change = sigma * sigma, 0.0, sigma * sigma, 1.0, np.inf
        for _ in range(MOST_STEPS):
            wxx, wyy = xx + WINDOW_FLOOR, yy + WINDOW_FLOOR
            det = wxx * wyy - xy * xy
            # A window that moves far or grows much has caught a neighbour.
            moved = (x - starts[k, 0]) ** 2 + (y - starts[k, 1]) ** 2 > 4 * sigma**2 + 1
            if moved or not (det > 0.1 and wxx > 0 and xx + yy < 2 * (2.5 * sigma + 1) ** 2):
                break
            total, sx, sy, qxx, qxy, qyy, noise, seen = _windowed_moments(
                pixels, variance, flags, x, y, wxx, xy, wyy, sky
            )
            if not total > 0:
                break
            dxx, dxy, dyy = wxx - qxx, xy - qxy, wyy - qyy
            gap = dxx * dyy - dxy * dxy
            # Under much too small a window G diverges, so the window is only doubled.
            if dxx < 0.2 * wxx or dyy < 0.2 * wyy or gap < 0.04 * det:
                x, y, xx, xy, yy = x + sx, y + sy, 2 * qxx, 2 * qxy, 2 * qyy
                continue
            gxx, gxy = (wxx * dyy - xy * dxy) / gap, (xy * dxx - wxx * dxy) / gap
            gyx, gyy = (xy * dyy - wyy * dxy) / gap, (wyy * dxx - xy * dxy) / gap
            step_x, step_y = gxx * sx + gxy * sy, gyx * sx + gyy * sy
            step_xx, step_yy = gxx * qxx + gxy * qxy - xx, gyx * qxy + gyy * qyy - yy
            step_xy = gxx * qxy + gxy * qyy - xy
            of_size = (abs(step_xx) + abs(step_xy) + abs(step_yy)) / (wxx + wyy)
            of_position = (abs(step_x) + abs(step_y)) / np.sqrt(wxx)
            change = of_size if of_size > of_position else of_position
            # Whole steps overshoot on a hollow or noisy source, and then do not shrink.
            damping, last_change = 0.5 if change > 0.7 * last_change else damping, change
            x, y = x + damping * step_x, y + damping * step_y
            xx, xy, yy = xx + damping * step_xx, xy + damping * step_xy, yy + damping * step_yy
            snr = total / np.sqrt(noise)
            if change < TOLERANCE + NOISE_SHARE / snr:
                row = results[k]
                row[0], row[1], row[2], row[3], row[4] = x, y, xx, xy, yy
                row[5], row[6] = total * np.sqrt(det / gap), snr
                row[7], row[8] = seen, SHAPE_NOISE / snr
                break


@compiled
def _windowed_moments(
    pixels: Array,
    variance: Array,
    flags: Array,
    x: float,
    y: float,
    wxx: float,
    wxy: float,
    wyy: float,
    sky: float,
) -> tuple[float, float, float, float, float, float, float, int]:
    """Return the light under a window, its mean offset and covariance, its variance and flags.

    The window is exp(-u), with 2 u = dy^2 / wyy + (dx - slope dy)^2 / row_variance. It is taken as
    (1 + v + v^2 / 2)^-32 with v = u / 32, and its rows have a multiple of eight pixels, so that the
    inner loop uses vector instructions.
    """
    height, width = pixels.shape
    slope, row_variance = wxy / wyy, wxx - wxy * wxy / wyy
    reach = WINDOW_SIGMAS * np.sqrt(wyy)
    length = 8 + 8 * int(WINDOW_SIGMAS * np.sqrt(row_variance) / 4)
    core_x, core_y = CORE_SIGMAS * np.sqrt(wxx), CORE_SIGMAS * np.sqrt(wyy)
    on_frame = core_x - 1 < x < width - core_x and core_y - 1 < y < height - core_y
    total = sx = sy = sxx = sxy = syy = noise = 0.0
    seen, one, half = np.int32(0 if on_frame else _NO_DATA), np.float32(1), np.float32(0.5)
    level, core, across = np.float32(sky), np.float32(CORE_SIGMAS**2 / 64), 1 / (64 * row_variance)
    for i in range(max(int(y - reach + 1), 0), min(int(y + reach + 1), height)):
        dy = i - y
        first = int(np.floor(x + slope * dy)) + 1 - length // 2
        first, last = max(first, 0), min(first + length, width)
        row_v, row_dx = np.float32(dy * dy / (64 * wyy)), np.float32(first - x)
        row_total = row_sx = row_sxx = row_noise = np.float32(0)
        for j in range(last - first):
            at, dx = (np.uint64(i), np.uint64(first + j)), row_dx + np.float32(np.int32(j))
            v = row_v + np.float32(across) * (dx - np.float32(slope * dy)) ** 2
            weight = (one / (one + v + half * v * v)) ** 32
            light = weight * (pixels[at] - level)
            row_total, row_noise = row_total + light, row_noise + weight * weight * variance[at]
            row_sx, row_sxx = row_sx + light * dx, row_sxx + light * dx * dx
            seen = np.int32(seen | flags[at] * (v < core))
        mass, moment = float(row_total), float(row_sx)
        total, sx, sy, noise = total + mass, sx + moment, sy + mass * dy, noise + float(row_noise)
        sxx, sxy, syy = sxx + float(row_sxx), sxy + moment * dy, syy + mass * dy * dy
    sx, sy = sx / total, sy / total
    qxx, qxy, qyy = sxx / total - sx * sx, sxy / total - sx * sy, syy / total - sy * sy
    return total, sx, sy, qxx, qxy, qyy, noise, int(seen)
