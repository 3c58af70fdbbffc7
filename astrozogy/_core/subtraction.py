"""The kernels of proper subtraction (section 3.1), normalised to the new image's flux.

With F_n = 1 and F_r = 1 / beta, and with * for convolution,

    D / F_D = P_DN * N - beta P_DR * R
    S / F_S = k_n * N - beta k_r * R

Everything here is a real transform on an odd square. Leading axes hold several positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._core.fourier import NYQUIST, Array, frequencies, mean_over_frequencies, to_stamp

#: The range of a PSF's floor. Below it a transform is round-off, however it was made. Above it
#: the transform shapes the core, and is used whatever the outskirts look like.
FLOOR_RANGE = 1e-4, 1e-2
#: The floor is this many times the transform's noise.
FLOOR_SIGMAS = 3.0
#: Where the PSFs' transforms are weaker than this, an error in the kernels barely reaches S.
WEAK_TRANSFORM = 0.03
#: From here up, in cycles per pixel, aliasing and resampling make a PSF depend on pixel phase.
ALIASED_FREQUENCY = 0.3
#: What the kernels hold at such frequencies reaches this many FWHM plus this many pixels.
CORE_FWHM, CORE_PIXELS = 1.5, 4.0
#: The factor Q that both kernels of the score share is tapered between these shares of the radius.
SUPPORT = 0.3, 0.7
#: Whitening raises no frequency as if it had less than this share of the noise's power.
LEAST_NOISE = 0.3

#: Which of `Kernels.parts` make the difference, and which the score.
DIFFERENCE, SCORE = slice(0, 2), slice(2, 4)


@dataclass(frozen=True, eq=False)
class Bounds:
    """What keeps the kernels compact."""

    #: The side of their square.
    size: int
    #: The width of the broader PSF.
    fwhm: float
    #: The amplitude below which the PSFs' transforms are noise.
    floor: float

    @cached_property
    def unaliased(self) -> Array:
        """One at low frequencies, tapered to zero at the Nyquist limit."""
        f_x, f_y = frequencies((self.size, self.size))
        return _taper(abs(f_x), ALIASED_FREQUENCY, NYQUIST) * _taper(
            abs(f_y), ALIASED_FREQUENCY, NYQUIST
        )

    @cached_property
    def support(self) -> Array:
        """A window that leaves room in the square for a convolution with a PSF."""
        return _taper(self._distance, *np.multiply(SUPPORT, self.size // 2))

    @cached_property
    def _core(self) -> Array:
        reach = CORE_FWHM * self.fwhm + CORE_PIXELS
        return _taper(self._distance, reach / 2, reach)

    @cached_property
    def _distance(self) -> Array:
        offsets = np.fft.fftfreq(self.size, 1 / self.size)
        return np.hypot(offsets, offsets[:, None])

    def smoothed(self, spectra: Array, exact: Array) -> Array:
        """Confine to the core what stamps hold at the frequencies that need not be exact.

        `exact` is 1 at the frequencies to keep as they are, and 0 at those to smooth.
        """
        core = _windowed(spectra, self._core)
        return core + exact * (spectra - core)


def _windowed(spectra: Array, window: Array) -> Array:
    """Return the transforms of stamps times a window, whose origin is its first pixel."""
    return fft.rfft2(fft.irfft2(spectra, window.shape) * window)


def _taper(values: Array, start: float, stop: float) -> Array:
    """Return a cosine taper, which falls from 1 to 0 between two values."""
    angle = np.pi / 2 * np.clip((values - start) / (stop - start), 0, 1)
    return np.cos(angle).astype(np.float32) ** 2


@dataclass(frozen=True)
class Kernels:
    """The transforms that turn two images into their difference and its score."""

    #: The PSF of D, and its responses to one pixel of each image. All have a sum of one.
    p_d: Array
    p_dn: Array
    p_dr: Array
    #: F_n / F_r: a number, or an array that broadcasts with the transforms.
    beta: Any
    #: The share of the difference's variance that comes from the new image.
    new_share: Any
    #: The images' own PSFs.
    p_n: Array
    p_r: Array
    bounds: Bounds

    @classmethod
    def blended(cls, weights: Sequence[float], kernels: "Sequence[Kernels]") -> "Kernels":
        """Return the weighted mean of several, with weights that sum to one."""
        sums: dict[str, Any] = {
            name: sum(w * getattr(k, name) for w, k in zip(weights, kernels, strict=True))
            for name in (each.name for each in fields(cls) if each.name != "bounds")
        }
        return cls(bounds=kernels[0].bounds, **sums)

    @cached_property
    def sharpness(self) -> Array:
        """The sum of P_D squared, which is F_S / F_D^2 (equation 42)."""
        return mean_over_frequencies(abs(self.p_d) ** 2)[..., None, None]

    @cached_property
    def k_n(self) -> Array:
        """Equation 29 over F_S."""
        return self._score_kernels[0]

    @cached_property
    def k_r(self) -> Array:
        """Equation 28 over beta F_S."""
        return self._score_kernels[1]

    @cached_property
    def _score_kernels(self) -> Array:
        """Q P_r and Q P_n, with Q = conj(P_DN P_DR), scaled to give a point source its flux.

        The static sky cancels for any Q. So Q can be cut short, where trailed or defocused PSFs
        with zeros at one frequency would make it ring beyond the square.
        """
        common = _windowed((self.p_dn * self.p_dr).conj(), self.bounds.support)
        pair = self.bounds.smoothed(common * np.array([self.p_r, self.p_n]), self.bounds.unaliased)
        response = mean_over_frequencies((pair[0] * self.p_n + pair[1] * self.p_r).real / 2)
        return pair / response[..., None, None]

    def parts(self) -> Array:
        """Return what multiplies the new image and the reference in D, and then in S / F_S."""
        return np.array([self.p_dn, self.beta * self.p_dr, self.k_n, self.beta * self.k_r])

    @cached_property
    def psf(self) -> Array:
        """P_D as a stamp."""
        return to_stamp(self.p_d).astype(float)

    @cached_property
    def new(self) -> Array:
        """P_DN as a stamp."""
        return to_stamp(self.p_dn).astype(float)

    @cached_property
    def reference(self) -> Array:
        """P_DR as a stamp."""
        return to_stamp(self.p_dr).astype(float)

    def difference(self, n: Array, r: Array) -> Array:
        """Return D / F_D (equations 13 and 15)."""
        return self.p_dn * n - self.beta * self.p_dr * r

    def static_sky(self, n: Array, r: Array) -> Array:
        """Return the pair's proper coadd as it would look in D, whose noise it does not share."""
        weight_r = self.new_share * abs(self.p_dn) ** 2
        weight_n = (1 - self.new_share) * abs(self.p_dr) ** 2
        total = weight_n * self.p_dn * n + weight_r * self.beta * self.p_dr * r
        return total / (weight_n + weight_r)


