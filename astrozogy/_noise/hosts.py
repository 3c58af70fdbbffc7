"""Fit what a badly cancelled host leaves beneath a point source, from the flux map around it."""

import numpy as np

from astrozogy._common.arrays import Array, Box
from astrozogy._common.flags import MASKED
from astrozogy._common.threads import compiled
from astrozogy._noise.static_sky import PROFILE_ERROR

#: The radii, in FWHM, of the rings on which the residual is sampled, and the pairs on each.
RINGS = ((1.3, 4), (2.2, 6))
#: So many samples are worth one independent value: the sum of a sample's correlations with all the
#: others, for a PSF that seeing shapes.
REDUNDANCY = 2.4
#: Nothing is fitted where the expected residual is below this share of the noise.
LEAST_RESIDUAL = 0.3
#: One host may be so many times worse than the rms of them all.
PRIOR_WIDTH = 2.0
#: A bulge differs in colour from its disc by about half of the rms between hosts, and gives up to
#: half of the light. That is the share of the residual that may be a level.
LEVEL_WIDTH = 0.25
#: The share of the expected residual that does not follow the host's shape, as its colour varies.
UNMODELLED = 0.05
#: A residual of so many times the prior's width, which is five times the rms of hosts, is as likely
#: the change of a blended neighbour. The odds of that grow as this power of the residual.
BLEND_WIDTHS, BLEND_POWER = 2.5, 10
#: Noise rarely makes half the difference of a pair exceed this many times its variance.
ODD_VARIANCES = 4.0
#: Noise alone gives the rings a mean chi-squared below this, nineteen times in twenty.
NOISE_CHI_SQUARED = 2.0


def ring_offsets(fwhm: float) -> Array:
    """Return dx and dy, in whole pixels, of one sample of each opposite pair."""
    places = [r * fwhm * np.exp(1j * np.pi * np.arange(pairs) / pairs) for r, pairs in RINGS]
    offsets = np.concatenate(places)
    return np.rint([offsets.real, offsets.imag]).astype(np.intp)


def fit_host_residual(
    planes: tuple[Array, Array, Array, Array],
    flags: Array,
    core: Box,
    offsets: Array,
    profile: Array,
    size: float,
) -> tuple[Array, Array]:
    """Return x and y of the pixels on hosts, and the residual in the flux map F and its variance.

    About each pixel, F is modelled as f kappa + a E + b: a point source, the extended static light
    E, and a level. For a sample i, y_i = F_i - kappa_i F_0 is free of f, and of the noise in F_0:

        y_i = a (E_i - kappa_i E_0) + b (1 - kappa_i) + noise

    a and b are fitted with Gaussian priors whose widths follow `size`, and the residual is
    a E_0 + b. Opposite samples are averaged, which removes slopes and dipoles. The variance is the
    fit's own, plus (a T_p)^2 for a nucleus that shares its host's colour.

    Parameters
    ----------
    planes : four (rows, columns) arrays
        F, its variance, E and the point-like static light T_p, in flux units.
    flags : (rows, columns) array
    core : Box
        The part of the planes to fit.
    offsets, profile : (2, pairs) and (pairs,) arrays
        `ring_offsets`, and kappa at each.
    size : float
        The fractional rms by which extended light fails to cancel.
    """
    _, variance, extended, _ = planes
    lit = (
        extended[core] ** 2 > variance[core] * np.float32(LEAST_RESIDUAL / PRIOR_WIDTH / size) ** 2
    )
    rows, columns = np.divmod(np.flatnonzero(lit), lit.shape[1])
    places = np.array([columns + core[1].start, rows + core[0].start])
    if not len(rows):
        return places, np.zeros((2, 0))
    return places, _fit(np.array(planes), flags & MASKED == 0, places, offsets, profile, size)


@compiled
def _fit(
    planes: Array, usable: Array, places: Array, offsets: Array, profile: Array, size: float
) -> Array:
    flux, variance, extended, point_like = planes[0], planes[1], planes[2], planes[3]
    (height, width), result = flux.shape, np.empty((2, places.shape[1]))
    for n in range(places.shape[1]):
        x, y = places[0, n], places[1, n]
        light = extended[y, x]
        # Normal equations for (a E_0, b).
        aa = ab = bb = ay = by = yy = 0.0
        count = 0
        for k in range(len(profile)):
            dx, dy = offsets[0, k], offsets[1, k]
            if abs(dx) > min(x, width - 1 - x) or abs(dy) > min(y, height - 1 - y):
                continue
            one, other = (y + dy, x + dx), (y - dy, x - dx)
            if not (usable[one] and usable[other]):
                continue
            ring = (extended[one] + extended[other]) / 2
            noise = (variance[one] + variance[other]) / 4 + (UNMODELLED * size * ring) ** 2
            noise += abs(profile[k]) * (PROFILE_ERROR * flux[y, x]) ** 2
            # A source on one side shows as a difference that the host's slope cannot explain.
            slope = PRIOR_WIDTH * size * (extended[one] - extended[other]) / 2
            noise += max(((flux[one] - flux[other]) / 2) ** 2 - slope**2 - ODD_VARIANCES * noise, 0)
            weight = 1 / (noise + size**2 * (point_like[one] ** 2 + point_like[other] ** 2) / 4)
            value = (flux[one] + flux[other]) / 2 - profile[k] * flux[y, x]
            shape, level = ring / light - profile[k], 1 - profile[k]
            aa, ab, bb = aa + weight * shape**2, ab + weight * shape * level, bb + weight * level**2
            ay, by, yy = (
                ay + weight * shape * value,
                by + weight * level * value,
                yy + weight * value**2,
            )
            count += 1

        # Samples that no multiple of the host's shape explains hold something else, such as a
        # bright source nearby. Their noise is scaled up, and the fit falls back on the priors.
        misfit = (yy - max(ay**2 / aa, by**2 / bb)) / (NOISE_CHI_SQUARED * count) if count else 0.0
        scale = REDUNDANCY * max(misfit, 1.0)
        prior = scale / (size * light) ** 2
        of_a, of_b = aa + prior / PRIOR_WIDTH**2, bb + prior / LEVEL_WIDTH**2
        determinant = of_a * of_b - ab**2
        a, b = (of_b * ay - ab * by) / determinant, (of_a * by - ab * ay) / determinant
        fit_variance = scale * (of_a + of_b - 2 * ab) / determinant
        nucleus = min(abs(a) / light, PRIOR_WIDTH * size) * point_like[y, x]
        # A residual far beyond the prior is more likely the change of a blended neighbour.
        expected = (PRIOR_WIDTH * size * light) ** 2
        odds = min((a + b) ** 2 / (BLEND_WIDTHS**2 * expected), 100.0) ** (BLEND_POWER / 2)
        result[0, n] = (a + b) / (1 + odds)
        result[1, n] = (
            (fit_variance + odds * expected) / (1 + odds)
            + nucleus**2
            + (UNMODELLED * size * light) ** 2
        )
    return result
