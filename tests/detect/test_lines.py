"""The finder of long lines, on a map with no seeds given."""

import numpy as np
import pytest
from closed_form import Pair

from astrozogy._common.lines import find_lines


@pytest.mark.parametrize(("degrees", "sigmas"), [(0, 2.5), (37, 2.5), (100, 10), (160, 300)])
def test_a_line_is_followed_across_missing_data(degrees, sigmas):
    pair = Pair(shape=(256, 256)).streak(128, 128, 220, degrees, sigmas)
    significance = pair.maps().significance
    significance[118:138, 118:138] = np.nan
    (line,) = find_lines(significance, pair.fwhm)
    ends = 128 + 128j + np.array([-100, 100]) * np.exp(1j * np.radians(degrees))
    assert line.distance(ends.real, ends.imag).max() < 0.5


def test_noise_stars_and_the_edge_of_a_glow_are_no_lines():
    pair, rng = Pair(shape=(400, 400)), np.random.default_rng(0)
    pair.star(*rng.uniform(0, 400, (2, 100)), 10 ** rng.uniform(0.5, 3, 100))
    pair.light["new"][:, 300:] += 4 * pair.glow
    assert not find_lines(pair.maps().significance, pair.fwhm)
