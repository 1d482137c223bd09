"""The steps that answer a question."""

from typing import NamedTuple

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.records import Record, static
from jfluid.solve.solver import Solver


class Step(NamedTuple):
    """A solver at one size. A solver's later steps take the times that its earlier ones miss."""

    solver: Solver
    size: int
    is_retry: bool = False  # it takes the times that other solvers miss
    is_compiled: bool = False  # it does so even under a trace, where the miss is not seen
    assumes: float = 0.0  # a rough pass for `sf`, if no probability is below this

    @property
    def is_standby(self) -> bool:
        """Whether it is the one pass that a trace compiles behind the others."""
        return self.is_compiled and self.solver.shares_times


class Plan(Record):
    """Steps hold no value of the model, so new values trace nothing again."""

    steps: tuple[Step, ...] = static()
    times: tuple[Times, ...]  # those that each step may take
    seconds: tuple[ByTime, ...]  # the least that each takes, for each time
