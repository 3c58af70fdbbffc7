"""An input that is itself a coadd. R and P_R are sufficient, so it stands for all of its frames."""

import os
import zlib
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array, nearest_pixels
from astrozogy._common.coadds import coadd_of
from astrozogy._read.files import open_fits, split_extension
from astrozogy._read.headers import positive, text
from astrozogy._read.image import Image

KIND = "coadd"
COVERAGE = "COVERAGE"
#: A checksum is taken over about this many pixels along each side, which is quick.
CHECKSUM_SAMPLES = 64

#: An input's name and checksum.
Identity = tuple[str, str]


def input_cards(number: int) -> tuple[str, str]:
    """Return the keywords of an input's identity, counting from one."""
    if number < 1000:
        return f"IMCMB{number:03}", f"IMSUM{number:03}"
    return f"IMC{number:05}", f"IMS{number:05}"


def is_coadd(image: Image) -> bool:
    """Return whether an image is one of our coadds."""
    return text(image.header, "ZOGYTYPE") == KIND


def checksum_of(image: Image) -> str:
    """Return a checksum that identifies an image, under any name and in any type."""
    rows, columns = (side // CHECKSUM_SAMPLES + 1 for side in image.data.shape)
    return f"{zlib.crc32(image.data[::rows, ::columns].astype('<f8').tobytes()):08x}"


@dataclass(frozen=True, eq=False)
class EarlierCoadd:
    """What went into an earlier coadd."""

    frames: int
    inputs: list[Identity]
    #: The frames at each pixel, where that was kept.
    coverage: Array | None

    @classmethod
    def of(cls, image: Image, source: Any) -> "EarlierCoadd | None":
        """Return what an image says of its frames, if it is one of our coadds."""
        header = image.header
        if not is_coadd(image):
            return None
        keywords = takewhile(lambda pair: pair[0] in header, map(input_cards, count(1)))
        inputs = [(text(header, name), text(header, checksum)) for name, checksum in keywords]
        coverage = _coverage(source)
        if coverage is not None and coverage.shape != image.data.shape:
            coverage = None
        return cls(int(positive(header, ["NCOMBINE"]) or 1), inputs, coverage)

    def frames_at(self, x: Array, y: Array) -> Any:
        """Return how many frames it has at positions of its own."""
        if self.coverage is None:
            return self.frames
        return nearest_pixels(self.coverage, np.nan_to_num(x), np.nan_to_num(y))


def _coverage(source: Any) -> Array | None:
    if not isinstance(source, str | bytes | os.PathLike):
        return coadd.coverage if (coadd := coadd_of(source)) else None
    with open_fits(split_extension(source)[0]) as hdus:
        return np.array(hdus[COVERAGE].data, np.int32) if COVERAGE in hdus else None
