"""One FITS file for a product and all that goes with it."""

import gzip
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData

from astrozogy._common.arrays import Array, bands
from astrozogy._read.files import BLOCK
from astrozogy._read.headers import STRUCTURAL, quietly
from astrozogy._read.psf_grid import GridPSF, whole_field
from astrozogy._read.world import TABLE_CARD, TABLE_CARDS_EXTENSION
from astrozogy._write.files import whole_file

#: A band of so many pixels stays in the cache between the swap of its bytes and its writing.
_BAND_PIXELS = 2**16


def write_product(
    path: str | os.PathLike[str],
    main: CCDData,
    extras: Mapping[str, Any] | Iterable[Any] = (),
    overwrite: bool = False,
) -> None:
    """Write a file that `CCDData.read` opens as `main`.

    Each extra is an HDU, or a name paired with an array, a table or a CCDData. The last keeps its
    unit and WCS, and its uncertainty follows as NAME_ERR. A path ending in ``.gz`` is compressed.
    """
    with whole_file(path, overwrite) as partial:
        with quietly():
            hdus = list(_main_hdus(main))
            for extra in extras.items() if isinstance(extras, Mapping) else extras:
                hdus += _named_hdus(*extra) if isinstance(extra, tuple) else [extra]
            encoded = [_encoded(hdu) for hdu in hdus]
        with partial.open("wb") as stream, _compressing(stream, Path(path)) as file:
            for start, pixels in encoded:
                file.write(start)
                if pixels is not None:
                    _write_pixels(file, pixels)


def _compressing(stream: IO[bytes], path: Path) -> Any:
    """Return what to write to. Gzip records a name, which must not be the temporary one."""
    return gzip.GzipFile(path.name, "wb", 1, stream) if path.suffix == ".gz" else stream


def _main_hdus(main: CCDData) -> Iterator[Any]:
    """Give the HDUs that `CCDData.write` would, then those that only this package reads."""
    primary = fits.PrimaryHDU(main.data, _with_wcs(main.meta, main))
    primary.header.set("EXTEND", True, after="NAXIS2")
    yield primary
    if main.mask is not None:
        yield from _named_hdus("MASK", main.mask)
    if main.uncertainty is not None:
        yield _uncertainty_hdu("UNCERT", main)
    if main.flags is not None:
        yield from _named_hdus("FLAGS", main.flags)
    if main.psf is not None:
        yield from _named_hdus("PSFIMAGE", main.psf)
    if (psf := whole_field(main.psf, main.shape)) and psf.varies:
        yield GridPSF.sample(psf, main.shape).to_hdu(main.shape)
    if main.wcs is not None and any(
        (main.wcs.cpdis1, main.wcs.cpdis2, main.wcs.det2im1, main.wcs.det2im2)
    ):
        cards, *tables = main.wcs.to_fits(relax=True)
        header = fits.Header(
            [card for card in cards.header.cards if TABLE_CARD.fullmatch(card.keyword)]
        )
        yield from [fits.ImageHDU(header=header, name=TABLE_CARDS_EXTENSION), *tables]


def _named_hdus(name: str, content: Any) -> list[Any]:
    if isinstance(content, CCDData):
        hdus = [fits.ImageHDU(content.data, _with_wcs(fits.Header(), content), name)]
        return (
            hdus
            if content.uncertainty is None
            else [*hdus, _uncertainty_hdu(f"{name}_ERR", content)]
        )
    if isinstance(content, np.ndarray):
        pixels = np.asarray(content)
        return [fits.ImageHDU(pixels.view(np.uint8) if pixels.dtype == bool else pixels, name=name)]
    table = fits.table_to_hdu(content)
    table.name = name
    return [table]


def _with_wcs(meta: fits.Header, image: CCDData) -> fits.Header:
    header = fits.Header(
        [card for card in meta.copy().cards if not STRUCTURAL.fullmatch(card.keyword)]
    )
    header["BUNIT"] = image.unit.to_string() or "1"
    if image.wcs is not None:
        header.extend(image.wcs.to_header(relax=True), update=True)
    return header


def _uncertainty_hdu(name: str, image: CCDData) -> fits.ImageHDU:
    header = fits.Header({"UTYPE": type(image.uncertainty).__name__})
    return fits.ImageHDU(image.uncertainty.array, header, name)


def _encoded(hdu: Any) -> tuple[bytes, Array | None]:
    """Return an HDU's bytes, but for the pixels of a plain image, which are too many to copy."""
    plain = type(hdu) in (fits.PrimaryHDU, fits.ImageHDU) and "BZERO" not in hdu.header
    if plain and hdu.data is not None:
        return hdu.header.tostring().encode("ascii"), hdu.data
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="silentfix")
    return buffer.getvalue()[BLOCK:], None


def _write_pixels(file: Any, pixels: Array) -> None:
    """Write by bands; astropy would swap the bytes of the whole array in place, or copy it."""
    rows = pixels.reshape(-1, pixels.shape[-1])
    for band in bands(rows.shape, _BAND_PIXELS):
        file.write(np.ascontiguousarray(rows[band], pixels.dtype.newbyteorder(">")))
    file.write(bytes(-pixels.nbytes % BLOCK))
