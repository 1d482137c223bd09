"""What a solver is given: a checked problem, and how well it is to be solved."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Number, Reals, TimeMask
from jfluid.jaxtools.records import Record, static
from jfluid.methods.core.paths import AnyStart, Start
from jfluid.methods.core.regime_paths import RegimeStart
from jfluid.methods.core.solution import Estimate, Points, Tolerance
from jfluid.models.start import Initial, as_distribution
from jfluid.models.system import System
from jfluid.models.timeline import Timeline


class InitialLaw(Record):
    """A joint law of the content and the state, to start from."""

    top: Number  # the most content that it allows

    @abc.abstractmethod
    def joint_sf(self, x: Float[AnyArray, " points"]) -> Estimate:
        """P(Q > x, state), on (points, states)."""

    @abc.abstractmethod
    def outline(self) -> tuple[Reals, Reals]:
        """Levels that cover the tail, and the logarithm of a bound on the tail just below each."""


class Problem(Record, abc.ABC):
    """A question about one queue, whose answer is the law of a quantity that is not negative.

    Each kind of question is a subclass, as in `questions.py`.
    """

    name: ClassVar[str]  # of the public function that asks it
    noun: ClassVar[str]  # what the law is of
    has_start: ClassVar[bool] = False  # the answer depends on `initial` and `level`

    system: System
    t: ByTime = dataclasses.field(default_factory=lambda: np.full(1, np.inf))  # inf: the long run
    initial: Initial = None
    level: Number = dataclasses.field(default_factory=lambda: np.zeros(()))
    goal: Number = dataclasses.field(default_factory=lambda: np.zeros(()))  # of a passage
    avoided: Number | None = None  # a level that a passage may not have been at
    leaves_first: bool = static(default=False)  # a passage starts at its goal, on the way up
    initial_law: InitialLaw | None = None  # in place of `initial` and `level`
    at_phases: bool = static(default=False)  # `t` has times within a schedule's cycle
    ahead: ByState | None = None  # the input rates of the classes that are served before this one
    cached_start: AnyStart | None = None

    @abc.abstractmethod
    def support(self) -> tuple[ByTime, ByTime]:
        """For each time, the least and the most that the quantity can be."""

    @abc.abstractmethod
    def atoms(self) -> Float[AnyArray, "times atoms"]:
        """The values that may have a probability of their own."""

    @property
    def may_be_unbounded(self) -> bool:
        """Whether `support` may end at inf. If not, a trace is spared the code for that case."""
        return True

    @property
    def needs_grid(self) -> bool:
        """Whether it is solved on a grid of levels, from its `timeline` and not its `start`."""
        return self.system.is_scheduled or self.initial_law is not None

    @property
    def timeline(self) -> Timeline:
        return self.system.timeline()

    def distribution(self) -> ByState:
        """The chain's distribution at time 0."""
        if self.initial_law is not None:
            return self.initial_law.joint_sf(np.full(1, -1.0)).value[0]
        return as_distribution(self.initial, self.system, self.level)

    @property
    def start(self) -> AnyStart:
        """The start, for a finite chain. With no `initial`, this solves for its equilibrium."""
        if self.cached_start is not None:
            return self.cached_start
        system = self.system
        if system.has_regimes_or_noise:
            return RegimeStart(self.distribution(), system.regime_table(), self.level)
        exits = system.chain().exits()
        return Start(self.distribution(), system.net(), exits, self.level, system.buffer)

    @property
    def plain_start(self) -> Start:
        """The start, for the solvers that handle neither regimes nor noise."""
        start = self.start
        assert isinstance(start, Start)
        return start

    def with_cached_start(self) -> Self:
        """The same problem, with its start worked out once for all solvers."""
        is_used = self.has_start and self.system.states is not None and not self.needs_grid
        return dataclasses.replace(self, cached_start=self.start) if is_used else self


class Job(NamedTuple):
    """How well, and at which times, a problem is to be solved."""

    times: TimeMask
    tolerance: Tolerance
    size: int  # in the solver's own unit: states, steps, cells, or the tiers of an infinite chain
    min_probability: Number | float = 0.0  # no smaller probability needs its digits
    only_levels: Points | None = None  # if the solution will be asked for `sf` here, and no more
