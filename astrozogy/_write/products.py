"""Results as CCDData that survive writing and reading."""

import numpy as np
from astropy import units as u
from astropy.io.fits import Header
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from astrozogy._common.arrays import Array
from astrozogy._common.flags import MASKED
from astrozogy._common.psf import PSF
from astrozogy._read.pixels import by_bands
from astrozogy._read.psf_grid import CentralStamp
from astrozogy._write.provenance import provenance

__all__ = ["product", "provenance"]


def product(
    data: Array,
    *,
    unit: u.UnitBase,
    header: Header,
    wcs: WCS | None,
    error: Array | None = None,
    mask: Array | None = None,
    flags: Array | None = None,
    psf: PSF | Array | None = None,
) -> CCDData:
    """Wrap arrays, without copying them, in a CCDData that survives writing and reading.

    Without a `mask`, the pixels whose flags are in `MASKED` are masked.
    """
    header = header.copy()
    # With no BUNIT, which is how astropy writes a pure number, it refuses to read the file back.
    unit = u.dimensionless_unscaled if unit == u.one else unit
    header["BUNIT"] = unit.to_string() or "1"
    if mask is None and flags is not None:
        mask = by_bands(data.shape, lambda rows: flags[rows] & MASKED != 0)
    if isinstance(psf, PSF):
        header["PSFERR"] = float(psf.error), "Fractional error of the PSF's shape"
        psf = CentralStamp.of(psf, data.shape)
    return CCDData(
        data,
        unit=unit,
        meta=header,
        wcs=None if wcs is None else _without_times(wcs, data.shape),
        uncertainty=None if error is None else StdDevUncertainty(error, copy=False),
        mask=mask,
        flags=flags,
        psf=psf,
    )


def _without_times(wcs: WCS, shape: tuple[int, ...]) -> WCS:
    """Return a copy without its exposure's times, which on writing would replace the header's."""
    wcs = wcs.deepcopy()
    wcs.array_shape = shape
    for name in ("mjdobs", "mjdbeg", "mjdavg", "mjdend", "xposure", "telapse"):
        setattr(wcs.wcs, name, np.nan)
    for name in ("dateobs", "datebeg", "dateavg", "dateend", "timesys", "trefpos"):
        setattr(wcs.wcs, name, "")
    return wcs
