"""A queue as plain arrays."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Number, Reals
from jfluid.jaxtools.records import Record
from jfluid.jaxtools.tracing import backend, constant, on_host
from jfluid.models import truncation
from jfluid.models.chain import Chain, ProductChain, outer_sum
from jfluid.models.classes import ManySources, SourceClass, classes_of
from jfluid.models.generator import Square
from jfluid.models.merging import merged
from jfluid.models.regime_table import OwnRegimes, RegimeTable, regime_table_of
from jfluid.models.source import ImplicitChain, InfiniteChain
from jfluid.models.timeline import Timeline, Timetable, periodic, rounded_net

End = Literal["empty", "full"]


class AtEnd(NamedTuple):
    """A queue while its buffer is empty, or full."""

    generator: Square
    stays: Bool[AnyArray, " states"]
    excess: ByState  # the rate at which capacity goes unused, or input is lost


class System(Record):
    """A source, a capacity and a buffer.

    Only `load` and the sizes serve an `ImplicitChain`. With a schedule, so does `timeline`.
    With regimes, the source and the capacity are those above the last threshold.

    With a `max_rate`, the methods give the queue within that limit: the input is cut where it would
    fill faster, and the capacity where it would drain faster. `flows` tells what is cut.
    """

    source: Chain | ImplicitChain | Timetable
    capacity: Chain | Timetable | Float[AnyArray, "*states"]
    buffer: Number
    # Those of the source, and those of the capacity.
    regimes: tuple[OwnRegimes | None, OwnRegimes | None] = (None, None)
    variance: Float[AnyArray, "*states"] | None = None
    max_rate: Float[AnyArray, "*pair"] | None = None
    phase: Number | None = None  # of the schedules that repeat, at time 0

    @property
    def has_regimes(self) -> bool:
        return any(steps is not None for steps in self.regimes)

    @property
    def has_regimes_or_noise(self) -> bool:
        """Whether it is solved through `regime_table`."""
        return self.has_regimes or self.variance is not None

    def regime_table(self) -> RegimeTable:
        if self.max_rate is not None:  # there is then one regime
            chain = self.chain()
            arrays = on_host(chain.generator()), chain.rates(), self.capacities()
            generators, rates, capacities = (array[None] for array in arrays)
            return RegimeTable(np.zeros(0), generators, rates, capacities, None, self.buffer)
        parts = zip(self.regimes, (self.source, self.capacity), strict=True)
        own, other = (steps or OwnRegimes(np.zeros(0), as_timetable(p).stack) for steps, p in parts)
        return regime_table_of(own, other, self.variance, self.buffer)

    def at_end(self, end: End) -> AtEnd:
        """What a `max_rate` turns away there counts in the excess too."""
        limited = self.regime_table()
        table = limited if self.max_rate is None else self.without_limit().regime_table()
        level = np.zeros(()) if end == "empty" else on_host(self.buffer)
        inward = table.above(level) if end == "empty" else table.at(level)
        outward = -1 if end == "empty" else 1
        xp = backend(table, self.max_rate)
        regime = table.holding(level)
        net_inside = xp.asarray(limited.net())[inward]
        excess = outward * xp.asarray(table.net())[regime]
        generator = xp.asarray(on_host(table.generators))[regime]
        return AtEnd(
            generator,
            outward * constant(net_inside) >= 0,
            xp.where(constant(excess) > 0, excess, 0),
        )

    @property
    def is_scheduled(self) -> bool:
        return isinstance(self.source, Timetable) or isinstance(self.capacity, Timetable)

    @property
    def has_cycle(self) -> bool:
        """Whether it has a schedule that repeats."""
        return any(isinstance(p, Timetable) and p.repeats for p in (self.source, self.capacity))

    @property
    def constant_capacity(self) -> Number | None:
        """The capacity, if it is one number in every state and at every time."""
        if isinstance(self.capacity, Chain | Timetable) or self.max_rate is not None:
            return None
        return None if self.capacity.ndim else self.capacity

    @property
    def capacity_states(self) -> int:
        """The states that the queue has for each state of its source."""
        return self.capacity.states if isinstance(self.capacity, Chain | Timetable) else 1

    @property
    def states(self) -> int | None:
        """The number of states, unless they cannot be listed."""
        if isinstance(self.source, ImplicitChain):
            return None
        return self.source.states * self.capacity_states

    def timeline(self) -> Timeline:
        timeline = merged(as_timetable(self.source), as_timetable(self.capacity), self.phase)
        if self.max_rate is None:
            return timeline
        rates, capacities = self._let_through(on_host(timeline.rates), on_host(timeline.capacities))
        return dataclasses.replace(timeline, rates=rates, capacities=capacities)

    def without_limit(self) -> "System":
        return dataclasses.replace(self, max_rate=None)

    def _limits(self) -> tuple[Number, Number]:
        """The fastest rise and the fastest fall."""
        assert self.max_rate is not None
        up, down = on_host(self.max_rate) + np.zeros(2)
        return up, down

    def _let_through(self, rates: Reals, capacities: Reals) -> tuple[Reals, Reals]:
        up, down = self._limits()
        where = backend(rates, capacities, up).where
        net = constant(rates - capacities)
        cut_rates = where(net > constant(up), capacities + up, rates)
        return cut_rates, where(-net > constant(down), rates + down, capacities)

    def flows(self, share: str) -> Float[AnyArray, "segments states 2"]:
        """What `max_rate` lets through, and what it turns away.

        That is of the input, if the `share` is "loss", and of the capacity, if it is "shortfall".
        """
        whole = self.without_limit()
        if self.is_scheduled:
            rates = on_host(whole.timeline().rates)
            capacities = on_host(whole.timeline().capacities)
        else:
            rates = whole.chain().rates()[None]
            capacities = whole.capacities()[None]
        side = ("loss", "shortfall").index(share)
        passed = self._let_through(rates, capacities)[side]
        return backend(passed).stack([passed, (rates, capacities)[side] - passed], 2)

    def mean_flows(self, share: str) -> Float[AnyArray, " 2"]:
        """The same, in the long run."""
        if not self.is_scheduled:
            return self.chain().equilibrium() @ self.flows(share)[0]
        timeline = self.timeline()
        cycle = slice(timeline.lead, None)
        generators = on_host(timeline.generators)
        return periodic(
            timeline.durations[cycle], generators[cycle], self.flows(share)[cycle]
        ).means

    def opening(self, remedy: str) -> ByState:
        """The chain's distribution at time 0, if no start is given."""
        own = as_timetable(self.source).opening(remedy, self.phase)
        other = as_timetable(self.capacity).opening(remedy, self.phase)
        return (own[:, None] * other).ravel()

    def chain(self) -> Chain:
        """The one chain that drives the queue."""
        if self.max_rate is not None:
            whole = self.without_limit()
            return whole.chain().with_rates(
                self._let_through(whole.chain().rates(), whole.capacities())[0]
            )
        source = as_finite(self.source)
        if not isinstance(self.capacity, Chain):
            return source
        rates = outer_sum([source.rates(), np.zeros(self.capacity.states)])
        return ProductChain((source, self.capacity), rates)

    def capacities(self) -> ByState:
        """The capacity in each state of that chain."""
        if self.max_rate is not None:
            whole = self.without_limit()
            return self._let_through(whole.chain().rates(), whole.capacities())[1]
        zero = np.zeros(as_finite(self.source).states)
        if isinstance(self.capacity, Chain):
            return outer_sum([zero, self.capacity.rates()])
        assert not isinstance(self.capacity, Timetable)
        return on_host(self.capacity) + zero

    def net(self) -> ByState:
        """The rate at which the content changes in each state. 3 × 0.1 − 0.3 counts as 0."""
        if self.max_rate is None:
            return rounded_net(self.chain().rates(), self.capacities())
        net = self.without_limit().net()
        # States at the limit then share exactly one net rate, and the recurrence one triangle.
        up, down = self._limits()
        where = backend(net, up).where
        return where(
            constant(net) > constant(up), up, where(-constant(net) > constant(down), -down, net)
        )

    def means(self) -> tuple[Number, Number]:
        """The input rate and the capacity, in the long run."""
        if self.is_scheduled:
            arriving, leaving = self.timeline().long_run().means
            return arriving, leaving
        return self.mean_input(), self.mean_capacity()

    def mean_input(self) -> Number:
        if self.is_scheduled:
            return self.means()[0]
        return mean_rate(self.source) if self.max_rate is None else self.mean_flows("loss")[0]

    def mean_capacity(self) -> Number:
        if self.is_scheduled:
            return self.means()[1]
        if self.max_rate is not None:
            return self.mean_flows("shortfall")[0]
        if isinstance(self.capacity, Chain):
            return self.capacity.mean_rate()
        assert not isinstance(self.capacity, Timetable)
        capacity = on_host(self.capacity)
        return as_finite(self.source).equilibrium() @ capacity if capacity.ndim else capacity

    def load(self) -> Number:
        """The mean input rate over the mean capacity."""
        arriving, leaving = self.means()
        with np.errstate(divide="ignore"):
            idle = (arriving == 0) & (leaving == 0)
            return arriving / backend(arriving, leaving).where(idle, 1.0, leaving)


