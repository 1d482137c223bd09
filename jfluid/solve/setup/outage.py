"""Sizing the grids and the phases of an outage, and estimating their cost."""

from collections.abc import Callable
from typing import NamedTuple

from jfluid.jaxtools.tracing import concrete_value, constant, is_traced, surely
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Solution
from jfluid.methods.schedules import outage, settling
from jfluid.methods.schedules.outage import Resolution
from jfluid.numerics.periodic_mean import POINTS_AT_ONCE
from jfluid.solve.facts import Facts
from jfluid.solve.setup import grid, shifts
from jfluid.solve.solver import Cost
from jfluid.support.limits import lack_of_memory

_MOST_SECONDS = 15.0  # by estimate, for one chance on the finest grid
_MOST_STATES_FOR_FINER_TRACE = 8
_MOST_FACTOR = 512

# Exact shifts keep a jump sharp, and it then has no derivative. Steps smear it over a cell.
_FOR_DERIVATIVES_OF_JUMPS = Resolution(cells=32, phases=144, rounds=8)


class Ladder(NamedTuple):
    """The grids of one solver, from the coarsest.

    Each has at least 1.6 times the cells of the one before. So even at a jump, where the error
    falls only as 1 / cells, twice their difference covers it.
    """

    resolutions: tuple[Resolution, ...]
    tries: tuple[int, ...]  # the cells at which each one stops
    cost_of_passage: Callable[[Facts, int], Cost]

    def sizes(self, facts: Facts) -> list[int]:
        """Under a trace there is one try."""
        first, *finer = self.tries
        if not facts.sees_errors:
            return [finer[0] if facts.states <= _MOST_STATES_FOR_FINER_TRACE else first]

        def is_affordable(cells: int) -> bool:
            seconds, floats = self.cost(facts, cells)
            return bool(seconds <= _MOST_SECONDS) and not lack_of_memory(floats)

        return [first, *filter(is_affordable, finer)]

    def cost(self, facts: Facts, cells: int) -> Cost:
        """That of a passage for each phase, but some phases share each kernel."""
        finest = _for_time(facts, self._up_to(cells)[-1])
        seconds, floats = self.cost_of_passage(facts, cells)
        phases = finest.phases + finest.rounds * POINTS_AT_ONCE
        return Cost(seconds * phases / 4, floats * POINTS_AT_ONCE)

    def build(self, facts: Facts, job: Job) -> Solution:
        problem = facts.problem
        assert isinstance(problem, OutageProblem)
        problem.distribution()  # this refuses a chain that has no long run
        tried = self._up_to(job.size)
        if not facts.sees_errors:  # each grid is compiled into the caller's program
            for_search = tried[:1] if tried[-1].by_shifts else []
            tried = for_search + tried[-2:]
        for_derivatives = None
        if is_traced(problem) or not facts.sees_errors:
            smooth = _FOR_DERIVATIVES_OF_JUMPS if tried[-1].by_shifts else tried[-1]
            for_derivatives = _for_time(facts, smooth)
        few_cycles = settling.FEW_CYCLES * constant(problem.timeline.period)
        return outage.OutageOnGrid(
            problem,
            is_needed=job.times[0],
            resolutions=tuple(_for_time(facts, resolution) for resolution in tried),
            for_derivatives=for_derivatives,
            may_settle=not surely(facts.t <= few_cycles),
            in_python=facts.sees_errors,
        )

    def _up_to(self, cells: int) -> list[Resolution]:
        return [resolution for resolution in self.resolutions if resolution.cells <= cells]


BY_STEPS = Ladder(
    resolutions=(
        Resolution(cells=20, phases=24, rounds=0),
        Resolution(cells=32, phases=48, rounds=1),
        Resolution(cells=52, phases=72, rounds=3),
        Resolution(cells=84, phases=96, rounds=5),
    ),
    tries=(32, 52, 84),
    cost_of_passage=grid.cost,
)
BY_SHIFTS = Ladder(
    resolutions=(
        Resolution(cells=48, phases=24, rounds=3, by_shifts=True),
        Resolution(cells=125, phases=36, rounds=8, by_shifts=True),
        Resolution(cells=200, phases=48, rounds=8, by_shifts=True),
        Resolution(cells=320, phases=96, rounds=9, by_shifts=True),
        Resolution(cells=512, phases=144, rounds=9, by_shifts=True),
        Resolution(cells=820, phases=192, rounds=9, by_shifts=True),
    ),
    tries=(200, 512, 820),
    cost_of_passage=shifts.cost,
)


def _for_time(facts: Facts, resolution: Resolution) -> Resolution:
    """There are more phases if t is short beside the cycle."""
    fewest = BY_STEPS.resolutions[0].phases
    factor = 1
    t = concrete_value(facts.t)
    if t is not None and t[0] > 0:
        needed = outage.FEWEST_PHASES_IN_T * facts.problem.timeline.period / t[0]
        while factor * fewest < needed and factor < _MOST_FACTOR:
            factor *= 2
    return resolution._replace(phases=factor * resolution.phases)
