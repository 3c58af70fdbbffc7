"""The pieces of mathematics on which the match rests, against plain versions."""

import numpy as np
import pytest

from astrozogy._common.linear_algebra import inverses
from astrozogy._common.variance_components import Residuals, fit_sizes
from astrozogy._core.fourier import low_frequencies, resized, to_stamp, transform
from astrozogy._match.basis import FUNCTIONS, SHAPE, SHIFT, correction_basis
from astrozogy._match.dft import band_transform, central_pixels
from astrozogy._match.polynomial_fit import TERM_DEGREES, fit_polynomials


@pytest.mark.parametrize("length", [3, 21, 35])
def test_the_dft_matrices_agree_with_the_fft(length):
    stamps = np.random.default_rng(0).normal(size=(2, length, length))
    spectra = band_transform(stamps, 21, 15)
    np.testing.assert_allclose(spectra, low_frequencies(transform(stamps, (21, 21)), 15), atol=1e-9)
    expected = resized(to_stamp(spectra), 4).reshape(2, -1)
    np.testing.assert_allclose(central_pixels(spectra, 4), expected, atol=1e-5)


def test_the_shapes_change_neither_flux_nor_position():
    basis = correction_basis(45, 27, 4.0)
    np.testing.assert_allclose(basis.functions[SHAPE, 0, 0], 0, atol=1e-6)
    np.testing.assert_allclose(basis.gram[SHAPE, SHIFT], 0, atol=1e-5)
    np.testing.assert_allclose(basis.gram.diagonal()[SHAPE], 1, rtol=1e-4)


def test_nearly_singular_matrices_are_inverted():
    design = np.random.default_rng(1).normal(size=(3, 26, 20))
    matrices = design @ design.swapaxes(1, 2) + 1e-5 * np.eye(26)
    np.testing.assert_allclose(inverses(matrices) @ matrices - np.eye(26), 0, atol=1e-6)


def test_two_groups_of_shapes_that_fit_only_together_are_found():
    # The data measure the sum of a width and a wing well, and their difference less well.
    precision, truth = 1e4 * np.eye(FUNCTIONS), np.zeros(FUNCTIONS)
    precision[np.ix_([3, 7], [3, 7])] += 1e7
    truth[[3, 7]] = 0.05, -0.05
    terms, prior = np.tile(TERM_DEGREES == 0, (6, 1)), np.full((FUNCTIONS, len(TERM_DEGREES)), 0.05)
    fit = fit_polynomials(
        terms, np.tile(truth, (6, 1)), np.tile(precision, (6, 1, 1)), prior, simplest=False
    )
    np.testing.assert_allclose(fit.coefficients[:, 0], truth, atol=0.01)


@pytest.mark.parametrize("size", [0.003, 0.0071, 0.02, 0.047])
def test_a_size_is_recovered_between_the_trial_values(size):
    values = np.random.default_rng(2).normal(size=1000)
    residuals = Residuals(size * values / values.std(), np.full(1000, 1e-8), 1e-3, 0.2)
    assert fit_sizes(residuals, np.ones((1, 1000)), np.array([0.004])) == pytest.approx(
        size, rel=0.04
    )
