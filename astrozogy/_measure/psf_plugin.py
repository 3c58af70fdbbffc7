"""The built-in way to find a PSF."""

from astrozogy._common.hooks import hookimpl
from astrozogy._common.psf import PSF
from astrozogy._measure.exposure import Exposure, measurements_of


class StarPSF:
    """Measures the PSF from an exposure's own stars."""

    @hookimpl
    def astrozogy_estimate_psf(self, exposure: Exposure) -> PSF:
        """Return the empirical PSF, or raise `NoStarsError`."""
        return measurements_of(exposure).measured_psf
