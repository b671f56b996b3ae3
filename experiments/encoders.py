"""What each encoder is worth on long histories: a table of docs/accuracy.md."""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import df2m_jax as df2m
from df2m_jax.config import ENCODERS
from experiments.long_histories import Job, jobs, without_networks
from experiments.markdown import table

LEVELS = np.arange(1, 10) / 10
STEP, REFIT_EVERY = 3, 40
"""Every day of the last year is forecast once, from three fits and updates between them."""


def quantile_loss(job: Job, encoder: str, with_networks: bool = True) -> float:
    """The mean over the deciles, with each series in units of its own spread."""
    config, key = df2m.Config(season=job.season, encoder=encoder), jax.random.key(0)
    spread, losses = np.nanstd(job.y[: job.origins[0]], (0, 2))[:, None], []
    for index, origin in enumerate(range(job.origins[0], len(job.y) - job.horizon, STEP)):
        if index % REFIT_EVERY == 0:
            model = df2m.fit(key, job.y[origin - job.window : origin], config)
            model = model if with_networks else without_networks(model)
        else:
            model = df2m.update(model, job.y[origin - STEP : origin], slide=True)
        result, truth = df2m.forecast(key, model, job.horizon), job.y[origin : origin + job.horizon]
        for level in LEVELS:
            misses = (truth - np.asarray(result.quantile(level))) / spread
            losses.append(np.maximum(level * misses, (level - 1) * misses))
    print(job.name, encoder, with_networks, np.nanmean(losses), file=sys.stderr)
    return float(np.nanmean(losses))


def losses_of(job: Job) -> list[float]:
    """The regression's, and then each encoder's."""
    found = [quantile_loss(job, ENCODERS[0], with_networks=False)]
    for encoder in ENCODERS:
        found.append(quantile_loss(job, encoder))
        jax.clear_caches()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as zones; by default all")
    parser.add_argument("--data", type=Path, help="a folder of .npz panels")
    options = parser.parse_args()
    plain = [job for job in jobs(options.data) if job.covariates is None]
    chosen = [job for job in plain if job.name in (options.names or [job.name])]
    with warnings.catch_warnings(action="ignore"):
        losses = np.array([losses_of(job) for job in chosen])
    ratios = losses[:, 1:] / losses[:, :1]
    rows = zip([job.name for job in chosen], ratios, strict=True)
    rows_with_mean = [*rows, ("Geometric mean", np.exp(np.log(ratios).mean(0)))]
    cells = [[name, *(f"{ratio:.3f}" for ratio in row)] for name, row in rows_with_mean]
    print(table(["Quantile loss over the regression's", *ENCODERS], cells))


if __name__ == "__main__":
    main()
