"""What a solver is given."""

import abc
import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Number, Reals, Times
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import backend, constant, plain
from jfluid.methods.band_paths import BandStart
from jfluid.methods.paths import AnyStart, Start
from jfluid.methods.solution import Estimate, Tolerance
from jfluid.models import envelope
from jfluid.models.start import Initial, as_distribution
from jfluid.models.system import System
from jfluid.models.timeline import Timeline

Question = Literal["transient", "passage", "stationary", "delay"]


class Spread(Record):
    """A law of the content and the state together, to start from."""

    top: Number

    @abc.abstractmethod
    def joint_sf(self, x: Float[AnyArray, " points"]) -> Estimate:
        """P(Q > x, state), on (points, states)."""

    @abc.abstractmethod
    def outline(self) -> tuple[Reals, Reals]:
        """Levels that cover the tail, and the logarithm of a bound on it just below each."""


class Problem(Record):
    """A checked question. One that has no times of its own has the one time inf."""

    question: Question = static()
    system: System
    t: ByTime = dataclasses.field(default_factory=lambda: np.full(1, np.inf))
    initial: Initial = None
    level: Number = 0.0
    goal: Number = 0.0  # of a passage
    prepared: AnyStart | None = None
    spread: Spread | None = None  # in place of `initial` and `level`
    at_phases: bool = static(default=False)  # `t` has times of a schedule's cycle
    ahead: ByState | None = None  # the input rates of the classes that are served before this one

    @property
    def has_timeline(self) -> bool:
        """Whether it is solved through `timeline`, and has no `start`."""
        return self.system.is_scheduled or self.spread is not None

    @property
    def timeline(self) -> Timeline:
        return self.system.timeline()

    def distribution(self) -> ByState:
        """The chain's at time 0."""
        if self.spread is not None:
            return self.spread.joint_sf(np.full(1, -1.0)).value[0]
        return as_distribution(self.initial, self.system, self.level)

    def bounds(self) -> Float[AnyArray, "2 times"]:
        """The least and the most content at each time, by the timeline."""
        if self.question == "stationary":
            return envelope.in_the_long_run(self.timeline, self.system.buffer, self.t)
        top = self.level if self.spread is None else self.spread.top
        levels = backend(self.level, top).stack([plain(self.level), plain(top)])
        return envelope.after(self.timeline, self.system.buffer, levels, self.t)

    @property
    def has_start(self) -> bool:
        return self.question in ("transient", "passage")

    @property
    def start(self) -> AnyStart:
        """For a finite chain. With no `initial`, this takes the time of its equilibrium."""
        if self.prepared is not None:
            return self.prepared
        if self.system.has_bands:
            return BandStart(self.distribution(), self.system.bands(), self.level)
        chain, buffer = self.system.chain(), self.system.buffer
        return Start(self.distribution(), self.system.net(), chain.exits(), self.level, buffer)

    @property
    def plain_start(self) -> Start:
        """The same, for the solvers that handle neither regimes nor noise."""
        start = self.start
        assert isinstance(start, Start)
        return start

    def prepare(self) -> "Problem":
        """The same problem, with its start worked out once for all solvers."""
        is_due = self.has_start and self.system.states is not None and not self.has_timeline
        return dataclasses.replace(self, prepared=self.start) if is_due else self

    def atoms(self) -> Float[AnyArray, "times atoms"]:
        """The values that may have a probability of their own."""
        own = self._atoms()
        if not self.system.has_regimes or self.question not in ("stationary", "transient"):
            return own
        thresholds = plain(self.system.bands().thresholds) + np.zeros((len(own), 1))
        return backend(own, thresholds).hstack([own, thresholds])

    def _atoms(self) -> Float[AnyArray, "times atoms"]:
        if self.has_timeline:
            ends = backend(support := self.support()).stack(support, 1)
            return backend(ends).where(ends < np.inf, ends, 0.0)
        if self.question == "transient":
            start, xp = self.start, backend(self.start, self.t)
            full = xp.where(constant(start.buffer) < np.inf, plain(start.buffer), 0.0)
            ends = xp.broadcast_to(xp.stack([0.0, full]), (len(self.t), 2))
            return xp.hstack([ends, start.positions(self.t)])
        if self.question == "passage":
            return self.start.arrivals(self.goal)[None]
        top = self.support()[1]
        return backend(top).where(top < np.inf, top, 0.0)[:, None] * np.array([0, 1])

    def support(self) -> tuple[ByTime, ByTime]:
        """Bounds that the quantity stays within."""
        if self.has_timeline and self.question == "passage":
            earliest = envelope.arrival(self.timeline, self.system.buffer, self.level, self.goal)[0]
            return plain(earliest)[None], np.full(1, np.inf)
        if self.has_timeline:
            low, high = plain(self.bounds())
            return low, high
        if self.question == "transient":
            positions = self.start.positions(self.t)
            return positions.min(1), positions.max(1)
        if self.question == "passage":
            earliest = self.start.earliest(self.goal)
            earliest = backend(earliest).where(earliest < np.inf, earliest, 0.0)
            return earliest[None], np.full(1, np.inf)
        top = plain(self.system.buffer)[None]
        if self.question == "delay" and self.system.has_constant_capacity:
            xp, capacity = backend(self.system), plain(self.system.capacity)
            top = xp.where(top < np.inf, xp.where(top < np.inf, top, 0.0) / capacity, np.inf)
        return np.zeros(1), top


class Job(NamedTuple):
    """How well, and at which times, a problem is to be solved."""

    times: Times
    tolerance: Tolerance
    size: int  # of what the solver counts: rows, tiers or states
    least: float = 0.0  # no probability below this needs its digits
