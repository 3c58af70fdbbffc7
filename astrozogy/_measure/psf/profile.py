"""An elliptical Moffat profile, and its fit to a stamp."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array

#: Wings fall at least as fast as this power, so that the flux is finite.
LOWEST_POWER = 1.3
#: Faint stars leave the power near its usual value, give or take this much in its inverse.
USUAL_POWER, POWER_SPREAD = 3.0, 0.1
#: No real PSF follows the profile to better than this fraction, however small its noise.
TOLERANCE = 0.03
#: Beyond its core, a large stamp is thinned to about this many pixels for the fit.
MOST_PIXELS = 1200


@dataclass(frozen=True)
class Moffat:
    """The profile ``height * (1 + q / power) ** -power``, for a quadratic form q of the offset."""

    height: float
    #: The centre, from the middle of the stamp.
    x: float
    y: float
    #: q is ``(a dx + b dy) ** 2 + (c dy) ** 2``.
    a: float
    b: float
    c: float
    power: float
    #: The constant that the stamp held besides. It is no part of the profile.
    pedestal: float = 0.0

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Return the brightness at offsets from the middle of the stamp."""
        dx, dy = dx - self.x, dy - self.y
        form = (self.a * dx + self.b * dy) ** 2 + (self.c * dy) ** 2
        return self.height * np.exp(-self.power * np.log1p(form / self.power))

    def stamp(self, radius: int) -> Array:
        """Return the profile at the pixels of a square of side 2 radius + 1."""
        offsets = np.arange(-radius, radius + 1.0)
        return self(offsets[None, :], offsets[:, None])


def fit_moffat(stamp: Array, variance: Array | float = 0.0, start: Moffat | None = None) -> Moffat:
    """Fit a profile and a pedestal to a centred odd square, paying little heed to outliers.

    The profile is that of the pixels' values, so it includes the blur of the pixel itself.
    """
    from scipy.optimize import leastsq

    peak = stamp.max()
    offsets = np.arange(len(stamp)) - len(stamp) // 2
    dx, dy = np.meshgrid(offsets, offsets)
    profile = start or _guess(stamp, dx, dy)
    step = int(np.sqrt(stamp.size / MOST_PIXELS)) + 1
    core = profile(dx, dy) > 0.02 * peak
    used = (core & (core.sum() < MOST_PIXELS)) | ((dx % step == 0) & (dy % step == 0))
    dx, dy, values = dx[used], dy[used], stamp[used]
    noise = np.broadcast_to(variance, stamp.shape)[used] + (1e-6 * peak) ** 2

    def unpack(p: Array) -> Moffat:
        power = LOWEST_POWER / (np.sin(p[6]) ** 2 + 0.01)
        return Moffat(p[0] * peak, p[1], p[2], p[3], p[4], p[5], power, 1e-3 * p[7] * peak)

    def misses(parameters: Array, weights: Array) -> Array:
        trial = unpack(parameters)
        prior = (1 / trial.power - 1 / USUAL_POWER) / POWER_SPREAD
        return np.append((trial(dx, dy) + trial.pedestal - values) * weights, prior)

    angle = np.arcsin(np.sqrt(np.clip(LOWEST_POWER / profile.power - 0.01, 0.02, 0.95)))
    # The fit's steps are relative, so no parameter may start at exactly zero.
    parameters = 1e-4 + np.array(
        [profile.height / peak, profile.x, profile.y, profile.a, profile.b, profile.c, angle, 0]
    )
    for attempt in range(2 if start else 3):
        model = profile(dx, dy)
        allowed = noise + (TOLERANCE * model) ** 2
        if attempt or start:
            allowed += (model + profile.pedestal - values) ** 2 / 4
        else:
            allowed += (TOLERANCE * np.maximum(values, 0.01 * peak)) ** 2
        options = {"ftol": 1e-3, "maxfev": 200, "full_output": True}
        parameters = leastsq(misses, parameters, (allowed**-0.5,), **options)[0]
        profile = unpack(parameters)
    return profile


def _guess(stamp: Array, dx: Array, dy: Array) -> Moffat:
    """Return a profile with the shape of the part above half maximum."""
    from scipy import ndimage

    near = np.hypot(dx, dy) <= max(len(stamp) // 6, 1)
    peak = stamp[near].max()
    labels = ndimage.label(stamp > peak / 2, np.ones((3, 3)))[0]
    top = labels == labels[near][stamp[near].argmax()]
    xx, xy, yy = (
        np.mean(dx[top] ** 2) + 0.1,
        np.mean(dx[top] * dy[top]),
        np.mean(dy[top] ** 2) + 0.1,
    )
    # A filled ellipse ends at four times its covariance, where q is 0.78 for a power of 3.
    root = np.linalg.cholesky(0.78 * np.linalg.inv(4 * np.array([[xx, xy], [xy, yy]])))
    return Moffat(peak, 0.0, 0.0, root[0, 0], root[1, 0], root[1, 1], USUAL_POWER)
