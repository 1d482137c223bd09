"""The transient law by Sericola's recurrence, for an unlimited buffer that starts empty."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.methods.recurrence import theorem1
from jfluid.methods.recurrence.pruning import Stage
from jfluid.methods.recurrence.theorem1 import Partial, Series
from jfluid.methods.solution import Estimate, Points, Solution, map_points
from jfluid.numerics import bernstein, poisson
from jfluid.numerics.arrays import AnyArray, ByTime, Number
from jfluid.numerics.precision import ROUNDOFF
from jfluid.numerics.records import Record, static
from jfluid.numerics.tracing import as_constant, backend, when
from jfluid.support.limits import MAX_CELLS, require_memory


class Setup(Record):
    """A run, ready to start."""

    series: Series
    t: ByTime
    start: Float[AnyArray, " kept"]
    kept: Int[AnyArray, " kept"]
    dropped: Number  # the error that pruning causes
    states: int = static()
    stages: tuple[Stage, ...] = static()
    narrow: Callable[[Stage, Partial], Stage] = static()  # given the rows so far


class Polynomials(NamedTuple):
    """The sum (2): a polynomial for each time, group of states and triangle."""

    coefficients: Float[Array, "times groups triangles cells"]
    degree: Int[Array, " triangles"]
    edges: Float[Array, " triangles+1"]
    t: Float[Array, " times"]
    mass: Float[Array, "times groups"]  # the probability of the group
    truncation: Float[Array, " times"]  # an absolute error
    rounding: Float[Array, ""]  # a relative error


@functools.partial(jax.jit, static_argnames="stage")
def _reshape(state: Partial, stage: Stage) -> Partial:
    def fitted(array: Array) -> Array:
        array = array[..., : stage.triangles, :]
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, stage.cells - array.shape[-1])])

    fading = state.fading[: stage.triangles]
    return state._replace(row=fitted(state.row), total=fitted(state.total), fading=fading)


def require_room(states: int, stages: tuple[Stage, ...], outputs: int) -> None:
    """Refuse a job whose rows and sums do not fit, or would take hours."""
    job = (
        f"The recurrence, with {states:,} states, {stages[0].triangles:,} filling rates and "
        f"{stages[-1].cells:,} steps,"
    )
    remedy = "Ask for fewer or shorter times or a looser tolerance, or use Transform()."
    # A row is held about ten times over.
    numbers = max((10 * states + 3 * outputs) * s.triangles * s.cells for s in stages)
    require_memory(numbers + outputs * stages[0].triangles * stages[-1].cells, job, remedy)
    rows = np.diff([0, *(stage.cells for stage in stages)])
    cells = float(states) * np.prod(stages, axis=1) @ rows
    if cells > MAX_CELLS:
        raise ValueError(f"{job} has {cells:.2g} cells, and the limit is {MAX_CELLS:.0e}. {remedy}")


@as_constant
def _run(setup: Setup, by_state: bool = False) -> Polynomials:
    series, stages, t, states = setup.series, setup.stages, setup.t, len(setup.start)
    groups, first = (states if by_state else 1), stages[0]
    require_room(states, stages, len(t) * groups)
    state = Partial(
        n=np.asarray(0),
        law=setup.start,
        row=np.zeros((states, *first)),
        total=np.zeros((len(t), groups, *first)),
        mass=np.zeros((len(t), groups)),
        settled=np.False_,
        fading=np.zeros(first.triangles, bool),
    )
    ends: list[Partial] = []
    for stage in stages:
        if ends:
            state = _reshape(state, setup.narrow(stage, state))
        stop = backend(series.rows).minimum(stage.cells, series.rows)
        state = theorem1.advance(series, state, stop)
        ends.append(state._replace(row=None, law=None))
    return _collect(series, ends, t, setup.dropped)


@jax.jit
def _collect(series: Series, ends: list[Partial], t: Array, dropped: Array) -> Polynomials:
    """Take each triangle's polynomial from the last stage that had it."""
    last, triangles = ends[-1], ends[0].total.shape[2]
    coefficients = jnp.zeros((*last.total.shape[:2], triangles, last.total.shape[3]))
    degree = jnp.zeros(triangles, int)
    rows = jnp.arange(coefficients.shape[-1])
    later = poisson.pmf(rows, series.mean_steps[:, None]) * (rows < series.rows)
    for state in ends:
        _, _, width, cells = state.total.shape
        # After a triangle is dropped, its P(Q <= x) is the whole of the remaining mass.
        rest = (later * (rows >= state.n)).sum(1)[:, None, None, None]
        rest = rest * series.complement * (jnp.arange(cells) < state.n)
        coefficients = coefficients.at[..., :width, :cells].set(state.total + rest)
        degree = degree.at[:width].set(state.n - 1)
    truncation = poisson.tail_bound(series.rows, series.mean_steps) + dropped
    rounding = (3 * last.n + 64) * ROUNDOFF
    if series.settle is not None:
        rounding, truncation = rounding + series.settle[0], truncation + series.settle[1]
    truncation = lax.stop_gradient(jnp.where(series.edges[-1] > 0, truncation, 0.0) * (t > 0))
    edges = series.edges[: triangles + 1]
    return Polynomials(coefficients, degree, edges, t, last.mass, truncation, rounding)


