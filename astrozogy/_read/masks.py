"""Bad pixels from masks whose bits may also mark harmless things."""

import numpy as np
from astropy.io.fits import Header

from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._common.statistics import robust_rms
from astrozogy._read.instruments import instrument_of
from astrozogy._read.pixels import by_bands

#: The side of the central square on which planes of unknown meaning are judged.
_SAMPLE_SIDE = 1024
#: Defects never cover this share of a working detector.
_WIDE_SHARE = 1 / 3
#: Pixels whose noise is within this factor of the others' are working.
_NOISE_FACTOR = 2.0
#: A star is a peak with all four neighbours this many sigmas up, which a cosmic ray seldom is.
_STAR_SIGMAS = 4.0
#: A plane that covers so many stars, and misses at most this share as many, marks detections.
_FEWEST_STARS, _MISSED_SHARE = 3, 0.25
#: A mask of ones and zeros that hides this share is more likely to be inverted than meant.
_INVERTED_SHARE = 0.9


def union(*masks: Array | None) -> Array | None:
    """Return where any of the masks is set, without a copy if there is only one."""
    given = [mask for mask in masks if mask is not None]
    if len(given) < 2:
        return given[0] if given else None
    return by_bands(given[0].shape, lambda rows: np.any([mask[rows] for mask in given], axis=0))


def bad_pixels(mask: Array, data: Array, header: Header, name: str) -> Array:
    """Return where a mask of any type marks a pixel as bad."""
    if mask.dtype.kind == "b":
        return mask
    planes = mask if mask.dtype.kind in "iu" else _as_integers(mask)
    if (bad := instrument_of(header).bad_mask_bits(header)) is None:
        bad = ~_harmless_bits(planes, data, name)
    bits = np.array(bad % 2**64, np.uint64).astype(planes.dtype)
    return by_bands(planes.shape, lambda rows: planes[rows] & bits != 0)


def _as_integers(mask: Array) -> Array:
    """Return the bits of a floating-point mask. A fraction, as resampling leaves, has them all.

    So has NaN, unless it takes the place of zero, as it does where a mask's BLANK was 0.
    """
    sample = mask[:: 1 + len(mask) // _SAMPLE_SIDE]
    for_nan = 0 if np.isnan(sample).mean() > 0.5 and not (sample == 0).any() else -1

    def bits(rows: slice) -> Array:
        values = np.nan_to_num(mask[rows], nan=for_nan)
        is_whole = (values == np.rint(values)) & (abs(values) < 2**31)
        return np.where(is_whole, values, -1).astype(np.int32)

    return by_bands(mask.shape, bits)


def _harmless_bits(mask: Array, data: Array, name: str) -> int:
    """Return the planes that lie on every star, or on much of an image whose noise is normal."""
    centre = tuple(
        slice(max(0, (n - _SAMPLE_SIDE) // 2), (n + _SAMPLE_SIDE) // 2) for n in data.shape
    )
    planes = mask[centre].astype(f"u{mask.itemsize}")
    present = int(np.bitwise_or.reduce(planes, axis=None))
    if present <= 1:
        if _INVERTED_SHARE < np.mean(mask[:: 1 + len(mask) // _SAMPLE_SIDE] != 0) < 1:
            warn(f"The mask of {name} hides nearly all of it. If 1 means good there, invert it.")
        return 0
    with np.errstate(all="ignore"):
        pixels = data[centre].astype(float)
        differences = np.abs(np.diff(pixels, axis=1, append=np.nan))
        stars = _star_peaks(pixels, _noise(differences))
    harmless = 0
    for bit in (1 << place for place in range(present.bit_length()) if present >> place & 1):
        plane = planes & bit != 0
        if _marks_stars(plane, stars):
            harmless |= bit
        elif plane.mean() > _WIDE_SHARE and _has_normal_noise(differences, plane):
            harmless |= bit
            if not plane.all():
                warn(
                    f"Bit {bit} of the mask of {name} covers {plane.mean():.0%} of it, where the "
                    "pixels look sound, so it is ignored. To exclude them, pass a boolean mask."
                )
    return harmless


def _marks_stars(plane: Array, stars: Array) -> bool:
    """Tell whether a bit plane covers nearly all of the peaks that `stars` marks."""
    covered, missed = np.sum(stars & plane), np.sum(stars & ~plane)
    # A noisy dead amplifier is full of peaks too, but it leaves the stars elsewhere uncovered.
    allowed = _FEWEST_STARS - 1 if plane.mean() > _WIDE_SHARE else _MISSED_SHARE * covered
    return bool(covered >= _FEWEST_STARS and missed <= allowed)


def _noise(differences: Array) -> float:
    """Return the sigma of pixels from differences of neighbours, which have twice the variance."""
    differences = differences[np.isfinite(differences)]
    return (
        robust_rms(differences[:: 1 + differences.size // 2**16]) / 2**0.5
        if differences.size
        else 0.0
    )


def _has_normal_noise(differences: Array, plane: Array) -> bool:
    inside, outside = _noise(differences[plane]), _noise(differences[~plane])
    return inside > 0 and (not outside or 1 / _NOISE_FACTOR < inside / outside < _NOISE_FACTOR)


def _star_peaks(pixels: Array, noise: float) -> Array:
    """Return a mask of the local maxima whose four neighbours are all well above the sky."""
    peaks = np.zeros(pixels.shape, bool)
    sample = pixels[::2, ::2][np.isfinite(pixels[::2, ::2])]
    if sample.size:
        around = [pixels[:-2, 1:-1], pixels[2:, 1:-1], pixels[1:-1, :-2], pixels[1:-1, 2:]]
        raised = np.minimum.reduce(around) > np.median(sample) + _STAR_SIGMAS * noise
        # A flat top is no peak, so the plane of saturation is never taken for detections.
        peaks[1:-1, 1:-1] = raised & (pixels[1:-1, 1:-1] > np.maximum.reduce(around))
    return peaks
