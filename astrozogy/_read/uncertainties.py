"""Stated noise, brought to the data's unit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u

from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._read.headers import text
from astrozogy._read.image import Image
from astrozogy._read.masks import union
from astrozogy._read.pixels import broadcast_to_image, by_bands
from astrozogy._read.units import parse_unit

#: The power that turns each kind of extension into a variance, the most trusted kind first.
EXTENSION_POWERS = {"deviation": 2, "variance": 1, "inverse variance": -1, "weight": -1}
_CLASS_POWERS = {"StdDevUncertainty": 2, "VarianceUncertainty": 1, "InverseVariance": -1}
TYPE_POWERS = {"std": 2, "var": 1, "ivar": -1}


@dataclass(frozen=True, eq=False)
class StatedNoise:
    """The three uncertainty fields of an `Image`: the variance is ``values ** power``."""

    values: Array | None = None
    power: int = 1
    is_weight: bool = False

    def applied_to(self, image: Image) -> Image:
        """Return an image with this noise, masked where it has no weight."""
        values, mask = self.values, image.mask
        if values is not None and self.power < 0:
            mask = union(mask, by_bands(values.shape, lambda rows: values[rows] == 0))
        return replace(
            image,
            mask=mask,
            uncertainty=values,
            uncertainty_power=self.power,
            uncertainty_is_weight=self.is_weight,
        )


def object_noise(
    uncertainty: Any, shape: tuple[int, ...], unit: u.UnitBase, name: str
) -> StatedNoise:
    """Return the noise that an astropy uncertainty states."""
    if uncertainty is None or uncertainty.array is None:
        return StatedNoise()
    if (power := TYPE_POWERS.get(uncertainty.uncertainty_type)) is None:
        warn(
            f"The uncertainty of {name} does not say what it is, so the noise is measured instead. "
            "Wrap it in StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
        return StatedNoise()
    values = uncertainty.array
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    values = broadcast_to_image(values, shape, f"The uncertainty of {name}")
    if uncertainty.unit is None:
        return StatedNoise(values, power)
    if noise := converted(values, power, uncertainty.unit, unit):
        return noise
    # ccdproc's cosmicray_lacosmic multiplies the data by the gain, but not the uncertainty.
    warn(
        f"The uncertainty of {name} is in '{uncertainty.unit}', which does not fit data in "
        f"'{unit}', so the noise is measured instead. Convert it along with the data."
    )
    return StatedNoise()


def extension_noise(values: Array, header: Any, role: str, unit: u.UnitBase) -> StatedNoise:
    """Return the noise that an extension states."""
    power = _CLASS_POWERS.get(text(header, "UTYPE"), EXTENSION_POWERS[role])
    stated = parse_unit(text(header, "BUNIT")) if text(header, "BUNIT") else None
    # An extension's BUNIT is often a copy of the image's, so one that does not fit means nothing.
    noise = stated and role != "weight" and converted(values, power, stated, unit)
    return noise or StatedNoise(values, power, is_weight=role == "weight")


def converted(
    values: Array, power: int, stated: u.UnitBase, unit: u.UnitBase
) -> StatedNoise | None:
    """Return noise in the terms of the data's unit, or None if its own unit does not fit."""
    wanted = unit ** (2 // power)
    if stated == wanted:
        return StatedNoise(values, power)
    if not stated.is_equivalent(wanted):
        return None
    factor = np.float64(stated.to(wanted))
    return StatedNoise(by_bands(values.shape, lambda rows: values[rows] * factor), power)
