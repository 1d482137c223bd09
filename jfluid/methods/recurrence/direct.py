"""Theorem 1 of Sericola (1998) as it is written: one scan over n, a whole row at a time.

`rows.py` states the recurrence. Its tuned loops visit one point at a time, which only compiled
code can afford. This form serves short jobs, which are over before those would have compiled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import ByState, ByTime
from jfluid.jaxtools.either import jnp, lax
from jfluid.methods.rows import Extent, Result, Room, Triangles
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import bernstein, poisson

WholeRow = Float[Array, "states triangles cells"]
"""b^(j)(n, k) of each state, for one n. It is 0 for k > n."""


class _Carry(NamedTuple):
    law: ByState  # αPⁿ
    last_row: WholeRow  # b(n − 1, ·)
    sums: Float[Array, "cells times groups triangles"]


def solve(
    chain: Uniformized, model: Triangles, start: ByState, means: ByTime, extent: Extent, room: Room
) -> Result:
    """Σ_n Poisson(n; mean) b(n, ·) for each mean, with `start` as α. No triangle is dropped."""
    states, triangles = model.gain.shape
    groups = states if room.by_state else 1
    weights = poisson.pmf(np.arange(room.cells)[:, None], means)

    def add_row(carry: _Carry, n: Int[Array, ""]) -> _Carry:
        bottom = jnp.where(extent.complement, 0, carry.law)
        top = jnp.where(extent.complement, carry.law, 0)
        row = _next_row(model, n, chain.step(carry.last_row), bottom, top)
        grouped = row if room.by_state else row.sum(0, keepdims=True)
        term = weights[n][:, None, None] * jnp.moveaxis(grouped, 2, 0)[:, None]
        return _Carry(chain.step(carry.law), row, bernstein.elevate(carry.sums, n) + term)

    def step(carry: _Carry, n: Int[Array, ""]) -> tuple[_Carry, None]:
        return lax.cond(n < extent.rows, add_row, lambda same, _: same, carry, n), None

    no_row = jnp.zeros((states, triangles, room.cells))
    no_sums = jnp.zeros((room.cells, len(means), groups, triangles))
    end, _ = lax.scan(step, _Carry(start, no_row, no_sums), jnp.arange(room.cells))
    return Result(
        sums=end.sums.reshape(room.cells, -1, triangles),
        row=jnp.moveaxis(end.last_row, 2, 0),
        counts=jnp.full(triangles, extent.rows),
    )


def _next_row(
    model: Triangles, n: Int[Array, ""], c: WholeRow, bottom: ByState, top: ByState
) -> WholeRow:
    """b(n, ·), from c = b(n − 1, ·) P and the values at the two ends of the row."""
    k = np.arange(c.shape[2])
    ratio = model.ratio[..., None]
    inflow = model.gain[..., None] * c  # 0 from k = n on

    # Up: b(n, k) = ratio b(n, k − 1) + gain c(k − 1), for k from 1 to n.
    # Elsewhere the factor is 1, which hands the last value on to the next triangle.
    factors = jnp.where((k >= 1) & (k <= n), ratio, 1.0)
    rising = _run_along(factors, jnp.roll(inflow, 1, 2), bottom)

    # Down: b(n, k) = ratio b(n, k + 1) + gain c(k), for k from n − 1 to 0.
    factors = jnp.where(k < n, ratio, 1.0)
    falling = _run_along(factors[:, ::-1, ::-1], inflow[:, ::-1, ::-1], top)[:, ::-1, ::-1]

    return jnp.where(k <= n, jnp.where(model.up[..., None], rising, falling), 0)


def _run_along(factors: WholeRow, terms: WholeRow, first: ByState) -> WholeRow:
    """y[p] = factors[p] y[p − 1] + terms[p], along the triangles laid end to end.

    Each pass doubles the number of points before p whose terms y[p] includes.
    """
    a = factors.reshape(len(first), -1).T
    y = terms.reshape(len(first), -1).T
    for distance in 2 ** np.arange((len(y) - 1).bit_length()):
        y = jnp.concatenate([y[:distance], y[distance:] + a[distance:] * y[:-distance]])
        a = jnp.concatenate([a[:distance], a[distance:] * a[:-distance]])
    return (y + a * first).T.reshape(terms.shape)
