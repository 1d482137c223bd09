"""Sizing the grids and the phases of an outage, and estimating their cost."""

from jfluid.jaxtools.tracing import concrete_value, constant, is_traced, surely
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Solution
from jfluid.methods.schedules import outage, settling
from jfluid.methods.schedules.outage import Resolution
from jfluid.solve.facts import Facts
from jfluid.solve.setup import grid
from jfluid.solve.solver import Cost
from jfluid.support.limits import lack_of_memory

# Each has 1.6 times the cells of the one before. So even at a jump, where the error falls only as
# 1 / cells, twice their difference covers it.
_PHASES_BY_CELLS = {20: 24, 32: 48, 52: 72, 84: 120}
_MOST_SECONDS = 15.0  # by estimate, for one chance on the finest grid
_MOST_STATES_FOR_FINER_TRACE = 8
_MOST_FACTOR = 512


def _resolution(facts: Facts, cells: int) -> Resolution:
    """There are more phases if t is short beside the cycle."""
    factor = 1
    t = concrete_value(facts.t)
    if t is not None and t[0] > 0:
        needed = outage.FEWEST_PHASES_IN_T * facts.problem.timeline.period / t[0]
        while factor * min(_PHASES_BY_CELLS.values()) < needed and factor < _MOST_FACTOR:
            factor *= 2
    return Resolution(cells, factor * _PHASES_BY_CELLS[cells])


def sizes(facts: Facts) -> list[int]:
    """The finest cells of each try. Under a trace there is one try."""
    _, first, *finer = _PHASES_BY_CELLS
    if not facts.sees_errors:
        return [finer[0] if facts.states <= _MOST_STATES_FOR_FINER_TRACE else first]

    def is_affordable(cells: int) -> bool:
        seconds, floats = cost(facts, cells)
        return bool(seconds <= _MOST_SECONDS) and not lack_of_memory(floats)

    return [first, *filter(is_affordable, finer)]


def cost(facts: Facts, cells: int) -> Cost:
    """That of a passage for each phase, but some phases share each kernel."""
    seconds, floats = grid.cost(facts, cells)
    return Cost(seconds * _resolution(facts, cells).phases / 4, floats * outage.PHASES_AT_ONCE)


def build(facts: Facts, job: Job) -> Solution:
    problem = facts.problem
    assert isinstance(problem, OutageProblem)
    problem.distribution()  # this refuses a chain that has no long run
    tried = [cells for cells in _PHASES_BY_CELLS if cells <= job.size]
    if not facts.sees_errors:  # each grid is compiled into the caller's program
        tried = tried[-2:]
    return outage.OutageOnGrid(
        problem,
        resolutions=tuple(_resolution(facts, cells) for cells in tried),
        may_settle=not surely(facts.t <= settling.FEW_CYCLES * constant(problem.timeline.period)),
        in_python=facts.sees_errors,
        has_derivatives=is_traced(problem) or not facts.sees_errors,
    )
