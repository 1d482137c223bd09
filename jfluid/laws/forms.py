"""Which forms of the transform serve a finite chain, and in which order they are tried."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jfluid.laws import kernels, likely
from jfluid.laws.kernels import Form, Problem
from jfluid.methods.combined import either
from jfluid.methods.retrying import Attempt, Retried, Times
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.methods.transform.inversion import Inverted
from jfluid.numerics import laplace
from jfluid.numerics.tracing import backend, is_tracing, known

_TYPICAL_POINTS = 32
_LAST_RESORT_WORK = 1e12  # nanoseconds for one time, after the quicker forms have failed
# Under a trace every branch is compiled, and takes its memory even if it never runs. So a small
# chain gets one form of the transform, and a large one does without slabs.
_FEW_STATES, _MOST_TRACED_STATES = 16, 256


def _on_likely_states(form: Form) -> Callable[[Problem, Times, Tolerance], Solution]:
    return functools.partial(likely.inverted, form)


def block_work(form: Form, problem: Problem, tolerance: Tolerance) -> float:
    """The nanoseconds that one time takes at least, on the likely states."""
    return laplace.BLOCK * form.work(len(likely.states(problem, tolerance)[0]), _TYPICAL_POINTS)


by_slabs = _on_likely_states(kernels.SLABS)


def _doubling_form(problem: Problem) -> Form:
    return kernels.RICCATI if known(problem.is_plain) else kernels.SLABS


def _by_doubling(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    is_plain, states = problem.is_plain, problem.states

    def from_empty(problem: Problem) -> Solution:
        return likely.inverted(kernels.RICCATI, problem, times & is_plain, tolerance)

    if known(is_plain) is None and states <= _FEW_STATES:
        return by_slabs(problem, times, tolerance)
    if known(is_plain) is None and states > _MOST_TRACED_STATES:
        return from_empty(problem)  # any other case is then NaN
    flags = backend(is_plain).broadcast_to(is_plain, times.shape)
    return either(flags, from_empty, lambda p: by_slabs(p, times & ~is_plain, tolerance), problem)


def _can_double(problem: Problem, tolerance: Tolerance, is_seen: bool) -> Any:
    if not is_seen:
        return np.bool_(problem.states <= _MOST_TRACED_STATES)
    return np.bool_(block_work(_doubling_form(problem), problem, tolerance) < _LAST_RESORT_WORK)


def _by_modes(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    return Inverted(kernels.on_off(problem), problem.t, times, tolerance)


def _fractions(form: Form, under_a_trace: bool) -> Attempt:
    def beats_doubling(problem: Problem, tolerance: Tolerance, is_seen: bool) -> Any:
        if not is_seen:
            return np.bool_(under_a_trace and problem.states > _MOST_TRACED_STATES)
        own, other = (block_work(f, problem, tolerance) for f in (form, _doubling_form(problem)))
        return np.bool_(own < other)

    return Attempt(_on_likely_states(form), beats_doubling)


_MODES = Attempt(_by_modes)
_FRACTIONS = _fractions(kernels.FRACTIONS, True)
_FINE_FRACTIONS = _fractions(kernels.FINE_FRACTIONS, False)
_DOUBLING = Attempt(_by_doubling, _can_double)


class _Forms(Retried):
    """Only doubling splits the law by state, and the general sum over modes has few moments."""

    def joint_sf(self, x: Points) -> Estimate:
        return _by_doubling(self.problem, self.times, self.tolerance).joint_sf(x)

    def moment(self, order: int) -> Estimate:
        if order == 1 or _MODES not in self.attempts or kernels.is_simple(self.problem):
            return super().moment(order)
        others = _in_order(self.problem, self.tolerance, has_modes=False)
        return Retried.of(others, self.problem, self.times, self.tolerance).moment(order)


def _takes_closed_form(problem: Problem) -> bool:
    """For a few sources, only (58) is quicker to compile than doubling is to run."""
    if problem.states > _FEW_STATES or not problem.has_closed_form:
        return problem.has_closed_form
    return not is_tracing() and problem.is_known and kernels.is_simple(problem)


def _rivals(problem: Problem, has_modes: bool) -> dict[Attempt, float]:
    """The forms that may come first, and the nanoseconds of a node on all the states."""
    works = {_MODES: kernels.on_off(problem).work(_TYPICAL_POINTS)} if has_modes else {}
    if problem.has_one_edge:
        works[_FRACTIONS] = kernels.FRACTIONS.work(problem.states, _TYPICAL_POINTS)
        works[_FINE_FRACTIONS] = works[_FRACTIONS]  # it follows at once
    if not has_modes:
        works[_DOUBLING] = _doubling_form(problem).work(problem.states, _TYPICAL_POINTS)
    return works


def node_work(problem: Problem) -> float:
    """About the nanoseconds that one node of the fastest form takes."""
    return min(_rivals(problem, _takes_closed_form(problem)).values())


def _in_order(problem: Problem, tolerance: Tolerance, has_modes: bool) -> list[Attempt]:
    works = _rivals(problem, has_modes)
    quick = sorted(works, key=works.__getitem__)
    # The likely states may be so few that doubling wins after all.
    if quick[0] is _DOUBLING or not (has_modes or _FRACTIONS.is_worth(problem, tolerance, True)):
        return [_DOUBLING]
    return [*(form for form in quick if form is not _DOUBLING), _DOUBLING]


def transform(problem: Problem, times: Times, tolerance: Tolerance) -> Solution:
    """The fastest form of the transform that serves the model, and the others where it fails."""
    attempts = _in_order(problem, tolerance, _takes_closed_form(problem))
    if attempts == [_DOUBLING]:
        return _by_doubling(problem, times, tolerance)
    return _Forms.of(attempts, problem, times, tolerance)
