"""Record the interface of the installed version, and have it write one of each of its files.

The folder ``release_0.1.0`` came from running this with that version. After a release, run it
again with a new folder: ``python tests/release_files.py tests/release_X.Y.Z``.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData
from astropy.wcs import WCS

import astrozogy
from astrozogy import Exposure, ProperCoadd, ProperSubtraction
from astrozogy._cli import main

MODULES = ["astrozogy", "astrozogy.plugins", "astrozogy.plot"]
SIDE, FWHM, ZERO_POINT, MJD = 48, 2.6, 25.0, 60000.25
STARS = [(9.2, 10.1, 2e4), (37.6, 9.4, 3e4), (10.3, 38.2, 1e4), (38.1, 37.7, 5e4)]
TRANSIENT = (24.0, 23.0, 2000.0)
TABLE_ENDINGS = ["ecsv", "fits", "vot", "csv"]


def star(x, y, side):
    rows, columns = np.indices((side, side))
    light = 0.5 ** (4 * ((columns - x) ** 2 + (rows - y) ** 2) / FWHM**2)
    return light / light.sum()


def wcs():
    result = WCS(naxis=2)
    result.wcs.ctype, result.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 20]
    result.wcs.crpix, result.wcs.cdelt = [25, 24], [-1 / 3600, 1 / 3600]
    return result


def image(seed, *extra):
    light = sum(flux * star(x, y, SIDE) for x, y, flux in [*STARS, *extra])
    pixels = np.random.default_rng(seed).poisson(100 + light).astype(np.float32)
    meta = {"MAGZP": ZERO_POINT, "MJD-AVG": MJD, "EXPTIME": 30.0}
    return CCDData(pixels, unit="electron", wcs=wcs(), meta=meta)


def exposure(seed, *extra):
    return Exposure(image(seed, *extra), psf=star(5, 5, 11))


def search(folder, seeds=(1,)):
    images = [image(seed, TRANSIENT) for seed in seeds]
    options = {"exposure": {"psf": star(5, 5, 11)}, "registration": "none"}
    return astrozogy.search(images, exposure(3), folder, **options)


def results(folder):
    """Return a subtraction, a coadd and every kind of table."""
    subtraction = ProperSubtraction(exposure(1, TRANSIENT), exposure(3), registration="none")
    # A PSF that is a function of position is stored as a grid.
    frames = [Exposure(image(seed), psf=lambda x, y: star(5, 5, 11)) for seed in (4, 5)]
    coadd, found = ProperCoadd(frames, registration="none"), search(folder / "search")
    new = exposure(1, TRANSIENT)
    tables = {
        "find_candidates": subtraction.find_candidates(),
        "forced_photometry": subtraction.forced_photometry([TRANSIENT[:2]]),
        "lightcurve": astrozogy.lightcurve([new], exposure(3), TRANSIENT[:2], registration="none"),
        "measure_completeness": astrozogy.measure_completeness(
            subtraction, fluxes=[500], count=1, seed=0
        ),
        "search.candidates": found.candidates,
        "search.images": found.images,
        "frames": coadd.frames,
        "stars": new.stars,
    }
    return subtraction, coadd, tables


def parameters(function):
    """Return each parameter as its signature spells it, with `*` before a keyword-only one."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Return every public name, with its parameters if it has any."""
    names = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            built_by_users = is_class and "Parameters" in (value.__doc__ or "")
            names[path] = parameters(value) if built_by_users or inspect.isfunction(value) else []
            if dataclasses.is_dataclass(value):
                fields = [each.name for each in dataclasses.fields(value) if each.name[0] != "_"]
                names |= {f"{path}.{field}": [] for field in fields}
            for member, each in vars(value).items() if is_class else ():
                if member[0] != "_":
                    names[f"{path}.{member}"] = parameters(each) if inspect.isfunction(each) else []
    return names


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def options_of(command):
    return re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", help_of(command), re.MULTILINE)


def write(folder):
    subtraction, coadd, tables = results(folder)
    subtraction.write(folder / "difference.fits.gz")
    coadd.write(folder / "coadd.fits.gz")
    for ending in TABLE_ENDINGS:
        astrozogy.write_table(tables["find_candidates"], folder / f"candidates.{ending}")
    astrozogy.write_table(tables["lightcurve"], folder / "lightcurve.ecsv")
    commands = re.findall(r"^    (\w+)\b", help_of(), re.MULTILINE)
    interface = {
        "names": public_names(),
        "commands": {name: options_of(name) for name in commands},
        "columns": {name: table.colnames for name, table in tables.items()},
        "flags": {flag.name: flag.value for flag in astrozogy.Flag},
    }
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items())
        for part, entries in interface.items()
    )
    (folder / "interface.json").write_text("{" + "\n},\n".join(parts) + "\n}}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
