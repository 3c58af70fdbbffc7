"""One form for all noise terms, built in or from a plugin, in units of the flux map."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from astrozogy._common.arrays import Array, Box
from astrozogy._common.errors import PluginError
from astrozogy._common.hooks import NoiseTerm, reporting_errors_of
from astrozogy._noise.light import LightInBox, StaticLight
from astrozogy._noise.tile import Scene, Tile


class BuiltInTerm(ABC):
    """A noise term that is made from `StaticLight`, and so is quick on scattered pixels too."""

    name: str
    #: As for a plugin's term: the median of the prior on its size, if that is to be fitted.
    expected_size: float | None = None
    #: At a size of one, it also adds host_share E^2 to the variance of extended light E. That part
    #: does not go into the maps. It is the prior of the fit in `hosts`.
    host_share: float = 0.0
    #: Whether it is left out if it is negligible about the brightest sources.
    droppable: bool = True

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    @abstractmethod
    def template(self, light: StaticLight) -> Array:
        """Return the variance that it adds to the flux map at a size of one."""

    def variance(self, tile: Tile) -> Array:
        """Return the template in the units of S, for a plugin that wraps the hook."""
        x, y = tile.x[0], tile.y[:, 0]
        light = LightInBox(self.scene, np.s_[y[0] : y[-1] + 1, x[0] : x[-1] + 1])
        return self.template(light) * tile.score_per_flux**2


@dataclass(frozen=True)
class Term:
    """A noise term, its plugin's name, and the size whose square multiplies its variance."""

    plugin: str
    term: NoiseTerm
    size: float = 1.0

    @property
    def built_in(self) -> bool:
        """Whether it is one of ours, which need no checks."""
        return isinstance(self.term, BuiltInTerm)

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

    @property
    def host_share(self) -> float:
        """See `BuiltInTerm`."""
        return self.term.host_share if isinstance(self.term, BuiltInTerm) else 0.0

    @property
    def droppable(self) -> bool:
        """See `BuiltInTerm`. A plugin's term is dropped only if its size was fitted."""
        if isinstance(self.term, BuiltInTerm):
            return self.term.droppable
        return self.expected_size is not None

    def template(self, light: StaticLight) -> Array:
        """Return the variance that it adds to the flux map at a size of one."""
        if isinstance(self.term, BuiltInTerm):
            return self.term.template(light)
        return light.from_boxes(partial(self._checked, light.scene))

    def _checked(self, scene: Scene, box: Box) -> Array:
        tile = Tile(scene, box)
        with reporting_errors_of(self.plugin, f"its noise term {self.term.name!r}"):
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


def host_size(terms: list[Term]) -> float:
    """Return the fractional rms by which extended light fails to cancel."""
    return float(np.sqrt(sum(term.size**2 * term.host_share for term in terms)))
