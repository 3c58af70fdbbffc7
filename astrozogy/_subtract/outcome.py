"""What a finished subtraction holds, for its public front and for the steps built on it."""

from dataclasses import dataclass, replace

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels, on_frame
from astrozogy._common.flags import Flag, bits
from astrozogy._detect.sampling import BLIND, band_limited, flags_near
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Maps
from astrozogy._photometry.photometer import Photometer
from astrozogy._subtract.pair import Pair


@dataclass(frozen=True, eq=False)
class Outcome:
    """The maps, and what was measured on the way to them."""

    pair: Pair
    maps: Maps
    field: KernelField
    #: The noise measured on blank sky over that which the inputs predict.
    noise_scale: float
    #: Each noise term's size, as `Diagnostics` describes it.
    sizes: dict[str, float]
    photometer: Photometer

    def flux_ratio_at(self, x: Array, y: Array) -> Array:
        """Return a star's flux in the new image over the reference, each in its own unit.

        A source at that place has no part in it.
        """
        (new, reference), (correction, _) = self.pair.frames, self.photometer.ratio_correction(x, y)
        return self.pair.fit.match.beta(x, y) * np.exp(correction) * new.scale / reference.scale

    def flux_ratio_on_grid(self, x: Array, y: Array) -> Array:
        """Return the same, with NaN at the positions that are off the grid."""
        ratios = np.full(len(x), np.nan)
        if (inside := on_frame(self.maps.flags.shape, x, y)).any():
            ratios[inside] = self.flux_ratio_at(x[inside], y[inside])
        return ratios

    def star_fluxes(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the flux of stars in the new image alone and its error, in that image's unit."""
        maps, new = self.maps, self.pair.frames[0]
        flux, seen = np.full(len(x), np.nan), on_frame(new.shape, x, y)
        seen[seen] = (flags_near(replace(maps, flags=new.flags), x[seen], y[seen]) & BLIND) == 0
        seen[seen] = nearest_pixels(maps.flags, x[seen], y[seen]) & bits(Flag.NO_DATA) == 0
        x, y = x[seen], y[seen]
        change = band_limited(maps.flux, x, y) + maps.hosts.at(x, y)[0]
        flux[seen] = band_limited(maps.reference_flux, x, y) + change
        return flux * new.scale, self.photometer.new_image_noise(flux) * new.scale
