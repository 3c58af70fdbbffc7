"""References for a series that has none, made of its own frames.

The best frames are aligned once and added several times: all together, and then without each of a
few runs of them, as in k-fold cross-validation. No frame is thus subtracted from itself.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.wcs import WCS

from astrozogy._coadd.assembly import Assembly, ScaledFrames, add, align_all, place_all
from astrozogy._coadd.geometry.placing import overlaps
from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._coadd.inputs.store import OnDisk, Stored
from astrozogy._coadd.options import CoaddOptions
from astrozogy._coadd.products import as_ccd
from astrozogy._common.errors import InputError, kept_warnings, warn
from astrozogy._common.progress import Progress
from astrozogy._common.psf import PSF
from astrozogy._common.threads import using_workers
from astrozogy._measure.exposure import Exposure
from astrozogy._read.sources import read_image
from astrozogy._write.products import product

#: So many frames, spread over the series, are measured, and so many of the best are added. A
#: reference of 16 equal frames raises the noise of a difference by 3%.
CANDIDATES, MEMBERS = 24, 16
#: The members are left out in at most this many runs, which bounds the cost.
FOLDS = 5


class SeriesReferences:
    """Coadds of the best frames of a series, on the pixels of its first usable one.

    Parameters
    ----------
    sources : sequence of images or paths
        In order of time, so that a frame's reference lacks its neighbours too.
    names : sequence of str
        A distinct name for each.
    **options
        ``exposure``, ``registration``, ``plugins``, ``workers``, ``executor`` and ``progress``,
        as for `ProperCoadd`.

    Attributes
    ----------
    members : list of str
        The frames that were added.
    left_out : dict
        The reason, by name, for each frame that was measured and cannot be used.
    """

    def __init__(self, sources: Sequence[Any], names: Sequence[str], **options: Any) -> None:
        settings = CoaddOptions.of(**options)
        with using_workers(settings.workers):
            scaled, tried = _place_candidates(sources, names, settings)
            aligned = align_all(scaled, _best(scaled.scales), settings)
            name_of = dict(zip(aligned.entries, tried, strict=True))
            self.left_out = {name: entry.reason for entry, name in name_of.items() if entry.reason}
            self.members = [name_of[layer.placed.entry] for layer in aligned.layers]
            _require_two(self.members, self.left_out)
            count = min(FOLDS, len(self.members))
            folds: list[Any] = np.array_split(np.arange(len(self.members)), count)
            self._fold_of = {self.members[j]: k for k, fold in enumerate(folds, 1) for j in fold}
            self._coadds = []
            with Progress("Making references", count + 1, shown=settings.progress) as progress:
                for fold in [np.arange(0), *folds]:
                    layers = [layer for j, layer in enumerate(aligned.layers) if j not in fold]
                    assembly = add(
                        replace(aligned, layers=layers), replace(settings, progress=False)
                    )
                    self._coadds.append(_StoredCoadd.of(assembly, settings))
                    progress.advance()
        self._open: dict[int, Exposure] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def whole(self) -> Exposure:
        """The coadd of all the members."""
        return self._exposure(0)

    def for_image(self, name: str) -> Exposure:
        """Return a reference that does not hold an image, on the grid and flux scale of `whole`."""
        return self._exposure(self._fold_of.get(name, 0))

    def _exposure(self, fold: int) -> Exposure:
        """Return a coadd. The whole one and the latest other keep what is measured of them."""
        with self._lock:
            if fold not in self._open:
                self._open = {k: kept for k, kept in self._open.items() if not (k and fold)}
                self._open[fold] = self._coadds[fold].exposure()
            return self._open[fold]


def _place_candidates(
    sources: Sequence[Any], names: Sequence[str], options: CoaddOptions
) -> tuple[ScaledFrames, list[str]]:
    """Return some frames spread over the series, placed and scaled, and their names."""
    chosen = set(np.linspace(0, len(sources) - 1, CANDIDATES).round().astype(int).tolist())
    while True:
        indices = sorted(chosen) if sources else []
        tried = [names[index] for index in indices]
        with kept_warnings() as warnings:
            scaled = place_all([sources[index] for index in indices], options, tried)
        # The grid is that of the first usable frame of all, which may be one that was skipped.
        first = indices[scaled.entries.index(next(iter(scaled.scales)).entry)]
        if not (skipped := sorted(set(range(first)) - chosen)):
            break
        chosen.update(skipped[:CANDIDATES])
    for message in warnings:
        warn(message)
    return scaled, tried


def _best(scales: dict[RegisteredFrame, float]) -> list[RegisteredFrame]:
    """Return the frame that gives the grid, then the deepest: S/N goes as F / (sigma FWHM)."""
    first = _first_on_the_field(list(scales))
    others = [placed for placed in scales if placed is not first]
    others.sort(key=lambda placed: placed.frame.noise * placed.frame.fwhm / scales[placed])
    return [first, *others[: MEMBERS - 1]]


def _first_on_the_field(frames: list[RegisteredFrame]) -> RegisteredFrame:
    """Return the first frame that shows at least half as much of the others as any does."""
    shown = overlaps(frames).sum(axis=0)
    first = frames[int(np.argmax(shown >= shown.max() / 2))]
    if first is not frames[0]:
        warn(
            f"{frames[0].entry.name} shows little of the others' field, so pixel positions are "
            f"those of {first.entry.name}."
        )
    return first


def _require_two(members: list[str], left_out: dict[str, str]) -> None:
    if len(members) < 2:
        reasons = "".join(f"\n{name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise InputError(
            f"Only {members[0]} can be used, and a series needs two usable images to be its own "
            f"reference. Pass more images, or a reference.{reasons}"
        )


@dataclass(frozen=True, eq=False)
class _StoredCoadd:
    """A coadd whose pixels, errors and flags wait in a scratch file."""

    stored: Stored
    unit: u.UnitBase
    header: Header
    wcs: WCS | None
    psf: PSF
    flux_scale: float | None

    @classmethod
    def of(cls, assembly: Assembly, options: CoaddOptions) -> "_StoredCoadd":
        ccd = as_ccd(assembly, options)
        stored = OnDisk((ccd.data, ccd.uncertainty.array, ccd.flags))
        flux_scale = assembly.aligned.flux_scale
        return cls(stored, ccd.unit, ccd.header, ccd.wcs, assembly.weighting.psf, flux_scale)

    def exposure(self) -> Exposure:
        pixels, error, flags = self.stored.planes
        described = {"unit": self.unit, "header": self.header, "wcs": self.wcs, "psf": self.psf}
        ccd = product(pixels, error=error, flags=flags, **described)
        image = read_image(ccd, role="the reference")
        return Exposure(image, psf=self.psf, flux_scale=self.flux_scale)
