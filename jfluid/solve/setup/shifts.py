"""Which schedules are moved by exact shifts, and on how many cells."""

import numpy as np

from jfluid.jaxtools.arrays import Flags, Number, absolute
from jfluid.jaxtools.tracing import backend, constant, constants, possibly
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import (
    CycleSpellProblem,
    OutageProblem,
    PassageProblem,
    StationaryProblem,
)
from jfluid.methods.core.solution import Solution
from jfluid.methods.schedules import cycles, pace
from jfluid.methods.schedules.cells import TERMS, Segment
from jfluid.methods.schedules.stairs import Shifts
from jfluid.models.timeline import Timeline
from jfluid.solve.facts import Facts
from jfluid.solve.setup import grid
from jfluid.solve.solver import Cost

_USUAL_CELLS = 512
_CELLS_FOR_A_FLOW = 128
_MOST_CELLS = 8192
_FINER_BY = 4  # than the other grid, at about the same cost

# The chain is slow if it makes no more jumps than these, in its most restless state. Past them its
# atoms have faded, and the steps that the jumps need cost more than those of the other grid.
_MOST_JUMPS_TO_CROSS = 8.0  # while the fastest state crosses the buffer
_MOST_JUMPS_IN_A_SEGMENT = 4.0  # on average

# A passage always starts with atoms, and has only one crossing in which to lose them.
_MOST_JUMPS_IN_A_PASSAGE = 16.0

_STEP_SECONDS = 2e-5  # for the kernels of one step
_TERM_SECONDS = 2e-10  # for each term of a product


def _width(facts: Facts) -> Number:
    """Of the grid: the buffer, or the band of levels that a passage moves in."""
    problem = facts.problem
    if not isinstance(problem, PassageProblem):
        return facts.buffer
    goal = constant(problem.goal)
    if problem.avoided is not None:
        return absolute(goal - constant(problem.avoided))
    is_up = goal > constant(problem.level)
    return backend(is_up, facts.buffer).where(is_up, goal, facts.buffer - goal)


def _is_slow_chain(facts: Facts) -> Flags:
    """Whether the chain seldom jumps, and one cycle moves the content over much of the grid."""
    if type(facts.problem) is PassageProblem:
        return crosses_within(facts, _MOST_JUMPS_IN_A_PASSAGE)
    timeline = constants(facts.problem.timeline)
    jumps = _jumps_in_a_cycle(timeline)
    is_slow = crosses_within(facts, _MOST_JUMPS_TO_CROSS) & (
        jumps <= _MOST_JUMPS_IN_A_SEGMENT * len(timeline.durations)
    )
    if isinstance(facts.problem, OutageProblem):  # in a short one, the atoms have no time to fade
        return is_slow | (jumps * facts.t[0] <= _MOST_JUMPS_TO_CROSS * timeline.period)
    return is_slow


def crosses_within(facts: Facts, jumps: float) -> Flags:
    """Whether a cycle moves the content far, and it can cross the grid within so many jumps."""
    timeline = constants(facts.problem.timeline)
    width = _width(facts)
    speeds = absolute(timeline.net())
    distance = timeline.durations @ speeds.max(1)
    moves_far = timeline.durations @ speeds.mean(1) >= pace.SLOW_SHARE * width
    return moves_far & (_jumps_in_a_cycle(timeline) * width <= jumps * distance)


def _jumps_in_a_cycle(timeline: Timeline) -> Number:
    return -timeline.durations @ timeline.generators.min((1, 2))


def declines(facts: Facts) -> str | None:
    if not (facts.problem.timeline.repeats and possibly(_width(facts) < np.inf)):
        return "is only for a finite buffer and a schedule that repeats"
    if not possibly(_is_slow_chain(facts)):
        return "is only for a chain that seldom jumps"
    return grid.declines(facts)


def declines_retry(facts: Facts) -> str | None:
    reason = declines(facts)
    if not reason and not facts.has_abstract_cost:
        is_too_slow = cost(facts, _USUAL_CELLS).seconds > grid.MOST_SECONDS
        return "would take too long" if is_too_slow else None
    return reason


def sizes(facts: Facts) -> list[int]:
    """The cells to try. Under a trace there is one try, which a tighter tolerance makes finer."""
    if not facts.sees_errors:
        cells = max(_USUAL_CELLS, _FINER_BY * grid.traced_cells(facts))
        return [min(cells * 2 ** grid.doublings(facts) // 2, _MOST_CELLS)]
    is_rough_spell = isinstance(facts.problem, CycleSpellProblem) and not grid.doublings(facts)
    first = _CELLS_FOR_A_FLOW if grid.is_mean_flow(facts) or is_rough_spell else _USUAL_CELLS
    return grid.doubled_while_affordable(facts, first, _MOST_CELLS, cost)


def cost(facts: Facts, cells: int) -> Cost:
    is_stationary = isinstance(facts.problem, StationaryProblem)
    vectors = cycles.kept_vectors(cells, True) * is_stationary
    floats = cells * TERMS * facts.states * (16 + vectors + 4 * len(facts.t))
    if facts.has_abstract_cost:
        is_slow = _is_slow_chain(facts)
        return Cost(backend(is_slow).where(is_slow, 0.0, np.inf), floats)

    timeline = constants(facts.problem.timeline)
    segments = Segment(timeline.generators, timeline.net())
    width = _width(facts) + 1e-300
    is_over_cycle = is_stationary and not facts.problem.at_phases
    is_average = is_over_cycle or isinstance(facts.problem, OutageProblem)
    shifts = Shifts(width, timeline.period, np.array(True), cells, is_average, is_fine=True)
    steps = shifts.steps(segments, timeline.durations)
    each = _STEP_SECONDS + _TERM_SECONDS * cells * TERMS * facts.states * (facts.states + 2 * TERMS)
    # The coarse grid adds a half, since it takes most of the iterations.
    return Cost(1.5 * grid.passes(facts) * float(steps.sum()) * each, floats)


def build(facts: Facts, job: Job) -> Solution:
    return grid.build_content(facts, job, by_shifts=True)


def build_spells(facts: Facts, job: Job) -> Solution:
    return grid.build_spells(facts, job, by_shifts=True)


def build_passage(facts: Facts, job: Job) -> Solution:
    return grid.build_passage(facts, job, by_shifts=True)
