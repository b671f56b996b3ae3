"""`jax.jit` with compiler options that suit programs made of many small operations."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from threadpoolctl import ThreadpoolController

from df2m_jax import linalg

CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older CPU code generator compiles these programs twice as fast, and they run the same."""


def at_top_level() -> bool:
    """Whether no `jit`, `scan` or the like is tracing the caller."""
    return not isinstance(jax.device_put(0), jax.core.Tracer)


@functools.cache
def options() -> dict[str, Any]:
    """Those of our options that this backend and this version of XLA accept."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jnp.negative, compiler_options=CPU_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return CPU_OPTIONS


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # Loads the LAPACK that JAX will call.
    return ThreadpoolController()


def jit(function: Callable[..., Any], static_argnames: Sequence[str] = ()) -> Callable[..., Any]:
    """Compile `function` with true float32 products, and with our options where JAX allows them.

    Only an outermost `jit` may carry options. Inside a caller's, the caller's choices hold.
    """
    function = linalg.precise(function)
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs)))
        if traced or not at_top_level():
            return nested(*args, **kwargs)
        if jax.default_backend() != "cpu":
            return outermost()(*args, **kwargs)
        # On small matrices OpenBLAS's threads only spin, and take the cores from XLA's.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(outermost()(*args, **kwargs))

    return call
