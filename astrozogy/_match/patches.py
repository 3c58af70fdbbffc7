"""Small cuts of both frames about the static sources, on which trial subtractions are cheap."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._core.subtraction import Kernels, exact_kernels
from astrozogy._match.dft import band_transform, central_pixels
from astrozogy._match.model import Match

#: A patch's difference is used out to this share of its radius. Beyond, the wrap-around shows.
WINDOW_SHARE = 0.62
#: A masked pixel spoils the difference for this many FWHM about it.
SPOILED_FWHM = 1.5
#: A pixel is weighted by its neighbours' variance. Its own follows its noise, which would bias the
#: fit by about one photon a pixel.
NEIGHBOURS = np.array([[1, 3, 1], [3, 0, 3], [1, 3, 1]], np.float32) / 16
#: A bright star's variance rings in a band-limited image. It may lower the sky's to this share.
LEAST_VARIANCE = 0.8


@dataclass(frozen=True, eq=False)
class PatchPairs:
    """Transforms of squares of both frames, about their middle pixels, within a match's band.

    Leaving out the higher frequencies is the same as binning the pixels, by any factor. The window
    is the square of binned pixels, in the middle of a patch, on which the fit is made.
    """

    x: Array
    y: Array
    #: Each of shape (2, patches, side, side // 2 + 1), the new image first. The PSFs are those
    #: before the correction.
    pixels: Array
    variances: Array
    psfs: Array
    #: The sky variance of a binned pixel, of shape (2, patches).
    sky_variances: Array
    #: Which pixels of the window can be used, of shape (patches, window side, window side).
    good: Array

    @classmethod
    def cut(
        cls, frames: tuple[Frame, Frame], match: Match, x: Array, y: Array, psfs: Array
    ) -> "PatchPairs":
        """Cut patches about positions."""
        radius, size = match.radius, match.grid[0]
        flags = np.bitwise_or(*(stamps(f.flags, x, y, radius, Flag.UNUSABLE) for f in frames))
        masked = flags & bits(Flag.UNUSABLE) > 0
        pixels = np.array([stamps(f.pixels, x, y, radius) for f in frames])
        variances = np.array([stamps(f.variance, x, y, radius) for f in frames])
        np.copyto(pixels, 0, where=masked)

        window, binning = int(WINDOW_SHARE * (match.side // 2)), size / match.side
        centres = radius + np.rint(binning * np.arange(-window, window + 1)).astype(int)
        # near @ masked @ near.T counts the masked pixels in a square about each binned pixel.
        near = np.asarray(
            abs(centres[:, None] - np.arange(size)) <= SPOILED_FWHM * match.fwhm, np.float32
        )
        good = near @ masked @ near.T == 0
        good &= flags[:, centres[:, None], centres] & bits(Flag.INTERPOLATED) == 0
        sky_variances = median_variance(variances, masked) * binning**2
        pixels, variances = (band_transform(each, size, match.side) for each in (pixels, variances))
        return cls(x, y, pixels, variances, psfs, sky_variances, good)

    def kernels(self, match: Match) -> Kernels:
        """Return every patch's kernels, stacked in single precision."""
        p_n, p_r = match.psf_transforms(self.x, self.y, self.psfs)
        ratio, beta = (
            np.asarray(value, np.float32)[:, None, None]
            for value in (np.divide(*self.sky_variances), match.beta(self.x, self.y))
        )
        return exact_kernels(p_n, p_r, ratio, 1.0, beta, match.bounds)

    def window(self, spectra: Array) -> Array:
        """Return the window, flattened, of the images that have these transforms."""
        return central_pixels(spectra, self.good.shape[-1] // 2)

    def weights(self, kernels: Kernels) -> Array:
        """Return the inverse variance of D in the window (equations 26 and 27); zero if masked."""
        side = self.pixels.shape[-2]
        pair = np.array([kernels.p_dn, kernels.beta * kernels.p_dr])
        squares = central_pixels(pair, side // 2).reshape(2, -1, side, side) ** 2
        carried = np.sum(self.variances * band_transform(squares, side, side), axis=0)
        variance = self.window(carried * band_transform(NEIGHBOURS, side, side))
        sky = np.sum(squares.sum(axis=(2, 3)) * self.sky_variances, axis=0)[:, None]
        variance = np.maximum(variance, LEAST_VARIANCE * sky, dtype=np.float32)
        return self.good.reshape(variance.shape) / variance


def median_variance(variances: Array, masked: Array) -> Array:
    """Return the median of each stamp's unmasked pixels, from a sample of about 16 x 16.

    `variances` is (2, stamps, side, side), `masked` (stamps, side, side), and the result
    (2, stamps). If the whole sample is masked, the stamp's largest value is taken.
    """
    step = masked.shape[-1] // 16 + 1
    masked = masked[:, ::step, ::step]
    sample = np.where(masked, np.inf, variances[..., ::step, ::step]).reshape(2, len(masked), -1)
    sample.sort(axis=-1)
    medians = sample[:, np.arange(len(masked)), np.sum(~masked, axis=(1, 2)) // 2]
    empty = np.isinf(medians)
    medians[empty] = variances[empty].max(axis=(1, 2))
    return medians
