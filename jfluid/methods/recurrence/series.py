"""The transient law by Sericola's recurrence, for an unlimited buffer that starts empty."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import at, jnp, lax
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import as_constant, backend, constant, when
from jfluid.methods.recurrence import theorem1
from jfluid.methods.recurrence.triangles import edges_of
from jfluid.methods.row_sums import COPIES
from jfluid.methods.rows import Extent, Room, triangles
from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.methods.uniformization import uniform_rate, uniformize
from jfluid.models.generator import Links
from jfluid.numerics import bernstein, poisson
from jfluid.support.limits import MAX_CELLS, require_memory

_CELL_SECONDS = 3e-9  # in optimised code
_MOST_DIRECT = 2e6  # cells, which take NumPy a third of the time that compiling would
_REMEDY = "Ask for fewer or shorter times or a looser tolerance, or use Transform()."


class Inputs(NamedTuple):
    """The states that the recurrence runs on, and the times."""

    links: Links
    net: ByState
    start: ByState
    t: ByTime


class Setup(Record):
    """A run, ready to start."""

    inputs: Inputs
    kept: Int[AnyArray, " kept"]
    widths: Int[AnyArray, " epochs"]  # the triangles that each epoch needs
    most_rows: Int[AnyArray, ""]
    budget: Number  # the error at which the series is cut
    dropped: Number  # the error that pruning causes
    settle: Float[AnyArray, "2"] | None
    states: int = static()  # before pruning
    triangles: int = static()
    room: Room = static()


class Polynomials(NamedTuple):
    """The sum (2): a polynomial for each time, group of states and triangle."""

    coefficients: Float[Array, "cells times groups triangles"]
    degree: Int[Array, " triangles"]
    edges: Float[Array, " triangles+1"]
    t: Float[Array, " times"]
    mass: Float[Array, "times groups"]  # the probability of the group
    truncation: Float[Array, " times"]  # an absolute error
    rounding: Float[Array, ""]  # a relative error


def require_work(states: int, widths: Int[np.ndarray, " epochs"], epoch: int, rows: int) -> None:
    """Refuse a job that would take hours."""
    epochs = np.arange(1, min(len(widths), -(-rows // epoch)) + 1)
    cells = float(states) * epoch**2 * (widths[: len(epochs)] @ epochs)
    if cells > MAX_CELLS:
        raise ValueError(
            f"The recurrence, with {states:,} states and {rows:,} steps, has {cells:.2g} cells, "
            f"and the limit is {MAX_CELLS:.0e}. {_REMEDY}"
        )


def _cells(setup: Setup) -> int:
    return len(setup.kept) * setup.room.area * setup.room.cells


def _is_short(setup: Setup, *_: object, **__: object) -> bool:
    return _cells(setup) <= _MOST_DIRECT and not setup.room.drops


def _seconds(setup: Setup, *_: object, **__: object) -> float:
    return _CELL_SECONDS * _cells(setup)


@as_constant
@compiled(static=["by_state"], numpy=_is_short, seconds=_seconds)
def _run(setup: Setup, complement: Flags, by_state: bool = False) -> Polynomials:
    (links, net, start, t), count, cells = setup.inputs, setup.triangles, setup.room.cells
    states, sums = len(net), len(t) * (len(net) if by_state else 1)
    numbers = COPIES * (states + sums) * setup.room.area + 4 * sums * count * cells
    job = f"The recurrence, with {states:,} states, {count:,} filling rates and {cells:,} steps,"
    require_memory(numbers, job, _REMEDY)

    rate, (net, edges) = uniform_rate(links.out.sum(0), t), edges_of(net, count)
    chain, model, mean = uniformize(links, rate), triangles(net, edges), rate * t
    # A time of 0 needs no term, but its derivative does.
    longest = lax.stop_gradient(jnp.maximum(mean.max(), 1.0))
    filling = jnp.maximum((edges[:-1] < edges[-1]).sum(), 1)
    rows = jnp.clip(poisson.terms_among(cells, longest, setup.budget), 1, setup.most_rows)
    extent = Extent(rows, jnp.minimum(setup.widths, filling), complement, setup.settle)
    room = setup.room._replace(by_state=by_state)
    total = theorem1.summed(chain, model, start, mean, extent, room)

    # A ratio is rounded once, and then used about 1 / gain times in each row.
    uses = jnp.minimum(1 / jnp.where(model.gain > 0, model.gain, 1.0).min(), rows / 2)
    rounding = lax.stop_gradient(((5 + uses / 2) * rows + 64) * ROUNDOFF)
    truncation = poisson.tail_bound(rows, mean) + setup.dropped
    if setup.settle is not None:
        rounding, truncation = rounding + setup.settle[0], truncation + setup.settle[1]
    truncation = lax.stop_gradient(jnp.where(edges[-1] > 0, truncation, 0.0) * (t > 0))
    return Polynomials(*total[:2], edges, t, total.mass, truncation, rounding)


@compiled(numpy=True)
def _evaluate(table: Polynomials, x: Points, beyond: float) -> tuple[Estimate, Estimate]:
    """The tabulated function and the size of its slope, on (times, points, groups)."""
    _, times, groups, count = table.coefficients.shape
    ends, x = table.t[:, None] * table.edges, x[..., None]
    j = (ends[:, None, 1:] <= x).sum(2, keepdims=True)
    inside, j = (j < count) & (x >= 0), jnp.minimum(j, count - 1)
    low, high = (at(ends)[np.arange(times)[:, None, None], j + i].get("clip") for i in (0, 1))
    width, n = jnp.where(inside, high - low, 1.0), table.degree[j]
    y, rest = jnp.where(inside, (x - low) / width, 0.0), jnp.where(inside, (high - x) / width, 1.0)
    which = count * np.arange(times * groups).reshape(times, 1, groups) + j
    value, slope = bernstein.value_and_slope(lax.collapse(table.coefficients, 1), which, n, y, rest)
    value = jnp.where(inside, value, jnp.where(x < 0, table.mass[:, None], beyond))
    slope = jnp.where(inside, slope / width, 0.0) * (2 * beyond - 1)

    # A tiny Poisson weight carries the rounding of its large exponent.
    depth = -jnp.log(jnp.clip(lax.stop_gradient(value), 1e-300, 1.0))
    error = table.truncation[:, None, None] + (table.rounding + 4 * ROUNDOFF * depth) * value
    # x and the ends of its triangle are rounded too.
    placing = 4 * ROUNDOFF * jnp.abs(x * slope)
    # Rounding errors shared by neighbouring coefficients cancel in their difference.
    noise = table.truncation[:, None, None] + 16 * ROUNDOFF * value
    return Estimate(value, error + placing), Estimate(slope, inside * n / width * noise)


@compiled(numpy=True)
def _total(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value[..., 0], estimate.error[..., 0])


@compiled(static=["states"], numpy=True)
def _on_all_states(
    estimate: Estimate, kept: Int[Array, " kept"], dropped: Number, states: int
) -> Estimate:
    """A state that was pruned gets 0, with the error of the pruning."""
    zeros = jnp.zeros((*estimate.value.shape[:-1], states))
    value = at(zeros)[..., kept].set(estimate.value)
    return Estimate(value, at(zeros + dropped)[..., kept].set(estimate.error))


@compiled(static=["order"], numpy=True)
def _moment(table: Polynomials, order: int) -> Estimate:
    """∫ k x^(k−1) P(Q > x) dx, with x = t (low + width y) in each triangle."""
    low, width = table.edges[:-1], jnp.diff(table.edges)
    terms = (
        math.comb(order - 1, m)
        * low ** (order - 1 - m)
        * width ** (m + 1)
        * bernstein.moment(table.coefficients[:, :, 0], jnp.maximum(table.degree, 0), m)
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
        return _evaluate(_run(self.setup, np.True_), x, 1.0)

    def sf(self, x: Points) -> Estimate:
        return _total(_evaluate(self.table, x, 0.0)[0])

    def cdf(self, x: Points) -> Estimate:
        return _total(self._complement(x)[0])

    def pdf(self, x: Points) -> Estimate:
        sf, density = _evaluate(self.table, x, 0.0)
        left_tail = constant(sf.value) > 0.999  # differences of numbers near 1 have lost digits
        other = when(left_tail, lambda: self._complement(x)[1], density)
        where = backend(left_tail, other, density).where
        return _total(jax.tree.map(lambda a, b: where(left_tail, a, b), other, density))

    def joint_sf(self, x: Points) -> Estimate:
        table = _run(self.setup, np.False_, by_state=True)
        estimate = _evaluate(table, x, 0.0)[0]
        setup = self.setup
        return _on_all_states(estimate, setup.kept, setup.dropped, setup.states)

    def moment(self, order: int) -> Estimate:
        return _moment(self.table, order)

    def p_full(self) -> Estimate:
        return Estimate(*np.zeros((2, len(self.table.t))))

    def loss(self) -> Estimate:
        return self.p_full()


def solve(setup: Setup) -> Summed:
    """Run the recurrence."""
    return Summed(setup, _run(setup, np.False_))
