"""The derivatives of `row_loops.py`, in reverse mode: the same loops, against the current.

The rows are needed last to first. A pool holds as many of them as fit, and the others are computed
again from those, as in `numerics/reversal.py`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.jaxtools import batch, native
from jfluid.methods.row_loops import (
    Diagonals,
    Looped,
    Point,
    Pool,
    Sums,
    Triangle,
    Twice,
    diagonals,
    times,
    twice,
)
from jfluid.methods.rows import Result, Varied
from jfluid.numerics import poisson
from jfluid.numerics.reversal import stride
from jfluid.numerics.tiles import Count, at, put

Outer = Float[Array, "triangles+1 states states*batch"]
"""For each triangle, and last for αPⁿ, the weights on the diagonals of Pᵀ."""


class _Kept(NamedTuple):
    pool: Pool
    scratch: Pool
    numbers: Int[Array, " cells+1"]  # of the rows in the pool, after a first −1
    ends: Int[Array, " cells+1"]  # the place at which each ends
    depth: Count  # how many it holds


class _Weights(NamedTuple):
    """On what row n + 1 was made of."""

    outer: Outer
    ratio: Float[Array, "triangles states*batch"]
    means: Float[Array, "times batch"]
    law: Twice  # αPⁿ⁺¹
    sums: Sums
    sources: Pool  # c(k)
    direct: Float[Array, "points states batch"]  # row n, through the sums alone


def rows_kept(cells: int, models: int) -> int:
    """Of the largest possible size. A batch's rows are usually far smaller, so many more fit."""
    return math.ceil(math.sqrt(cells) * (math.sqrt(2) if models == 1 else 0.2)) + 1


