"""The last step of measuring: the repairs that need the PSF."""

from astrozogy._common.frame import Frame
from astrozogy._common.psf import PSF
from astrozogy._measure.holes import fill_holes
from astrozogy._measure.planes import Planes
from astrozogy._measure.sharp import flag_sharp
from astrozogy._measure.sources import Catalogue


def repaired(planes: Planes, psf: PSF, name: str, catalogue: Catalogue | None) -> Frame:
    """Repair planes in place. Sharp features are sought only if a catalogue is given."""
    height, width = planes.pixels.shape
    if catalogue:
        # A PSF that was stated too broad must not turn the stars into cosmic rays.
        flag_sharp(planes, psf, narrowing=min(1.0, catalogue.width_over(psf)[0]))
    fill_holes(planes.pixels, planes.variance, planes.flags, psf.at(width / 2, height / 2))
    return Frame(name, planes.pixels, planes.variance, planes.flags, psf, planes.scale)
