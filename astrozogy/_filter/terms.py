"""The built-in terms of the denominator of S_corr (equation 25), as a plugin.

A term marked `_fitted` gives its variance for a size of one, and the static stars set the size.
Another may have a `size` already, and is skipped if that is zero.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from astrozogy._common.arrays import Array, stamps
from astrozogy._common.flags import MASKED
from astrozogy._common.frame import Sources
from astrozogy._common.hooks import hookimpl
from astrozogy._common.threads import compiled
from astrozogy._core.fourier import convolved
from astrozogy._filter.maps import Filtered
from astrozogy._filter.samples import Sampling
from astrozogy._filter.smoothing import enlarged
from astrozogy._filter.tile import Tile, slope

#: The width and the reach, in FWHM, over which an error in a PSF's wings spreads a star's light.
HALO_CORE, HALO_REACH = 3.0, 20.0
#: Linearity is judged on so many of the brightest stars, sought among so many sources,
LINEARITY_STARS, MOST_LINEARITY_STARS = 3, 200
#: if all are off the same way by this many sigmas. A larger share than this is a real change.
LINEARITY_SIGMAS, GREATEST_NONLINEARITY = 2.5, 0.08


@dataclass(frozen=True)
class AstrometricNoise:
    """Equations 30 and 32, for a stated rms along x and y: two numbers or two maps."""

    rms: tuple[Any, Any]
    #: Whether to use the static sky's gradient for each image's own, so as to spare transients.
    static: bool
    name: ClassVar[str] = "astrometric"

    def variance(self, tile: Tile) -> Array:
        """Return V_ast(S_N) + V_ast(S_R)."""
        scores = [tile.score_static] * 2 if self.static else [tile.score_new, tile.score_reference]
        if not any(np.ndim(rms) for rms in self.rms):
            return _squared_gradient(scores, *self.rms)
        rms_x, rms_y = (rms[tile.y, tile.x] if np.ndim(rms) else rms for rms in self.rms)
        return rms_x**2 * _squared_gradient(scores, 1, 0) + rms_y**2 * _squared_gradient(
            scores, 0, 1
        )


@dataclass(frozen=True)
class PositionScatter:
    """Each star's own shift between the images. The size is its rms along one axis, in pixels."""

    name: ClassVar[str] = "astrometric"
    _fitted: ClassVar[bool] = True

    def variance(self, tile: Tile) -> Array:
        """Return the static score's gradient, squared."""
        return _squared_gradient([tile.score_static], 1, 1)


@dataclass(frozen=True)
class FluxScatter:
    """Each star's own change of flux, as from scintillation. The size is fractional."""

    name: ClassVar[str] = "flux"
    _fitted: ClassVar[bool] = True

    def variance(self, tile: Tile) -> Array:
        """Return the static score, squared."""
        return tile.score_static**2


@dataclass(frozen=True)
class ShapeScatter:
    """Each star's own change of shape, above all with pixel phase when undersampled (section 8.3).

    Aliasing lives in the highest frequencies, for which the score's curvature stands. The size is
    the fractional change of shape. It comes from the match, since in the score alone it could not
    be told from the other terms.
    """

    fwhm: float
    size: float
    name: ClassVar[str] = "pixel_phase"

    def variance(self, tile: Tile) -> Array:
        """Return the sum of the static score's squared second derivatives."""
        along_x, along_y = tile.score_static_gradient
        curvature = slope(along_x, 1) ** 2 + slope(along_y, 0) ** 2 + 2 * slope(along_x, 0) ** 2
        return curvature * (self.size * (self.fwhm / 2) ** 2) ** 2


