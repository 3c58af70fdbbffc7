"""From two matched frames to the maps of what changed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._common.frame import Frame
from astrozogy._common.hooks import Hooks
from astrozogy._common.progress import Progress
from astrozogy._common.psf import fwhm_of
from astrozogy._filter.convolution import filter_frames
from astrozogy._filter.field import KernelField
from astrozogy._filter.levelling import level
from astrozogy._filter.maps import Maps
from astrozogy._filter.noise import Term, corrected, sized
from astrozogy._filter.samples import Sampling
from astrozogy._filter.terms import StandardNoise
from astrozogy._filter.tile import Scene
from astrozogy._measure.exposure import Exposure
from astrozogy._register.alignment import align
from astrozogy._register.geometry import jacobian
from astrozogy._subtract.options import Options, astrometric_pair
from astrozogy._subtract.pair import Pair

#: Static stars that scatter by more than this, as a fraction of their flux or of their width,
#: point to a bad model and not to the atmosphere.
POOR_FLUX_SCATTER, POOR_SHIFT_SCATTER = 0.06, 0.15
#: Noise that is further off than this factor points to a bad uncertainty or an uneven sky.
POOR_NOISE_SCALE = 2.0
#: An image's own sky is smooth over this many pixels.
SKY_STEP = 8


@dataclass(frozen=True, eq=False)
class Outcome:
    """The maps, and what was measured on the way to them."""

    maps: Maps
    field: KernelField
    #: The noise measured on blank sky over that which the inputs predict.
    noise_scale: float
    #: Each noise term's size, as `Diagnostics` describes it.
    sizes: dict[str, float]
    #: S per unit of the flux map, at the field's nodes.
    flux_to_score: Array


def filter_pair(
    pair: Pair,
    exposures: tuple[Exposure, Exposure],
    shares: list[Iterable[Frame] | None],
    options: Options,
) -> Outcome:
    """Apply the kernels, level the result and work out its noise."""
    target = exposures[options.grid == "reference"]
    field = KernelField(*pair.frames, pair.fit.match)
    fwhm = fwhm_of(field.at_middle((slice(0, target.shape[0]), slice(0, target.shape[1]))).psf)
    sampling = Sampling(target.shape, fwhm)

    pieces = field.pieces(options.tile_size)
    aligned = [_aligned(parts, pair, side) for side, parts in enumerate(shares)]
    with Progress("Subtracting tiles", len(pieces), shown=options.progress) as progress:
        filtered = filter_frames(
            pair.frames, aligned, field, pieces, progress, repair=options.refine
        )
    noise_scale = 1.0
    if options.refine:
        removed_sky = partial(_removed_sky, exposures, pair)
        noise_scale = level(filtered, field, sampling, removed_sky)

    scene = Scene(pair.frames, field, filtered, target.wcs, pair.registrations)
    rms = options.astrometric_rms
    if rms is None and not options.refine:
        rms = max(registration.rms for registration in pair.registrations)
    stated = astrometric_pair(rms, target.shape)
    standard = StandardNoise(stated, options.refine, pair.fit.shape_scatter, filtered, sampling)
    terms = [Term(*named) for named in Hooks(options.plugins, [standard]).noise_terms(*exposures)]
    if any(term.fitted for term in terms):
        terms = sized(terms, scene, target._sources, fwhm, pair.fit)
    error, significance, sizes = corrected(terms, scene, pieces)
    sizes |= {term.term.name: term.factor**0.5 for term in terms if term.fitted}
    if stated is not None:
        sizes["astrometric"] = float(np.mean([np.mean(rms) for rms in stated]))
    if options.refine:
        sizes["pixel_phase"] = pair.fit.shape_scatter
        _warn_if_poor(exposures, pair, sizes, noise_scale, fwhm)

    maps = Maps(
        filtered.difference, filtered.difference_error, filtered.flux, error, significance,
        filtered.reference_flux, filtered.flags, field, fwhm,
    )  # fmt: skip
    return Outcome(maps, field, noise_scale, sizes, scene.flux_to_score)


def _removed_sky(exposures: tuple[Exposure, Exposure], pair: Pair, x: Array, y: Array) -> Array:
    """Return how much the subtraction of each image's own sky took from the difference."""
    skies = []
    for exposure, registration in zip(exposures, pair.registrations, strict=True):
        lattice = (np.arange(0, side, SKY_STEP) for side in exposure.shape)
        places = np.nan_to_num(registration(x, y))[::-1] / SKY_STEP
        sky = exposure._sky.at(*lattice)
        area = np.nanmedian(abs(np.linalg.det(jacobian(registration, x.diagonal(), y.diagonal()))))
        skies.append(area * ndimage.map_coordinates(sky, places, order=1, mode="nearest"))
    return (skies[0] - pair.raw_ratio * skies[1]) / pair.frames[0].scale


def _aligned(parts: Iterable[Frame] | None, pair: Pair, side: int) -> Iterable[Frame] | None:
    if parts is None:
        return None
    return (align(part, pair.registrations[side], pair.frames[0].shape) for part in parts)


def _warn_if_poor(
    exposures: tuple[Exposure, Exposure],
    pair: Pair,
    sizes: dict[str, float],
    noise_scale: float,
    fwhm: float,
) -> None:
    names = " and ".join(exposure.name for exposure in exposures)
    flux = max(sizes["flux"], pair.fit.flux_scatter)
    shift = max(sizes["astrometric"], pair.fit.shift_scatter)
    if flux > POOR_FLUX_SCATTER or shift > POOR_SHIFT_SCATTER * fwhm:
        warn(
            f"The match between {names} is poor: static stars differ by {flux:.1%} in flux and "
            f"{shift:.2f} pixels in position, so changes on them are hard to see. Check that the "
            "images share a filter and are flat-fielded, and look at their PSFs."
        )
    if abs(np.log(noise_scale)) > np.log(POOR_NOISE_SCALE):
        warn(
            f"The difference between {names} has {noise_scale:.2g} times the noise "
            "expected, and its errors were scaled to match. Check their uncertainties and skies."
        )
