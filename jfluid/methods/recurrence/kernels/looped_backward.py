"""The backward pass of `looped.py`: the same loops, run the other way.

Write ω(n, k) for the derivative by b(n, k). It has three parts: from the sums, from the next point
of the same run, and through P from row n + 1. So ω obeys the recurrence of b, transposed: it runs
down the row for a state that ran up, and up for the others.

The rows are needed last to first. A pool holds as many of them as fit, and the others are computed
again from those, as in `jaxtools/checkpointing.py`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.jaxtools import whole_loops
from jfluid.jaxtools.arrays import Count
from jfluid.jaxtools.branching import select_tree
from jfluid.jaxtools.checkpointing import checkpoint_stride
from jfluid.jaxtools.indexing import put, take
from jfluid.methods.recurrence.kernels import diagonals
from jfluid.methods.recurrence.kernels.diagonals import (
    Cyclic,
    Matrices,
    Point,
    PointRange,
    Pool,
    write,
)
from jfluid.methods.recurrence.kernels.interface import KernelInputs, RowSums, Shapes
from jfluid.methods.recurrence.kernels.looped import Looped, RowPlace, RowWeights, Sums, Triangle
from jfluid.numerics import poisson
from jfluid.numerics.products import contract


class _RowStack(NamedTuple):
    """A stack of rows, one after another in a pool. Row n has the stride n + 2."""

    pool: Pool
    numbers: Int[Array, " rows+1"]  # the n of each, after a first −1
    ends: Int[Array, " rows+1"]  # the index in the pool at which each ends, after a first 0
    top: Count

    def top_place(self) -> RowPlace:
        return RowPlace(take(self.ends, self.top - 1), take(self.numbers, self.top) + 2)


class _Adjoints(NamedTuple):
    """The derivatives, once the rows after n have been undone."""

    by_steps: Cyclic  # of the transposed matrices
    by_ratio: Float[Array, "triangles states*batch"]
    by_means: Float[Array, "times batch"]
    by_weights: RowWeights  # Poisson's, of row n
    by_sums: Sums
    by_products: Pool  # b(n, k) P diag(gain) in the place of b(n, k + 1), and αPⁿ⁺¹ in that of αPⁿ
    through_sums: Float[Array, "1+rows states batch"]  # 0, and that part of ω in one triangle


class LoopedBackward(Looped):
    @staticmethod
    def pool_sizes(shapes: Shapes, states: int, triangles: int, batch: int) -> list[int]:
        """For the stack, and for the adjoints. A batch's rows are usually far below the largest."""
        (row,) = Looped.pool_sizes(shapes, states, triangles, batch)
        stacked = math.ceil(math.sqrt(shapes.rows) * (math.sqrt(2) if batch == 1 else 0.2)) + 1
        return [stacked * row, row + diagonals.POINTS_AT_ONCE * states * batch]

    def backward(
        self, weights: RowSums, stack_pool: Pool, adjoints: Pool
    ) -> tuple[KernelInputs, tuple[Pool, Pool]]:
        """From the derivatives by a run's results, those by its inputs."""
        rows = self.bounds.rows
        stack, pull_stack = jax.vjp(lambda x: self._step_matrices(x).swapaxes(1, 2), self.inputs)
        _, pull_cyclic = jax.vjp(diagonals.cyclic_diagonals, stack)
        transposed = diagonals.matrices(stack)

        def undo(done: Count, state: tuple[_RowStack, _Adjoints]) -> tuple[_RowStack, _Adjoints]:
            kept, by = state
            n = rows - 1 - done
            kept = self._up_to_row(n, kept)
            by = self._undo_row(n, transposed, kept.pool, kept.top_place(), by)
            return kept._replace(top=kept.top - 1), by

        def run(stack_pool: Pool, adjoints: Pool) -> tuple[Array, Array, Cyclic, Pool, Pool]:
            no_rows = _RowStack(
                pool=stack_pool,
                numbers=jnp.full(self.shapes.rows + 1, -1),
                ends=jnp.zeros(self.shapes.rows + 1, int),
                top=np.array(0),
            )
            start = self._before_last_row(weights.sums, adjoints)
            kept, by = lax.fori_loop(0, rows, undo, (no_rows, start))
            return by.by_means, by.by_ratio, by.by_steps, kept.pool, by.by_products

        results = whole_loops.as_one_kernel(run, stack_pool, adjoints)
        by_means, by_ratio, by_steps, stack_pool, adjoints = results
        (by_inputs,) = pull_stack(*pull_cyclic(by_steps))
        by_ratio = by_ratio.reshape(self.triangles, self.states, self.batch).swapaxes(0, 1)
        result = KernelInputs(
            into=by_inputs.into,
            gain=by_inputs.gain - by_ratio,  # the ratio is 1 − gain
            alpha=adjoints[: self.point_size].reshape(self.inputs.alpha.shape),
            means=by_means,
        )
        return result, (stack_pool, adjoints)

    def _before_last_row(self, by_sums: Array, adjoints: Pool) -> _Adjoints:
        """Nothing has a derivative yet but the sums."""

        def clear(i: Count, pool: Pool) -> Pool:
            return write(pool, jnp.zeros(self.point_size), i)

        used = self.any_row.first(self.bounds.triangles[0]) + 1
        return _Adjoints(
            by_steps=jnp.zeros_like(self.steps.cyclic),
            by_ratio=jnp.zeros((self.triangles, self.point_size)),
            by_means=jnp.zeros_like(self.inputs.means),
            by_weights=jnp.zeros_like(self.inputs.means),
            by_sums=lax.collapse(by_sums.transpose(2, 0, 1, 3), 0, 2),
            by_products=lax.fori_loop(0, used, clear, adjoints),
            through_sums=jnp.zeros((1 + self.shapes.rows, self.states, self.batch)),
        )

    def _up_to_row(self, n: Count, kept: _RowStack) -> _RowStack:
        """Compute rows, and keep some, until row n is the top of the stack."""
        capacity = len(kept.pool) // self.point_size - 1

        def keep_one_more(kept: _RowStack) -> _RowStack:
            last = take(kept.numbers, kept.top)
            start = take(kept.ends, kept.top)
            triangles = self._triangles_in_row(last + 1)  # no later row has more
            free = lax.div(capacity - start, 1 + triangles * (n + 2))
            goal = last + checkpoint_stride(n - last, free)
            old = kept.top_place()
            new = RowPlace(start, goal + 2)

            def next_row(m: Count, pool: Pool) -> Pool:
                before = select_tree(m == last + 1, old, new)
                return self._next_row(m, pool, before, new)

            pool = lax.fori_loop(last + 1, goal + 1, next_row, kept.pool)
            top = kept.top + 1
            ends = put(kept.ends, start + 1 + triangles * new.stride, top)
            return _RowStack(pool, put(kept.numbers, goal, top), ends, top)

        return lax.while_loop(lambda kept: take(kept.numbers, kept.top) < n, keep_one_more, kept)

    def _undo_sums(
        self, n: Count, j: Count, weights: RowWeights, pool: Pool, row: RowPlace, by: _Adjoints
    ) -> _Adjoints:
        """The transpose of `_add_to_sums`, in one triangle."""
        over_n = 1 / jnp.maximum(n, 1)
        takes_row = self._takes_row(n)
        first = j * self.shapes.rows

        def step(k: Count, state: tuple) -> tuple:
            by_sums, through_sums, by_weights, here, following = state  # at k and k + 1
            by_term = here.reshape(len(weights), self.groups, self.batch)
            products = by_term * self._grouped(self._read(pool, row.first(j) + k))
            by_weights += contract(products.swapaxes(0, 1), np.ones((self.groups, 1, 1)))
            by_point = jnp.broadcast_to(_sum_over_times(weights, by_term), through_sums.shape[1:])
            through_sums = put(through_sums, by_point, 1 + k)
            lowered = (n - k) * over_n * here + (k + 1) * over_n * following
            by_sums = put(by_sums, jnp.where(takes_row, lowered, here), first + k)
            return by_sums, through_sums, by_weights, following, take(by_sums, first + k + 2)

        ahead = take(by.by_sums, first), take(by.by_sums, first + 1)
        start = by.by_sums, by.through_sums, by.by_weights, *ahead
        points = (n + 1) * (j < self.bounds.summed_triangles)
        by_sums, through_sums, by_weights, _, _ = lax.fori_loop(0, points, step, start)
        return by._replace(by_sums=by_sums, through_sums=through_sums, by_weights=by_weights)

    def _add_outer_products(
        self, n: Count, pool: Pool, row: RowPlace, by: _Adjoints
    ) -> tuple[Count, Cyclic]:
        """Add the derivatives by the matrices that multiplied row n, and count those matrices."""
        triangles = self._triangles_in_row(n)

        def add_run(state: tuple[Count, Cyclic]) -> tuple[Count, Cyclic]:
            """For triangle j, or after the last of them for αPⁿ."""
            j, by_steps = state
            is_law = j == triangles
            matrix = jnp.where(is_law, self.triangles, j)
            points = PointRange(pool, jnp.where(is_law, row.start, row.first(j)))
            adjoints = PointRange(by.by_products, jnp.where(is_law, 0, self.any_row.first(j) + 1))
            count = jnp.where(is_law, 1, n + 1)
            return j + 1, diagonals.add_outer_products(by_steps, matrix, points, adjoints, count)

        start: tuple[Count, Cyclic] = np.array(0), by.by_steps
        return lax.while_loop(lambda state: state[0] <= triangles, add_run, start)

    def _undo_row(
        self, n: Count, transposed: Matrices, pool: Pool, row: RowPlace, by: _Adjoints
    ) -> _Adjoints:
        """The transpose of `_next_row` and `_add_to_sums`."""
        # Unless the passes depend on this count, XLA copies the adjoints before it overwrites them.
        matrices, by_steps = self._add_outer_products(n, pool, row, by)
        triangles = matrices - 1

        means = self.inputs.means
        weights, slopes = jax.jvp(
            lambda m: self._takes_row(n) * poisson.pmf(n, m), (means,), (jnp.ones_like(means),)
        )

        def run_up(triangle: Triangle, state: tuple[_Adjoints, Point]) -> tuple[_Adjoints, Point]:
            """Leave ω for a state that ran down, and all but its own run for the others."""
            by, entering = state
            by = self._undo_sums(n, triangle.j, weights, pool, row, by)
            has_sums = triangle.j < self.bounds.summed_triangles
            first = self.any_row.first(triangle.j)
            # If this were flattened inside the loop, XLA would divide each index to read it.
            through_sums = by.through_sums.ravel()

            def step(k: Count, through_p: Point, adjoints: Pool, omega: Point) -> tuple:
                omega *= jnp.where(k > 0, triangle.ratio_down, triangle.down)
                omega += through_p + self._read(through_sums, (1 + k) * has_sums)
                return write(adjoints, omega, first + k), omega

            adjoints, omega = transposed.along(
                triangle.j, first + 1, n + 1, step, by.by_products, entering
            )
            return by._replace(by_products=adjoints), triangle.down * omega

        def run_down(triangle: Triangle, state: tuple[Pool, Point, Array]) -> tuple:
            """Finish ω for the states that ran up, and undo each step between k and k + 1."""
            adjoints, entering, by_ratio = state
            first = self.any_row.first(triangle.j)

            def where_up(pool: Pool, if_up: Count, otherwise: Count) -> Point:
                is_up = triangle.up > 0
                return jnp.where(is_up, self._read(pool, if_up), self._read(pool, otherwise))

            def step(done: Count, state: tuple[Pool, Point, Point]) -> tuple[Pool, Point, Point]:
                adjoints, by_made, by_own_ratio = state
                k = n - 1 - done
                # The step made b(k + 1) from b(k) if it ran up, and else b(k) from b(k + 1).
                by_made = triangle.ratio_up * by_made + where_up(adjoints, first + k + 1, first + k)
                origin = where_up(pool, row.first(triangle.j) + k, row.first(triangle.j) + k + 1)
                adjoints = write(adjoints, by_made, first + k + 1)
                return adjoints, by_made, by_own_ratio + by_made * origin

            adjoints = write(adjoints, self._read(adjoints, first + n) + entering, first + n)
            start = adjoints, jnp.zeros_like(entering), take(by_ratio, triangle.j)
            adjoints, by_made, by_own_ratio = lax.fori_loop(0, n, step, start)
            leaving = triangle.ratio_up * by_made + triangle.up * self._read(adjoints, first)
            return adjoints, leaving, put(by_ratio, by_own_ratio, triangle.j)

        zero = jnp.zeros(self.point_size)
        by = by._replace(by_steps=by_steps, by_weights=jnp.zeros_like(means))
        by, by_top = self._for_each_triangle(triangles, run_up, (by, zero))
        start = by.by_products, zero, by.by_ratio
        adjoints, by_bottom, by_ratio = self._for_each_triangle(
            triangles, run_down, start, upward=False
        )

        # αPⁿ entered one end of this row, and led to αPⁿ⁺¹.
        by_law = jnp.where(self.bounds.complement, by_top, by_bottom)
        by_law += transposed.times(self.triangles, adjoints[: self.point_size])
        return by._replace(
            by_ratio=by_ratio,
            by_means=by.by_means + slopes * by.by_weights,
            by_products=write(adjoints, by_law, 0),
        )


def _sum_over_times(
    weights: Float[Array, "times batch"], each: Float[Array, "times groups batch"]
) -> Float[Array, "groups batch"]:
    """Σ weights × each, as a loop, since a reduction cannot be compiled into the one kernel."""

    def add(t: Count, total: Array) -> Array:
        return total + take(weights, t) * take(each, t)

    return lax.fori_loop(0, len(weights), add, jnp.zeros(each.shape[1:]))
