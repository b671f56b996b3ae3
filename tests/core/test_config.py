import subprocess
import sys

import jax
import numpy as np
import pytest

import df2m_jax as df2m

KEY, Y = jax.random.key(0), np.ones((8, 2, 3))


def with_value(index, value):
    y = Y.copy()
    y[index] = value
    return y


def test_equal_settings_hash_alike():
    assert hash(df2m.Config(season=np.int64(7))) == hash(df2m.Config(season=7))
    assert df2m.Config(without=["lag", "trend"]) == df2m.Config(without=("trend", "lag"))
    assert df2m.Config.paper(factors=3).factors == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encoder": "rnn"}, "Unknown encoder 'rnn'.*'gru'"),
        ({"solver": "mcmc"}, "Unknown solver 'mcmc'"),
        ({"spatial_kernel": "rbf"}, "Unknown spatial_kernel 'rbf'"),
        ({"without": ["trends"]}, "Unknown addition 'trends'"),
        ({"season": 0}, "season is 0.*or None"),
        ({"factors": 2.5}, "factors is 2.5"),
        ({"concentration": -1}, "concentration is -1"),
        ({"tolerance": float("nan")}, "tolerance is nan"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        df2m.Config(**settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[0]}, r"shape \(2, 3\).*single series"),
        ({"y": with_value((2, 1, 0), np.inf)}, r"infinite.*\(2, 1, 0\)"),
        ({"y": with_value((2, 1, 0), 1e300)}, "infinite in float32"),
        ({"y": Y[:3]}, "Too few periods"),
        ({"y": with_value(slice(2, None), np.nan)}, "has data in 2"),
        ({"y": Y, "grid": [0, 2, 1]}, "strictly increasing.*index 2"),
        ({"y": Y, "grid": [0, 1]}, r"grid has shape \(2,\)"),
        ({"y": Y, "covariates": np.ones((7, 1))}, "one row for each period"),
        ({"y": Y, "covariates": np.full((8, 1), np.nan)}, "covariates is NaN"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        df2m.fit(KEY, **arguments)


def test_wrong_kinds_of_argument_are_named():
    with pytest.raises(TypeError, match="random key"):
        df2m.fit(0, Y)
    with pytest.raises(TypeError, match="Expected a Config"):
        df2m.fit(KEY, Y, {"season": 7})
    with pytest.raises(ValueError, match="nothing to forecast"):
        df2m.backtest(KEY, Y, window=8)


def test_importing_changes_nothing_and_loads_nothing_heavy():
    program = """
import sys, df2m_jax as df2m
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
df2m.fit, df2m.backtest, df2m.Config(), df2m.baselines
assert not {"pandas", "matplotlib"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)
