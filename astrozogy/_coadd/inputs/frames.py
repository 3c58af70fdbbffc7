"""The inputs of a coadd, and what is kept of each once it has been measured."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from astrozogy._coadd.inputs.earlier import EarlierCoadd, Identity, checksum_of
from astrozogy._coadd.inputs.store import InMemory, Stored
from astrozogy._common.arrays import Array, Shape, bands
from astrozogy._common.errors import NoStarsError, kept_warnings
from astrozogy._common.flags import MASKED, Flag, bits
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.psf import PSF
from astrozogy._hooks.manager import Hooks
from astrozogy._match.model import SHARPEST_FWHM
from astrozogy._measure.background.mesh import Surface
from astrozogy._measure.exposure import Exposure, frame_of, measurements_of
from astrozogy._read.image import Image
from astrozogy._read.pixels import by_bands
from astrozogy._read.psfs import as_psf
from astrozogy._register.registration import Registration

#: So many of each frame's sources are kept, to compare flux scales on.
KEPT_SOURCES = 400
#: Its background is kept at every so many pixels, a quarter of the finest detail in it.
BACKGROUND_STEP = 16


@dataclass(frozen=True, eq=False)
class CoarseBackground:
    """The background that was removed from a frame, at nodes `BACKGROUND_STEP` pixels apart."""

    #: With two more nodes on each side, which continue its slope.
    values: Array

    @classmethod
    def of(cls, surface: Surface, frame: Frame) -> "CoarseBackground":
        """Sample a background, in the units of a frame's pixels."""
        rows, columns = (slice(0, side, BACKGROUND_STEP) for side in frame.shape)
        values = surface.on((rows, columns)) / frame.scale
        return cls(np.pad(values, 2, "reflect", reflect_type="odd").astype(np.float32))

    def at(self, x: Array, y: Array) -> Array:
        """Return the background at positions on the frame."""
        nodes = np.nan_to_num([y, x]) / BACKGROUND_STEP + 2
        return ndimage.map_coordinates(self.values, nodes, float, order=1, mode="nearest")


@dataclass(eq=False)
class MeasuredFrame:
    """A frame on its own grid."""

    #: The image's name, header and calibration, without its arrays.
    image: Image
    stored: Stored
    shape: Shape
    psf: PSF
    fwhm: float
    #: The image's own units per unit of the stored pixels.
    scale: float
    #: The sky's typical standard deviation, in the image's own units.
    noise: float
    background: CoarseBackground
    #: The brightest of its sources.
    sources: Sources
    #: What the caller stated.
    flux_scale: float | None
    has_given_background: bool
    #: Why it has no PSF of its own, if so.
    starless: str
    #: What went into it, if it is a coadd itself.
    earlier: EarlierCoadd | None
    #: The frames that it stands for: itself, or those.
    inputs: list[Identity]
    #: Gives the input's exposure, for as long as it may have to be registered again.
    reopen: Callable[[], Exposure] | None = None

    def frame(self) -> Frame:
        """Return the frame."""
        return Frame(self.image.name, *self.stored.planes, self.psf, self.scale)

    def exposure(self) -> Exposure:
        """Return the input's exposure, made from the stored pixels if it cannot be read again."""
        if self.reopen is not None:
            with kept_warnings():
                return self.reopen()
        pixels, _, flags = self.stored.planes
        image = replace(self.image, data=pixels, mask=flags & MASKED != 0, flags=flags)
        return Exposure(replace(image, gain=None, saturation=None), psf=self.psf)


@dataclass(eq=False)
class CoaddInput:
    """One input, and what has become of it so far."""

    name: str
    measured: MeasuredFrame | None = None
    #: The map to its pixels from those of the anchor, the frame that others are registered with.
    registration: Registration | None = None
    #: Why it is left out. Empty while it is in use.
    reason: str = ""
    #: Warnings that its measurement gave, and that its registration gave.
    warnings: list[str] = field(default_factory=list)
    registration_warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class RegisteredFrame:
    """An input that has been measured and registered."""

    entry: CoaddInput
    frame: MeasuredFrame
    #: From the anchor's pixels to its own.
    registration: Registration


def measure(exposure: Exposure, source: Any, hooks: Hooks, reject: bool) -> MeasuredFrame:
    """Measure an exposure. If it has no stars, its PSF is left to be found later."""
    name, starless, measurements = exposure.name, "", measurements_of(exposure)
    try:
        frame = frame_of(exposure, hooks)
    except NoStarsError as error:
        starless = f"It may be clouded. {error}"
        frame = measurements.frame_with(as_psf(SHARPEST_FWHM, name=name))
    if not reject:
        frame = _with_cosmic_rays(frame, exposure)
    image = measurements.image
    bare = replace(image, data=np.empty((0, 0)), mask=None, flags=None, uncertainty=None, psf=None)
    earlier = EarlierCoadd.of(image, source)
    thin = frame.variance[:: frame.shape[0] // 100 + 1, :: frame.shape[1] // 100 + 1]
    return MeasuredFrame(
        image=bare,
        stored=InMemory((frame.pixels, frame.variance, frame.flags)),
        shape=frame.shape,
        psf=frame.psf,
        fwhm=frame.fwhm,
        scale=frame.scale,
        noise=frame.scale * float(np.median(thin)) ** 0.5,
        background=CoarseBackground.of(measurements.background, frame),
        sources=_brightest(measurements.sources),
        flux_scale=exposure.flux_scale,
        has_given_background=measurements.options.background is not None,
        starless=starless,
        earlier=earlier,
        inputs=earlier.inputs if earlier else [(name, checksum_of(image))],
    )


def _with_cosmic_rays(frame: Frame, exposure: Exposure) -> Frame:
    """Return a frame with the sharp features that were repaired put back."""
    pixels, flags = (
        by_bands(frame.shape, each.__getitem__) for each in (frame.pixels, frame.flags)
    )
    for rows in bands(frame.shape):
        sharp = flags[rows] & (MASKED | bits(Flag.COSMIC_RAY)) == bits(Flag.COSMIC_RAY)
        if sharp.any():
            sky = measurements_of(exposure).background.on((rows, slice(0, frame.shape[1])))
            pixels[rows][sharp] = (exposure.data[rows][sharp] - sky[sharp]) / frame.scale
            flags[rows][sharp] = 0
    return replace(frame, pixels=pixels, flags=flags)


def _brightest(sources: Sources) -> Sources:
    columns: dict[str, Array] = vars(sources)
    return Sources(**{name: values[:KEPT_SOURCES].copy() for name, values in columns.items()})