@dataclass(frozen=True, eq=False)
class HaloScatter:
    """Mismatched wings and spikes about bright stars. The size is the fraction of their light."""

    #: The static sky's flux spread over its surroundings, one value for each square of `step`.
    halo: Array
    step: int
    name: ClassVar[str] = "halo"
    _fitted: ClassVar[bool] = True

    @classmethod
    def of(cls, filtered: Filtered, sampling: Sampling) -> "HaloScatter":
        """Spread the static sky with a profile that falls as the cube of the distance."""
        reference = filtered.reference_flux[sampling.lattice]
        static = np.maximum(np.minimum(reference, reference + filtered.flux[sampling.lattice]), 0)
        static = np.pad(static, [(0, 2 - side % 2) for side in static.shape])
        static = (static[::2, ::2] + static[1::2, ::2] + static[::2, 1::2] + static[1::2, 1::2]) / 4
        step = 2 * sampling.stride
        reach = int(HALO_REACH * sampling.fwhm / step) + 1
        distance = (
            np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) * step / sampling.fwhm
        )
        profile = (1 + (distance / HALO_CORE) ** 2) ** -1.5
        profile = np.maximum(profile - profile[0, reach], 0)
        halo = convolved(static, (profile / profile.sum()).astype(np.float32))
        # What is the same everywhere, as in a crowded field, is in the measured noise already.
        return cls(np.maximum(halo - np.median(halo[::4, ::4]), 0), step)

    def variance(self, tile: Tile) -> Array:
        """Return the spread-out static sky, squared."""
        rows, columns = ((axis + 0.5) / self.step - 0.5 for axis in (tile.y[:, 0], tile.x[0]))
        return tile._scaled(enlarged(self.halo, rows, columns)) ** 2


@dataclass(frozen=True)
class Nonlinearity:
    """Light that is lost on the way to saturation. The size is the brightest star's share."""

    brightest: float
    size: float
    name: ClassVar[str] = "nonlinearity"

    @classmethod
    def of(cls, filtered: Filtered, sources: Sources) -> "Nonlinearity":
        """Measure it on the brightest unmasked stars, which must all err the same way."""
        x, y = sources.x[~sources.saturated], sources.y[~sources.saturated]
        reference, change, variance, flags = (
            stamps(image, x[:MOST_LINEARITY_STARS], y[:MOST_LINEARITY_STARS], 0).ravel()
            for image in (
                filtered.reference_flux,
                filtered.flux,
                filtered.flux_variance,
                filtered.flags,
            )
        )
        static = np.where(flags & MASKED, 0, np.minimum(reference, reference + change))
        top = np.argsort(-static)[:LINEARITY_STARS]
        if len(top) < LINEARITY_STARS or static[top[-1]] <= 0:
            return cls(1.0, 0.0)
        brightest = float(static[top[0]])
        size = np.median(change[top] / static[top] * (brightest / static[top]))
        shown = np.all(np.sign(size) * change[top] > LINEARITY_SIGMAS * np.sqrt(variance[top]))
        return cls(brightest, min(abs(float(size)), GREATEST_NONLINEARITY) * bool(shown))

    def variance(self, tile: Tile) -> Array:
        """Return the square of an error that grows as the square of the static score."""
        share = np.minimum(
            abs(tile.score_static) / tile._scaled(np.full(1, self.brightest, np.float32)), 1
        )
        return (self.size * share * tile.score_static) ** 2


@dataclass(frozen=True, eq=False)
class StandardNoise:
    """The plugin that offers these terms."""

    astrometric_rms: tuple[Any, Any] | None
    shape_scatter: float
    filtered: Filtered
    sampling: Sampling
    #: The sources on the products' grid, if terms are to be measured.
    sources: Sources | None

    @hookimpl
    def astrozogy_noise_terms(self, new: object, reference: object) -> list[Any]:
        """Return the stated terms, and given sources those that are measured."""
        terms: list[Any] = []
        if self.astrometric_rms and any(np.any(rms) for rms in self.astrometric_rms):
            terms.append(AstrometricNoise(self.astrometric_rms, static=self.sources is not None))
        if self.sources is None:
            return terms
        if self.astrometric_rms is None:
            terms.append(PositionScatter())
        known: list[ShapeScatter | Nonlinearity] = [
            ShapeScatter(self.sampling.fwhm, self.shape_scatter),
            Nonlinearity.of(self.filtered, self.sources),
        ]
        return [*terms, FluxScatter(), HaloScatter.of(self.filtered, self.sampling), *known]


def _squared_gradient(scores: list[Array], step_x: float, step_y: float) -> Array:
    """Return the sum of the squared changes in scores over a step along x and one along y."""
    total = np.zeros(scores[0].shape, np.float32)
    for score in scores:
        _add_squared_gradient(score, np.float32(step_x / 2), np.float32(step_y / 2), total)
    return total


@compiled
def _add_squared_gradient(score: Array, half_x: float, half_y: float, total: Array) -> None:
    for y in range(1, len(score) - 1):
        below, left, right, above = score[y - 1, 1:], score[y], score[y, 2:], score[y + 1, 1:]
        result = total[y, 1:]
        for x in range(len(right)):
            result[x] += (half_x * (right[x] - left[x])) ** 2 + (
                half_y * (above[x] - below[x])
            ) ** 2
