"""The Diebold-Mariano test: hand calculations, its size, and the cases it cannot decide."""

import numpy as np
import pytest
from scipy import stats

from df2m_jax.evaluation.significance import diebold_mariano


def test_one_step_ahead_it_is_the_paired_t_test():
    first, second = np.random.default_rng(0).gamma(2, size=(2, 12))
    expected = stats.ttest_rel(first, second)
    assert diebold_mariano(first, second) == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_two_steps_ahead_by_hand(unit):
    # Differences 1 to 5 have mean 3, and autocovariances 2 and 0.8.
    statistic = 3 / np.sqrt((2 + 2 * 0.8) / 5) * np.sqrt((5 + 1 - 4 + 2 / 5) / 5)
    p_value = 2 * stats.t.sf(statistic, 4)
    worse, better = unit * np.arange(2.0, 7), unit * np.ones(5)
    assert diebold_mariano(worse, better, 2) == pytest.approx((statistic, p_value))
    assert diebold_mariano(better, worse, 2) == pytest.approx((-statistic, p_value))


@pytest.mark.parametrize(("origins", "horizon"), [(10, 1), (8, 3), (30, 3)])
def test_noise_is_seldom_a_win(origins, horizon):
    shocks = np.random.default_rng(1).normal(size=(2000, 2, origins + horizon - 1))
    errors = np.lib.stride_tricks.sliding_window_view(shocks, horizon, axis=2).sum(-1)
    wins = [diebold_mariano(*pair**2, horizon).p_value < 0.05 for pair in errors]
    assert 0.01 < np.mean(wins) < 0.07


def test_a_skipped_origin_is_dropped_from_both():
    first, second = np.random.default_rng(2).gamma(2, size=(2, 12))
    expected = diebold_mariano(first[1:-1], second[1:-1], 2)
    first[0], second[-1] = np.nan, np.nan
    assert diebold_mariano(first, second, 2) == pytest.approx(expected)


def test_a_negative_variance_estimate_is_not_a_win():
    alternating = 2.1 + np.tile([1.0, -1.0], 5)
    assert 0.5 < diebold_mariano(alternating, np.full(10, 2.0), 2).p_value < 1


def test_identical_losses_do_not_differ():
    assert diebold_mariano(np.zeros(5), np.zeros(5)) == (0, 1)


@pytest.mark.parametrize(
    ("losses", "horizon"),
    [([], 1), ([1, 2], 1), ([np.nan] * 9, 1), (range(6), 3), ([0.1] * 9, 1), ([1, 2, np.inf], 1)],
)
def test_too_little_evidence_gives_nan(losses, horizon):
    assert np.isnan(diebold_mariano(losses, np.full(len(losses), 0.3), horizon)).all()


def test_bad_arguments():
    with pytest.raises(ValueError, match="same origins"):
        diebold_mariano(np.ones(4), np.ones(5))
    with pytest.raises(ValueError, match="horizon is 0"):
        diebold_mariano(np.ones(4), np.ones(4), 0)
