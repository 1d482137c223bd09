"""Taking pytrees and closures apart, for the rules that see only lists of arrays."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.ad import Zero
from jaxtyping import Array, PyTree

T = TypeVar("T")


def flattened(tree: T) -> tuple[list[Array], Callable[[Iterable[Array]], T]]:
    """The leaves, and the function that builds such a tree from others."""
    leaves, structure = jax.tree.flatten(tree)
    return leaves, functools.partial(jax.tree.unflatten, structure)


def hoisted(
    function: Callable[..., T], *example: PyTree
) -> tuple[Callable[..., T], list[Array], T]:
    """The function, traced once, with what it closes over as a first argument; that; its shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, rebuilt = traced.jaxpr, flattened(shapes)[1]

    def run(closed: list[Array], *arguments: PyTree) -> T:
        return rebuilt(jax.core.eval_jaxpr(jaxpr, closed, *jax.tree.leaves(arguments)))

    return run, list(traced.consts), shapes


def parted(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[dict, dict, dict]:
    """The values that a derivative is not taken by, the others, and their tangents, by position."""
    changes = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero | Zero)}
    fixed = {i: value for i, value in enumerate(values) if i not in changes}
    return fixed, {i: values[i] for i in changes}, changes


def joined(fixed: dict[int, Array], varied: dict[int, Array]) -> list[Array]:
    """The values that `parted` was given."""
    return [(fixed | varied)[i] for i in range(len(fixed) + len(varied))]
