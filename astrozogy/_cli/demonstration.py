"""The first simulation of the paper's section 6.1."""

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from astropy.io.fits import Header
from astropy.nddata import CCDData
from astropy.table import Table

import astrozogy
from astrozogy._cli.outputs import print_written, write_figure
from astrozogy._cli.terminal import aligned
from astrozogy._common.simulation import Gaussian, observe, render
from astrozogy._write.files import check_outputs, make_folder
from astrozogy._write.multi_extension import write_product
from astrozogy._write.tables import write_table
from astrozogy.plot import overview

SHAPE, STARS, BRIGHTEST = (512, 512), 100, 1e5
NEW_SIGMA, REFERENCE_SIGMA = 3.0, 2.0
#: Rows of x, y and flux in electrons, from the paper's table.
TRANSIENTS = np.column_stack(
    [np.arange(100, 261, 20), np.arange(100, 261, 20), [1500, *range(1600, 3001, 200)]]
)
#: Marks the files that the next demonstration may replace.
CREATOR = "astrozogy demo"
_FILES = ("new.fits", "reference.fits", "difference.fits", "candidates.ecsv", "overview.png")


def demonstrate(arguments: Namespace) -> None:
    """Simulate a pair, subtract it with nothing given, and compare with the truth."""
    make_folder(arguments.output)
    paths = [Path(arguments.output, name) for name in _FILES]
    check_outputs(paths, [], arguments.overwrite, CREATOR)
    new, reference, difference, candidates, picture = paths
    for image, path in zip(_simulate(arguments.seed), (new, reference), strict=True):
        image.meta = Header({"CREATOR": CREATOR})
        write_product(path, image, overwrite=True)

    subtraction = astrozogy.ProperSubtraction(new, reference)
    table = subtraction.find_candidates()
    table.meta["CREATOR"] = CREATOR
    subtraction.write(difference, overwrite=True)
    write_table(table, candidates, overwrite=True)
    if can_draw := find_spec("matplotlib") is not None:
        write_figure(overview(subtraction, table), picture, True, metadata={"Software": CREATOR})

    print(
        f"Simulated {STARS} stars in two images of {SHAPE[1]} x {SHAPE[0]} pixels, and "
        f"{len(TRANSIENTS)} transients in the new one,\nas in section 6.1 of Zackay, Ofek & "
        f"Gal-Yam (2016). Subtracted them with nothing given.\n\n{subtraction.diagnostics}\n"
    )
    _compare(table)
    print_written([new, reference, difference, candidates])
    print(f"The picture is {picture}" if can_draw else "For a picture, install matplotlib.")


def _simulate(seed: int) -> tuple[CCDData, CCDData]:
    rng = np.random.default_rng(seed)
    stars = rng.uniform(0, [SHAPE[1] - 1, SHAPE[0] - 1, BRIGHTEST], (STARS, 3))
    new = render(SHAPE, np.vstack([stars, TRANSIENTS]), Gaussian(NEW_SIGMA, NEW_SIGMA))
    reference = render(SHAPE, stars, Gaussian(REFERENCE_SIGMA, REFERENCE_SIGMA))
    return observe(new, rng), observe(reference, rng)


def _compare(table: Table) -> None:
    """Print each transient beside the point source that was found there."""
    sources, rows, matched = table[table["kind"] == "point_source"], [], set()
    for x, y, flux in TRANSIENTS.tolist():
        distances = np.hypot(sources["x"] - x, sources["y"] - y)
        found = ["", "", "missed", "", ""]
        if distances.min(initial=np.inf) < NEW_SIGMA:
            row = sources[index := int(distances.argmin())]
            matched.add(index)
            found = [f"{row[name]:.1f}" for name in ("x", "y")]
            found += [f"{row[name].value:.0f}" for name in ("flux", "flux_err")]
            found += [f"{row['significance']:.1f}"]
        rows.append([str(x), str(y), str(flux), *found])
    headings = ["true x", "true y", "true flux", "x", "y", "flux", "flux_err", "significance"]
    print(aligned(dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))))
    print(
        f"\nFound {len(matched)} of {len(TRANSIENTS)} transients above 5 sigma. "
        f"Other candidates: {len(table) - len(matched)}."
    )
