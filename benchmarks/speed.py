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


def peer_seconds(window: np.ndarray) -> float:
    """The CPU time of AutoETS on one window."""
    start = time.process_time()
    methods.auto_ets(window, HORIZON)
    return time.process_time() - start


def peer(dataset: Dataset) -> float:
    """The wall time of AutoETS's backtest on all cores, warm."""
    origins = range(dataset.window, len(dataset.y))
    windows = [dataset.y[origin - dataset.window : origin] for origin in origins]
    context, warm_up = multiprocessing.get_context("spawn"), (windows[0][:, :1, :2],)
    with ProcessPoolExecutor(len(usable_cores()), context, peer_seconds, warm_up) as pool:
        list(pool.map(time.sleep, [1] * len(usable_cores())))
        start = time.perf_counter()
        list(pool.map(peer_seconds, windows))
        return time.perf_counter() - start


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


def commands(dataset: Dataset) -> list[Row]:
    """The medians of three rounds, in each of which the peer's window comes just before."""
    with worker() as call:
        call(peer_seconds, dataset.y[: dataset.window, :1, :2])
        rounds = [
            (call(peer_seconds, dataset.y[: dataset.window]), *command_seconds(dataset))
            for _ in range(3)
        ]
    window, first, again = np.median(rounds, axis=0)
    return [
        ("AutoETS: CPU time for one window", f"{window:.1f} s", ""),
        ("First `df2m forecast`", f"{first:.1f} s, {first / window:.2f} AutoETS windows", "2"),
        ("The same again", f"{again:.1f} s, {again / first:.2f} of the first", "0.5"),
    ]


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
    wall, default, paper = peer(dataset), methods.DEFAULT, "DF2M-GRU"
    plain = (default, None, 1), (paper, None, 1)
    ours, papers, (_, one), (_, two), (_, paper_on_two) = backtests(
        dataset, *plain, (default, 1, 1), (default, 2, 2), (paper, 2, 2)
    )

    def against_peer(seconds: float) -> str:
        return f"{seconds:.2f} s, {wall / seconds:.1f}x AutoETS"

    return [
        ("AutoETS: backtest", f"{wall:.1f} s", ""),
        (f"{default}: plain warm `backtest`", against_peer(ours[1]), "5x"),
        (f"{paper}: plain warm `backtest`", against_peer(papers[1]), "15x"),
        ("Their compilation", f"{ours[0]:.1f} s, {papers[0]:.1f} s", ""),
        (f"{default} on two CPU devices", against_peer(two), ""),
        (f"{paper} on two CPU devices", against_peer(paper_on_two), ""),
        ("Two cores and two devices, over one of each", f"{one / two:.2f}x", "1.6x"),
        *commands(dataset),
        *isolated(solvers, dataset),
    ]
