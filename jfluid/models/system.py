"""A queue as plain arrays."""

import numpy as np
from jaxtyping import Float

from jfluid.models import truncation
from jfluid.models.chain import Chain, ProductChain, outer_sum
from jfluid.models.source import InfiniteChain
from jfluid.numerics.arrays import AnyArray, ByState, Number
from jfluid.numerics.precision import ROUNDOFF
from jfluid.numerics.records import Record
from jfluid.numerics.tracing import backend, constant, plain


class System(Record):
    """A source, a capacity and a buffer. Only `load` and the sizes are for an infinite source."""

    source: Chain | InfiniteChain
    capacity: Chain | Float[AnyArray, "*states"]
    buffer: Number

    @property
    def has_constant_capacity(self) -> bool:
        return not isinstance(self.capacity, Chain) and self.capacity.ndim == 0

    @property
    def capacity_states(self) -> int:
        """The states that the queue has for each state of its source."""
        return self.capacity.states if isinstance(self.capacity, Chain) else 1

    @property
    def states(self) -> int | None:
        """The number of states, unless it is infinite."""
        return self.source.states * self.capacity_states if isinstance(self.source, Chain) else None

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
        capacities = self.capacities()
        net = self.chain().rates() - capacities
        fixed = constant(net)
        is_rounding = abs(fixed) <= 4 * ROUNDOFF * constant(capacities)
        return net - backend(fixed).where(is_rounding, fixed, 0.0)

    def mean_capacity(self) -> Number:
        if isinstance(self.capacity, Chain):
            return self.capacity.mean_rate()
        capacity = plain(self.capacity)
        return as_finite(self.source).equilibrium() @ capacity if capacity.ndim else capacity

    def load(self) -> Number:
        """The mean input rate over the mean capacity, in the long run."""
        arriving, leaving = mean_rate(self.source), self.mean_capacity()
        with np.errstate(divide="ignore"):
            idle = (arriving == 0) & (leaving == 0)
            return arriving / backend(arriving, leaving).where(idle, 1.0, leaving)


def as_finite(chain: Chain | InfiniteChain) -> Chain:
    """The chain itself, or the truncation that holds its stationary distribution."""
    return chain if isinstance(chain, Chain) else truncation.likely_part(chain)


def mean_rate(chain: Chain | InfiniteChain) -> Number:
    """The input rate in the long run."""
    exact = chain.exact_mean_rate() if isinstance(chain, InfiniteChain) else None
    return as_finite(chain).mean_rate() if exact is None else exact
