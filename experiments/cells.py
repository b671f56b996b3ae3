"""Run the cells of an experiment on every core, and keep each finished one on disk."""

import functools
import hashlib
import inspect
import json
import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
Cell = tuple[Callable[..., Any], tuple[Any, ...]]
"""A module-level function that returns JSON, and its arguments."""


@functools.cache
def code_version(script: str) -> bytes:
    """A digest of the sources and libraries that a cell defined in `script` depends on."""
    shared = [ROOT / f"experiments/{name}.py" for name in ("datasets", "methods", "simulations")]
    sources = [*sorted((ROOT / "df2m_jax").rglob("*.py")), *shared, Path(script)]
    libraries = " ".join(version(name) for name in ("jax", "flax", "optax", "numpy"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + libraries.encode()).digest()


def _describe(value: Any) -> bytes:
    """Equal arguments give equal bytes, which a pickle of them all together does not promise."""
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_describe, value)) + b")"
    return pickle.dumps(value.tolist() if hasattr(value, "tolist") else repr(value))


def _finish(cell: Cell, path: Path) -> None:
    function, arguments = cell
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(function(*arguments)))
    partial.replace(path)


def _take_a_core(cores: Any) -> None:
    # One thread each: compilation is most of the work, and workers should not fight over it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def run(groups: Sequence[Sequence[Cell]], folder: Path) -> list[list[Any]]:
    """The result of each cell. A group's cells share a process, and so their compiled programs."""
    folder.mkdir(parents=True, exist_ok=True)

    def path_of(cell: Cell) -> Path:
        code = code_version(inspect.getfile(cell[0]))
        settings = cell[0].__qualname__.encode() + _describe(cell[1])
        return folder / f"{hashlib.sha256(code + settings).hexdigest()[:24]}.json"

    paths = [[path_of(cell) for cell in group] for group in groups]
    waiting = [
        [(cell, path) for cell, path in zip(*pair, strict=True) if not path.exists()]
        for pair in zip(groups, paths, strict=True)
    ]
    if any(waiting):
        context = multiprocessing.get_context("spawn")
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0, 1}
        cores = context.Queue()
        for core in usable:
            cores.put(core)
        with ProcessPoolExecutor(len(usable), context, _take_a_core, (cores,)) as pool:
            for done, _ in enumerate(pool.map(_finish_group, waiting), 1):
                print(f"{done} of {len(groups)} groups of cells done", file=sys.stderr, flush=True)
    return [[json.loads(path.read_text()) for path in group] for group in paths]


def _finish_group(group: Sequence[tuple[Cell, Path]]) -> None:
    for cell, path in group:
        _finish(cell, path)
    # A process may map only so many compiled kernels.
    if group and "jax" in sys.modules:
        sys.modules["jax"].clear_caches()
