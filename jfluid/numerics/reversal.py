"""Reverse mode through a loop whose length is traced, in a fixed amount of memory.

The backward pass needs the states last to first. It keeps as many as it has places for, and
computes the others again from those, by the binomial rule of Griewank (1992).
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jfluid.jaxtools import linear
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.tracing import most_in_batch
from jfluid.numerics.tiles import Count, at, put

T = TypeVar("T")


def stride(distance: Count, free: Count) -> Count:
    """How far on the next state to keep is. In r passes, f places serve C(f + r, r) − 1 states."""

    def more(state: tuple[Count, Count, Count]) -> tuple[Count, Count, Count]:
        passes, reach, _ = state
        return passes + 1, lax.div(reach * (free + passes + 1), passes + 1), reach

    one = jnp.ones_like(free)
    passes, reach, most = lax.while_loop(lambda s: s[1] <= distance, more, (0 * one, one, one))
    return jnp.clip(distance + 1 - lax.div(reach * free, free + passes), 1, most)


def repeated(
    step: Callable[..., T],
    count: Count,
    state: T,
    places: int,
    fixed: PyTree = None,
    shared: PyTree = None,
    table: PyTree = None,
    row_of: Callable[[Count, PyTree], Count] = lambda turn, fixed: turn,
    by_state_only: bool = False,
) -> T:
    """The state after `count` turns of `step(turn, fixed, shared, row, state)`.

    `fixed` has no derivative. Each turn gets one row of the `table`, so that its derivative costs
    no more than that row. The functions may close over no tracer. If the step is linear in the
    state, a derivative `by_state_only` needs no states at all.
    """

    def row(i: Count, fixed: tuple, table: PyTree) -> PyTree:
        return jax.tree.map(lambda a: at(a, row_of(i, fixed[1])), table)

    def turn(i: Count, fixed: tuple, shared: PyTree, row: PyTree, state: T) -> T:
        new = step(i, fixed[1], shared, row, state)
        return jax.tree.map(lambda a, b: jnp.where(i < fixed[0], a, b), new, state)

    def turns(first: Count, end: Count, fixed: tuple, x: tuple) -> T:
        return lax.fori_loop(
            first, end, lambda i, state: turn(i, fixed, x[0], row(i, fixed, x[1]), state), x[2]
        )

    def forward(fixed: tuple, x: tuple) -> T:
        return turns(0, most_in_batch(fixed[0]), fixed, x)

    def backward(fixed: tuple, x: tuple, weights: T) -> tuple:
        (shared, table, state), total = x, most_in_batch(fixed[0])

        def undo(done: Count, carry: tuple) -> tuple:
            (kept, (by_shared, by_table, weights)), i = carry, total - 1 - done

            def climb(kept: tuple) -> tuple:
                stack, numbers, depth = kept
                last, start = at(numbers, depth), jax.tree.map(lambda a: at(a, depth), stack)
                goal = last + stride(i - last, places - depth)
                new = turns(last, goal, fixed, (shared, table, start))
                stack = jax.tree.map(lambda a, b: put(a, b, depth + 1), stack, new)
                return stack, put(numbers, goal, depth + 1), depth + 1

            stack, numbers, depth = lax.while_loop(lambda k: at(k[1], k[2]) < i, climb, kept)
            given = shared, row(i, fixed, table), jax.tree.map(lambda a: at(a, depth), stack)
            on_shared, on_row, weights = jax.vjp(lambda *x: turn(i, fixed, *x), *given)[1](weights)
            by_table = jax.tree.map(
                lambda a, b: a.at[row_of(i, fixed[1])].add(b, mode="clip"), by_table, on_row
            )
            slopes = jax.tree.map(jnp.add, by_shared, on_shared), by_table, weights
            return (stack, numbers, depth - 1), slopes

        stack = jax.tree.map(lambda a: put(jnp.zeros((places + 1, *a.shape)), a, 0), state)
        kept = stack, jnp.zeros(places + 1, int), jnp.zeros((), int)
        slopes = *jax.tree.map(jnp.zeros_like, (shared, table)), weights
        return lax.fori_loop(0, total, undo, (kept, slopes))[1]

    def transposed(fixed: tuple, x: tuple, weights: T) -> tuple:
        (shared, table, state), total = x, most_in_batch(fixed[0])

        def undo(done: Count, weights: T) -> T:
            i = total - 1 - done
            own = functools.partial(turn, i, fixed, shared, row(i, fixed, table))
            return jax.vjp(own, state)[1](weights)[0]

        return *jax.tree.map(jnp.zeros_like, x[:2]), lax.fori_loop(0, total, undo, weights)

    pull = transposed if by_state_only else backward
    x = jax.tree.map(lambda a: jnp.asarray(a, float), (shared, table, state))
    return linear.reversible(forward, pull)((jnp.asarray(count, int), fixed), x)
