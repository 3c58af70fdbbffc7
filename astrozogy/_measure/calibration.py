"""Everything that is known of an image before its stars are looked at."""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from astrozogy._common.arrays import Array, bands
from astrozogy._common.errors import InputError, warn
from astrozogy._measure.background.mesh import Surface
from astrozogy._measure.background.patches import PatchSample, bad_pixels
from astrozogy._measure.background.sky import measure_sky
from astrozogy._measure.background.variance import Variance, as_stated, model_variance
from astrozogy._measure.defects.bayer import BayerPattern, find_bayer_pattern
from astrozogy._measure.defects.borders import find_blank
from astrozogy._measure.defects.saturation import find_saturation
from astrozogy._measure.options import Options
from astrozogy._read.image import Image

#: Noise within this factor of one can be squared, and squared again, in float32.
SAFE_NOISE = 1e6


@dataclass(frozen=True, eq=False)
class Calibration:
    """An image's sky, noise and limits, in its own units. It takes little memory."""

    #: The caller's only if nothing at all was measured.
    sky: Surface
    variance: Variance
    saturation: float | None
    #: The pixels that saw no sky, if any, with each row packed into bits.
    blank: Array | None
    #: Whether to look for faults that nothing declares.
    repair: bool
    #: Whether the sky's offsets from line to line are ours to find.
    banded: bool = False
    pattern: BayerPattern | None = None

    def report(self, name: str) -> None:
        """Warn of whatever was found that the caller would not expect."""
        if self.variance.warning:
            warn(self.variance.warning)
        if self.pattern and self.pattern.is_bayer:
            warn(
                f"The pixels of {name} show a Bayer pattern, so it is a raw colour frame. Its "
                "colours were scaled to one broad band: fluxes are in no standard filter, and "
                "bright stars of unusual colour may not cancel. For photometry, first debayer it "
                "and keep one colour, or sum each 2 x 2 pixels."
            )

    @property
    def typical_noise(self) -> float:
        """The median standard deviation of the sky."""
        return self.variance.sky.typical**0.5

    @property
    def scale(self) -> float:
        """A power of two that brings the noise into the safe range of float32."""
        noise = self.typical_noise
        return 1.0 if 1 / SAFE_NOISE <= noise <= SAFE_NOISE else 2.0 ** round(np.log2(noise))


def calibrate(image: Image, options: Options, *, repair: bool) -> Calibration:
    """Measure what was not given. Without `repair`, whatever is stated is believed."""
    _require_good_pixels(image)
    saturation = image.saturation if options.saturation is None else options.saturation
    variance = None if repair else as_stated(image, options)
    if variance and options.background:
        return Calibration(options.background, variance, saturation, None, repair)

    patches = PatchSample.of(image)
    blank = find_blank(image, patches) if image.flags is None else None
    if blank is not None:
        image = replace(image, mask=blank if image.mask is None else blank | image.mask)
        patches, blank = patches.without(blank), np.packbits(blank, axis=1)
    raw = repair and image.flags is None and not options.background
    if pattern := find_bayer_pattern(patches, declared="BAYERPAT" in image.header) if raw else None:
        patches = patches.minus(pattern.sky)
    sky = measure_sky(patches)
    if repair and options.saturation is None and image.flags is None:
        saturation = find_saturation(image, patches)
    variance = variance or model_variance(
        image, options, patches, sky, saturation, repair=repair, patterned=pattern is not None
    )
    return Calibration(sky, variance, saturation, blank, repair, raw, pattern)


def _require_good_pixels(image: Image) -> None:
    def good(rows: slice) -> Array:
        return np.isfinite(image.data[rows]) & ~bad_pixels(image, itemgetter(rows))

    if not any(good(rows).any() for rows in bands(image.data.shape, 2**15)):
        raise InputError(
            f"All pixels of {image.name} are masked, not finite or of zero weight. "
            "Check its mask, in which True marks a bad pixel, and its uncertainty."
        )
