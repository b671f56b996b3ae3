"""The calls to the model that several commands make, from a seed and their options."""

from collections.abc import Callable
from typing import Any

import df2m_jax as df2m
from df2m_jax.cli.options import Settings

FITTING = "Fitting (a first run compiles)"


def fitted(
    panel: "df2m.Panel", settings: Settings, seed: int, begin: Callable[[str], None]
) -> "df2m.Model":
    begin(FITTING)
    return df2m.fit(key(seed), panel, settings.config(panel.season))


def forecasted(model: "df2m.Model", horizon: int, covariates: Any, seed: int) -> Any:
    return df2m.forecast(key(seed), model, horizon, covariates=covariates)


def key(seed: int) -> Any:
    import jax

    return jax.random.key(seed)
