"""The stationary law with a finite buffer, at any load.

The equilibrium of the chain at the two ends (`ends.py`) gives the masses there, and with them the
flow into the slab between them.
"""

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import backend, constant, plain
from jfluid.methods import slabs
from jfluid.methods.ends import full, waiting_chain
from jfluid.methods.problem import Job, Problem
from jfluid.methods.slabs import Medium, Range
from jfluid.methods.solution import Estimate, Points, Solution, rounded
from jfluid.models.system import System
from jfluid.numerics import mmatrix


class FiniteBuffer(Solution):
    """The masses at the ends, and the slab between them."""

    medium: Medium
    input_rates: Float[Array, " states"]
    pi: Float[Array, " states"]
    buffer: Float[Array, ""]
    span: Range
    waiting: Float[Array, " states"]
    entering: Float[Array, " states"]

    def _estimate(self, value: Array) -> Estimate:
        medium, speed = self.medium, self.pi @ jnp.abs(self.medium.net)
        # Near a load of 1, rounding grows with the jumps that it takes to cross the buffer.
        crossing = self.buffer * (self.pi @ medium.exits()) / (speed + 1e-300)
        condition = jnp.minimum(crossing, speed / (jnp.abs(self.pi @ medium.net) + 1e-300))
        condition = condition + slabs.coarseness(medium, self.buffer) / ROUNDOFF / 8
        return rounded(value[None], lax.stop_gradient(condition))

    def _read(self, x: Points, span: Range) -> slabs.Reading:
        within = jnp.where(x[0] < self.buffer, jnp.where(x[0] < 0, 0, x[0]), 0)
        return slabs.read(self.medium.up, span, self.entering, within)

    def _ends(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        up = self.medium.up
        return jnp.where(up, 0, self.waiting), jnp.where(up, self.waiting, 0)

    @compiled(numpy=True)
    def sf(self, x: Points) -> Estimate:
        value = self._read(x, self.span).above[:, 0] + self._ends()[1].sum()
        return self._estimate(jnp.where(x[0] < self.buffer, value, 0))

    @compiled(numpy=True)
    def cdf(self, x: Points) -> Estimate:
        value = self._read(x, self.span).below[:, 0] + self._ends()[0].sum()
        return self._estimate(jnp.where(x[0] < self.buffer, value, 1))

    @compiled(numpy=True)
    def pdf(self, x: Points) -> Estimate:
        density = self._read(x, self.span).density[:, 0]
        return self._estimate(jnp.where(x[0] < self.buffer, density, 0))

    @compiled(numpy=True)
    def joint_sf(self, x: Points) -> Estimate:
        span = slabs.build(self.medium, self.buffer, "state")
        value = jnp.where(self.buffer > x.T, self._read(x, span).above + self._ends()[1], 0)
        return self._estimate(jnp.where(x.T < 0, self.pi, value))

    @compiled(static=["order"], numpy=True)
    def moment(self, order: int) -> Estimate:
        inside = self.entering @ slabs.build(self.medium, self.buffer, order).time[:, -1]
        return self._estimate(inside + self.buffer**order * self._ends()[1].sum())

    @compiled(numpy=True)
    def p_full(self) -> Estimate:
        mass = full(self.medium, self.waiting, jnp.zeros_like(self.waiting))
        return self._estimate(jnp.where(self.buffer > 0, mass, 1.0))

    @compiled(numpy=True)
    def loss(self) -> Estimate:
        arriving = self.pi @ self.input_rates
        return self._estimate(
            self._ends()[1] @ self.medium.net / jnp.where(arriving > 0, arriving, 1)
        )

    @compiled(numpy=True)
    def shortfall(self) -> Estimate:
        capacity = self.pi @ (self.input_rates - self.medium.net)
        idle = -self._ends()[0] @ self.medium.net
        return self._estimate(idle / jnp.where(capacity > 0, capacity, 1))


@compiled(numpy=True)
def content(
    generator: Float[Array, "states states"],
    pi: Float[Array, " states"],
    input_rates: Float[Array, " states"],
    net: Float[Array, " states"],
    buffer: Float[Array, ""],
) -> FiniteBuffer:
    """The law of the content."""
    medium = Medium(mmatrix.with_restarts(generator), jnp.array(0.0), net)
    span = slabs.build(medium, buffer)
    rates, leaving = waiting_chain(medium, span.whole.passage)
    waiting = mmatrix.equilibrium(rates)
    entering = waiting @ leaving
    total = 1 + entering @ span.time[:, 0]
    return FiniteBuffer(medium, input_rates, pi, buffer, span, waiting / total, entering / total)


def limit_of(system: System) -> Number:
    """The buffer, with a harmless stand-in where a batch has an unlimited one."""
    return backend(system.buffer).where(constant(system.buffer) < np.inf, plain(system.buffer), 1.0)


def solve(problem: Problem, job: Job) -> FiniteBuffer:
    """The law of the content."""
    system, chain = problem.system, problem.system.chain()
    inputs = chain.generator(), chain.equilibrium(), chain.rates()
    return content(*inputs, system.net(), limit_of(system))
