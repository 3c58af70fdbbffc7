"""The shape of the package: which way imports run, and what is public."""

import ast
import inspect
import sys
from importlib import import_module
from pathlib import Path

import pytest

import astrozogy

PACKAGE = Path(astrozogy.__file__).parent
#: Each subpackage may import only from those before it.
LAYERS = [
    *("_core", "_common", "_read", "_measure", "_register", "_hooks", "_match", "_filter"),
    *("_noise", "_detect", "_photometry", "_write", "_calibrate", "_show", "_subtract", "_coadd"),
    *("_survey", "plugins", "_cli"),
]
PUBLIC_MODULES = ["astrozogy", "astrozogy.plugins", "astrozogy.plot"]


def imports(node):
    """Give the modules that code imports when it runs, each as a list of its name's parts."""
    if isinstance(node, ast.Import):
        yield from (alias.name.split(".") for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "Imports are absolute."
        yield from ([*node.module.split("."), alias.name] for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def imports_of(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for parts in imports(ast.parse(path.read_text("utf-8"))):
            yield f"{layer}/{path.name}", parts


def public_objects():
    for module in map(import_module, PUBLIC_MODULES):
        for name in set(module.__all__) - {"__version__", "hookimpl"}:
            yield name, (value := getattr(module, name))
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                if member[0] != "_" and (callable(method) or inspect.isdatadescriptor(method)):
                    yield f"{name}.{member}", method


def test_imports_follow_the_data():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    upward = {
        (file, parts[1])
        for place, layer in enumerate(LAYERS)
        for file, parts in imports_of(layer)
        if parts[0] == "astrozogy" and parts[1:] and parts[1] in LAYERS[place + 1 :]
    }
    assert not upward


def test_the_equations_need_only_numpy_and_scipy():
    libraries = {parts[0] for _, parts in imports_of("_core")} - sys.stdlib_module_names
    assert libraries == {"astrozogy", "numpy", "scipy"}


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_a_public_module_shows_only_what_it_promises(name):
    module = import_module(name)
    assert {each for each in dir(module) if each[0] != "_"} <= set(module.__all__)


@pytest.mark.parametrize("name", ["plot", "plugins"])
def test_the_public_modules_need_no_import_of_their_own(name, monkeypatch):
    monkeypatch.delitem(vars(astrozogy), name, raising=False)
    assert getattr(astrozogy, name) is sys.modules[f"astrozogy.{name}"]


def test_every_public_name_and_parameter_is_documented():
    lacking = []
    for name, value in public_objects():
        text = inspect.getdoc(value) or ""
        takes_arguments = inspect.isfunction(value) or "Parameters" in text
        parameters = inspect.signature(value).parameters if takes_arguments else ()
        if not text:
            lacking.append(name)
        # The arguments of a hook are described once, in the manual.
        elif ".astrozogy_" not in name:
            lacking += [
                f"{name}({each})" for each in set(parameters) - {"self"} if each not in text
            ]
    assert not lacking
