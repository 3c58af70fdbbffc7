import pickle
import shutil
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from astrozogy import AstrozogyError, Exposure, ProperSubtraction, Registration, hookimpl
from astrozogy._common.errors import InputError, PluginError
from astrozogy._common.plugin_loading import installed_plugins
from astrozogy._common.simulation import Moffat, observe, render, scatter_stars
from astrozogy._hooks.manager import Hooks
from astrozogy.plugins import MoffatPSF

EXAMPLE = Path(__file__).parents[2] / "docs" / "example_plugin"


class Returning:
    def __init__(self, result=None):
        self.result = result

    @hookimpl
    def astrozogy_register(self):
        if isinstance(self.result, Exception):
            raise self.result
        return self.result

    @hookimpl
    def astrozogy_estimate_psf(self):
        return self.result

    @hookimpl
    def astrozogy_noise_terms(self):
        return self.result


class Term:
    name = "term"

    def variance(self, tile):
        return 0


class Misspelt:
    @hookimpl
    def astrozogy_registre(self):
        pass


class Undecorated(Returning):
    def astrozogy_register(self):
        pass


class WrongArgument:
    @hookimpl
    def astrozogy_register(self, image):
        pass


class Hookless:
    pass


class NeedsArguments(Returning):
    def __init__(self, result):
        pass


class Wrapping:
    @hookimpl(wrapper=True)
    def astrozogy_register(self):
        yield
        return "nonsense"

    @hookimpl(wrapper=True)
    def astrozogy_noise_terms(self):
        return [*(yield), [Term()]]


def shift(dx):
    return Registration([[1, 0, dx], [0, 1, 0]])


def test_the_first_named_plugin_that_answers_wins():
    builtin = Returning(shift(3))
    hooks = Hooks([Returning(), Returning(shift(1)), Returning(shift(2))], [builtin])
    assert hooks.register(None, None)(0, 0) == (1, 0)
    assert hooks.register(None, None).method == "Returning"
    assert Hooks(Returning, [builtin]).register(None, None) is builtin.result


def test_noise_terms_come_with_their_plugins_names():
    one, two, three = Term(), Term(), Term()
    lone = Returning(one)
    hooks = Hooks([lone, lone, Returning(iter([two])), Returning()], [Returning([three])])
    expected = [("Returning", one), ("Returning", two), ("astrozogy", three)]
    assert hooks.noise_terms(None, None) == expected
    assert [name for name, _ in Hooks(Wrapping()).noise_terms(None, None)] == ["Wrapping"]


def test_plugins_may_be_equal_or_hold_arrays():
    @dataclass
    class WithMap(Returning):
        result: object
        errors: np.ndarray

    assert len(Hooks([WithMap(Term(), np.ones(3)) for _ in "ab"]).noise_terms(None, None)) == 2
    assert Hooks([MoffatPSF(), MoffatPSF()]).names == ("MoffatPSF", "MoffatPSF")


def test_a_module_that_a_worker_lacks_is_named():
    module = ModuleType("only_here")
    module.astrozogy_register = Returning().astrozogy_register
    with pytest.raises(PluginError, match=r"only_here .* worker"):
        pickle.loads(pickle.dumps(Hooks(module)))


@pytest.mark.parametrize("plugin", [Misspelt, Undecorated, WrongArgument, Hookless, NeedsArguments])
def test_a_malformed_plugin_is_named(plugin):
    with pytest.raises(PluginError, match=plugin.__name__):
        Hooks([plugin])


@pytest.mark.parametrize(
    ("hook", "result"),
    [
        ("register", np.eye(3)),
        ("register", ZeroDivisionError("oops")),
        ("register", Registration(lambda x: x)),
        ("estimate_psf", np.full((5, 5), np.nan)),
        ("estimate_psf", object()),
        ("noise_terms", [1.0]),
    ],
)
def test_a_plugin_that_fails_is_named(hook, result):
    arguments = [None] * (1 if hook == "estimate_psf" else 2)
    with pytest.raises(PluginError, match="plugin Returning failed"):
        getattr(Hooks(Returning(result)), hook)(*arguments)


def test_a_wrapper_answers_for_its_own_faults_only():
    error = InputError("different fields")
    with pytest.raises(InputError) as caught:
        Hooks(Wrapping(), [Returning(error)]).register(None, None)
    assert caught.value is error
    with pytest.raises(PluginError, match="Wrapping"):
        Hooks(Wrapping(), [Returning(shift(1))]).register(None, None)


class OldStyle(Returning):
    @hookimpl(hookwrapper=True)
    def astrozogy_register(self, exposure):
        outcome = yield
        if isinstance(self.result, Exception):
            raise self.result
        if self.result is not None:
            outcome.force_result(self.result)

    @hookimpl(hookwrapper=True, specname="astrozogy_noise_terms")
    def add_a_term(self):
        (yield).get_result().append([Term()])


