"""The files that a search keeps for each image.

The table is written last, and records the sizes of the others. So a valid table means that the
image is finished.
"""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from astrozogy._common.arrays import Array
from astrozogy._common.errors import kept_warnings, warn
from astrozogy._show.pictures import triplets, worth_showing
from astrozogy._subtract.diagnostics import described
from astrozogy._subtract.proper_subtraction import ProperSubtraction, job_of
from astrozogy._survey.search.fingerprints import file_state, fingerprint
from astrozogy._survey.search.mapping import ProductMapping
from astrozogy._survey.series import Epoch, Subtractor, mjd_of
from astrozogy._write.files import whole_file
from astrozogy._write.tables import write_table

#: Cutouts are kept for so many of each image's candidates.
CUTOUTS_PER_IMAGE = 100
#: The residuals of so many catalogue stars are kept for the report.
KEPT_RESIDUALS = 200
_UNFINISHED = re.compile(
    r"\.partial-.*(-[0-9a-f]{10}\.(fits|ecsv|npy)|(candidates|images|objects)\.ecsv)"
)


@dataclass(frozen=True)
class ImageFiles:
    """Where the results of one image are."""

    products: Path
    candidates: Path
    cutouts: Path

    @classmethod
    def of(cls, epoch: Epoch, folder: Path) -> "ImageFiles":
        """Return files whose names depend on the image's whole path, and on no other image."""
        origin = epoch.origin
        stem = re.sub(r"\.(fits?|fts|fz|gz|bz2)\b", "", Path(origin).name, flags=re.IGNORECASE)
        stem = re.sub(r"[^\w.+-]+", "_", stem).strip("._")[:60]
        label = f"{stem}-{hashlib.sha256(os.fsencode(origin)).hexdigest()[:10]}"
        return cls(*(folder / f"{label}.{ending}" for ending in ("fits", "ecsv", "npy")))

    def finished(self, epoch: Epoch, settings: str) -> QTable | None:
        """Return the candidates if they are whole, and of this very image with these settings."""
        try:
            table = QTable.read(self.candidates.read_text("utf-8"), format="ascii.ecsv")
            resume = table.meta["resume"]
            whole = resume["sizes"] == self._sizes() and resume["rows"] == len(table)
            if not whole or resume["settings"] != settings:
                return None
        except Exception:
            return None
        untouched = isinstance(epoch.source, str) and resume["state"] == file_state(epoch.source)
        return table if untouched or resume["input"] == content_digest(epoch) else None

    def write(
        self, epoch: Epoch, subtractor: Subtractor, threshold: float, settings: str
    ) -> QTable:
        """Subtract an image and write its files. Return its candidates, as `finished` will."""
        # Taken before reading, so that an image still being copied is done again next time.
        state = file_state(epoch.source) if isinstance(epoch.source, str) else []
        resume: dict[str, Any] = {
            "settings": settings,
            "state": state,
            "input": content_digest(epoch),
        }
        if state or not isinstance(epoch.source, str):
            for outdated in (self.candidates, self.products, self.cutouts):
                outdated.unlink(missing_ok=True)
        with kept_warnings() as messages:
            subtraction = subtractor(epoch)
            table = _with_positions(subtraction, subtraction.find_candidates(threshold))
            subtraction.write(self.products, overwrite=True)
            table.meta |= _metadata(subtraction) | {"warnings": list(dict.fromkeys(messages))}
        with whole_file(self.cutouts, overwrite=True) as partial:
            shown = table[worth_showing(table, CUTOUTS_PER_IMAGE)]
            np.save(partial, triplets(job_of(subtraction).view(), shown))
        table.meta["resume"] = resume | {"sizes": self._sizes(), "rows": len(table)}
        write_table(table, self.candidates, overwrite=True)
        for message in messages:
            warn(message)
        return table

    def cutouts_at(self, table: QTable, x: float, y: float) -> Array | None:
        """Return the cutouts of the image's candidate at a position, if they were kept."""
        kept = worth_showing(table, CUTOUTS_PER_IMAGE)
        (places,) = np.nonzero((table["x"][kept] == x) & (table["y"][kept] == y))
        return np.load(self.cutouts)[places[0]] if len(places) else None

    def _sizes(self) -> list[int]:
        return [path.stat().st_size for path in (self.products, self.cutouts)]


def remove_unfinished(folder: Path) -> None:
    """Remove the hidden files that a killed search or worker was writing."""
    for path in folder.glob(".partial-*"):
        if _UNFINISHED.fullmatch(path.name):
            with suppress(OSError):
                path.unlink()


def content_digest(epoch: Epoch) -> str:
    """Return a digest of an image."""
    return fingerprint(epoch.origin if isinstance(epoch.source, str) else epoch)


def _with_positions(subtraction: ProperSubtraction, table: QTable) -> QTable:
    """Add the flux ratio at each candidate, and where it lies on the reference and the image."""
    outcome = job_of(subtraction).outcome
    on_image, on_reference = outcome.pair.registrations
    table["scale"] = outcome.flux_ratio_at(np.asarray(table["x"]), np.asarray(table["y"]))
    table["reference_x"], table["reference_y"] = on_reference(table["x"], table["y"])
    table["detector_x"], table["detector_y"] = on_image(table["x"], table["y"])
    return table


def _metadata(subtraction: ProperSubtraction) -> dict[str, Any]:
    """Return the metadata of an image's table."""
    diagnostics, outcome = subtraction.diagnostics, job_of(subtraction).outcome
    pair = outcome.pair
    rows, columns = pair.frames[0].shape
    # The size of one of the products' pixels, in the reference's pixels.
    x, y = pair.registrations[1]([columns / 2, columns / 2 + 1], rows / 2)
    pixel_size = np.nan_to_num(np.hypot(*np.diff([x, y]).ravel()), nan=1.0)
    facts = {
        "mjd": mjd_of(subtraction),
        "scale": pair.raw_ratio,
        "fwhm": float(diagnostics.fwhm_difference * pixel_size),
        "scatter": float(diagnostics.scatter),
        "limiting_flux": float(diagnostics.limiting_flux.value),
        "diagnostics": [list(line) for line in described(diagnostics).items()],
        "zero_point": float(diagnostics.zero_point),
        "zero_point_err": float(diagnostics.zero_point_err),
        "band": diagnostics.band,
        "placement": ProductMapping.of(outcome).as_lists(),
    }
    if (stars := diagnostics.catalog_stars) is not None:
        kept = [stars[name][:KEPT_RESIDUALS] for name in ("catalog_mag", "residual", "used")]
        facts["residuals"] = np.array(kept, float).round(4).tolist()
    return facts