def net_classes(system: System) -> tuple[SourceClass, ...]:
    """The source's classes, and with negative rates, those of a capacity that is a source too."""
    assert isinstance(system.source, Chain | ManySources)
    servers = classes_of(system.capacity) if isinstance(system.capacity, Chain) else ()
    draining = (SourceClass(each.one.with_rates(-each.one.rates()), each.n) for each in servers)
    return *classes_of(system.source), *draining


def as_timetable(part: Chain | ImplicitChain | Timetable | AnyArray) -> Timetable:
    """A source or a capacity that never changes has one segment, which holds for ever."""
    if isinstance(part, Timetable):
        return part
    if isinstance(part, Chain):
        return Timetable((1.0,), False, on_host(part.generator())[None], part.rates()[None])
    assert not isinstance(part, ImplicitChain)
    return Timetable((1.0,), False, None, on_host(part)[None])


def as_finite(chain: Chain | ImplicitChain | Timetable) -> Chain:
    """The chain itself, or the truncation that holds its stationary distribution."""
    assert not isinstance(chain, Timetable)
    if isinstance(chain, InfiniteChain):
        return truncation.likely_part(chain)
    if isinstance(chain, ImplicitChain):
        raise ValueError(f"This needs the states of the chain, which {chain.kind} does not list.")
    return chain


def mean_rate(chain: Chain | ImplicitChain | Timetable) -> Number:
    """The input rate in the long run, of a source with no schedule."""
    exact = chain.exact_mean_rate() if isinstance(chain, ImplicitChain) else None
    return as_finite(chain).mean_rate() if exact is None else exact
