"""Sizing the grids and the phases of an outage, and estimating their cost."""

from collections.abc import Sequence

from jfluid.jaxtools.tracing import concrete_value, constant, is_traced, surely
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Solution
from jfluid.methods.schedules import outage, settling
from jfluid.methods.schedules.outage import Resolution
from jfluid.solve.facts import Facts
from jfluid.solve.setup import grid, shifts
from jfluid.solve.solver import Cost
from jfluid.support.limits import lack_of_memory

# Each has 1.6 times the cells of the one before. So even at a jump, where the error falls only as
# 1 / cells, twice their difference covers it.
_STEPPED = Resolution(20, 24), Resolution(32, 48), Resolution(52, 72), Resolution(84, 120)
_SHIFTED = tuple(
    Resolution(cells, phases, by_shifts=True)
    for cells, phases in [(200, 72), (320, 120), (512, 168), (820, 240)]
)
_MOST_SECONDS = 15.0  # by estimate, for one chance on the finest grid
_MOST_STATES_FOR_FINER_TRACE = 8
_MOST_FACTOR = 512


def _for_time(facts: Facts, resolution: Resolution) -> Resolution:
    """There are more phases if t is short beside the cycle."""
    factor = 1
    t = concrete_value(facts.t)
    if t is not None and t[0] > 0:
        needed = outage.FEWEST_PHASES_IN_T * facts.problem.timeline.period / t[0]
        while factor * _STEPPED[0].phases < needed and factor < _MOST_FACTOR:
            factor *= 2
    return resolution._replace(phases=factor * resolution.phases)


def _up_to(cells: int) -> list[Resolution]:
    """The grids of one try, from the coarsest."""
    ladder = _STEPPED if cells < _SHIFTED[0].cells else _STEPPED[:1] + _SHIFTED
    return [resolution for resolution in ladder if resolution.cells <= cells]


def sizes(facts: Facts) -> list[int]:
    """The finest cells of each try. Under a trace there is one try."""
    if not facts.sees_errors:
        return [_STEPPED[2 if facts.states <= _MOST_STATES_FOR_FINER_TRACE else 1].cells]

    def affordable(resolutions: Sequence[Resolution]) -> list[int]:
        costs = {each.cells: cost(facts, each.cells) for each in resolutions}
        return [
            cells
            for cells, (seconds, floats) in costs.items()
            if seconds <= _MOST_SECONDS and not lack_of_memory(floats)
        ]

    shifted = [] if shifts.declines(facts) else affordable(_SHIFTED[1::2])
    return [_STEPPED[1].cells, *affordable(_STEPPED[2:3]), *(shifted or affordable(_STEPPED[3:]))]


def cost(facts: Facts, cells: int) -> Cost:
    """That of a passage for each phase, but some phases share each kernel."""
    finest = _for_time(facts, _up_to(cells)[-1])
    seconds, floats = (shifts if finest.by_shifts else grid).cost(facts, cells)
    return Cost(seconds * finest.phases / 4, floats * outage.PHASES_AT_ONCE)


def build(facts: Facts, job: Job) -> Solution:
    problem = facts.problem
    assert isinstance(problem, OutageProblem)
    problem.distribution()  # this refuses a chain that has no long run
    tried = _up_to(job.size)
    if not facts.sees_errors:  # each grid is compiled into the caller's program
        tried = tried[-2:]
    return outage.OutageOnGrid(
        problem,
        resolutions=tuple(_for_time(facts, resolution) for resolution in tried),
        may_settle=not surely(facts.t <= settling.FEW_CYCLES * constant(problem.timeline.period)),
        in_python=facts.sees_errors,
        has_derivatives=is_traced(problem) or not facts.sees_errors,
    )
