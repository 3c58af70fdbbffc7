"""What is left of the maps once the sources found so far are taken away."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from astrozogy._common.arrays import Array, Box, box_around, cut, within
from astrozogy._core.fourier import resized, transform
from astrozogy._detect.patch import Patch, Point, distances
from astrozogy._filter.maps import Maps

#: The side, in pixels, of the cells under which imprints are filed.
CELL = 64
#: The error of a source's model falls to half at so many FWHM, and then as the fourth power of
#: the distance. That bounds what a PSF of the wrong width, or with the wrong wings, leaves.
SLACK_RADIUS = 1.6
#: Far from its core a PSF is known only to this share of itself.
WING_ERROR = 0.2
#: A model is drawn out to where its error is so many sigmas, but within so many FWHM.
NEGLIGIBLE, WIDEST = 0.05, 12.0


@dataclass(frozen=True, eq=False)
class Imprint:
    """A source's model on a box."""

    box: Box
    #: Its part in the difference, its part in the flux, and a bound on the error of the latter.
    planes: Array

    @classmethod
    def box_for(cls, point: Point) -> Box:
        """Return the box that a source as strong as this one disturbs."""
        maps = point.patch.maps
        noise = cut(maps.flux_error, point.patch.box, np.inf).min()
        reach = SLACK_RADIUS * (0.1 * abs(point.flux) / (NEGLIGIBLE * noise)) ** 0.25
        radius = max(int(min(reach, WIDEST) * maps.fwhm), len(point.patch.values) // 2)
        return box_around(point.x, point.y, radius)

    @classmethod
    def of(cls, point: Point, box: Box, model: Array, error: float) -> "Imprint":
        """Complete a model whose error at the peak is this share of the point's flux."""
        psf = resized(point.patch.responses.psf, len(model) // 2)
        grid = (fft.next_fast_len(3 * len(model) // 2, real=True),) * 2
        filtered = fft.irfft2(fft.rfft2(model, grid) * transform(psf, grid).conj(), grid)
        flux = filtered[: len(model), : len(model)] / np.vdot(psf, psf)
        squared = (distances(box, point.x, point.y) / (SLACK_RADIUS * point.patch.maps.fwhm)) ** 2
        slack = error * max(abs(point.flux), abs(flux).max()) / (1 + squared**2)
        slack += WING_ERROR * abs(flux) * (squared > 1)
        return cls(box, np.stack([model, flux, slack], dtype=np.float32))


class Leftover:
    """The maps minus a changing set of imprints, without a copy of the maps."""

    def __init__(self, maps: Maps) -> None:
        self.maps = maps
        self._cells: defaultdict[tuple[int, ...], list[Imprint]] = defaultdict(list)

    def subtract(self, imprint: Imprint | None) -> None:
        """Take a source away, if it has a model."""
        if imprint:
            for cell in _cells(imprint.box):
                self._cells[cell].append(imprint)

    def restore(self, imprint: Imprint | None) -> None:
        """Put a source back."""
        if imprint:
            for cell in _cells(imprint.box):
                self._cells[cell].remove(imprint)

    def touching(self, box: Box) -> list[Imprint]:
        """Return the imprints that reach into a box."""
        near = dict.fromkeys(item for cell in _cells(box) for item in self._cells.get(cell, ()))
        return [item for item in near if _overlap(item.box, box)]

    def models(self, box: Box) -> Array:
        """Return the sum of the imprints' planes on a box."""
        total = np.zeros((3, *(side.stop - side.start for side in box)), np.float32)
        for item in self.touching(box):
            common = _common(item.box, box)
            total[:, *within(common, box)] += item.planes[:, *within(common, item.box)]
        return total

    def patch(self, x: float, y: float, *, saturated: bool = False) -> Patch:
        """Return what is left of the difference about a position."""
        patch = Patch.around(self.maps, x, y, saturated=saturated)
        return patch.minus(self.models(patch.box)[0])

    def modelled_flux(self, x: Array, y: Array) -> Array:
        """Return the flux that the imprints give at positions."""
        places = zip(x, y, strict=True)
        return np.array([self.models(box_around(*place, 0))[1].item() for place in places])

    def significance(self, box: Box) -> Array:
        """Return what is left of S_corr on a box, less what the models' errors may account for."""
        _, modelled, slack = self.models(box)
        flux = cut(self.maps.flux, box) - modelled
        return (flux - np.clip(flux, -slack, slack)) / cut(self.maps.flux_error, box, np.inf)


def _cells(box: Box) -> list[tuple[int, ...]]:
    return list(product(*(range(side.start // CELL, (side.stop - 1) // CELL + 1) for side in box)))


def _overlap(first: Box, second: Box) -> bool:
    (a, b), (c, d) = first, second
    return a.start < c.stop and c.start < a.stop and b.start < d.stop and d.start < b.stop


def _common(first: Box, second: Box) -> Box:
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns
