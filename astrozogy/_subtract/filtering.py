"""From two images to the maps of what changed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import warn
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Frame
from astrozogy._common.psf import fwhm_of
from astrozogy._detect.sampling import BLIND, band_limited, flags_near, nearest, on_frame
from astrozogy._filter.blank_sky import correct_on_blank_sky
from astrozogy._filter.convolution import convolve
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Filtered, Maps
from astrozogy._filter.propagation import Propagation
from astrozogy._filter.samples import Sampling
from astrozogy._filter.tile import Scene
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._noise.significance import significance_maps
from astrozogy._noise.sizing import sized
from astrozogy._noise.term import Term
from astrozogy._noise.terms import Nonlinearity, StandardNoise
from astrozogy._photometry.photometer import Photometer
from astrozogy._photometry.weights import Weights, inverse_gain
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
    photometer: Photometer

    def flux_ratio_at(self, x: Array, y: Array) -> Array:
        """Return a star's flux in the new image over the reference, each in its own unit.

        A source at that place has no part in it.
        """
        (new, reference), (correction, _) = self.pair.frames, self.photometer.ratio_correction(x, y)
        return self.pair.fit.match.beta(x, y) * np.exp(correction) * new.scale / reference.scale

    def star_fluxes(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the flux of stars in the new image alone and its error, in that image's unit."""
        maps, new = self.maps, self.pair.frames[0]
        flux, seen = np.full(len(x), np.nan), on_frame(new.shape, x, y)
        seen[seen] = (flags_near(replace(maps, flags=new.flags), x[seen], y[seen]) & BLIND) == 0
        seen[seen] = nearest(maps.flags, x[seen], y[seen]) & bits(Flag.NO_DATA) == 0
        parts = maps.flux, maps.reference_flux, maps.host_residual
        flux[seen] = sum(band_limited(part, x[seen], y[seen]) for part in parts if part is not None)
        return flux * new.scale, self.photometer.new_image_noise(flux) * new.scale


def subtract(inputs: Inputs, hooks: Hooks, options: Options) -> Outcome:
    """Match two images, apply the kernels, level the result and work out its noise."""
    exposures = inputs.exposures
    pair = match_pair(inputs, hooks, options)
    field = KernelField(*pair.frames, pair.fit.match)
    pieces, filtered = field.pieces(options.tile_size), Filtered.blank(field.shape)

    propagation = Propagation(field, pieces, filtered)
    shares = [
        _aligned(parts, pair.registrations[k], field.shape)
        for k, parts in enumerate(inputs.variance_terms())
    ]
    propagation.carry(pair.frames, shares)
    inverse_gains = inverse_gain(pair.frames[0]), inverse_gain(pair.frames[1])
    # Their memory serves for the images that follow.
    pair = pair.without_variances()
    convolve(
        pair.frames,
        field,
        pieces,
        filtered,
        propagation,
        repair=options.refine,
        progress=options.progress,
    )

    fwhm = fwhm_of(field.at(field.shape[1] / 2, field.shape[0] / 2).psf)
    sampling, noise_scale = Sampling(field.shape, fwhm), 1.0
    if options.refine:
        noise_scale = correct_on_blank_sky(
            filtered, field, sampling, partial(_removed_sky, exposures, pair)
        )

    target = exposures[options.grid == "reference"]
    scene = Scene(pair.frames, field, filtered, target.wcs, pair.registrations, fwhm)
    terms, sizes = _noise_terms(scene, pair, exposures, hooks, options)
    maps, shares_of_noise = significance_maps(terms, scene, pieces)
    sizes = shares_of_noise | sizes
    if options.refine:
        _warn_if_poor(exposures, sizes, noise_scale, fwhm)
    photometer = _photometer(maps, scene, pair, terms, inverse_gains, options.refine)
    return Outcome(pair, maps, field, noise_scale, sizes, photometer)


def _photometer(
    maps: Maps,
    scene: Scene,
    pair: Pair,
    terms: list[Term],
    inverse_gains: tuple[float, float],
    refine: bool,
) -> Photometer:
    stars = scene.point_sources if refine else None
    losses = [t.size / t.term.brightest for t in terms if isinstance(t.term, Nonlinearity)]
    return Photometer(
        maps=maps,
        weights=Weights(scene.field, scene.fwhm),
        static=np.array([stars.x, stars.y, stars.flux]) if stars else np.empty((3, 0)),
        residuals=pair.fit.residuals,
        inverse_gains=inverse_gains,
        psf_error=pair.psf_error if refine else 0.0,
        reweigh=refine and all(term.built_in for term in terms),
        nonlinearity=sum(losses),
    )


def _noise_terms(
    scene: Scene,
    pair: Pair,
    exposures: tuple[Exposure, Exposure],
    hooks: Hooks,
    options: Options,
) -> tuple[list[Term], dict[str, float]]:
    """Return every plugin's terms, and the sizes of those that have a unit of their own."""
    rms = options.astrometric_rms
    if rms is None and not options.refine:
        rms = max(registration.rms for registration in pair.registrations)
    stated, residuals = astrometric_pair(rms, scene.field.shape), pair.fit.residuals
    ratio_error = residuals.ratio_error if residuals else 0.0
    standard = StandardNoise(scene, stated, ratio_error, options.refine)
    terms = [Term(*named) for named in hooks.noise_terms(*exposures, standard)]
    if any(term.expected_size for term in terms):
        terms = sized(terms, scene, measurements_of(exposures[options.grid == "reference"]).sources)

    sizes = {term.term.name: term.size for term in terms if term.expected_size}
    if stated is not None:
        sizes["astrometric"] = float(np.mean([np.mean(rms) for rms in stated]))
    if options.refine:
        sizes["flux_ratio"] = ratio_error
    return terms, sizes


def _removed_sky(exposures: tuple[Exposure, Exposure], pair: Pair, x: Array, y: Array) -> Array:
    """Return how much the subtraction of each image's own sky took from the difference."""
    skies = []
    for exposure, registration in zip(exposures, pair.registrations, strict=True):
        places = np.nan_to_num(registration(x, y))[::-1] / SKY_STEP
        sky = measurements_of(exposure).background.on(np.s_[::SKY_STEP, ::SKY_STEP])
        area = np.nanmedian(abs(np.linalg.det(jacobian(registration, x.diagonal(), y.diagonal()))))
        skies.append(area * ndimage.map_coordinates(sky, places, order=1, mode="nearest"))
    return (skies[0] - pair.raw_ratio * skies[1]) / pair.frames[0].scale


def _aligned(
    parts: Iterable[Frame] | None, registration: Registration, shape: Shape
) -> Iterable[Frame] | None:
    return None if parts is None else (align(part, registration, shape) for part in parts)


def _warn_if_poor(
    exposures: tuple[Exposure, Exposure],
    sizes: dict[str, float],
    noise_scale: float,
    fwhm: float,
) -> None:
    names = " and ".join(exposure.name for exposure in exposures)
    flux, shift = sizes["flux"], sizes["astrometric"]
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
