"""The steps of a coadd, in order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astrozogy._coadd.borrowing import borrow_psfs
from astrozogy._coadd.grid import Grid, make_grid
from astrozogy._coadd.inputs import Entry, Placed
from astrozogy._coadd.layers import Layer, make_layer
from astrozogy._coadd.measuring import measure_all
from astrozogy._coadd.options import Options
from astrozogy._coadd.placing import overlaps, place
from astrozogy._coadd.scales import flux_scales
from astrozogy._coadd.skies import level_skies, remove_sky
from astrozogy._coadd.stacking import Stack, Stacker
from astrozogy._coadd.store import Store
from astrozogy._coadd.weighting import Weighting
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, warn
from astrozogy._common.progress import Progress
from astrozogy._register.celestial import surface_brightness_factor

#: An error quotes the reasons of at most this many frames.
QUOTED = 3


@dataclass(frozen=True, eq=False)
class Aligned:
    """The frames of a coadd on one grid, flux scale and background."""

    entries: list[Entry]
    #: The frame whose unit, flux scale and header the coadd has.
    first: Placed
    #: F_j, with that of the first frame as one.
    scales: dict[Placed, float]
    grid: Grid
    layers: list[Layer]
    #: The background that they have all lost, if the coadd is to measure it anew.
    lost_background: Array | None

    @property
    def area_factor(self) -> float:
        """What keeps a surface brightness true to its unit on the grid's pixels, or else 1."""
        unit, grid = self.first.frame.image.unit, self.grid
        return surface_brightness_factor(unit, grid.to_frame(self.first), grid.shape)

    @property
    def scale(self) -> float:
        """The coadd's own units per unit of the layers."""
        return self.first.frame.scale * self.area_factor

    @property
    def flux_scale(self) -> float | None:
        """The coadd's F, if that of the first frame was given."""
        given = self.first.frame.flux_scale
        return given and given * self.area_factor


@dataclass(frozen=True, eq=False)
class Assembly(Aligned):
    """A finished coadd, and what went into it."""

    weighting: Weighting
    stack: Stack


def assemble(sources: Iterable[Any], options: Options) -> Assembly:
    """Measure, place, weigh, clean and add the frames."""
    aligned = align_all(sources, options)
    _report(aligned.entries)
    return add(aligned, options)


def align_all(
    sources: Iterable[Any],
    options: Options,
    roles: Iterable[str] | None = None,
    most: int | None = None,
) -> Aligned:
    """Measure the frames, and resample them all or only the `most` deepest.

    `roles` are what messages call the frames that have no file.
    """
    store = Store()
    entries, anchor = measure_all(sources, roles, options, store)
    frames = place(entries, anchor, options)
    borrow_psfs(frames)
    _leave_out_repeats(frames)
    _warn_of_copies(frames)
    _require_some(entries)
    scales = flux_scales([placed for placed in frames if not placed.entry.reason])
    first = next(iter(scales)) if most is None else _first_on_the_field(list(scales))
    scales = {placed: scale / scales[first] for placed, scale in scales.items()}
    grid = make_grid(first, list(scales), options)
    # A star's signal-to-noise ratio on the sky goes as F / (sigma FWHM).
    ranked = sorted(
        scales, key=lambda p: (p is not first, p.frame.noise * p.frame.fwhm / scales[p])
    )
    best = set(ranked[:most])
    scales = {placed: scale for placed, scale in scales.items() if placed in best}
    layers = _layers(scales, first.frame.scale, grid, store, options)
    _require_some(entries)
    return Aligned(entries, first, scales, grid, layers, level_skies(layers, grid.shape))


def _first_on_the_field(frames: list[Placed]) -> Placed:
    """Return the first frame that shows at least half as much of the others as any does."""
    shown = overlaps(frames).sum(axis=0)
    first = frames[int(np.argmax(shown >= shown.max() / 2))]
    if first is not frames[0]:
        warn(
            f"{frames[0].entry.name} shows little of the others' field, so pixel positions are "
            f"those of {first.entry.name}."
        )
    return first


def add(aligned: Aligned, options: Options) -> Assembly:
    """Weigh, clean and add aligned frames, which stay as they are."""
    layers = [replace(layer, rejected=[]) for layer in aligned.layers]
    weighting = Weighting(layers, aligned.grid.shape)
    weighting.mark_noisy_cells()
    stack = Stacker(weighting, options).run()
    remove_sky(stack, layers, aligned.lost_background)
    return Assembly(**vars(aligned) | {"layers": layers}, weighting=weighting, stack=stack)


def _leave_out_repeats(frames: list[Placed]) -> None:
    """Leave out what an earlier coadd holds already, whose noise would be counted as new."""
    coadds = [placed for placed in frames if placed.frame.earlier]
    holders = {checksum: each.entry.name for each in coadds for _, checksum in each.frame.inputs}
    for placed in frames:
        if not placed.frame.earlier and (holder := holders.get(placed.frame.inputs[0][1])):
            placed.entry.reason = f"It is already in {holder}."


def _warn_of_copies(frames: list[Placed]) -> None:
    """Warn if the very same pixels were given more than once."""
    names: dict[Any, str] = {}
    for placed in frames:
        if placed.entry.reason or placed.frame.earlier:
            continue
        checksum = placed.frame.inputs[0][1]
        if checksum in names:
            warn(
                f"{placed.entry.name} has the same pixels as {names[checksum]}, so the coadd's "
                "uncertainty is too small. Give each frame once."
            )
            return
        names[checksum] = placed.entry.name


def _layers(
    scales: dict[Placed, float], unit: float, grid: Grid, store: Store, options: Options
) -> list[Layer]:
    layers = []
    with Progress("Aligning frames", len(scales), shown=options.progress) as progress:
        for placed, scale in scales.items():
            if layer := make_layer(placed, grid, placed.frame.scale / scale / unit, store):
                layers.append(layer)
            else:
                placed.entry.reason = "It has no data on the grid. Pass grid='union' to keep it."
            progress.advance()
    return layers


def _require_some(entries: list[Entry]) -> None:
    if not entries:
        raise InputError(
            "There are no images to coadd. Check the list, or the collection's filter."
        )
    if all(entry.reason for entry in entries):
        reasons = "".join(f"\n{entry.name}: {entry.reason}" for entry in entries[:QUOTED])
        rest = f"\n... and {len(entries) - QUOTED} more." * (len(entries) > QUOTED)
        raise InputError(f"None of the frames can be coadded.{reasons}{rest}")


def _report(entries: list[Entry]) -> None:
    """Warn of each frame that is left out, and pass on what was remarked of the others."""
    for entry in entries:
        if entry.reason:
            entry.measured = None
            warn(f"{entry.name} is left out of the coadd. {entry.reason}")
    used = [entry for entry in entries if not entry.reason]
    for remark in dict.fromkeys(r for e in used for r in (*e.remarks, *e.registration_remarks)):
        warn(remark)
