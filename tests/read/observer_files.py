"""One small field, in every form in which an observer may have it."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from functools import cache

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D, NDData
from astropy.utils.masked import Masked
from astropy.wcs import WCS, DistortionLookupTable, Sip

from astrozogy._common.simulation import Moffat, observe, render, scatter_stars

SHAPE = (120, 150)
TRANSIENT = (71.3, 52.6, 4000.0)


@cache
def field(new=True):
    """Return whole counts, which every type holds exactly. They are read-only."""
    stars = scatter_stars(SHAPE, 25, np.random.default_rng(1), 5e3, 1e5)
    sources = np.vstack([stars, TRANSIENT]) if new else stars
    light = render(SHAPE, sources, Moffat(3.4 if new else 2.9))
    data = observe(light, np.random.default_rng(2 + new)).data
    data.flags.writeable = False
    return data


def sky_header(kind="TAN"):
    header = fits.Header({"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}"})
    header.update(CRVAL1=150.0, CRVAL2=30.0, CRPIX1=70.0, CRPIX2=55.0)
    header.update(CD1_1=-1e-4, CD1_2=2e-5, CD2_1=2e-5, CD2_2=1e-4)
    if kind == "TPV":
        header.update(PV1_1=1.0, PV2_1=1.0, PV1_4=2.0, PV2_6=-3.0)
    if kind == "TAN-SIP":
        header.update(A_ORDER=2, B_ORDER=2, A_2_0=2e-4, B_1_1=-1e-4)
    return header


def hubble_wcs():
    """Return a WCS with both kinds of lookup table."""
    wcs = WCS(sky_header("TAN-SIP"))
    assert isinstance(wcs.sip, Sip)
    tables = np.random.default_rng(3).normal(0, 0.2, (4, 8, 8)).astype(np.float32)
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2 = (
        DistortionLookupTable(table, (1, 1), (1, 1), (22, 22)) for table in tables
    )
    return wcs


def sky_error(wcs, truth):
    """Return the greatest difference of two WCSs, in pixels of `sky_header`."""
    points = np.array([[3.0, 5.0], [140.0, 20.0], [60.0, 110.0]])
    return np.abs(wcs.all_pix2world(points, 0) - truth.all_pix2world(points, 0)).max() / 1e-4


def write(path, *hdus):
    if not isinstance(hdus[0], fits.PrimaryHDU):
        hdus = (fits.PrimaryHDU(), *hdus)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits.HDUList(list(hdus)).writeto(path, overwrite=True, output_verify="ignore")
    return path


def with_cards(path, data, *cards):
    """Write a file with raw cards, which astropy would refuse or mend."""
    raw = write(path, fits.PrimaryHDU(data)).read_bytes()
    end = raw.index(b"END".ljust(80))
    added = b"".join(card.encode("latin-1").ljust(80) for card in (*cards, "END"))
    path.write_bytes((raw[:end] + added).ljust(2880) + raw[2880:])
    return path


def _compressed(compress):
    def make(path, data):
        path.write_bytes(compress(write(path, fits.PrimaryHDU(data)).read_bytes()))
        return path

    return make


def _zipped(path, data):
    raw = write(path, fits.PrimaryHDU(data)).read_bytes()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("inside.fits", raw)
    return path


def _scaled(kind=fits.ImageHDU):
    def make(path, data):
        hdu = kind(((data - 1000) * 2).astype(np.int32))
        hdu.header.update(BSCALE=0.5, BZERO=1000.0)
        return write(path, hdu)

    return make


def _unpadded(path, data):
    path.write_bytes(write(path, fits.PrimaryHDU(data)).read_bytes()[: 2880 + data.nbytes])
    return path


def _second_of_two(suffix):
    def make(path, data):
        hdus = [fits.ImageHDU(d, name="SCI", ver=n) for n, d in enumerate((data[::-1], data), 1)]
        return f"{write(path, *hdus)}{suffix}"

    return make


def _broken_cards(path, data):
    cards = ["OBJECT  = M 31 unquoted", "FOCUS   = 1.2.3", "lower   = 1", "AIRMASS = NAN"]
    cards += ["OBSERVER= 'Andr\xe9'", "NOVALUE", "BAD KEY!= 3", "FILTER  = 'open", "SEEING  =1.5"]
    return with_cards(path, data, *cards)


def _junk_wcs(path, data):
    header = sky_header()
    header.update(CD1_1=0.0, CD1_2=0.0, CD2_1=0.0, CD2_2=0.0, CRVAL2="unknown")
    return write(path, fits.PrimaryHDU(data, header))


def _with_detections(path, data):
    from scipy.ndimage import binary_dilation

    planes = 32 * binary_dilation(data > 400, iterations=2).astype(np.int16)
    return write(path, fits.ImageHDU(data, name="IMAGE"), fits.ImageHDU(planes, name="MASK"))


def _with_clutter(path, data):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])])
    preview, sky = fits.PrimaryHDU(data[::8, ::8]), fits.ImageHDU(data * 0, name="SKY")
    return write(path, preview, table, fits.ImageHDU(data), sky)


#: Each takes a path and pixels, and returns what to pass as the image.
FILE_KINDS = {
    "path": lambda path, data: write(path, fits.PrimaryHDU(data)),
    "str": lambda path, data: str(write(path, fits.PrimaryHDU(data))),
    "empty primary": lambda path, data: write(path, fits.ImageHDU(data)),
    "int16": lambda path, data: write(path, fits.PrimaryHDU(data.astype(np.int16))),
    "uint16": lambda path, data: write(path, fits.PrimaryHDU(data.astype(np.uint16))),
    "uint32": lambda path, data: write(path, fits.PrimaryHDU(data.astype(np.uint32))),
    "scaled": _scaled(),
    "rice": lambda path, data: write(path, fits.CompImageHDU(data.astype(np.uint16))),
    "scaled rice": _scaled(fits.CompImageHDU),
    "tiles": lambda path, data: write(
        path,
        fits.CompImageHDU(data, compression_type="GZIP_2", quantize_level=0, tile_shape=(50, 50)),
    ),
    "gzip": _compressed(gzip.compress),
    "bzip2": _compressed(bz2.compress),
    "xz": _compressed(lzma.compress),
    "zip": _zipped,
    "leading axes": lambda path, data: write(path, fits.PrimaryHDU(data[None, None])),
    "trailing axis": lambda path, data: write(path, fits.PrimaryHDU(data[..., None])),
    "unpadded": _unpadded,
    "by index": _second_of_two("[2]"),
    "by name": _second_of_two("[sci, 2]"),
    "broken cards": _broken_cards,
    "junk wcs": _junk_wcs,
    "detections": _with_detections,
    "clutter": _with_clutter,
}

#: Each takes pixels.
OBJECT_KINDS = {
    "array": lambda data: data,
    "big-endian": lambda data: data.astype(">f4"),
    "big-endian integers": lambda data: data.astype(">i2"),
    "uint16": lambda data: data.astype(np.uint16),
    "float64": lambda data: data.astype(float),
    "Fortran order": np.asfortranarray,
    "list": lambda data: data.tolist(),
    "extra axis": lambda data: data[None],
    "masked array": np.ma.array,
    "Quantity": lambda data: data << u.adu,
    "masked Quantity": lambda data: Masked(data << u.adu),
    "Cutout2D": lambda data: Cutout2D(data, (74.5, 59.5), SHAPE),
    "NDData": NDData,
    "CCDData": lambda data: CCDData(data, unit="adu"),
    "PrimaryHDU": fits.PrimaryHDU,
    "ImageHDU": fits.ImageHDU,
    "CompImageHDU": fits.CompImageHDU,
    "HDUList": lambda data: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(data, name="SCI")]),
}
