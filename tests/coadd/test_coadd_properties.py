"""Random small series with random damage give a finite coadd or a clear error."""

import numpy as np
import pytest
from coadd_scenes import Pointing, frame

from astrozogy import AstrozogyError, Exposure, ProperCoadd
from astrozogy._common.simulation import scatter_stars


def damaged_series(rng):
    shape = tuple(rng.integers(30, 170, 2).tolist())
    stars = scatter_stars((220, 220), int(rng.choice([3, 40, 150])), rng) - (30, 30, 0)
    for seed in range(rng.integers(2, 5)):
        pointing = Pointing(*rng.normal(0, rng.choice([0.01, 4, 35]), 3), shape)
        extra = rng.choice([0, 3]) * np.arange(shape[1])
        scale, wcs = rng.choice([0, 0.4, 1, 1, 1]), rng.random() < 0.7
        image = frame(
            rng.uniform(2, 5), seed, pointing, stars=stars, scale=scale, extra=extra, wcs=wcs
        )
        if wcs and rng.random() < 0.2:
            image.wcs = Pointing(*rng.normal(0, 60, 3)).wcs
        top, left = rng.integers(0, shape)
        image.data[top : top + rng.integers(40), left:] = np.nan
        image.data[rng.random(shape) < 0.002] = 5e4
        yield Exposure(image, background=300) if rng.random() < 0.15 else image


@pytest.mark.filterwarnings("ignore::astrozogy.AstrozogyWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_series_gives_a_coadd_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    coadd = ProperCoadd(list(damaged_series(rng)), grid=["first", "union"][seed % 2], workers=1)
    try:
        result = coadd.combine()
    except AstrozogyError as error:
        assert "frame" in str(error)  # noqa: PT017
        return
    assert np.isfinite(result.data).all()
    assert (result.uncertainty.array > 0).all()
    assert coadd.coverage.max() <= coadd.frames["used"].sum()
    assert coadd.frames["weight"].sum() == pytest.approx(1)
