"""Theorem 1 of Sericola (1998): the sum over the rows n of the coefficients b^(j)(n, k).

The chain is uniformized at rate λ, with transition matrix P and start α. The positive net rates
cut [0, ∞) into intervals [low_j, high_j), each with a triangle of coefficients. With
y = (x/t − low_j) / (high_j − low_j),

    P(Q_t > x, state) = Σ_n Poisson(n; λt) Σ_k Binomial(k; n, y) b^(j)(n, k).            (2)

`rows.py` has the recurrence. It starts from αPⁿ at the bottom of the first triangle and from 0
at the top of the last; swapping the two gives P(Q_t <= x, state).

Each term of (2) is a polynomial in y, so the sum is kept as one polynomial for each time and
triangle, raised by one degree at every row. Every operation is a convex combination.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import ByState, ByTime
from jfluid.jaxtools.either import is_on_numpy, jnp, lax
from jfluid.methods import row_sums
from jfluid.methods.recurrence import direct
from jfluid.methods.rows import Extent, Result, Room, Triangles
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import bernstein, poisson


class Sum(NamedTuple):
    """The sum (2), for each time and group: all states, or each one."""

    coefficients: Float[Array, "cells times groups triangles"]
    degree: Int[Array, " triangles"]
    mass: Float[Array, "times groups"]  # the sum for x < 0


def summed(
    chain: Uniformized, model: Triangles, start: ByState, means: ByTime, extent: Extent, room: Room
) -> Sum:
    """The sum of `extent.rows` rows, for the means λt."""
    n = np.arange(room.cells)[:, None]
    solve = direct.solve if is_on_numpy() else row_sums.solve
    result = solve(chain, model, start, means, extent, room)
    weights = jnp.where(n < extent.rows, poisson.pmf(n, means), 0)
    if extent.settle is not None:
        result = _with_settled_rows(result, weights, extent.rows, room.by_state)
    counts = lax.stop_gradient(result.counts).astype(int)
    coefficients = result.sums.reshape(room.cells, len(means), -1, len(counts))
    if room.drops:
        # Once a triangle is dropped, its P(Q <= x) is the whole of the remaining mass.
        rest = extent.complement * (weights[:, :, None] * (n >= counts)[:, None]).sum(0)
        coefficients = coefficients + (rest * (n < counts)[:, None])[:, :, None]
    mass = jnp.ones((len(means), 1))
    if room.by_state:
        mass = weights.T @ lax.scan(lambda y, _: (chain.step(y), y), start, length=room.cells)[1]
    return Sum(coefficients, counts - 1, mass)


def _with_settled_rows(result: Result, weights: Array, last: Array, by_state: bool) -> Result:
    """Section 3: the row that no longer changes stands for all later ones."""
    row, first = result.row if by_state else result.row.sum(1, keepdims=True), result.counts[0]
    is_live = result.counts == first

    def add(sums: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        (n, weight), raised = term, bernstein.elevate(sums, term[0])
        raised = raised + (weight[:, None, None] * row[:, None]).reshape(sums.shape)
        return jnp.where((n >= first) & (n < last) & is_live, raised, sums), None

    sums = lax.scan(add, result.sums, (jnp.arange(len(weights)), weights))[0]
    return Result(sums, row, jnp.where(is_live, jnp.maximum(first, last), result.counts))
