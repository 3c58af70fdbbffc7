"""The WCS on which most frames agree, once they are registered by their stars."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS, Sip

from astrozogy._coadd.geometry.placing import inverse
from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._common.arrays import Array, Shape
from astrozogy._common.errors import warn
from astrozogy._register.celestial import directions, pixel_angle, rotation_to_icrs
from astrozogy._register.geometry import chained, overlap
from astrozogy._register.registration import Registration

#: A WCS is overruled if it lies this many times farther from the consensus than the majority do.
OUTLIER_RADII = 3.0
#: No error of pointing or fitting makes WCSs differ by this share of the field.
GROSS_ERROR = 0.05
#: A transferred WCS gets SIP terms of this degree if a linear one is wrong by so many pixels.
SIP_DEGREE, LINEAR_PIXELS = 3, 0.1


@dataclass(frozen=True, eq=False)
class Consensus:
    """The frame whose WCS has a majority of the others closest about it."""

    frame: RegisteredFrame
    #: The angle, in radians, within which that majority lies.
    radius: float
    #: The angle between its WCS and that of the first frame that has one.
    first_offset: float

    @classmethod
    def of(cls, frames: list[RegisteredFrame]) -> "Consensus":
        """Compare where frames, which all have a WCS, put five points of the first on the sky.

        This is the least median of squares, in which an earlier coadd counts for all its frames.
        """
        rows, columns = frames[0].frame.shape
        probes = np.array([[2, 1, 1, 3, 3], [2, 1, 3, 1, 3]]) * [[columns], [rows]] / 4
        on_anchor = inverse(frames[0])(*probes)
        on_sky = np.array([_sky_directions(placed, *on_anchor) for placed in frames])
        angles = np.array([np.linalg.norm(on_sky - each, axis=1).max(axis=1) for each in on_sky])
        angles = np.nan_to_num(angles, nan=np.pi)
        counts = np.array([len(placed.frame.inputs) or 1 for placed in frames])
        radii = [np.sort(np.repeat(row, counts))[counts.sum() // 2] for row in angles]
        best = int(np.argmin(radii))
        return cls(frames[best], float(radii[best]), float(angles[best, 0]))

    def overrules(self, first: RegisteredFrame) -> bool:
        """Return whether the first WCS is an outlier, by more than the width of a star."""
        fwhm = first.frame.fwhm * pixel_angle(first.frame.image.wcs)
        return self.first_offset > max(OUTLIER_RADII * self.radius, fwhm)


def _sky_directions(placed: RegisteredFrame, x: Array, y: Array) -> Array:
    """Return the ICRS unit vectors, as three rows, that a frame gives to the anchor's positions."""
    wcs: WCS = deepcopy(placed.frame.image.wcs)
    with np.errstate(invalid="ignore"):
        return rotation_to_icrs(wcs) @ directions(wcs, *placed.registration(x, y))


def best_wcs_frame(frames: list[RegisteredFrame]) -> RegisteredFrame:
    """Return the first of some frames with a WCS, unless the others overrule it."""
    consensus = Consensus.of(frames)
    return consensus.frame if consensus.overrules(frames[0]) else frames[0]


def agreed_wcs(first: RegisteredFrame, frames: list[RegisteredFrame]) -> WCS | None:
    """Return the WCS for the pixels of the first frame: its own, unless the others overrule it."""
    own = first.frame.image.wcs
    celestial = [placed for placed in frames if placed.frame.image.wcs is not None]
    if not celestial:
        return None
    celestial.sort(key=lambda placed: placed is not first)
    consensus, name = Consensus.of(celestial), first.entry.name
    if own is not None and not consensus.overrules(first):
        if consensus.radius > GROSS_ERROR * max(first.frame.shape) * pixel_angle(own):
            warn(
                f"The frames' WCSs disagree by {_arcseconds(consensus.radius)} and no majority "
                f"agrees, so the coadd keeps that of {name}. Check it before you use sky positions."
            )
        return own
    source = consensus.frame
    to_source = chained(inverse(first), source.registration)
    wcs = _transferred(source.frame.image.wcs, to_source, source.frame.shape, first.frame.shape)
    if own is not None and wcs is not None:
        warn(
            f"The WCS of {name} is {_arcseconds(consensus.first_offset)} from that on which most "
            f"frames agree. The coadd keeps its pixels, and takes the WCS of {source.entry.name}."
        )
    return wcs or own


def _arcseconds(radians: float) -> str:
    return f"{np.degrees(radians) * 3600:.1f} arcseconds"


def _transferred(wcs: WCS, registration: Registration, shape: Shape, target: Shape) -> WCS | None:
    """Return a frame's WCS for the pixels p of a target, or None if the two do not overlap.

    With u the frame's undistorted offsets from its CRPIX, u = A (p - p0) is fitted on the overlap.
    Then p0 is the new CRPIX, CD A the new matrix, and SIP terms take up what is left.
    """
    x, y = overlap(registration, shape, target)
    if len(x) < (SIP_DEGREE + 1) ** 2:
        return None
    points, wcs = np.column_stack([x, y]), wcs.deepcopy()
    offsets = wcs.pix2foc(np.column_stack(registration(x, y)) + 1, 1)
    offsets -= wcs.wcs.crpix
    fit = np.linalg.lstsq(np.column_stack([points + 1, np.ones(len(x))]), offsets)[0].T
    matrix = fit[:, :2]
    wcs.sip = wcs.cpdis1 = wcs.cpdis2 = wcs.det2im1 = wcs.det2im2 = None
    if wcs.wcs.has_cd() and not wcs.wcs.has_pc():
        wcs.wcs.cd = wcs.wcs.cd @ matrix
    else:
        wcs.wcs.pc = wcs.wcs.get_pc() @ matrix
    wcs.wcs.crpix = -np.linalg.solve(matrix, fit[:, 2])
    wcs.wcs.ctype = [name.removesuffix("-SIP") for name in wcs.wcs.ctype]
    centred = points + 1 - wcs.wcs.crpix
    residuals = np.linalg.solve(matrix, offsets.T).T - centred
    if abs(residuals).max() > LINEAR_PIXELS:
        wcs.sip = Sip(*_sip_terms(centred, residuals), None, None, wcs.wcs.crpix)
        wcs.wcs.ctype = [f"{name}-SIP" for name in wcs.wcs.ctype]
    wcs.wcs.set()
    return wcs


def _sip_terms(centred: Array, residuals: Array) -> Array:
    """Return the tables A and B of the polynomials in (points, 2) offsets that fit residuals."""
    i, j = np.nonzero(np.add.outer(*[np.arange(SIP_DEGREE + 1)] * 2) <= SIP_DEGREE)
    unit = abs(centred).max()
    design = (centred[:, :1] / unit) ** i * (centred[:, 1:] / unit) ** j
    tables = np.zeros((2, SIP_DEGREE + 1, SIP_DEGREE + 1))
    tables[:, i, j] = np.linalg.lstsq(design, residuals)[0].T / unit ** (i + j)
    return tables
