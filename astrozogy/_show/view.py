"""What the figures and the report need to know of a subtraction."""

from dataclasses import dataclass

from astropy.wcs import WCS

from astrozogy._calibrate.zero_point import ZeroPoint
from astrozogy._common.frame import Frame, Sources
from astrozogy._filter.maps import Maps


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """A finished subtraction as plain data, all on the products' grid."""

    #: Of the new image and the reference.
    names: tuple[str, str]
    frames: tuple[Frame, Frame]
    #: A star's flux in the new image over the reference at the centre, each in its own unit.
    flux_ratio: float
    maps: Maps
    #: The new image's.
    unit: str
    wcs: WCS | None
    sources: Sources
    zero_point: ZeroPoint

    @property
    def reference_factor(self) -> float:
        """What brings the pixels of the reference's frame to the scale of the new frame's."""
        new, reference = self.frames
        return self.flux_ratio * reference.scale / new.scale
