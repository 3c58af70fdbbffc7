"""How faint a source can be found."""

import math

import numpy as np

from astrozogy._detect.sampling import BLIND
from astrozogy._filter.maps import Maps

#: The error is sampled on a grid of at most about so many pixels a side.
SAMPLES = 256


def typical_error(maps: Maps) -> float:
    """Return the median error of a flux on the usable sky, or NaN if there is none."""
    grid = tuple(slice(None, None, 1 + size // SAMPLES) for size in maps.flux.shape)
    errors = maps.flux_error[grid][maps.flags[grid] & BLIND == 0]
    return float(np.median(errors)) if errors.size else math.nan


def limiting_flux(maps: Maps, threshold: float) -> float:
    """Return the flux at which half of the sources on the usable sky are found, or NaN if none."""
    # Fitting the position adds two degrees of freedom, whose median chi-square is 2 ln 2.
    return math.sqrt(max(threshold**2 - 2 * math.log(2), threshold**2 / 2)) * typical_error(maps)
