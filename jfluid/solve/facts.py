"""What can be seen of a question before it is solved. Each fact is worked out on first use."""

import dataclasses
import enum
from functools import cached_property

import numpy as np

from jfluid.jaxtools.arrays import ByState, ByTime, Number, Times
from jfluid.jaxtools.tracing import (
    constant,
    is_hidden,
    is_traced,
    is_tracing,
    is_varied,
    known,
    surely,
)
from jfluid.methods.problem import Problem
from jfluid.methods.solution import Tolerance
from jfluid.models.chain import OnOffChain
from jfluid.solve import likely
from jfluid.solve.options import Method


class Feature(enum.Enum):
    """Something that a solver must know of. One that does not name it is never given it."""

    BUFFER = "a finite buffer"
    LEVEL = "a start above 0, or a derivative by the level"
    INFINITE = "an infinite chain"
    VARYING = "a capacity that varies"
    SCHEDULE = "a schedule"
    SPREAD = "a start from a law"
    REGIMES = "regimes"
    NOISE = "noise"
    PRIORITY = "a class of low priority"


@dataclasses.dataclass(frozen=True)
class Facts:
    """Arrays are NumPy's where the values are known, and traced where `jit` or `vmap` hide them."""

    problem: Problem
    method: Method
    tolerance: Tolerance
    quantity: str = "sf"
    least: float = 0.0  # the smallest probability that will be asked for, if that is known
    is_searched: bool = False  # it will be asked again and again, for a quantile

    @cached_property
    def states(self) -> int:
        """0 for an infinite chain."""
        return self.problem.system.states or 0

    @cached_property
    def likely_states(self) -> int:
        """The states that a transform has to keep."""
        is_due = self.problem.question == "transient" and self.states
        return len(likely.states(self.problem, self.tolerance)[0]) if is_due else self.states

    @cached_property
    def t(self) -> ByTime:
        return constant(self.problem.t)

    @cached_property
    def net(self) -> ByState:
        return constant(self.problem.system.net())

    @cached_property
    def exits(self) -> ByState:
        return constant(self.problem.system.chain().exits())

    @cached_property
    def buffer(self) -> Number:
        return constant(self.problem.system.buffer)

    @cached_property
    def hides_costs(self) -> bool:
        """Whether a value that decides the cost is hidden. The start does not."""
        return is_hidden(self.problem.system, self.problem.t, self.problem.level)

    @cached_property
    def sees_errors(self) -> bool:
        """Whether Python will get to see the error, and can act on it."""
        return not is_hidden(self.problem) and not is_tracing()

    @cached_property
    def features(self) -> dict[Feature, Times]:
        """The times at which the question has each feature. Those that it lacks are left out."""
        system, level = self.problem.system, constant(self.problem.level)
        limited, varied = self.buffer < np.inf, is_varied(self.problem.level)
        is_free = self.problem.question == "transient" and self.method is None
        is_free &= not self.problem.has_timeline and not system.has_bands
        if is_free and surely(limited) and self.states and not self.hides_costs:
            # Until it can be full, a finite buffer is an unlimited one.
            limited = level + self.t * max(self.net.max(), 0) >= self.buffer
        flags = {
            Feature.SCHEDULE: np.bool_(system.is_scheduled),
            Feature.SPREAD: np.bool_(self.problem.spread is not None),
            Feature.REGIMES: np.bool_(system.has_regimes),
            Feature.NOISE: np.bool_(system.variance is not None),
            Feature.PRIORITY: np.bool_(self.problem.ahead is not None),
            Feature.BUFFER: limited,
            Feature.LEVEL: np.True_ if surely(level > 0) else (level > 0) | varied,
            Feature.INFINITE: np.bool_(not self.states),
            Feature.VARYING: np.bool_(not system.has_constant_capacity),
        }
        return {f: flag for f, flag in flags.items() if is_traced(flag) or flag.any()}

    def describe(self, feature: Feature) -> str:
        """A feature, with the argument and the value that give it."""
        name, value = "buffer", self.buffer
        if feature is Feature.LEVEL:
            name, value = "level", constant(self.problem.level)
        is_shown = feature in (Feature.BUFFER, Feature.LEVEL) and known(value) is not None
        return feature.value + (f" ({name} is {float(value)!r})" if is_shown else "")

    @cached_property
    def is_on_off(self) -> bool:
        return isinstance(self.problem.system.source, OnOffChain)

    @cached_property
    def starts_low(self) -> bool:
        """Whether it is known to start empty, with no limit, not above the first filling state."""
        initial = self.problem.initial
        if self.features or is_traced(initial):
            return False
        if initial is None:
            return self.states <= 2 or surely(self.net[-2] <= 0)
        highest = int(np.flatnonzero(initial).max() if initial.ndim else initial)
        return highest <= 1 or surely(self.net[highest - 1] <= 0)

    @cached_property
    def has_one_edge(self) -> bool:
        """Whether the chain is known to be one of births and deaths that drains at its low end."""
        system = self.problem.system
        chain = system.chain().as_birth_death()
        if chain is None:
            return False
        if not is_hidden(self.net):
            return bool((np.diff(1 * (self.net > 0)) >= 0).all())
        rates = known(chain.rates())
        rises = self.is_on_off or (rates is not None and (np.diff(rates) >= 0).all())
        return bool(rises) and system.has_constant_capacity

    @cached_property
    def filling(self) -> np.ndarray:
        """The states that fill the buffer: all if that is hidden, and the top one if none."""
        if is_hidden(self.net):
            return np.arange(self.states)
        return np.flatnonzero(self.net >= min(self.net.max(), 1e-300))

    @cached_property
    def filling_rates(self) -> int:
        """The number of distinct positive net rates, or if that is hidden, a typical one."""
        if is_hidden(self.net):
            return (self.states + 1) // 2
        return len(np.unique(self.net[self.filling]))
