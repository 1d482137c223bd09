"""Which method answers for a finite chain at each time, and what to try when it misses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jfluid.laws import kernels
from jfluid.laws.kernels import Problem
from jfluid.methods import uniformization
from jfluid.methods.combined import Delegating, Question, either, gate, only_if, select
from jfluid.methods.inversion import Inverted
from jfluid.methods.on_demand import by_recurrence
from jfluid.methods.options import Recurrence
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.numerics import laplace, limits, poisson
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, backend, constant, is_traced, is_tracing, known, visible

Times = Bool[AnyArray, " times"]
Builder = Callable[[Problem, Times, Tolerance], Solution]

_CELL_WORK = 4.0  # nanoseconds for each state, triangle and squared row of the recurrence
_FREE_WORK = 2e7  # a recurrence this short always wins, for its bound and its exact jumps
_RESCUE_WORK = 2e11  # the most that a second method may cost
_LAST_RESORT_WORK = 1e12  # the same, after modes that cancel have left no digit
_ROUGH_JUMPS = 12.0  # until every state has had this many jumps, the law has kinks
# Under a trace every branch is compiled, and takes its memory even if it never runs. So a small
# chain gets one form of the transform, and a large one does without slabs.
_FEW_STATES, _MOST_TRACED_STATES = 16, 256


def recurrence(
    problem: Problem, times: Times, tolerance: Tolerance, options: Any = None
) -> Solution:
    """The recurrence, with the other times set to 0."""
    t = backend(times, problem.t).where(times, problem.t, 0.0)
    model = uniformization.Model(
        problem.source._links(), problem.start.net, problem.start.distribution, t
    )
    return by_recurrence(model, options or Recurrence(), tolerance)


def _by_slabs(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    return kernels.on_likely_states(kernels.slabs, problem, times, tolerance)


def _by_doubling(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    is_plain, states = problem.is_plain, len(problem.start.net)

    def from_empty(problem: Problem) -> Solution:
        return kernels.on_likely_states(kernels.riccati, problem, times & is_plain, tolerance)

    if known(is_plain) is None and states <= _FEW_STATES:
        return _by_slabs(problem, times, tolerance)
    if known(is_plain) is None and states > _MOST_TRACED_STATES:
        return from_empty(problem)  # any other case is then NaN
    flags = backend(is_plain).broadcast_to(is_plain, times.shape)
    return either(flags, from_empty, lambda p: _by_slabs(p, times & ~is_plain, tolerance), problem)


class _ClosedForm(Delegating):
    """On-off sources. The sums over modes give no split by state, and few moments."""

    problem: Problem
    inverted: Inverted

    def _describe(self, question: Question) -> Any:
        return question(self.inverted)

    def _estimate(self, question: Question) -> Estimate:
        """At some complex s the modes cancel. Doubling takes the times at which they do."""
        estimate, wanted = question(self.inverted), self.inverted.wanted
        value, error = map(constant, estimate)
        met = self.inverted.tolerance.is_met(value, error).reshape(len(wanted), -1).all(1)
        missed, is_seen = wanted & ~met, known(met) is not None and known(wanted) is not None
        if is_seen and not (missed.any() and kernels.is_affordable(self.problem, _LAST_RESORT_WORK)):
            return estimate
        if not is_seen and len(self.problem.start.net) > _MOST_TRACED_STATES:
            return estimate
        other = only_if(missed, lambda: question(self._general(missed)))
        return _better(missed, other, estimate)

    def _general(self, times: Times) -> Solution:
        return _by_doubling(gate(times, self.problem), times, self.inverted.tolerance)

    def joint_sf(self, x: Points) -> Estimate:
        return self._general(self.inverted.wanted).joint_sf(x)

    def moment(self, order: int) -> Estimate:
        has_form = order == 1 or self.inverted.kernel.is_simple  # type: ignore[attr-defined]
        return (
            super().moment(order) if has_form else self._general(self.inverted.wanted).moment(order)
        )

    def down_to(self, probability: float) -> Solution:
        inverted: Any = self.inverted.down_to(probability)
        return _ClosedForm(self.problem, inverted)


def _better(times: Times, other: Estimate, first: Estimate) -> Estimate:
    """`other`, wherever it has the smaller error at these times."""
    times = times.reshape(-1, *[1] * (first.value.ndim - 1))
    return select(times & ~(constant(other.error) >= constant(first.error)), other, first)


def _takes_closed_form(problem: Problem) -> bool:
    """For a few sources, only (58) is quicker to compile than doubling is to run."""
    if len(problem.start.net) > _FEW_STATES or not problem.has_closed_form:
        return problem.has_closed_form
    return not is_tracing() and problem.is_known and kernels.is_simple(problem)


def transform(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    """The fastest form of the transform that serves the model."""
    if not _takes_closed_form(problem):
        return _by_doubling(problem, times, tolerance)
    return _ClosedForm(problem, Inverted(kernels.on_off(problem), problem.t, times, tolerance))


def _recurrence_work(problem: Problem, tolerance: Tolerance) -> Float[np.ndarray, " times"]:
    """The cost of reaching each time. It is infinite where the recurrence does not apply."""
    _, net, exits, level, buffer = map(visible, problem.start)
    t, atol = visible(problem.t), max(tolerance.atol, 1e-140) / 6
    means = exits.max() * t
    rows = means + np.sqrt(-2 * np.log(atol) * means) + poisson.terms_needed(1.0, min(atol, 0.1))
    cells = len(net) * max(len(np.unique(net[net > 0])), 1)
    fits = (rows < limits.MAX_STEPS / 2) & (100 * cells * rows < limits.MAX_BYTES)
    applies = (level == 0) & (t * net.max() < buffer) & (buffer > 0)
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
    inversions = blocks * laplace.BLOCK * kernels.node_work(problem, _takes_closed_form(problem))
    later = np.append(np.cumsum(inversions[order][::-1])[::-1], 0)
    totals = np.append(0, np.maximum(work[order] - _FREE_WORK, 0)) + later
    count = len(totals) - 1 - np.argmin(totals[::-1])
    last = t[order][count - 1] if count else 0.0
    # Time 0 is free for either method, and is not worth compiling a second one for.
    return (t <= last) & (last > 0 or count == len(t))


class _Rescue(NamedTuple):
    build: Builder
    times: Callable[[Problem, Tolerance], Times]


_BY_RECURRENCE = _Rescue(recurrence, lambda p, tol: _recurrence_work(p, tol) < _RESCUE_WORK)
_BY_SLABS = _Rescue(
    _by_slabs, lambda p, _: np.full(len(p.t), kernels.is_affordable(p, _RESCUE_WORK, kernels.slabs))
)


class _Rescued(Delegating):
    """Where a solution misses its tolerance, others get a try, and the smallest error wins."""

    problem: Problem
    first: Solution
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
                best = _better(times, question(solution), best)
        return best

    def down_to(self, probability: float) -> Solution:
        return self.first.down_to(probability)


def with_rescue(problem: Problem, first: Solution, tolerance: Tolerance, auto: bool) -> Solution:
    """Let other methods try where `first` misses. Only a concrete error can call for that."""
    if not problem.is_known:
        return first
    rescues = (_BY_RECURRENCE,) * auto + (_BY_SLABS,) * bool(problem.is_plain)
    return _Rescued(problem, first, rescues, tolerance)


def automatic(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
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
    solution = either(
        short,
        lambda problem: recurrence(problem, short & times, tolerance, options),
        lambda problem: transform(problem, ~short & times, tolerance),
        problem,
    )
    return with_rescue(problem, solution, tolerance, auto=True)