def exact_kernels(
    p_n: Array, p_r: Array, var_n: Any, var_r: Any, beta: Any, bounds: Bounds
) -> Kernels:
    """Return the kernels for two PSFs and two sky variances (equations 14, 18 and 19).

    With s the `new_share` and W = (s |P_r|^2 + (1 - s) |P_n|^2)^(-1/2), they are P_DN = W P_r,
    P_DR = W P_n and P_D = W P_n P_r. A term far below the floor keeps W finite.
    """
    new_share = var_n / (var_n + beta**2 * var_r)
    whitening = 1 / np.sqrt(_noise_power(new_share, p_r, p_n) + (bounds.floor / 100) ** 2)
    p_dn, p_dr = p_r * whitening, p_n * whitening
    return Kernels(p_dn * p_n, p_dn, p_dr, beta, new_share, p_n, p_r, bounds)


def _noise_power(new_share: Any, of_n: Array, of_r: Array) -> Array:
    """Return the spectrum of D's noise if the new image and the reference have these kernels."""
    return new_share * abs(of_n) ** 2 + (1 - new_share) * abs(of_r) ** 2


def compact_kernels(exact: Kernels, colour: Any = 1.0) -> Kernels:
    """Return kernels that differ from the exact ones only where those would reach far.

    `colour` is the amplitude spectrum that the noise of D would have, 1 at zero frequency. It is
    divided out. The result is in single precision, like the images.
    """
    bounds, power = exact.bounds, partial(_noise_power, np.float32(exact.new_share))
    p_n, p_r = np.array([exact.p_n, exact.p_r], np.complex64)
    denominator, pair = power(p_r, p_n), np.array([exact.p_dn, exact.p_dr], np.complex64)

    # Where both transforms are below the floor their ratio is random. There each kernel takes the
    # amplitude that it has at the floor.
    valid = _above(denominator, bounds.floor)
    pair = valid * pair + (1 - valid) * _level_at_floor(pair, valid)
    pair /= np.sqrt(power(*pair) + 1e-12)

    # Any kink in a kernel's transform rings along the whole kernel. Where there is little light to
    # cancel, or only aliased light, smoothness matters more than the exact ratio.
    strong = _above(denominator, WEAK_TRANSFORM) * bounds.unaliased
    pair = bounds.smoothed(pair, strong)
    noise = bounds.smoothed(power(*pair), strong).real
    p_dn, p_dr = pair / (np.sqrt(np.maximum(noise, LEAST_NOISE)) * np.float32(colour))
    p_d = bounds.smoothed((p_dn * p_n + p_dr * p_r) / 2, bounds.unaliased)
    return replace(exact, p_d=p_d, p_dn=p_dn, p_dr=p_dr, p_n=p_n, p_r=p_r)


def _above(power: Array, amplitude: float) -> Array:
    """Return a weight that rises from 0 to 1 as a power passes the square of an amplitude."""
    return power**2 / (power**2 + amplitude**4)


def _level_at_floor(kernel: Array, valid: Array) -> Array:
    """Return a kernel's rms amplitude over the frequencies where `valid` falls from 1 to 0."""
    weights = valid**2 * (1 - valid) + 1e-12
    total = np.sum(weights * abs(kernel) ** 2, axis=(-2, -1), keepdims=True)
    return np.sqrt(total / weights.sum(axis=(-2, -1), keepdims=True))


def transform_floor(psf: Array) -> float:
    """Return the amplitude below which a PSF stamp's transform is noise.

    The noise is measured in the stamp's outskirts, above half the Nyquist frequency. Wings are
    smooth, so what is found there is noise or the stamp's edge. The median amplitude of complex
    Gaussian noise is sqrt(ln 2) times its rms.
    """
    y, x = np.indices(psf.shape) - psf.shape[0] // 2
    outskirts = np.clip(4 * np.hypot(x, y) / psf.shape[0] - 1, 0, 1)
    f_x, f_y = frequencies(psf.shape)
    sharp = abs(np.fft.rfft2(psf * outskirts))[np.hypot(f_x, f_y) > NYQUIST / 2]
    noise = np.median(sharp) / np.sqrt(np.mean(outskirts**2) * np.log(2)) if sharp.size else 0.0
    return float(np.clip(FLOOR_SIGMAS * noise, *FLOOR_RANGE))


def variance_kernel(kernel: Array) -> Array:
    """Return the stamp that carries a variance image through a kernel (equations 26 and 27)."""
    return to_stamp(kernel) ** 2
