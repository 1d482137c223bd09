"""Loops that XLA compiles whole, for a CPU.

XLA runs a loop by calling one kernel for each operation of each turn, which takes far longer than
a small operation does. It compiles the smallest loops whole instead, and marks them with an
attribute. Here the same mark is put on larger ones. It changes no result, and is safe to lose.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jfluid.jaxtools.trees import flattened, hoisted

T = TypeVar("T")

_MARK = "xla_cpu_small_call"


@functools.cache
def is_available() -> bool:
    """Whether the CPU is in use, and this XLA still puts the mark on a small loop of its own."""
    if jax.default_backend() != "cpu":
        return False
    with jax.core.eval_context():
        count = jax.jit(lambda n: lax.fori_loop(0, n, lambda i, total: total + i, 0))
        return _MARK in (count.lower(1).compile().as_text() or "")


def whole(f: Callable[[], T]) -> T:
    """`f()`, as one piece of machine code. Only forward mode may see it.

    f may hold no reduction, matrix product, sort or scatter, since XLA leaves those to libraries.
    Its first result must not be one of the arrays that it closes over.
    """
    run, closed, _ = hoisted(f)

    # XLA aborts the process if such a call leaves an argument unused. So each is read once more,
    # and a barrier keeps XLA from copying the constant ones into the call.
    def using_all(closed: list[Array]) -> tuple[T, Array]:
        return run(closed), sum((a.ravel()[0] for a in closed if a.size), jnp.zeros(()))

    (first, *rest), rebuilt = flattened(jax.jit(using_all)(lax.optimization_barrier(closed)))
    first = set_xla_metadata(first, **{_MARK: "true", "inlineable": "false"})
    return rebuilt([first, *rest])[0]
