"""The noise that errors in the flat field add (section 8.7)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.hooks import NoiseTerm, hookimpl
from astrozogy._measure.exposure import Exposure
from astrozogy._noise.tile import Side, Tile


class FlatFieldNoise:
    """A noise term for errors in the flat field.

    It covers the light of sources. What the errors do to the sky is part of the sky's measured
    noise. Its name as an installed plugin is ``flat-field``.

    Parameters
    ----------
    error : float or array-like, optional
        The fractional rms error of the new image's flat field: a number, or a map of its shape.
    reference : float or array-like, optional
        The same for the reference. By default it is ``error``.
    smooth : bool, optional
        Whether the errors are alike across a star, as those of dust rings and illumination are.
        By default each pixel has its own.
    """

    def __init__(
        self, error: ArrayLike = 0.01, *, reference: ArrayLike | None = None, smooth: bool = False
    ) -> None:
        self._new = _checked(error)
        self._reference = self._new if reference is None else _checked(reference)
        self._smooth = smooth

    @hookimpl
    def astrozogy_noise_terms(self, new: Exposure, reference: Exposure) -> list[NoiseTerm]:
        """Return the term for a pair."""
        for error, exposure in ((self._new, new), (self._reference, reference)):
            if error.ndim and error.shape != exposure.shape:
                raise InputError(
                    f"The map of flat-field errors has shape {error.shape}, but {exposure.name} "
                    f"has {exposure.shape}. Pass each image its own map, or a number."
                )
        return [_FlatFieldTerm({"new": self._new, "reference": self._reference}, self._smooth)]


def _checked(error: Any) -> Array:
    try:
        values = np.array(error, np.float32)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim not in (0, 2) or not np.all((values >= 0) & (values <= 1)):
        raise InputError(
            "A flat-field error is a fraction from 0 to 1, such as 0.01 for 1%. Pass one such "
            "number, or an image of them."
        )
    return values


@dataclass(frozen=True, eq=False)
class _FlatFieldTerm:
    errors: dict[Side, Array]
    smooth: bool
    name = "flat_field"

    def variance(self, tile: Tile) -> Any:
        """Return the variance that both images' errors give the score."""
        total: Any = 0.0
        for side, error in self.errors.items():
            if error.ndim:
                x, y = (
                    np.nan_to_num(values).round().astype(int) for values in tile.positions(side)
                )
                error = error[y.clip(0, error.shape[0] - 1), x.clip(0, error.shape[1] - 1)]
            if self.smooth:
                total += (error * tile.score_static) ** 2
            elif error.any():
                total += tile.propagate((error * tile.pixels(side)) ** 2, side)
        return total
