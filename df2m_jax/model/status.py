"""How a fit ended, and the checks that no result is silently non-finite."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from df2m_jax.numerics import checks


class Status(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    """The ELBO stopped changing."""
    MAX_ITERATIONS = 1
    """Usable, but the ELBO was still moving."""
    NON_FINITE = 2
    """Not a result: every forecast from this model is NaN."""


def checked_status(status: Int[Array, ""], valid: Bool[Array, ""], results: Any) -> Int[Array, ""]:
    """NON_FINITE unless the input was valid and every result is finite."""
    finite = jnp.isfinite(sum((0 * leaf).sum() for leaf in jax.tree.leaves(results)))
    return jnp.where(valid & finite, status, Status.NON_FINITE).astype(jnp.int32)


def raise_if_failed(status: Int[Array, ""]) -> None:
    if not checks.is_traced(status) and int(status) == Status.NON_FINITE:
        raise FloatingPointError(
            "The fit went non-finite. Look for extreme values in the data or a custom encoder "
            "that overflows; else try float64 (JAX_ENABLE_X64=1)."
        )


def raise_unless_finite(result: Any, what: str) -> None:
    """Check every array of a result whose values are known, which under `jit` they are not."""
    for leaf in jax.tree.leaves(result):
        if not checks.is_readable(leaf):
            continue
        if not (finite := np.isfinite(np.asarray(leaf))).all():
            index = f" at index {tuple(np.argwhere(~finite)[0].tolist())}" if finite.ndim else ""
            raise FloatingPointError(
                f"Found a non-finite value in {what}{index}. Look for extreme values in the data "
                "or the covariates; else shorten the horizon, or try float64 (JAX_ENABLE_X64=1)."
            )
