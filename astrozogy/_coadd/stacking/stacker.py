"""Reject outliers, inpaint masked pixels and add the layers, tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from astrozogy._coadd.geometry.layers import Layer
from astrozogy._coadd.options import CoaddOptions
from astrozogy._coadd.stacking.cutouts import EXCLUDED, OUTLIER, WEIGHT_BY_FLAGS, Cutout, Totals
from astrozogy._coadd.stacking.inpainting import Inpainter
from astrozogy._coadd.stacking.rejection import reject
from astrozogy._coadd.stacking.weighting import Weighting
from astrozogy._common.arrays import Array, Box, bands, frame_array
from astrozogy._common.flags import OUTSIDE, Flag, bits
from astrozogy._common.neighbours import dilated
from astrozogy._common.progress import Progress
from astrozogy._common.threads import thread_map
from astrozogy._common.tiling import Cell, Piece
from astrozogy._core.fourier import transform

#: Frames are compared in groups of at most this many, which bounds the memory. Twice as many would
#: lower the noise of a comparison by only 3%.
GROUP_SIZE = 10
#: So many kernels are kept as stamps, which are small.
KEPT_KERNELS = 256
#: A pixel is masked if frames with more than this share of the weight are saturated there,
SATURATED_SHARE = 0.75
#: and so are those within this many FWHM of one that is saturated in all, which the kernels reach.
SATURATED_REACH = 0.75


@dataclass(frozen=True, eq=False)
class Stack:
    """The coadd's images, in the units of the layers."""

    pixels: Array
    variance: Array
    flags: Array
    #: The number of frames that have a value at each pixel.
    coverage: Array
    #: The variance over the sum of the frames' own, each times its share squared.
    variance_factor: Array


class Stacker:
    """Adds up the layers of a weighting."""

    def __init__(self, weighting: Weighting, options: CoaddOptions) -> None:
        self._weighting, self._options = weighting, options
        self._tiles = weighting.pieces(options.tile_size)
        self._grid = self._tiles[0].transform_shape
        # An order that does not depend on that of the inputs, and gives every group sharp frames.
        self._layers = sorted(weighting.layers, key=lambda layer: layer.placed.frame.fwhm)
        self._fwhm = sum(weighting.share(layer) * layer.fwhm for layer in self._layers)
        # Each node serves four tiles, in two columns of them.
        self._stamp = lru_cache(KEPT_KERNELS)(weighting.kernel)
        self._kernel = lru_cache(GROUP_SIZE)(self._kernel_spectrum)
        self._psf = lru_cache(GROUP_SIZE)(self._psf_spectrum)

    def run(self) -> Stack:
        """Return the coadd, and leave with each layer what was rejected of it."""
        shape = self._weighting.shape
        types = np.float32, np.float32, np.uint8, np.int32, np.float32
        stack = Stack(*(frame_array(shape, dtype) for dtype in types))
        with Progress("Adding tiles", len(self._tiles), shown=self._options.progress) as progress:

            def work(tile: Piece) -> None:
                self._add_tile(tile, stack)
                progress.advance()

            thread_map(work, self._tiles)
        for kept in (self._stamp, self._kernel, self._psf):
            kept.cache_clear()
        return stack

    def _kernel_spectrum(self, layer: Layer, node: Cell) -> Array:
        kernel = self._stamp(layer, node) * self._weighting.share(layer, node)
        return transform(kernel, self._grid)

    def _psf_spectrum(self, layer: Layer, x: float, y: float) -> Array:
        return transform(self._weighting.psf_near(layer, x, y).astype(np.float32), self._grid)

    def _add_tile(self, tile: Piece, stack: Stack) -> None:
        core, blending = tile.core, dict(self._weighting.weights(tile))
        layers = [
            layer
            for layer in self._layers
            if any(self._weighting.share(layer, node) for node in blending)
        ]
        if not any(layer.touches(tile.box) for layer in layers):
            stack.flags[tile.box] = OUTSIDE
            return
        groups = _Groups(layers, tile.padded, self._weighting)
        totals = self._reject_outliers(groups, tile)
        inpainter = Inpainter(totals, layers, core, self._weighting.psf_near)
        spectra: dict[Cell, Any] = dict.fromkeys(blending, np.complex64(0))
        extra_frames: Any = 0
        for cutouts in groups:
            inpainter.inpaint(cutouts)
            for cutout in cutouts:
                self._add_cutout(cutout, spectra)
                extra_frames += _extra_frames(cutout, core)
        for node, spectrum in spectra.items():
            if np.ndim(spectrum):
                image = fft.irfft2(spectrum, self._grid, overwrite_x=True)[core]
                stack.pixels[tile.box] += (
                    image if blending[node] is None else blending[node] * image
                )
        stack.coverage[tile.box] = totals.count[core] + extra_frames
        self._set_variance_and_flags(tile, totals, inpainter, stack)

    def _reject_outliers(self, groups: "_Groups", tile: Piece) -> Totals:
        """Reject the outliers, and return the totals of what is left."""
        y, x = ((side.start + side.stop) / 2 for side in tile.box)

        def psf_of(layer: Layer) -> Array:
            return self._psf(layer, x, y) if layer.psf.varies else self._psf(layer, 0, 0)

        whole = None
        for cutouts in groups:
            totals = Totals(self._grid, cutouts)
            if self._options.reject:
                totals = reject(cutouts, totals, psf_of)
                groups.record_outliers(cutouts, tile.box)
            whole = totals if whole is None else whole.joined(totals)
        assert whole is not None
        return whole

    def _add_cutout(self, cutout: Cutout, spectra: dict[Cell, Array]) -> None:
        for node in spectra:
            if self._weighting.share(cutout.layer, node):
                spectra[node] += cutout.spectrum() * self._kernel(cutout.layer, node)

    def _set_variance_and_flags(
        self, tile: Piece, totals: Totals, inpainter: Inpainter, stack: Stack
    ) -> None:
        """Work out a tile's variance and flags."""
        box, core = tile.box, tile.core
        variance, noise = totals.variance(), totals.noise[core]
        if len(self._layers) > 1:
            inpainter.add_errors(variance)
        stack.variance[box] = variance[core]
        for image in (stack.pixels, stack.variance):
            image[box][noise == 0] = 0
        np.divide(variance[core], noise, out=stack.variance_factor[box], where=noise > 0)
        stack.flags[box] = self._flags(totals)[core]

    def _flags(self, totals: Totals) -> Array:
        seen, present = totals.flags, totals.count > 0
        rejected = seen & (OUTLIER | bits(Flag.COSMIC_RAY | Flag.REJECTED)) > 0
        flags = np.where(present, rejected * bits(Flag.REJECTED), seen & ~OUTLIER)
        flags[~present & (seen & OUTLIER > 0)] |= bits(Flag.REJECTED | Flag.UNUSABLE)
        if totals.saturated.any():
            clipped = totals.saturated > SATURATED_SHARE * (totals.saturated + totals.weight)
            if len(self._layers) > 1:
                near = dilated(clipped & ~present, round(SATURATED_REACH * self._fwhm))
                flags[near] |= bits(Flag.UNUSABLE)
            flags[clipped] |= bits(Flag.SATURATED | Flag.UNUSABLE)
        flags[totals.weight == 0] = OUTSIDE
        return flags


