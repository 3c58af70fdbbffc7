"""The layers as they are on one tile, and their plain weighted mean."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._coadd.geometry.layers import Layer
from astrozogy._common.arrays import Array, Box, Shape
from astrozogy._common.flags import Flag, bits
from astrozogy._common.threads import compiled

#: Marks, in a cutout's flags, what this coadd rejects. No `Flag` has this bit.
OUTLIER = np.uint8(128)
#: A pixel with any of these bits is excluded, and takes its value from the other frames.
EXCLUDED = OUTLIER | bits(
    Flag.BAD_PIXEL | Flag.SATURATED | Flag.NO_DATA | Flag.INTERPOLATED | Flag.UNUSABLE
)
_NO_DATA, _SATURATED = bits(Flag.NO_DATA), bits(Flag.SATURATED)


def _weights_by_flags() -> Array:
    """Return the weight of a pixel by its flags. An excluded one counts only if no other does."""
    flags = np.arange(256, dtype=np.uint8)
    wrong = OUTLIER | bits(Flag.SATURATED | Flag.UNUSABLE)
    kinds = [flags & _NO_DATA > 0, flags & wrong > 0, flags & EXCLUDED > 0]
    return np.select(kinds, [0, 1e-8, 1e-4], 1).astype(np.float32)


WEIGHT_BY_FLAGS = _weights_by_flags()


class Cutout:
    """Copies of a layer's arrays in a box, which rejection and inpainting change."""

    def __init__(self, layer: Layer, box: Box, share: Any) -> None:
        self.layer, self.box = layer, box
        #: The layer's share of the weight: a number, or one for each pixel.
        self.share = share
        self.pixels, self.variance, self.flags = layer.cut(box)
        self._excluded = np.flatnonzero(self.flags & EXCLUDED > 0)
        self._spectrum: Array | None = None

    def reject(self, indices: Array) -> int:
        """Make outliers of the pixels at flat indices. Return how many were not excluded yet."""
        flags = self.flags.ravel()
        indices = np.unique(indices[flags[indices] & EXCLUDED == 0])
        flags[indices] |= OUTLIER
        self._excluded = np.concatenate([self._excluded, indices])
        return len(indices)

    def outliers(self) -> Array:
        """Return the flat indices of the outliers."""
        return self._excluded[self.flags.ravel()[self._excluded] & OUTLIER > 0]

    def inpaint(self, values: Array) -> None:
        """Copy values into the excluded pixels."""
        pixels, wanted = self.pixels.ravel(), values.ravel()[self._excluded]
        if not np.array_equal(pixels[self._excluded], wanted):
            pixels[self._excluded], self._spectrum = wanted, None

    def change(self, box: Box, values: Array) -> None:
        """Add values to some pixels."""
        self.pixels[box] += values
        self._spectrum = None

    def spectrum(self) -> Array:
        """Return the transform of the pixels, which is kept while they stay as they are."""
        if self._spectrum is None:
            self._spectrum = fft.rfft2(self.pixels)
        return self._spectrum


class Totals:
    """Sums over cutouts, pixel by pixel, that leave out the excluded pixels.

    With w a frame's share of the weight, they are `weight` = sum w, the light sum w R,
    `noise` = sum w^2 V, the weight that is `saturated`, and the `count` of frames.
    """

    def __init__(self, shape: Shape, cutouts: Iterable[Cutout] = ()) -> None:
        self._sums = np.zeros((7, *shape), np.float32)
        self.weight, self._light, self.noise, self.saturated = self._sums[:4]
        self.highest, self._highest_weight, self.count = self._sums[4:]
        self.highest.fill(-np.inf)
        #: The bits of all the cutouts that have data.
        self.flags = np.zeros(shape, np.uint8)
        for cutout in cutouts:
            self.add(cutout)

    def add(self, cutout: Cutout) -> None:
        """Add a cutout."""
        shares = (
            np.full((1, cutout.pixels.shape[1]), cutout.share)
            if np.ndim(cutout.share) == 0
            else cutout.share
        )
        _add(
            cutout.pixels,
            cutout.variance,
            cutout.flags,
            shares,
            WEIGHT_BY_FLAGS,
            self._sums,
            self.flags,
        )

    def joined(self, other: "Totals") -> "Totals":
        """Add the sums over other cutouts, after which `lower_mean` no longer holds."""
        self._sums[:4] += other._sums[:4]
        self.count += other.count
        self.flags |= other.flags
        return self

    def mean(self) -> Array:
        """Return the weighted mean, which is zero where there are no data."""
        return _ratio(self._light, self.weight)

    def variance(self) -> Array:
        """Return the variance of that mean."""
        return _ratio(self.noise, self.weight**2)

    def lower_mean(self) -> Array:
        """Return the mean without the highest value, which a single bright outlier cannot raise."""
        several = self.count > 1
        weight = self._highest_weight * several
        return _ratio(
            self._light - weight * np.where(several, self.highest, 0), self.weight - weight
        )


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, np.zeros_like(numerator), where=denominator > 0)


@compiled
def _add(
    pixels: Array,
    variance: Array,
    flags: Array,
    shares: Array,
    weight_by_flags: Array,
    sums: Array,
    seen: Array,
) -> None:
    """Add to the planes of `Totals`. The loops are separate so that they vectorise."""
    weights = np.empty(pixels.shape[1], np.float32)
    for row in range(pixels.shape[0]):
        values, row_flags, share = pixels[row], flags[row], shares[min(row, len(shares) - 1)]
        total, light, noise, saturated = sums[0, row], sums[1, row], sums[2, row], sums[3, row]
        highest, highest_weight, count = sums[4, row], sums[5, row], sums[6, row]
        any_flags = 0
        for i in range(len(values)):
            weights[i] = share[i]
            any_flags |= row_flags[i]
        if any_flags:
            for i in range(len(values)):
                if row_flags[i]:
                    weights[i] *= weight_by_flags[row_flags[i]]
                    seen[row, i] |= 0 if row_flags[i] & _NO_DATA else row_flags[i]
                    saturated[i] += share[i] if row_flags[i] & _SATURATED else 0
        for i in range(len(values)):
            total[i] += weights[i]
            light[i] += weights[i] * values[i]
        for i in range(len(values)):
            noise[i] += weights[i] * weights[i] * variance[row, i]
            count[i] += np.float32(1) if weights[i] == share[i] else np.float32(0)
        for i in range(len(values)):
            higher = (weights[i] == share[i]) & (values[i] > highest[i])
            highest_weight[i] = weights[i] if higher else highest_weight[i]
            highest[i] = values[i] if higher else highest[i]
