"""What can be seen of a question before it is solved. Each fact is worked out on first use."""

import dataclasses
from functools import cached_property

import numpy as np

from jfluid.jaxtools.arrays import ByState, ByTime, Flags, Number
from jfluid.jaxtools.gradients import is_differentiated
from jfluid.jaxtools.tracing import (
    concrete_value,
    constant,
    is_abstract,
    is_traced,
    is_tracing,
    on_host,
    surely,
)
from jfluid.methods.core.problem import Problem
from jfluid.methods.core.questions import DelayProblem, TransientProblem
from jfluid.methods.core.solution import Tolerance
from jfluid.models.chain import OnOffChain
from jfluid.models.source import ImplicitChain
from jfluid.solve import features, likely_states
from jfluid.solve.features import Feature
from jfluid.solve.options import Method


@dataclasses.dataclass(frozen=True)
class Facts:
    """Arrays are NumPy's where the values are concrete, and abstract under `jit` or `vmap`."""

    problem: Problem
    method: Method
    tolerance: Tolerance
    quantity: str = "sf"
    min_probability: float = 0.0  # the smallest that will be asked for, if that is known
    is_searched: bool = False  # it will be asked again and again, for a quantile

    @cached_property
    def states(self) -> int:
        """The number of states, or 0 if they cannot be listed."""
        return self.problem.system.states or 0

    @cached_property
    def likely_states(self) -> int:
        """The states that a transform has to keep."""
        if not (self.states and isinstance(self.problem, TransientProblem)):
            return self.states
        return len(likely_states.of(self.problem, self.tolerance).kept)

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
    def has_abstract_cost(self) -> bool:
        """Whether a value that decides the cost is abstract. The first state does not."""
        return is_abstract(self.problem.system, self.problem.t, self.problem.level)

    @cached_property
    def sees_errors(self) -> bool:
        """Whether Python will get to see the error of an answer, and can act on it."""
        return not is_abstract(self.problem) and not is_tracing()

    @cached_property
    def features(self) -> dict[Feature, Flags]:
        """For each feature that the problem may have: whether it does, or at which times."""
        problem = self.problem
        system = problem.system
        level = constant(problem.level)
        varying = features.VARYING_DELAY if isinstance(problem, DelayProblem) else features.VARYING
        flags = {
            features.SCHEDULE: system.is_scheduled,
            features.PHASES: problem.at_phases,
            features.INITIAL_LAW: problem.initial_law is not None,
            features.AVOIDED: problem.avoided is not None,
            features.REGIMES: system.has_regimes,
            features.NOISE: system.variance is not None,
            features.PRIORITY: problem.ahead is not None,
            features.BUFFER: self._has_limit(),
            features.LEVEL: surely(level > 0) or (level > 0) | is_differentiated(problem.level),
            varying: system.constant_capacity is None,
        }
        if isinstance(system.source, ImplicitChain):
            flags[system.source.kind] = True
        arrays = {feature: on_host(flag) for feature, flag in flags.items()}
        return {feature: flag for feature, flag in arrays.items() if is_traced(flag) or flag.any()}

    def _has_limit(self) -> Flags:
        """Until it can be full, a finite buffer is an unlimited one, which has more methods."""
        problem = self.problem
        is_limited = self.buffer < np.inf
        is_free_choice = isinstance(problem, TransientProblem) and self.method is None
        is_plain = (
            self.states and not problem.needs_grid and not problem.system.has_regimes_or_noise
        )
        if is_free_choice and is_plain and surely(is_limited) and not self.has_abstract_cost:
            return constant(problem.level) + self.t * np.maximum(self.net.max(), 0) >= self.buffer
        return is_limited

    def describe(self, feature: Feature) -> str:
        """A feature, with the argument and the value that give it."""
        arguments = {
            features.BUFFER: ("buffer", self.buffer),
            features.LEVEL: ("level", self.problem.level),
        }
        if feature in arguments:
            name, array = arguments[feature]
            if (value := concrete_value(array)) is not None:
                return f"{feature} ({name} is {float(value)!r})"
        return feature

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
            highest = self.states - 1
        else:
            highest = int(np.flatnonzero(initial).max() if initial.ndim else initial)
        return highest <= 1 or surely(self.net[highest - 1] <= 0)

    @cached_property
    def drains_at_low_end(self) -> bool:
        """Whether the chain is known to be one of births and deaths, whose lowest states drain."""
        system = self.problem.system
        chain = system.chain().as_birth_death()
        if chain is None:
            return False
        if not is_abstract(self.net):
            return bool((np.diff(1 * (self.net > 0)) >= 0).all())
        rates = concrete_value(chain.rates())
        rates_rise = self.is_on_off or (rates is not None and bool((np.diff(rates) >= 0).all()))
        return rates_rise and system.constant_capacity is not None

    @cached_property
    def filling(self) -> np.ndarray:
        """The states that fill the buffer: all if that is abstract, and the top if none does."""
        net = concrete_value(self.net)
        if net is None:
            return np.arange(self.states)
        return np.flatnonzero(net >= min(net.max(), 1e-300))

    @cached_property
    def filling_rates(self) -> int:
        """The number of distinct positive net rates, or if that is abstract, a typical one."""
        if is_abstract(self.net):
            return (self.states + 1) // 2
        return len(np.unique(self.net[self.filling]))