class _Groups:
    """A tile's cutouts, a group at a time. If there are several groups, each is read twice."""

    def __init__(self, layers: list[Layer], box: Box, weighting: Weighting) -> None:
        count = -(-len(layers) // GROUP_SIZE)
        self._groups = [layers[first::count] for first in range(count)]
        self._box, self._weighting = box, weighting
        self._outliers: dict[Layer, Array] = {}
        self._only = [self._cutout(layer) for layer in layers] if count == 1 else None

    def __iter__(self) -> Iterator[list[Cutout]]:
        if self._only:
            yield self._only
            return
        for group in self._groups:
            yield (cutouts := [self._cutout(layer) for layer in group])
            # The caller's loop would keep them in memory while the next are read.
            cutouts.clear()

    def _cutout(self, layer: Layer) -> Cutout:
        cutout = Cutout(layer, self._box, self._weighting.shares(layer, self._box))
        if layer in self._outliers:
            cutout.reject(self._outliers[layer])
        return cutout

    def record_outliers(self, cutouts: list[Cutout], box: Box) -> None:
        """Keep the cutouts' outliers for the second reading. Add those in a box to the layers."""
        origin = [side.start for side in self._box]
        low, high = np.transpose([(side.start, side.stop) for side in box])
        for cutout in cutouts:
            if len(outliers := cutout.outliers()):
                self._outliers[cutout.layer] = outliers
                places = np.transpose(np.divmod(outliers, cutout.flags.shape[1])) + origin
                inside = np.all((places >= low) & (places < high), axis=1)
                cutout.layer.rejected.append(places[inside].astype(np.int32))


def _extra_frames(cutout: Cutout, core: Box) -> Array | int:
    """Return how many frames beyond one a cutout stands for, as that of an earlier coadd does."""
    earlier = cutout.layer.placed.frame.earlier
    if earlier is None:
        return 0
    y, x = (
        np.arange(s.start, s.stop) + origin.start
        for s, origin in zip(core, cutout.box, strict=True)
    )
    frames = earlier.frames_at(*cutout.layer.registration(x, y[:, None]))
    return np.maximum(frames - 1, 0) * (cutout.flags[core] & EXCLUDED == 0)


def variance_share(layer: Layer, weighting: Weighting, stack: Stack) -> Array:
    """Return the part of the coadd's variance that comes from one layer, before its kernel."""
    shape = weighting.shape
    result, outliers = frame_array(shape), frame_array(shape, np.uint8)
    for pixels in layer.rejected:
        outliers[*pixels.T] = OUTLIER

    def work(rows: slice) -> None:
        box = rows, slice(0, shape[1])
        if layer.touches(box):
            _, variance, flags = layer.cut(box)
            weight = weighting.shares(layer, box) * WEIGHT_BY_FLAGS[flags | outliers[box]]
            result[box] = weight**2 * variance * stack.variance_factor[box]

    thread_map(work, bands(shape))
    return result
