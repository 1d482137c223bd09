"""A queue's rates as they change with its content. A regime lies between two thresholds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Flags, Number, Reals
from jfluid.jaxtools.tracing import backend, constant, on_host
from jfluid.models.chain import Chain, MatrixChain
from jfluid.models.timeline import Generators, Rates, Stack, joined, rounded_net
from jfluid.support.limits import require_memory

Thresholds = Float[AnyArray, " thresholds"]


class OwnRegimes(NamedTuple):
    """A source or a capacity in each of its own regimes."""

    thresholds: Thresholds
    stack: Stack


class RegimeTable(NamedTuple):
    """Regime k holds above threshold k − 1, and up to and at threshold k.

    A threshold at the buffer gives the next regime to the content that stays there.
    """

    thresholds: Thresholds
    generators: Generators
    rates: Rates
    capacities: Rates
    variance: ByState | None
    buffer: Number

    def net(self) -> Rates:
        return rounded_net(on_host(self.rates), on_host(self.capacities))

    def edges(self) -> Float[AnyArray, " thresholds+2"]:
        xp = backend(self.thresholds, self.buffer)
        return xp.concatenate([np.zeros(1), on_host(self.thresholds), on_host(self.buffer)[None]])

    def at(self, level: Reals) -> Int[AnyArray, "..."]:
        """The regime that holds at each level."""
        return (constant(self.thresholds) < constant(level)[..., None]).sum(-1)

    def above(self, level: Reals) -> Int[AnyArray, "..."]:
        """The regime that holds just above each level."""
        return (constant(self.thresholds) <= constant(level)[..., None]).sum(-1)

    def holding(self, level: Reals) -> Int[AnyArray, "..."]:
        """The regime of a content that rests at each level. A full buffer may have its own."""
        is_full = constant(level) >= constant(self.buffer)
        return backend(self.thresholds, is_full).where(is_full, self.above(level), self.at(level))

    def has_full_regime(self) -> Flags:
        return self.above(self.buffer) > self.at(self.buffer)

    def chain_at(self, level: Number) -> Chain:
        generator, rates = Stack(self.generators, self.rates).at(self.at(level))
        assert generator is not None
        return MatrixChain(generator, rates)

    def in_units_of(self, amount: Number) -> "RegimeTable":
        """The same queue without its noise, with every level and rate divided by the amount."""
        where = backend(self.buffer, amount).where
        is_limited = constant(self.buffer) < np.inf
        finite_buffer = where(is_limited, on_host(self.buffer), 0)  # inf has no derivative
        return RegimeTable(
            thresholds=on_host(self.thresholds) / amount,
            generators=self.generators,
            rates=on_host(self.rates) / amount,
            capacities=on_host(self.capacities) / amount,
            variance=None,
            buffer=where(is_limited, finite_buffer / amount, np.inf),
        )


def regime_table_of(
    source: OwnRegimes, capacity: OwnRegimes, variance: Reals | None, buffer: Number
) -> RegimeTable:
    """Merge the two lists of thresholds. One that is in both leaves an empty regime."""
    xp = backend(source.thresholds, capacity.thresholds)
    both = xp.concatenate([on_host(source.thresholds), on_host(capacity.thresholds)])
    regimes = len(both) + 1
    states = source.stack.states * capacity.stack.states
    require_memory(
        16 * regimes * states**2, f"A queue of {regimes:,} regimes and {states:,} states"
    )

    from_source = len(source.thresholds)
    needs_sorting = 0 < from_source < len(both)
    order = constant(both).argsort() if needs_sorting else np.arange(len(both))
    # Each threshold moves either the source or the capacity on to its next regime.
    source_regime = backend(order).append(0, (order < from_source).cumsum())
    capacity_regime = np.arange(regimes) - source_regime
    arrays = joined(source.stack.at(source_regime), capacity.stack.at(capacity_regime))

    # A threshold of 0 gives the empty buffer a regime of its own. That is not the limit of thin
    # regimes, so it has no derivative.
    thresholds = both[order] * (constant(both)[order] > 0)
    variance = None if variance is None else on_host(variance) + np.zeros(states)
    return RegimeTable(thresholds, *arrays, variance, buffer)
