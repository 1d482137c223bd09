"""Writing one code for concrete values and for tracers."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known(x: Any) -> np.ndarray | None:
    """The value of x, which `grad` and `jvp` leave visible, or None if `jit` or `vmap` hide it."""
    if isinstance(x, jax.core.Tracer):
        x = x.to_concrete_value()
    return None if x is None else np.asarray(x)


def backend(*trees: Any) -> Any:
    """NumPy if nothing is traced: it compiles nothing, and keeps constants known under `jit`."""
    return jnp if is_traced(*trees) else np


def plain(x: Any) -> Any:
    """x as a NumPy array, unless it is traced."""
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def visible(x: Any) -> Any:
    """The value of x if it is known, and else x itself. For tests, which need no derivative."""
    value = known(x)
    return x if value is None else value


def constant(x: Any) -> Any:
    """x without its derivative, and as a NumPy array if its value is known."""
    value = known(x)
    return lax.stop_gradient(x) if value is None else value


@jax.custom_jvp
def _one_if_varied(x: Array) -> Array:
    return jnp.zeros(())


_one_if_varied.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def is_varied(x: Any) -> Any:
    """Whether a derivative by x is being taken. Under `jit`, the answer is traced."""
    return visible(_one_if_varied(x) > 0) if is_traced(x) else np.False_


def tied(value: Array, other: Array) -> Array:
    """`value`, batched wherever `other` is. A `custom_jvp` must be, if its tangent uses that."""
    return jnp.where(False, other, value)


@jax.custom_jvp
def change_of(x: Array) -> Array:
    """0, with the derivatives of x. Unless they are wanted, `jit` does not even compute x."""
    return tied(jnp.zeros_like(x), x)


change_of.defjvp(lambda primals, tangents: (change_of(*primals), tangents[0]))


def is_tracing() -> bool:
    """Whether a `jit` or a loop is being traced, so that no result will be known."""
    return known(lax.stop_gradient(jnp.zeros(()))) is None


def on_device(x: Any) -> Array:
    """x as a JAX array that stays concrete, even under `jit`."""
    if isinstance(x, jax.Array):
        return x
    with jax.core.eval_context():
        return jax.device_put(x)


def as_constant(function: Callable[P, T]) -> Callable[P, T]:
    """Run at once when no argument is traced, so that the result stays known under `jit`."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args, kwargs):
            return function(*args, **kwargs)
        with jax.core.eval_context():
            return function(*args, **kwargs)

    return run


@jax.tree_util.register_pytree_node_class
class Memo(dict):
    """A cache inside a pytree. Transformations see no leaves, and rebuild it empty."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Memo":
        return cls()


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over the axes of `vmap` too, so that a `cond` on it still skips its work."""
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def when(needed: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any flag in `needed` is set, here or elsewhere in a batch."""
    flags = known(needed)
    if flags is not None:
        return compute() if flags.any() else otherwise
    return lax.cond(any_in_batch(needed), compute, lambda: otherwise)


def bucket(size: int, per_octave: int = 1) -> int:
    """The next size on a geometric ladder, so that nearby sizes share a compiled program."""
    step = max(1, (1 << max(size - 1, 0).bit_length()) // (2 * per_octave))
    return -(-size // step) * step
