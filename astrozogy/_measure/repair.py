"""The last steps of measuring: the repairs that need the PSF, and the caller's own sky."""

import numpy as np

from astrozogy._common.arrays import bands
from astrozogy._common.flags import Flag, bits
from astrozogy._common.frame import Planes
from astrozogy._common.psf import PSF
from astrozogy._common.threads import thread_map
from astrozogy._measure.background.mesh import Surface
from astrozogy._measure.defects.columns import flag_saturated_edges
from astrozogy._measure.defects.inpainting import inpaint
from astrozogy._measure.defects.sharp import flag_sharp, unmask_lone_defects
from astrozogy._measure.planes import BAND
from astrozogy._measure.stars.catalogue import Catalogue


def repair_planes(planes: Planes, psf: PSF, catalogue: Catalogue | None) -> None:
    """Fill holes in place. Sharp features are sought, and filled too, if a catalogue is given."""
    height, width = planes.pixels.shape
    holes = Flag.BAD_PIXEL
    if catalogue:
        flag_saturated_edges(planes.pixels, planes.flags)
        # A PSF that was stated too broad must not turn the stars into cosmic rays.
        flag_sharp(planes, psf, narrowing=min(1.0, catalogue.width_over(psf)[0]))
        holes |= Flag.COSMIC_RAY
    inpaint(planes.pixels, planes.variance, planes.flags, holes, psf.at(width / 2, height / 2))
    if catalogue:
        unmask_lone_defects(planes.flags)


def exchange_sky(planes: Planes, removed: Surface, wanted: Surface) -> None:
    """Put back the sky against which sources and faults were found, and take out another."""

    def exchange(rows: slice) -> None:
        box, light = (rows, slice(None)), planes.pixels[rows]
        change = (removed.on(box) - wanted.on(box)) / planes.scale
        np.add(light, change, out=light, where=planes.flags[rows] & bits(Flag.NO_DATA) == 0)

    thread_map(exchange, bands(planes.pixels.shape, BAND))
