"""Computing a batch in chunks, and with the batch on the last axis.

`vmap` puts the batch first, which leaves a small model's short axes for the vector registers. With
the batch last, each operation is one long, contiguous loop. Chunks keep that loop in a CPU's
caches, and a large batch in a GPU's memory. Each chunk's loops end with its own slowest element.

A function cannot see the `vmap` around it, so this is a primitive. Each `vmap` only adds an axis to
its arguments, and the function is traced when the program is lowered and the whole batch is known.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jfluid.jaxtools import linear, primitives
from jfluid.jaxtools.arrays import divide_up
from jfluid.jaxtools.either import is_on_numpy, jnp, lax
from jfluid.jaxtools.primitives import BatchAxes
from jfluid.jaxtools.trees import flattened, merge_by_position, split_by_tangent, trace_once

T = TypeVar("T")

Leaves = Sequence[Array]
Scratch = tuple[Float[Array, " _floats"], ...]

_CPU_FLOATS = 2**20  # a core's share of the caches
_GPU_FLOATS = 2**28  # 2 GB
_BACKWARD_MEMORY = 4  # times that of the value


class ChunkSize(NamedTuple):
    """The most elements of a batch that are computed at once."""

    on_cpu: int
    on_gpu: int


def chunk_size(floats: float, on_cpu: float | None = None) -> ChunkSize:
    """For elements that each hold so many floats at once. `on_cpu` overrides a CPU's size."""

    def power_of_two_below(size: float) -> int:
        return 2 ** math.floor(math.log2(max(size, 1)))

    on_gpu = _GPU_FLOATS / floats
    on_cpu = min(on_cpu or _CPU_FLOATS / floats, on_gpu)
    return ChunkSize(power_of_two_below(on_cpu), power_of_two_below(on_gpu))


def with_batch_last(
    f: Callable[..., PyTree], like: PyTree, chunk: ChunkSize, shared: PyTree, *each: PyTree
) -> PyTree:
    """Call `f(is_cpu, shared, *each)` on chunks of the batch. Only forward mode works.

    Args:
        f: Its `each` and its results have one more axis, the last, for the chunk.
        like: The shapes of the results, for one element.
        shared: The bounds of loops. A chunk gets the maximum over its elements.
    """

    def without_scratch(is_cpu: bool, scratch: Scratch, *arguments: PyTree) -> tuple:
        return f(is_cpu, *arguments), scratch

    return with_scratch(without_scratch, lambda *_: (), like, chunk, shared, *each)


def with_scratch(
    f: Callable[..., tuple[PyTree, Scratch]],
    scratch_sizes: Callable[[bool, int], Sequence[int]],
    like: PyTree,
    chunk: ChunkSize,
    shared: PyTree,
    *each: PyTree,
) -> PyTree:
    """`with_batch_last`, for `results, scratch = f(is_cpu, scratch, shared, *each)`.

    XLA clears every new array, which is slow if little of it is then used. So each chunk gets the
    scratch as the last one left it. Its arrays have the `scratch_sizes(is_cpu, size of a chunk)`.
    """
    bounds, as_shared = flattened(shared)
    arrays, as_each = flattened(each)
    results, as_result = flattened(like)

    def on_leaves(is_cpu: bool, scratch: Scratch, bounds: Leaves, arrays: Leaves) -> tuple:
        result, scratch = f(is_cpu, scratch, as_shared(bounds), *as_each(arrays))
        return jax.tree.leaves(result), scratch

    types = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in results)
    call = _ChunkedCall(on_leaves, scratch_sizes, len(bounds), types, chunk)
    return as_result(_batch_last.bind(*bounds, *arrays, call=call))


def in_chunks(f: Callable[[], T], floats: float, on_cpu: int | None = None) -> T:
    """`f()`, which holds so many floats at once. Under `vmap`, a chunk is done at a time."""
    if is_on_numpy():
        return f()
    run, consts, like = trace_once(f)

    def mapped(is_cpu: bool, shared: None, consts: list[Array]) -> T:
        if consts[0].shape[-1] == 1:  # nothing to map, so nothing to trace again
            return jax.tree.map(lambda a: a[..., None], run([a[..., 0] for a in consts]))
        return jax.vmap(run, -1, -1)(consts)

    return with_batch_last(mapped, like, chunk_size(floats, on_cpu), None, consts)


