"""Taking pytrees, closures and traced programs apart."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.stages import Traced
from jaxtyping import Array, PyTree

from jfluid.jaxtools.primitives import Zero

T = TypeVar("T")

ByPosition = dict[int, Array]
"""Some of a function's arguments or results."""


def flattened(tree: T) -> tuple[list[Array], Callable[[Iterable[Array]], T]]:
    """Return `(leaves, rebuild)`, where `rebuild` makes a tree of this shape from other leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return leaves, functools.partial(jax.tree.unflatten, structure)


def map_alike(f: Callable[[PyTree], T], items: Sequence[PyTree]) -> list[T]:
    """`[f(item) for item in items]`, with one copy of f for all the items of one shape."""
    groups: dict[Hashable, list[int]] = {}
    for position, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, *map(jnp.shape, leaves)), []).append(position)
    results: dict[int, T] = {}
    for positions in groups.values():
        if len(positions) == 1:
            results[positions[0]] = f(items[positions[0]])
            continue
        stacked = jax.lax.map(f, stack([items[position] for position in positions]))
        for row, position in enumerate(positions):
            results[position] = jax.tree.map(operator.itemgetter(row), stacked)
    return [results[position] for position in range(len(items))]


def stack(trees: Sequence[T]) -> T:
    """One tree, whose leaves have a first axis for the trees."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def trace_once(f: Callable[..., T], *example: PyTree) -> tuple[Callable[..., T], list[Array], T]:
    """Trace f once. Return `(run, consts, shapes)`, where `run(consts, *args)` evaluates it.

    `consts` are the arrays that f closes over, and `shapes` describes its result.
    """
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(*example)
    jaxpr = traced.jaxpr
    _, rebuild = flattened(shapes)

    def run(consts: list[Array], *arguments: PyTree) -> T:
        return rebuild(jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(arguments)))

    return run, list(traced.consts), shapes


def flat_function(traced: Traced) -> Callable[..., list[Array]]:
    """What `jax.jit(f).trace(...)` recorded, as a function from leaves to leaves."""
    return jaxpr_as_fun(traced.jaxpr)


def largest_array(traced: Traced) -> int:
    """The number of entries in the largest array that the traced function makes."""

    def largest(jaxpr: Jaxpr) -> int:
        results = [result for equation in jaxpr.eqns for result in equation.outvars]
        nested = [inner for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params)]
        return max([1, *(getattr(r.aval, "size", 0) for r in results), *map(largest, nested)])

    return largest(traced.jaxpr.jaxpr)


class SplitArguments(NamedTuple):
    """The arguments of a rule for derivatives."""

    fixed: ByPosition  # those whose tangent is known to be 0
    varied: ByPosition
    tangents: ByPosition  # of the varied ones


def split_by_tangent(values: Sequence[Array], tangents: Sequence[Array]) -> SplitArguments:
    """Set apart the arguments that no derivative is taken by, so that no work is spent on them."""
    nonzero = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero | Zero)}
    fixed = {i: value for i, value in enumerate(values) if i not in nonzero}
    varied = {i: values[i] for i in nonzero}
    return SplitArguments(fixed, varied, nonzero)


def merge_by_position(fixed: ByPosition, varied: ByPosition) -> list[Array]:
    """Undo `split_by_tangent`."""
    both = fixed | varied
    return [both[i] for i in range(len(both))]
