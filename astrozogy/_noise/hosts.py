"""Fit what a badly cancelled host leaves beneath a point source, from the flux map around it.

About each pixel, the flux map F is modelled as f kappa + a E / E_0 + b: a point source, the
extended static light E, and a level. The index 0 stands for the pixel itself. For a sample i on a
ring, y_i = F_i - kappa_i F_0 is free of f, and of the noise in F_0:

    y_i = a (E_i / E_0 - kappa_i) + b (1 - kappa_i) + noise

a and b are fitted with Gaussian priors, and the residual at the pixel is a + b. Opposite samples
are averaged, which removes slopes and dipoles.
"""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box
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
#: The prior on the level b, over the rms of hosts. It stands for a gradient of colour. The rings
#: barely tell b from a, so a prior as wide as that on a would double the variance of the fit.
LEVEL_WIDTH = 0.25
#: The share of the expected residual that does not follow the host's shape, as its colour varies.
UNMODELLED = 0.05
#: A residual beyond so many times the rms of hosts is taken for the change of a blended neighbour,
#: and is left in the map. The odds of that grow as a power, so that the map has no steps. It is so
#: steep that, within the prior, they add less variance than `UNMODELLED` does.
BLEND_SIGMAS, BLEND_POWER = 5.0, 10
#: Noise alone keeps a pair's difference within so many sigmas, nineteen times in twenty.
PAIR_SIGMAS = 2.0
#: Noise alone gives the rings a mean chi-squared below this, nineteen times in twenty.
NOISE_CHI_SQUARED = 2.0


@dataclass(frozen=True, eq=False)
class HostTile:
    """The images on which residuals are fitted: contiguous, and float32 in flux units."""

    flux: Array
    #: That of the flux, with all the noise terms.
    variance: Array
    #: E and T_p.
    extended: Array
    point_like: Array
    #: Boolean: which pixels are not masked.
    usable: Array


def ring_offsets(fwhm: float) -> Array:
    """Return dx and dy, in whole pixels, of one sample of each opposite pair."""
    places = [r * fwhm * np.exp(1j * np.pi * np.arange(pairs) / pairs) for r, pairs in RINGS]
    offsets = np.concatenate(places)
    return np.rint([offsets.real, offsets.imag]).astype(np.intp)


def host_pixels(extended: Array, variance: Array, core: Box, size: float) -> Array:
    """Return rows of x and y, for the pixels in a tile's core where a residual could matter."""
    lit = extended[core] ** 2 > variance[core] * float(LEAST_RESIDUAL / PRIOR_WIDTH / size) ** 2
    rows, columns = np.divmod(np.flatnonzero(lit), lit.shape[1])
    return np.array([columns + core[1].start, rows + core[0].start])


def fit_host_residual(
    tile: HostTile, pixels: Array, offsets: Array, kappa: Array, size: float
) -> Array:
    """Return the residual a + b at some pixels and its variance, of shape (2, pixels).

    Parameters
    ----------
    tile : HostTile
    pixels : (2, pixels) array
        From `host_pixels`.
    offsets, kappa : (2, pairs) and (pairs,) arrays
        `ring_offsets`, and the profile of a point source at each.
    size : float
        The fractional rms by which extended light fails to cancel.
    """
    sums = np.zeros((7, pixels.shape[1]))
    _ring_sums(*vars(tile).values(), pixels, offsets, kappa, size, sums)
    (aa, ab, bb, ay, by, yy, count), (x, y) = sums, pixels
    rms = size * tile.extended[y, x].astype(float)

    # Samples that no multiple of the host's shape explains hold something else, such as a bright
    # source nearby. Their noise is scaled up, and the fit falls back on the priors.
    with np.errstate(invalid="ignore"):
        chi_squared = (yy - np.fmax(ay**2 / aa, by**2 / bb)) / count
    scale = REDUNDANCY * np.fmax(chi_squared / NOISE_CHI_SQUARED, 1)
    aa, bb = aa + scale / (PRIOR_WIDTH * rms) ** 2, bb + scale / (LEVEL_WIDTH * rms) ** 2
    determinant = aa * bb - ab**2
    a, b = (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
    variance = scale * (aa + bb - 2 * ab) / determinant

    odds = np.minimum(abs(a + b) / (BLEND_SIGMAS * rms), 10) ** BLEND_POWER
    variance = (variance + odds * (PRIOR_WIDTH * rms) ** 2) / (1 + odds)
    # A nucleus may share its host's colour, and so its fractional residual.
    nucleus = size * np.minimum(abs(a) / rms, PRIOR_WIDTH) * tile.point_like[y, x]
    return np.array([(a + b) / (1 + odds), variance + nucleus**2 + (UNMODELLED * rms) ** 2])


@compiled
def _ring_sums(
    flux: Array,
    variance: Array,
    extended: Array,
    point_like: Array,
    usable: Array,
    pixels: Array,
    offsets: Array,
    kappa: Array,
    size: float,
    sums: Array,
) -> None:
    """Add up the normal equations of each pixel.

    With A and B the factors of a and b, the rows of `sums` are the weighted sums of AA, AB, BB, Ay,
    By and yy, and the number of pairs.
    """
    height, width = flux.shape
    for k in range(len(kappa)):
        dx, dy = offsets[0, k], offsets[1, k]
        for n in range(pixels.shape[1]):
            x, y = pixels[0, n], pixels[1, n]
            if not (abs(dx) <= x < width - abs(dx) and abs(dy) <= y < height - abs(dy)):
                continue
            # Unsigned indices spare the loop a test for negative ones.
            here = np.uintp(y), np.uintp(x)
            one, other = (np.uintp(y + dy), np.uintp(x + dx)), (np.uintp(y - dy), np.uintp(x - dx))
            if not (usable[one] and usable[other]):
                continue
            ring = (extended[one] + extended[other]) / 2
            noise = (variance[one] + variance[other]) / 4 + (UNMODELLED * size * ring) ** 2
            noise += abs(kappa[k]) * (PROFILE_ERROR * flux[here]) ** 2
            # A source on one side shows as a difference that the host's slope cannot explain.
            slope = PRIOR_WIDTH * size * (extended[one] - extended[other]) / 2
            difference = (flux[one] - flux[other]) / 2
            noise += max(difference**2 - slope**2 - PAIR_SIGMAS**2 * noise, 0)
            weight = 1 / (noise + size**2 * (point_like[one] ** 2 + point_like[other] ** 2) / 4)
            value = (flux[one] + flux[other]) / 2 - kappa[k] * flux[here]
            shape, level = ring / extended[here] - kappa[k], 1 - kappa[k]
            sums[0, n] += weight * shape * shape
            sums[1, n] += weight * shape * level
            sums[2, n] += weight * level * level
            sums[3, n] += weight * shape * value
            sums[4, n] += weight * level * value
            sums[5, n] += weight * value * value
            sums[6, n] += 1
