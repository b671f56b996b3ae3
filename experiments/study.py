"""The simulation study: recovery of planted structure, and forecasts under known dynamics."""

import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from experiments import cells, datasets, methods, simulations
from experiments.markdown import table

FACTORS, GRID, NOISE = 4, 16, 2.0
STEP = 3
"""Periods between origins. Fits to 110 periods are slow, and neighbouring origins are alike."""
SIZES = ((10, 10), (10, 40), (40, 10), (40, 40), (80, 160))
ROWS = ("DF2M-LIN", "DF2M-LSTM", "DF2M-GRU", "DF2M-ATTN", methods.DEFAULT, "No deep kernel")


def recovery(periods: int, series: int, seed: int) -> tuple[int, float]:
    """The number of active factors, and the F1 score of the planted support."""
    import jax

    import df2m_jax as df2m

    y, loadings = simulations.planted(seed, (periods, series, GRID), FACTORS, NOISE)
    with warnings.catch_warnings(action="ignore"):
        model = df2m.fit(jax.random.key(seed), y, df2m.Config.paper("gru"))
    found = jax.device_get(df2m.explain(model))
    support = (found.inclusion > 0.5) & found.active
    _, matched = linear_sum_assignment(-np.abs(loadings.T @ found.loadings))
    hits = (support[:, matched] & (loadings != 0)).sum()
    return int(model.active_factors), float(2 * hits / (support.sum() + (loadings != 0).sum()))


def forecast_error(name: str, dynamics: str, seed: int, quick: bool) -> float:
    """MSPE over horizons 1 to 3, over that of the best simple baseline."""
    import df2m_jax as df2m

    dataset = datasets.simulated(dynamics, seed)
    dataset = dataset.reduced() if quick else dataset
    method = df2m.Config(encoder=None) if name == ROWS[-1] else methods.method(name, dataset)
    return float(
        datasets.backtest(dataset, method, seed, step=STEP).mspe.mean()
        / methods.best_simple(dataset, STEP)
    )


def tables(seeds: int, folder: Path, quick: bool) -> str:
    sizes, draws = SIZES[:2] if quick else SIZES, 3 * seeds
    errors: list[list[cells.Cell]] = [
        [(forecast_error, (name, d, s, quick)) for d in simulations.DYNAMICS for s in range(seeds)]
        for name in ROWS
    ]
    planted = [[(recovery, (*size, seed)) for seed in range(draws)] for size in sizes]
    results = cells.run([*errors, *planted], folder)
    ratios = np.reshape(results[: len(ROWS)], (len(ROWS), -1, seeds))
    error_rows = [
        [name, *(f"{row.mean():.2f} ± {row.std(ddof=seeds > 1):.2f}" for row in by_dynamics)]
        for name, by_dynamics in zip(ROWS, ratios, strict=True)
    ]
    recovery_rows = [
        [*size, f"{count.mean():.1f}", f"{(count == FACTORS).sum()} of {draws}", f"{f1.mean():.2f}"]
        for size, (count, f1) in zip(sizes, np.array(results[len(ROWS) :]).mT, strict=True)
    ]
    return (
        f"### Recovery of {FACTORS} planted factors under noise of standard deviation {NOISE:g}\n\n"
        + table(
            ["Periods", "Series", "Factors found", "Exactly right", "F1 of support"], recovery_rows
        )
        + "\n### Simulated dynamics: MSPE over that of the best simple baseline\n\n"
        + table(["Method", *simulations.DYNAMICS], error_rows)
    )
