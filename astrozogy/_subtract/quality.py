"""Warnings about a subtraction that went through, but whose result is poor."""

import numpy as np

from astrozogy._common.errors import warn
from astrozogy._common.flags import Flag, bits
from astrozogy._subtract.outcome import Outcome

#: Static stars that scatter by more than this, as a fraction of their flux or of their width,
#: point to a bad model and not to the atmosphere.
POOR_FLUX_SCATTER, POOR_SHIFT_SCATTER = 0.06, 0.15
#: Noise that is further off than this factor points to a bad uncertainty or an uneven sky.
POOR_NOISE_SCALE = 2.0
#: More than this share of the overlap masked points to a wrong mask or saturation level.
POOR_MASKED = 0.5
#: That share is measured on every so many pixels along each axis.
STRIDE = 7


def warn_if_poor(outcome: Outcome) -> None:
    """Say what was seen, its likely cause and the remedy."""
    names, sizes = outcome.pair.names, outcome.sizes
    flux, shift = sizes["flux"], sizes["astrometric"]
    poor_flux = flux > POOR_FLUX_SCATTER and not outcome.pair.fit.ambiguous
    if poor_flux or shift > POOR_SHIFT_SCATTER * outcome.maps.fwhm:
        warn(
            f"The match between {names} is poor: static stars differ by {flux:.1%} in flux and "
            f"{shift:.2f} pixels in position, so changes on them are hard to see. Check that the "
            "images share a filter and are flat-fielded, and look at their PSFs."
        )
    if abs(np.log(outcome.noise_scale)) > np.log(POOR_NOISE_SCALE):
        warn(
            f"The difference between {names} has {outcome.noise_scale:.2g} times the noise "
            "expected, and its errors were scaled to match. Check their uncertainties and skies."
        )
    flags = outcome.maps.flags[::STRIDE, ::STRIDE]
    flags = flags[flags & bits(Flag.NO_DATA) == 0]
    # A small frame's rim is unusable too, but that is no fault of its mask.
    masked, saturated = (
        np.count_nonzero(flags & bits(each))
        for each in (Flag.BAD_PIXEL | Flag.SATURATED, Flag.SATURATED)
    )
    if masked > POOR_MASKED * flags.size:
        remedy = (
            "Most of that is saturated: check the level, or pass saturation=."
            if 2 * saturated > masked
            else "Check that their masks are true at bad pixels, and at no others."
        )
        share = masked / flags.size
        warn(f"{share:.0%} of the overlap of {names} is masked, and is not searched. {remedy}")
