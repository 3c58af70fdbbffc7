"""Small cuts of both frames, on which trial subtractions are cheap."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._core.fourier import low_frequencies, transform
from astrozogy._core.subtraction import Kernels, exact_kernels, variance_kernel
from astrozogy._match.model import Match

#: A patch's difference is used out to this share of its radius. Beyond, the wrap-around shows.
WINDOW_SHARE = 0.62
#: A pixel without a value spoils the difference for this many FWHM about it.
SPOILED_FWHM = 1.5
#: A pixel is weighted by its neighbours' variance. Its own follows its noise, which would bias the
#: fit by about one photon a pixel.
NEIGHBOURS = np.array([[1, 3, 1], [3, 0, 3], [1, 3, 1]], np.float32) / 16


@dataclass(frozen=True, eq=False)
class Patches:
    """Transforms of squares of both frames, about their middle pixels, within a match's band.

    Leaving out the higher frequencies is the same as binning the pixels, by any factor.
    """

    x: Array
    y: Array
    new: Array
    reference: Array
    variance_new: Array
    variance_reference: Array
    #: The sky variance of a binned pixel in each frame, one row a patch.
    sky_variances: Array
    #: Which binned pixels of the window can be used.
    good: Array
    #: The transforms of both PSFs at every patch, before the correction.
    psfs: Array

    @classmethod
    def cut(
        cls, frames: tuple[Frame, Frame], match: Match, x: Array, y: Array, psfs: Array
    ) -> "Patches":
        """Cut patches about positions."""
        radius, binning = match.radius, match.grid[0] / match.side
        flags = np.bitwise_or(*(stamps(f.flags, x, y, radius, Flag.UNUSABLE) for f in frames))
        missing = flags & bits(Flag.UNUSABLE) > 0
        spoiled = flags & bits(Flag.INTERPOLATED) > 0
        side = 2 * int(SPOILED_FWHM * match.fwhm) + 1
        holed = missing.any(axis=(1, 2))
        spoiled[holed] |= ndimage.maximum_filter(missing[holed], (1, side, side))
        window = int(WINDOW_SHARE * (match.side // 2))
        centres = radius + np.rint(binning * np.arange(-window, window + 1)).astype(int)

        pixels = [np.where(missing, 0, stamps(f.pixels, x, y, radius)) for f in frames]
        variances = [stamps(f.variance, x, y, radius) for f in frames]
        sky = np.column_stack([_sky_variance(v, missing) for v in variances]) * binning**2
        new, reference, var_n, var_r = (
            low_frequencies(fft.rfft2(fft.ifftshift(each, axes=(1, 2))), match.side)
            for each in (*pixels, *variances)
        )
        good = ~spoiled[:, centres[:, None], centres]
        return cls(x, y, new, reference, var_n, var_r, sky, good, psfs)

    def __len__(self) -> int:
        return len(self.x)

    def kernels(self, match: Match) -> Kernels:
        """Return every patch's kernels, stacked in single precision."""
        p_n, p_r = match.psf_transforms(self.x, self.y, self.psfs)
        ratio, beta = (
            np.asarray(value, np.float32)[:, None, None]
            for value in (np.divide(*self.sky_variances.T), match.beta(self.x, self.y))
        )
        return exact_kernels(p_n, p_r, ratio, 1.0, beta, match.bounds)

    def window(self, spectra: Array) -> Array:
        """Return the middle of the images that have these transforms."""
        keep = np.arange(self.good.shape[-1]) - self.good.shape[-1] // 2
        rows = fft.ifft(spectra, axis=-2).take(keep, axis=-2)
        return fft.irfft(rows, spectra.shape[-2], axis=-1).take(keep, axis=-1)

    def weights(self, kernels: Kernels) -> Array:
        """Return the inverse variance of each pixel of the difference, zero where it is bad."""
        grid = (self.new.shape[-2],) * 2
        squares = variance_kernel(np.array([kernels.p_dn, kernels.beta * kernels.p_dr]))
        of_new, of_reference = transform(squares, grid) * transform(NEIGHBOURS, grid)
        variance = self.window(self.variance_new * of_new + self.variance_reference * of_reference)
        # A bright star's variance rings, and must not cancel the sky's.
        sky = np.sum(squares.sum(axis=(2, 3)) * self.sky_variances.T, axis=0)[:, None, None]
        return (self.good / np.maximum(variance, 0.8 * sky)).astype(np.float32)


def _sky_variance(variance: Array, missing: Array) -> Array:
    """Return each patch's median variance over the pixels that have data."""
    sample = np.where(missing, np.inf, variance)[:, ::3, ::3].reshape(len(variance), -1)
    sample.sort(axis=1)
    middle = sample[np.arange(len(sample)), np.isfinite(sample).sum(axis=1) // 2]
    return np.where(np.isfinite(middle), middle, variance.max(axis=(1, 2))).astype(float)
