"""Computing with the batch on the last axis.

`vmap` puts the batch first, which leaves a small model's short axes for the vector registers. With
the batch last, each operation is one long, contiguous loop.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

MOST_UNROLLED = 24
"""The terms of a sum that are written out. More take long to compile."""

_CPU_CHUNK = 128  # elements; enough for long loops, and few enough to stay in the caches


def last(f: Callable[..., PyTree], like: PyTree, shared: PyTree, *each: PyTree) -> PyTree:
    """`f(shared, *each)` for an f whose `each` and results end in a batch axis.

    The results have the shapes of `like`. `shared` holds the bounds of loops, so a batch gets their
    maximum. f is traced only when the whole batch is known. Only forward mode works.
    """
    (bounds, outer), (arrays, inner) = jax.tree.flatten(shared), jax.tree.flatten(each)
    results, structure = jax.tree.flatten(like)

    def flat(bounds: Sequence[Array], arrays: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(f(outer.unflatten(bounds), *inner.unflatten(arrays)))

    types = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in results)
    return structure.unflatten(
        _last.bind(*bounds, *arrays, f=flat, count=len(bounds), types=types, axes=0)
    )


def _evaluate(
    chunk: int | None, *arrays: Array, f: Callable, count: int, types: tuple, axes: int
) -> list[Array]:
    """All the arrays begin with the batch's `axes`. A chunk of it is done at a time."""
    shape = arrays[0].shape[:axes]
    size = int(np.prod(shape))
    turns = -(-size // (chunk or size))
    index = np.minimum(np.arange(turns * -(-size // turns)), size - 1).reshape(turns, -1)
    flat = [a.reshape(size, *a.shape[axes:]) for a in arrays]
    chunks = [
        a[index] if index.size > size else a.reshape(*index.shape, *a.shape[1:]) for a in flat
    ]

    def one(chunk: list[Array]) -> list[Array]:
        results = f(
            [a.max(0) for a in chunk[:count]], [jnp.moveaxis(a, 0, -1) for a in chunk[count:]]
        )
        return [jnp.moveaxis(a, -1, 0) for a in results]

    results = (
        one([a[0] for a in chunks])
        if turns == 1
        else [lax.collapse(a, 0, 2) for a in lax.map(one, chunks)]
    )
    return [a[:size].reshape(t.shape) for a, t in zip(results, types, strict=True)]


def _batch(
    arrays: Sequence[Array],
    mapped: Sequence[int | None],
    *,
    types: tuple,
    axes: int,
    **rest: object,
) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, mapped, strict=True) if axis is not None)
    arrays = [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays, mapped, strict=True)
    ]
    types = tuple(unmapped_aval(size, 0, t) for t in types)
    return _last.bind(*arrays, types=types, axes=axes + 1, **rest), [0] * len(types)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    *,
    f: Callable,
    count: int,
    types: tuple,
    axes: int,
) -> tuple:
    varied = [i for i, t in enumerate(tangents[count:]) if not isinstance(t, ad.Zero)]

    def both(bounds: Sequence[Array], arrays: Sequence[Array]) -> list[Array]:
        values, changes = dict(enumerate(arrays[: -len(varied)])), arrays[-len(varied) :]

        def of_varied(*some: Array) -> list[Array]:
            return f(bounds, list((values | dict(zip(varied, some, strict=True))).values()))

        return jax.tree.leaves(jax.jvp(of_varied, [values[i] for i in varied], list(changes)))

    changes = (tangents[count + i] for i in varied)
    results = _last.bind(*primals, *changes, f=both, count=count, types=2 * types, axes=axes)
    return results[: len(types)], results[len(types) :]


_last = Primitive("jfluid_batch_last")
_last.multiple_results = True
_last.def_impl(
    lambda *arrays, **options: jax.jit(functools.partial(_last.bind, **options))(*arrays)
)
_last.def_abstract_eval(lambda *arrays, types, **_: list(types))
for _platform, _chunk in ((None, None), ("cpu", _CPU_CHUNK)):
    _rule = mlir.lower_fun(functools.partial(_evaluate, _chunk), multiple_results=True)
    mlir.register_lowering(_last, _rule, _platform)
ad.primitive_jvps[_last] = _jvp
batching.primitive_batchers[_last] = _batch


def contract(a: Array, b: Array) -> Array:
    """Σ_k a[k] b[k]. XLA is slow to sum along a leading axis, and fast on the terms written out."""
    if not 0 < len(a) <= MOST_UNROLLED:
        return (a * b).sum(0)
    return sum((a[k] * b[k] for k in range(1, len(a))), a[0] * b[0])
