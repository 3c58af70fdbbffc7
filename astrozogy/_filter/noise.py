"""Add up the noise terms, and divide the score by them (equation 25)."""

from dataclasses import dataclass

import numpy as np

from astrozogy._common.arrays import Array, Box, clip, frame_array, grow, within
from astrozogy._common.errors import PluginError
from astrozogy._common.flags import Flag, bits
from astrozogy._common.hooks import NoiseTerm, blaming
from astrozogy._common.plugin_loading import GROUP
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Piece
from astrozogy._filter.tile import Scene, Tile

#: The built-in terms look this many pixels to each side.
DERIVATIVE_REACH = 2


@dataclass(frozen=True)
class Term:
    """A noise term, its plugin's name, and the factor on its variance."""

    plugin: str
    term: NoiseTerm
    factor: float = 1.0

    @property
    def fitted(self) -> bool:
        """Whether the static stars set its size."""
        return getattr(self.term, "_fitted", False)

    @property
    def size(self) -> float | None:
        """Its size in its own unit, if it has one."""
        if self.fitted:
            return self.factor**0.5
        return getattr(self.term, "size", None) if self.plugin == GROUP else None

    def variance(self, scene: Scene, box: Box, shared: Tile) -> Array:
        """Return its variance in flux units. Built-in terms share a tile that is in them."""
        if self.plugin == GROUP:
            return np.asarray(self.term.variance(shared))
        tile = Tile(scene, box)
        with blaming(self.plugin, f"its noise term {self.term.name!r}"):
            variance = np.asarray(self.term.variance(tile), float)
        if variance.shape not in ((), tile.shape):
            fault = f"has shape {variance.shape} for a tile of shape {tile.shape}"
        elif not np.isfinite(variance).all():
            fault = "holds NaN or infinity"
        elif np.any(variance < 0):
            fault = "is negative"
        else:
            return variance / tile._gain**2
        raise PluginError(
            f"The variance from the noise term {self.term.name!r} of the plugin {self.plugin} "
            f"{fault}. It must be a finite number, 0 or more, or an array of them like tile.x."
        )


def corrected(
    terms: list[Term], scene: Scene, pieces: list[Piece]
) -> tuple[Array, Array, dict[str, float]]:
    """Return the flux's whole error, S_corr, and each term's rms over that of the pixels' noise.

    The scene's flux variance is used up.
    """
    filtered, terms = scene.filtered, [term for term in terms if term.size != 0]
    shape, foreign = filtered.flux.shape, any(term.plugin != GROUP for term in terms)
    margin = scene.field.match.radius if foreign else DERIVATIVE_REACH
    # A plugin may look at the variance on its tile's rim, which another thread would be replacing.
    error = frame_array(shape) if foreign else filtered.flux_variance
    significance = frame_array(shape)

    def add_up(piece: Piece) -> list[float]:
        own, box = piece.box, clip(grow(piece.box, margin), shape)
        tile, source, shares = Tile(scene, box, in_flux_units=True), filtered.flux_variance[own], []
        total, core = source, within(own, box)
        for term in terms:
            variance = np.broadcast_to(term.variance(scene, box, tile), tile.shape)[core]
            total = total + (variance if term.factor == 1 else term.factor * variance)
            shares.append(float(np.mean(variance[::8, ::8] / source[::8, ::8])) * term.factor)
        np.divide(filtered.flux[own], np.sqrt(total, out=error[own]), out=significance[own])
        if (absent := filtered.flags[own] & bits(Flag.NO_DATA)).any():
            significance[own][absent > 0] = filtered.difference[own][absent > 0] = 0
        return shares

    shares = np.sqrt(np.mean(thread_map(add_up, pieces), axis=0))
    return error, significance, {t.term.name: float(s) for t, s in zip(terms, shares, strict=True)}
