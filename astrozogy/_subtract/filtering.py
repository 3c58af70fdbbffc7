"""From two images to the maps of what changed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import warn
from astrozogy._common.frame import Frame
from astrozogy._common.hooks import Hooks
from astrozogy._common.progress import Progress
from astrozogy._common.psf import fwhm_of
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Piece
from astrozogy._detect.photometry import forced_photometry
from astrozogy._filter.convolution import Convolution
from astrozogy._filter.field import KernelField
from astrozogy._filter.levelling import level
from astrozogy._filter.maps import Filtered, Maps
from astrozogy._filter.noise import Term, corrected
from astrozogy._filter.propagation import Propagation
from astrozogy._filter.samples import Sampling
from astrozogy._filter.sizing import sized
from astrozogy._filter.terms import StandardNoise
from astrozogy._filter.tile import Scene
from astrozogy._measure.exposure import Exposure
from astrozogy._register.alignment import align
from astrozogy._register.geometry import jacobian
from astrozogy._register.registration import Registration
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import Options, astrometric_pair
from astrozogy._subtract.pair import Pair, match_pair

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

    pair: Pair
    maps: Maps
    field: KernelField
    #: The noise measured on blank sky over that which the inputs predict.
    noise_scale: float
    #: Each noise term's size, as `Diagnostics` describes it.
    sizes: dict[str, float]

    def flux_ratio_at(self, x: Array, y: Array) -> Array:
        """Return a star's flux in the new image over the reference, each in its own unit."""
        new, reference = self.pair.frames
        return self.pair.fit.match.beta(x, y) * new.scale / reference.scale

    def star_fluxes(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the flux of stars in the new image alone and its error, in that image's unit."""
        table, scale = forced_photometry(self.maps, x, y), self.pair.frames[0].scale
        flux = np.asarray(table["flux"] + table["reference_flux"])
        return flux * scale, np.asarray(table["flux_err"]) * scale


def subtract(inputs: Inputs, hooks: Hooks, options: Options) -> Outcome:
    """Match two images, apply the kernels, level the result and work out its noise."""
    exposures = inputs.exposures
    pair = match_pair(inputs, hooks, options)
    field = KernelField(*pair.frames, pair.fit.match)
    pieces, filtered = field.pieces(options.tile_size), Filtered.blank(field.shape)

    propagation = Propagation(field, pieces, filtered)
    shares = [
        _aligned(parts, pair.registrations[k], field.shape)
        for k, parts in enumerate(inputs.shares())
    ]
    propagation.carry(pair.frames, shares)
    # Their memory serves for the images that follow.
    pair = pair.without_variances()
    convolution = Convolution(pair.frames, field, pieces, filtered, options.refine)
    _convolve(convolution, propagation, pieces, options)
    del convolution

    fwhm = fwhm_of(field.at(field.shape[1] / 2, field.shape[0] / 2).psf)
    sampling, noise_scale = Sampling(field.shape, fwhm), 1.0
    if options.refine:
        noise_scale = level(filtered, field, sampling, partial(_removed_sky, exposures, pair))

    target = exposures[options.grid == "reference"]
    scene = Scene(pair.frames, field, filtered, target.wcs, pair.registrations)
    terms, sizes = _noise_terms(scene, pair, exposures, sampling, hooks, options)
    error, significance, shares_of_noise = corrected(terms, scene, pieces)
    sizes = shares_of_noise | sizes
    if options.refine:
        _warn_if_poor(exposures, pair, sizes, noise_scale, fwhm)

    maps = Maps(
        filtered.difference, filtered.difference_error, filtered.flux, error, significance,
        filtered.reference_flux, filtered.flags, field, fwhm,
    )  # fmt: skip
    return Outcome(pair, maps, field, noise_scale, sizes)


def _convolve(
    convolution: Convolution, propagation: Propagation, pieces: list[Piece], options: Options
) -> None:
    def work(piece: Piece) -> None:
        holes, sky = convolution.filter(piece)
        if holes is not None:
            propagation.allow_for_holes(piece, holes, sky, options.refine)
        progress.advance()

    with Progress("Subtracting tiles", len(pieces), shown=options.progress) as progress:
        thread_map(work, pieces)


def _noise_terms(
    scene: Scene,
    pair: Pair,
    exposures: tuple[Exposure, Exposure],
    sampling: Sampling,
    hooks: Hooks,
    options: Options,
) -> tuple[list[Term], dict[str, float]]:
    """Return every plugin's terms, and the sizes of those that have a unit of their own."""
    rms = options.astrometric_rms
    if rms is None and not options.refine:
        rms = max(registration.rms for registration in pair.registrations)
    stated, fit = astrometric_pair(rms, sampling.shape), pair.fit
    target = exposures[options.grid == "reference"]
    sources = target._sources if options.refine else None
    standard = StandardNoise(stated, fit.shape_scatter, scene.filtered, sampling, sources)
    terms = [Term(*named) for named in hooks.noise_terms(*exposures, standard)]
    if any(term.fitted for term in terms):
        terms = sized(terms, scene, target._sources, sampling.fwhm, fit)

    sizes = {term.term.name: term.size for term in terms if term.size is not None}
    if stated is not None:
        sizes["astrometric"] = float(np.mean([np.mean(rms) for rms in stated]))
    return terms, sizes


def _removed_sky(exposures: tuple[Exposure, Exposure], pair: Pair, x: Array, y: Array) -> Array:
    """Return how much the subtraction of each image's own sky took from the difference."""
    skies = []
    for exposure, registration in zip(exposures, pair.registrations, strict=True):
        places = np.nan_to_num(registration(x, y))[::-1] / SKY_STEP
        sky = exposure._sky.on(np.s_[::SKY_STEP, ::SKY_STEP])
        area = np.nanmedian(abs(np.linalg.det(jacobian(registration, x.diagonal(), y.diagonal()))))
        skies.append(area * ndimage.map_coordinates(sky, places, order=1, mode="nearest"))
    return (skies[0] - pair.raw_ratio * skies[1]) / pair.frames[0].scale


def _aligned(
    parts: Iterable[Frame] | None, registration: Registration, shape: Shape
) -> Iterable[Frame] | None:
    return None if parts is None else (align(part, registration, shape) for part in parts)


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
