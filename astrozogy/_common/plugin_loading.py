"""Finding the plugins that a caller names. Nothing is imported unless it is named or listed."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module, metadata
from types import ModuleType
from typing import Any

from astrozogy._common.errors import PluginError

#: The entry-point group, and the prefix of every hook.
GROUP = "astrozogy"


@dataclass(frozen=True)
class InstalledPlugin:
    """What a listing says about one entry point."""

    name: str
    #: The distribution that provides it, with its version.
    package: str
    #: The first line of its docstring, or why it cannot be loaded.
    summary: str
    broken: bool = False


@dataclass(frozen=True, eq=False)
class _Imported:
    """A module or an installed plugin, which is sent to other processes by its name."""

    name: str
    plugin: object
    installed: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return (_installed if self.installed else _module), (self.name,)


def installed_plugins() -> list[InstalledPlugin]:
    """Return the plugins that can be named, in alphabetical order, broken ones included."""
    listing = []
    for entry in sorted(metadata.entry_points(group=GROUP), key=lambda entry: entry.name):
        package = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.module
        try:
            summary = inspect.cleandoc(_load(entry).__doc__ or "").partition("\n")[0]
            listing.append(InstalledPlugin(entry.name, package, summary))
        except PluginError as error:
            listing.append(InstalledPlugin(entry.name, package, str(error), broken=True))
    return listing


def resolve(plugins: Any) -> tuple[object, ...]:
    """Return what a ``plugins`` option names, each once, as objects that can be pickled."""
    if plugins is None:
        return ()
    if isinstance(plugins, str) or not isinstance(plugins, Iterable):
        plugins = [plugins]
    unique: dict[object, object] = {}
    for plugin in plugins:
        key = plugin if isinstance(plugin, str) else id(plugin)
        if key not in unique:
            unique[key] = _resolve_one(plugin)
    return tuple({id(unwrap(plugin)[1]): plugin for plugin in unique.values()}.values())


def unwrap(plugin: object) -> tuple[str, object]:
    """Return the name of a resolved plugin, and the object that bears its hooks."""
    if isinstance(plugin, _Imported):
        return plugin.name, plugin.plugin
    return getattr(plugin, "__name__", type(plugin).__name__), plugin


def _resolve_one(plugin: object) -> object:
    if isinstance(plugin, str):
        return _installed(plugin)
    if isinstance(plugin, ModuleType):
        return _Imported(plugin.__name__, plugin, installed=False)
    if not isinstance(plugin, type):
        return plugin
    try:
        return plugin()
    except Exception as error:
        raise PluginError(
            f"The plugin {plugin.__name__} is a class that cannot be built without arguments "
            f"({error}). Pass an instance of it."
        ) from error


def _module(name: str) -> _Imported:
    try:
        return _Imported(name, import_module(name), installed=False)
    except ImportError as error:
        raise PluginError(
            f"The plugin {name} is a module that a worker cannot import: {error}. Install it "
            "there, or pass an object in its place."
        ) from error


def _installed(name: str) -> _Imported:
    entries = metadata.entry_points(group=GROUP)
    named = {entry.value: entry for entry in entries.select(name=name)}
    if not named:
        raise PluginError(
            f"No plugin named {name!r} is installed. Install its package, or choose from: "
            f"{', '.join(sorted(entries.names)) or 'none'}."
        )
    if len(named) > 1:
        raise PluginError(
            f"Several installed plugins are named {name!r}: {', '.join(sorted(named))}. "
            "Uninstall one, or pass the object itself."
        )
    return _Imported(name, _load(*named.values()), installed=True)


def _load(entry: metadata.EntryPoint) -> object:
    try:
        plugin = entry.load()
        return plugin() if isinstance(plugin, type) else plugin
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"The plugin {entry.name} cannot be loaded from {entry.value}: "
            f"{type(error).__name__}: {error}. Reinstall its package, or leave it out."
        ) from error
