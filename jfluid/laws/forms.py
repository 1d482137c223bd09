"""Which form of the transform serves a finite chain: modes, a Riccati equation, or slabs."""

from typing import Any

from jaxtyping import Bool

from jfluid.laws import kernels
from jfluid.laws.kernels import Problem
from jfluid.methods.combined import Delegating, Question, either, gate, only_if, select
from jfluid.methods.inversion import Inverted
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import backend, constant, is_tracing, known

Times = Bool[AnyArray, " times"]

_LAST_RESORT_WORK = 1e12  # nanoseconds for one time, after modes that cancel have left no digit
# Under a trace every branch is compiled, and takes its memory even if it never runs. So a small
# chain gets one form of the transform, and a large one does without slabs.
_FEW_STATES, _MOST_TRACED_STATES = 16, 256


def by_slabs(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    """The form that serves every case, and loses the fewest digits."""
    return kernels.on_likely_states(kernels.slabs, problem, times, tolerance)


def _by_doubling(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    is_plain, states = problem.is_plain, len(problem.start.net)

    def from_empty(problem: Problem) -> Solution:
        return kernels.on_likely_states(kernels.riccati, problem, times & is_plain, tolerance)

    if known(is_plain) is None and states <= _FEW_STATES:
        return by_slabs(problem, times, tolerance)
    if known(is_plain) is None and states > _MOST_TRACED_STATES:
        return from_empty(problem)  # any other case is then NaN
    flags = backend(is_plain).broadcast_to(is_plain, times.shape)
    return either(flags, from_empty, lambda p: by_slabs(p, times & ~is_plain, tolerance), problem)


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
        if is_seen and not (
            missed.any() and kernels.is_affordable(self.problem, _LAST_RESORT_WORK)
        ):
            return estimate
        if not is_seen and len(self.problem.start.net) > _MOST_TRACED_STATES:
            return estimate
        other = only_if(missed, lambda: question(self._general(missed)))
        return better(missed, other, estimate)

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


def better(times: Times, other: Estimate, first: Estimate) -> Estimate:
    """`other`, wherever it has the smaller error at these times."""
    times = times.reshape(-1, *[1] * (first.value.ndim - 1))
    return select(times & ~(constant(other.error) >= constant(first.error)), other, first)


def takes_closed_form(problem: Problem) -> bool:
    """For a few sources, only (58) is quicker to compile than doubling is to run."""
    if len(problem.start.net) > _FEW_STATES or not problem.has_closed_form:
        return problem.has_closed_form
    return not is_tracing() and problem.is_known and kernels.is_simple(problem)


def transform(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    """The fastest form of the transform that serves the model."""
    if not takes_closed_form(problem):
        return _by_doubling(problem, times, tolerance)
    return _ClosedForm(problem, Inverted(kernels.on_off(problem), problem.t, times, tolerance))
