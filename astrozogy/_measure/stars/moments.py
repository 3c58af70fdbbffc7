"""The centroid and shape of each source, under a Gaussian window that adapts to it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.flags import Flag
from astrozogy._common.frame import Planes
from astrozogy._common.psf import SIGMA_TO_FWHM
from astrozogy._common.threads import compiled, thread_map

#: Added to the window's variance, in square pixels, so that pixel phase does not bias centroids.
WINDOW_FLOOR = 1.0
#: Flags count where the window is above this share of its peak.
CORE = 0.1
#: The window is cut off at so many of its sigmas.
REACH = 4.2
#: A fit has converged when a step is below this fraction of its size plus this share of its error.
TOLERANCE, NOISE_SHARE = 1.5e-3, 0.2
MOST_STEPS, BRIGHT_SNR = 25, 30
#: The error of the logarithm of a size is this over the signal-to-noise ratio.
SHAPE_NOISE = 1.5

_NO_DATA = int(Flag.NO_DATA)


@dataclass(frozen=True, eq=False)
class Moments:
    """The Gaussians that best match some sources."""

    x: Array
    y: Array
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
        return Moments(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def joined(self, other: "Moments") -> "Moments":
        """Return these sources followed by some others."""
        names = [field.name for field in fields(self)]
        return Moments(*(np.append(getattr(self, name), getattr(other, name)) for name in names))

    def has(self, flag: Flag) -> Array:
        """Return which sources have any of these flags in their core."""
        return self.flags.astype(int) & int(flag) != 0

    @property
    def place(self) -> Array:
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


def measure_moments(planes: Planes, starts: Array) -> Moments:
    """Measure sources from rows of x, y, sigma and local sky. Failures have a snr of zero."""
    results = np.zeros((len(starts), len(fields(Moments))))
    starts = np.ascontiguousarray(starts, float)
    thread_map(
        lambda part: _adapt(
            planes.pixels, planes.variance, planes.flags, starts[part], results[part]
        ),
        [slice(first, first + 512) for first in range(0, len(starts), 512)],
    )
    return Moments(*results.T)


@compiled
def _adapt(pixels: Array, variance: Array, flags: Array, starts: Array, results: Array) -> None:
    """Match each window to its source, by steps that are exact for a Gaussian.

    These are adaptive moments. `starts` has rows of x, y, sigma and background, and `results` gets
    rows of the fields of `Moments`.
    """
    for k in range(len(starts)):
        x, y, sigma, sky = starts[k, 0], starts[k, 1], starts[k, 2], starts[k, 3]
        xx, xy, yy = sigma**2, 0.0, sigma**2
        for step in range(MOST_STEPS):
            wxx, wyy = xx + WINDOW_FLOOR, yy + WINDOW_FLOOR
            det = wxx * wyy - xy * xy
            # A window that wanders or swells has caught a neighbour.
            strayed = (x - starts[k, 0]) ** 2 + (y - starts[k, 1]) ** 2 > 4 * sigma**2 + 1
            if strayed or not (det > 0.1 and wxx > 0 and xx + yy < 2 * (2.5 * sigma + 1) ** 2):
                break
            total, sx, sy, qxx, qxy, qyy, noise, seen = _windowed(
                pixels, variance, flags, x, y, wxx, xy, wyy, sky
            )
            if not total > 0:
                break
            # With the window's covariance W and the windowed Q, the source's is G Q, where
            # G = W (W - Q)^-1. Under much too small a window G blows up, so that only doubles.
            dxx, dxy, dyy = wxx - qxx, xy - qxy, wyy - qyy
            gap = dxx * dyy - dxy * dxy
            if dxx < 0.2 * wxx or dyy < 0.2 * wyy or gap < 0.04 * det:
                x, y, xx, xy, yy = x + sx, y + sy, 2 * qxx, 2 * qxy, 2 * qyy
                continue
            gxx, gxy = (wxx * dyy - xy * dxy) / gap, (xy * dxx - wxx * dxy) / gap
            gyx, gyy = (xy * dyy - wyy * dxy) / gap, (wyy * dxx - xy * dxy) / gap
            step_x, step_y = gxx * sx + gxy * sy, gyx * sx + gyy * sy
            nxx, nxy, nyy = gxx * qxx + gxy * qxy, gxx * qxy + gxy * qyy, gyx * qxy + gyy * qyy
            change = (abs(nxx - xx) + abs(nxy - xy) + abs(nyy - yy)) / (wxx + wyy)
            change = max(change, (abs(step_x) + abs(step_y)) / np.sqrt(wxx))
            # Steps overshoot on a hollow or noisy source, so only a bright one's first are whole.
            part = 1.0 if step < 4 and total > BRIGHT_SNR * np.sqrt(noise) else 0.5
            x, y = x + part * step_x, y + part * step_y
            xx, xy, yy = xx + part * (nxx - xx), xy + part * (nxy - xy), yy + part * (nyy - yy)
            if change < TOLERANCE + NOISE_SHARE * np.sqrt(noise) / total:
                row = results[k]
                row[0], row[1], row[2], row[3], row[4] = x, y, xx, xy, yy
                row[5], row[6], row[7] = total * np.sqrt(det / gap), total / np.sqrt(noise), seen
                row[8] = SHAPE_NOISE / row[6]
                break


@compiled
def _windowed(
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
    """Return the light under a window, its mean offset and covariance, its variance and flags."""
    det = wxx * wyy - wxy * wxy
    a, b, c = wyy / det, -wxy / det, wxx / det
    total = sx = sy = sxx = sxy = syy = noise = 0.0
    seen, reach, bend = 0, REACH * np.sqrt(wyy), np.exp(-a)
    for i in range(int(np.ceil(y - reach)), int(np.ceil(y + reach))):
        dy = i - y
        middle, span = x - b * dy / a, np.sqrt(abs(reach**2 - dy * dy) / (wyy * a))
        first = int(np.ceil(middle - span))
        dx = first - x
        # Along a row a Gaussian changes by a factor that itself changes by a constant one.
        weight = np.exp(-0.5 * (a * dx * dx + 2 * b * dx * dy + c * dy * dy))
        factor = np.exp(-a * (dx + 0.5) - b * dy)
        for j in range(first, int(np.ceil(middle + span))):
            flag = _NO_DATA
            if 0 <= i < pixels.shape[0] and 0 <= j < pixels.shape[1]:
                flag, light = flags[i, j], weight * (pixels[i, j] - sky)
                total, noise = total + light, noise + weight * weight * variance[i, j]
                sx, sy = sx + light * dx, sy + light * dy
                sxx, sxy, syy = sxx + light * dx * dx, sxy + light * dx * dy, syy + light * dy * dy
            seen |= flag if weight > CORE else 0
            weight, factor, dx = weight * factor, factor * bend, dx + 1
    sx, sy = sx / total, sy / total
    qxx, qxy, qyy = sxx / total - sx * sx, sxy / total - sx * sy, syy / total - sy * sy
    return total, sx, sy, qxx, qxy, qyy, noise, seen
