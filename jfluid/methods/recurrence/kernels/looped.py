"""The recurrence of `theorem1.py` in plain loops, one point (n, k) at a time.

For few states on a CPU, where `jaxtools/whole_loops.py` compiles the loops into one kernel, this is
several times as fast as tiles. Points and pools are those of `diagonals.py`.

A row takes one pass up its points and one down them, and may overwrite the row before it. It lies
in a pool as αPⁿ, and then for each triangle a spare point and b(n, 0), b(n, 1), ..., b(n, n).

A pool comes with what another chunk left in it, perhaps NaN. So no point is read before it has been
written, even to be multiplied by 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools import whole_loops
from jfluid.jaxtools.arrays import AnyArray, Count, Flags
from jfluid.jaxtools.indexing import put, take
from jfluid.methods.recurrence.kernels import diagonals
from jfluid.methods.recurrence.kernels.diagonals import MatrixStack, Point, Pool, read, write
from jfluid.methods.recurrence.kernels.interface import (
    HighestLevel,
    KernelConstants,
    KernelInputs,
    RowKernel,
    RowSums,
    Shapes,
)
from jfluid.numerics import poisson
from jfluid.numerics.products import contract

T = TypeVar("T")

Sums = Float[Array, "triangles*rows times*groups batch"]
RowWeights = Float[Array, "times batch"]


class RowPlace(NamedTuple):
    """Where a row lies in a pool."""

    start: Count  # the index of αPⁿ
    stride: Count  # the room for a triangle, which is at least n + 2 points

    def first(self, j: Count) -> Count:
        """The index of b^(j)(n, 0)."""
        return self.start + 2 + j * self.stride


class Triangle(NamedTuple):
    """The coefficients of one triangle, as points. Each is 0 for the states of the other kind."""

    j: Count
    up: Point  # 1 for a state that runs up
    down: Point
    ratio_up: Point
    ratio_down: Point
    ratio_if_down: Point  # −1 for a state that runs up, so that one load tells both


class _BeforeRow(NamedTuple):
    """The state before row n."""

    n: Count
    pool: Pool
    sums: Sums
    finished: Count  # of the pairs of a time and a model, in order, those that need no more rows


class Looped(RowKernel):
    def __init__(
        self, shapes: Shapes, shared: tuple, constants: KernelConstants, inputs: KernelInputs
    ) -> None:
        super().__init__(shapes, shared, constants, inputs)
        self.point_size = self.states * self.batch
        self.steps = diagonals.matrices(self._step_matrices(inputs))
        up = 1.0 * self.coefficients.up
        ratio = self.coefficients.ratio
        coefficients = up, 1 - up, up * ratio, (1 - up) * ratio, (1 - up) * ratio - up
        self.by_triangle = [lax.collapse(a.swapaxes(0, 1), 1) for a in coefficients]
        self.any_row = RowPlace(np.array(0), self.bounds.rows + 1)  # a place that fits every row

    @staticmethod
    def pool_sizes(shapes: Shapes, states: int, triangles: int, batch: int) -> list[int]:
        """One pool, for the largest possible row."""
        return [(2 + triangles * (shapes.rows + 1)) * states * batch]

    def _step_matrices(self, inputs: KernelInputs) -> MatrixStack:
        """P diag(gain) for each triangle, and last P itself, which steps αPⁿ."""
        p = self.chain._replace(into=inputs.into).dense()
        gains = jnp.concatenate([inputs.gain.swapaxes(0, 1), jnp.ones_like(inputs.alpha)[None]])
        return p * gains[:, None]

    def forward(self, pool: Pool) -> tuple[RowSums, tuple[Pool]]:
        rows = self.shapes.rows
        lines = len(self.inputs.means) * self.groups
        place = self.any_row

        def add_row(old: _BeforeRow) -> _BeforeRow:
            weights = poisson.pmf(old.n, self.inputs.means)
            pool = self._next_row(old.n, old.pool, place, place)
            sums = self._add_to_sums(old.n, weights, pool, place, old.sums)
            finished = self._count_finished(old.n, weights, sums, old.finished)
            return _BeforeRow(old.n + 1, pool, sums, finished)

        def goes_on(progress: _BeforeRow) -> Flags:
            return (progress.n < self.bounds.rows) & (progress.finished < self.inputs.means.size)

        def run(pool: Pool) -> tuple[Sums, Count, Pool]:
            no_sums = jnp.zeros((self.triangles * rows, lines, self.batch))
            start = _BeforeRow(np.array(0), pool, no_sums, np.array(0))
            end = lax.while_loop(goes_on, add_row, start)
            return end.sums, end.n, end.pool

        sums, computed, pool = whole_loops.as_one_kernel(run, pool)
        result = RowSums(
            sums=sums.reshape(self.triangles, rows, lines, self.batch).transpose(1, 2, 0, 3),
            last_row=jnp.zeros((rows, 0, self.triangles, self.batch)),
            rows=jnp.minimum(self._rows_of_triangles(self.bounds.triangles), computed),
        )
        return result, (pool,)

    def _triangles_in_row(self, n: Count) -> Count:
        return take(self.bounds.triangles, lax.div(n, np.int64(self.block_rows)))

    def _summed_triangles(self, n: Count) -> Count:
        return jnp.minimum(self._triangles_in_row(n), self.bounds.summed_triangles)

    def _for_each_triangle(
        self, triangles: Count, visit: Callable[[Triangle, T], T], state: T, upward: bool = True
    ) -> T:
        def step(done: Count, state: T) -> T:
            j = done if upward else triangles - 1 - done
            return visit(Triangle(j, *(take(a, j) for a in self.by_triangle)), state)

        return lax.fori_loop(0, triangles, step, state)

    def _read(self, pool: Pool, index: Count) -> Point:
        return read(pool, index, self.point_size)

    def _grouped(self, point: Point) -> Float[AnyArray, "groups batch"]:
        b = point.reshape(self.states, self.batch)
        return b if self.shapes.by_state else contract(np.ones((self.states, 1)), b)[None]

    def _next_row(self, n: Count, pool: Pool, old: RowPlace, new: RowPlace) -> Pool:
        """Write row n at the `new` place, from row n − 1 at the `old` one.

        The pass upward leaves, where b(n, k) will be, b(n, k + 1) for a state that runs up, and
        gain c(k) for any other. The pass downward finishes the row.
        """

        def run_up(triangle: Triangle, state: tuple[Pool, Point]) -> tuple[Pool, Point]:
            pool, entering = state
            first = new.first(triangle.j)

            def step(k: Count, gain_times_c: Point, pool: Pool, b: Point) -> tuple[Pool, Point]:
                b = triangle.ratio_up * b + gain_times_c
                return write(pool, b, first + k), b

            pool = write(pool, entering, first - 1)
            pool = write(pool, entering, first + n)  # the last product overlaps this point
            return self.steps.along(triangle.j, old.first(triangle.j), n, step, pool, entering)

        def run_down(triangle: Triangle, state: tuple[Pool, Point]) -> tuple[Pool, Point]:
            pool, entering = state
            last = new.first(triangle.j) + n

            def step(done: Count, state: tuple[Pool, Point]) -> tuple[Pool, Point]:
                pool, b = state
                i = last - done
                running_down = triangle.ratio_if_down * b + self._read(pool, i)
                b = jnp.where(triangle.ratio_if_down < 0, self._read(pool, i - 1), running_down)
                return write(pool, b, i), b

            # With b = 0 before it, the first step takes over the value that enters.
            start = write(pool, entering, last), jnp.zeros_like(entering)
            return lax.fori_loop(0, n + 1, step, start)

        stepped_law = self.steps.times(self.triangles, self._read(pool, old.start))
        law = jnp.where(n == 0, self.inputs.alpha.ravel(), stepped_law)
        bottom = law * jnp.logical_not(self.bounds.complement)
        top = law * self.bounds.complement
        triangles = self._triangles_in_row(n)
        pool, _ = self._for_each_triangle(triangles, run_up, (write(pool, law, new.start), bottom))
        pool, _ = self._for_each_triangle(triangles, run_down, (pool, top), upward=False)
        return pool

    def _add_to_sums(
        self, n: Count, weights: RowWeights, pool: Pool, row: RowPlace, sums: Sums
    ) -> Sums:
        """Raise the sums to degree n, as `bernstein.elevate` does, and add row n."""
        over_n = 1 / jnp.maximum(n, 1)
        takes_row = self._takes_row(n)

        def add_triangle(j: Count, sums: Sums) -> Sums:
            first = j * self.shapes.rows

            def step(k: Count, state: tuple[Sums, Array, Array]) -> tuple[Sums, Array, Array]:
                sums, here, below = state  # the old sums at k and k − 1, which were read ahead
                terms = weights[:, None] * self._grouped(self._read(pool, row.first(j) + k))
                raised = k * over_n * below + (n - k) * over_n * here
                total = jnp.where(takes_row, raised + terms.reshape(here.shape), here)
                sums = put(sums, total, first + k)
                return sums, take(sums, first + k + 1), here

            start = sums, take(sums, first), jnp.zeros(sums.shape[1:])
            return lax.fori_loop(0, n + 1, step, start)[0]

        return lax.fori_loop(0, self._summed_triangles(n), add_triangle, sums)

    def _count_finished(self, n: Count, weights: RowWeights, sums: Sums, finished: Count) -> Count:
        """A time that needs no more rows never will again, so the count goes on where it was."""
        if self.highest is None:
            return finished
        highest = self.highest

        def is_finished(i: Count) -> Flags:
            pair = lax.div(i, np.int64(self.batch)), lax.rem(i, np.int64(self.batch))
            own = HighestLevel(*(take(a, *pair) for a in highest))
            coefficient = take(sums, own.triangle * self.shapes.rows + own.median(n), *pair)
            mean = take(self.inputs.means, *pair)
            is_enough = own.is_enough(n, mean, take(weights, *pair), coefficient)
            return (i < weights.size) & (is_enough | ~take(self._takes_row(n + 1), pair[1]))

        return lax.while_loop(is_finished, lambda i: i + 1, finished)