@jax.jit
def _evaluate(table: Polynomials, x: Points, beyond: float) -> tuple[Estimate, Estimate]:
    """The tabulated function and the size of its slope, on (times, points, groups)."""
    _, groups, _, cells = table.coefficients.shape

    def at(time: Array, x: Array) -> tuple[Array, Array, Array]:
        ends = table.edges * table.t[time]
        j = (ends[1:] <= x).sum()
        inside, j = (j < len(table.degree)) & (x >= 0), jnp.minimum(j, len(table.degree) - 1)
        width = jnp.where(inside, ends[j + 1] - ends[j], 1.0)
        y = jnp.where(inside, (x - ends[j]) / width, 0.0)
        rest = jnp.where(inside, (ends[j + 1] - x) / width, 1.0)
        row, n = table.coefficients[time, :, j], table.degree[j]
        lower = bernstein.basis(cells, n - 1, jnp.maximum(y, 0), jnp.maximum(rest, 0))
        # One step of de Casteljau's algorithm gives the value and the slope from the same weights.
        following = jnp.pad(row[:, 1:], [(0, 0), (0, 1)])
        value = (rest * row + y * following) @ lower
        slope = n * ((following - row) @ lower) / width
        value = jnp.where(inside, value, jnp.where(x < 0, table.mass[time], beyond))
        return value, jnp.where(inside, slope, 0.0), inside * n / width + jnp.zeros_like(value)

    value, slope, steepest = map_points(at, x, groups * cells)
    slope = slope * (2 * beyond - 1)
    # A tiny Poisson weight carries the rounding of its large exponent.
    depth = -jnp.log(jnp.clip(lax.stop_gradient(value), 1e-300, 1.0))
    error = table.truncation[:, None, None] + (table.rounding + 4 * ROUNDOFF * depth) * value
    # x and the ends of its triangle are rounded too.
    placing = 4 * ROUNDOFF * jnp.abs(x[..., None] * slope)
    # Rounding errors shared by neighbouring coefficients cancel in their difference.
    noise = table.truncation[:, None, None] + 16 * ROUNDOFF * value
    return Estimate(value, error + placing), Estimate(slope, steepest * noise)


@jax.jit
def _total(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value[..., 0], estimate.error[..., 0])


@functools.partial(jax.jit, static_argnames="order")
def _moment(table: Polynomials, order: int) -> Estimate:
    """∫ k x^(k−1) P(Q > x) dx, with x = t (low + width y) in each triangle."""
    low, width = table.edges[:-1], jnp.diff(table.edges)
    terms = (
        math.comb(order - 1, m)
        * low ** (order - 1 - m)
        * width ** (m + 1)
        * bernstein.moment(table.coefficients[:, 0], table.degree, m)
        for m in range(order)
    )
    value = order * table.t**order * jnp.stack(list(terms)).sum((0, 2))
    reach = (table.t * table.edges[-1]) ** order
    return Estimate(value, table.truncation * reach + table.rounding * value)


class Summed(Solution):
    """One pass gives P(Q_t > x) for every x and t. `cdf` and `joint_sf` take a pass each."""

    setup: Setup
    table: Polynomials

    def _complement(self, x: Points) -> tuple[Estimate, Estimate]:
        series = self.setup.series._replace(complement=np.True_)
        return _evaluate(_run(dataclasses.replace(self.setup, series=series)), x, 1.0)

    def sf(self, x: Points) -> Estimate:
        return _total(_evaluate(self.table, x, 0.0)[0])

    def cdf(self, x: Points) -> Estimate:
        return _total(self._complement(x)[0])

    def pdf(self, x: Points) -> Estimate:
        sf, density = _evaluate(self.table, x, 0.0)
        left_tail = sf.value > 0.999  # differences of numbers near 1 have lost their digits
        other = when(left_tail, lambda: self._complement(x)[1], density)
        return _total(jax.tree.map(lambda a, b: jnp.where(left_tail, a, b), other, density))

    def joint_sf(self, x: Points) -> Estimate:
        table = _run(self.setup, by_state=True)
        value, error = _evaluate(table, x, 0.0)[0]
        zeros = jnp.zeros((*x.shape, self.setup.states))
        error = (zeros + self.setup.dropped).at[..., self.setup.kept].set(error)
        return Estimate(zeros.at[..., self.setup.kept].set(value), error)

    def moment(self, order: int) -> Estimate:
        return _moment(self.table, order)

    def p_full(self) -> Estimate:
        return Estimate(*np.zeros((2, len(self.setup.t))))

    def loss(self) -> Estimate:
        return self.p_full()


def solve(setup: Setup) -> Summed:
    """Run the recurrence."""
    return Summed(setup, _run(setup))
