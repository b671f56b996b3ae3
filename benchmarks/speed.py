"""A backtest and a first command against AutoETS, and the two solvers against each other."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, isolated, usable_cores, use_devices, warm_seconds, worker
from experiments import datasets, methods
from experiments.datasets import HORIZON, Dataset

ROUNDS = 7


def _peer_window(window: np.ndarray) -> float:
    start = time.process_time()
    methods.auto_ets(window, HORIZON)
    return time.process_time() - start


def peer(dataset: Dataset) -> tuple[float, float]:
    """AutoETS on all cores, warm: wall seconds for the backtest, and CPU seconds for one window."""
    origins = range(dataset.window, len(dataset.y))
    windows = [dataset.y[origin - dataset.window : origin] for origin in origins]
    context, warm_up = multiprocessing.get_context("spawn"), (windows[0][:, :1, :2],)
    with ProcessPoolExecutor(len(usable_cores()), context, _peer_window, warm_up) as pool:
        list(pool.map(time.sleep, [1] * len(usable_cores())))
        start = time.perf_counter()
        seconds = list(pool.map(_peer_window, windows))
        return time.perf_counter() - start, float(np.median(seconds))


def backtest_seconds(dataset: Dataset, name: str) -> float:
    import jax

    config, start = methods.method(name, dataset), time.perf_counter()
    jax.block_until_ready(datasets.backtest(dataset, config))
    return time.perf_counter() - start


def backtests(dataset: Dataset, *runs: tuple[str, int | None, int]) -> list[tuple[float, float]]:
    """The compilation and the median warm time of each (method, cores, devices).

    The runs take turns, so that a slow spell of the machine falls on them alike.
    """
    with contextlib.ExitStack() as stack:
        calls = [stack.enter_context(worker(cores)) for _, cores, _ in runs]
        for call, (_, _, devices) in zip(calls, runs, strict=True):
            call(use_devices, devices)
        first, *later = (
            [call(backtest_seconds, dataset, run[0]) for call, run in zip(calls, runs, strict=True)]
            for _ in range(1 + ROUNDS)
        )
    warm = np.median(later, axis=0)
    return list(zip(first - warm, warm, strict=True))


def command_seconds(dataset: Dataset) -> tuple[float, float]:
    """`df2m forecast` as a whole process, with an empty compilation cache and then again."""
    with tempfile.TemporaryDirectory() as folder:
        data, times = Path(folder, "panel.npz"), []
        np.savez(data, y=dataset.y, grid=dataset.grid)
        command = [sys.executable, "-m", "df2m_jax", "forecast", str(data), "--horizon", "3"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return times[0], times[1]


def solvers(dataset: Dataset) -> list[Row]:
    """Both solvers' whole runs. The closed form passes ADVI's last ELBO before it ends, if ever."""
    import jax

    import df2m_jax as df2m

    def timed(**settings: object) -> tuple[float, float]:
        def fit() -> df2m.Model:
            config = df2m.Config.paper("gru", **settings)
            return df2m.fit(jax.random.key(0), dataset.y[: dataset.window], config, dataset.grid)

        with warnings.catch_warnings(action="ignore"):
            return warm_seconds(fit, 1), float(fit().elbo_trace[-1])

    slow, target = timed(solver="advi")
    fast, reached = timed()
    verdict = f"{slow / fast:.0f}x" if reached >= target else "did not reach it"
    return [
        ("ADVI: warm fit and final ELBO", f"{slow:.2f} s, {target:,.0f}", ""),
        ("Closed form: warm fit and final ELBO", f"{fast:.2f} s, {reached:,.0f}", "well under 1 s"),
        ("Closed form reaches ADVI's final ELBO sooner by at least", verdict, "10x"),
    ]


def rows(dataset: Dataset) -> list[Row]:
    wall, window = peer(dataset)
    found: list[Row] = [
        ("AutoETS: backtest, and CPU time a window", f"{wall:.1f} s, {window:.1f} s", "")
    ]
    default, paper = methods.DEFAULT, "DF2M-GRU"
    *plain, (_, one), (_, two), (_, paper_on_two) = backtests(
        dataset,
        (default, None, 1),
        (paper, None, 1),
        (default, 1, 1),
        (default, 2, 2),
        (paper, 2, 2),
    )
    for name, target, (compiling, warm) in zip((default, paper), ("5x", "15x"), plain, strict=True):
        figure = f"{warm:.2f} s, {wall / warm:.1f}x AutoETS"
        found.append((f"{name}: plain warm `backtest`", figure, target))
        found.append((f"{name}: its compilation", f"{compiling:.1f} s", ""))
    figure = f"{two:.2f} s, {one / two:.2f}x one core, {wall / two:.1f}x AutoETS"
    first, again = command_seconds(dataset)
    return [
        *found,
        ("Default on two CPU devices", figure, "1.6x one core"),
        (
            f"{paper} on two CPU devices",
            f"{paper_on_two:.2f} s, {wall / paper_on_two:.1f}x AutoETS",
            "",
        ),
        ("First `df2m forecast`", f"{first:.1f} s, {first / window:.2f} AutoETS windows", "2"),
        ("The same again", f"{again:.1f} s, {again / first:.2f} of the first", "0.5"),
        *isolated(solvers, dataset),
    ]
