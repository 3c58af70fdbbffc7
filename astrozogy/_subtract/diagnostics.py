"""What a subtraction measured about itself."""

from dataclasses import dataclass
from html import escape

import numpy as np
from astropy import units as u

from astrozogy._common.flags import MASKED
from astrozogy._common.psf import fwhm_of
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.depth import limiting_flux
from astrozogy._subtract.filtering import Outcome

#: The scatter and the masked share are taken from about this many pixels.
SAMPLES = 1_000_000


@dataclass(frozen=True, kw_only=True, repr=False)
class Diagnostics:
    """What a subtraction measured about itself. Print it to read it.

    Lengths are in pixels of the products' grid.
    """

    #: How the images were registered.
    registration: str
    #: The scatter of bright sources about the registration, along each axis.
    registration_rms: float
    #: The FWHM of the new image's PSF at the centre.
    fwhm_new: float
    #: The FWHM of the reference's PSF at the centre.
    fwhm_reference: float
    #: The FWHM of P_D at the centre.
    fwhm_difference: float
    #: The number of static sources on which the images were matched.
    stars_used: int
    #: Beta, F_n / F_r, at the centre.
    flux_ratio: float
    #: The size of each noise term, by name. ``astrometric`` is in pixels along each axis. ``flux``,
    #: ``pixel_phase``, ``halo`` and ``nonlinearity`` are fractions of a star's light. For a
    #: plugin's term it is the rms that it adds over that of the pixels' own noise.
    noise_terms: dict[str, float]
    #: The noise measured on blank sky over that which the inputs predict. Errors include it.
    noise_scale: float
    #: The robust scatter of S_corr, which should be near 1.
    scatter: float
    #: The share of the pixels that are masked.
    masked_fraction: float
    #: The flux at which half of the point sources on blank sky are found at 5 sigma.
    limiting_flux: u.Quantity
    #: The same as an AB magnitude, if a zero point is known.
    limiting_magnitude: float | None

    def _lines(self) -> dict[str, str]:
        terms = ", ".join(f"{name} {size:.2g}" for name, size in self.noise_terms.items())
        depth = f"{self.limiting_flux:.4g}".strip()
        if self.limiting_magnitude is not None:
            depth += f" (AB {self.limiting_magnitude:.2f})"
        return {
            "Registration": f"{self.registration}, rms {self.registration_rms:.3f} px",
            "FWHM": f"new {self.fwhm_new:.2f}, reference {self.fwhm_reference:.2f}, "
            f"difference {self.fwhm_difference:.2f} px",
            "Flux ratio": f"{self.flux_ratio:.5g}",
            "Stars used": str(self.stars_used),
            "Noise terms": terms or "none",
            "Noise scale": f"{self.noise_scale:.3f}",
            "S_corr scatter": f"{self.scatter:.3f}",
            "Masked": f"{self.masked_fraction:.1%}",
            "5 sigma depth": depth,
        }

    def __repr__(self) -> str:
        return "\n".join(f"{label:16}{text}" for label, text in self._lines().items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{k}</th><td>{escape(text)}</td></tr>" for k, text in self._lines().items()
        )
        return f"<table>{''.join(rows)}</table>"


def diagnose(outcome: Outcome, unit: u.UnitBase, zero_point: float | None) -> Diagnostics:
    """Gather the diagnostics of a finished subtraction."""
    maps, pair = outcome.maps, outcome.pair
    match, new = pair.fit.match, pair.frames[0]
    middle = (new.shape[1] - 1) / 2, (new.shape[0] - 1) / 2
    thin = (slice(None, None, 1 + int(np.sqrt(maps.flags.size / SAMPLES))),) * 2
    good = maps.flags[thin] & MASKED == 0
    depth = limiting_flux(maps, 5.0) * new.scale
    registration = max(pair.registrations, key=lambda each: each.method != "given")
    return Diagnostics(
        registration=registration.method,
        registration_rms=max(float(each.rms) for each in pair.registrations),
        fwhm_new=fwhm_of(match.psf_new.at(*middle)),
        fwhm_reference=fwhm_of(match.psf_reference.at(*middle)),
        fwhm_difference=maps.fwhm,
        stars_used=pair.fit.stars,
        flux_ratio=pair.flux_ratio,
        noise_terms=dict(outcome.sizes),
        noise_scale=outcome.noise_scale,
        scatter=robust_rms(maps.significance[thin][good]) if good.any() else np.nan,
        masked_fraction=float(1 - good.mean()),
        limiting_flux=depth * unit,
        limiting_magnitude=None
        if zero_point is None
        else float(zero_point - 2.5 * np.log10(depth)),
    )
