"""The stars of a catalogue, found in a pair of images and measured as a transient would be."""

from dataclasses import dataclass

import numpy as np

from astrozogy._calibrate.catalog import FEWEST_STARS, Catalog
from astrozogy._calibrate.cross_match import BLENDED_SHARE, CrossMatch, cross_match
from astrozogy._calibrate.zero_point import CalibrationError
from astrozogy._common.arrays import Array, box_around, cut, on_frame
from astrozogy._common.errors import warn
from astrozogy._common.flags import MASKED, Flag
from astrozogy._common.frame import Sources
from astrozogy._common.statistics import weighted_median
from astrozogy._detect.native import NativeImage
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._register import celestial
from astrozogy._register.geometry import to_target
from astrozogy._subtract.outcome import Outcome

#: With more stars than this, the catalogue's own systematic error limits the zero point.
MOST_STARS = 1000
#: So many stars tie the fluxes on an image's own pixels to those of the subtraction.
TIE_STARS = 50
#: Below this signal-to-noise ratio, the stars that noise made brighter are detected more often.
LEAST_SNR = 7.0

Exposures = tuple[Exposure, Exposure]


@dataclass(frozen=True, eq=False)
class MeasuredStars:
    """The stars that are fit for a zero point. Arrays have an element for each."""

    #: Into the catalogue.
    index: Array
    #: On the products' grid, or beyond it.
    x: Array
    y: Array
    #: In the new image's unit.
    flux: Array
    error: Array
    #: The share of the flux that may be a neighbour's.
    contamination: Array


def measure_stars(outcome: Outcome, exposures: Exposures, catalog: Catalog) -> MeasuredStars:
    """Return the stars that the new image shows or, if those are too few, the reference."""
    try:
        return _stars_of(0, outcome, exposures, catalog)
    except CalibrationError as error:
        try:
            stars = _stars_of(1, outcome, exposures, catalog)
        except CalibrationError:
            raise error from None
        warn(f"{error} The zero point rests on the stars of {exposures[1].name} instead.")
        return stars


def _stars_of(side: int, outcome: Outcome, exposures: Exposures, catalog: Catalog) -> MeasuredStars:
    """Return the stars among the sources of the new image (side 0) or of the reference (1)."""
    match, sources = (
        _match(side, outcome, exposures, catalog),
        measurements_of(exposures[side]).sources,
    )
    saturated = sources.saturated[match.source]
    blended = ~saturated & (match.contamination > BLENDED_SHARE)
    chosen = np.flatnonzero(~saturated & ~blended)[:MOST_STARS]
    x, y, flux, error = _photometry(side, outcome, sources, match.source[chosen])
    good = (flux > 0) & (sources.snr[match.source[chosen]] > LEAST_SNR)
    if good.sum() < FEWEST_STARS:
        losses = {
            "not detected": match.on_frame - len(match.star),
            "saturated": saturated.sum(),
            "blended or extended": blended.sum(),
            "masked or too faint": np.sum(~good),
        }
        reasons = ", ".join(f"{count} {reason}" for reason, count in losses.items() if count)
        raise CalibrationError(
            f"Only {good.sum()} stars of {catalog.name} can be measured in {exposures[side].name} "
            f"({reasons or 'no more lie on it'}), and a zero point needs {FEWEST_STARS}. "
            "Use a catalog with more stars."
        )
    columns = match.star[chosen], x, y, flux, error, match.contamination[chosen]
    return MeasuredStars(*(column[good] for column in columns))


def _match(side: int, outcome: Outcome, exposures: Exposures, catalog: Catalog) -> CrossMatch:
    """Match the catalogue to one image's sources, through whichever image's WCS does better."""
    image, other, shape = exposures[side], exposures[1 - side], outcome.maps.flags.shape
    to_image, to_other = (outcome.pair.registrations[each] for each in (side, 1 - side))
    measured = measurements_of(image)
    sky, sources = catalog.positions_at(measured.image.mjd), measured.sources
    widths = sources.fwhm[sources.is_star]
    fwhm = float(np.median(widths)) if len(widths) else outcome.maps.fwhm
    own, borrowed = (celestial.pixel_positions(each.wcs, sky) for each in (image, other))
    if borrowed is not None:
        seen = on_frame(other.shape, borrowed[0], borrowed[1])
        x, y = borrowed[:, seen]
        borrowed[:, seen], borrowed[:, ~seen] = to_image(*to_target(to_other, x, y, shape)), np.nan
    matches = [
        cross_match(catalog, pixels.T, sources, image.shape, fwhm)
        for pixels in (own, borrowed)
        if pixels is not None
    ]
    best = max(matches, key=lambda match: (len(match.star), match.on_frame))
    if not len(best.star):
        trouble = (
            f"The {best.on_frame} stars of {catalog.name} on {image.name} match none of its sources"
            if best.on_frame
            else f"No star of {catalog.name} lies on {image.name}"
        )
        raise CalibrationError(f"{trouble}. Check that it is of this field, and check the WCS.")
    return best


def _photometry(side: int, outcome: Outcome, sources: Sources, chosen: Array) -> Array:
    """Return rows of x, y, flux and error for some of one image's sources, as in `MeasuredStars`.

    A star that the subtraction does not show, as beyond the edge of a small template, is measured
    on its image's own pixels. That flux is scaled by the median ratio of the two kinds of flux in
    the stars that have both.
    """
    pair, shape = outcome.pair, outcome.maps.flags.shape

    def subtracted(rows: Array) -> Array:
        x, y = to_target(pair.registrations[side], sources.x[rows], sources.y[rows], shape)
        return np.array([x, y, *outcome.star_fluxes(x, y)])

    def direct(rows: Array) -> Array:
        return np.array([_psf_flux(pair.natives[side], sources.x[k], sources.y[k]) for k in rows])

    result = subtracted(chosen)
    if (unseen := np.isnan(result[2])).any():
        stars = np.flatnonzero(sources.is_star)
        shared = subtracted(stars)[2]
        ties = np.flatnonzero(shared > 0)[:TIE_STARS]
        ratios, weights = shared[ties] / direct(stars[ties]), sources.snr[stars[ties]]
        scale = pair.frames[side].scale * (pair.raw_ratio if side else 1)
        if (known := ratios > 0).any():
            scale = weighted_median(ratios[known], weights[known])
        flux = scale * direct(chosen[unseen])
        result[2:, unseen] = flux, flux / sources.snr[chosen[unseen]]
    return result


def _psf_flux(image: NativeImage, x: float, y: float) -> float:
    """Return sum(P I) / sum(P^2) for a star, or NaN if a pixel within its FWHM is masked."""
    star = image.psf.star(x, y)
    box = box_around(x, y, len(star) // 2)
    if (cut(image.flags, box, Flag.NO_DATA) & MASKED)[star > star.max() / 2].any():
        return np.nan
    return float(np.sum(star * cut(image.pixels, box)) / np.sum(star**2))
