"""Fit the match of two frames on the sources that they share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from astrozogy._common.arrays import Array
from astrozogy._common.errors import warn
from astrozogy._common.frame import Frame, Sources
from astrozogy._common.threads import thread_map
from astrozogy._core.fourier import mean_over_frequencies
from astrozogy._match.basis import FLUX
from astrozogy._match.local_ratio import RatioResiduals
from astrozogy._match.model import BorrowedPSF, Match
from astrozogy._match.noise_spectrum import noise_colour
from astrozogy._match.patches import PatchPairs
from astrozogy._match.pooling import Pooled, pool
from astrozogy._match.regression import Regression, SourceEstimates
from astrozogy._match.selection import static_sources

#: Patches are worked on so many at a time, which keeps them in the cache.
BATCH = 25
#: Two or three rounds are usual. A borrowed PSF, which starts far off, needs more.
MOST_ROUNDS = 8
#: The fit is linear in the correction, so a step this small leaves an error of only its square.
CONVERGED_STEP = 0.02
#: After a step this large the regressors are out of date.
LARGE_STEP = 0.1
#: A borrowed PSF is stretched so many times, and within this range. Its width is judged from the
#: area of this power of its transform, which keeps the low frequencies that galaxies show.
STRETCHES, STRETCH_RANGE, LOW_FREQUENCY_POWER = 2, (0.4, 3.0), 8
#: A given flux ratio this far from the measured one is more than a matter of PSF wings.
WRONG_RATIO = 0.05
#: A smaller difference is put into the wings, if at least so many stars show it. Among fewer, it
#: may come from one variable star, whose change the wings would then hide.
STARS_FOR_WINGS = 5
#: Among so few bright sources, it is not certain which changed if half of them differ. Among more,
#: the noise terms measure their scatter.
FEW_SOURCES = 12


@dataclass(frozen=True)
class Fit:
    """A match, and what fitting it showed."""

    match: Match
    #: The number of sources that it rests on.
    stars: int = 0
    #: Their residuals from the flux ratio, unless that was given.
    residuals: RatioResiduals | None = None
    #: Whether a warning has said that changes cannot be told from the flux ratio.
    ambiguous: bool = False


def fit_match(
    new: Frame,
    reference: Frame,
    sources: Sources,
    other_sources: Callable[[], Sources],
    *,
    flux_ratio: float | None,
    refine: bool,
) -> Fit | None:
    """Return the match of two frames on one grid, or None if they share no source.

    A given `flux_ratio` is kept. Without `refine`, only the flux ratio is fitted.
    """
    x, y, rough_ratio = static_sources((new, reference), sources, other_sources)
    if not len(x):
        return None
    borrowed = any(isinstance(frame.psf, BorrowedPSF) for frame in (new, reference))
    for attempts_left in range(STRETCHES * borrowed, -1, -1):
        match = replace(Match.between(new, reference), flux_ratio=rough_ratio).for_fitting()
        patches = _cut(new, reference, match, x, y)
        match, pooled = _iterate(patches, match, flux_only=not refine, fixed_flux=False)
        if attempts_left:
            new, reference = _stretched(new, 0, match), _stretched(reference, 1, match)

    measured = float(np.median(match.beta(x, y)))
    stars = len(pooled.residuals.x)
    names = f"{new.name} and {reference.name}"
    ambiguous = flux_ratio is None and _is_ambiguous(names, pooled, len(x))
    whole = Match.between(new, reference)
    if not refine:
        return Fit(replace(whole, flux_ratio=measured), stars)
    residuals = pooled.residuals if flux_ratio is None else None
    if flux_ratio is not None:
        match = _with_ratio(match, flux_ratio)
        if abs(np.log(flux_ratio / measured)) > WRONG_RATIO:
            warn(
                f"The flux ratio given for {names} is "
                f"{flux_ratio / measured:.3g} times what their sources show, so static sources "
                "will not cancel. Leave out flux_ratio and flux_scale to have it fitted."
            )
        elif stars >= STARS_FOR_WINGS:
            match, pooled = _iterate(patches, match, flux_only=False, fixed_flux=True)
            residuals = pooled.residuals
    return Fit(replace(match, radius=whole.radius, band=None), stars, residuals, ambiguous)


def _is_ambiguous(names: str, pooled: Pooled, sources: int) -> bool:
    """Warn, and return true, if the sources are too few to tell which of them changed."""
    bright = pooled.agreeing + pooled.deviant
    if sources == 1:
        trouble = "rests on one source, so a change in that source cannot be seen"
    elif bright <= FEW_SOURCES and pooled.deviant >= max(pooled.agreeing, 1):
        trouble = (
            "rests on a few bright sources that disagree, so it is not certain which of them "
            "changed"
        )
    else:
        return False
    warn(
        f"The flux ratio of {names} {trouble}. Pass flux_ratio= if it is known, or use a wider "
        "field. Stars also disagree if the filters differ."
    )
    return True


def with_noise_colour(fit: Fit, new: Frame, reference: Frame) -> Fit:
    """Return the fit with the measured spectrum of the noise."""
    return replace(fit, match=replace(fit.match, colour=noise_colour(new, reference, fit.match)))


def _cut(new: Frame, reference: Frame, match: Match, x: Array, y: Array) -> list[PatchPairs]:
    batches = [slice(start, start + BATCH) for start in range(0, len(x), BATCH)]
    frames, psfs = (new, reference), match.measured_transforms_at(x, y)
    return [PatchPairs.cut(frames, match, x[k], y[k], psfs[:, k]) for k in batches]


def _stretched(frame: Frame, side: int, match: Match) -> Frame:
    """Give a borrowed PSF the width that the fit found.

    The fit corrects only the low frequencies, and a stretch carries that on to the high ones. The
    area of a transform falls as the square of the width.
    """
    if not isinstance(frame.psf, BorrowedPSF):
        return frame
    middle = match.shape[1] / 2, match.shape[0] / 2
    transforms = match.measured_transforms(*middle)[side], match.psf_transforms(*middle)[side]
    before, after = (mean_over_frequencies(abs(each) ** LOW_FREQUENCY_POWER) for each in transforms)
    stretch = np.clip(frame.psf.stretch * np.sqrt(before / after), *STRETCH_RANGE)
    return replace(frame, psf=replace(frame.psf, stretch=float(stretch)))


def _with_ratio(match: Match, flux_ratio: float) -> Match:
    coefficients = match.coefficients.copy()
    coefficients[FLUX] = 0
    return replace(match, flux_ratio=flux_ratio, coefficients=coefficients)


def _iterate(
    patches: list[PatchPairs], match: Match, *, flux_only: bool, fixed_flux: bool
) -> tuple[Match, Pooled]:
    """Take Gauss-Newton steps until the correction converges (equations 35 and 39)."""
    x, y = np.hstack([(each.x, each.y) for each in patches])
    step = np.inf
    for _ in range(MOST_ROUNDS):
        if step > LARGE_STEP:
            regressions = thread_map(partial(Regression, match=match), patches)
        parts = [regression.estimates(match) for regression in regressions]
        pooled = pool(
            x, y, SourceEstimates.joined(parts), match, flux_only=flux_only, fixed_flux=fixed_flux
        )
        previous, match = match, replace(match, coefficients=pooled.coefficients)
        # The step is the largest fractional rms by which the new correction changes a star.
        change = match.correction(x, y) - previous.correction(x, y)
        step = np.sqrt(np.sum(change @ match.basis.gram * change, axis=1).max(initial=0))
        if step < CONVERGED_STEP:
            break
    return match, pooled
