"""A PSF for a frame with no stars to show one, from the sources that it shares with another."""

from dataclasses import replace
from functools import partial

from astrozogy._coadd.geometry.placing import inverse
from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._common.errors import InputError
from astrozogy._common.psf import ConstantPSF, fwhm_of
from astrozogy._core.fourier import to_stamp
from astrozogy._match.fit import fit_match
from astrozogy._match.model import BorrowedPSF
from astrozogy._register.alignment import align, aligned_sources
from astrozogy._register.geometry import chained

#: The fractional error of a PSF that was found in this way.
DERIVED_ERROR = 0.05


def derive_missing_psfs(frames: list[RegisteredFrame]) -> None:
    """Give each starless frame a PSF (section 4.10), or else the reason why it is left out."""
    with_stars = [placed for placed in frames if not placed.frame.starless]
    best = min(with_stars, key=lambda placed: placed.frame.psf.error, default=None)
    for placed in frames:
        if placed.frame.starless and not (best and _derive_psf(placed, best)):
            placed.entry.reason = placed.frame.starless


def _derive_psf(placed: RegisteredFrame, best: RegisteredFrame) -> bool:
    """Set a frame's PSF by matching it to another. Return whether they share enough sources."""
    frame = placed.frame
    if not len(frame.sources):
        return False
    to_best = chained(inverse(placed), best.registration)
    try:
        other = align(best.frame.frame(), to_best, frame.shape)
    except InputError:
        return False
    own = replace(frame.frame(), psf=BorrowedPSF(other.psf))
    others = partial(aligned_sources, best.frame.sources, to_best, frame.shape)
    fit = fit_match(own, other, frame.sources, others, flux_ratio=None, refine=True)
    if fit is None:
        return False
    stamp = to_stamp(fit.match.psf_transforms(frame.shape[1] / 2, frame.shape[0] / 2)[0])
    frame.psf, frame.fwhm = ConstantPSF(stamp / stamp.sum(), DERIVED_ERROR), fwhm_of(stamp)
    return True
