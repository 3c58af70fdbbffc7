"""Where frames wait between the steps: in memory if they came from there, else in scratch files."""

import shutil
import tempfile
import weakref
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from astrozogy._common.arrays import Array, Shape, memory_limit
from astrozogy._common.errors import FileError
from astrozogy._common.frame import Frame

#: The share of the memory limit that waiting frames may take.
MEMORY_SHARE = 0.3
#: Enough for the nodes of a series' reference, whose frames are added several times.
KEPT_STAMPS = 1024

FrameArrays = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class InMemory:
    """A frame's pixels, variance and flags."""

    planes: FrameArrays


class OnDisk:
    """The same in a scratch file, which is open only while they are in use."""

    def __init__(self, planes: FrameArrays) -> None:
        self._shape: Shape = planes[0].shape
        try:
            folder = tempfile.mkdtemp(prefix="astrozogy-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self._path = Path(folder, "frame")
            with self._path.open("wb") as file:
                for plane, dtype in zip(planes, (np.float32, np.float32, np.uint8), strict=True):
                    file.write(np.ascontiguousarray(plane, dtype).data)
        except OSError as error:
            raise FileError(
                f"A frame cannot be kept in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR "
                "to a folder with room for 9 bytes for each pixel of each frame."
            ) from error

    @property
    def planes(self) -> FrameArrays:
        """The pixels, variance and flags, mapped from the file."""
        content = np.asarray(np.memmap(self._path, np.uint8, "r"))
        end = 8 * self._shape[0] * self._shape[1]
        pixels, variance = content[:end].view(np.float32).reshape(2, *self._shape)
        return pixels, variance, content[end:].reshape(self._shape)

    def __reduce__(self) -> tuple[type[InMemory], tuple[FrameArrays]]:
        # The file goes with this object, so a copy needs the values.
        return InMemory, (self.planes,)


Stored = InMemory | OnDisk


class StampCache:
    """The latest PSF stamps of a coadd's frames, each of which takes a resampling to make."""

    def __init__(self) -> None:
        self.at = lru_cache(KEPT_STAMPS)(lambda psf, x, y: psf.at(x, y).astype(np.float32))

    def __reduce__(self) -> tuple[type["StampCache"], tuple[()]]:
        return StampCache, ()


class FrameStore:
    """Keeps frames, and counts the memory that they take."""

    def __init__(self) -> None:
        self.stamps = StampCache()
        self._kept: weakref.WeakSet[InMemory] = weakref.WeakSet()

    def keep(self, frame: Frame, *, in_memory: bool) -> Stored:
        """Keep a frame's arrays, in memory only if that is wanted and there is room."""
        planes = frame.pixels, frame.variance, frame.flags
        held = [planes, *(each.planes for each in self._kept)]
        size = sum(plane.nbytes for each in held for plane in each)
        if not in_memory or size > MEMORY_SHARE * memory_limit():
            return OnDisk(planes)
        self._kept.add(stored := InMemory(planes))
        return stored
