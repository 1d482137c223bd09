"""Writing one code for concrete values and for tracers."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace
from jaxtyping import Array, PyTree

from jfluid.jaxtools.arrays import AnyArray, Flags
from jfluid.jaxtools.either import custom_jvp, is_on_numpy, jnp, lax

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def traced_leaves(*trees: PyTree) -> list[Array]:
    """The leaves that are."""
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer)]


def known(x: AnyArray) -> np.ndarray | None:
    """The value of x, which `grad` and `jvp` leave visible, or None if `jit` or `vmap` hide it."""
    if isinstance(x, jax.core.Tracer):
        x = x.to_concrete_value()
    return None if x is None else np.asarray(x)


def is_hidden(*trees: PyTree) -> bool:
    """Whether `jit` or `vmap` hides the value of any leaf."""
    return any(known(leaf) is None for leaf in traced_leaves(trees))


def surely(flags: Flags) -> bool:
    """Whether the flags are all known to be set."""
    values = known(flags)
    return values is not None and bool(values.all())


def possibly(flags: Flags) -> bool:
    """Whether any flag is set, or they are hidden."""
    values = known(flags)
    return values is None or bool(values.any())


def backend(*trees: PyTree) -> ModuleType:
    """NumPy if nothing is traced: it compiles nothing, and keeps constants known under `jit`."""
    return jnp if is_traced(*trees) else np


def plain(x: AnyArray) -> AnyArray:
    """x as a NumPy array, unless it is traced."""
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


def visible(x: AnyArray) -> AnyArray:
    """The value of x if it is known, and else x itself. For tests, which need no derivative."""
    value = known(x)
    return x if value is None else value


def without_known_derivatives(tree: T) -> T:
    """With the values of the leaves that only a plain `grad` traces, which spares it their work."""
    return jax.tree.map(lambda x: visible(x) if isinstance(x, jax.core.Tracer) else x, tree)


def constant(x: AnyArray) -> AnyArray:
    """x without its derivative, and as a NumPy array if its value is known."""
    value = known(x)
    return lax.stop_gradient(x) if value is None else value


def constants(tree: T) -> T:
    """`constant`, for each leaf."""
    return jax.tree.map(constant, tree)


@custom_jvp
def _one_if_varied(x: Array) -> Array:
    return jnp.zeros(())


_one_if_varied.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def is_varied(x: AnyArray) -> Flags:
    """Whether a derivative by x is being taken. Under `jit`, the answer is traced."""
    return visible(_one_if_varied(x) > 0) if is_traced(x) else np.False_


def _tied(value: Array, other: Array) -> Array:
    """`value`, batched wherever `other` is. A `custom_jvp` must be, if its tangent uses that."""
    return jnp.where(False, other, value)


@custom_jvp
def change_of(x: Array) -> Array:
    """0, with the derivatives of x. Unless they are wanted, `jit` does not even compute x."""
    return _tied(jnp.zeros_like(x), x)


change_of.defjvp(lambda primals, tangents: (change_of(*primals), tangents[0]))


@custom_jvp
def nudged(x: Array, by: Array) -> Array:
    """x, which under differentiation is moved a little. Otherwise, `jit` does not compute `by`."""
    return _tied(x, by)


nudged.defjvp(lambda primals, tangents: (primals[0] + lax.stop_gradient(primals[1]), tangents[0]))


def is_tracing() -> bool:
    """Whether a `jit` or a loop is being traced, so that no result will be known."""
    # A shortcut for plain calls and plain derivatives. It is safe if JAX renames these classes.
    trace = find_top_trace(())
    while type(trace).__name__ in ("LinearizeTrace", "JVPTrace", "JaxprTrace"):
        trace = getattr(trace, "parent_trace", None)
    if type(trace).__name__ == "EvalTrace":
        return False
    return is_hidden(jax.device_put(np.zeros(())))  # the one operation that compiles nothing


def on_device(x: AnyArray) -> Array:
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

    def once(self, key: object, compute: Callable[[], T]) -> T:
        """`compute()`, which is kept unless it is traced."""
        result = self[key] if key in self else compute()
        if not is_traced(result):
            self[key] = result
        return result

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: object) -> "Memo":
        return cls()


def _also_over_batch(reduce: Callable[[AnyArray], Array]) -> Callable[[AnyArray], Array]:
    """A reduction to one number, which under `vmap` takes in the axes of the batch too."""
    batched = jax.custom_batching.custom_vmap(reduce)
    batched.def_vmap(lambda size, is_mapped, values: (batched(values), False))
    return lambda values: reduce(values) if is_on_numpy() else batched(values)


any_in_batch = _also_over_batch(lambda flags: jnp.any(flags))
"""`any`, such that a `cond` on it still skips its work under `vmap`."""

most_in_batch = _also_over_batch(lambda counts: jnp.max(counts))
"""`max`, such that a whole batch shares one loop."""


def when(needed: Flags, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any flag in `needed` is set, here or elsewhere in a batch."""
    flags = known(needed)
    if flags is not None:
        return compute() if flags.any() else otherwise
    return lax.cond(any_in_batch(needed), compute, lambda: otherwise)


def unless_ruled_out(needed: Flags, general: T, special: T) -> T:
    """`special` if no flag is set, and that is known. `general` must serve either way."""
    return general if possibly(needed) else special


def only_if(needed: Flags, compute: Callable[[], T]) -> T:
    """`compute()`, or zeros of its shape if nothing in the batch needs it."""
    if not is_hidden(needed) and possibly(needed):
        return compute()

    def zeros(like: jax.ShapeDtypeStruct) -> AnyArray:
        axes = tuple(like.manual_axis_type.varying) if like.manual_axis_type else ()
        array = np.zeros(like.shape, like.dtype)
        return lax.pcast(array, axes, to="varying") if axes else array  # inside `shard_map`

    blank = jax.tree.map(zeros, jax.eval_shape(compute))
    return when(needed, compute, blank)


def gate(needed: Flags, inputs: T) -> T:
    """The same inputs. A branch that is not needed cannot send a NaN back through them."""

    def shut(x: AnyArray) -> AnyArray:
        is_real = is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(jnp.any(needed), x, lax.stop_gradient(x)) if is_real else x

    return jax.tree.map(shut, inputs) if is_hidden(needed) else inputs


def bucket(size: int, per_octave: int = 1) -> int:
    """The next size on a geometric scale, so that nearby sizes share a compiled program."""
    step = max(1, (1 << max(size - 1, 0).bit_length()) // (2 * per_octave))
    return -(-size // step) * step