def reversible_in_chunks(f: Callable[..., T], floats: float, *x: PyTree) -> T:
    """`f(*x)` by `in_chunks`, and its backward pass too. f may close over no tracer."""

    def value(_: None, x: tuple) -> T:
        return in_chunks(lambda: f(*x), floats)

    def pull(_: None, x: tuple, weights: T) -> tuple:
        return in_chunks(lambda: jax.vjp(f, *x)[1](weights), _BACKWARD_MEMORY * floats)

    return linear.with_backward_pass(value, pull)(None, x)


@dataclasses.dataclass(frozen=True)
class _ChunkedCall:
    """The primitive's parameter. Its arguments are the loop bounds, and then the other arrays."""

    f: Callable[[bool, Scratch, Leaves, Leaves], tuple[Leaves, Scratch]]
    scratch_sizes: Callable[[bool, int], Sequence[int]]
    bounds: int
    result_types: tuple[jax.core.ShapedArray, ...]
    chunk: ChunkSize
    batch_axes: int = 0  # with which all the arrays begin: one for each vmap


def _evaluate(is_cpu: bool, *arrays: Array, call: _ChunkedCall) -> list[Array]:
    size = math.prod(arrays[0].shape[: call.batch_axes])
    if not size:
        return [jnp.zeros(t.shape, t.dtype) for t in call.result_types]

    # Chunks are of one size. The last element is repeated to fill the last of them.
    count = divide_up(size, call.chunk.on_cpu if is_cpu else call.chunk.on_gpu)
    index = np.minimum(np.arange(count * divide_up(size, count)), size - 1).reshape(count, -1)

    def as_chunks(array: Array) -> Array:
        flat = array.reshape(size, *array.shape[call.batch_axes :])
        return flat[index] if index.size > size else flat.reshape(*index.shape, *flat.shape[1:])

    def one_chunk(scratch: Scratch, chunk: Leaves) -> tuple[Scratch, Leaves]:
        bounds = [a.max(0) for a in chunk[: call.bounds]]
        each = [jnp.moveaxis(a, 0, -1) for a in chunk[call.bounds :]]
        results, scratch = call.f(is_cpu, scratch, bounds, each)
        return scratch, [jnp.moveaxis(a, -1, 0) for a in results]

    chunks = [as_chunks(array) for array in arrays]
    scratch = tuple(jnp.zeros(floats) for floats in call.scratch_sizes(is_cpu, index.shape[1]))
    if count == 1:
        _, results = one_chunk(scratch, [a[0] for a in chunks])
    else:
        results = [lax.collapse(a, 0, 2) for a in lax.scan(one_chunk, scratch, chunks)[1]]
    return [a[:size].reshape(t.shape) for a, t in zip(results, call.result_types, strict=True)]


def _batch(arrays: Sequence[Array], axes: BatchAxes, *, call: _ChunkedCall) -> tuple:
    size = primitives.batch_size(arrays, axes)
    arrays = [primitives.batch_first(a, axis, size) for a, axis in zip(arrays, axes, strict=True)]
    types = primitives.batched_types(call.result_types, size)
    call = dataclasses.replace(call, result_types=types, batch_axes=call.batch_axes + 1)
    return _batch_last.bind(*arrays, call=call), [0] * len(types)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, call: _ChunkedCall) -> tuple:
    """The same primitive, on a function that gives the results and then their tangents."""
    leaves, rebuild = flattened(split_by_tangent(primals[call.bounds :], tangents[call.bounds :]))

    def with_tangents(is_cpu: bool, scratch: Scratch, bounds: Leaves, arrays: Leaves) -> tuple:
        fixed, varied, tangents = rebuild(arrays)

        def of_varied(varied: dict) -> tuple[Leaves, Scratch]:
            return call.f(is_cpu, scratch, bounds, merge_by_position(fixed, varied))

        values, slopes, scratch = jax.jvp(of_varied, [varied], [tangents], has_aux=True)
        return [*values, *slopes], scratch

    both = dataclasses.replace(call, f=with_tangents, result_types=2 * call.result_types)
    results = _batch_last.bind(*primals[: call.bounds], *leaves, call=both)
    count = len(call.result_types)
    return results[:count], results[count:]


def _compile_and_run(*arrays: Array, call: _ChunkedCall) -> list[Array]:
    with jax.disable_jit(False):  # the primitive has no meaning but its lowering
        return jax.jit(functools.partial(_batch_last.bind, call=call))(*arrays)


_batch_last = primitives.define(
    "jfluid_batch_last",
    evaluate=_compile_and_run,
    result_types=lambda *arrays, call: list(call.result_types),
    lowered={None: functools.partial(_evaluate, False), "cpu": functools.partial(_evaluate, True)},
    jvp=_jvp,
    batch=_batch,
)
