"""Which method answers for a finite chain at each time, and what to try when it misses."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jfluid.laws import forms, kernels
from jfluid.laws.kernels import Problem
from jfluid.methods import uniformization
from jfluid.methods.combined import either
from jfluid.methods.on_demand import by_recurrence
from jfluid.methods.options import Recurrence
from jfluid.methods.retrying import Attempt, Retried, Times
from jfluid.methods.solution import Solution, Tolerance
from jfluid.numerics import laplace, poisson
from jfluid.numerics.tracing import backend, constant, known, visible
from jfluid.support import limits

_CELL_WORK = 4.0  # nanoseconds for each state, triangle and squared row of the recurrence
_FREE_WORK = 2e7  # a recurrence this short always wins, for its bound and its exact jumps
_RESCUE_WORK = 2e11  # the most that a second method may cost
_ROUGH_JUMPS = 12.0  # until every state has had this many jumps, the law has kinks


def _recurrence(
    problem: Problem, times: Times | None, tolerance: Tolerance, options: Any = None
) -> Solution:
    """The recurrence, with the other times set to 0."""
    t = problem.t if times is None else backend(times, problem.t).where(times, problem.t, 0.0)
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
    inversions = blocks * laplace.BLOCK * forms.node_work(problem)
    later = np.append(np.cumsum(inversions[order][::-1])[::-1], 0)
    totals = np.append(0, np.maximum(work[order] - _FREE_WORK, 0)) + later
    count = len(totals) - 1 - np.argmin(totals[::-1])
    last = t[order][count - 1] if count else 0.0
    # Time 0 is free for either method, and is not worth compiling a second one for.
    return (t <= last) & (last > 0 or count == len(t))


def _can_recur(problem: Problem, tolerance: Tolerance, is_seen: bool) -> Any:
    return (_recurrence_work(problem, tolerance) < _RESCUE_WORK) & is_seen


def _can_stack(problem: Problem, tolerance: Tolerance, is_seen: bool) -> Any:
    """Slabs lose fewer digits than the Riccati equation, which serves a plain start first."""
    applies = is_seen and problem.is_plain
    return np.bool_(applies and forms.block_work(kernels.SLABS, problem, tolerance) < _RESCUE_WORK)


def solve(problem: Problem, times: Times, tolerance: Tolerance, method: Any) -> Solution:
    """The law at the given times, by the method asked for, or else by the cheapest."""
    if isinstance(method, Recurrence):
        # `times` is traced if any rate is, and would hide the length of the series.
        return _recurrence(problem, None, tolerance, method)
    build = _split if method is None else forms.transform
    if not problem.is_known:  # only a concrete cost can call for a second try
        return build(problem, times, tolerance)
    rescues = [Attempt(_recurrence, _can_recur)] * (method is None)
    attempts = [Attempt(build), *rescues, Attempt(forms.by_slabs, _can_stack)]
    return Retried.of(attempts, problem, times, tolerance)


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
        lambda problem: forms.transform(problem, ~short & times, tolerance),
        problem,
    )
