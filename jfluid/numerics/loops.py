"""Loops of unknown length that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jfluid.numerics import batch, linear
from jfluid.numerics.arrays import Flags
from jfluid.numerics.tracing import any_in_batch
from jfluid.numerics.trees import flattened, hoisted, joined, parted

T = TypeVar("T")
X = TypeVar("X")


def bounded_while(go_on: Callable[[T], Flags], step: Callable[[T], T], state: T, most: int) -> T:
    """Repeat `step` while anything in a batch should go on, at most `most` times.

    Elements that are done take the extra steps too, so these must do no harm. A value takes a
    plain loop. A derivative takes a scan that skips its spare turns, stores one state for each,
    and recomputes the rest.
    """
    (test, tested, _), (run, closed, _) = hoisted(go_on, state), hoisted(step, state)
    leaves, rebuilt = flattened((tested, closed, state))

    @jax.custom_jvp
    def loop(*leaves: Array) -> T:
        tested, closed, state = rebuilt(leaves)
        return lax.while_loop(
            lambda turn: (turn[0] < most) & any_in_batch(test(tested, turn[1])),
            lambda turn: (turn[0] + 1, run(closed, turn[1])),
            (0, state),
        )[1]

    def scan(leaves: list[Array]) -> T:
        tested, closed, state = rebuilt(leaves)

        @jax.checkpoint  # or `cond` would store what `step` closes over once for each turn
        def turn(state: T, _: None) -> tuple[T, None]:
            needed, work = any_in_batch(test(tested, state)), jax.checkpoint(run)
            return lax.cond(needed, lambda: work(closed, state), lambda: state), None

        return lax.scan(turn, state, length=most)[0]

    def derivative(primals: tuple, tangents: tuple) -> tuple[T, T]:
        fixed, varied, changes = parted(primals, tangents)
        return jax.jvp(lambda varied: scan(joined(fixed, varied)), (varied,), (changes,))

    loop.defjvp(derivative, symbolic_zeros=True)
    return loop(*leaves)


def adaptive_sum(
    search: Callable[[X], tuple[Array, Array, T]],
    term: Callable[[X, T, Array], Array],
    x: X,
    numbers: float,
) -> tuple[Array, T]:
    """A sum whose terms are chosen as it goes, and the record of that choice.

    `search(x)` gives the sum, the number of its terms as a float, and a record, from which
    `term(x, record, i)` gives each term again. So a derivative stores nothing of the search. Each
    function holds so many `numbers` at once, and may close over no tracer.
    """
    leaves, rebuilt = flattened(x)

    def summed(part: Callable[..., PyTree], like: PyTree, fixed: tuple, varied: dict) -> PyTree:
        others, count, record = fixed

        def add(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            i, total = state
            new = part(lambda varied: term(rebuilt(joined(others, varied)), record, i), varied)
            return i + 1, jax.tree.map(lambda a, b: jnp.where(i < count, a + b, a), total, new)

        start = jnp.array(0), jax.tree.map(lambda a: jnp.zeros(jnp.shape(a)), like)
        return batch.in_chunks(
            lambda: lax.while_loop(lambda state: any_in_batch(state[0] < count), add, start)[1],
            numbers,
        )

    @jax.custom_jvp
    def value(*leaves: Array) -> tuple[Array, Array, T]:
        return batch.in_chunks(lambda: search(rebuilt(leaves)), numbers)

    def derivative(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        (others, varied, changes), (total, *rest) = parted(primals, tangents), value(*primals)
        like = jax.ShapeDtypeStruct(total.shape, total.dtype)
        again = linear.reversible(
            lambda fixed, x: summed(lambda f, x: f(x), like, fixed, x),
            lambda fixed, x, weights: summed(
                lambda f, x: jax.vjp(f, x)[1](weights)[0], x, fixed, x
            ),
        )
        change = jax.jvp(lambda x: again((others, *rest), x), (varied,), (changes,))[1]
        return (total, *rest), (change, *jax.tree.map(jnp.zeros_like, rest))

    value.defjvp(derivative, symbolic_zeros=True)
    total, _, record = value(*leaves)
    return total, lax.stop_gradient(record)
