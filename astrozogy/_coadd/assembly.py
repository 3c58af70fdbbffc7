"""The steps of a coadd, in order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from astrozogy._coadd.geometry.grid import Grid, make_grid
from astrozogy._coadd.geometry.layers import Layer, make_layer
from astrozogy._coadd.geometry.placing import place
from astrozogy._coadd.inputs.frames import CoaddInput, RegisteredFrame
from astrozogy._coadd.inputs.measuring import measure_all
from astrozogy._coadd.inputs.store import FrameStore
from astrozogy._coadd.matching.backgrounds import match_backgrounds, subtract_background
from astrozogy._coadd.matching.flux_scales import flux_scales
from astrozogy._coadd.matching.psfs import derive_missing_psfs
from astrozogy._coadd.options import CoaddOptions
from astrozogy._coadd.stacking.stacker import Stack, Stacker
from astrozogy._coadd.stacking.weighting import Weighting
from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError, warn
from astrozogy._common.progress import Progress
from astrozogy._register.celestial import surface_brightness_factor

#: An error quotes the reasons of at most this many frames.
QUOTED_REASONS = 3


@dataclass(frozen=True, eq=False)
class ScaledFrames:
    """The inputs of a coadd, measured and registered, on their own pixels."""

    entries: list[CoaddInput]
    #: F_j of those that can be used, in order, on any one scale.
    scales: dict[RegisteredFrame, float]
    store: FrameStore


@dataclass(frozen=True, eq=False)
class AlignedFrames:
    """The frames of a coadd on one grid, flux scale and background."""

    entries: list[CoaddInput]
    #: The frame whose unit, flux scale and header the coadd has.
    first: RegisteredFrame
    #: F_j, with that of the first frame as one.
    scales: dict[RegisteredFrame, float]
    grid: Grid
    layers: list[Layer]
    #: The background that was subtracted from all, if the coadd is to measure it anew.
    removed_background: Array | None

    @property
    def area_factor(self) -> float:
        """The ratio of pixel areas that a surface brightness needs on the grid, or else 1."""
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
class Assembly:
    """A finished coadd, and what went into it."""

    aligned: AlignedFrames
    weighting: Weighting
    stack: Stack


def assemble(sources: Iterable[Any], options: CoaddOptions) -> Assembly:
    """Measure, place, weigh, clean and add the frames."""
    scaled = place_all(sources, options)
    aligned = align_all(scaled, list(scaled.scales), options)
    _report(aligned.entries)
    return add(aligned, options)


def place_all(
    sources: Iterable[Any], options: CoaddOptions, roles: Iterable[str] | None = None
) -> ScaledFrames:
    """Measure, register and scale the frames. Messages call those with no file by their `roles`."""
    store = FrameStore()
    entries, anchor = measure_all(sources, roles, options, store)
    frames = place(entries, anchor, options)
    derive_missing_psfs(frames)
    _leave_out_repeats(frames)
    _warn_of_copies(frames)
    _require_some(entries)
    return ScaledFrames(entries, flux_scales([p for p in frames if not p.entry.reason]), store)


def align_all(
    scaled: ScaledFrames, chosen: list[RegisteredFrame], options: CoaddOptions
) -> AlignedFrames:
    """Resample some of the frames, and match them. The first gives the unit and default grid."""
    first = chosen[0]
    scales = {p: scale / scaled.scales[first] for p, scale in scaled.scales.items() if p in chosen}
    grid, layers = make_grid(first, list(scaled.scales), options), []
    with Progress("Aligning frames", len(scales), shown=options.progress) as progress:
        for placed, scale in scales.items():
            factor = placed.frame.scale / scale / first.frame.scale
            if layer := make_layer(placed, grid, factor, scaled.store):
                layers.append(layer)
            else:
                placed.entry.reason = "It has no data on the grid. Pass grid='union' to keep it."
            progress.advance()
    _require_some(scaled.entries)
    lost = match_backgrounds(layers, grid.shape)
    return AlignedFrames(scaled.entries, first, scales, grid, layers, lost)


def add(aligned: AlignedFrames, options: CoaddOptions) -> Assembly:
    """Weigh, clean and add aligned frames, which stay as they are."""
    layers = [replace(layer, rejected=[]) for layer in aligned.layers]
    weighting = Weighting(layers, aligned.grid.shape)
    weighting.mark_noisy_cells()
    stack = Stacker(weighting, options).run()
    if len(layers) > 1 and not any(layer.placed.frame.has_given_background for layer in layers):
        subtract_background(stack.pixels, stack.flags, aligned.removed_background)
    return Assembly(aligned, weighting, stack)


def _leave_out_repeats(frames: list[RegisteredFrame]) -> None:
    """Leave out what an earlier coadd holds already, whose noise would be counted as new."""
    coadds = [placed for placed in frames if placed.frame.earlier]
    holders = {checksum: each.entry.name for each in coadds for _, checksum in each.frame.inputs}
    for placed in frames:
        if not placed.frame.earlier and (holder := holders.get(placed.frame.inputs[0][1])):
            placed.entry.reason = f"It is already in {holder}."


def _warn_of_copies(frames: list[RegisteredFrame]) -> None:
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


def _require_some(entries: list[CoaddInput]) -> None:
    if not entries:
        raise InputError(
            "There are no images to coadd. Check the list, or the collection's filter."
        )
    if all(entry.reason for entry in entries):
        reasons = "".join(f"\n{entry.name}: {entry.reason}" for entry in entries[:QUOTED_REASONS])
        rest = f"\n... and {len(entries) - QUOTED_REASONS} more." * (len(entries) > QUOTED_REASONS)
        raise InputError(f"None of the frames can be coadded.{reasons}{rest}")


def _report(entries: list[CoaddInput]) -> None:
    """Warn of each frame that is left out, and issue the others' own warnings."""
    for entry in entries:
        if entry.reason:
            entry.measured = None
            warn(f"{entry.name} is left out of the coadd. {entry.reason}")
    used = [entry for entry in entries if not entry.reason]
    for message in dict.fromkeys(r for e in used for r in (*e.warnings, *e.registration_warnings)):
        warn(message)
