"""Computing a batch in chunks, and with the batch on the last axis.

`vmap` puts the batch first, which leaves a small model's short axes for the vector registers. With
the batch last, each operation is one long, contiguous loop. Chunks keep that loop in a CPU's
caches, and a large batch in a GPU's memory. Each chunk's loops end with its own slowest element.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jfluid.jaxtools import linear
from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import is_on_numpy, jnp, lax
from jfluid.jaxtools.trees import flattened, hoisted, joined, parted

T = TypeVar("T")

MOST_UNROLLED = 24
"""The terms of a sum that are written out. More take long to compile."""

_CACHED, _ON_A_GPU = 2**20, 2**28  # numbers: a core's share of the caches, and 2 GB
_BACKWARD = 4  # times the numbers that a value holds


class Chunk(NamedTuple):
    """The most elements of a batch that are done at once."""

    on_cpu: int
    on_gpu: int


def chunk_of(numbers: float, on_cpu: float | None = None) -> Chunk:
    """For elements that each hold so many numbers at once."""
    most = on_cpu or _CACHED / numbers, _ON_A_GPU / numbers
    return Chunk(*(2 ** math.floor(math.log2(max(min(n, most[1]), 1))) for n in most))


def last(
    f: Callable[..., PyTree], like: PyTree, chunk: Chunk, shared: PyTree, *each: PyTree
) -> PyTree:
    """`f(is_cpu, shared, *each)`, for an f whose `each` and results end in a batch axis.

    The results have the shapes of `like`. `shared` holds the bounds of loops, so a batch gets their
    maximum. f is traced only when the whole batch is known. Only forward mode works.
    """
    (bounds, outer), (arrays, inner) = flattened(shared), flattened(each)
    results, rebuilt = flattened(like)

    def flat(is_cpu: bool, bounds: Sequence[Array], arrays: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(f(is_cpu, outer(bounds), *inner(arrays)))

    types = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in results)
    options = {"f": flat, "count": len(bounds), "types": types, "axes": 0, "chunk": chunk}
    return rebuilt(_last.bind(*bounds, *arrays, **options))


def in_chunks(f: Callable[[], T], numbers: float) -> T:
    """`f()`, which holds so many numbers at once. Under `vmap`, a chunk is done at a time."""
    if is_on_numpy():
        return f()
    run, closed, like = hoisted(f)

    def mapped(is_cpu: bool, shared: None, closed: list[Array]) -> T:
        if closed[0].shape[-1] == 1:  # nothing to map, so nothing to trace again
            return jax.tree.map(lambda a: a[..., None], run([a[..., 0] for a in closed]))
        return jax.vmap(run, -1, -1)(closed)

    return last(mapped, like, chunk_of(numbers), None, closed)


def reversible_in_chunks(f: Callable[..., T], numbers: float, *x: Array) -> T:
    """`f(*x)` by `in_chunks`, and its backward pass too. f may close over no tracer."""

    def pull(_: None, x: tuple, weights: T) -> tuple:
        return in_chunks(lambda: jax.vjp(f, *x)[1](weights), _BACKWARD * numbers)

    return linear.reversible(lambda _, x: in_chunks(lambda: f(*x), numbers), pull)(None, x)


def _evaluate(
    is_cpu: bool, *arrays: Array, f: Callable, count: int, types: tuple, axes: int, chunk: Chunk
) -> list[Array]:
    """All the arrays begin with the batch's `axes`."""
    size = math.prod(arrays[0].shape[:axes])
    if not size:
        return [jnp.zeros(t.shape, t.dtype) for t in types]
    turns = -(-size // (chunk.on_cpu if is_cpu else chunk.on_gpu))
    index = np.minimum(np.arange(turns * -(-size // turns)), size - 1).reshape(turns, -1)
    flat = [a.reshape(size, *a.shape[axes:]) for a in arrays]
    chunks = [
        a[index] if index.size > size else a.reshape(*index.shape, *a.shape[1:]) for a in flat
    ]

    def one(chunk: list[Array]) -> list[Array]:
        bounds, each = chunk[:count], chunk[count:]
        results = f(is_cpu, [a.max(0) for a in bounds], [jnp.moveaxis(a, 0, -1) for a in each])
        return [jnp.moveaxis(a, -1, 0) for a in results]

    if turns == 1:
        results = one([a[0] for a in chunks])
    else:
        results = [lax.collapse(a, 0, 2) for a in lax.map(one, chunks)]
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
    **rest: object,
) -> tuple:
    fixed, varied, changes = parted(primals[count:], tangents[count:])
    leaves, rebuilt = flattened((fixed, varied, changes))

    def both(is_cpu: bool, bounds: Sequence[Array], arrays: Sequence[Array]) -> list[Array]:
        fixed, varied, changes = rebuilt(arrays)
        pair = jax.jvp(lambda varied: f(is_cpu, bounds, joined(fixed, varied)), [varied], [changes])
        return jax.tree.leaves(pair)

    results = _last.bind(*primals[:count], *leaves, f=both, count=count, types=2 * types, **rest)
    return results[: len(types)], results[len(types) :]


def _compile_and_run(*arrays: Array, **options: object) -> list[Array]:
    with jax.disable_jit(False):  # the primitive has no meaning but its lowering
        return jax.jit(functools.partial(_last.bind, **options))(*arrays)


_last = Primitive("jfluid_batch_last")
_last.multiple_results = True
_last.def_impl(_compile_and_run)
_last.def_abstract_eval(lambda *arrays, types, **_: list(types))
for _platform in (None, "cpu"):
    _rule = mlir.lower_fun(functools.partial(_evaluate, _platform == "cpu"), multiple_results=True)
    mlir.register_lowering(_last, _rule, _platform)
ad.primitive_jvps[_last] = _jvp
batching.primitive_batchers[_last] = _batch


def contract(a: AnyArray, b: AnyArray) -> Array:
    """Σ_k a[k] b[k]. XLA is slow to sum along a leading axis, and fast on the terms written out."""
    if not 0 < len(a) <= MOST_UNROLLED:
        return (a * b).sum(0)
    return sum((a[k] * b[k] for k in range(1, len(a))), a[0] * b[0])
