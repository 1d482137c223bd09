"""Running inside a user's `jax.shard_map`.

There, an array's type says whether it varies between the devices, and a loop that starts from a
constant and then varies is an error. The solvers never talk to another device, so they run with
those types taken off, and their results get them back.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jfluid.jaxtools.tracing import traced_leaves

P = ParamSpec("P")
T = TypeVar("T")


def _axes(*trees: PyTree) -> frozenset[str]:
    return frozenset().union(
        *(jax.typeof(a).manual_axis_type.varying for a in traced_leaves(trees))
    )


def varying_like(tree: T, *others: PyTree) -> T:
    """The same arrays, typed to vary wherever any of them or of the others does."""
    axes = _axes(tree, others)

    def cast(a: Array) -> Array:
        return lax.pcast(jnp.asarray(a), tuple(axes - _axes(a)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def on_each_device(f: Callable[P, T]) -> Callable[P, T]:
    """f, which sees no array that varies. It must be jitted, and close over no tracer."""

    @functools.wraps(f)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        axes, given = _axes(args, kwargs), (args, kwargs)
        if not axes:
            return f(*args, **kwargs)

        def local(a: Array) -> Array:
            # What the devices share is cast first, so that its derivative is summed over them.
            is_array = isinstance(a, jax.core.Tracer)
            return (
                _retype.bind(varying_like(a, given), old=axes, new=frozenset()) if is_array else a
            )

        own, named = jax.tree.map(local, given)
        return jax.tree.map(lambda a: _retype.bind(a, old=frozenset(), new=axes), f(*own, **named))

    return run


def _retyped(a: jax.core.ShapedArray, *, old: frozenset, new: frozenset) -> jax.core.ShapedArray:
    sharding = a.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant has none
    return a.update(sharding=sharding, manual_axis_type=a.manual_axis_type.update(varying=new))


_retype = Primitive("jfluid_retype")
_retype.def_impl(lambda a, **_: a)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, a, **_: [a])
ad.deflinear2(_retype, lambda weight, _, old, new: [_retype.bind(weight, old=new, new=old)])
batching.primitive_batchers[_retype] = lambda a, axis, **types: (_retype.bind(*a, **types), *axis)
