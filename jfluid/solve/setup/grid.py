"""Sizing the grids of `methods/schedules/`, and estimating their cost."""

from collections.abc import Callable

import numpy as np

from jfluid.jaxtools.tracing import constant, is_abstract, is_traced, surely
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import (
    CycleSpellProblem,
    PassageProblem,
    StationaryProblem,
    TransientProblem,
)
from jfluid.methods.core.solution import SIX_DIGITS, Solution
from jfluid.methods.schedules import content, cycles, pace, passage, settling, spells, stepping
from jfluid.methods.schedules.cells import TERMS
from jfluid.solve.facts import Facts
from jfluid.solve.solver import Cost
from jfluid.support.limits import lack_of_memory

_FEWEST_CELLS = 32
_USUAL_CELLS = 64
_MOST_CELLS = 1024

# A coarser grid than one this quick would take longer to compile than it saves.
_QUICK_SECONDS = 5.0
MOST_SECONDS = 30.0  # by estimate, for the finest grid at three digits
_TRACED_WORK = 2**20  # segments × states × cells², for which a law takes about half a second
_DIGITS = np.array([2.5, 3.5, 5.5])  # past each, a traced grid doubles

# The pieces into which the law of a spell cuts the cycle.
_PIECES_PER_CELL = 2
_CELLS_PER_PIECE_OF_SHIFTS = 4

_TYPICAL_ITERATIONS = 12  # cycles, until a law repeats
_SEGMENTS_TO_FORGET = 100  # a longer cycle forgets its start in fewer iterations
_KERNEL_SECONDS = 1.5e-6  # for the kernels of one operation
_TERM_SECONDS = 1.2e-10  # for each term of a product


def is_mean_flow(facts: Facts) -> bool:
    """Whether a plain call asks for the loss or the shortfall over a whole cycle."""
    is_average = isinstance(facts.problem, StationaryProblem) and not facts.problem.at_phases
    return is_average and facts.quantity in ("loss", "shortfall") and facts.sees_errors


def has_no_buffer_to_cover(facts: Facts) -> bool:
    """Whether it asks for the mean flows of a buffer of 0, where sizing starts its search."""
    return is_mean_flow(facts) and not is_traced(facts.problem) and bool(facts.buffer == 0)


def declines(facts: Facts) -> str | None:
    return "has no buffer to cover" if has_no_buffer_to_cover(facts) else None


def _digits(facts: Facts) -> float:
    return -np.log10(max(facts.tolerance.rtol, 1e-12))


def doublings(facts: Facts) -> int:
    """How often a traced grid is doubled for the tolerance. It is 1 at the default."""
    return int((_digits(facts) > _DIGITS).sum())


def doubled_while_affordable(
    facts: Facts, first: int, most: int, cost: Callable[[Facts, int], Cost]
) -> list[int]:
    """The cells that a plain call tries in turn. More digits are worth a longer wait."""
    most_seconds = MOST_SECONDS * max(_digits(facts) - 2, 1)
    tried = [first]
    while (cells := 2 * tried[-1]) <= most:
        seconds, floats = cost(facts, cells)
        if seconds > most_seconds or lack_of_memory(floats):
            break
        tried.append(cells)
    return tried


def _work(facts: Facts, cells: int) -> int:
    return len(facts.problem.timeline.durations) * facts.states * cells**2


def traced_cells(facts: Facts) -> int:
    """A trace has only one try, so a small model gets a finer grid than it may need."""
    cells = _USUAL_CELLS
    while _work(facts, 2 * cells) <= _TRACED_WORK:
        cells *= 2
    return cells


def sizes(facts: Facts) -> list[int]:
    """The cells to try. Under a trace there is one try, which a tighter tolerance makes finer."""
    if not facts.sees_errors:
        power = doublings(facts) - isinstance(facts.problem, StationaryProblem)
        return [min(int(traced_cells(facts) * 2.0**power), _MOST_CELLS)]

    # A flow over the whole cycle converges far faster than a point of the law.
    is_over_cycle = is_mean_flow(facts) or isinstance(facts.problem, CycleSpellProblem)
    needs_few = is_over_cycle and _work(facts, _USUAL_CELLS) > _TRACED_WORK / 2
    starts_coarse = needs_few or _seconds(facts, _USUAL_CELLS) > _QUICK_SECONDS
    first = _FEWEST_CELLS if starts_coarse else _USUAL_CELLS
    return doubled_while_affordable(facts, first, _MOST_CELLS, cost)


