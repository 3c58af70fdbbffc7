"""The hooks through which plugins, ours and other people's, take part in a job."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from inspect import getmembers, isroutine
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import pluggy

from astrozogy._common.errors import AstrozogyError, PluginError
from astrozogy._common.plugin_loading import GROUP, installed_plugins, resolve, unwrap

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from astrozogy._filter.tile import Tile
    from astrozogy._measure.exposure import Exposure
    from astrozogy._register.registration import Registration

__all__ = ["Hooks", "NoiseTerm", "blaming", "hookimpl", "installed_plugins"]

#: Marks a method or function as the implementation of the hook whose name it bears.
hookimpl = pluggy.HookimplMarker(GROUP)
_hookspec = pluggy.HookspecMarker(GROUP)


class NoiseTerm(Protocol):
    """A source of noise in the score S."""

    @property
    def name(self) -> str:
        """How the diagnostics refer to it."""

    def variance(self, tile: Tile) -> ArrayLike:
        """Return what it adds to the variance of S: a number, or an array of the tile's shape."""


class _Specifications:
    @_hookspec(firstresult=True)
    def astrozogy_register(self, exposure: Exposure, target: Exposure) -> Registration | None:
        """Return the map from the target's pixels to the exposure's, or None to pass."""

    @_hookspec(firstresult=True)
    def astrozogy_estimate_psf(self, exposure: Exposure) -> Any:
        """Return anything that ``Exposure(psf=)`` takes, or None to pass."""

    @_hookspec
    def astrozogy_noise_terms(self, new: Exposure, reference: Exposure) -> list[NoiseTerm] | None:
        """Return terms to add to the variance of S."""


_HOOK_NAMES = [name for name in vars(_Specifications) if name.startswith(GROUP)]


@contextmanager
def blaming(name: str, activity: str, passing: type[Exception] = PluginError) -> Iterator[None]:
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


def _functions_of(name: str, plugin: object) -> ModuleType:
    """Return a holder of a plugin's functions. Pluggy would refuse one that equals another."""
    holder = ModuleType(name)
    vars(holder).update(each for each in getmembers(plugin, isroutine) if each[0][:2] != "__")
    return holder


class Hooks:
    """The plugins of one job: the caller's in the order given, then the built-in ones."""

    def __init__(self, plugins: Any = (), builtins: Sequence[object] = ()) -> None:
        #: The caller's plugins, in a form that can be pickled and passed as ``plugins`` again.
        self.plugins = resolve(plugins)
        #: Their names, for headers and messages.
        self.names = tuple(unwrap(plugin)[0] for plugin in self.plugins)
        self._builtins = tuple(builtins)
        self._owners: dict[int, str] = {}
        self._manager = pluggy.PluginManager(GROUP)
        self._manager.add_hookspecs(_Specifications)
        # Pluggy asks the last one registered first.
        for plugin in reversed(self._builtins):
            self._manager.register(plugin)
        for plugin in reversed(self.plugins):
            self._add(*unwrap(plugin))

    def __reduce__(self) -> tuple[Any, ...]:
        return Hooks, (self.plugins, self._builtins)

    def register(self, exposure: Exposure, target: Exposure) -> Registration:
        """Return the first registration that a plugin offers."""
        return self._manager.hook.astrozogy_register(exposure=exposure, target=target)

    def estimate_psf(self, exposure: Exposure) -> Any:
        """Return the first PSF that a plugin offers, or None."""
        return self._manager.hook.astrozogy_estimate_psf(exposure=exposure)

    def noise_terms(
        self, new: Exposure, reference: Exposure, builtin: Any = None
    ) -> list[tuple[str, NoiseTerm]]:
        """Return every plugin's noise terms, each with the name of its plugin.

        A built-in plugin that can only be made once the images are filtered joins for this call.
        """
        late = [builtin.astrozogy_noise_terms] if builtin else []
        arguments = {"new": new, "reference": reference}
        lists = self._manager.hook.astrozogy_noise_terms.call_extra(late, arguments)
        return [(self._owners.get(id(term), GROUP), term) for terms in lists for term in terms]

    def _add(self, name: str, plugin: object) -> None:
        """Register one of the caller's plugins, with a guard around each of its hooks."""
        with blaming(name, "declaring its hooks"):
            holder = _functions_of(name, plugin)
            self._manager.register(holder, name=f"{name} at {id(plugin):#x}")
        callers = self._manager.get_hookcallers(holder) or []
        hooks = [(c.name, i) for c in callers for i in c.get_hookimpls() if i.plugin is holder]
        _check_declarations(name, plugin, hooks)
        for hook, implementation in hooks:
            guard = self._guard_wrapper if implementation.wrapper else self._guard
            implementation.function = guard(name, hook, implementation.function)  # type: ignore[misc]

    def _guard(self, name: str, hook: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            with blaming(name, hook):
                return self._checked(name, hook, function(*arguments))

        return guarded

    def _guard_wrapper(
        self, name: str, hook: str, function: Callable[..., Any]
    ) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Generator[None, Any, Any]:
            # What the plugins that it wraps have to say is not its fault.
            with blaming(name, hook, passing=AstrozogyError):
                result = yield from function(*arguments)
                if hook == "astrozogy_noise_terms":
                    return [self._checked(name, hook, terms) or [] for terms in result]
                return self._checked(name, hook, result)

        return guarded

    def _checked(self, name: str, hook: str, result: Any) -> Any:
        """Return a hook's result in the form that later steps rely on."""
        # These steps build on this module, so they can only be imported once it is in use.
        from astrozogy._read.psfs import as_psf
        from astrozogy._register.registration import Registration

        if result is None:
            return None
        if hook == "astrozogy_estimate_psf":
            return as_psf(result, name=f"the plugin {name}")
        if hook == "astrozogy_register":
            if not isinstance(result, Registration):
                raise TypeError(f"it returned a {type(result).__name__}, not a Registration")
            # A faulty transform must fail here, while its author is known.
            result([0, 1, 0], [0, 0, 1])
            return replace(result, method=name) if result.method == "given" else result
        terms = list(result) if isinstance(result, Iterable) else [result]
        for term in terms:
            if not isinstance(getattr(term, "name", None), str) or not hasattr(term, "variance"):
                raise TypeError(
                    f"it returned a {type(term).__name__}, not a term with a name and a "
                    "variance(tile) method"
                )
            self._owners[id(term)] = name
        return terms


def _check_declarations(
    name: str, plugin: object, hooks: list[tuple[str, pluggy.HookImpl]]
) -> None:
    """Refuse hooks that would silently never be called."""
    known = f"The hooks are {', '.join(_HOOK_NAMES)}."
    for hook, _ in hooks:
        if hook not in _HOOK_NAMES:
            raise PluginError(f"The plugin {name} implements {hook}, which is not a hook. {known}")
    marked = {getattr(implementation.function, "__name__", "") for _, implementation in hooks}
    marked |= {hook for hook, _ in hooks}
    for member in dir(plugin):
        unmarked = member.startswith(f"{GROUP}_") and member not in marked
        if unmarked and callable(getattr(plugin, member)):
            raise PluginError(
                f"The plugin {name} has {member} without @astrozogy.hookimpl, so it would never "
                f"be called. Add the decorator. {known}"
            )
    if not hooks:
        raise PluginError(
            f"The plugin {name} has no hooks. Mark a method with @astrozogy.hookimpl. {known}"
        )
