"""The frames in a folder, chosen by their headers."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from astropy.io import fits

from astrozogy._common.arrays import Array
from astrozogy._common.errors import FileError, InputError, warn
from astrozogy._read.files import is_path, split_extension
from astrozogy._read.headers import as_number, keywords, merged, quietly, text, value_of
from astrozogy._read.world import read_wcs

FRAME_TYPE = keywords("IMAGETYP, OBSTYPE, IMGTYPE, FRAMETYP, FRAME, EXPTYPE, DATA-TYP")
FILTER = keywords("FILTER, FILTNAME, FILTERS, FILTNAM1, FILTER1, FILTER2, BAND")
FIELD = keywords("OBJECT, TARGNAME, TARGET, FIELD, FIELDID")
#: Single frames of another filter or field are left out, if the main group has at least so many.
LEAST_MAIN_GROUP = 3
#: Pointings are compared to one part in so many of a frame's radius.
_POINTING_STEPS = 20

_TYPE_WORDS = {"bias": "bias|zero|offset", "dark": "dark", "flat": "flat"}
#: The whole of a name such as "Dome flat V" or "master_dark_300s", but not of "Dark Shark", once
#: each run of digits and separators is one underscore.
_NAME = r"(master|dome|sky|twilight|twi|_)*({})(s|_?field|_?frame)?[a-z]?(_[a-z]{{0,3}})*"
_ENDING = re.compile(r"\.(fits?|fts|img)(\.\w+)?$", re.IGNORECASE)
_COMPANION = re.compile(r"[._-](weight|wt|wht|mask|flag|noise|rms|psf)s?$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class FrameFile:
    """A file, with the header of its first image. That is None if it cannot be read."""

    path: str
    header: fits.Header | None

    @property
    def stem(self) -> str:
        """The file's name without its ending."""
        return _ENDING.sub("", Path(self.path).name)

    @property
    def frame_type(self) -> str:
        """``bias``, ``dark``, ``flat`` or ``science``."""
        header = self.header or fits.Header()
        stated = text(header, *FRAME_TYPE).lower()
        names = [text(header, "OBJECT").lower(), "" if stated else self.stem.lower()]
        for kind, words in _TYPE_WORDS.items():
            if re.search(words, stated):
                return kind
        for kind, words in _TYPE_WORDS.items():
            if any(_is_named(name, words) for name in names):
                return kind
        return "science"

    def card(self, names: tuple[str, ...]) -> tuple[str, str] | None:
        """Return the first of these cards that has a value, as keyword and text."""
        return first_card(self.header or fits.Header(), names)


def first_card(header: fits.Header, names: tuple[str, ...]) -> tuple[str, str] | None:
    """Return the first of these cards that has a value, as keyword and text."""
    for keyword in names:
        if isinstance(value := value_of(header, keyword), str | int) and str(value).strip():
            return keyword, str(value).strip()
    return None


def _is_named(name: str, words: str) -> bool:
    return bool(re.fullmatch(_NAME.format(words), re.sub(r"[\W_\d]+", "_", name)))


def is_folder(source: Any) -> bool:
    """Return whether an input names a folder."""
    return is_path(source) and os.path.isdir(split_extension(source)[0])  # noqa: PTH112


