"""A Moffat core with a power-law halo, and its fit to a stamp."""

from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array

#: Kolmogorov turbulence gives wings that fall as r**(-11/3). With this scale the halo is about as
#: wide as the core at half maximum.
HALO_POWER, HALO_SCALE = 11 / 6, 1.6
#: The mean and the sigma of the priors on the tail and on the halo, which faint stars fall back
#: on. Pure Kolmogorov seeing has 0.14 and 0.18, and a Moffat profile of power 3 has 0.33 and 0.
TAIL_PRIOR, HALO_PRIOR = (0.2, 0.1), (0.1, 0.07)
#: The range of the tail: from a Gaussian to a flux that is barely finite.
TAILS = (0.01, 0.77)
#: A crowd or a nebula adds lumps beneath the stars: Gaussians with these sigmas, in FWHM.
LUMP_SIGMAS = np.array([1.0, 2.5])
#: The scale of a Cauchy prior about the starting profile, for its height, centre and widths.
START_ERROR = 0.07
#: No real PSF follows the profile to better than this fraction, however small its noise.
TOLERANCE = 0.03
#: Beyond its core, a large stamp is binned to about this many pixels for the fit.
MOST_PIXELS = 800
#: The most steps of the fit, and the change of a parameter from which its slope is taken.
MOST_STEPS, NUDGE = 30, 1e-6


