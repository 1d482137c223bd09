"""The kinds of question, and what is known of each answer before it is solved for."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByTime, Number, Reals
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import backend, constant, on_host
from jfluid.methods.core.problem import Problem
from jfluid.models import envelope
from jfluid.models.system import AtEnd, End
from jfluid.models.timeline import Rates

Atoms = Float[AnyArray, "times atoms"]


def _zero_if_infinite(values: Reals) -> Reals:
    return backend(values).where(values < np.inf, values, 0.0)


def ends_of_support(problem: Problem) -> Atoms:
    """The atoms of a law that has them only at its ends. An end at infinity is listed as 0."""
    support = problem.support()
    return _zero_if_infinite(backend(support).stack(support, 1))


def _with_thresholds(problem: Problem, atoms: Atoms) -> Atoms:
    """The content can stick at a threshold between two regimes."""
    if not problem.system.has_regimes:
        return atoms
    thresholds = on_host(problem.system.regime_table().thresholds) + np.zeros((len(atoms), 1))
    return backend(atoms, thresholds).hstack([atoms, thresholds])


class TransientProblem(Problem):
    """The content at the times t."""

    name = "transient"
    noun = "buffer content"
    has_start = True

    @property
    def may_be_unbounded(self) -> bool:
        return self.needs_grid or self.system.variance is not None

    def support(self) -> tuple[ByTime, ByTime]:
        if not self.needs_grid:
            positions = self.start.positions(self.t)
            return positions.min(1), positions.max(1)
        top = self.level if self.initial_law is None else self.initial_law.top
        levels = backend(self.level, top).stack([on_host(self.level), on_host(top)])
        low, high = on_host(envelope.after(self.timeline, self.system.buffer, levels, self.t))
        return low, high

    def atoms(self) -> Atoms:
        """The ends of the buffer, and the paths on which the chain has not jumped."""
        if self.needs_grid:
            return ends_of_support(self)
        start = self.start
        xp = backend(start, self.t)
        full = xp.where(constant(start.buffer) < np.inf, on_host(start.buffer), 0.0)
        ends = xp.broadcast_to(xp.stack([0.0, full]), (len(self.t), 2))
        return _with_thresholds(self, xp.hstack([ends, start.positions(self.t)]))


class StationaryProblem(Problem):
    """The content in the long run."""

    name = "stationary"
    noun = "buffer content"

    def support(self) -> tuple[ByTime, ByTime]:
        if not self.needs_grid:
            return np.zeros(1), on_host(self.system.buffer)[None]
        low, high = on_host(envelope.in_the_long_run(self.timeline, self.system.buffer, self.t))
        return low, high

    def atoms(self) -> Atoms:
        return _with_thresholds(self, ends_of_support(self))


class PassageProblem(Problem):
    """The time at which the content first reaches the goal."""

    name = "first_passage"
    noun = "passage time"
    has_start = True

    def support(self) -> tuple[ByTime, ByTime]:
        if self.initial_law is not None:
            earliest: Number = np.zeros(())
        elif self.needs_grid:
            arrival = envelope.arrival(self.timeline, self.system.buffer, self.level, self.goal)
            earliest = on_host(arrival[0])
        else:
            earliest = _zero_if_infinite(self.start.earliest(self.goal))
        return earliest[None], np.full(1, np.inf)

    def atoms(self) -> Atoms:
        """The arrivals of the paths on which the chain does not jump."""
        return ends_of_support(self) if self.needs_grid else self.start.arrivals(self.goal)[None]


class OutageProblem(PassageProblem):
    """Whether a full buffer is empty by the one time t, from a uniformly random phase."""

    name = "outage"

    target: Number = dataclasses.field(kw_only=True)  # for that chance, if the buffer is sought


class DelayProblem(Problem):
    """The time that a drop of fluid waits, in the long run."""

    name = "delay"
    noun = "delay"

    def support(self) -> tuple[ByTime, ByTime]:
        top = on_host(self.system.buffer)[None]
        capacity = self.system.constant_capacity
        if capacity is not None:  # the inner `where` keeps inf out of the derivative
            where = backend(self.system).where
            top = where(top < np.inf, where(top < np.inf, top, 0.0) / on_host(capacity), np.inf)
        return np.zeros(1), top

    def atoms(self) -> Atoms:
        return ends_of_support(self)


class SpellProblem(Problem):
    """The length of a spell at an end, or what it turns away. `initial` is where it begins."""

    name = "episodes"
    noun = "length of a spell"

    at_end: AtEnd = dataclasses.field(kw_only=True)
    is_amount: bool = static(kw_only=True)
    condition: Number = dataclasses.field(kw_only=True)  # of `initial`

    def support(self) -> tuple[ByTime, ByTime]:
        return np.zeros(1), np.full(1, np.inf)

    def atoms(self) -> Atoms:
        return ends_of_support(self)


class CycleSpellProblem(StationaryProblem):
    """The same under a schedule that repeats, where it follows from the law of the content."""

    name = "episodes"
    noun = "length of a spell"

    end: End = static(kw_only=True)
    is_amount: bool = static(default=False, kw_only=True)

    def support(self) -> tuple[ByTime, ByTime]:
        return np.zeros(1), np.full(1, np.inf)

    def clock(self) -> Rates:
        """The rate at which the quantity grows during a spell, with what `max_rate` turns away."""
        net = self.system.without_limit().timeline().net()
        if not self.is_amount:
            return np.ones(net.shape)
        excess = net if self.end == "full" else -net
        return backend(excess).where(constant(excess) > 0, excess, 0.0)
