"""The images that filtering yields, from which everything else is measured."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from astrozogy._common.arrays import Array


class Responses(Protocol):
    """How things look in the difference near one position: odd squares of one size."""

    @property
    def psf(self) -> Array:
        """P_D, a point source, of unit sum."""

    @property
    def new(self) -> Array:
        """P_DN, one pixel of the new image, of unit sum."""

    @property
    def reference(self) -> Array:
        """P_DR, one pixel of the reference, of unit sum. It enters the difference negated."""


class ResponseField(Protocol):
    """The responses over the field."""

    def at(self, x: float, y: float) -> Responses:
        """Return those near a position."""


@dataclass(frozen=True, eq=False)
class Filtered:
    """What the kernels make of the frames, before any noise beyond the pixels' own is added.

    `Maps` describes the images that it shares with this.
    """

    difference: Array
    difference_error: Array
    flux: Array
    #: (V(S_N) + V(S_R)) / F_S^2.
    flux_variance: Array
    reference_flux: Array
    flags: Array


@dataclass(frozen=True, eq=False)
class HostResiduals:
    """What badly cancelled hosts left in S / F_S, at the few pixels where that was fitted."""

    #: Increasing indices into the flattened frame, whose rows have this width.
    pixels: Array = field(default_factory=lambda: np.zeros(0, int))
    width: int = 1
    #: The residual and its variance, of shape (2, pixels).
    values: Array = field(default_factory=lambda: np.zeros((2, 0), np.float32))

    def at(self, x: Array, y: Array) -> Array:
        """Return the residual and its variance at the nearest pixels, along a new first axis."""
        wanted = np.rint(y).astype(int) * self.width + np.rint(x).astype(int).clip(
            0, self.width - 1
        )
        if not len(self.pixels):
            return np.zeros((2, *wanted.shape), np.float32)
        index = np.searchsorted(self.pixels, wanted).clip(0, len(self.pixels) - 1)
        return self.values[:, index] * (self.pixels[index] == wanted)


@dataclass(frozen=True, eq=False)
class Maps:
    """Finite float32 images on the products' grid, in the units of the new frame's pixels.

    Values are computed under the mask too, so that a saturated transient can still be seen.
    """

    #: D / F_D.
    difference: Array
    #: The noise of each of its pixels, source noise included.
    difference_error: Array
    #: S / F_S (equation 41), less the residuals of `hosts`.
    flux: Array
    #: The noise of the flux, with every term of equation 25.
    flux_error: Array
    #: S_corr, the flux over its error.
    significance: Array
    #: S_R / F_S: the flux of a point source in the reference alone. Adding `flux` gives the new.
    reference_flux: Array
    #: `Flag` bits as uint8; those in `MASKED` make the mask.
    flags: Array
    responses: ResponseField
    #: The width of P_D at the centre, in pixels.
    fwhm: float
    hosts: HostResiduals = field(default_factory=HostResiduals)
