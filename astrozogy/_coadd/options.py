"""The options of a coadd, checked."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from astrozogy._coadd.opening import Opener
from astrozogy._common.arrays import Shape
from astrozogy._common.errors import InputError
from astrozogy._common.executors import as_executor
from astrozogy._common.options import check_tile_size, check_workers, is_count
from astrozogy._hooks.manager import Hooks
from astrozogy._measure.exposure import StarPSF
from astrozogy._read.world import usable
from astrozogy._register.plugin import StarRegistration


@dataclass(frozen=True, eq=False)
class CoaddOptions:
    """The keyword arguments of `ProperCoadd`."""

    opener: Opener
    hooks: Hooks
    #: "first", "union", or a celestial WCS with a shape.
    grid: Any
    reject: bool
    tile_size: int | None
    workers: int | None
    executor: Executor | None
    progress: bool

    @classmethod
    def of(
        cls,
        *,
        registration: str = "auto",
        grid: Any = "first",
        reject: bool = True,
        exposure: Mapping[str, Any] | None = None,
        plugins: Any = (),
        tile_size: int | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> "CoaddOptions":
        """Return the options that these arguments stand for."""
        hooks = Hooks(plugins, [StarPSF(), StarRegistration(registration)])
        opener, executor = Opener(exposure), as_executor(executor)
        return cls(opener, hooks, grid, bool(reject), tile_size, workers, executor, progress)

    def __post_init__(self) -> None:
        check_workers(self.workers)
        object.__setattr__(self, "grid", _checked_grid(self.grid))
        check_tile_size(self.tile_size)


def _checked_grid(grid: Any) -> Any:
    if isinstance(grid, str) and grid in ("first", "union"):
        return grid
    if isinstance(grid, tuple | list) and len(grid) == 2:
        wcs, shape = usable(grid[0]), _as_shape(grid[1])
        if wcs is not None and shape is not None:
            return wcs.deepcopy(), shape
    shown = repr(grid) if isinstance(grid, str) else f"a {type(grid).__name__} of that kind"
    raise InputError(
        f"The grid cannot be {shown}. Pass 'first', 'union', or a celestial WCS and a shape "
        "as (wcs, (rows, columns))."
    )


def _as_shape(value: Any) -> Shape | None:
    try:
        rows, columns = value
    except (TypeError, ValueError):
        return None
    return (int(rows), int(columns)) if is_count(rows) and is_count(columns) else None
