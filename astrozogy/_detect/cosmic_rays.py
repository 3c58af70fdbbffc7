"""The fit of a cosmic ray or bad pixel, in either image (equation 45)."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from astrozogy._common.arrays import Array
from astrozogy._core.fourier import resized
from astrozogy._detect.patch import Point
from astrozogy._detect.sampling import BLANK_SHARE, fainter_flux
from astrozogy._detect.worms import fit_worm

#: The shapes tried lie within so many pixels of the peak. A longer track is fitted in part.
REACH = 2
SIDE = 2 * REACH + 1
#: The chi-square charged for a shape of several pixels, which noise has hundreds to choose from.
TRACK_PENALTY = 8.0
#: A blurred line is more like a star. It must beat any line as wide as the PSF by this chi-square
#: more, and the star also by this share of the star's own.
WORM_PENALTY, WORM_SHARE = 2.0, 0.03
#: The chi-square that the best shape takes from pixels that are rough anyway, as on an
#: undersampled star, per unit of their excess variance.
ROUGHNESS_PENALTY = 12.0


@dataclass(frozen=True, eq=False)
class Hit:
    """The hit that fits a patch best."""

    #: Its chi-square below that of the point source.
    preference: float
    #: The share of one pixel's response that a point source fails to fit: how unlike they are.
    contrast: float
    #: None for a track that is longer than the patch.
    model: Array | None


def fit_hit(point: Point) -> Hit:
    """Try hot pixels in the brighter image, and cold ones in the fainter unless it is blank."""
    responses, maps = point.patch.responses, point.patch.maps
    hot, cold = (responses.new, responses.reference)[:: 1 if point.flux > 0 else -1]
    hit, worm = _fit_through(hot, point), fit_worm(point, hot)
    rival = max(worm.thick, (1 + WORM_SHARE) * point.significance**2)
    # The longer a line, the less it gains on a star that is merely narrower than the PSF.
    contrast = hit.contrast / max(worm.length, 1)
    hits = [hit, Hit(worm.thin - rival - WORM_PENALTY, contrast, worm.model)]
    if abs(fainter_flux(maps, point.x, point.y)) > BLANK_SHARE * abs(point.flux):
        hits.append(_fit_through(cold, point))
    return max(hits, key=lambda hit: hit.preference)


def _fit_through(response: Array, point: Point) -> Hit:
    patch = point.patch
    size = len(patch.values)
    padded = resized(response, size // 2 + REACH)
    pixels = sliding_window_view(padded, (size, size))[::-1, ::-1].reshape(SIDE**2, -1)
    pixels = pixels * patch.good.ravel()

    shapes, penalties = _shapes()
    overlaps = shapes @ (pixels @ patch.values.ravel())
    norms = np.vecdot(shapes @ (pixels @ pixels.T), shapes) + 1e-14
    variance = patch.variance_at(point.x, point.y)
    amplitudes = np.where(overlaps * point.flux > 0, overlaps / norms, 0)
    gains = amplitudes * overlaps / variance - penalties
    best = np.argmax(gains)

    psf = patch.responses.psf
    likeness = np.vdot(response, psf) ** 2 / (np.vdot(response, response) * np.vdot(psf, psf))
    model = amplitudes[best] * (shapes[best] @ pixels).reshape(size, size)
    excess = max(np.mean(resized(patch.values - model, REACH + 1) ** 2) / variance - 1, 0)
    preference = gains[best] - point.significance**2 - ROUGHNESS_PENALTY * excess
    return Hit(float(preference), float(1 - likeness), model)


@cache
def _shapes() -> tuple[Array, Array]:
    """Return every straight track and small block, as rows of pixels, and the penalty of each."""
    tracks = []
    for start, end in combinations_with_replacement(np.ndindex(SIDE, SIDE), 2):
        path = np.linspace(start, end, abs(np.subtract(end, start)).max() + 1)
        tracks.append(np.bincount(np.rint(path).astype(int) @ [SIDE, 1], minlength=SIDE**2))
    runs = np.vstack([sum(np.eye(SIDE + 1 - n, SIDE, k) for k in range(n)) for n in (2, 3)])
    shapes = np.vstack([tracks, np.kron(runs, runs)])
    return shapes, TRACK_PENALTY * (shapes.sum(axis=1) > 1)
