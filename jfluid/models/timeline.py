"""A queue's rates as they change with time: some segments, and then a cycle of others."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Number, Reals, absolute
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import backend, constant, eager_if_concrete, on_host
from jfluid.models.generator import require_one_closed_class
from jfluid.numerics import mmatrix, scaled_matrices

BySegment = Float[AnyArray, " segments"]
Rates = Float[AnyArray, "segments states"]
Generators = Float[AnyArray, "segments states states"]

SAME_TIME = 1e-12
"""Times that differ by less than this share differ by rounding."""

_TAYLOR_ORDER = 14


class Stack(NamedTuple):
    """Several values of a source or a capacity. A capacity that is no chain has no generators."""

    generators: Generators | None
    rates: Float[AnyArray, "segments *states"]

    @property
    def states(self) -> int:
        return 1 if self.generators is None else self.generators.shape[1]

    def at(self, rows: Int[AnyArray, " rows"]) -> "Stack":
        xp = backend(self, rows)
        return jax.tree.map(lambda array: xp.asarray(on_host(array))[rows], self)


def joined(source: Stack, capacity: Stack) -> tuple[Generators, Rates, Rates]:
    """The queue's generators, input rates and capacities. A state is a pair, if both are chains."""
    assert source.generators is not None
    xp = backend(source, capacity)
    states = source.states * capacity.states
    if capacity.generators is None:
        capacities = capacity.rates.reshape(len(source.rates), -1) + np.zeros(states)
        return source.generators, source.rates, capacities
    first = source.generators[:, :, None, :, None] * np.eye(capacity.states)[:, None]
    second = capacity.generators[:, None, :, None] * np.eye(source.states)[:, None, :, None]
    rates = xp.repeat(source.rates, capacity.states, 1), xp.tile(capacity.rates, source.states)
    return (first + second).reshape(-1, states, states), *rates


class Timetable(Record):
    """A source or a capacity in each segment."""

    durations: tuple[float, ...] = static()
    repeats: bool = static()
    generators: Generators | None
    rates: Float[AnyArray, "segments *states"]

    @property
    def stack(self) -> Stack:
        return Stack(self.generators, self.rates)

    @property
    def states(self) -> int:
        return self.stack.states

    def opening(self, remedy: str, phase: Number | None = None) -> ByState:
        """Its chain's distribution at time 0, in the long run of the cycle or the first segment."""
        if self.generators is None:
            return np.ones(1)
        count = len(self.durations) if self.repeats else 1
        durations = np.array(self.durations[:count]) if count > 1 else np.ones(1)
        generators = on_host(self.generators)[:count]
        at_start = periodic(durations, generators, remedy=remedy).distribution
        if phase is None or count == 1:
            return at_start
        return on_host(_carried_to(phase, at_start, durations, generators))


@eager_if_concrete
@compiled(numpy=True)
def _carried_to(
    phase: Number, at_start: ByState, durations: BySegment, generators: Generators
) -> ByState:
    """The chain's distribution at this phase of the cycle."""

    def transitions(generators: Generators, times: BySegment) -> Array:
        exponents = jnp.multiply(generators, times[:, None, None])
        steps, _ = scaled_matrices.exponentials(exponents, _TAYLOR_ORDER)
        return steps.matrix / steps.matrix.sum(2, keepdims=True)

    def through(before: ByState, transition: Array) -> tuple[ByState, ByState]:
        return before @ transition, before

    _, at_each_start = lax.scan(through, at_start, transitions(generators, durations))
    ends = jnp.cumsum(durations)
    within = phase - ends[-1] * jnp.floor(constant(phase) / ends[-1])
    row = (ends[:-1] <= within).sum()
    elapsed = within - (ends - durations)[row]
    return at_each_start[row] @ transitions(generators[row][None], elapsed[None])[0]


class Periodic(NamedTuple):
    """The long run of a cycle."""

    distribution: ByState  # at its start
    means: Float[AnyArray, " payoffs"]


def periodic(
    durations: BySegment,
    generators: Generators,
    payoffs: Float[AnyArray, "segments states payoffs"] | None = None,
    remedy: str | None = "",
) -> Periodic:
    """The chain's distribution at the start of the cycle, and the means of rates over it.

    If it has none, the error ends with the remedy. With a remedy of None, it is NaN instead.
    """
    if remedy is not None:
        require_one_closed_class(constant(generators).sum(0), remedy)
    payoffs = np.zeros((*generators.shape[:2], 2)) if payoffs is None else payoffs
    return Periodic(*map(on_host, _periodic(durations, generators, payoffs)))


