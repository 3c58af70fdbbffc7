"""The options of a subtraction, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._calibrate.catalog import Catalog
from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import InputError
from astrozogy._common.options import check_tile_size, check_workers, positive


@dataclass(frozen=True, eq=False)
class SubtractionOptions:
    """The keyword arguments of `ProperSubtraction`."""

    registration: str
    flux_ratio: float | None
    astrometric_rms: Any
    refine: bool
    grid: str
    plugins: Any
    tile_size: int | None
    workers: int | None
    progress: bool
    catalog: Catalog | None

    def __post_init__(self) -> None:
        check_workers(self.workers)
        if not isinstance(self.grid, str) or self.grid not in ("new", "reference"):
            raise InputError(f"grid={self.grid!r} is not known. Pass 'new' or 'reference'.")
        if self.flux_ratio is not None:
            object.__setattr__(self, "flux_ratio", positive("flux_ratio", self.flux_ratio))
        check_tile_size(self.tile_size)


def astrometric_pair(value: Any, shape: Shape) -> tuple[Any, Any] | None:
    """Return the rms along x and along y, each a number or a map of the products' shape."""
    if value is None:
        return None
    try:
        is_pair = isinstance(value, tuple | list) or np.ndim(value) in (1, 3)
        along_x, along_y = (
            np.asarray(a, np.float32) for a in (value if is_pair else (value, value))
        )
        usable = all(_is_rms(each, shape) for each in (along_x, along_y))
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            "astrometric_rms cannot be used. Pass pixels, finite and not negative, as a number, "
            f"an (x, y) pair, or one or two maps of the products' shape {shape}."
        )
    return along_x, along_y


def _is_rms(values: Array, shape: Shape) -> bool:
    return values.shape in ((), shape) and 0 <= values.min() <= values.max() < np.inf
