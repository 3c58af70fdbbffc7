"""Another way to bring an image onto a grid."""

from collections.abc import Generator
from dataclasses import dataclass, replace

from astrozogy._common.hooks import hookimpl
from astrozogy._register.registration import Registration


@dataclass(frozen=True)
class Reproject:
    """Resample with reproject's adaptive method, whatever the pixel scales.

    The registration itself is found as usual. The method smooths a little and does not ring, which
    suits very sharp images. Its name as an installed plugin is ``reproject``.
    """

    @hookimpl(wrapper=True)
    def astrozogy_register(self) -> Generator[None, Registration, Registration]:
        """Mark the registration that the other plugins find."""
        return replace((yield), resampling="adaptive")
