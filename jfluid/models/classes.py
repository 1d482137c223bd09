"""Many independent sources, seen as *classes*: each is some copies of one small chain."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jfluid.jaxtools.arrays import ByState, Number
from jfluid.jaxtools.either import at
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import backend, on_host
from jfluid.models.chain import Chain, OnOffChain, ProductChain, outer_sum
from jfluid.models.generator import Square, with_diagonal, without_diagonal
from jfluid.models.source import ImplicitChain
from jfluid.numerics import occupancy
from jfluid.support.limits import MAX_STATES


class SourceClass(Record):
    """n independent copies of one chain. A state of the class is how many are in each of its."""

    one: Chain
    n: int = static()

    @property
    def states(self) -> int:
        return occupancy.count(self.one.states, self.n)

    def times(self, copies: int) -> "SourceClass":
        return dataclasses.replace(self, n=self.n * copies)

    def rates(self) -> ByState:
        return CountChain(self.one, self.n).rates()

    def arrays(self) -> "ClassArrays":
        """The diagonal is worked out again, so that it follows a change of any other entry."""
        generator = with_diagonal(without_diagonal(self.one.generator()))
        return ClassArrays(generator, self.one.equilibrium(), self.one.rates())


class ClassArrays(NamedTuple):
    """One source of a class."""

    generator: Square
    pi: ByState
    rates: ByState


class CountChain(Chain):
    """The chain of n copies of a chain, on the occupancies of `numerics/occupancy.py`."""

    one: Chain
    n: int = static()

    @property
    def states(self) -> int:
        return occupancy.count(self.one.states, self.n)

    def _totals(self, of_one: ByState) -> ByState:
        return backend(of_one).dot(1.0 * occupancy.listed(self.one.states, self.n), of_one)

    def rates(self) -> ByState:
        return self._totals(self.one.rates())

    def exits(self) -> ByState:
        return self._totals(self.one.exits())

    def generator(self) -> Square:
        """Each of the copies in state i jumps to j at the rate that one does."""
        before, after, i, j = occupancy.moves(self.one.states, self.n)
        copies_in_i = occupancy.listed(self.one.states, self.n)[before, i]
        rates = copies_in_i * on_host(self.one.generator())[i, j]
        jumps = np.zeros((self.states, self.states))
        if backend(rates) is not np:
            return with_diagonal(at(jumps)[before, after].set(rates))
        jumps[before, after] = rates
        return with_diagonal(jumps)

    def mean_rate(self) -> Number:
        return self.n * self.one.mean_rate()


class SumChain(ProductChain):
    """Independent chains side by side, whose input rates add up."""

    def equilibrium(self, remedy: str = "") -> ByState:
        pi: ByState = np.ones(1)
        for part in self.parts:
            pi = (part.equilibrium(remedy)[None] * pi[:, None]).ravel()
        return pi

    def mean_rate(self) -> Number:
        return sum((part.mean_rate() for part in self.parts), np.zeros(()))


class ManySources(ImplicitChain):
    """Classes whose chain is too large to list."""

    kind = f"independent sources with over {MAX_STATES:,} states together"

    classes: tuple[SourceClass, ...]

    def exact_mean_rate(self) -> Number:
        return sum((each.n * each.one.mean_rate() for each in self.classes), np.zeros(()))


FiniteChain = Chain | ManySources
InClasses = ManySources | SumChain | CountChain


def classes_of(chain: FiniteChain) -> tuple[SourceClass, ...]:
    """The smallest chains that it is known to be made of."""
    if isinstance(chain, ManySources):
        return chain.classes
    if isinstance(chain, SumChain):
        return tuple(each for part in chain.parts for each in classes_of(part))
    if isinstance(chain, CountChain):
        return tuple(each.times(chain.n) for each in classes_of(chain.one))
    if isinstance(chain, OnOffChain):
        return (SourceClass(dataclasses.replace(chain, n=1), chain.n),)
    return (SourceClass(chain, 1),)


def states_of(classes: tuple[SourceClass, ...]) -> int:
    return math.prod(each.states for each in classes)


def peak_and_spread(classes: tuple[SourceClass, ...]) -> tuple[Number, Number]:
    """The highest input rate of all together, and its standard deviation in the long run."""
    peak = np.zeros(())
    variance = np.zeros(())
    for each in classes:
        _, pi, rates = each.arrays()
        peak = peak + each.n * rates.max()
        variance = variance + each.n * ((rates - (pi * rates).sum()) ** 2 * pi).sum()
    return peak, variance**0.5


def side_by_side(parts: list[FiniteChain]) -> FiniteChain:
    """The chain of independent sources together."""
    listed = [part for part in parts if isinstance(part, Chain)]
    if len(listed) == len(parts) and math.prod(part.states for part in listed) <= MAX_STATES:
        return SumChain(tuple(listed), outer_sum([part.rates() for part in listed]))
    return ManySources(tuple(each for part in parts for each in classes_of(part)))


def copied(chain: FiniteChain, n: int) -> FiniteChain:
    """The chain of n independent copies."""
    if n == 1:
        return chain
    if not isinstance(chain, Chain) or occupancy.count(chain.states, n) > MAX_STATES:
        return ManySources(tuple(each.times(n) for each in classes_of(chain)))
    if isinstance(chain, OnOffChain) and chain.n == 1:
        return dataclasses.replace(chain, n=n)
    return CountChain(chain, n)
