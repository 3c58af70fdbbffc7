"""What a plugin, ours or another's, is written with. `astrozogy._hooks` calls them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import pluggy
from numpy.typing import ArrayLike

from astrozogy._common.errors import AstrozogyError, PluginError
from astrozogy._common.plugin_loading import GROUP

#: Marks a method or function as the implementation of the hook whose name it bears.
hookimpl = pluggy.HookimplMarker(GROUP)


class NoiseTerm(Protocol):
    """A source of noise in the score S."""

    @property
    def name(self) -> str:
        """How the diagnostics refer to it."""

    def variance(self, tile: Any) -> ArrayLike:
        """Return what it adds to the variance of S on a `Tile`: a number, or an array."""


@contextmanager
def reporting_errors_of(
    name: str, activity: str, passing: type[Exception] = PluginError
) -> Iterator[None]:
    """Turn what a plugin's code raises into an error that names the plugin."""
    try:
        yield
    except (passing, Warning, MemoryError):
        raise
    except AstrozogyError as error:
        # It gives its own remedy.
        raise PluginError(f"The plugin {name} failed in {activity}. {error}") from error
    except Exception as error:
        raise PluginError(
            f"The plugin {name} failed in {activity}: {type(error).__name__}: "
            f"{str(error).rstrip('.')}. Mend the plugin, or leave it out."
        ) from error
