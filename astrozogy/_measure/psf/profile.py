"""A Moffat core with a power-law halo, and its fit to a stamp."""

from dataclasses import astuple, dataclass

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
TAIL_RANGE = (0.01, 0.77)
#: Confusion (a crowd or a nebula) adds Gaussians beneath the stars, with these sigmas in FWHM.
CONFUSION_SIGMAS = (1.0, 2.5)
#: The scale of a Cauchy prior about the starting height, centre and widths, as a fraction.
START_ERROR = 0.07
#: No real PSF follows the profile to better than this fraction, however small its noise.
MODEL_ERROR = 0.03
#: Beyond its core, a large stamp is binned to about this many pixels for the fit.
MOST_PIXELS = 800
MOST_STEPS = 30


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
        (a, _), (b, c) = np.linalg.cholesky(0.6 * np.linalg.inv(covariance)).tolist()
        return cls(float(height), 0.0, 0.0, a, b, c)

    def squared_radius(self, dx: Array, dy: Array) -> Array:
        """Return q at offsets from the middle of the stamp."""
        dx, dy = dx - self.x, dy - self.y
        return (self.a * dx + self.b * dy) ** 2 + (self.c * dy) ** 2

    def _core_and_halo(self, q: Array) -> tuple[Array, Array]:
        return (1 + self.tail * q) ** (-1 / self.tail), (1 + q / HALO_SCALE) ** -HALO_POWER

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Return the brightness at offsets from the middle of the stamp."""
        core, halo = self._core_and_halo(self.squared_radius(dx, dy))
        return self.height * (core + self.halo * (halo - core))

    def derivatives(self, dx: Array, dy: Array) -> Array:
        """Return those of the brightness by each of the eight fields, along a new first axis."""
        dx, dy = dx - self.x, dy - self.y
        u, v = self.a * dx + self.b * dy, self.c * dy
        q = u * u + v * v
        (core, halo), base = self._core_and_halo(q), 1 + self.tail * q
        bright_core, bright_halo = self.height * (1 - self.halo) * core, self.height * self.halo
        by_q = -bright_core / base - bright_halo * HALO_POWER * halo / (HALO_SCALE + q)
        by_u, by_v = 2 * u * by_q, 2 * v * by_q
        by_tail = bright_core * (np.log(base) / self.tail - q / base) / self.tail
        by_centre = -self.a * by_u, -self.b * by_u - self.c * by_v
        by_widths, excess = (by_u * dx, by_u * dy, by_v * dy), halo - core
        return np.array(
            [core + self.halo * excess, *by_centre, *by_widths, by_tail, self.height * excess]
        )

    def stamp(self, radius: int) -> Array:
        """Return the profile at the pixels of a square of side 2 radius + 1."""
        offsets = np.arange(-radius, radius + 1.0)
        return self(offsets, offsets[:, None])


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """What a stamp is made of."""

    profile: Profile
    #: The light that is no part of the profile: a constant, and any confusion.
    background: Array | float = 0.0
    #: The fractional error of a flux fitted with the profile, mostly that of the wings' share.
    flux_error: float = 0.0


def fit_profile(
    stamp: Array,
    variance: Array | float,
    start: Profile,
    confusion: float = 0,
    *,
    halo: bool = True,
) -> ProfileFit:
    """Fit a profile and a background to a centred odd square, by reweighted Levenberg-Marquardt.

    Each pixel has its variance plus (`MODEL_ERROR` times the model) squared, and outliers get the
    weights of a Cauchy distribution. The background is a constant plus the Gaussians of
    `CONFUSION_SIGMAS`, whose heights have the prior variance `confusion`. Without `halo` the result
    is a plain Moffat profile.
    """
    offsets = np.arange(len(stamp), dtype=float) - len(stamp) // 2
    q = start.squared_radius(offsets, offsets[:, None])
    used, values, noise, area = _binned_beyond_core(stamp, variance, q < 12)
    dx, dy = offsets[used[1]], offsets[used[0]]
    noise += (1e-6 * start.height) ** 2
    backgrounds = np.exp(-q / (6 * np.array([*CONFUSION_SIGMAS, np.inf])[:, None, None] ** 2))
    beneath = backgrounds[:, *used]

    # The parameters are the profile's 8 fields and the background's 3 heights, scaled to about one.
    width, height, spread = np.hypot(start.a, start.c), start.height, np.sqrt(confusion)
    units = np.array([height, *[1 / width] * 2, *[width] * 3, 1, 1, spread, spread, height / 1e3])
    precisions = np.array([*[START_ERROR] * 6, TAIL_PRIOR[1], HALO_PRIOR[1], 1, 1, 1e3]) ** -2.0
    lowest, highest = np.outer([-np.inf, np.inf], np.ones(11))
    lowest[[0, 3, 5, 6, 7]] = 0.01, 0.01, 0.01, TAIL_RANGE[0], 0
    highest[6:8] = TAIL_RANGE[1], halo
    parameters = np.append(astuple(start) / units[:8], np.zeros(3)).clip(lowest, highest)
    means = np.array([*parameters[:6], TAIL_PRIOR[0], HALO_PRIOR[0], 0, 0, 0])

    def model_and_jacobian(parameters: Array) -> tuple[Array, Array]:
        profile = Profile(*(parameters * units)[:8].tolist())
        jacobian = np.concatenate([profile.derivatives(dx, dy), beneath]) * units[:, None]
        return parameters[0] * jacobian[0] + parameters[8:] @ jacobian[8:], jacobian

    damping, (model, jacobian) = 1e-3, model_and_jacobian(parameters)
    for _ in range(MOST_STEPS):
        residuals, from_prior = values - model, parameters - means
        weights = 1 / (noise + (MODEL_ERROR * model) ** 2 / area + residuals**2 / 4)
        precisions[:6] = 1 / (START_ERROR**2 + from_prior[:6] ** 2 / 2)
        normal = jacobian * weights @ jacobian.T + np.diag(precisions)
        downhill = jacobian @ (weights * residuals) - precisions * from_prior
        # A parameter stays at its bound while the gradient points outwards.
        free = np.where(downhill > 0, parameters < highest, parameters > lowest)
        damped = normal * (free & free[:, None]) + np.diag(damping * normal.diagonal())
        trial = (parameters + np.linalg.solve(damped, downhill * free)).clip(lowest, highest)
        tried = model_and_jacobian(trial)
        cost = weights @ residuals**2 + precisions @ from_prior**2
        fall = cost - weights @ (values - tried[0]) ** 2 - precisions @ (trial - means) ** 2
        if not fall >= 0:
            damping *= 30
            continue
        parameters, (model, jacobian), damping = trial, tried, max(damping / 10, 1e-12)
        if fall < 0.2 + 1e-3 * cost:
            break

    # A fitted flux is sum(P) sum(P star) / sum(P**2). This is the gradient of its logarithm.
    shape = parameters[0] * jacobian[0]
    gradient = jacobian @ (area * (1 / (area @ shape) - shape / (area @ shape**2)))
    gradient[8:] = 0
    error = np.sqrt(abs(gradient @ np.linalg.lstsq(normal, gradient, rcond=1e-15)[0]))
    fitted = parameters * units
    background = np.tensordot(fitted[8:], backgrounds, 1)
    return ProfileFit(Profile(*fitted[:8].tolist()), background, float(error))


def _binned_beyond_core(
    stamp: Array, variance: Array | float, core: Array
) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """Return the rows and columns of the samples to fit, and their values, variances and areas."""
    step = int(np.sqrt(stamp.size / MOST_PIXELS)) + 1 | 1
    # A large core is thinned like the rest, but it is too curved to be averaged.
    every_pixel = core & (core.sum() < MOST_PIXELS)
    on_lattice = (np.arange(len(stamp)) - len(stamp) // 2) % step == 0
    used = np.nonzero(every_pixel | (on_lattice & on_lattice[:, None]))
    # Adding the mean of what the first mean missed undoes its bias on a steep slope.
    binned = ndimage.uniform_filter(stamp, step)
    values = np.where(core, stamp, binned + ndimage.uniform_filter(stamp - binned, step))
    variances = variance / np.where(core, 1, step**2)
    return used, values[used], variances[used], np.where(every_pixel[used], 1.0, step**2)