@dataclass(frozen=True)
class Profile:
    """``height ((1 - halo) (1 + tail q)**(-1 / tail) + halo (1 + q / 1.6)**(-11 / 6))``.

    q is ``(a dx + b dy)**2 + (c dy)**2``, for an offset from the centre in samples, and is near 3
    at one FWHM. The profile is that of the pixels' values, so it includes the pixel's own blur.
    """

    height: float
    #: The centre, from the middle of the stamp.
    x: float
    y: float
    a: float
    b: float
    c: float
    #: The inverse of Moffat's power.
    tail: float = TAIL_PRIOR[0]
    halo: float = HALO_PRIOR[0]

    @classmethod
    def like(cls, height: float, covariance: Array) -> "Profile":
        """Return the usual profile that resembles a Gaussian of a 2 x 2 covariance in x and y."""
        root = np.linalg.cholesky(0.6 * np.linalg.inv(covariance))
        return cls(height, 0.0, 0.0, root[0, 0], root[1, 0], root[1, 1])

    def form(self, dx: Array, dy: Array) -> Array:
        """Return q at offsets from the middle of the stamp."""
        dx, dy = dx - self.x, dy - self.y
        return (self.a * dx + self.b * dy) ** 2 + (self.c * dy) ** 2

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Return the brightness at offsets from the middle of the stamp."""
        form = self.form(dx, dy)
        core = np.exp(-np.log1p(self.tail * form) / self.tail)
        halo = np.exp(-HALO_POWER * np.log1p(form / HALO_SCALE))
        return self.height * (core + self.halo * (halo - core))

    def stamp(self, radius: int) -> Array:
        """Return the profile at the pixels of a square of side 2 radius + 1."""
        offsets = np.arange(-radius, radius + 1.0)
        return self(offsets[None, :], offsets[:, None])


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """What a stamp is made of."""

    profile: Profile
    #: The light that is no part of the profile: a constant, and any lumps.
    background: Array | float = 0.0
    #: The fractional error of a flux fitted with the profile, mostly that of the wings' share.
    flux_error: float = 0.0


def fit_profile(
    stamp: Array, variance: Array | float, start: Profile, clutter: float = 0, *, halo: bool = True
) -> ProfileFit:
    """Fit a profile and a background to a centred odd square, by reweighted Levenberg-Marquardt.

    Each pixel has its variance plus (`TOLERANCE` times the model) squared, and outliers get the
    weights of a Cauchy distribution. `clutter` is the prior variance of each lump's height.
    Without `halo` the result is a plain Moffat profile.
    """
    dx, dy = np.meshgrid(*[np.arange(len(stamp)) - len(stamp) // 2] * 2)
    form = start.form(dx, dy)
    lumps = np.exp(-form / (6 * np.append(LUMP_SIGMAS, np.inf)[:, None, None] ** 2))
    step = int(np.sqrt(stamp.size / MOST_PIXELS)) + 1 | 1
    inner = form < 12
    core = inner & (inner.sum() < MOST_PIXELS)
    used = core | ((dx % step == 0) & (dy % step == 0))
    dx, dy, area = dx[used], dy[used], np.where(core, 1, step**2)[used]
    # Adding the mean of what the first mean missed undoes its bias on a steep slope.
    binned = ndimage.uniform_filter(stamp, step)
    values = np.where(inner, stamp, binned + ndimage.uniform_filter(stamp - binned, step))[used]
    noise = (variance / np.where(inner, 1, step**2))[used] + (1e-6 * start.height) ** 2

    # The parameters are the profile's fields and the background's heights, scaled to about one.
    width, height, lump = np.hypot(start.a, start.c), start.height, np.sqrt(clutter)
    units = np.array([height, 1 / width, 1 / width, *[width] * 3, 1, 1, lump, lump, height / 1e3])
    parameters = np.append(astuple(replace(start, halo=start.halo * halo)) / units[:8], np.zeros(3))
    means = np.array([*parameters[:6], TAIL_PRIOR[0], HALO_PRIOR[0], 0, 0, 0])
    precisions = np.array([*[START_ERROR] * 6, TAIL_PRIOR[1], HALO_PRIOR[1], 1, 1, 1e3]) ** -2.0
    lowest, highest = np.outer([-np.inf, np.inf], np.ones(11))
    lowest[[0, 3, 5, 6, 7]], highest[6:8] = (0.01, 0.01, 0.01, TAILS[0], 0), (TAILS[1], halo)
    beneath = lumps[:, used]

    def predict(parameters: Array) -> Array:
        fields = parameters * units
        return Profile(*fields.T[:8, ..., None])(dx, dy) + fields[..., 8:] @ beneath

    damping, nudges = 1e-3, NUDGE * np.eye(12, 11, -1)
    for _ in range(MOST_STEPS):
        model, *nudged = predict(parameters + nudges)
        slopes, misses = (nudged - model) / NUDGE, values - model
        weights = 1 / (noise + (TOLERANCE * model) ** 2 / area + misses**2 / 4)
        precisions[:6] = 1 / (START_ERROR**2 + (parameters - means)[:6] ** 2 / 2)
        normal = slopes * weights @ slopes.T + np.diag(precisions)
        pulls = slopes @ (weights * misses) + precisions * (means - parameters)
        free = ((parameters > lowest) | (pulls > 0)) & ((parameters < highest) | (pulls < 0))
        damped = (normal + damping * np.diag(np.diag(normal)))[np.ix_(free, free)]
        trial = parameters.copy()
        trial[free] += np.linalg.lstsq(damped, pulls[free], rcond=1e-15)[0]
        trial = trial.clip(lowest, highest)
        cost = weights @ misses**2 + precisions @ (parameters - means) ** 2
        gain = cost - weights @ (values - predict(trial)) ** 2 - precisions @ (trial - means) ** 2
        parameters, damping = (trial, damping / 10) if gain >= 0 else (parameters, damping * 30)
        if 0 <= gain < 0.2 + 1e-3 * cost:
            break

    # A fitted flux is sum(P) sum(P star) / sum(P**2). This is the gradient of its logarithm.
    profile = Profile(*(parameters * units)[:8])
    shape = profile(dx, dy)
    gradient = slopes @ (area * (1 / (area @ shape) - shape / (area @ shape**2)))
    gradient[8:] = 0
    error = np.sqrt(abs(gradient @ np.linalg.lstsq(normal, gradient, rcond=1e-15)[0]))
    return ProfileFit(profile, np.tensordot((parameters * units)[8:], lumps, 1), float(error))
