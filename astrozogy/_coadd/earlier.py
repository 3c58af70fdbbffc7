"""An input that is itself a coadd. R and P_R are sufficient, so it stands for all of its frames."""

import os
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._read.files import open_fits, split_extension
from astrozogy._read.headers import positive, text
from astrozogy._read.image import Image

KIND = "coadd"
COVERAGE = "COVERAGE"


def input_card(number: int) -> str:
    """Return the keyword that names an input, counting from one."""
    return f"IMCMB{number:03}" if number < 1000 else f"IMC{number:05}"


@dataclass(frozen=True, eq=False)
class Earlier:
    """What went into an earlier coadd."""

    frames: int
    names: list[str]
    #: The frames at each pixel, where that was kept.
    coverage: Array | None

    @classmethod
    def of(cls, image: Image, source: Any) -> "Earlier | None":
        """Return what an image says of its frames, if it is one of our coadds."""
        header = image.header
        if text(header, "ZOGYTYPE") != KIND:
            return None
        names = takewhile(bool, (text(header, input_card(number)) for number in count(1)))
        coverage = _coverage(source)
        whole = coverage is not None and coverage.shape == image.data.shape
        return cls(
            int(positive(header, ["NCOMBINE"]) or 1), list(names), coverage if whole else None
        )

    def frames_at(self, x: Array, y: Array) -> Any:
        """Return how many frames it has at positions of its own."""
        if self.coverage is None:
            return self.frames
        rows, columns = (
            np.rint(np.nan_to_num(place)).clip(0, side - 1).astype(int)
            for place, side in zip((y, x), self.coverage.shape, strict=True)
        )
        return self.coverage[rows, columns]


def _coverage(source: Any) -> Array | None:
    if not isinstance(source, str | bytes | os.PathLike):
        return source.coverage if hasattr(source, "_shares") else None
    with open_fits(split_extension(source)[0]) as hdus:
        return np.array(hdus[COVERAGE].data, np.int32) if COVERAGE in hdus else None
