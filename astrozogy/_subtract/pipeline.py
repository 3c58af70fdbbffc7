"""The steps of a subtraction, in order."""

import numpy as np

from astrozogy._common.plugin_loading import GROUP
from astrozogy._filter.field import KernelField
from astrozogy._filter.maps import Maps
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import Exposure, measurements_of
from astrozogy._noise.significance import significance_maps
from astrozogy._noise.sizing import sized
from astrozogy._noise.star_pattern import StarPattern
from astrozogy._noise.term import Term
from astrozogy._noise.terms import Nonlinearity, StandardNoise
from astrozogy._noise.tile import Scene
from astrozogy._photometry.photometer import Photometer
from astrozogy._photometry.weights import Weights, inverse_gain
from astrozogy._subtract.filtering import filter_pair, pixel_noise
from astrozogy._subtract.inputs import Inputs
from astrozogy._subtract.options import SubtractionOptions, astrometric_pair
from astrozogy._subtract.outcome import Outcome
from astrozogy._subtract.pair import Pair, match_pair
from astrozogy._subtract.quality import warn_if_poor


def subtract(inputs: Inputs, hooks: Hooks, options: SubtractionOptions) -> Outcome:
    """Match two images, filter them, and work out the significance of what is left."""
    exposures, refine = inputs.exposures, options.refine
    pair = match_pair(inputs, hooks, options)
    scatter = pair.fit.residuals.scatter if pair.fit.residuals else 0.0
    field = KernelField(*pair.frames, pair.fit.match, scatter)
    pieces = field.pieces(options.tile_size)

    # All that needs the variances comes first, so that the filtered images can have their memory.
    inverse_gains = tuple(map(inverse_gain, pair.frames))
    noise = pixel_noise(inputs, pair, field, pieces)
    pair = pair.without_variances()
    filtered, noise_scale = filter_pair(inputs, pair, field, pieces, noise, options)

    target = exposures[options.grid == "reference"]
    scene = Scene(pair.frames, field, filtered, target.wcs, pair.registrations)
    terms, sizes = _noise_terms(scene, pair, exposures, hooks, options)
    maps, shares_of_noise = significance_maps(terms, scene, pieces)

    photometer = _photometer(maps, scene, pair, terms, inverse_gains, refine)
    outcome = Outcome(pair, maps, field, noise_scale, shares_of_noise | sizes, photometer)
    if refine:
        warn_if_poor(outcome)
    return outcome


def _photometer(
    maps: Maps,
    scene: Scene,
    pair: Pair,
    terms: list[Term],
    inverse_gains: tuple[float, ...],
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
    options: SubtractionOptions,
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

    if options.refine and (pattern := StarPattern.measure(scene, terms)):
        terms.append(Term(GROUP, pattern))

    sizes = {term.term.name: term.size for term in terms if term.expected_size}
    if stated is not None:
        sizes["astrometric"] = float(np.mean([np.mean(rms) for rms in stated]))
    if options.refine:
        sizes["flux_ratio"] = ratio_error
    return terms, sizes
