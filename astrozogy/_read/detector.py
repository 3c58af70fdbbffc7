"""What a header says of the detector: gain, read noise, saturation and overscan."""

import re

import numpy as np
from astropy import units as u
from astropy.io.fits import Header

from astrozogy._common.arrays import Array, Box, frame_array
from astrozogy._common.statistics import robust_rms
from astrozogy._read.dates import exposure_time
from astrozogy._read.headers import keywords, positive, text
from astrozogy._read.units import counting_of

# EGAIN comes first, because cameras that write it use GAIN for the amplifier's setting.
GAIN = keywords(
    "EGAIN, GAIN, CCDGAIN, ATODGAIN, ADCGAIN, DETGAIN, EPERDN, EPADU, CONAD, CELL.GAIN, "
    "ESO DET OUT1 CONAD, GAINA, GAIN1"
)
EFFECTIVE_GAIN = keywords("EFFGAIN, GAINEFF")
READ_NOISE = keywords(
    "RDNOISE, READNOIS, READNOI, READNOISE, READ_NOISE, RON, RONOISE, RNOISE, ENOISE, CCDRON, "
    "READNSE, READNSEA, READNSEC, RDNOISEA, CELL.READNOISE, ESO DET OUT1 RON"
)
SATURATION = keywords(
    "SATURATE, SATLEVEL, SATURVAL, SATURATION, SATURAT, SAT_LEVEL, SATLEV, SATUR, "
    "CELL.SATURATION, SATURATA, MAXLIN"
)
SECTIONS = ("DATASEC", "TRIMSEC", "BIASSEC")
_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")
#: The columns over which the sky beside a strip is taken; more than a BIASSEC leaves as a gap.
_SKY_COLUMNS = 32
#: A strip lies this many times further below the sky than the sky changes over those columns.
_STEP_OVER_SLOPE = 5.0
#: So many rows give medians far finer than the noise.
_SAMPLE_ROWS = 256


def _is_stack(header: Header) -> bool:
    """Tell whether SWarp wrote the cards, which then hold for the pixels whatever their unit."""
    return "COMBINET" in header


def gain(header: Header, unit: u.UnitBase) -> float | None:
    """Return the electrons per unit of the data."""
    if effective := positive(header, EFFECTIVE_GAIN + (("GAIN",) if _is_stack(header) else ())):
        return effective
    if not (counting := counting_of(unit)):
        return None
    per_count = 1.0 if counting.electrons else positive(header, GAIN)
    seconds = exposure_time(header) if counting.per_second else 1.0
    return per_count * seconds if per_count and seconds else None


def saturation(header: Header, unit: u.UnitBase) -> float | None:
    """Return the level at which pixels saturate, in the data's unit."""
    level, counting = positive(header, SATURATION), counting_of(unit)
    if level is None or _is_stack(header):
        return level
    if counting is None:
        return None
    # Where GAIN still describes the raw counts, so does the level beside it.
    return level * (positive(header, GAIN) or 1.0) if counting.electrons else level


def overscan(data: Array, header: Header) -> Array | None:
    """Return a mask of the strips along the edges that saw no light, if there are any.

    Trimming and binning often leave the cards of `SECTIONS` as they were. So a strip is masked only
    if its pixels agree with them.
    """
    mask = None
    for keyword in SECTIONS:
        if (box := _section(text(header, keyword), data.shape)) is None:
            continue
        for axis, flipped, width in _margins(box, data.shape, is_bias=keyword == "BIASSEC"):
            if width and _is_overscan(_from_edge(data, axis, flipped), width):
                mask = frame_array(data.shape, bool) if mask is None else mask
                _from_edge(mask, axis, flipped)[:, :width] = True
    return mask


def _section(spelling: str, shape: tuple[int, ...]) -> Box | None:
    """Return the box of an IRAF section, if it lies on the image."""
    if not (match := _SECTION.fullmatch(spelling.replace(" ", ""))):
        return None
    x1, x2, y1, y2 = map(int, match.groups())
    rows, columns = slice(min(y1, y2) - 1, max(y1, y2)), slice(min(x1, x2) - 1, max(x1, x2))
    fits = (
        min(rows.start, columns.start) >= 0 and rows.stop <= shape[0] and columns.stop <= shape[1]
    )
    return (rows, columns) if fits else None


def _margins(box: Box, shape: tuple[int, ...], is_bias: bool) -> list[tuple[int, bool, int]]:
    """Return the axis, the end and the width of each strip that a section implies."""
    margins = []
    for axis, (side, size) in enumerate(zip(box, shape, strict=True)):
        low, high = (side.stop, size - side.start) if is_bias else (side.start, size - side.stop)
        margins += [(axis, False, low), (axis, True, high)]
    return [margin for margin in margins if margin[2] < shape[margin[0]] / 2]


def _from_edge(image: Array, axis: int, flipped: bool) -> Array:
    """Return a view whose columns count inwards from one edge."""
    view = image if axis == 1 else image.T
    return view[:, ::-1] if flipped else view


def _is_overscan(view: Array, width: int) -> bool:
    """Tell whether the first columns lie a sharp step, of more than the noise, below the sky."""
    sample = view[:: 1 + len(view) // _SAMPLE_ROWS, : width + 2 * _SKY_COLUMNS].astype(float)
    parts = [
        part[np.isfinite(part)] for part in np.split(sample, [width, width + _SKY_COLUMNS], axis=1)
    ]
    if not all(part.size for part in parts):
        return False
    strip, near, far = (np.median(part) for part in parts)
    noise = robust_rms(parts[0] - strip)
    return bool(near - strip > max(noise, _STEP_OVER_SLOPE * abs(far - near)))
