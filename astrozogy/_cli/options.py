"""From parsed arguments to those of the package's classes and functions."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import astrozogy
from astrozogy._common.errors import InputError, MissingExtraError, warn
from astrozogy._read.folders import frame_file, paths_among, with_cards, with_folders_opened
from astrozogy._read.sources import read_image

_EXPOSURE_FILES = ("psf", "mask", "uncertainty", "weight", "bias", "dark", "flat")
_EXPOSURE = (*_EXPOSURE_FILES, "gain", "read_noise", "saturation", "background", "zero_point")
_METHOD = (
    *("registration", "grid", "plugins", "flux_ratio", "astrometric_rms", "refine", "reject"),
    *("catalog", "band", "color"),
)
#: How long a scheduler has to answer.
CONNECT_SECONDS = 10


def given(arguments: Namespace, *names: str, prefix: str = "") -> dict[str, Any]:
    """Return those of the named options that the command has, and that have a value."""
    values = {name: getattr(arguments, prefix + name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def other_inputs(arguments: Namespace) -> list[Any]:
    """Return every file that the command reads, but for the images of a series."""
    names = ["new", "reference", "catalog", "targets", *_EXPOSURE_FILES]
    names += [f"reference_{name}" for name in _EXPOSURE_FILES]
    return list(paths_among(given(arguments, *names).values()))


def images_of(arguments: Namespace) -> list[Any]:
    """Return the images of a series: those named and those of folders, as --where chooses."""
    where = dict(arguments.where or ())
    if len(where) < len(set(arguments.where or ())):
        raise InputError("--where gives two values for one card, and no frame has both. Give one.")
    images = with_folders_opened(arguments.images, where, other_inputs(arguments))
    if where:
        listed = set(images)
        named = [frame_file(path) for path in arguments.images if path in listed]
        unwanted = {file.path for file in named} - {file.path for file in with_cards(named, where)}
        images = [path for path in images if path not in unwanted]
    return images


def method_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of a subtraction or of a coadd."""
    return given(arguments, *_METHOD, "workers", "tile_size") | {"progress": True}


def exposure_options(arguments: Namespace, prefix: str = "") -> dict[str, Any]:
    """Return what was stated about the new image or, with a prefix, the reference."""
    return given(arguments, *_EXPOSURE, prefix=prefix)


def series_options(arguments: Namespace, executor: Any) -> dict[str, Any]:
    """Return the options of a coadd, a search or a light curve."""
    shared = {"exposure": exposure_options(arguments), "executor": executor}
    return method_options(arguments) | given(arguments, "threshold", "recenter") | shared


def reference_of(arguments: Namespace) -> Any:
    """Return the reference as an exposure, or None if the series is to be its own."""
    stated = exposure_options(arguments, "reference_")
    if arguments.reference is not None:
        return astrozogy.Exposure(arguments.reference, **stated)
    for name in stated:
        flag = arguments.flags[f"reference_{name}"]
        raise InputError(f"{flag} describes a reference. Give --reference, or leave it out.")
    return None


def subtraction_of(arguments: Namespace) -> Any:
    """Return the subtraction of the pair of images that was named."""
    stated = exposure_options(arguments), exposure_options(arguments, "reference_")
    with ThreadPoolExecutor(1) as reader:
        images = reader.map(read_image, [arguments.new, arguments.reference])
        # SciPy and numba load here, while the files are being read.
        from astrozogy import Exposure, ProperSubtraction

    # A subtraction frees an image's frames as soon as it can, unless it was given an Exposure.
    new, reference = (
        Exposure(image, **each) if each else image
        for image, each in zip(images, stated, strict=True)
    )
    return ProperSubtraction(new, reference, **method_options(arguments))


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Give a client of the Dask scheduler at an address, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingExtraError(
            "--scheduler needs Dask's distributed. Install it with `pip install distributed`."
        ) from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Check that it is running, and "
            "give its address as tcp://HOST:PORT."
        ) from error
    try:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. Waiting for one.")
        yield client
    finally:
        client.close()
