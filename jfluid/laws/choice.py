"""Which method answers for a finite chain at each time, and what to try when it misses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfluid.laws import kernels
from jfluid.laws.forms import Times, better, by_slabs, takes_closed_form, transform
from jfluid.laws.kernels import Problem
from jfluid.methods import uniformization
from jfluid.methods.combined import Delegating, Question, either
from jfluid.methods.on_demand import by_recurrence
from jfluid.methods.options import Recurrence
from jfluid.methods.solution import Estimate, Solution, Tolerance
from jfluid.numerics import laplace, limits, poisson
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, backend, constant, is_traced, known, visible

Builder = Callable[[Problem, Times, Tolerance], Solution]

_CELL_WORK = 4.0  # nanoseconds for each state, triangle and squared row of the recurrence
_FREE_WORK = 2e7  # a recurrence this short always wins, for its bound and its exact jumps
_RESCUE_WORK = 2e11  # the most that a second method may cost
_ROUGH_JUMPS = 12.0  # until every state has had this many jumps, the law has kinks


def _recurrence(
    problem: Problem, times: Times, tolerance: Tolerance, options: Any = None
) -> Solution:
    """The recurrence, with the other times set to 0."""
    t = backend(times, problem.t).where(times, problem.t, 0.0)
    model = uniformization.Model(
        problem.source._links(), problem.start.net, problem.start.distribution, t
    )
    return by_recurrence(model, options or Recurrence(), tolerance)


def _recurrence_work(problem: Problem, tolerance: Tolerance) -> Float[np.ndarray, " times"]:
    """The cost of reaching each time. It is infinite where the recurrence does not apply."""
    _, net, exits, _, buffer = map(visible, problem.start)
    t, atol = visible(problem.t), max(tolerance.atol, 1e-140) / 6
    means = exits.max() * t
    rows = means + np.sqrt(-2 * np.log(atol) * means) + poisson.terms_needed(1.0, min(atol, 0.1))
    cells = len(net) * max(len(np.unique(net[net > 0])), 1)
    fits = (rows < limits.MAX_STEPS / 2) & (100 * cells * rows < limits.MAX_BYTES)
    applies = problem.starts_empty & (t * net.max() < buffer) & (buffer > 0)
    return np.where(fits & applies, _CELL_WORK * cells * np.minimum(rows, 1e9) ** 2, np.inf)


def _short_times(problem: Problem, tolerance: Tolerance) -> Times:
    """One pass of the recurrence serves all times up to some last one: take the cheapest."""
    t, exits = visible(problem.t), visible(problem.start.exits)
    work, order = _recurrence_work(problem, tolerance), np.argsort(visible(problem.t))
    rough = (
        exits[visible(problem.start.net) > 0].min(initial=np.inf) * np.maximum(t, 1e-300)
        < _ROUGH_JUMPS
    )
    blocks = np.where(t > 0, np.where(rough, 40, 1), 0)
    inversions = blocks * laplace.BLOCK * kernels.node_work(problem, takes_closed_form(problem))
    later = np.append(np.cumsum(inversions[order][::-1])[::-1], 0)
    totals = np.append(0, np.maximum(work[order] - _FREE_WORK, 0)) + later
    count = len(totals) - 1 - np.argmin(totals[::-1])
    last = t[order][count - 1] if count else 0.0
    # Time 0 is free for either method, and is not worth compiling a second one for.
    return (t <= last) & (last > 0 or count == len(t))


class _Rescue(NamedTuple):
    build: Builder
    times: Callable[[Problem, Tolerance], Times]


_BY_RECURRENCE = _Rescue(_recurrence, lambda p, tol: _recurrence_work(p, tol) < _RESCUE_WORK)
_BY_SLABS = _Rescue(
    by_slabs, lambda p, _: np.full(len(p.t), kernels.is_affordable(p, _RESCUE_WORK, kernels.slabs))
)


class _Rescued(Delegating):
    """Where a solution misses its tolerance, others get a try, and the smallest error wins."""

    problem: Problem
    times: Times
    first: Solution
    build: Builder = static()
    rescues: tuple[_Rescue, ...] = static()
    tolerance: Tolerance = static()
    built: Memo = dataclasses.field(default_factory=Memo)

    def _describe(self, question: Question) -> Any:
        return question(self.first)

    def _estimate(self, question: Question) -> Estimate:
        best = question(self.first)
        for rescue in self.rescues:
            value, error = known(best.value), known(best.error)
            if value is None or error is None:
                break
            missed = ~self.tolerance.is_met(value, error).reshape(len(value), -1).all(1)
            if not missed.any():
                break
            if (times := missed & rescue.times(self.problem, self.tolerance)).any():
                key = rescue.build, times.tobytes()
                solution = self.built.get(key) or rescue.build(self.problem, times, self.tolerance)
                if not is_traced(solution):
                    self.built[key] = solution
                best = better(times, question(solution), best)
        return best

    def down_to(self, probability: float) -> Solution:
        tolerance = self.tolerance.down_to(probability)
        if tolerance == self.tolerance:
            return self
        return _with_rescue(self.build, self.problem, self.times, tolerance)


def _with_rescue(build: Builder, problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    first = build(problem, times, tolerance)
    if not problem.is_known:  # only a concrete error can call for a second try
        return first
    rescues = (_BY_RECURRENCE,) * (build is _split) + (_BY_SLABS,) * bool(problem.is_plain)
    return _Rescued(problem, times, first, build, rescues, tolerance)


def solve(problem: Problem, times: Times, tolerance: Tolerance, method: Any) -> Solution:
    """The law at the given times, by the method asked for, or else by the cheapest."""
    if isinstance(method, Recurrence):
        return _recurrence(problem, times, tolerance, method)
    return _with_rescue(_split if method is None else transform, problem, times, tolerance)


def _split(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    """The recurrence for the short times, and the transform for the rest."""
    options = Recurrence()
    if problem.is_known:
        short = _short_times(problem, tolerance)
    else:
        # Every state gets a triangle, so a large chain can afford only a short series.
        states = len(problem.start.net)
        rows = uniformization.DEFAULT_ROWS if states <= 16 else 128
        options = Recurrence(max_steps=rows - 1)
        longest = poisson.largest_mean(rows, max(tolerance.atol, 1e-140) / 6) * (states <= 128)
        mean = constant(problem.start.exits).max() * constant(problem.t)
        short = (mean < longest) & problem.is_plain
        if not longest or known(problem.is_plain) == 0:
            short = np.zeros(len(problem.t), bool)
    return either(
        short,
        lambda problem: _recurrence(problem, short & times, tolerance, options),
        lambda problem: transform(problem, ~short & times, tolerance),
        problem,
    )
