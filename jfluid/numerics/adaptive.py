"""A sum of unknown length that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jfluid.jaxtools import batch, linear
from jfluid.jaxtools.tracing import any_in_batch
from jfluid.jaxtools.trees import flattened, hoisted, joined, parted

T = TypeVar("T")
X = TypeVar("X")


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

    # Traced once, for the value and for its derivative.
    traced, constants, _ = hoisted(lambda x: batch.in_chunks(lambda: search(x), numbers), x)
    value = jax.custom_jvp(lambda *leaves: traced(constants, *leaves))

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
