"""The zero point of a subtraction: from a catalogue, or else from the images' headers."""

from dataclasses import replace

import numpy as np

from astrozogy._calibrate.catalog import FEWEST_STARS, Catalog
from astrozogy._calibrate.cross_match import BLENDED_SHARE, CrossMatch, cross_match
from astrozogy._calibrate.zero_point import (
    CalibrationError,
    ZeroPoint,
    fit_zero_point,
    magnitudes,
)
from astrozogy._common.arrays import Array, box_around, cut
from astrozogy._common.errors import warn
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.frame import Sources
from astrozogy._common.statistics import weighted_median
from astrozogy._detect.native import NativeImage
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._read.image import Image
from astrozogy._register import celestial
from astrozogy._register.geometry import on_frame, overlap, to_target
from astrozogy._subtract.filtering import Outcome
from astrozogy._subtract.tables import flux_ratios

#: Further, fainter stars would not make the zero point any better than the catalogue's own.
MOST_STARS = 1000
#: So many stars tie fluxes beyond the reference's edge to those of the subtraction.
TIE_STARS = 50
#: Below this signal-to-noise ratio, the stars that noise made brighter are detected more often.
LEAST_SNR = 7.0
#: Stars that scatter by more magnitudes than this were not observed in the catalogue's band.
POOR_SCATTER = 0.15

Exposures = tuple[Exposure, Exposure]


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

    new, shape = exposures[0], outcome.maps.flags.shape
    match, sources = _best_match(outcome, exposures, catalog), measurements_of(new).sources
    saturated = sources.saturated[match.source]
    blended = ~saturated & (match.contamination > BLENDED_SHARE)
    chosen = np.flatnonzero(~saturated & ~blended)[:MOST_STARS]
    source = match.source[chosen]
    x, y = to_target(outcome.pair.registrations[0], sources.x[source], sources.y[source], shape)
    flux, error = _star_photometry(outcome, sources, source)
    good = (flux > 0) & (sources.snr[source] > LEAST_SNR)
    if good.sum() < FEWEST_STARS:
        raise CalibrationError(
            f"Only {good.sum()} stars of {catalog.name} can be measured in {new.name}, and a zero "
            f"point needs {FEWEST_STARS}. Of {match.on_frame} on the image, {len(match.star)} were "
            f"detected: {saturated.sum()} are saturated, {blended.sum()} blended or extended, and "
            f"{(~good).sum()} masked or too faint. Use a catalog with more stars."
        )

    x, y, chosen, star = x[good], y[good], chosen[good], match.star[chosen[good]]
    instrumental, own_error = magnitudes(flux[good], error[good], 0.0, 0.0)
    variances = own_error**2 + catalog.error[star] ** 2 + match.contamination[chosen] ** 2
    offsets = catalog.magnitude[star] - instrumental
    color = None if catalog.color is None else catalog.color[star]
    ratio = _typical_ratio(outcome, exposures)
    extinction = np.nan_to_num(-2.5 * np.log10(flux_ratios(outcome, x, y) / ratio))
    uniform_reference = fit_zero_point(offsets + extinction, variances, color)
    uniform_new = fit_zero_point(offsets, variances, color)
    # A reference is usually the better image, so it takes odds of e^2 to decide against it.
    fit = uniform_new if uniform_new.misfit < uniform_reference.misfit - 4 else uniform_reference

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
        flux_ratio=ratio if fit is uniform_reference else None,
        stars=stars,
    )
    if fit.scatter > POOR_SCATTER or fit.used.sum() < FEWEST_STARS:
        warn(
            f"The stars of {new.name} disagree with {catalog.band} of {catalog.name} by "
            f"{np.std(fit.residuals):.2f} mag, so its zero point is doubtful. Check band=, and "
            "pass color= if the image's filter is another."
        )
    if color is None:
        return zero_point
    term = f"{fit.values[1]:+.3f} +- {fit.errors[1]:.3f} per {catalog.color_name}"
    words = f"{zero_point.source}, with a colour term of {term}"
    return replace(zero_point, color_term=float(fit.values[1]), source=words)


