"""Peaks, and the centroid and shape of each under a Gaussian window that adapts to it."""

from dataclasses import dataclass, fields

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.flags import Flag
from astrozogy._common.threads import compiled, thread_map
from astrozogy._measure.holes import DIRECTIONS
from astrozogy._measure.planes import Planes

SIGMA_TO_FWHM = 2.3548
#: A peak's pixel must reach so many sigmas, and the sum of its 3 x 3 pixels so many.
PIXEL_SIGMAS, PEAK_SIGMAS = 2.5, 5.0
#: The neighbours of a star of FWHM 1.1 pixels hold this share of its peak. Less is a hot pixel.
SHARPEST = 0.1
#: The largest half width at half maximum, in pixels, of a source.
BROADEST = 40
#: Added to the window's variance, in square pixels, so that pixel phase does not bias centroids.
WINDOW_FLOOR = 1.0
#: Flags count where the window is above this share of its peak.
CORE = 0.1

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

    def __getitem__(self, chosen: Array) -> "Moments":
        return Moments(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def has(self, flag: Flag) -> Array:
        """Return which sources have any of these flags in their core."""
        return self.flags.astype(int) & int(flag) != 0

    @property
    def axes(self) -> Array:
        """The FWHM along the minor and along the major axis."""
        split = np.hypot(self.xx - self.yy, 2 * self.xy)
        variances = (self.xx + self.yy + np.array([-split, split])) / 2
        return SIGMA_TO_FWHM * np.sqrt(np.maximum(variances, 1e-4))

    @property
    def fwhm(self) -> Array:
        """The geometric mean of the axes."""
        return np.sqrt(self.axes.prod(axis=0))


def find_peaks(planes: Planes) -> Array:
    """Return a row for each peak: x, y, a guess at its sigma, and its significance."""

    def search(rows: slice) -> Array:
        peaks = np.empty((planes.pixels[rows].size // 16 + 1, 4))
        return peaks[: _peaks(planes.pixels, planes.variance, rows.start, rows.stop, peaks)].copy()

    return np.concatenate(thread_map(search, bands(planes.pixels.shape)))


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
def _peaks(pixels: Array, variance: Array, start: int, stop: int, peaks: Array) -> int:
    """List the pixels that nothing exceeds before the light has fallen to half, on eight rays."""
    height, width = pixels.shape
    count, high = 0, np.empty(width, np.bool_)
    for y in range(max(start, 1), min(stop, height - 1)):
        row, noise = pixels[y], variance[y]
        # Two loops that can be vectorised are quicker than one that cannot.
        for x in range(width):
            high[x] = row[x] * abs(row[x]) > np.float32(PIXEL_SIGMAS**2) * noise[x]
        for x in range(width - 2):
            high[x + 1] &= (row[x + 1] > row[x]) & (row[x + 1] >= row[x + 2])
        for x in range(1, width - 1):
            if not high[np.uint64(x)]:
                continue
            top = row[x]
            if top <= pixels[y - 1, x] or top < pixels[y + 1, x] or count == len(peaks):
                continue
            total, total_variance = 0.0, 0.0
            for i in range(y - 1, y + 2):
                for j in range(x - 1, x + 2):
                    total += pixels[i, j]
                    total_variance += variance[i, j]
            significance = total / np.sqrt(total_variance)
            beside = min(row[x - 1] + row[x + 1], pixels[y - 1, x] + pixels[y + 1, x]) / 2
            if significance < PEAK_SIGMAS or beside < SHARPEST * top:
                continue
            highest, longest, shift_x, shift_y = True, 0.0, 0.0, 0.0
            for ray in range(8):
                sign = 1 - 2 * (ray & 1)
                dy, dx = sign * DIRECTIONS[ray >> 1, 0], sign * DIRECTIONS[ray >> 1, 1]
                i, j, steps = y + dy, x + dx, 0
                while highest and 0 <= i < height and 0 <= j < width and pixels[i, j] > top / 2:
                    # Of equal pixels, only the first counts.
                    highest = pixels[i, j] < top or (pixels[i, j] == top and sign > 0)
                    highest = highest and steps < BROADEST
                    i, j, steps = i + dy, j + dx, steps + 1
                longest = max(longest, steps + 0.5)
                shift_x, shift_y = shift_x + dx * steps / 5, shift_y + dy * steps / 5
            if highest:
                peaks[count, 0], peaks[count, 1] = x + shift_x, y + shift_y
                peaks[count, 2], peaks[count, 3] = 0.75 * longest + 0.3, significance
                count += 1
    return count


@compiled
def _adapt(pixels: Array, variance: Array, flags: Array, starts: Array, results: Array) -> None:
    """Match each window to its source, by steps that are exact for a Gaussian."""
    height, width = pixels.shape
    for index in range(len(starts)):
        x, y, sigma, sky = starts[index, 0], starts[index, 1], starts[index, 2], starts[index, 3]
        xx, xy, yy = sigma**2, 0.0, sigma**2
        for _ in range(25):
            wxx, wyy = xx + WINDOW_FLOOR, yy + WINDOW_FLOOR
            det = wxx * wyy - xy * xy
            strayed = (x - starts[index, 0]) ** 2 + (y - starts[index, 1]) ** 2 > 4 * sigma**2 + 1
            if strayed or not (det > 0.1 and wxx > 0 and xx + yy < 2 * (2.5 * sigma + 1) ** 2):
                break
            a, b, c = wyy / det, -xy / det, wxx / det
            total = sx = sy = sxx = sxy = syy = noise = 0.0
            seen, reach, bend = 0, 4.2 * np.sqrt(wyy), np.exp(-a)
            for i in range(int(y - reach + 1), int(y + reach) + 1):
                dy = i - y
                middle, span = x - b * dy / a, np.sqrt(max(reach**2 - dy * dy, 0.0) / (wyy * a))
                first = int(np.ceil(middle - span))
                dx = first - x
                # Along a row a Gaussian changes by a factor that itself changes by a constant one.
                weight = np.exp(-0.5 * (a * dx * dx + 2 * b * dx * dy + c * dy * dy))
                factor = np.exp(-a * (dx + 0.5) - b * dy)
                for j in range(first, int(np.floor(middle + span)) + 1):
                    flag = _NO_DATA
                    if 0 <= i < height and 0 <= j < width:
                        flag, light = flags[i, j], weight * (pixels[i, j] - sky)
                        total, noise = total + light, noise + weight * weight * variance[i, j]
                        sx, sy = sx + light * dx, sy + light * dy
                        sxx, sxy, syy = (
                            sxx + light * dx * dx,
                            sxy + light * dx * dy,
                            syy + light * dy * dy,
                        )
                    if weight > CORE:
                        seen |= flag
                    weight, factor, dx = weight * factor, factor * bend, dx + 1
            if not total > 0:
                break
            sx, sy = sx / total, sy / total
            qxx, qxy, qyy = sxx / total - sx * sx, sxy / total - sx * sy, syy / total - sy * sy
            # With the window's covariance W and the windowed Q, the source's is W (W - Q)^-1 Q.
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
            x, y, xx, xy, yy = x + step_x, y + step_y, nxx, nxy, nyy
            if change < 3e-3 and abs(step_x) + abs(step_y) < 3e-3:
                row = results[index]
                row[0], row[1], row[2], row[3], row[4] = x, y, xx, xy, yy
                row[5], row[6], row[7] = total * np.sqrt(det / gap), total / np.sqrt(noise), seen
                break
