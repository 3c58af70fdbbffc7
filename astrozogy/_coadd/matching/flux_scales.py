"""Each frame's F_j, from all the pairs of frames that share sources."""

from itertools import combinations

import numpy as np

from astrozogy._coadd.inputs.frames import RegisteredFrame
from astrozogy._coadd.matching.apertures import common_fluxes
from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._common.robust_fit import OUTLIER_SIGMAS, outlier_weights
from astrozogy._common.statistics import weighted_median
from astrozogy._read.image import Image

#: A source counts in a frame from this signal-to-noise ratio.
LEAST_SNR = 5.0
#: The fractional scatter of steady sources between frames, beyond their noise.
STEADY_SCATTER = 0.015
#: A source contradicts a flux ratio if it is an outlier by this fraction more than its noise.
AGREEING_SHARE = 0.25
#: It takes this many sources that are missing from a frame to call it clouded or foreign.
LEAST_MISSING = 3
#: A frame with less than this share of the best one's weight shows only the brightest stars, adds
#: nothing, and has a PSF and a position that cannot be trusted.
LEAST_WEIGHT = 1e-3


def flux_scales(frames: list[RegisteredFrame]) -> dict[RegisteredFrame, float]:
    """Return F_j of the frames that can be used, on any one scale, and give the rest reasons."""
    given = np.array([placed.frame.flux_scale or np.nan for placed in frames])
    if len(frames) == 1 or np.isfinite(given).all():
        return dict(zip(frames, np.nan_to_num(given, nan=1).tolist(), strict=True))
    ratios, weights, disagree = _pair_ratios(*common_fluxes(frames))
    logs = _log_scales(ratios, weights)
    _tie_groups(frames, _linked_groups(weights, np.isfinite(given)), disagree, logs)
    if (known := np.isfinite(given)).any():
        logs = np.where(known, np.log(given), logs + np.median((np.log(given) - logs)[known]))
    scales = {p: float(f) for p, f in zip(frames, np.exp(logs), strict=True) if not p.entry.reason}
    return _without_faintest(scales)


def _tie_groups(frames: list[RegisteredFrame], groups: Array, disagree: Array, logs: Array) -> None:
    """Bring each group's `logs` to the scale of the largest by the headers, or leave it out."""
    sizes = np.bincount(groups)[groups]
    main_frame = max(range(len(frames)), key=lambda j: (sizes[j], len(frames[j].frame.sources) > 0))
    main = groups == groups[main_frame]

    assumed: list[str] = []
    for group in np.unique(groups[~main]):
        members = groups == group
        untied = [placed for placed, member in zip(frames, members, strict=True) if member]
        pair = untied[0].frame.image, frames[main_frame].frame.image
        if disagree[np.ix_(members, main)].any():
            _leave_out(untied, "It lacks the others' sources, as if clouded or of another field.")
        elif stated := _by_zero_points(*pair) or _by_units(*pair):
            logs[members] += logs[main_frame] + np.log(stated) - logs[members][0]
            assumed += [] if _by_zero_points(*pair) else [untied[0].entry.name]
        else:
            _leave_out(untied, "It shares no source or unit with the rest. Pass flux_scale=.")
    if assumed:
        warn(
            f"No source ties the flux scale of {', '.join(assumed)} to that of "
            f"{frames[main_frame].entry.name}, so they are taken to be alike. Pass each frame as "
            "Exposure(image, flux_scale=) to confirm or change that."
        )


def _pair_ratios(fluxes: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Return for each pair the log of its flux ratio, that value's weight, and if they disagree."""
    ratios, weights = np.zeros((2, len(fluxes), len(fluxes)))
    disagree = np.zeros(ratios.shape, bool)
    for i, j in combinations(range(len(fluxes)), 2):
        both = np.isfinite(fluxes[i] + fluxes[j])
        pair = np.ix_((i, j), both)
        ratios[i, j], weights[i, j] = _log_ratio(fluxes[pair], errors[pair])
        seen = (fluxes[pair] > 2 * LEAST_SNR * errors[pair]).any(axis=0)
        disagree[i, j] = not weights[i, j] and seen.sum() >= LEAST_MISSING
    return ratios - ratios.T, weights + weights.T, disagree | disagree.T


def _log_ratio(fluxes: Array, errors: Array) -> tuple[float, float]:
    """Return the log of two frames' flux ratio and its weight, which is zero if there is none.

    Both arrays are (2, sources). The result is a robust mean of ln(f_1 / f_2), each with the
    variance (e_1 / f_1)^2 + (e_2 / f_2)^2 + `STEADY_SCATTER`^2. There is none if most of the bright
    sources contradict it.
    """
    seen = fluxes > LEAST_SNR * errors
    both = seen.all(axis=0)
    if not both.any():
        return 0.0, 0.0
    logs = np.log(fluxes[0, both] / fluxes[1, both])
    weights = 1 / (np.sum((errors[:, both] / fluxes[:, both]) ** 2, axis=0) + STEADY_SCATTER**2)
    middle = weighted_median(logs, weights)
    scaled, noise = (np.array([[1], [np.exp(middle)]]) * each for each in (fluxes, errors))
    allowed = OUTLIER_SIGMAS * np.hypot(*noise) + AGREEING_SHARE * scaled.max(axis=0)
    # Only sources bright enough that their absence would show count here.
    bright = scaled.max(axis=0) > allowed
    if np.sum(bright & (abs(scaled[0] - scaled[1]) > allowed)) > max(
        bright.sum() / 2, LEAST_MISSING - 1
    ):
        return 0.0, 0.0
    weights *= outlier_weights((logs - middle) ** 2 * weights)
    return float(np.average(logs, weights=weights)), float(weights.sum())


def _linked_groups(weights: Array, given: Array) -> Array:
    """Label the frames whose scales are tied, by sources or by the caller."""
    from scipy.sparse.csgraph import connected_components

    return connected_components((weights > 0) | np.outer(given, given))[1]


def _log_scales(ratios: Array, weights: Array) -> Array:
    """Return the ln F that minimise the sum of weights_ij (ln F_i - ln F_j - ratios_ij)^2."""
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return np.linalg.lstsq(laplacian, np.sum(weights * ratios, axis=1), rcond=1e-12)[0]


def _by_zero_points(image: Image, other: Image) -> float | None:
    if image.zero_point is None or other.zero_point is None:
        return None
    return 10 ** (0.4 * (image.zero_point - other.zero_point))


def _by_units(image: Image, other: Image) -> float | None:
    return float(other.unit.to(image.unit)) if other.unit.is_equivalent(image.unit) else None


def _without_faintest(scales: dict[RegisteredFrame, float]) -> dict[RegisteredFrame, float]:
    depths = {p: scale / p.frame.noise for p, scale in scales.items() if not p.frame.earlier}
    best = max(depths.values(), default=0)
    for placed, depth in depths.items():
        if (share := (depth / best) ** 2) < LEAST_WEIGHT and not placed.frame.flux_scale:
            _leave_out([placed], f"It has {share:.1g} of the best frame's weight, as if clouded.")
    return {placed: scale for placed, scale in scales.items() if not placed.entry.reason}


def _leave_out(frames: list[RegisteredFrame], reason: str) -> None:
    for placed in frames:
        placed.entry.reason = reason
