"""Which states a chain is at all likely to see.

If the chain is stopped when it enters a dropped state, the error of any probability is at most
the expected number of visits to those states. Stepping the chain counts them closely, at a cost
that grows with the time. The resolvent bounds them for any time.
"""

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByState
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.tracing import as_constant, bucket
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import mmatrix

NUDGE = 1e-9
"""Pruning must spare what a derivative needs, so it plans with each parameter this larger."""


@as_constant
@compiled(numpy=True)
def by_resolvent(rates: Float[Array, "states states"], start: ByState, horizon: float) -> ByState:
    """A bound on the expected visits to each state by the horizon, from the resolvent."""
    killing = jnp.full(len(start), 1 / horizon)
    return np.e * (start @ mmatrix.inverse(rates, killing)) * (rates.sum(1) + killing)


def by_fraction(birth: ByState, death: ByState, start: ByState, horizon: float) -> ByState:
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


@as_constant
@compiled(numpy=True)
def by_steps(chain: Uniformized, start: ByState, steps: int) -> ByState:
    """The expected visits to each state in so many steps."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        law, total = carry
        return chain.step(law), total + law

    return lax.fori_loop(0, steps, step, (start, jnp.zeros_like(start)))[1]


def likely_states(expected_visits: ByState, budget: float) -> tuple[np.ndarray, float]:
    """The states to keep, and the expected visits to all the others."""
    order = np.argsort(expected_visits)
    dropped = np.cumsum(np.append(0.0, expected_visits[order]))
    kept = min(bucket(max(int((dropped > budget).sum()), 1), 4), len(order))
    return np.sort(order[len(order) - kept :]), float(dropped[len(order) - kept])