def cost(facts: Facts, cells: int) -> Cost:
    return Cost(_seconds(facts, cells), _floats(facts, cells))


def _passes_to_repeat(facts: Facts) -> float:
    segments = len(facts.problem.timeline.durations)
    return 3 + _TYPICAL_ITERATIONS * min(_SEGMENTS_TO_FORGET / segments, 1)


def _last_time(facts: Facts) -> float:
    """For a problem with a start."""
    if type(facts.problem) is PassageProblem:
        return float(constant(facts.problem.timeline.durations).sum()) * _passes_to_repeat(facts)
    return float(facts.t.max())


def passes(facts: Facts) -> float:
    """About how often a law goes through the schedule."""
    timeline = facts.problem.timeline
    if isinstance(facts.problem, StationaryProblem):
        return _passes_to_repeat(facts)
    if not timeline.repeats:
        return 1
    length = float(constant(timeline.durations).sum())
    return min(_last_time(facts) / length, 4 * _passes_to_repeat(facts))


def _seconds(facts: Facts, cells: int) -> float:
    """A guess, since the grid is not known yet."""
    if facts.has_abstract_cost:
        return 0.0
    timeline = facts.problem.timeline
    durations = np.array(constant(timeline.durations))
    if not timeline.repeats:
        durations[-1] = _last_time(facts)

    # The explicit steps that each segment would need, as in `pace.py`.
    speed = np.abs(constant(timeline.net())).max(1)
    exits = -np.asarray(constant(timeline.generators)).min((1, 2))
    tail_length = 20 * np.mean(speed / (exits + 1 / durations.sum()))
    width = min(float(facts.buffer), durations @ speed, tail_length) + 1e-300
    steps = durations * cells * (1.5 * pace.STEPS_TO_CROSS * speed / width + exits / 20)

    size = TERMS * facts.states  # of a cell
    explicit_stage = _KERNEL_SECONDS + _TERM_SECONDS * cells * size * (facts.states + 8)
    explicit = 4 * np.ceil(steps + 1e-9) * explicit_stage
    implicit_stage = cells * (_KERNEL_SECONDS + 2 * _TERM_SECONDS * size**2)
    factoring = cells * 4 * _TERM_SECONDS * size**3
    implicit = 5 * stepping.IMPLICIT_STEPS * cells * implicit_stage + factoring
    by_segment = np.where(steps > pace.MOST_EXPLICIT_STEPS * cells, implicit, explicit)
    return 1.3 * passes(facts) * float(by_segment.sum())  # the coarse grid adds a third


def _floats(facts: Facts, cells: int) -> float:
    """The factors of an implicit step, the vectors of GMRES, and the results."""
    size = TERMS * facts.states
    vectors = 2 * cycles.kept_vectors(cells, False) * isinstance(facts.problem, StationaryProblem)
    return cells * size * (6 * size + vectors + 4 * len(facts.t))


def build_content(facts: Facts, job: Job, by_shifts: bool = False) -> Solution:
    problem = facts.problem
    timeline = problem.timeline
    is_soon = surely(facts.t <= settling.FEW_CYCLES * constant(timeline.period))
    may_settle = isinstance(problem, TransientProblem) and timeline.repeats and not is_soon
    solution = content.solve(problem, job, may_settle, by_shifts)
    return solution.with_both_tails() if is_abstract(problem) else solution


def build_spells(facts: Facts, job: Job, by_shifts: bool = False) -> Solution:
    """Spells may be far rarer than the smallest share of them that their law is asked for."""
    problem = facts.problem
    assert isinstance(problem, CycleSpellProblem)
    of_content = job._replace(
        tolerance=job.tolerance._replace(atol=min(job.tolerance.atol, SIX_DIGITS.atol))
    )
    law = content.solve(StationaryProblem(problem.system), of_content, False, by_shifts)
    pieces = job.size // _CELLS_PER_PIECE_OF_SHIFTS if by_shifts else job.size * _PIECES_PER_CELL
    return spells.solve(problem, law.next_to(problem.end), pieces, job)


def build_passage(facts: Facts, job: Job, by_shifts: bool = False) -> Solution:
    return passage.solve(facts.problem, job, by_shifts)
