"""Sizing the grids of `methods/schedules/`, and estimating their cost."""

import numpy as np

from jfluid.jaxtools.tracing import constant, is_hidden, is_traced, surely
from jfluid.methods.problem import Job
from jfluid.methods.schedules import content, cycles, pace, passage, stepping
from jfluid.methods.schedules.cells import TERMS
from jfluid.methods.solution import Solution
from jfluid.solve.facts import Facts
from jfluid.support.limits import lack_of_memory

_FEWEST, _USUAL, _MOST = 32, 64, 1024  # cells
_QUICK = 5.0  # seconds; a coarser grid than this would take longer to compile than it saves
_TRACED_WORK = 2**20  # segments × states × cells², for which a law takes about half a second
_DIGITS = 2.5, 3.5, 5.5  # past each, a traced grid doubles
_PATIENCE = 30.0  # seconds, by estimate, for the finest grid at three digits
_ITERATIONS = 12  # cycles, about, until a law repeats
_CYCLES_TO_FORGET = 100  # segments; a longer cycle forgets its start in a few turns
_CALL, _PRODUCT = 1.5e-6, 1.2e-10  # seconds: for the kernels of one operation, and for each term


def needs_few_cells(facts: Facts) -> bool:
    """A flow over the whole cycle converges far faster than a point of the law."""
    if not _is_mean_flow(facts):
        return False
    return facts.states * len(facts.problem.timeline.durations) * _USUAL**2 > _TRACED_WORK / 2


def needs_no_grid(facts: Facts) -> bool:
    """The flows of a queue with no buffer, which is where sizing starts its search."""
    return _is_mean_flow(facts) and not is_traced(facts.problem) and bool(facts.buffer == 0)


def _is_mean_flow(facts: Facts) -> bool:
    is_average = facts.problem.question == "stationary" and not facts.problem.at_phases
    return is_average and facts.quantity in ("loss", "shortfall") and facts.sees_errors


def sizes(facts: Facts) -> list[int]:
    """The cells to try. Under a trace there is one try, which a tighter tolerance makes finer."""
    digits = -np.log10(max(facts.tolerance.rtol, 1e-12))
    if not facts.sees_errors:
        size, work = _USUAL, facts.states * len(facts.problem.timeline.durations)
        while work * (2 * size) ** 2 <= _TRACED_WORK:
            size *= 2
        doublings = (facts.problem.question != "stationary") - 1 + sum(digits > np.array(_DIGITS))
        return [min(int(size * 2.0**doublings), _MOST)]
    patience = _PATIENCE * max(digits - 2, 1)
    tried = [_FEWEST if needs_few_cells(facts) or seconds(facts, _USUAL) > _QUICK else _USUAL]
    while (size := 2 * tried[-1]) <= _MOST and seconds(facts, size) <= patience:
        if lack_of_memory(numbers(facts, size)):
            break
        tried.append(size)
    return tried


def seconds(facts: Facts, cells: int) -> float:
    """A guess, since the grid is not known yet."""
    problem, states = facts.problem, facts.states
    if facts.hides_costs:
        return 0.0
    timeline = problem.timeline
    durations, speed = np.array(timeline.durations), np.abs(constant(timeline.net())).max(1)
    laps = 3 + _ITERATIONS * min(_CYCLES_TO_FORGET / len(durations), 1)
    if problem.question != "stationary":
        last = facts.t.max() if problem.question == "transient" else durations.sum() * laps
        laps = min(last / durations.sum(), 4 * laps) if timeline.repeats else 1
        durations[-1] = durations[-1] if timeline.repeats else last
    exits = -constant(timeline.generators).min((1, 2))
    tail = 20 * np.mean(speed / (exits + 1 / durations.sum()))
    crossings = cells * speed / (min(facts.buffer, durations @ speed, tail) + 1e-300)
    steps = durations * (1.5 * pace.CROSSING_STEPS * crossings + cells * exits / 20)
    size = TERMS * states
    explicit = 4 * np.ceil(steps + 1e-9) * (_CALL + _PRODUCT * cells * size * (states + 8))
    solves = 5 * stepping.IMPLICIT_STEPS * cells
    implicit = cells * (solves * (_CALL + 2 * _PRODUCT * size**2) + 4 * _PRODUCT * size**3)
    each = np.where(steps > pace.EXPLICIT_STEPS * cells, implicit, explicit)
    return 1.3 * laps * float(each.sum())


def numbers(facts: Facts, cells: int) -> float:
    """The factors of an implicit step, the iterations' vectors, and the results."""
    size = TERMS * facts.states
    vectors = 2 * cycles.most_iterations(cells) * (facts.problem.question == "stationary")
    return cells * size * (6 * size + vectors + 4 * len(facts.t))


def build(facts: Facts, job: Job) -> Solution:
    problem = facts.problem
    if problem.question == "passage":
        return passage.solve(problem, job)
    timeline = problem.timeline
    is_soon = surely(facts.t <= cycles.FEW_LAPS * constant(timeline.period))
    may_settle = problem.question == "transient" and timeline.repeats and not is_soon
    solution = content.solve(problem, job, may_settle)
    return solution.with_both_sides() if is_hidden(problem) else solution