def _star_photometry(outcome: Outcome, sources: Sources, chosen: Array) -> tuple[Array, Array]:
    """Return the flux of some of the new image's sources and its error, on a transient's scale.

    A template is often smaller than the image. Stars beyond its edge are measured on the image's
    own pixels, and scaled by the ratio of the two kinds of flux in the stars that have both.
    """
    to_new, shape = outcome.pair.registrations[0], outcome.maps.flags.shape

    def subtracted(rows: Array) -> tuple[Array, Array]:
        return outcome.star_fluxes(*to_target(to_new, sources.x[rows], sources.y[rows], shape))

    def direct(rows: Array) -> Array:
        fluxes = [_psf_flux(outcome.pair.natives[0], sources.x[k], sources.y[k]) for k in rows]
        return np.array(fluxes) * outcome.pair.frames[0].scale

    flux, error = subtracted(chosen)
    if (beyond := np.isnan(flux)).any():
        stars = np.flatnonzero(sources.is_star)
        shared = subtracted(stars)[0]
        ties = np.flatnonzero(shared > 0)[:TIE_STARS]
        ratios = shared[ties] / direct(stars[ties])
        known = np.isfinite(ratios)
        scale = (
            weighted_median(ratios[known], sources.snr[stars[ties[known]]]) if known.any() else 1
        )
        flux[beyond] = scale * direct(chosen[beyond])
        error[beyond] = flux[beyond] / sources.snr[chosen[beyond]]
    return flux, error


def _psf_flux(image: NativeImage, x: float, y: float) -> float:
    """Return sum(P I) / sum(P^2) for a star, or NaN if a pixel within its FWHM is masked."""
    star = image.psf.star(x, y)
    box = box_around(x, y, len(star) // 2)
    if (cut(image.flags, box, Flag.NO_DATA) & MASKED)[star > star.max() / 2].any():
        return np.nan
    return float(np.sum(star * cut(image.pixels, box)) / np.sum(star**2))


def _best_match(outcome: Outcome, exposures: Exposures, catalog: Catalog) -> CrossMatch:
    """Match the catalogue to the new image's sources, through whichever image's WCS does better."""
    check_wcs(exposures, catalog)
    new, shape = exposures[0], outcome.maps.flags.shape
    to_new, to_reference = outcome.pair.registrations
    measured = measurements_of(new)
    sky, sources = catalog.positions_at(measured.image.mjd), measured.sources
    widths = sources.fwhm[sources.is_star]
    fwhm = float(np.median(widths)) if len(widths) else outcome.maps.fwhm
    own, borrowed = (celestial.pixel_positions(exposure.wcs, sky) for exposure in exposures)
    if borrowed is not None:
        seen = on_frame(borrowed[0], borrowed[1], exposures[1].shape)
        x, y = borrowed[:, seen]
        borrowed[:, seen], borrowed[:, ~seen] = (
            to_new(*to_target(to_reference, x, y, shape)),
            np.nan,
        )
    matches = [
        cross_match(catalog, pixels.T, sources, new.shape, fwhm)
        for pixels in (own, borrowed)
        if pixels is not None
    ]
    best = max(matches, key=lambda match: (len(match.star), match.on_frame))
    if not len(best.star):
        trouble = (
            f"The {best.on_frame} stars of {catalog.name} on {new.name} match none of its sources"
            if best.on_frame
            else f"No star of {catalog.name} lies on {new.name}"
        )
        raise CalibrationError(f"{trouble}. Check that it is of this field, and check the WCS.")
    return best


def with_zero_point(image: Image, zero_point: ZeroPoint) -> Image:
    """Return the new image with the zero point that the headers of its products should state."""
    if not zero_point.known:
        return image
    system = zero_point.band if zero_point.stars is None else ""
    source = zero_point.source if zero_point.stars is None else f"catalog, {zero_point.band}"
    return replace(
        image, zero_point=zero_point.value, zero_point_source=source, magnitude_system=system
    )