@eager_if_concrete
@compiled(numpy=True)
def _periodic(durations: BySegment, generators: Generators, payoffs: Reals) -> Periodic:
    """Each payoff is one more column of the generator, so the exponential also integrates it."""
    states, count = payoffs.shape[1:]
    unit = constant(payoffs).max((0, 1)) + 1e-300
    columns = payoffs / unit * (durations / durations.sum())[:, None, None]
    rows = jnp.concatenate([generators * durations[:, None, None], columns], 2)
    steps = scaled_matrices.exponentials(
        jnp.pad(rows, [(0, 0), (0, count), (0, 0)]), _TAYLOR_ORDER
    )[0]
    cycle = scaled_matrices.product_of(steps).matrix[:states]
    cycle = cycle / cycle[:, :states].sum(1, keepdims=True)
    distribution = mmatrix.equilibrium(cycle[:, :states])
    return Periodic(distribution, distribution @ cycle[:, states:] * unit)


class Timeline(Record):
    """Segments are numbered on through the repeats of the cycle, and each has a row of the arrays.

    If it does not repeat, the last segment holds for ever.
    """

    durations: BySegment
    generators: Generators
    rates: Rates
    capacities: Rates
    lead: int = static()  # the segments before the cycle
    repeats: bool = static()

    @property
    def period(self) -> Number:
        return on_host(self.durations)[self.lead :].sum()

    def net(self) -> Rates:
        """The net rates. One within rounding of 0, such as 3 × 0.1 − 0.3, counts as 0."""
        return rounded_net(on_host(self.rates), on_host(self.capacities))

    def long_run(self, remedy: str | None = "") -> Periodic:
        """The long run of the cycle, with the means of the input rate and of the capacity."""
        payoffs = backend(self).stack([on_host(self.rates), on_host(self.capacities)], 2)
        durations, generators = (on_host(a)[self.lead :] for a in (self.durations, self.generators))
        return periodic(durations, generators, payoffs[self.lead :], remedy)

    def clock(self) -> "Clock":
        return Clock(jnp.append(0.0, jnp.cumsum(self.durations)), self.lead, self.repeats)


def rounded_net(rates: Reals, capacities: Reals) -> Reals:
    """The difference, which is 0 if it is within rounding of that."""
    net = rates - capacities
    fixed = constant(net)
    is_rounding = absolute(fixed) <= 4 * ROUNDOFF * constant(capacities)
    return net - backend(fixed).where(is_rounding, fixed, 0.0)


class Place(NamedTuple):
    """Where a time lies."""

    cycles: Float[Array, "*b"]  # the whole cycles before it
    row: Int[Array, "*b"]  # of the segment that held just before it
    time: Float[Array, "*b"]  # less those cycles


class Clock(Record):
    """Which segment holds when."""

    starts: Float[Array, " segments+1"]
    lead: int = static()
    repeats: bool = static()

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @property
    def period(self) -> Float[Array, ""]:
        return self.starts[-1] - self.starts[self.lead]

    def cycles(self, number: Int[AnyArray, "*b"]) -> Int[Array, "*b"]:
        """The whole cycles before a segment."""
        return jnp.maximum(number - self.lead, 0) // (self.rows - self.lead)

    def row(self, number: Int[AnyArray, "*b"]) -> Int[Array, "*b"]:
        return jnp.asarray(number) - self.cycles(number) * (self.rows - self.lead)

    def start(self, number: Int[AnyArray, "*b"]) -> Float[Array, "*b"]:
        return self.starts[self.row(number)] + self.cycles(number) * self.period

    def place(self, t: Float[AnyArray, "*b"]) -> Place:
        fixed = constant(t)
        first = self.starts[self.lead]
        early = fixed - jnp.minimum(SAME_TIME * fixed, 1e-6 * self.period)
        cycles = jnp.maximum(jnp.ceil((early - first) / self.period) - 1, 0)
        row = jnp.searchsorted(self.starts, early - cycles * self.period) - 1
        row = jnp.clip(row, (cycles > 0) * self.lead, self.rows - 1)
        # After very many cycles, rounding leaves nothing of the time within one.
        within = jnp.clip(fixed - cycles * self.period, self.starts[row], self.starts[row + 1])
        return Place(cycles, row, lax.stop_gradient(within) + (t - fixed))

    def number(self, t: Float[AnyArray, "*b"]) -> Int[Array, "*b"]:
        """The segment that held just before t."""
        cycles, row, _ = self.place(t)
        return row + (self.rows - self.lead) * self.repeats * cycles.astype(int)
