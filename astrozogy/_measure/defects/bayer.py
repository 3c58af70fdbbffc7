"""A pattern that repeats every two pixels, as of a colour camera's filters or paired amplifiers."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.statistics import MAD_TO_SIGMA, median, row_medians
from astrozogy._measure.background.mesh import SmoothMap, smoothed
from astrozogy._measure.background.patches import PATCH, PatchSample

#: Whether a wave alternates from row to row, and whether from column to column.
Wave = tuple[int, int]
WAVES = ((0, 1), (1, 0), (1, 1))
#: A wave is real if this share of the patches agree on its sign, among at least so many.
AGREEMENT, FEWEST_PATCHES = 0.9, 128
#: An amplitude below this share of the pixels' scatter is only rounding.
ROUNDING = 0.01
#: The response to light is read from patches so many times brighter than a wave's noise.
BRIGHT_SIGMAS = 20
#: No colour is taken to pass less than this share of the mean.
LEAST_RESPONSE = 0.25
#: Pixels whose responses differ from their mean by this share lie under different filters.
COLOUR_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class BayerPattern:
    """How the four pixels of a square differ."""

    #: The amplitude of each wave in the sky, in the image's units.
    in_sky: dict[Wave, SmoothMap]
    #: And in the light of sources, as a share of it.
    in_light: dict[Wave, float]
    #: Whether colour filters cause it.
    is_bayer: bool

    def sky(self, rows: Array, columns: Array) -> Array:
        """Return what it adds to the sky where these rows and columns cross."""
        waves = self.in_sky.items()
        return np.sum([mesh.at(rows, columns) * _signs(w, rows, columns) for w, mesh in waves], 0)

    def response(self, rows: Array, columns: Array) -> Array:
        """Return the share of the mean light that the pixels there receive."""
        waves = [share * _signs(wave, rows, columns) for wave, share in self.in_light.items()]
        return np.maximum(1 + np.sum(waves, axis=0), LEAST_RESPONSE)


def find_bayer_pattern(patches: PatchSample, *, declared: bool) -> BayerPattern | None:
    """Return the pattern, if the header declares one or nearly all of the patches show it."""
    grid = patches.grid
    if grid.patch != (PATCH, PATCH) or not len(patches.varied):
        return None
    large = grid.shape[0] * grid.shape[1] >= FEWEST_PATCHES * PATCH**2
    shown = [wave for wave in WAVES if large and _is_significant(patches, wave)]
    if not shown and not declared:
        return None
    light = _amplitudes(patches, (0, 0))[1]
    in_sky, in_light = {}, {}
    for wave in WAVES:
        in_sky[wave], rest = _amplitudes(patches, wave)
        bright = light > BRIGHT_SIGMAS * MAD_TO_SIGMA * median(abs(rest))
        in_light[wave] = median(rest[bright] / light[bright]) if bright.any() else 0.0
    # Amplifiers alternate along one axis, and hardly differ in their response to light.
    is_bayer = len(shown) > 1 or (1, 1) in shown or max(map(abs, in_light.values())) > COLOUR_SHARE
    return BayerPattern(in_sky, in_light, is_bayer) if shown or is_bayer else None


def _is_significant(patches: PatchSample, wave: Wave) -> bool:
    signs = patches.few(_signs(wave, patches.grid.rows, patches.grid.columns)).ravel()
    few = patches.few(patches.values) @ _matched_filter(wave) * signs
    few = few[np.isfinite(few)]
    agreeing = max(np.sum(few > ROUNDING), np.sum(few < -ROUNDING))
    return bool(agreeing > AGREEMENT * max(len(few), FEWEST_PATCHES))


def _amplitudes(patches: PatchSample, wave: Wave) -> tuple[SmoothMap, Array]:
    """Return a wave's smooth amplitude over the frame, and what each patch has beyond that."""
    grid = patches.grid
    signs = _signs(wave, grid.rows, grid.columns)
    amplitudes = patches.unit * (patches.values @ _matched_filter(wave) * signs)
    mesh = SmoothMap(smoothed(row_medians(grid.by_cell(amplitudes)), 0.0), grid.shape)
    return mesh, amplitudes - mesh.at(*grid.middles)


def _signs(wave: Wave, rows: Array, columns: Array) -> Array:
    return np.outer((-1.0) ** (wave[0] * rows), (-1.0) ** (wave[1] * columns))


@cache
def _matched_filter(wave: Wave) -> Array:
    """Return the weights that give a wave's amplitude in a patch, and are blind to a slope."""
    taper, steps = np.convolve(np.ones(PATCH - 2), [1, 2, 1]), np.arange(PATCH)
    weights = np.outer(taper, taper) * _signs(wave, steps, steps) / taper.sum() ** 2
    return weights.ravel().astype(np.float32)
