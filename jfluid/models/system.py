"""A queue as plain arrays."""

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.jaxtools.records import Record
from jfluid.jaxtools.tracing import backend, plain
from jfluid.models import truncation
from jfluid.models.bands import Bands, Steps, bands_of
from jfluid.models.chain import Chain, ProductChain, outer_sum
from jfluid.models.source import InfiniteChain
from jfluid.models.timeline import Timeline, Timetable, merged, rounded_net


class System(Record):
    """A source, a capacity and a buffer.

    Only `load` and the sizes are for an infinite source. With a schedule, so is `timeline`.
    With regimes, the source and the capacity are those above the last threshold.
    """

    source: Chain | InfiniteChain | Timetable
    capacity: Chain | Timetable | Float[AnyArray, "*states"]
    buffer: Number
    regimes: tuple[Steps | None, Steps | None] = (None, None)  # of the source and of the capacity
    variance: Float[AnyArray, "*states"] | None = None

    @property
    def has_regimes(self) -> bool:
        return any(steps is not None for steps in self.regimes)

    @property
    def has_bands(self) -> bool:
        """Whether it is solved through `bands`."""
        return self.has_regimes or self.variance is not None

    def bands(self) -> Bands:
        parts = zip(self.regimes, (self.source, self.capacity), strict=True)
        own, other = (steps or Steps(np.zeros(0), as_timetable(p).stack) for steps, p in parts)
        return bands_of(own, other, self.variance, self.buffer)

    @property
    def is_scheduled(self) -> bool:
        return isinstance(self.source, Timetable) or isinstance(self.capacity, Timetable)

    @property
    def has_constant_capacity(self) -> bool:
        return not isinstance(self.capacity, Chain | Timetable) and self.capacity.ndim == 0

    @property
    def capacity_states(self) -> int:
        """The states that the queue has for each state of its source."""
        return self.capacity.states if isinstance(self.capacity, Chain | Timetable) else 1

    @property
    def states(self) -> int | None:
        """The number of states, unless it is infinite."""
        if isinstance(self.source, InfiniteChain):
            return None
        return self.source.states * self.capacity_states

    def timeline(self) -> Timeline:
        return merged(as_timetable(self.source), as_timetable(self.capacity))

    def opening(self, remedy: str) -> ByState:
        """The chain's distribution at time 0, if no start is given."""
        own, other = (as_timetable(part).opening(remedy) for part in (self.source, self.capacity))
        return (own[:, None] * other).ravel()

    def chain(self) -> Chain:
        """The one chain that drives the queue."""
        source = as_finite(self.source)
        if not isinstance(self.capacity, Chain):
            return source
        rates = outer_sum([source.rates(), np.zeros(self.capacity.states)])
        return ProductChain((source, self.capacity), rates)

    def capacities(self) -> ByState:
        """The capacity in each state of that chain."""
        zero = np.zeros(as_finite(self.source).states)
        if isinstance(self.capacity, Chain):
            return outer_sum([zero, self.capacity.rates()])
        return plain(self.capacity) + zero

    def net(self) -> ByState:
        """The rate at which the content changes in each state. 3 × 0.1 − 0.3 counts as 0."""
        return rounded_net(self.chain().rates(), self.capacities())

    def means(self) -> tuple[Number, Number]:
        """The input rate and the capacity, in the long run."""
        if self.is_scheduled:
            arriving, leaving = self.timeline().long_run().means
            return arriving, leaving
        return self.mean_input(), self.mean_capacity()

    def mean_input(self) -> Number:
        return self.means()[0] if self.is_scheduled else mean_rate(self.source)

    def mean_capacity(self) -> Number:
        if self.is_scheduled:
            return self.means()[1]
        if isinstance(self.capacity, Chain):
            return self.capacity.mean_rate()
        capacity = plain(self.capacity)
        return as_finite(self.source).equilibrium() @ capacity if capacity.ndim else capacity

    def load(self) -> Number:
        """The mean input rate over the mean capacity."""
        arriving, leaving = self.means()
        with np.errstate(divide="ignore"):
            idle = (arriving == 0) & (leaving == 0)
            return arriving / backend(arriving, leaving).where(idle, 1.0, leaving)


def as_timetable(part: Chain | InfiniteChain | Timetable | AnyArray) -> Timetable:
    """A source or a capacity that never changes has one segment, which holds for ever."""
    if isinstance(part, Timetable):
        return part
    if isinstance(part, Chain):
        return Timetable((1.0,), False, plain(part.generator())[None], part.rates()[None])
    return Timetable((1.0,), False, None, plain(part)[None])


def as_finite(chain: Chain | InfiniteChain | Timetable) -> Chain:
    """The chain itself, or the truncation that holds its stationary distribution."""
    assert not isinstance(chain, Timetable)
    return chain if isinstance(chain, Chain) else truncation.likely_part(chain)


def mean_rate(chain: Chain | InfiniteChain | Timetable) -> Number:
    """The input rate in the long run, of a source with no schedule."""
    exact = chain.exact_mean_rate() if isinstance(chain, InfiniteChain) else None
    return as_finite(chain).mean_rate() if exact is None else exact
