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

# Up to so many, a path crosses about one of the fewest even cells between two jumps.
_MOST_JUMPS_TO_CROSS = 32.0

# Each has at least 1.6 times the cells of the one before. So even at a jump, where the error falls
# only as 1 / cells, twice their difference covers it.
_STEPPED = (
    Resolution(20, phases=24, rounds=0),
    Resolution(32, phases=48, rounds=1),
    Resolution(52, phases=72, rounds=3),
    Resolution(84, phases=96, rounds=5),
)
_SHIFTED = (
    Resolution(30, phases=24, rounds=0, by_shifts=True),
    Resolution(48, phases=24, rounds=6, by_shifts=True),
    Resolution(78, phases=24, rounds=3, by_shifts=True),
    Resolution(125, phases=48, rounds=8, by_shifts=True),
    Resolution(200, phases=60, rounds=8, by_shifts=True),
    Resolution(320, phases=96, rounds=9, by_shifts=True),
    Resolution(512, phases=144, rounds=9, by_shifts=True),
    Resolution(820, phases=192, rounds=9, by_shifts=True),
)

# Exact shifts keep a jump sharp, and it then has no derivative. Steps smear it over a cell.
_FOR_DERIVATIVES_OF_JUMPS = Resolution(32, phases=144, rounds=8)

Try = tuple[int, ...]
"""The cells of its grids, from the coarsest."""


class Ladder(NamedTuple):
    """The tries of one solver."""

    resolutions: tuple[Resolution, ...]
    tries: tuple[Try, ...]
    traced_tries: tuple[Try, Try]  # for many states and for few; each grid is compiled for it
    cost_of_passage: Callable[[Facts, int], Cost]
    coarser_tries: tuple[Try, ...] = ()  # these come first, unless the chain is slow

    def sizes(self, facts: Facts) -> list[int]:
        """The finest cells of each try."""
        first, *finer = self._tries(facts)

        def is_affordable(cells: int) -> bool:
            seconds, floats = self.cost(facts, cells)
            return bool(seconds <= _MOST_SECONDS) and not lack_of_memory(floats)

        return [first, *filter(is_affordable, finer)]

    def cost(self, facts: Facts, cells: int) -> Cost:
        """That of a passage for each phase, but some phases share each kernel."""
        finest = _for_time(facts, self._resolution(cells))
        seconds, floats = self.cost_of_passage(facts, cells)
        phases = finest.phases + finest.rounds * POINTS_AT_ONCE
        return Cost(seconds * phases / 4, floats * POINTS_AT_ONCE)

    def build(self, facts: Facts, job: Job) -> Solution:
        problem = facts.problem
        assert isinstance(problem, OutageProblem)
        problem.distribution()  # this refuses a chain that has no long run
        tried = [self._resolution(cells) for cells in self._tries(facts)[job.size]]
        for_derivatives = None
        if is_traced(problem) or not facts.sees_errors:
            smeared = _FOR_DERIVATIVES_OF_JUMPS if tried[-1].by_shifts else tried[-1]
            for_derivatives = _for_time(facts, smeared)
        few_cycles = settling.FEW_CYCLES * constant(problem.timeline.period)
        return outage.OutageOnGrid(
            problem,
            is_needed=job.times[0],
            resolutions=tuple(_for_time(facts, resolution) for resolution in tried),
            for_derivatives=for_derivatives,
            may_settle=not surely(facts.t <= few_cycles),
            in_python=facts.sees_errors,
        )

    def _resolution(self, cells: int) -> Resolution:
        return next(each for each in self.resolutions if each.cells == cells)

    def _tries(self, facts: Facts) -> dict[int, Try]:
        """By their finest cells. Under a trace there is one."""
        tries = self.tries
        if not facts.sees_errors:
            tries = (self.traced_tries[facts.states <= _MOST_STATES_FOR_FINER_TRACE],)
        elif shifts.declines(facts):
            tries = self.coarser_tries + tries
        return {cells[-1]: cells for cells in tries}


BY_STEPS = Ladder(
    _STEPPED,
    tries=((20, 32), (20, 32, 52), (20, 32, 52, 84)),
    traced_tries=((20, 32), (32, 52)),
    cost_of_passage=grid.cost,
)
BY_SHIFTS = Ladder(
    _SHIFTED,
    tries=((48, 125, 200), (48, 125, 320, 512), (48, 125, 320, 512, 820)),
    traced_tries=((48, 125, 200), (48, 320, 512)),
    cost_of_passage=shifts.cost,
    coarser_tries=((30, 78, 125),),
)


def shifts_decline(facts: Facts) -> str | None:
    """A plain call can try few cells first, so shifts are the cheaper for faster chains too."""
    if facts.sees_errors and surely(shifts.crosses_within(facts, _MOST_JUMPS_TO_CROSS)):
        return grid.declines(facts)
    return shifts.declines(facts)


def _for_time(facts: Facts, resolution: Resolution) -> Resolution:
    """There are more phases if t is short beside the cycle."""
    fewest = _STEPPED[0].phases
    factor = 1
    t = concrete_value(facts.t)
    if t is not None and t[0] > 0:
        needed = outage.FEWEST_PHASES_IN_T * facts.problem.timeline.period / t[0]
        while factor * fewest < needed and factor < _MOST_FACTOR:
            factor *= 2
    return resolution._replace(phases=factor * resolution.phases)
