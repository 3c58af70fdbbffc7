"""What a coadd says of its frames: in its header, and in a table."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io.fits import Header
from astropy.nddata import CCDData

from astrozogy._coadd.assembly import Assembly
from astrozogy._coadd.geometry.layers import Layer
from astrozogy._coadd.inputs.earlier import KIND, input_cards
from astrozogy._coadd.inputs.frames import CoaddInput
from astrozogy._coadd.options import CoaddOptions
from astrozogy._common.arrays import Array
from astrozogy._read.pixels import by_bands
from astrozogy._write.products import product, provenance

if TYPE_CHECKING:
    from astropy.table import QTable


def as_ccd(assembly: Assembly, options: CoaddOptions) -> CCDData:
    """Return the coadd in new arrays, in the unit of its first frame."""
    stack, first = assembly.stack, assembly.aligned.first.frame
    scale = np.float32(1) if assembly.aligned.scale == 1 else np.float64(assembly.aligned.scale)
    # No reader is troubled by a finite error under the mask.
    blank = np.float32(1 / min(layer.weight for layer in assembly.weighting.layers))

    def error(rows: slice) -> Array:
        variance = stack.variance[rows]
        return np.sqrt(np.where(variance > 0, variance, blank)) * scale

    return product(
        by_bands(assembly.aligned.grid.shape, lambda rows: stack.pixels[rows] * scale),
        unit=first.image.unit,
        header=header_of(assembly, options),
        wcs=assembly.aligned.grid.wcs,
        error=by_bands(assembly.aligned.grid.shape, error),
        flags=by_bands(assembly.aligned.grid.shape, stack.flags.__getitem__),
        psf=assembly.weighting.psf,
    )


def header_of(assembly: Assembly, options: CoaddOptions) -> Header:
    """Return the first frame's header, with what holds of the coadd in place of what does not."""
    weighting = assembly.weighting
    frames = [layer.placed.frame for layer in weighting.layers]
    cards: dict[str, Any] = {
        "NCOMBINE": (sum(f.earlier.frames if f.earlier else 1 for f in frames), "Frames coadded"),
        "ZOGYREJ": (options.reject, "Whether outliers were rejected"),
        "ZOGYPLUG": (", ".join(options.hooks.names) or "none", "Plugins"),
    }
    if exposures := [f.image.exposure_time for f in frames if f.image.exposure_time]:
        cards["EXPTIME"] = sum(exposures), "[s] Total; fluxes are as in the first frame"
    dated = [
        (mjd, weighting.share(layer) * len(weighting.layers))
        for layer, frame in zip(weighting.layers, frames, strict=True)
        if (mjd := frame.image.mjd) is not None
    ]
    if dated:
        times, weights = zip(*dated, strict=True)
        cards["MJD-AVG"] = float(np.average(times, weights=weights)), "Weighted mean time, UTC"
    inputs = [identity for frame in frames for identity in frame.inputs]
    for number, identity in enumerate(inputs, 1):
        cards.update(zip(input_cards(number), identity, strict=True))

    first = assembly.aligned.first.frame.image.with_zero_point_for(assembly.aligned.area_factor)
    header = provenance(first, KIND, cards)
    # The first frame may name the inputs of a stack that some other program made.
    for stale in {key for key in header if key.startswith("IMCMB") and key not in cards}:
        header.remove(stale, remove_all=True)
    return header


def table_of(assembly: Assembly) -> "QTable":
    """Return a row for each input."""
    from astropy.table import QTable

    layers = {layer.placed.entry: layer for layer in assembly.weighting.layers}
    rows = [_row(entry, layers.get(entry), assembly) for entry in assembly.aligned.entries]
    names = ("name", "used", "fwhm", "flux_scale", "noise", "weight", "rejected", "reason")
    table = QTable(rows=rows, names=names)
    for name in ("fwhm", "flux_scale", "noise", "weight"):
        table[name].info.format = ".3g"
    return table


def _row(entry: CoaddInput, layer: Layer | None, assembly: Assembly) -> tuple[Any, ...]:
    if layer is None:
        return entry.name, False, np.nan, np.nan, np.nan, 0.0, 0, entry.reason
    frame, scale = layer.placed.frame, assembly.aligned.scales[layer.placed]
    rejected = sum(map(len, layer.rejected))
    return (
        entry.name,
        True,
        frame.fwhm,
        scale,
        frame.noise,
        assembly.weighting.share(layer),
        rejected,
        "",
    )
