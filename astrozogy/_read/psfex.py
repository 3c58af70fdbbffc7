"""The ``.psf`` files of PSFEx (Bertin 2011)."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.errors import InputError
from astrozogy._common.psf import PSF
from astrozogy._read.files import HDUKey, open_fits, split_extension
from astrozogy._read.stamps import as_stamp

#: The half-width, in samples, of the Lanczos kernel that takes the model to the image's pixels.
_LOBES = 4


@dataclass(frozen=True, eq=False)
class PolynomialPSF(PSF):
    """A sum of stamps, each times a power of x and of y."""

    basis: Array
    #: For each stamp, the powers of x and y.
    powers: Array
    #: The position, and the distances from it, that the polynomial takes as 0 and 1.
    origin: Array
    scale: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "varies", len(self.basis) > 1)

    def at(self, x: float, y: float) -> Array:
        """Return the sum at a position."""
        terms = np.prod(((np.array([x, y]) - self.origin) / self.scale) ** self.powers, axis=1)
        stamp = np.tensordot(terms, self.basis, 1)
        return stamp / stamp.sum()


def read_psfex(path: str | os.PathLike[str]) -> PSF:
    """Return the model in a PSFEx file. ``file.psf[2]`` chooses among several detectors."""
    file, key = split_extension(path)
    with open_fits(file) as hdus:
        return psfex_model(hdus, key, file.name)


def psfex_model(hdus: Any, key: HDUKey | None, name: str) -> PSF:
    """Return the model in an open PSFEx file."""
    tables = [hdu for hdu in (hdus if key is None else [hdus[key]]) if hdu.name == "PSF_DATA"]
    if len(tables) != 1:
        raise InputError(
            f"{name} holds {len(tables)} PSFEx models. Pass a .psf file with one, or choose one "
            f"as in '{name}[1]'."
        )
    header, samples = tables[0].header, np.array(tables[0].data["PSF_MASK"][0], float)
    samples = samples.reshape(-1, header["PSFAXIS2"], header["PSFAXIS1"])
    step = header["PSF_SAMP"]
    radius = int((max(samples.shape[1:]) - 1) // 2 * step)
    rows, columns = (_interpolation(size, step, radius) for size in samples.shape[1:])
    basis = rows @ samples @ columns.T
    as_stamp(basis[0], name)
    if len(basis) == 1:
        return PolynomialPSF(basis, np.zeros((1, 2)), np.zeros(2), np.ones(2))
    variables = [header[f"POLNAME{axis + 1}"] for axis in range(header["POLNAXIS"])]
    if [variable[:1] for variable in variables] != ["X", "Y"] or header["POLNGRP"] != 1:
        raise InputError(
            f"The PSF in {name} depends on {', '.join(variables)}. Run PSFEx with "
            "PSFVAR_KEYS X_IMAGE,Y_IMAGE in one group."
        )
    degree = header["POLDEG1"]
    powers = np.array([(i, j) for j in range(degree + 1) for i in range(degree + 1 - j)])
    # SExtractor counts pixels from 1.
    origin = np.array([header["POLZERO1"], header["POLZERO2"]]) - 1.0
    return PolynomialPSF(basis, powers, origin, np.array([header["POLSCAL1"], header["POLSCAL2"]]))


def _interpolation(size: int, step: float, radius: int) -> Array:
    """Return the matrix from samples, `step` pixels apart about number size // 2, to pixels."""
    offsets = np.arange(-radius, radius + 1)[:, None] / step - (np.arange(size) - size // 2)
    weights = np.sinc(offsets) * np.sinc(offsets / _LOBES) * (np.abs(offsets) < _LOBES)
    total = weights.sum(axis=1, keepdims=True)
    return weights / np.where(total > 0.5, total, 1)
