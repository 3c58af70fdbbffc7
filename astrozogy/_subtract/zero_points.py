"""The zero point of a subtraction: from a catalogue, or else from the images' headers."""

from dataclasses import replace

import numpy as np

from astrozogy._calibrate.catalog import FEWEST_STARS, Catalog
from astrozogy._calibrate.zero_point import CalibrationError, ZeroPoint, fit_zero_point, magnitudes
from astrozogy._common.errors import warn
from astrozogy._measure.exposure import measurements_of
from astrozogy._read.image import Image
from astrozogy._register import celestial
from astrozogy._register.geometry import overlap
from astrozogy._subtract.catalog_stars import Exposures, measure_stars
from astrozogy._subtract.outcome import Outcome

#: Stars that scatter by more magnitudes than this were not observed in the catalogue's band.
POOR_SCATTER = 0.15
#: A reference is usually the more uniform image. The stars must favour the new one by this much
#: in chi-square, or two sigma, to decide otherwise.
UNIFORM_NEW_CHI2 = 4.0


def zero_point_of(outcome: Outcome, exposures: Exposures, catalog: Catalog | None) -> ZeroPoint:
    """Return the new image's zero point.

    Patchy cloud and poor flat fields make the flux ratio vary over the field, and the subtraction
    cannot tell which image is at fault. An image that states a zero point is taken to be uniform,
    and the reference if both do. A catalogue's stars decide for themselves.
    """
    if catalog is not None:
        return _from_catalog(outcome, exposures, catalog)
    new, reference = (measurements_of(exposure).image for exposure in exposures)
    new = new.with_zero_point_for(outcome.pair.area_factor)
    ratio = None if reference.zero_point is None else _typical_ratio(outcome, exposures)
    if new.zero_point is not None:
        value, source, band = new.zero_point, new.zero_point_source, new.magnitude_system
    elif reference.zero_point is not None and ratio is not None:
        value, band = reference.zero_point + 2.5 * np.log10(ratio), reference.magnitude_system
        source = f"{reference.zero_point_source or 'the header'} of {reference.name}"
    else:
        return ZeroPoint()
    return ZeroPoint(value=float(value), source=source or "the header", band=band, flux_ratio=ratio)


def check_wcs(exposures: Exposures, catalog: Catalog | None) -> None:
    """Refuse a catalogue that cannot be placed on the images."""
    if catalog is not None and all(
        celestial.sky_coordinates(exposure.wcs, 0, 0) is None for exposure in exposures
    ):
        raise CalibrationError(
            f"Neither {exposures[0].name} nor {exposures[1].name} has a usable WCS, so the stars "
            f"of {catalog.name} cannot be found. Solve one's astrometry, or leave out catalog=."
        )


def _typical_ratio(outcome: Outcome, exposures: Exposures) -> float:
    """Return the median of the flux ratio over the sky that both images show."""
    shape = outcome.maps.flags.shape
    sides = zip(outcome.pair.registrations, exposures, strict=True)
    x, y = min((overlap(to_own, each.shape, shape) for to_own, each in sides), key=np.size)
    return float(np.median(outcome.flux_ratio_at(x, y)))


def _from_catalog(outcome: Outcome, exposures: Exposures, catalog: Catalog) -> ZeroPoint:
    from astropy.table import QTable

    check_wcs(exposures, catalog)
    measured = measure_stars(outcome, exposures, catalog)
    x, y, star = measured.x, measured.y, measured.index
    instrumental, error = magnitudes(measured.flux, measured.error, 0.0, 0.0)
    variances = error**2 + catalog.error[star] ** 2 + measured.contamination**2
    offsets = catalog.magnitude[star] - instrumental
    color = None if catalog.color is None else catalog.color[star]
    ratio = _typical_ratio(outcome, exposures)
    extinction = np.nan_to_num(-2.5 * np.log10(outcome.flux_ratio_on_grid(x, y) / ratio))
    uniform_reference = fit_zero_point(offsets + extinction, variances, color)
    uniform_new = fit_zero_point(offsets, variances, color)
    is_new_uniform = uniform_reference.misfit - uniform_new.misfit > UNIFORM_NEW_CHI2
    fit = uniform_new if is_new_uniform else uniform_reference

    stars = QTable({"x": x, "y": y, "catalog_mag": catalog.magnitude[star]})
    if color is not None:
        stars["color"] = color
    stars["residual"], stars["residual_err"] = fit.residuals, np.sqrt(variances)
    stars["used"] = fit.used
    zero_point = ZeroPoint(
        value=float(fit.values[0]),
        error=float(fit.errors[0]),
        source=f"{fit.used.sum()} stars of {catalog.name}",
        band=catalog.band,
        flux_ratio=None if is_new_uniform else ratio,
        stars=stars,
    )
    if fit.scatter > POOR_SCATTER or fit.used.sum() < FEWEST_STARS:
        warn(
            f"The stars of {exposures[0].name} disagree with {catalog.band} of {catalog.name} by "
            f"{np.std(fit.residuals):.2f} mag, so its zero point is uncertain. Check band=, and "
            "pass color= if the image's filter is another."
        )
    if color is None:
        return zero_point
    term = f"{fit.values[1]:+.3f} +- {fit.errors[1]:.3f} per {catalog.color_name}"
    words = f"{zero_point.source}, with a colour term of {term}"
    return replace(zero_point, color_term=float(fit.values[1]), source=words)


def with_zero_point(image: Image, zero_point: ZeroPoint) -> Image:
    """Return the new image with the zero point that the headers of its products should state."""
    if not zero_point.known:
        return image
    system = zero_point.band if zero_point.stars is None else ""
    source = zero_point.source if zero_point.stars is None else f"catalog, {zero_point.band}"
    return replace(
        image, zero_point=zero_point.value, zero_point_source=source, magnitude_system=system
    )
