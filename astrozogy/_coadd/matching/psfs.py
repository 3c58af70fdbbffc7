"""A PSF for a frame with no stars to show one, from the sources that it shares with another."""

from dataclasses import replace
from functools import partial

from astrozogy._coadd.geometry.placing import inverse
from astrozogy._coadd.inputs.frames import Placed
from astrozogy._common.errors import InputError
from astrozogy._common.psf import ConstantPSF, fwhm_of
from astrozogy._core.fourier import to_stamp
from astrozogy._match.fit import fit_match
from astrozogy._match.model import BorrowedPSF
from astrozogy._register.alignment import align, aligned_sources
from astrozogy._register.geometry import chained

#: The fractional error of a PSF that was found in this way.
DERIVED_ERROR = 0.05


def borrow_psfs(frames: list[Placed]) -> None:
    """Give each starless frame a PSF (section 4.10), or else the reason why it is left out."""
    lenders = [placed for placed in frames if not placed.frame.starless]
    lender = min(lenders, key=lambda placed: placed.frame.psf.error, default=None)
    for placed in frames:
        if placed.frame.starless and not (lender and _borrowed(placed, lender)):
            placed.entry.reason = placed.frame.starless


def _borrowed(placed: Placed, lender: Placed) -> bool:
    frame = placed.frame
    if not len(frame.sources):
        return False
    to_lender = chained(inverse(placed), lender.registration)
    try:
        other = align(lender.frame.frame(), to_lender, frame.shape)
    except InputError:
        return False
    own = replace(frame.frame(), psf=BorrowedPSF(other.psf))
    others = partial(aligned_sources, lender.frame.sources, to_lender, frame.shape)
    fit = fit_match(own, other, frame.sources, others, flux_ratio=None, refine=True)
    if fit is None:
        return False
    stamp = to_stamp(fit.match.psf_transforms(frame.shape[1] / 2, frame.shape[0] / 2)[0])
    frame.psf, frame.fwhm = ConstantPSF(stamp / stamp.sum(), DERIVED_ERROR), fwhm_of(stamp)
    return True
