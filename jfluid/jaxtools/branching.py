"""Skipping work that no element of a batch needs.

Under `vmap`, `lax.cond` runs both branches if its test differs between the elements. A test that is
first reduced over the whole batch is one value, so the branch stays a real one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jfluid.jaxtools.arrays import AnyArray, Flags
from jfluid.jaxtools.either import is_on_numpy, jnp, lax
from jfluid.jaxtools.tracing import concrete_value, is_abstract, possibly

T = TypeVar("T")


def _also_over_batch(reduce: Callable[[AnyArray], Array]) -> Callable[[AnyArray], Array]:
    """Extend a reduction to one number, so that under `vmap` it covers the batch's axes too."""
    batched = jax.custom_batching.custom_vmap(reduce)
    batched.def_vmap(lambda size, is_mapped, values: (batched(values), False))
    return lambda values: reduce(values) if is_on_numpy() else batched(values)


any_in_batch = _also_over_batch(lambda flags: jnp.any(flags))
"""`any`, such that a `cond` or a `while_loop` on it still skips its work under `vmap`."""

max_in_batch = _also_over_batch(lambda counts: jnp.max(counts))
"""`max`, such that a whole batch shares one loop."""


def select_tree(flags: ArrayLike, if_set: T, otherwise: T) -> T:
    """`jnp.where` for each pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), if_set, otherwise)


def compute_if(needed: Flags, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any flag is set, here or elsewhere in a batch; and else `otherwise`."""
    flags = concrete_value(needed)
    if flags is not None:
        return compute() if flags.any() else otherwise
    return lax.cond(any_in_batch(needed), compute, lambda: otherwise)


def compute_or_zeros(needed: Flags, compute: Callable[[], T]) -> T:
    """`compute()` if any flag is set, here or elsewhere in a batch; and else zeros of its shape."""
    if not is_abstract(needed) and possibly(needed):
        return compute()

    def zeros(like: jax.ShapeDtypeStruct) -> AnyArray:
        array = np.zeros(like.shape, like.dtype)
        # Inside `shard_map`, both branches must vary between the same devices.
        axes = tuple(like.manual_axis_type.varying) if like.manual_axis_type else ()
        return lax.pcast(array, axes, to="varying") if axes else array

    return compute_if(needed, compute, jax.tree.map(zeros, jax.eval_shape(compute)))


def is_ever_needed(kind: Hashable, branch: str, needed: Flags) -> bool:
    """Whether a branch may be needed now, or an earlier call of this kind has needed it.

    Code that has more branches serves as well, so a search does not compile each combination. An
    abstract flag says nothing of later calls, and is not remembered.
    """
    so_far = _branches_so_far(kind)
    if possibly(needed) and not is_abstract(needed):
        so_far.add(branch)
    return possibly(needed) or branch in so_far


@functools.lru_cache(256)
def _branches_so_far(kind: Hashable) -> set[str]:
    return set()
