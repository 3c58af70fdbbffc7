"""The two images of a subtraction, as the caller gave them."""

from collections.abc import Iterable
from typing import Any

from astrozogy._common.frame import Frame
from astrozogy._measure.exposure import Exposure, as_exposure, measurements_of

ROLES = "the new image", "the reference"


class Inputs:
    """The new image and the reference, either of which may be a coadd."""

    def __init__(self, new: Any, reference: Any) -> None:
        self._given = new, reference
        first, second = (
            image._exposure() if _is_coadd(image) else as_exposure(image, role)
            for image, role in zip(self._given, ROLES, strict=True)
        )
        self.exposures = first, second

    def shares(self) -> list[Iterable[Frame] | None]:
        """Return the frames of each image that is a coadd, and None for one that is not."""
        return [image._shares() if _is_coadd(image) else None for image in self._given]

    def forget_frames(self) -> None:
        """Free the frames of the exposures that no other subtraction can reuse."""
        for image, exposure in zip(self._given, self.exposures, strict=True):
            if not (isinstance(image, Exposure) or _is_coadd(image)):
                measurements_of(exposure).forget_frames()


def _is_coadd(image: Any) -> bool:
    # Not by its class, so that a subtraction need not load the code of coadds.
    return hasattr(image, "_shares")
