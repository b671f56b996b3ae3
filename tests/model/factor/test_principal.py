"""The first factors: their signs, and which of them are kept."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from df2m_jax.model.factor.principal import principal_factors
from df2m_jax.numerics import compiling, linalg

SERIES, MODES, PERIODS, FACTORS = 12, 5, 30, 4


def test_the_signs_of_the_principal_directions_change_nothing(monkeypatch):
    random, leading = np.random.default_rng(0), linalg.leading_directions
    loadings = random.normal(size=(SERIES, FACTORS)) * (random.random((SERIES, FACTORS)) < 0.6)
    inside = np.tensordot(loadings, random.normal(size=(FACTORS, MODES, PERIODS)), 1)
    inside = (inside + 0.1 * random.normal(size=inside.shape)).astype(np.float32)

    @jax.jit
    def first_factors(signs):
        def flipped(samples, start):
            directions, energy = leading(samples, start)
            return directions * signs, energy

        monkeypatch.setattr(linalg, "leading_directions", flipped)
        return principal_factors(inside, FACTORS, np.float32(MODES * PERIODS), MODES)

    plain, flipped = (first_factors(np.float32(s)) for s in ([1, 1, 1, 1], [-1, 1, -1, -1]))
    assert (np.abs(plain[0]).max(0) > 0).sum() > 1
    assert_allclose(flipped[0], plain[0], atol=1e-5)
    assert_allclose(flipped[1], plain[1], atol=1e-4)


def test_an_erratic_series_does_not_hide_the_factors_of_the_others():
    random, modes, periods = np.random.default_rng(0), 4, 112
    common, half = random.normal(size=(2, modes, periods))
    inside = 0.3 * random.normal(size=(12, modes, periods)) + common
    inside[1:6] += 0.5 * half
    inside[6:] -= 0.5 * half
    inside[0] = 2.5 * random.normal(size=(modes, periods))
    find = compiling.jit(principal_factors, ("count", "size", "equal_noise"))
    loadings, _ = find(inside.astype("f4"), 3, np.float32(modes * periods), modes, True)
    implied = np.asarray(loadings @ loadings.T)
    assert implied[1, 2] - implied[1, 7] > 0.35  # It is 0.5, and zero with one factor.
