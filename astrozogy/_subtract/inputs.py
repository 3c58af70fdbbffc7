"""The two images of a subtraction, as the caller gave them."""

from collections.abc import Iterable
from typing import Any

from astrozogy._common.coadds import coadd_of
from astrozogy._common.frame import Frame
from astrozogy._measure.exposure import Exposure, as_exposure, measurements_of

ROLES = "the new image", "the reference"


class Inputs:
    """The new image and the reference, either of which may be a coadd."""

    def __init__(self, new: Any, reference: Any) -> None:
        self._given, self._coadds = (new, reference), (coadd_of(new), coadd_of(reference))
        first, second = (
            coadd.exposure if coadd else as_exposure(image, role)
            for image, coadd, role in zip(self._given, self._coadds, ROLES, strict=True)
        )
        self.exposures = first, second

    def variance_terms(self) -> list[Iterable[Frame] | None]:
        """Return the frames of each image that is a coadd, and None for one that is not."""
        return [coadd.variance_terms() if coadd else None for coadd in self._coadds]

    def forget_frames(self) -> None:
        """Free the frames of the exposures that no other subtraction can reuse."""
        for image, coadd, exposure in zip(self._given, self._coadds, self.exposures, strict=True):
            if not (coadd or isinstance(image, Exposure)):
                measurements_of(exposure).forget_frames()
