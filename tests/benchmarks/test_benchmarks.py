"""The benchmarks still run, and their scenes and baselines are what they claim to be."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from astrozogy._common.simulation import Moffat, draw

ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module


def test_blended_stars_are_the_drawn_ones(load):
    star, exact = load("scenes").Camera(100, 3.0).star(40.28, 59.63), draw(Moffat(3), 0.28, -0.37)
    assert abs(star - exact).max() < 1e-3 * exact.max()


def test_the_baseline_does_the_same_work_as_the_package(load):
    speed = load("speed")
    pair = speed.pair(192)
    inner = np.s_[40:-40, 40:-40]
    ours, theirs = speed.everything_given(*pair)[1].data, speed.bare_equations(*pair)[1]
    assert np.std((ours - theirs)[inner]) < 0.05


@pytest.mark.parametrize("case", ["rotated", "coadd"])
def test_speed_cases_run(load, case):
    speed = load("speed")
    for scene, job in filter(None, speed.CASES[case]):
        assert min(speed.measure(scene, job, 256, 1)) > 0


def test_speed_prints_a_row_from_a_child_process(load, capsys):
    load("speed").main(["--size", "256", "--repeats", "1", "--cases", "ffts"])
    name, _, gigabytes = capsys.readouterr().out.splitlines()[-3].split()
    assert name == "ffts"
    assert 0.05 < float(gigabytes) < 100


@pytest.mark.parametrize("case", ["pixels", "frames"])
def test_a_scaled_scene_is_ten_times_the_usual_one(load, case):
    scene = getattr(load("scaling"), case)
    usual, large = (sum(image.size for image in scene(256, factor)) for factor in (1, 10))
    assert large == pytest.approx(10 * usual, rel=0.01)


def test_accuracy_finds_what_it_planted(load, capsys):
    load("accuracy").main(["--size", "300", "--scenes", "hosts", "damaged"])
    for line in capsys.readouterr().out.splitlines()[3:5]:
        _, found, _, planted, _, _, depth, *_ = line.split()
        assert int(found) >= int(planted) - 1 == 8
        assert 85 < float(depth.rstrip("%")) < 110
