"""PSF photometry at given positions (section 3.6)."""

from typing import TYPE_CHECKING

import numpy as np

from astrozogy._common.arrays import Array, on_frame
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.sampling import band_limited, flags_near, linear, visible
from astrozogy._filter.maps import Maps

if TYPE_CHECKING:
    from astropy.table import QTable


def forced_photometry(maps: Maps, x: Array, y: Array) -> "QTable":
    """Return a row for each position, with NaN where nothing can be measured."""
    from astropy.table import QTable

    x, y = np.array(x, float, ndmin=1), np.array(y, float, ndmin=1)
    measured = on_frame(maps.flags.shape, x, y)
    flags = np.full(len(x), bits(Flag.NO_DATA))
    flags[measured] = flags_near(maps, x[measured], y[measured])
    measured[measured] = visible(maps, x[measured], y[measured])

    flux, error, reference_flux = np.full((3, len(x)), np.nan)
    flux[measured] = band_limited(maps.flux, x[measured], y[measured])
    error[measured] = linear(maps.flux_error, x[measured], y[measured])
    reference_flux[measured] = band_limited(maps.reference_flux, x[measured], y[measured])
    return QTable(
        {
            "x": x,
            "y": y,
            "flux": flux,
            "flux_err": error,
            "significance": flux / error,
            "reference_flux": reference_flux,
            "flags": flags,
        }
    )
