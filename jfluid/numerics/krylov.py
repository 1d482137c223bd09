"""GMRES that keeps only one copy of its operator in the compiled program.

JAX's own applies the operator in three places, cannot start from a residual that only the operator
knows, and does not say how far it got.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.tracing import any_in_batch
from jfluid.numerics.tiles import Count, at, put

Unknowns = Float[Array, " unknowns"]


class _Arnoldi(NamedTuple):
    """After k turns. Column 0 of H is the first residual, and the later ones are A's images."""

    basis: Float[Array, "most unknowns"]
    tried: Float[Array, "most unknowns"]
    columns: Float[Array, "most most"]  # of H, as rows
    normal: Float[Array, " most"]  # orthogonal to the later columns, so the residual lies along it


def solve(
    residual: Callable[[Unknowns, Bool[Array, ""]], Unknowns],
    precondition: Callable[[Unknowns], Unknowns],
    start: Unknowns,
    rtol: Float[Array, ""],
    most: int,
) -> tuple[Unknowns, Float[Array, ""]]:
    """x with A x = b, and what is left of the start's residual, as a share.

    `residual(x, True)` is b − A x, and `residual(x, False)` is −A x.
    """

    def left(state: _Arnoldi) -> Array:
        share = 1 / jnp.maximum(jnp.linalg.norm(state.normal), 1e-300)
        return jnp.where(state.columns[0, 0] == 0, 0, share)

    def goes_on(k: Count, state: _Arnoldi) -> Array:
        return (k == 0) | (left(state) > rtol)

    def turn(carry: tuple[Count, _Arnoldi]) -> tuple[Count, _Arnoldi]:
        k, state = carry
        is_due = goes_on(k, state)
        trial = jnp.where(k == 0, start, precondition(at(state.basis, k - 1)))
        image = residual(trial, k == 0)
        column, length = jnp.zeros(most), jnp.linalg.norm(image)
        for _ in range(2):  # the second restores what rounding took from the first
            shares = state.basis @ image
            image, column = image - shares @ state.basis, column + shares
        height = jnp.maximum(jnp.linalg.norm(image), 1e-15 * length)
        height = jnp.where(k > 0, height + 1e-300, height)
        entry = jnp.where(k == 0, 1, -(state.normal @ column) / height)
        rows = image / (height + 1e-300), trial, put(column, height, k), entry
        kept = (jnp.where(is_due, row, 0) for row in rows)
        return k + 1, _Arnoldi(*jax.tree.map(lambda a, b: put(a, b, k), tuple(state), tuple(kept)))

    vectors = jnp.zeros((most, len(start)))
    first = _Arnoldi(vectors, vectors, jnp.zeros((most, most)), jnp.zeros(most))
    count, end = lax.while_loop(
        lambda c: any_in_batch(goes_on(*c)) & (c[0] < most), turn, (jnp.zeros((), int), first)
    )

    def substitute(done: Count, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rest, weights), k = carry, count - 1 - done
        height = at(end.columns, k, k)
        weight = jnp.where(height > 0, at(rest, k) / jnp.where(height > 0, height, 1), 0)
        return rest - weight * at(end.columns, k), put(weights, weight, k)

    rest = end.columns[0, 0] * end.normal * left(end) ** 2
    weights = lax.fori_loop(0, count - 1, substitute, (rest, jnp.zeros(most)))[1]
    return start + weights @ end.tried, left(end)