class LoopedBackward(Looped):
    """From weights on a run's sums, those on its inputs."""

    def backward(self, cotangent: Result) -> Varied:
        (cells, area), rows = self.room[:2], self.extent.rows
        matrix, pull = jax.vjp(
            lambda into: diagonals(self.chain._replace(into=into).dense().swapaxes(0, 1)),
            self.x.into,
        )
        ends = self.epoch * np.arange(1, len(self.extent.widths) + 1)
        largest = (self.extent.widths * jnp.minimum(ends, rows)).max()
        pool = jnp.zeros((rows_kept(cells, self.size) * area + 1, self.flat))
        spare = jnp.zeros((area + 1, self.flat))
        kept = _Kept(pool, spare, jnp.full(cells + 1, -1), jnp.zeros(cells + 1, int), np.int64(0))
        start = _Weights(
            jnp.zeros((self.count + 1, *matrix.shape)),
            jnp.zeros((self.count, self.flat)),
            jnp.zeros_like(self.x.means),
            self.blank,
            lax.collapse(cotangent.sums.transpose(2, 0, 1, 3), 0, 2),
            spare,
            spare.reshape(-1, self.states, self.size),
        )

        def run() -> tuple[Outer, Array, Array, Twice]:
            laws = self._laws()

            def undo(turn: Count, state: tuple[_Kept, _Weights]) -> tuple[_Kept, _Weights]:
                n = rows - 1 - turn
                kept = self._reach(n, laws, largest, state[0])
                place = at(kept.ends, kept.depth - 1)
                weights = self._undo_sums(n, kept.pool, place, state[1])
                weights, scratch = self._undo_row(n, at(laws, n), matrix, kept, place, weights)
                return kept._replace(scratch=scratch, depth=kept.depth - 1), weights

            return lax.fori_loop(0, rows, undo, (kept, start))[1][:4]

        outer, by_ratio, by_means, by_law = native.whole(run)
        # A source has the weight gain × ω, and the gain has the weight ω c.
        by_gain, gain = _by_column(outer[:-1] * matrix), self.x.gain
        by_gain /= jnp.where(gain > 0, gain, jnp.inf)
        by_gain -= by_ratio.reshape(self.count, self.states, self.size).swapaxes(0, 1)
        by_start = by_law[: self.flat].reshape(self.x.start.shape)
        return Varied(pull(outer.sum(0))[0], by_gain, by_start, by_means)

    def _reach(self, n: Count, laws: Pool, largest: Count, kept: _Kept) -> _Kept:
        """Compute rows until row n is the last in the pool."""

        def size(m: Count) -> Count:
            """Enough for the rows up to m."""
            return jnp.minimum(largest, self.extent.widths[0] * (m + 1))

        def climb(kept: _Kept) -> _Kept:
            pool, scratch, numbers, ends, depth = kept
            last, first, new = at(numbers, depth), at(ends, depth - 1), at(ends, depth)
            goal = last + stride(n - last, lax.div(len(pool) - 1 - new, size(n)))

            def row(m: Count, both: tuple[Pool, Pool]) -> tuple[Pool, Pool]:
                return self._row(m, at(laws, m), *both, jnp.where(m > last + 1, new, first), new)

            pool, scratch = lax.fori_loop(last + 1, goal + 1, row, (pool, scratch))
            numbers, ends = put(numbers, goal, depth + 1), put(ends, new + size(goal), depth + 1)
            return _Kept(pool, scratch, numbers, ends, depth + 1)

        return lax.while_loop(lambda kept: at(kept.numbers, kept.depth) < n, climb, kept)

    def _undo_sums(self, n: Count, pool: Pool, place: Count, weights: _Weights) -> _Weights:
        """The transpose of `_add`."""
        means, unit = self.x.means, 1 / jnp.maximum(n, 1)
        share, slope = jax.jvp(lambda m: poisson.pmf(n, m), (means,), (jnp.ones_like(means),))

        def triangle(j: Triangle, state: tuple[Sums, Array, Array]) -> tuple[Sums, Array, Array]:
            def point(k: Count, state: tuple) -> tuple:
                (sums, direct, total, here, after), i = state, j.number * (n + 1) + k
                each = here.reshape(len(means), -1, self.size)
                terms = each * self._grouped(at(pool, place + i))
                total += batch.contract(terms.swapaxes(0, 1), np.ones((terms.shape[1], 1, 1)))
                mixed = _over_times(share, each)
                direct = put(direct, jnp.broadcast_to(mixed, direct.shape[1:]), i)
                sums = put(sums, (n - k) * unit * here + (k + 1) * unit * after, first + k)
                return sums, direct, total, after, at(sums, first + k + 2)

            first = j.number * self.room.cells
            start = *state, at(state[0], first), at(state[0], first + 1)
            return lax.fori_loop(0, n + 1, point, start)[:3]

        start = weights.sums, weights.direct, jnp.zeros_like(means)
        sums, direct, total = self._each_triangle(n, triangle, start)
        return weights._replace(sums=sums, direct=direct, means=weights.means + slope * total)

    def _with_outer(self, outer: Outer, j: Count | int, before: Point, weight: Twice) -> Outer:
        def add(d: Count, outer: Outer) -> Outer:
            moved = lax.dynamic_slice(
                weight, (d * self.size,), (self.flat,), allow_negative_indices=False
            )
            return put(outer, at(outer, j, d) + before * moved, j, d)

        return lax.fori_loop(0, self.states, add, outer)

    def _undo_row(
        self, n: Count, law: Point, matrix: Diagonals, kept: _Kept, place: Count, later: _Weights
    ) -> tuple[_Weights, Pool]:
        """The weights on row n run up for a state that ran down, and then down for the others."""
        pool, direct = kept.pool, lax.collapse(later.direct, 1)
        used = jnp.where(n + 1 < self.extent.rows, self._width(n + 1) * (n + 1), 0)

        def rise(j: Triangle, state: tuple) -> tuple:
            def point(k: Count, state: tuple) -> tuple:
                (y, weight, scratch, outer), i = state, j.number * (n + 1) + k
                weight = twice(jnp.where(i < used, at(later.sources, i), 0), weight)
                y = jnp.where(j.up, 0, jnp.where(k > 0, j.ratio * y, y))
                y += times(weight, matrix) + at(direct, i)
                outer = self._with_outer(outer, j.number, at(pool, place + i), weight)
                return y, weight, put(scratch, y, i), outer

            y, *rest = lax.fori_loop(0, n + 1, point, state)
            return jnp.where(j.up, 0, y), *rest

        def fall(j: Triangle, state: tuple[Point, Pool, Array]) -> tuple[Point, Pool, Array]:
            def point(turn: Count, state: tuple[Point, Pool, Point]) -> tuple[Point, Pool, Point]:
                (y, sources, total), i = state, last - 1 - turn
                weight = jnp.where(j.up, y, at(scratch, i))
                upstream = jnp.where(j.up, at(pool, place + i), at(pool, place + i + 1))
                sources = put(sources, j.gain * weight, i - j.number)
                return at(scratch, i) + j.ratio * y, sources, total + weight * upstream

            last = j.number * (n + 1) + n
            start = at(scratch, last) + state[0], state[1], at(state[2], j.number)
            y, sources, total = lax.fori_loop(0, n, point, start)
            return jnp.where(j.up, y, 0), sources, put(state[2], total, j.number)

        zero = jnp.zeros(self.flat)
        start = zero, self.blank, kept.scratch, later.outer
        top, _, scratch, outer = self._each_triangle(n, rise, start)
        bottom, sources, ratio = self._each_triangle(
            n, fall, (zero, later.sources, later.ratio), rising=False
        )
        by_law = jnp.where(self.extent.complement, top, bottom) + times(later.law, matrix)
        outer = self._with_outer(outer, self.count, law, later.law)
        by_law = twice(by_law, later.law)
        return later._replace(outer=outer, ratio=ratio, law=by_law, sources=sources), scratch


def _over_times(share: Float[Array, "times batch"], each: Array) -> Float[Array, "groups batch"]:
    """Σ share × each, as a loop, since a reduction cannot be compiled into the others."""
    start = jnp.zeros(each.shape[1:])
    return lax.fori_loop(0, len(share), lambda t, total: total + at(share, t) * at(each, t), start)


def _by_column(terms: Outer) -> Float[Array, "states triangles batch"]:
    """From terms on the diagonals of Pᵀ, their sum over each column of P."""
    s = np.arange(terms.shape[1])
    terms = jnp.moveaxis(terms.reshape(len(terms), len(s), len(s), -1), 0, 2)
    return terms[s[:, None], (s - s[:, None]) % len(s)].sum(0)
