"""In the long run, an unlimited buffer drains all that arrives. All other capacity is idle."""

import jax.numpy as jnp

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.problem import Problem
from jfluid.methods.solution import Estimate, Solution


class Balance(Solution):
    """It knows nothing but the shortfall."""

    load: Number
    capacity: Number

    def shortfall(self) -> Estimate:
        value = jnp.where(self.capacity > 0, 1 - self.load, 0)[None]
        return Estimate(value, jnp.full(1, 8 * ROUNDOFF) * (self.load > 0) * (self.load < 1))


def solve(problem: Problem) -> Balance:
    return Balance(problem.system.load(), problem.system.mean_capacity())
