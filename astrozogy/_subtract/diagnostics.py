"""What a subtraction measured about itself."""

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u

from astrozogy._common.flags import MASKED
from astrozogy._common.psf import fwhm_of
from astrozogy._common.statistics import robust_rms
from astrozogy._detect.depth import limiting_flux
from astrozogy._subtract.lazy import LazySubtraction

if TYPE_CHECKING:
    from astropy.table import QTable

#: The scatter and the masked share are taken from about this many pixels.
SAMPLES = 1_000_000
#: The limits are stated at the default threshold of a search.
LIMIT_SIGMAS = 5.0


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
    #: ``flux_ratio``, ``host``, ``pixel_phase``, ``nonlinearity`` and the haloes are fractions of a
    #: source's light. A plugin's term has its fitted size if it has one. For any other, such as
    #: ``star_pattern``, it is the rms that it adds over that of the pixels' own noise.
    noise_terms: dict[str, float]
    #: The noise measured on blank sky over that which the inputs predict. Errors include it.
    noise_scale: float
    #: The robust scatter that S_corr has before it is divided by `noise_scale`. It is near 1 only
    #: if the inputs' noise is right and the sky cancels.
    scatter: float
    #: The smallest fractional change of a bright star that would reach 5 sigma. NaN without stars.
    limiting_change: float
    #: The share of the pixels that are masked.
    masked_fraction: float
    #: The flux at which half of the point sources on blank sky are found at 5 sigma.
    limiting_flux: u.Quantity
    #: The same as a magnitude, if a zero point is known.
    limiting_magnitude: float | None
    #: The magnitude of a source whose pixels in the new image sum to one. NaN if unknown.
    zero_point: float
    #: Its error, which ``mag_err`` includes. NaN unless it comes from a catalogue.
    zero_point_err: float
    #: Where the zero point came from, in words.
    zero_point_source: str
    #: What the magnitudes are: the catalogue's column, "AB", "Vega", or empty if that is unknown.
    band: str
    #: The catalogue's magnitude minus the image's, per unit of colour. NaN without ``color``.
    color_term: float
    #: The catalogue's stars that were measured: ``x``, ``y``, ``catalog_mag``, ``color``,
    #: ``residual`` (catalogue minus fit), ``residual_err``, and whether each was ``used``.
    catalog_stars: "QTable | None" = field(compare=False)

    def __repr__(self) -> str:
        return "\n".join(f"{label:16}{text}" for label, text in described(self).items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{k}</th><td>{escape(text)}</td></tr>" for k, text in described(self).items()
        )
        return f"<table>{''.join(rows)}</table>"


def described(diagnostics: Diagnostics) -> dict[str, str]:
    """Return the lines that are printed, by label."""
    terms = ", ".join(f"{name} {size:.2g}" for name, size in diagnostics.noise_terms.items())
    depth = f"{diagnostics.limiting_flux:.4g}".strip()
    if diagnostics.limiting_magnitude is not None:
        depth += f" ({diagnostics.band or 'mag'} {diagnostics.limiting_magnitude:.2f})"
    error = (
        f" +- {diagnostics.zero_point_err:.3f}" if np.isfinite(diagnostics.zero_point_err) else ""
    )
    zero_point = f"{diagnostics.zero_point:.3f}{error}, from {diagnostics.zero_point_source}"
    return {
        "Registration": f"{diagnostics.registration}, rms {diagnostics.registration_rms:.3f} px",
        "FWHM": f"new {diagnostics.fwhm_new:.2f}, reference {diagnostics.fwhm_reference:.2f}, "
        f"difference {diagnostics.fwhm_difference:.2f} px",
        "Flux ratio": f"{diagnostics.flux_ratio:.5g}",
        "Stars used": str(diagnostics.stars_used),
        "Noise terms": terms or "none",
        "Noise scale": f"{diagnostics.noise_scale:.3f}",
        "S_corr scatter": f"{diagnostics.scatter:.3f}",
        "Masked": f"{diagnostics.masked_fraction:.1%}",
        "Zero point": zero_point if np.isfinite(diagnostics.zero_point) else "unknown",
        "5 sigma depth": depth,
        "5 sigma change": f"{diagnostics.limiting_change:.1%} of a bright star",
    }


def diagnose(job: LazySubtraction) -> Diagnostics:
    """Gather the diagnostics of a finished subtraction."""
    outcome, zero_point = job.outcome, job.zero_point
    maps, pair = outcome.maps, outcome.pair
    match, new = pair.fit.match, pair.frames[0]
    middle = (new.shape[1] - 1) / 2, (new.shape[0] - 1) / 2
    thin = (slice(None, None, 1 + int(np.sqrt(maps.flags.size / SAMPLES))),) * 2
    good = maps.flags[thin] & MASKED == 0
    scatter = robust_rms(maps.significance[thin][good]) if good.any() else np.nan
    depth = limiting_flux(maps, LIMIT_SIGMAS) * new.scale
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
        scatter=scatter * outcome.noise_scale,
        limiting_change=outcome.photometer.limiting_change(LIMIT_SIGMAS),
        masked_fraction=float(1 - good.mean()),
        limiting_flux=depth * job.unit,
        limiting_magnitude=zero_point.value - 2.5 * float(np.log10(depth))
        if zero_point.known
        else None,
        zero_point=zero_point.value,
        zero_point_err=zero_point.error,
        zero_point_source=zero_point.source,
        band=zero_point.band,
        color_term=zero_point.color_term,
        catalog_stars=zero_point.stars,
    )
