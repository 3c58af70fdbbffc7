"""The places whose light curves are wanted."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from astrozogy._calibrate.coordinates import bare
from astrozogy._calibrate.position_table import PositionTable
from astrozogy._calibrate.table_files import read_positions
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._register import celestial


@dataclass(frozen=True)
class Target:
    """A place on the sky, on the reference's pixels, or both."""

    name: str = ""
    #: ICRS right ascension and declination, in degrees.
    sky: tuple[float, float] | None = None
    pixel: tuple[float, float] | None = None


def as_targets(targets: Any) -> list[Target]:
    """Return the targets of any form that `lightcurve` takes, each with a distinct name."""
    listed = list(dict.fromkeys(_named(_listed(targets))))
    if not listed:
        raise InputError("The list of targets is empty. Give at least one position.")
    name, count = Counter(target.name for target in listed).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} different targets are named {name!r}. Rename them.")
    return listed


def parse_target(where: str, cells: Mapping[str, str]) -> Target:
    """Return the target that the values of a command-line option describe, by heading."""
    columns = [[text] for text in cells.values()]
    return _from_cells(PositionTable(where, list(cells), [""] * len(cells), columns))[0]


def on_pixels(targets: list[Target], wcs: WCS | None, reference: str) -> Array:
    """Return rows of x and y on the reference, from the sky position where there is a choice."""
    pixels = np.array([target.pixel or (np.nan, np.nan) for target in targets])
    if on_sky := [index for index, target in enumerate(targets) if target.sky]:
        sky = SkyCoord([targets[index].sky for index in on_sky], unit="deg")
        if (placed := celestial.pixel_positions(wcs, sky)) is not None:
            pixels[on_sky] = placed.T
        elif lost := [target.name for target in targets if not target.pixel]:
            raise InputError(
                f"The target {lost[0]} is given on the sky, but {reference} has no WCS. "
                "Give its position in pixels."
            )
    return pixels


def _listed(targets: Any) -> list[Target]:
    if isinstance(targets, Target):
        return [targets]
    if isinstance(targets, str | os.PathLike | Table):
        return _from_cells(read_positions(targets, "target list"))
    if isinstance(targets, Mapping):
        return [replace(t, name=str(name)) for name in targets for t in _listed(targets[name])]
    if isinstance(targets, SkyCoord):
        ra, dec = np.ravel(targets.icrs.ra.deg), np.ravel(targets.icrs.dec.deg)
        return [Target(sky=sky) for sky in zip(ra.tolist(), dec.tolist(), strict=True)]
    if isinstance(targets, list | tuple) and all(
        isinstance(each, Target | SkyCoord | os.PathLike) for each in targets
    ):
        return [target for each in targets for target in _listed(each)]
    return [Target(pixel=(x, y)) for x, y in _pixel_pairs(targets).tolist()]


def _pixel_pairs(targets: Any) -> Array:
    try:
        pixels = np.array(targets, ndmin=2)
    except (TypeError, ValueError):
        pixels = np.array(None)
    is_angle = str(getattr(targets, "unit", "pix")) != "pix"
    if pixels.dtype.kind not in "iuf" or pixels.shape[1:] != (2,) or is_angle:
        raise InputTypeError(
            "The targets must be (x, y) pairs of pixels, a SkyCoord, a dictionary of either by "
            "name, a table, or the path of a list."
        )
    if not np.isfinite(pixels).all():
        raise InputError("A target's position is not finite. Leave it out.")
    return pixels.astype(float)


def _from_cells(table: PositionTable) -> list[Target]:
    roles, targets = table.roles, []
    names = table.cells(roles["name"]) if "name" in roles else [""] * len(table)
    positions = np.stack([table.sky(), table.pixels()], axis=1)
    for row, (name, pairs) in enumerate(zip(names, positions, strict=True)):
        known = np.isfinite(pairs)
        if not known.any() or (known[:, 0] != known[:, 1]).any():
            raise InputError(
                f"There is {'half a' if known.any() else 'no'} position in {table.where(row)}. "
                "Fill it in, or start the line with #."
            )
        sky, pixel = (None if np.isnan(a) else (a, b) for a, b in pairs.tolist())
        targets.append(Target(" ".join(bare(name).split()), sky, pixel))
    # The candidates of a search list an object once for each detection, the strongest first.
    if "detections" in roles:
        return list({target.name: target for target in reversed(targets)}.values())[::-1]
    return targets


def _named(targets: list[Target]) -> list[Target]:
    return [
        target if target.name else replace(target, name=f"target{number}")
        for number, target in enumerate(targets, 1)
    ]
