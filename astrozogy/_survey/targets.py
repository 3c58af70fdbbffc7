"""The places whose light curves are wanted."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, InputTypeError
from astrozogy._register import celestial
from astrozogy._survey import coordinates
from astrozogy._survey.target_files import Row, read_rows, table_rows

#: A pixel position that is a thousand times larger if its comma only groups the digits.
_EITHER_WAY = re.compile(r"[1-9]\d?,\d{3}")


@dataclass(frozen=True)
class Target:
    """A place on the sky, on the reference's pixels, or both."""

    name: str = ""
    #: ICRS right ascension and declination, in degrees.
    sky: tuple[float, float] | None = None
    pixel: tuple[float, float] | None = None


def as_targets(targets: Any) -> list[Target]:
    """Return the targets of any form that `lightcurve` takes, each with a name of its own."""
    listed = list(dict.fromkeys(_named(_listed(targets))))
    if not listed:
        raise InputError("The list of targets is empty. Give at least one position.")
    name, count = Counter(target.name for target in listed).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} different targets are named {name!r}. Rename them.")
    return listed


def parse_target(where: str, cells: Mapping[str, str]) -> Target:
    """Return the target that cells of text describe."""

    def parsed(role: str, parse: Any, *unit: str) -> float:
        text = cells.get(role, "")
        try:
            return parse(text, *unit)
        except ValueError as error:
            raise InputError(f"In {where}, {role} = {text!r} {error}. Correct it.") from None

    def given(*roles: str) -> bool:
        return any(cells.get(role, "") not in ("", "nan", "nand") for role in roles)

    target = Target(" ".join(coordinates.bare(cells.get("name", "")).split()))
    if given("ra", "dec"):
        ra = parsed("ra", coordinates.right_ascension, cells.get("unit", ""))
        target = replace(target, sky=(ra, parsed("dec", coordinates.declination)))
    if given("x", "y"):
        pixel = parsed("x", coordinates.number), parsed("y", coordinates.number)
        target = replace(target, pixel=pixel)
    if not (target.sky or target.pixel):
        raise InputError(f"There is no position in {where}. Fill it in, or start the line with #.")
    return target


def on_pixels(targets: list[Target], wcs: WCS | None, reference: str) -> Array:
    """Return rows of x and y on the reference, from the sky position where there is a choice."""
    pixels = np.array([target.pixel or (np.nan, np.nan) for target in targets])
    if wcs is None and (lost := [target.name for target in targets if not target.pixel]):
        raise InputError(
            f"The target {lost[0]} is given on the sky, but {reference} has no WCS. "
            "Give its position in pixels."
        )
    if wcs is not None and (on_sky := [i for i, target in enumerate(targets) if target.sky]):
        sky = SkyCoord([targets[index].sky for index in on_sky], unit="deg")
        wcs, directions = wcs.deepcopy(), sky.cartesian.xyz.value
        pixels[on_sky] = celestial.pixels(wcs, celestial.rotation_to_icrs(wcs).T @ directions).T
    return pixels


def _listed(targets: Any) -> list[Target]:
    if isinstance(targets, Target):
        return [targets]
    if isinstance(targets, str | os.PathLike):
        return _from_rows(read_rows(Path(targets).expanduser()))
    if isinstance(targets, Table):
        return _from_rows(table_rows(targets, "the table of targets"))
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


def _from_rows(rows: list[Row]) -> list[Target]:
    cells = [(where, row.get(role, "")) for where, row in rows for role in ("x", "y")]
    doubtful = [(where, text) for where, text in cells if _EITHER_WAY.fullmatch(text)]
    commas = [text for _, text in cells if "," in text and "." not in text]
    if doubtful and len(doubtful) == len(commas):
        where, text = doubtful[0]
        raise InputError(
            f"In {where}, {text!r} could be {text.replace(',', '.')} or {text.replace(',', '')}. "
            "Write it as one of these."
        )
    targets = [parse_target(*row) for row in rows]
    # A search lists an object once for each detection, the strongest first.
    if rows and "detections" in rows[0][1]:
        return list({target.name: target for target in reversed(targets)}.values())[::-1]
    return targets


def _named(targets: list[Target]) -> list[Target]:
    return [
        target if target.name else replace(target, name=f"target{number}")
        for number, target in enumerate(targets, 1)
    ]
