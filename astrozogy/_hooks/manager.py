"""The three hooks, and the plugins of one job that answer them."""

from collections.abc import Sequence
from inspect import getmembers, isroutine
from types import ModuleType
from typing import Any

import pluggy

from astrozogy._common.errors import PluginError
from astrozogy._common.hooks import NoiseTerm, reporting_errors_of
from astrozogy._common.plugin_loading import GROUP, resolve, unwrap
from astrozogy._hooks.guards import Guard
from astrozogy._measure.exposure import Exposure
from astrozogy._register.registration import Registration

_hookspec = pluggy.HookspecMarker(GROUP)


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


class Hooks:
    """The plugins of one job: the caller's in the order given, then the built-in ones."""

    def __init__(self, plugins: Any = (), builtins: Sequence[object] = ()) -> None:
        #: The caller's plugins, in a form that can be pickled and passed as ``plugins`` again.
        self.plugins = resolve(plugins)
        #: Their names, for headers and messages.
        self.names = tuple(unwrap(plugin)[0] for plugin in self.plugins)
        self._builtins = tuple(builtins)
        self._authors: dict[int, str] = {}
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
        return [(self._authors.get(id(term), GROUP), term) for terms in lists for term in terms]

    def _add(self, name: str, plugin: object) -> None:
        """Register one of the caller's plugins, with a guard around each of its hooks."""
        # Pluggy would refuse a plugin that equals another, so it gets a holder of the functions.
        holder, hooks = ModuleType(name), {}
        with reporting_errors_of(name, "declaring its hooks"):
            vars(holder).update(m for m in getmembers(plugin, isroutine) if m[0][:2] != "__")
            for member, function in list(vars(holder).items()):
                if (options := self._manager.parse_hookimpl_opts(holder, member)) is not None:
                    hooks[member] = options.get("specname") or member
                    guard = Guard(name, hooks[member], function, self._authors)
                    setattr(holder, member, guard.implementation(options))
            self._manager.register(holder, name=f"{name} at {id(plugin):#x}")
        _check_declarations(name, plugin, hooks)


def _check_declarations(name: str, plugin: object, hooks: dict[str, str]) -> None:
    """Refuse hooks that would silently never be called, given the hook of each marked member."""
    known = f"The hooks are {', '.join(_HOOK_NAMES)}."
    for hook in hooks.values():
        if hook not in _HOOK_NAMES:
            raise PluginError(f"The plugin {name} implements {hook}, which is not a hook. {known}")
    marked = {*hooks, *hooks.values()}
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
