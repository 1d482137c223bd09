"""The recurrence of `rows.py` in plain loops, one point at a time.

For few states on a CPU, where `jaxtools/native.py` compiles the loops whole, this is several times
as fast as tiles. A point is one flat vector, state after state, with the whole batch in each state.
P acts on it by its diagonals, so every operation is one long loop that the compiler vectorises.

A row lies in a pool, triangle after triangle. It takes one pass up its points and one down them.
No pass writes an array that it reads, since XLA would copy it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools import batch, native
from jfluid.methods.rows import Extent, Result, Room, Varied
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import poisson
from jfluid.numerics.tiles import Count, at, put

T = TypeVar("T")
Point = Float[Array, " states*batch"]
Twice = Float[Array, " 2*states*batch"]
Diagonals = Float[Array, "states states*batch"]
Pool = Float[Array, "points states*batch"]
Sums = Float[Array, "triangles*cells times*groups batch"]


class Triangle(NamedTuple):
    number: Count
    up: Bool[Array, " states*batch"]
    ratio: Point
    rising: Point  # the ratio of the states that run up, and 0 for the others
    gain: Point


def diagonals(matrix: Float[Array, "states states batch"]) -> Diagonals:
    """Entry [d, s] is that of the matrix at [s + d, s], counted around the states."""
    s = np.arange(len(matrix))
    return lax.collapse(matrix[(s[:, None] + s) % len(s), s], 1)


def twice(point: Point, into: Twice) -> Twice:
    """Written into an array that a loop carries. XLA would take a remainder for each entry."""
    return lax.dynamic_update_slice(lax.dynamic_update_slice(into, point, [0]), point, [len(point)])


def times(both: Twice, matrix: Diagonals) -> Point:
    """The product point · matrix."""
    states, size = matrix.shape
    terms = [matrix[d] * both[d * size // states :][:size] for d in range(states)]
    return sum(terms[1:], terms[0])


class Looped:
    """One batch's run."""

    def __init__(self, room: Room, shared: tuple, constants: tuple, x: Varied) -> None:
        self.extent: Extent = shared[1]
        self.room, self.x, self.chain = room, x, Uniformized(shared[0], x.into)
        self.p = diagonals(self.chain.dense())
        self.states, self.count, self.size = x.gain.shape
        self.epoch, self.flat = room.cells // len(self.extent.widths), self.states * self.size
        up, ratio = constants[0], constants[1] - (x.gain - lax.stop_gradient(x.gain))
        self.model = [lax.collapse(a.swapaxes(0, 1), 1) for a in (up, ratio, up * ratio, x.gain)]
        self.blank = jnp.zeros(2 * self.flat)

    def _laws(self) -> Pool:
        """αPⁿ for each row."""

        def step(n: Count, state: tuple[Pool, Point, Twice]) -> tuple[Pool, Point, Twice]:
            both = twice(*state[1:])
            return put(state[0], both[: self.flat], n), times(both, self.p), both

        start = jnp.zeros((self.room.cells, self.flat)), self.x.start.ravel(), self.blank
        return lax.fori_loop(0, self.extent.rows, step, start)[0]

    def _width(self, n: Count) -> Count:
        return at(self.extent.widths, lax.div(n, np.int64(self.epoch)))

    def _each_triangle(
        self, n: Count, visit: Callable[[Triangle, T], T], state: T, rising: bool = True
    ) -> T:
        def one(turn: Count, state: T) -> T:
            j = turn if rising else self._width(n) - 1 - turn
            return visit(Triangle(j, *(at(a, j) for a in self.model)), state)

        return lax.fori_loop(0, self._width(n), one, state)

    def _grouped(self, point: Point) -> Float[Array, "groups batch"]:
        b = point.reshape(self.states, self.size)
        return b if self.room.by_state else batch.contract(np.ones((len(b), 1)), b)[None]

    def _row(
        self, n: Count, law: Point, pool: Pool, scratch: Pool, old: Count, new: Count
    ) -> tuple[Pool, Pool]:
        """Row n at the place `new`, from αPⁿ and from row n − 1 at the place `old`.

        The first pass leaves b(n, k + 1) for a state that runs up, and gain c(k) for any other.
        """

        def rise(j: Triangle, state: tuple[Point, Twice, Pool]) -> tuple[Point, Twice, Pool]:
            def point(i: Count, state: tuple[Point, Twice, Pool]) -> tuple[Point, Twice, Pool]:
                before = twice(at(pool, old + i), state[1])
                y = j.rising * state[0] + j.gain * times(before, self.p)
                return y, before, put(state[2], y, i + 1)

            return lax.fori_loop(j.number * n, (j.number + 1) * n, point, state)

        def fall(j: Triangle, state: tuple[Point, Pool]) -> tuple[Point, Pool]:
            def point(turn: Count, state: tuple[Point, Pool]) -> tuple[Point, Pool]:
                (b, pool), i = state, (j.number + 1) * n - turn
                b = jnp.where(turn > 0, j.ratio * b + at(scratch, i + 1), b)
                b = jnp.where(j.up, at(scratch, i), b)
                return b, put(pool, b, new + i + j.number)

            return lax.fori_loop(0, n + 1, point, state)

        bottom, top = law * ~self.extent.complement, law * self.extent.complement
        start = bottom, self.blank, put(scratch, bottom, 0)
        scratch = self._each_triangle(n, rise, start)[2]
        return self._each_triangle(n, fall, (top, pool), rising=False)[1], scratch

    def _add(self, n: Count, pool: Pool, sums: Sums) -> Sums:
        """Raise the sums to degree n, and add row n."""
        weights, unit = poisson.pmf(n, self.x.means)[:, None], 1 / jnp.maximum(n, 1)

        def triangle(j: Triangle, sums: Sums) -> Sums:
            def point(k: Count, state: tuple[Sums, Array, Array]) -> tuple[Sums, Array, Array]:
                sums, here, below = state
                terms = weights * self._grouped(at(pool, j.number * (n + 1) + k))
                raised = k * unit * below + (n - k) * unit * here
                sums = put(sums, raised + terms.reshape(here.shape), first + k)
                return sums, at(sums, first + k + 1), here

            first = j.number * self.room.cells
            start = sums, at(sums, first), jnp.zeros(sums.shape[1:])
            return lax.fori_loop(0, n + 1, point, start)[0]

        return self._each_triangle(n, triangle, sums)

    def forward(self) -> Result:
        cells, lines = self.room.cells, len(self.x.means) * self.states**self.room.by_state

        def run() -> Sums:
            def row(n: Count, state: tuple[Sums, Pool, Pool]) -> tuple[Sums, Pool, Pool]:
                pool, scratch = self._row(n, at(laws, n), *state[1:], 0 * n, 0 * n)
                return self._add(n, pool, state[0]), pool, scratch

            laws, pool = self._laws(), jnp.zeros((self.room.area + 1, self.flat))
            start = jnp.zeros((self.count * cells, lines, self.size)), pool, pool
            return lax.fori_loop(0, self.extent.rows, row, start)[0]

        sums = native.whole(run)
        counts = self.epoch * (np.arange(self.count)[:, None] < self.extent.widths).sum(1)
        return Result(
            sums.reshape(self.count, cells, lines, self.size).transpose(1, 2, 0, 3),
            jnp.zeros((cells, 0, self.count, self.size)),
            jnp.minimum(counts, self.extent.rows)[:, None] + jnp.zeros(self.size),
        )
