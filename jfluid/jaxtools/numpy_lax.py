"""The part of `jax.lax`, and `jax.vmap`, that the solvers use, on NumPy arrays.

Each function means what JAX's of the same name does. Loops run in Python, and give up when the
`deadline` passes.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

T = TypeVar("T")

deadline: ContextVar[float | None] = ContextVar("deadline", default=None)
"""When the function that now runs on NumPy has to end. It is None while none does."""


class NeedsCompiling(Exception):
    """The function is too slow on NumPy, or uses something that only JAX has."""


def as_arrays(tree: T) -> T:
    """With an array for each leaf. Python's own numbers differ: ~True is −2, and 1 / 0.0 raises."""
    return jax.tree.map(np.asarray, tree)


def _check_deadline() -> None:
    if time.monotonic() > (deadline.get() or math.inf):
        raise NeedsCompiling


def _stacked(results: list[T]) -> T:
    if not results:  # only tracing could tell their shapes
        raise NeedsCompiling
    return jax.tree.map(lambda *rows: np.array(rows), *results)


def while_loop(goes_on: Callable[[T], np.ndarray], step: Callable[[T], T], state: T) -> T:
    state = as_arrays(state)
    while goes_on(state):
        _check_deadline()
        state = step(state)
    return state


def fori_loop(first: int, end: int, step: Callable[[np.int64, T], T], state: T) -> T:
    state = as_arrays(state)
    for i in range(first, end):
        _check_deadline()
        state = step(np.int64(i), state)
    return state


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]],
    init: T,
    xs: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, PyTree]:
    arrays, structure = jax.tree.flatten(xs)
    direction = -1 if reverse else 1
    state = as_arrays(init)
    results = []
    for i in range(len(arrays[0]) if length is None else length)[::direction]:
        _check_deadline()
        state, result = step(state, jax.tree.unflatten(structure, [array[i] for array in arrays]))
        results.append(result)
    return state, _stacked(results[::direction])


def map(f: Callable[[PyTree], T], xs: PyTree, batch_size: int | None = None) -> T:
    return scan(lambda _, x: (None, f(x)), None, xs)[1]


def vmap(f: Callable[..., T], in_axes: Sequence[int | None] | None = None) -> Callable[..., T]:
    """Each argument is mapped along its first axis, unless `in_axes` has None for it."""

    def mapped(*arguments: PyTree) -> T:
        axes = in_axes or [0] * len(arguments)
        if not set(axes) <= {0, None}:
            raise NeedsCompiling
        varying = {i: arguments[i] for i, axis in enumerate(axes) if axis == 0}
        return map(
            lambda row: f(*(row.get(i, whole) for i, whole in enumerate(arguments))), varying
        )

    return mapped


def cond(
    test: np.ndarray, if_true: Callable[..., T], if_false: Callable[..., T], *operands: PyTree
) -> T:
    return if_true(*operands) if test else if_false(*operands)


def stop_gradient(tree: T) -> T:
    return tree


def optimization_barrier(tree: T) -> T:
    return tree


def complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imag)), np.complex128)
    result.real = real
    result.imag = imag
    return result


def collapse(array: np.ndarray, first: int, end: int | None = None) -> np.ndarray:
    end = array.ndim if end is None else end
    merged = math.prod(array.shape[first:end])
    return array.reshape(*array.shape[:first], merged, *array.shape[end:])


def expand_dims(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return np.expand_dims(array, tuple(axes))


def bitcast_convert_type(array: np.ndarray, dtype: type) -> np.ndarray:
    return np.asarray(array).view(dtype)


def _window(length: int, start: int, size: int, allow_negative_indices: bool = True) -> slice:
    """A slice that would reach past either end is moved back inside."""
    if start < 0 and allow_negative_indices:
        start = start + length
    start = min(max(start, 0), length - size)
    return slice(start, start + size)


def dynamic_slice(
    array: np.ndarray, start: Sequence[int], sizes: Sequence[int], **options: bool
) -> np.ndarray:
    axes = zip(array.shape, start, sizes, strict=True)
    return array[tuple(_window(*axis, **options) for axis in axes)]


def dynamic_update_slice(
    array: np.ndarray, update: np.ndarray, start: Sequence[int], **options: bool
) -> np.ndarray:
    axes = zip(array.shape, start, update.shape, strict=True)
    result = array.copy()
    result[tuple(_window(*axis, **options) for axis in axes)] = update
    return result


def dynamic_slice_in_dim(
    array: np.ndarray, start: int, size: int, axis: int, **options: bool
) -> np.ndarray:
    return array[(slice(None),) * axis + (_window(array.shape[axis], start, size, **options),)]


def dynamic_index_in_dim(
    array: np.ndarray, index: int, axis: int, keepdims: bool = True, **options: bool
) -> np.ndarray:
    one = dynamic_slice_in_dim(array, index, 1, axis, **options)
    return one if keepdims else one.squeeze(axis)


def dynamic_update_slice_in_dim(
    array: np.ndarray, update: np.ndarray, start: int, axis: int
) -> np.ndarray:
    starts = [start if i == axis else 0 for i in range(array.ndim)]
    return dynamic_update_slice(array, update, starts)
