import os
import shutil
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numba
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from survey_scenes import TRANSIENT, VARIABLE, VISITS, wcs_of

import astrozogy
from astrozogy._cli import commands, demonstration, main, options
from astrozogy._cli.parser import build_parser
from astrozogy._cli.terminal import compilation_notice
from astrozogy._cli.wording import Wording

PLOT = ["--plot", "figure.png"] if find_spec("matplotlib") else []


@pytest.fixture
def run(night, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds the night, and return its status and output."""
    shutil.copytree(night[1].parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "astrozogy", "subtract", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--candidates" in result.stdout
    assert "astrozogy._cli" in result.stderr
    assert "numpy" not in result.stderr


def test_version(run):
    assert run("--version") == (0, f"astrozogy {astrozogy.__version__}\n", "")


def test_subtract_prints_diagnostics_and_candidates_and_writes_nothing(run):
    before = set(Path().iterdir())
    status, out, err = run("subtract v1.fits reference.fits")
    assert (status, err) == (0, "")
    assert "Flux ratio" in out
    lines = out.partition("significance")[2].splitlines()[1:3]
    found = sorted([float(cell) for cell in line.split()[:2]] for line in lines)
    np.testing.assert_allclose(found, np.add([TRANSIENT, VARIABLE], VISITS[1].shift), atol=0.3)
    assert set(Path().iterdir()) == before


def test_subtract_writes_what_is_asked_and_takes_options(run):
    Path("d.fits").touch()
    status, out, _ = run(
        "subtract v1.fits reference.fits -o d.fits --candidates c.ecsv --report --overwrite "
        "--grid reference --flux-ratio 1.5 --reference-gain 1 --saturation 1e6 --rows 1",
        *PLOT,
    )
    assert status == 0
    assert "more. --rows" in out
    assert CCDData.read("d.fits").meta["ZOGYBETA"] == 1.5
    assert sorted(QTable.read("c.ecsv")["x"][:2]) == pytest.approx([71.3, 99.5], abs=0.3)
    assert all(Path(name).stat().st_size for name in ["d.html", *PLOT[1:]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("subtract v0.fits reference.fits --threshold -1", "not a positive number"),
        ("subtract v0.fits reference.fits --workers 0", "not a whole number"),
        ("subtract a b --treshold=3", "(perhaps --threshold). See `astrozogy subtract --help`"),
        ("coadd v0.fits v1.fits -o d.fits --gain -1", "gain"),
        ("subtract none.fits reference.fits -o d.fits", "none.fits does not exist"),
        ("subtract v0.fits reference.fits --gain -1", "gain of v0.fits"),
        ("subtract v0.fits reference.fits --plugin absent", "No plugin named 'absent'"),
        # Outputs are checked first: these never get as far as the missing image.
        ("subtract none.fits reference.fits -o v1.fits", "exists. Pass --overwrite to"),
        ("subtract none.fits reference.fits -o none/d.fits", "folder none does not exist"),
        ("subtract none.fits reference.fits --candidates c.txt", "which format"),
        ("subtract none.fits reference.fits -o c.csv", "named as a table"),
        ("search --report v0.fits v1.fits --reference v2.fits -o . --overwrite", "named as FITS"),
        ("subtract none.fits reference.fits --plot c.txt", "figure"),
        ("subtract none.fits reference.fits -o d.fits --candidates ./d.fits", "already an output"),
        ("subtract v0.fits[0] reference.fits -o ./v0.fits --overwrite", "already an input"),
        ("subtract v0.fits reference.fits --psf v1.fits -o v1.fits --overwrite", "an input"),
        ("coadd v0.fits v1.fits -o v1.fits --overwrite", "already an input"),
        ("coadd v0.fits -o v1.fits --append", "not a saved coadd"),
        ("search v0.fits --reference reference.fits -o v1.fits", "cannot be a folder"),
        ("search v0.fits --reference reference.fits -o . --report notes", "exists"),
        ("subtract v0.fits reference.fits --ref-mask v1.fits -o v1.fits --overwrite", "an input"),
        ("subtract v0.fits reference.fits --dark v1.fits -o v1.fits --overwrite", "an input"),
        ("subtract v0.fits reference.fits --band V", "--band and --color name columns"),
        ("coadd . -o v1.fits --overwrite", "already an input"),
        ("coadd . -o d.fits --where FILTER", "not KEY=VALUE"),
        ("coadd v0.fits v1.fits -o d.fits --where FILTER=V", "No frame has FILTER = V"),
        ("search nihgt -o .", "nihgt does not exist"),
        ("search v0.fits -o .", "Pass more images, or --reference."),
        ("search . -o . --reference-gain 2", "--reference-gain describes a reference"),
        ("search . -o . --weight none.fits", "Check the path of --weight."),
        ("lightcurve v0.fits --reference reference.fits", "no target"),
        ("lightcurve v0.fits --reference reference.fits --sky 10 95", "--sky, dec = '95'"),
    ],
)
def test_bad_input_gives_one_message_and_changes_nothing(run, line, message):
    Path("notes").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(line)
    assert status in (1, 2)
    assert not out
    assert err.startswith("astrozogy: error: ")
    assert err.count("\n") == 1
    assert message in err or "matplotlib" in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_warnings_are_one_line_each_name_options_and_reach_the_report(run):
    for name, data in zip("ab", np.random.default_rng(0).normal(size=(2, 40, 40)), strict=True):
        fits.writeto(f"{name}.fits", data)
    status, _, err = run("subtract a.fits b.fits --psf 3 --reference-psf 3 --report r.html")
    assert status == 0
    assert [line[:20] for line in err.splitlines()] == ["astrozogy: warning: "] * 2
    assert "Pass --registration none if" in err
    assert "Pass --flux-ratio to" in err
    assert "Pass --flux-ratio to" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt, 130, ""), (MemoryError, 1, "Out of memory"), (KeyError, 1, "--traceback")],
)
def test_no_ending_prints_a_traceback(run, monkeypatch, error, status, message):
    def fail(arguments):
        raise error

    monkeypatch.setattr(commands, "plugins", fail)
    result = run("plugins")
    assert result[0] == status
    assert message in result[2]
    assert result[2].count("\n") == bool(message)
    if message:
        with pytest.raises(error):
            run("plugins --traceback")


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("For n.fits pass Exposure(image, psf=...): a stamp.", "For n.fits pass --psf: a stamp."),
        ("For r.fits pass psf=.", "For r.fits pass --reference-psf."),
        ("n.fits, r.fits: gain=2.5.", "n.fits, r.fits: --gain or --reference-gain 2.5."),
        ("For old_r.fits pass zero_point=, or None.", "For old_r.fits pass --zero-point."),
        ("Pass registration='none' or refine=False.", "Pass --registration none or --no-refine."),
        ("Pass color=('g mag', 'r').", "Pass --color 'g mag' r."),
        ("Pass flux_scale=.", "Pass flux_scale= in Python."),
        ("Left out gain=100.fits and m31_gain=5_a.fits", None),
    ],
)
def test_remedies_are_given_as_options(python, command):
    wording = Wording.of(build_parser().parse_args(["subtract", "n.fits", "a/r.fits[1]"]))
    assert wording(python) == (command or python)


def test_a_failure_to_write_the_products_ends_the_command(run, monkeypatch):
    def fail(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(astrozogy.ProperSubtraction, "write", fail)
    status, output, error = run("subtract v0.fits reference.fits -o out.fits")
    assert (status, output) == (1, "")
    assert "No space left" in error


def test_a_terminal_is_told_once_why_compiling_waits(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with compilation_notice():
        assert not capsys.readouterr().err
        assert [numba.njit(lambda: 1)(), numba.njit(lambda: 2)()] == [1, 2]
    assert capsys.readouterr().err.count("Compiling") == 1


def test_subtract_takes_what_comes_beside_an_image(run):
    mask = np.zeros(fits.getdata("v1.fits").shape, np.uint8)
    mask[100:140, 20:60] = 1
    fits.writeto("m.fits", mask)
    line = "subtract v1.fits reference.fits -o d.fits --reference-mask m.fits --zero-point 20"
    assert run(line, "--grid", "reference")[0] == 0
    difference = CCDData.read("d.fits")
    assert difference.mask[mask > 0].all()
    assert difference.meta["MAGZP"] == 20


def test_a_folder_s_reference_is_not_searched_and_where_chooses(run):
    fits.setval("v1.fits", "AIRMASS", value=1.5)
    status, out, _ = run("search . --reference reference.fits -o out --where airmass=1.50")
    assert (status, out.partition(".")[0]) == (0, "Images: 1 done")
    out = run("search . --reference reference.fits -o out")[1]
    assert "2 done, 1 skipped" in out
    assert "1 transient, 1 variable" in out


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        command = [sys.executable, "-m", "astrozogy", "plugins"]
        result = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, check=False)
    assert (result.returncode, result.stderr) == (141, b"")


def test_plugins_are_listed_with_the_broken_ones(run, monkeypatch):
    Path("x-1.dist-info").mkdir()
    Path("x-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: x\nVersion: 1\n")
    Path("x-1.dist-info/entry_points.txt").write_text("[astrozogy]\nfaulty = not_a_module\n")
    monkeypatch.syspath_prepend(Path.cwd())
    status, out, _ = run("plugins")
    assert status == 0
    assert any(line.split()[:4] == ["faulty", "x", "1", "BROKEN."] for line in out.splitlines())


def test_frames_can_be_added_to_a_saved_coadd(run):
    assert run("coadd reference.fits v0.fits -o deep.fits --saturation 2000")[0] == 0
    assert (fits.getdata("deep.fits", "FLAGS") & astrozogy.Flag.SATURATED).any()
    status, out, _ = run("coadd v2.fits -o deep.fits --append")
    assert status == 0
    assert "v2.fits" in out
    assert CCDData.read("deep.fits").meta["NCOMBINE"] == 3


def test_search_goes_on_past_a_bad_image_and_can_be_repeated(run):
    line = "search v1.fits none.fits --reference reference.fits -o out --report"
    status, out, err = run(line, "--candidates", "c.vot")
    assert status == commands.SOME_FAILED
    assert "1 done, 1 failed" in out
    assert err.startswith("astrozogy: warning: Left out none.fits")
    shutil.copy("v0.fits", "none.fits")
    status, out, err = run(line, "--candidates", "c.vot")
    assert (status, err) == (0, "")
    assert "1 skipped, 1 done" in out
    assert Path("out/report.html").exists()


def test_progress_is_shown_on_a_terminal_and_makes_way_for_warnings(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    err = run("search v1.fits none.fits --reference reference.fits -o out")[2]
    assert "\rSearching images:" in err
    assert "0/2" in err
    assert "\r\x1b[Kastrozogy: warning: Left out none.fits" in err


def test_lightcurve_takes_pixels_the_sky_and_files(run):
    Path("t.csv").write_text("name;x;y\nmine;71,3;45,6\n")
    sky = wcs_of().pixel_to_world(*TRANSIENT).to_string("hmsdms", sep=":", precision=4)
    status, out, _ = run(
        "lightcurve v1.fits --reference reference.fits -o lc.ecsv --targets t.csv "
        f"--pixel 71.3 45.6 --sky {sky}",
        *PLOT,
    )
    assert status == 0
    assert "mine" in out
    assert QTable.read("lc.ecsv")["flux"].value == pytest.approx([8000] * 3, rel=0.06)


def test_a_scheduler_that_does_not_answer_is_one_message(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(options, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        status, _, err = run("coadd v0.fits -o deep.fits --scheduler", address)
    assert status == 1
    assert err.startswith("astrozogy: error: No Dask scheduler answers")
    assert err.count("\n") == 1


def test_the_demo_finds_the_transients_and_replaces_only_its_own_files(run, monkeypatch):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    table = QTable.read("astrozogy-demo/candidates.ecsv")
    on_the_diagonal = abs(table["x"] - table["y"]) < 4
    assert on_the_diagonal.sum() >= 8
    assert f"Found {on_the_diagonal.sum()} of 9" in out
    assert Path("astrozogy-demo/overview.png").exists() == bool(PLOT)
    # A second run gets past the check of its files, as far as the simulation.
    monkeypatch.setattr(demonstration, "_simulate", lambda seed: sys.exit("simulating"))
    assert run("demo")[0] == "simulating"
    assert "reference.fits exists" in run("demo -o .")[2]


def test_completeness_rises_with_flux(run):
    line = "completeness v0.fits reference.fits --fluxes 100 5000 --count 4 --seed 1 -o c.ecsv"
    status, out, _ = run(line)
    assert status == 0
    assert "flux_bias" in out
    assert QTable.read("c.ecsv")["found"].tolist() == [0, 4]