def paths_among(values: Iterable[Any]) -> Iterator[str | os.PathLike[str]]:
    """Give the paths among arguments, and within those that are lists."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from paths_among(value)
        elif isinstance(value, str | os.PathLike):
            yield value


def files_in(folder: Any) -> list[FrameFile]:
    """Return the images of a folder in order of name.

    The products of this package are left out, but for the coadds of a folder that has nothing else.
    """
    folder = split_extension(folder)[0]
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise FileError(f"The folder {folder} cannot be read: {error.strerror}.") from None
    files = [frame_file(path) for path in paths if _ENDING.search(path.name) and path.is_file()]
    files = [file for file in files if file.header is None or len(file.header)]
    products = [text(file.header or fits.Header(), "ZOGYTYPE") for file in files]
    wanted = "" if "" in products else "coadd"
    return [
        file
        for file, product in zip(files, products, strict=True)
        if product == wanted and not _COMPANION.search(file.stem)
    ]


def frame_file(path: Any) -> FrameFile:
    """Read the header of a file's first image, which is empty if the file holds none.

    The summary of an ImageFileCollection would not do: one faulty card stops it, and it does not
    look behind the empty primary header of a tile-compressed file.
    """
    try:
        with quietly(), fits.open(split_extension(path)[0], memmap=False) as hdus:
            images = (hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2)
            hdu = next(images, None)
            header = fits.Header() if hdu is None else merged(hdu.header, hdus[0].header)
    except Exception:
        header = None  # Whoever reads its pixels says what is wrong with it.
    return FrameFile(os.fsdecode(path), header)


def frames_in(
    folder: Any, where: Mapping[str, str] | None = None, besides: Iterable[Any] = ()
) -> list[str]:
    """Return the science frames of a folder, which must be of one filter and one field.

    Parameters
    ----------
    folder : path
    where : dict, optional
        The values that header cards must have.
    besides : iterable, optional
        Inputs with another role, such as the reference, which may lie in the same folder.
    """
    taken = {os.path.realpath(split_extension(path)[0]) for path in paths_among(besides)}
    files = [file for file in files_in(folder) if os.path.realpath(file.path) not in taken]
    science = [file for file in files if file.frame_type == "science"]
    if not science:
        content = "only calibration frames" if files else "no FITS images"
        raise InputError(
            f"The folder {folder} holds {content}. Name the one with the science frames."
        )
    chosen = with_cards(science, where or {})
    odd = _odd_frames([file for file in chosen if file.header is not None], folder)
    return [file.path for file in chosen if file not in odd]


def with_folders_opened(
    sources: Iterable[Any], where: Mapping[str, str] | None = None, besides: Iterable[Any] = ()
) -> list[Any]:
    """Return inputs with the science frames of each folder in its place; see `frames_in`."""
    besides = list(besides)
    opened: list[Any] = []
    for source in sources:
        opened += frames_in(source, where, besides) if is_folder(source) else [source]
    return opened


def without_calibration(paths: Iterable[Any]) -> list[Any]:
    """Return the paths that are not those of bias, dark or flat frames."""
    return [path for path in paths if frame_file(path).frame_type == "science"]


def with_cards(files: list[FrameFile], where: Mapping[str, str]) -> list[FrameFile]:
    """Return the files whose cards have given values, and those that cannot be read."""
    for keyword, wanted in where.items():
        values = {file: value_of(file.header, keyword) for file in files if file.header is not None}
        # The filters r and R differ, so case counts wherever some frame has it as given.
        exact = {file for file, value in values.items() if str(value).strip() == wanted}
        chosen = exact or {file for file, value in values.items() if _equals(value, wanted)}
        if values and not chosen:
            found = Counter(str(value).strip() for value in values.values() if value is not None)
            content = ", ".join(f"{value} ({count})" for value, count in found.most_common(10))
            remedy = f"Choose from {content}" if found else "None has that card. Check its spelling"
            raise InputError(f"No frame has {keyword} = {wanted}. {remedy}.")
        files = [file for file in files if file in chosen or file.header is None]
    return files


def _equals(value: Any, wanted: str) -> bool:
    if isinstance(value, bool):
        return wanted.lower() in (("t", "true") if value else ("f", "false"))
    if isinstance(value, str):
        return value.strip().lower() == wanted.strip().lower()
    return value is not None and as_number(value) == as_number(wanted)


def _odd_frames(files: list[FrameFile], folder: Any) -> list[FrameFile]:
    """Return the lone frames of another filter or field, and refuse larger groups of them."""
    filters = _with_default([card and card[1] for card in (file.card(FILTER) for file in files)])
    groups: dict[Any, list[FrameFile]] = {}
    for file, key in zip(files, zip(filters, _fields(files), strict=True), strict=True):
        groups.setdefault(key, []).append(file)
    if len(groups) < 2:
        return []
    largest, *others = ordered = sorted(groups.values(), key=len, reverse=True)
    labels = _labels(ordered)
    if len(largest) >= LEAST_MAIN_GROUP and len(others[0]) == 1:
        for (odd,), label in zip(others, labels[1:], strict=True):
            differs = f"{_as_text(label)}, and most have {_as_text(labels[0])}" if label else ""
            warn(f"Left out {Path(odd.path).name}: it has {differs or 'another pointing'}.")
        return [odd for (odd,) in others]
    listed = "; ".join(
        f"{len(group)} with {_as_text(label) or 'the pointing of ' + Path(group[0].path).name}"
        for group, label in zip(ordered, labels, strict=True)
    )
    remedy = "Name the files of one of them"
    if labels.count(labels[0]) == 1 and labels[0]:
        cards = ", ".join(f"{keyword}={value!r}" for keyword, value in labels[0].items())
        remedy = f"Choose one, as with ImageFileCollection(folder).filter({cards})"
    raise InputError(
        f"The folder {folder} holds frames of several filters or fields: {listed}. {remedy}."
    )


def _labels(groups: list[list[FrameFile]]) -> list[dict[str, str]]:
    """Return for each group the cards of filter and field, if they differ between groups."""
    labels: list[dict[str, str]] = [{} for _ in groups]
    for names in (FILTER, FIELD):
        cards = [Counter(f.card(names) for f in group).most_common(1)[0][0] for group in groups]
        for label, card in zip(labels, cards, strict=True):
            if card and len(set(cards)) > 1:
                label[card[0]] = card[1]
    return labels


def _as_text(label: dict[str, str]) -> str:
    return " and ".join(f"{keyword} = {value}" for keyword, value in label.items())


def _with_default(labels: list[Any]) -> list[Any]:
    """Give the most frequent label to the frames that have none."""
    known = Counter(label for label in labels if label is not None)
    mode = max(known, key=known.__getitem__, default=None)
    return [mode if label is None else label for label in labels]


def _fields(files: list[FrameFile]) -> list[Any]:
    """Return a label for the field of each frame.

    Frames that overlap by their WCSs are one field. Any other frame may have no WCS or a wrong
    one, so it joins the frames with the same name of the target.
    """
    cards = [file.card(FIELD) for file in files]
    names = [card and re.sub(r"[\s_]+", "", card[1].lower()) for card in cards]
    if len(set(names)) == len(names):  # Names that count the frames say nothing of the field.
        names = [None] * len(files)
    pointings = _pointings(files)
    sizes = Counter(pointings)
    labels = [None if each is None or sizes[each] == 1 else each for each in pointings]
    by_name = {n: label for n, label in zip(names, labels, strict=True) if n and label is not None}
    return _with_default(
        [
            by_name.get(name, name) if label is None and name else label
            for name, label in zip(names, labels, strict=True)
        ]
    )


def _pointings(files: list[FrameFile]) -> list[int | None]:
    """Return a number shared by frames that overlap, in a chain, or None without a WCS."""
    from scipy.sparse.csgraph import connected_components

    circles = {
        n: circle
        for n, file in enumerate(files)
        if (circle := _bounding_circle(file.header)) is not None
    }
    if not circles:
        return [None] * len(files)
    # The frames of a long series nearly coincide, and comparing all pairs would take much memory.
    rows = np.array([[*centre, radius] for centre, radius in circles.values()])
    coarse = np.round(rows * _POINTING_STEPS / rows[:, 3].min())
    _, distinct, inverse = np.unique(coarse, axis=0, return_index=True, return_inverse=True)
    centres, radii = rows[distinct, :3], rows[distinct, 3]
    touching = centres @ centres.T > np.cos(radii[:, None] + radii)
    labels = connected_components(touching)[1][inverse.ravel()]
    numbers = dict(zip(circles, labels.tolist(), strict=True))
    return [numbers.get(n) for n in range(len(files))]


def _bounding_circle(header: fits.Header) -> tuple[Array, float] | None:
    """Return the unit vector to a frame's centre, and the angle to its corner in radians."""
    rows, columns = (int(as_number(value_of(header, f"NAXIS{axis}")) or 0) for axis in (2, 1))
    with quietly():
        if (wcs := read_wcs(header, (rows, columns), None)) is None:
            return None
        places = wcs.wcs_pix2world([[columns / 2, rows / 2], [0, 0]], 0)
    centre, corner = erfa.s2c(*np.radians(places[:, [wcs.wcs.lng, wcs.wcs.lat]].T))
    radius = float(np.linalg.norm(centre - corner))
    return (centre, radius) if radius > 0 else None
