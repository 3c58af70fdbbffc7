"""The last step of measuring: the repairs that need the PSF."""

from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF
from astrozogy._measure.holes import fill_holes
from astrozogy._measure.planes import Planes


def repaired(planes: Planes, psf: PSF, name: str, *, sharp: bool) -> Frame:
    """Repair planes in place, and return them as a frame."""
    height, width = planes.pixels.shape
    fill_holes(planes.pixels, planes.variance, planes.flags, psf.at(width / 2, height / 2))
    return Frame(name, planes.pixels, planes.variance, planes.flags, psf, planes.scale)
