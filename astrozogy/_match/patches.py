"""Small cuts of both frames, on which trial subtractions are cheap."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._core.fourier import resized, transform
from astrozogy._core.subtraction import Kernels, variance_kernel
from astrozogy._match.model import Match

#: A patch's difference is used out to this many FWHM, and to this share of its side at most:
#: beyond that, the transform's wrap-around shows.
WINDOW_FWHM, WINDOW_SHARE = 4.0, 0.6
#: A pixel without a value spoils the difference for this many FWHM about it.
SPOILED_FWHM = 1.5
#: A pixel is weighted by its neighbours' variance. Its own follows its noise, which would bias the
#: fit by about one photon a pixel.
NEIGHBOURS = np.array([[1, 3, 1], [3, 0, 3], [1, 3, 1]], np.float32) / 16


@dataclass(frozen=True, eq=False)
class Patches:
    """Transforms of squares of both frames, of the kernels' size."""

    x: Array
    y: Array
    new: Array
    reference: Array
    variance_new: Array
    variance_reference: Array
    #: The sky variance of each frame, one row a patch.
    sky_variances: Array
    #: Which pixels of the window can be used.
    good: Array
    #: The transforms of both PSFs at every patch, before the correction.
    psfs: Array

    @classmethod
    def cut(cls, new: Frame, reference: Frame, match: Match, x: Array, y: Array) -> "Patches":
        """Cut patches about positions."""
        frames, radius = (new, reference), match.radius
        flags = np.bitwise_or(*(stamps(f.flags, x, y, radius, Flag.UNUSABLE) for f in frames))
        missing = flags & bits(Flag.UNUSABLE) > 0
        spoiled = flags & bits(Flag.INTERPOLATED) > 0
        side = 2 * int(SPOILED_FWHM * match.fwhm) + 1
        holed = missing.any(axis=(1, 2))
        spoiled[holed] |= ndimage.maximum_filter(missing[holed], (1, side, side))
        window = int(min(WINDOW_FWHM * match.fwhm, WINDOW_SHARE * radius))

        pixels = [np.where(missing, 0, stamps(f.pixels, x, y, radius)) for f in frames]
        variances = [stamps(f.variance, x, y, radius) for f in frames]
        sky = np.column_stack([_sky_variance(v, missing) for v in variances])
        new_f, reference_f, var_n, var_r = (fft.rfft2(a) for a in (*pixels, *variances))
        count = len(x) if new.psf.varies or reference.psf.varies else 1
        psfs = np.stack([match.measured_transforms(x[k], y[k]) for k in range(count)], axis=1)
        psfs = np.broadcast_to(psfs.astype(np.complex64), (2, *new_f.shape))
        return cls(x, y, new_f, reference_f, var_n, var_r, sky, ~resized(spoiled, window), psfs)

    def __len__(self) -> int:
        return len(self.x)

    def kernels(self, match: Match) -> Kernels:
        """Return every patch's kernels, stacked in single precision."""
        if not match.varies:
            var_n, var_r = np.median(self.sky_variances, axis=0)[:, None]
            return match.kernels(self.x[:1], self.y[:1], var_n, var_r, self.psfs[:, :1])
        var_n, var_r = self.sky_variances.T
        return match.kernels(self.x, self.y, var_n, var_r, self.psfs)

    def window(self, spectra: Array) -> Array:
        """Return the middle of the images that have these transforms."""
        size = spectra.shape[-2]
        keep = slice((size - self.good.shape[-1]) // 2, (size + self.good.shape[-1]) // 2)
        return fft.irfft(fft.ifft(spectra, axis=-2)[..., keep, :], size, axis=-1)[..., keep]

    def weights(self, kernels: Kernels) -> Array:
        """Return the inverse variance of each pixel of the difference, zero where it is bad."""
        grid = (self.new.shape[-2],) * 2
        stamps = variance_kernel(np.array([kernels.p_dn, kernels.beta * kernels.p_dr]))
        of_new, of_reference = transform(stamps, grid) * transform(NEIGHBOURS, grid)
        variance = self.window(self.variance_new * of_new + self.variance_reference * of_reference)
        return np.divide(1, variance, np.zeros_like(variance), where=self.good & (variance > 0))


def _sky_variance(variance: Array, missing: Array) -> Array:
    """Return each patch's median variance over the pixels that have data."""
    sample = np.where(missing, np.inf, variance)[:, ::3, ::3].reshape(len(variance), -1)
    sample.sort(axis=1)
    middle = sample[np.arange(len(sample)), np.isfinite(sample).sum(axis=1) // 2]
    return np.where(np.isfinite(middle), middle, variance.max(axis=(1, 2))).astype(float)
