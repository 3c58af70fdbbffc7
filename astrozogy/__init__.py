"""Proper image subtraction and coaddition (Zackay, Ofek & Gal-Yam 2016)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from astrozogy._common.version import VERSION as __version__

if TYPE_CHECKING:
    from astrozogy._coadd.proper_coadd import ProperCoadd
    from astrozogy._common.errors import AstrozogyError, AstrozogyWarning
    from astrozogy._common.flags import Flag
    from astrozogy._common.hooks import hookimpl
    from astrozogy._measure.exposure import Exposure
    from astrozogy._noise.tile import Tile
    from astrozogy._register.registration import Registration
    from astrozogy._subtract.diagnostics import Diagnostics
    from astrozogy._subtract.proper_subtraction import ProperSubtraction
    from astrozogy._survey.completeness import measure_completeness
    from astrozogy._survey.lightcurves import lightcurve
    from astrozogy._survey.search.searching import search
    from astrozogy._survey.search.summary import SearchResult
    from astrozogy._write.tables import write_table

__all__ = [
    "AstrozogyError",
    "AstrozogyWarning",
    "Diagnostics",
    "Exposure",
    "Flag",
    "ProperCoadd",
    "ProperSubtraction",
    "Registration",
    "SearchResult",
    "Tile",
    "__version__",
    "hookimpl",
    "lightcurve",
    "measure_completeness",
    "search",
    "write_table",
]

# Names load on first use, so that importing the package and `astrozogy --help` cost nothing.
_HOMES = {
    "AstrozogyError": "_common.errors",
    "AstrozogyWarning": "_common.errors",
    "Diagnostics": "_subtract.diagnostics",
    "Exposure": "_measure.exposure",
    "Flag": "_common.flags",
    "ProperCoadd": "_coadd.proper_coadd",
    "ProperSubtraction": "_subtract.proper_subtraction",
    "Registration": "_register.registration",
    "SearchResult": "_survey.search.summary",
    "Tile": "_noise.tile",
    "hookimpl": "_common.hooks",
    "lightcurve": "_survey.lightcurves",
    "measure_completeness": "_survey.completeness",
    "search": "_survey.search.searching",
    "write_table": "_write.tables",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "plugins"):
        return import_module(f"astrozogy.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'astrozogy' has no attribute {name!r}")
    return getattr(import_module(f"astrozogy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
