"""The spectrum that resampling gives to a frame's white noise, which its kernel then undoes."""

from functools import cache

import numpy as np

from astrozogy._coadd.geometry.layers import Layer
from astrozogy._common.arrays import Array, Shape
from astrozogy._core.fourier import frequencies
from astrozogy._register.geometry import jacobian
from astrozogy._register.resampling import lanczos

#: Frequencies with less than this share of the noise's power are not whitened further.
LEAST_NOISE_POWER = 0.05
#: Frames with a FWHM near this are not whitened, since their aliased light would ring.
ALIASED_FWHM = 1.9
#: The model holds while the sides of the frame's and the grid's pixels differ by less than this.
SIMILAR_PIXELS = 1.25
#: The transfer function is tabulated at these frequencies, and at so many phases across a pixel.
FREQUENCIES, PHASE_STEPS = np.linspace(0, 0.5, 26), 128
#: Points spread over a unit square (the R2 sequence). They meet every phase, whatever the map.
PROBES = np.outer([0.7548777, 0.5698403], np.arange(1, 33)) % 1


def noise_amplitude(layer: Layer, grid: Shape) -> Array | float:
    """Return the amplitude spectrum A of a layer's noise, on a real transform of that shape.

    A^2 = |T(f_x)|^2 |T(f_y)|^2, with T the Lanczos kernel's transfer function along the frame's own
    axes, averaged over the sub-pixel phases in use. A floor keeps the division by A safe.
    """
    y, x = (
        np.floor(side.start + share * (side.stop - side.start))
        for side, share in zip(layer.box, PROBES, strict=True)
    )
    own = np.array(layer.registration(x, y))
    known = np.isfinite(own).all(axis=0)
    if not known.any() or layer.registration.resampling == "adaptive":
        return 1.0
    matrix = jacobian(layer.registration, x[known][:1], y[known][:1])[0]
    if not 1 / SIMILAR_PIXELS**2 < abs(np.linalg.det(matrix)) < SIMILAR_PIXELS**2:
        return 1.0

    (f_x, f_y), power = frequencies(grid), np.ones(())
    phases = np.rint(own[:, known] % 1 * PHASE_STEPS).tolist()
    for to_own, steps in zip(np.linalg.inv(matrix).T, phases, strict=True):
        along_axis = np.mean([_transfer_power(step) for step in steps], axis=0)
        power = power * np.interp(abs(to_own[0] * f_x + to_own[1] * f_y), FREQUENCIES, along_axis)
    floor = max(LEAST_NOISE_POWER, (ALIASED_FWHM / layer.placed.frame.fwhm) ** 8)
    return np.sqrt(np.hypot(power, floor) / np.hypot(1, floor)).astype(np.float32)


@cache
def _transfer_power(step: float) -> Array:
    """Return |T|^2 at `FREQUENCIES`, for a shift by so many steps of phase."""
    return abs(lanczos.transfer(FREQUENCIES, step / PHASE_STEPS)) ** 2
