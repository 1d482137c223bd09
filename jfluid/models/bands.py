"""A queue's rates as they change with its content. A band lies between two thresholds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Number, Reals
from jfluid.jaxtools.tracing import backend, constant, plain
from jfluid.models.chain import Chain, MatrixChain
from jfluid.models.timeline import Generators, Rates, Stack, joined, rounded_net
from jfluid.support.limits import require_memory

Thresholds = Float[AnyArray, " thresholds"]


class Steps(NamedTuple):
    """A source or a capacity in each of its own regimes."""

    thresholds: Thresholds
    stack: Stack


class Bands(NamedTuple):
    """Band k holds above threshold k − 1, and up to and at threshold k."""

    thresholds: Thresholds
    generators: Generators
    rates: Rates
    capacities: Rates
    variance: ByState | None
    buffer: Number

    def net(self) -> Rates:
        return rounded_net(plain(self.rates), plain(self.capacities))

    def edges(self) -> Float[AnyArray, " thresholds+2"]:
        xp = backend(self.thresholds, self.buffer)
        return xp.concatenate([np.zeros(1), plain(self.thresholds), plain(self.buffer)[None]])

    def at(self, level: Reals) -> Int[AnyArray, "..."]:
        """The band that holds at each level."""
        return (constant(self.thresholds) < constant(level)[..., None]).sum(-1)

    def above(self, level: Reals) -> Int[AnyArray, "..."]:
        """The band that holds just above each level."""
        return (constant(self.thresholds) <= constant(level)[..., None]).sum(-1)

    def chain_at(self, level: Number) -> Chain:
        return MatrixChain(*Stack(self.generators, self.rates).at(self.at(level)))

    def in_units_of(self, amount: Number) -> "Bands":
        """Without noise."""
        xp, is_limited = backend(self.buffer, amount), constant(self.buffer) < np.inf
        buffer = xp.where(is_limited, xp.where(is_limited, plain(self.buffer), 0) / amount, np.inf)
        thresholds, rates, capacities = (plain(a) / amount for a in (self.thresholds, *self[2:4]))
        return Bands(thresholds, self.generators, rates, capacities, None, buffer)


def bands_of(source: Steps, capacity: Steps, variance: Reals | None, buffer: Number) -> Bands:
    """The bands in which neither changes. A threshold that both have leaves an empty band."""
    xp, count = backend(source.thresholds, capacity.thresholds), len(source.thresholds)
    both = xp.concatenate([plain(source.thresholds), plain(capacity.thresholds)])
    states = source.stack.states * capacity.stack.states
    require_memory(
        16 * (len(both) + 1) * states**2,
        f"A queue of {len(both) + 1:,} regimes and {states:,} states",
    )
    is_mixed = 0 < count < len(both)
    order = backend(constant(both)).argsort(constant(both)) if is_mixed else np.arange(len(both))
    own = backend(order).append(0, (order < count).cumsum())
    arrays = joined(source.stack.at(own), capacity.stack.at(np.arange(len(own)) - own))
    # A threshold of 0 is a regime of another kind, and not the limit of thin ones.
    thresholds = both[order] * (constant(both)[order] > 0)
    variance = None if variance is None else plain(variance) + np.zeros(states)
    return Bands(thresholds, *arrays, variance, buffer)
