"""Inverting a transform on only the states that the chain is at all likely to see."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfluid.laws.kernels import Maker, Problem
from jfluid.methods import pruning
from jfluid.methods.combined import Delegating, Question
from jfluid.methods.inversion import Inverted
from jfluid.methods.kernel import Start
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.models.generator import with_diagonal, without_diagonal
from jfluid.numerics import mmatrix
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import static
from jfluid.numerics.tracing import as_constant, is_traced, known, plain, visible

_PRUNE_FROM, _PRUNE_UP_TO = 32, 3000  # states


@as_constant
@jax.jit
def _visits(rates: Array, start: Array, horizon: Array) -> Array:
    """A bound on the expected visits to each state by the horizon, from the resolvent."""
    killing = jnp.full(len(start), 1 / horizon)
    return np.e * (start @ mmatrix.inverse(rates, killing)) * (rates.sum(1) + killing)


def states(problem: Problem, tolerance: Tolerance) -> tuple[np.ndarray, float]:
    """The states worth keeping, and the chance of seeing any other."""
    everything = np.arange(problem.states)
    distribution, horizon = (
        problem.start.distribution,
        np.max(visible(problem.t)) if problem.is_known else 0,
    )
    if (
        not _PRUNE_FROM <= len(everything) <= _PRUNE_UP_TO
        or not horizon > 0
        or known(distribution) is None
    ):
        return everything, 0.0
    generator = problem.source.generator
    rates = without_diagonal(visible(generator))
    if is_traced(generator):
        if not problem.source._is_birth_death:  # a jump to any state has a derivative
            return everything, 0.0
        rates = rates + pruning.NUDGE * rates.max() * (
            np.eye(len(rates), k=1) + np.eye(len(rates), k=-1)
        )
    start = visible(distribution) + pruning.NUDGE * is_traced(distribution)
    return pruning.likely_states(np.asarray(_visits(rates, start, horizon)), tolerance.atol / 4)


class _Pruned(Delegating):
    """A solution on the likely states."""

    inner: Solution
    kept: AnyArray
    dropped: Float[AnyArray, ""]
    size: int = static()

    def _describe(self, question: Question) -> Any:
        return question(self.inner)

    def _estimate(self, question: Question) -> Estimate:
        value, error = question(self.inner)
        return Estimate(value, plain(error) + self.dropped)

    def joint_sf(self, x: Points) -> Estimate:
        zeros = jnp.zeros((*x.shape, self.size))
        value, error = (zeros.at[..., self.kept].set(a) for a in self.inner.joint_sf(x))
        return Estimate(value, error + self.dropped)


def inverted(make: Maker, problem: Problem, times: Any, tolerance: Tolerance) -> Solution:
    """Invert a kernel on the states that the chain may see."""
    start, generator, rates = problem.start, problem.source.generator, problem.source.rates
    kept, dropped = states(problem, tolerance)
    if len(kept) == len(rates):
        return Inverted(make(start, generator, rates), problem.t, times, tolerance)
    jumps = without_diagonal(generator)[np.ix_(kept, kept)]
    start = Start(
        start.distribution[kept], start.net[kept], jumps.sum(1), start.level, start.buffer
    )
    kernel = make(start, with_diagonal(jumps), plain(rates)[kept])
    inner = Inverted(kernel, problem.t, times, tolerance._replace(atol=tolerance.atol / 2))
    return _Pruned(inner, kept, np.asarray(dropped), len(rates))
