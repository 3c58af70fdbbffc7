"""The ``.psf`` files of PSFEx (Bertin 2011)."""

import os
import re
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.psf import PSF
from astrozogy._read.files import HDUKey, open_fits, split_extension
from astrozogy._read.stamps import as_stamp, interpolation

#: SExtractor's columns that are positions in pixels.
_PIXEL_POSITION = re.compile(r"([XY])(WIN|PEAK|PSF|MODEL)?_IMAGE(_DBL)?")


@dataclass(frozen=True, eq=False)
class PolynomialPSF(PSF):
    """The sum over k of basis[k] X^i Y^j, with (X, Y) = ((x, y) - origin) / scale."""

    #: (terms, side, side), on the image's pixels.
    basis: Array
    #: (terms, 2): i and j.
    powers: Array
    #: In 0-based pixels.
    origin: Array
    scale: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "varies", len(self.basis) > 1)

    def at(self, x: float, y: float) -> Array:
        """Return the sum at a position."""
        terms = np.prod(((np.array([x, y]) - self.origin) / self.scale) ** self.powers, axis=1)
        stamp = np.tensordot(terms, self.basis, 1)
        return stamp / stamp.sum()


def read_psfex(path: str | os.PathLike[str], detector: tuple[int, int] = (0, 1)) -> PSF:
    """Return the model in a PSFEx file: that of an `Image.detector`, or as in ``file.psf[2]``."""
    file, key = split_extension(path)
    with open_fits(file) as hdus:
        return psfex_model(hdus, key, file.name, detector)


def psfex_model(hdus: Any, key: HDUKey | None, name: str, detector: tuple[int, int]) -> PSF:
    """Return the model in an open PSFEx file, which has a table for each detector of its image."""
    tables = [hdu for hdu in (hdus if key is None else [hdus[key]]) if hdu.name == "PSF_DATA"]
    place, count = detector if len(tables) > 1 else (0, 1)
    if len(tables) != count:
        raise InputError(
            f"{name} holds {len(tables)} PSFEx models. Pass a .psf file with one, or choose one "
            f"as in '{name}[1]'."
        )
    header, samples = tables[place].header, np.array(tables[place].data["PSF_MASK"][0], float)
    samples = samples.reshape(-1, header["PSFAXIS2"], header["PSFAXIS1"])
    # The samples are PSF_SAMP pixels apart about number size // 2. They need no binning.
    radius = int((max(samples.shape[1:]) - 1) // 2 * header["PSF_SAMP"])
    offsets = np.arange(-radius, radius + 1) / header["PSF_SAMP"]
    rows, columns = (interpolation(size, size // 2 + offsets) for size in samples.shape[1:])
    basis = rows @ samples @ columns.T
    as_stamp(basis[0], name)
    if len(basis) == 1:
        return PolynomialPSF(basis, np.zeros((1, 2)), np.zeros(2), np.ones(2))
    return _polynomial(basis, header, name)


def _polynomial(basis: Array, header: Any, name: str) -> PolynomialPSF:
    """Return the model whose terms are powers of (variable - POLZERO) / POLSCAL.

    The first variable's power runs fastest, and the powers in each group sum to its POLDEG at most.
    """
    numbers = range(1, header["POLNAXIS"] + 1)
    variables = [header[f"POLNAME{n}"] for n in numbers]
    axes = ["XY".index(m[1]) for each in variables if (m := _PIXEL_POSITION.fullmatch(each))]
    if len(set(axes)) != len(variables):
        raise InputError(
            f"The PSF in {name} depends on {', '.join(variables)}, and not only on pixel "
            "positions. Run PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE."
        )
    groups = np.array([header.get(f"POLGRP{n}", 1) for n in numbers])
    degrees = [header[f"POLDEG{group}"] for group in groups]
    terms = np.array(list(product(*(range(degree + 1) for degree in degrees[::-1]))))[:, ::-1]
    terms = terms[(terms @ (groups[:, None] == groups) <= degrees).all(axis=1)]
    powers, origin, scale = np.zeros((len(basis), 2)), np.zeros(2), np.ones(2)
    powers[:, axes] = terms
    # SExtractor counts pixels from 1.
    origin[axes] = [header[f"POLZERO{n}"] - 1 for n in numbers]
    scale[axes] = [header[f"POLSCAL{n}"] for n in numbers]
    return PolynomialPSF(basis, powers, origin, scale)
