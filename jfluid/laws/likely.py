"""Inverting a transform on only the states that the chain is at all likely to see."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfluid.laws.kernels import Form, Problem
from jfluid.methods import pruning
from jfluid.methods.combined import Delegating, Question
from jfluid.methods.inversion import Inverted
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.models.generator import without_diagonal
from jfluid.numerics import mmatrix
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import static
from jfluid.numerics.tracing import as_constant, is_traced, known, plain, visible

_PRUNE_FROM, _MOST_INVERTED = 32, 3000  # states


@as_constant
@jax.jit
def _visits(rates: Array, start: Array, horizon: Array) -> Array:
    """A bound on the expected visits to each state by the horizon, from the resolvent."""
    killing = jnp.full(len(start), 1 / horizon)
    return np.e * (start @ mmatrix.inverse(rates, killing)) * (rates.sum(1) + killing)


def _visits_in_a_row(
    birth: np.ndarray, death: np.ndarray, start: np.ndarray, horizon: float
) -> np.ndarray:
    """The same for a birth and death chain, in O(states), and with no subtraction."""
    pivots, reaching, killed, mass = [], [], 0.0, 0.0
    for up, down, chance in zip(birth.tolist(), death.tolist(), start.tolist(), strict=True):
        killing = 1 / horizon + down * killed
        pivots.append(up + killing)
        reaching.append(chance + mass)
        killed, mass = killing / pivots[-1], reaching[-1] * up / pivots[-1]
    time, falling = np.zeros(len(start)), 0.0
    for i in reversed(range(len(start))):
        time[i] = (reaching[i] + falling) / pivots[i]
        falling = time[i] * death[i]
    return np.e * time * (birth + death + 1 / horizon)


def states(problem: Problem, tolerance: Tolerance) -> tuple[np.ndarray, float]:
    """The states worth keeping, and the chance of seeing any other."""
    source, start, everything = (
        problem.source,
        problem.start.distribution,
        np.arange(problem.states),
    )
    horizon = float(np.max(visible(problem.t))) if problem.is_known else 0.0
    if problem.states < _PRUNE_FROM or not horizon > 0 or known(start) is None:
        return everything, 0.0
    start = visible(start) + pruning.NUDGE * is_traced(start)
    if (rates := source._birth_and_death()) is not None:
        birth, death = map(visible, rates)
        nudge = is_traced(rates) * pruning.NUDGE * (birth + death).max()
        birth, death = (
            birth + nudge * (everything < everything[-1]),
            death + nudge * (everything > 0),
        )
        visits = _visits_in_a_row(birth, death, start, horizon)
    elif is_traced(source.generator) or problem.states > _MOST_INVERTED:
        return everything, 0.0  # a jump to any state has a derivative
    else:
        visits = np.asarray(_visits(without_diagonal(source.generator), start, horizon))
    return pruning.likely_states(visits, tolerance.atol / 4)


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
    return _Pruned(inner, kept, np.asarray(dropped), problem.states)
