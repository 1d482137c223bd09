"""Theorem 1 of Sericola (1998): the coefficients b^(j)(n, k), a row n at a time.

The chain is uniformized at rate λ, with transition matrix P and start α. The positive net rates
cut [0, ∞) into intervals [low_j, high_j), each with a triangle of coefficients. With
y = (x/t − low_j) / (high_j − low_j),

    P(Q_t > x, state) = Σ_n Poisson(n; λt) Σ_k Binomial(k; n, y) b^(j)(n, k).            (2)

`row.py` has the recurrence. It starts from αPⁿ at the bottom of the first triangle and from 0
at the top of the last; swapping the two gives P(Q_t <= x, state).

Each term of (2) is a polynomial in y, so the sum is kept as one polynomial for each time and
triangle, raised by one degree at every row. Every operation is a convex combination.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfluid.methods.row import Uniformized, coefficients, next_row
from jfluid.numerics import bernstein, poisson, tiles
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import any_in_batch, when

EPOCH = 16
"""Rows between two checkpoints of reverse mode, and between two tests of whether to go on."""


class Series(NamedTuple):
    """What stays fixed while the rows advance."""

    chain: Uniformized
    net: Float[AnyArray, " states"]
    edges: Float[AnyArray, " triangles+1"]  # 0, then the positive net rates in rising order
    mean_steps: Float[AnyArray, " times"]  # λt
    first: Int[AnyArray, ""]  # the terms before this row may be left out
    rows: Int[AnyArray, ""]  # the series is cut before this row
    complement: Bool[AnyArray, ""]  # compute P(Q_t <= x)
    settle: Float[AnyArray, "2"] | None  # rtol and atol of the stationarity test, if it is on


class Partial(NamedTuple):
    """The last row computed, and the sum (2) so far."""

    n: Int[AnyArray, ""]  # the next row
    law: Float[AnyArray, " states"]  # αPⁿ
    row: Float[AnyArray, "states triangles cells"]  # b(n − 1, ·)
    total: Float[AnyArray, "times groups triangles cells"]  # groups: 1, or one for each state
    mass: Float[AnyArray, "times groups"]  # the sum for x < 0
    settled: Bool[AnyArray, ""]  # section 3: the row no longer changes
    fading: Bool[AnyArray, " triangles"]  # section 3: the triangle is negligible, and falling


def _accumulate(series: Series, state: Partial, laws: Array, rows: Array) -> Partial:
    """Add an epoch's terms to the sum (2)."""
    n = state.n + jnp.arange(EPOCH)
    weights = jnp.where(n[:, None] < series.rows, poisson.pmf(n[:, None], series.mean_steps), 0)

    def add(total: Array, term: tuple[Array, Array, Array]) -> tuple[Array, None]:
        degree, weight, row = term
        return bernstein.elevate(total, degree) + weight[:, None, None, None] * row, None

    def add_all() -> Array:
        return lax.scan(add, state.total, (n, weights, tiles.untile(rows)))[0]

    total = when(n[-1] >= series.first, add_all, state.total)
    return state._replace(n=state.n + EPOCH, total=total, mass=state.mass + weights.T @ laws)


def _detect(series: Series, state: Partial, rows: Array) -> Partial:
    """Section 3's tests, on an epoch's last two rows.

    Taken literally, they stop a triangle that the chain has not reached yet, and a row whose
    first entry alone has settled. So a triangle must also be falling, and the whole row still.
    """
    assert series.settle is not None
    rtol, atol = series.settle
    before, last = rows[-2].sum(0), rows[-1].sum(0)
    still = jnp.abs(last[0] - before[0]) * state.n <= atol + rtol * last[0]
    settled = still.all() & (last[0, 0] > atol) & (last[0, state.n - 1] <= atol)
    fading = (last[:, 0] <= atol) & (last[:, 0] < before[:, 0])
    return state._replace(settled=settled, fading=fading)


@jax.jit
def advance(series: Series, state: Partial, stop: Int[Array, ""]) -> Partial:
    """Compute whole epochs of rows, up to row `stop`."""
    _, triangles, cells = state.row.shape
    model = coefficients(series.chain, series.net, series.edges[: triangles + 1], cells)
    by_state = state.total.shape[1] > 1

    def grouped(row: Array) -> Array:
        # As a product, since XLA's sum is slow along a leading axis.
        return row if by_state else jnp.tensordot(jnp.ones((1, len(row))), row, 1)

    def compute(state: Partial) -> Partial:
        def step(carry: tuple[Array, Array], n: Array) -> tuple[tuple, tuple]:
            law, row = carry
            # Reading the old row, not the new one, keeps XLA from computing a row twice. Reading
            # it first lets the new one take its place, with no copy.
            reading = grouped(row)
            law += 0 * lax.stop_gradient(reading.ravel()[0])
            bottom = jnp.where(series.complement, 0.0, law)
            new = next_row(model, row, n, bottom, law - bottom)
            return (series.chain.step(law), new), (grouped(law), reading)

        numbers = state.n + jnp.arange(EPOCH)
        (law, row), (laws, rows) = lax.scan(step, (state.law, state.row), numbers)
        rows = jnp.concatenate([rows[1:], grouped(row)[None]])
        state = _accumulate(series, state._replace(law=law, row=row), laws, rows)
        return state if series.settle is None else _detect(series, state, tiles.untile(rows))

    def repeat(state: Partial) -> Partial:
        law, row = grouped(state.law), grouped(state.row)
        return _accumulate(series, state, jnp.stack([law] * EPOCH), jnp.stack([row] * EPOCH))

    @jax.checkpoint
    def work(state: Partial) -> Partial:
        if series.settle is None:
            return compute(state)
        return lax.cond(any_in_batch(~state.settled), compute, repeat, state)

    @jax.checkpoint  # again, or `cond` would store the model once for each epoch
    def epoch(state: Partial, _: None) -> tuple[Partial, None]:
        return lax.cond(any_in_batch(state.n < stop), work, lambda same: same, state), None

    state = state._replace(row=tiles.tile(state.row))
    state = lax.scan(epoch, state, length=math.ceil(cells / EPOCH))[0]
    return state._replace(row=tiles.untile(state.row))
