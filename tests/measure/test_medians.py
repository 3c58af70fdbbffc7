import numpy as np
import pytest

from astrozogy._common.smoothing import median_of_neighbours
from astrozogy._common.statistics import median, quantile, row_medians


@pytest.mark.parametrize("length", [1, 2, 9, 256, 257, 1000])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_medians_agree_with_numpy(length, missing):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 4, length))
    values[1:, :, 1:][rng.random((2, 4, length - 1)) < missing] = np.nan
    before = values.copy()
    assert row_medians(values) == pytest.approx(np.nanmedian(values, axis=-1))
    assert quantile(values, 0.3) == pytest.approx(np.nanquantile(values, 0.3))
    assert np.array_equal(values, before, equal_nan=True)


@pytest.mark.parametrize("length", [4, 400])
def test_the_median_of_nothing_is_nan(length):
    assert np.isnan(row_medians(np.full((2, length), np.nan))).all()
    assert np.isnan([median(np.full(length, np.nan)), median(np.zeros(0))]).all()


def test_an_outlier_beside_a_gap_does_not_spread_into_it():
    cells, known = np.ones((8, 8)), np.ones((8, 8), bool)
    cells[3, 3], known[4:] = 50, False
    assert np.all(median_of_neighbours(cells, known) == 1)
