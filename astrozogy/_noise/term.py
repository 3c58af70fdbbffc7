"""A plugin's noise term, checked and in the units of the flux map."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from astrozogy._common.arrays import Array, Box
from astrozogy._common.errors import PluginError
from astrozogy._common.hooks import NoiseTerm, blaming
from astrozogy._common.plugin_loading import GROUP
from astrozogy._noise.tile import Scene, Tile


@dataclass(frozen=True)
class Term:
    """A noise term, its plugin's name, and the size whose square multiplies its variance."""

    plugin: str
    term: NoiseTerm
    size: float = 1.0

    @property
    def built_in(self) -> bool:
        """Whether it is one of ours, which need no checks."""
        return self.plugin == GROUP

    @property
    def expected_size(self) -> float | None:
        """The median of the prior on its size, if it asks to have that fitted."""
        size = getattr(self.term, "expected_size", None)
        if size is not None and not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise PluginError(
                f"The noise term {self.term.name!r} of the plugin {self.plugin} has "
                f"expected_size={size!r}. It must be a positive number, or None."
            )
        return None if size is None else float(size)

    def variance(self, scene: Scene, box: Box, shared: Tile) -> Array:
        """Return its variance at a size of one. Built-in terms share a tile in flux units."""
        if self.built_in:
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
            return variance / tile.score_per_flux**2
        raise PluginError(
            f"The variance from the noise term {self.term.name!r} of the plugin {self.plugin} "
            f"{fault}. It must be a finite number, 0 or more, or an array of them like tile.x."
        )