def test_an_old_style_wrapper_may_watch_or_replace_a_result():
    builtin = Returning(shift(1))
    assert Hooks(OldStyle(), [builtin]).register(None, None)(0, 0) == (1, 0)
    assert Hooks(OldStyle(shift(2)), [builtin]).register(None, None)(0, 0) == (2, 0)
    assert [name for name, _ in Hooks(OldStyle()).noise_terms(None, None)] == ["OldStyle"]


def test_an_old_style_wrapper_answers_for_its_own_faults_only():
    with pytest.raises(InputError, match=r"^different fields"):
        Hooks(OldStyle(), [Returning(InputError("different fields"))]).register(None, None)
    for result in ("nonsense", ZeroDivisionError()):
        with pytest.raises(PluginError, match="plugin OldStyle failed"):
            Hooks(OldStyle(result), [Returning(shift(1))]).register(None, None)


def significance_with(*variances):
    rng, shape = np.random.default_rng(0), (120, 120)
    light = render(shape, scatter_stars(shape, 12, rng), Moffat(3))
    plugin = Returning([SimpleNamespace(name="mine", variance=each) for each in variances])
    plugin.astrozogy_register = plugin.astrozogy_estimate_psf = None
    pair = observe(light, rng), observe(light, rng)
    options = {"registration": "none", "refine": False, "tile_size": 50}
    return ProperSubtraction(*pair, plugins=plugin, **options).significance.data


def test_a_term_adds_to_the_variance_of_the_score():
    doubled = significance_with(lambda tile: tile.source_variance)
    np.testing.assert_allclose(doubled * 2**0.5, significance_with(), rtol=1e-5)


@pytest.mark.parametrize("variance", [-1, np.nan, np.ones((3, 3)), "much"])
def test_a_variance_that_cannot_be_used_names_its_plugin(variance):
    with pytest.raises(PluginError, match="plugin Returning"):
        significance_with(lambda tile: variance)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Put a package with a working module, a broken one and an ambiguous name on the path."""
    (tmp_path / "fixed_width.py").write_text(
        '"""Three pixels."""\nimport astrozogy\n'
        "@astrozogy.hookimpl\ndef astrozogy_estimate_psf(): return 3.0\n"
    )
    (tmp_path / "quits.py").write_text("raise SystemExit('no licence')")
    for name, entries in [
        ("one", "fixed = fixed_width\nquits = quits\ntwice = fixed_width"),
        ("two", "twice = quits"),
    ]:
        folder = tmp_path / f"{name}-1.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(f"[astrozogy]\n{entries}\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("fixed_width", None)


@pytest.mark.usefixtures("installed")
def test_names_and_modules_work_and_can_be_pickled():
    import fixed_width

    for plugins, name in [("fixed", "fixed"), ([fixed_width], "fixed_width")]:
        hooks = Hooks(plugins)
        for copy in (
            pickle.loads(pickle.dumps(hooks)),
            Hooks(pickle.loads(pickle.dumps(hooks.plugins))),
        ):
            assert copy.names == (name,)
            assert copy.estimate_psf(None).at(0, 0).sum() == pytest.approx(1)


@pytest.mark.usefixtures("installed")
def test_a_broken_plugin_harms_only_those_who_name_it():
    assert Hooks(None).estimate_psf(None) is None
    listing = {plugin.name: plugin for plugin in installed_plugins()}
    assert (listing["fixed"].summary, listing["fixed"].package) == ("Three pixels.", "one 1")
    assert listing["quits"].broken
    for name, message in [("quits", "no licence"), ("twice", "Several"), ("fxed", "from: .*fixed")]:
        with pytest.raises(AstrozogyError, match=message):
            Hooks(name)


def test_the_example_plugin_installs_and_works_by_name(tmp_path, monkeypatch):
    source = shutil.copytree(EXAMPLE, tmp_path / "source")
    build = "from setuptools import build_meta; build_meta.build_wheel('wheels')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("wheels/*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.delitem(sys.modules, "astrozogy_scintillation", raising=False)

    rng, shape = np.random.default_rng(0), (200, 200)
    stars = scatter_stars(shape, 30, rng, 5e4)
    flickered = stars * np.column_stack([np.ones((30, 2)), rng.normal(1, 0.04, 30)])
    pair = [
        Exposure(observe(render(shape, rows, Moffat(3)), rng), gain=1)
        for rows in (flickered, stars)
    ]
    options = {"registration": "none", "refine": False, "flux_ratio": 1}
    assert np.abs(ProperSubtraction(*pair, **options).significance.data).max() > 10
    subtraction = ProperSubtraction(*pair, plugins="scintillation", **options)
    assert np.abs(subtraction.significance.data).max() < 5
    assert "scintillation" in repr(subtraction.difference.header)
