"""Inverting a transform on only the states that the chain is at all likely to see."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jfluid.laws.kernels import Form, Problem
from jfluid.methods import visits
from jfluid.methods.combined import Delegating, Question
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.methods.transform.inversion import Inverted
from jfluid.models.generator import without_diagonal
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import is_traced, known, plain, visible

_PRUNE_FROM, _MOST_INVERTED = 32, 3000  # states


def states(problem: Problem, tolerance: Tolerance) -> tuple[np.ndarray, float]:
    """The states worth keeping, and the chance of seeing any other."""
    source, start = problem.source, problem.start.distribution
    everything = np.arange(problem.states)
    horizon = float(np.max(visible(problem.t))) if problem.is_known else 0.0
    if problem.states < _PRUNE_FROM or not horizon > 0 or known(start) is None:
        return everything, 0.0
    start = visible(start) + visits.NUDGE * is_traced(start)
    if source._is_birth_death:
        rates = source._birth_and_death()
        birth, death = map(visible, rates)
        nudge = is_traced(rates) * visits.NUDGE * (birth + death).max()
        birth = np.append(birth[:-1] + nudge, 0)
        death = np.append(0, death[1:] + nudge)
        expected = visits.by_fraction(birth, death, start, horizon)
    elif is_traced(source.generator) or problem.states > _MOST_INVERTED:
        return everything, 0.0  # a jump to any state has a derivative
    else:
        expected = visits.by_resolvent(without_diagonal(source.generator), start, horizon)
    return visits.likely_states(np.asarray(expected), tolerance.atol / 4)


class _Pruned(Delegating):
    """A solution on the likely states."""

    inner: Solution
    kept: AnyArray
    dropped: Float[AnyArray, ""]
    whole: Problem

    def _describe(self, question: Question) -> Any:
        return question(self.inner)

    def _estimate(self, question: Question) -> Estimate:
        value, error = question(self.inner)
        return Estimate(value, plain(error) + self.dropped)

    def top(self) -> Float[AnyArray, " times"]:
        return self.whole.start.positions(self.whole.t).max(1)

    def joint_sf(self, x: Points) -> Estimate:
        zeros = jnp.zeros((*x.shape, self.whole.states))
        value, error = (zeros.at[..., self.kept].set(a) for a in self.inner.joint_sf(x))
        return Estimate(value, error + self.dropped)


def inverted(form: Form, problem: Problem, times: Any, tolerance: Tolerance) -> Solution:
    """Invert a transform on the states that the chain may see."""
    start, (kept, dropped) = problem.start, states(problem, tolerance)
    if len(kept) == problem.states:
        return Inverted(form.make(start, problem.source), problem.t, times, tolerance)
    source = problem.source._among(kept)
    start = start._replace(
        distribution=start.distribution[kept], net=start.net[kept], exits=source._links().out.sum(0)
    )
    tolerance = tolerance._replace(atol=tolerance.atol / 2)
    inner = Inverted(form.make(start, source), problem.t, times, tolerance)
    return _Pruned(inner, kept, np.asarray(dropped), problem)
