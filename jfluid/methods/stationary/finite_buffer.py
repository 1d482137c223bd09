"""The stationary law with a finite buffer, at any load.

A draining state waits at 0 and a filling one at the top. Watched only while it waits, the queue
is a Markov chain on the states: it jumps within a sign, or jumps to the other sign and passes
through the slab [0, buffer]. That chain's equilibrium gives the masses at both ends, and with
them the flow into the slab.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jfluid.methods import slabs
from jfluid.methods.riccati import Matrix, Vector
from jfluid.methods.slabs import Medium, Range
from jfluid.methods.solution import Estimate, Points, Solution, rounded
from jfluid.numerics import mmatrix
from jfluid.numerics.precision import ROUNDOFF
from jfluid.numerics.products import product


def waiting_chain(medium: Medium, passage: Matrix) -> tuple[Matrix, Matrix]:
    """The rates of the chain at the two ends, and the rates at which it leaves them."""
    same = medium.up[:, None] == medium.up
    leaving = jnp.where(same, 0, medium.rates)
    return jnp.where(same, medium.rates, 0) + product(leaving, passage), leaving


def full(medium: Medium, waiting: Vector, starting_full: Vector) -> Inexact[Array, ""]:
    """The mass at the top: the filling states there, and the zero-rate states that follow them."""
    top, level = jnp.where(medium.up, waiting, 0), medium.net == 0
    among = jnp.where(level[:, None] & level, medium.rates, 0)
    leak = jnp.where(level, jnp.where(level, 0, medium.rates).sum(1) + medium.s, 1)
    entering = jnp.where(level, top @ medium.rates + starting_full, 0)
    return top.sum() + (entering @ mmatrix.inverse(among, leak)).sum()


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
        condition += slabs.coarseness(medium, self.buffer) / ROUNDOFF / 8
        return rounded(value[None], jax.lax.stop_gradient(condition))

    def _read(self, x: Points, span: Range) -> slabs.Reading:
        within = jnp.where(x[0] < self.buffer, jnp.where(x[0] < 0, 0, x[0]), 0)
        return slabs.read(self.medium.up, span, self.entering, within)

    def _ends(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        up = self.medium.up
        return jnp.where(up, 0, self.waiting), jnp.where(up, self.waiting, 0)

    @jax.jit
    def sf(self, x: Points) -> Estimate:
        value = self._read(x, self.span).above[:, 0] + self._ends()[1].sum()
        return self._estimate(jnp.where(x[0] < self.buffer, value, 0))

    @jax.jit
    def cdf(self, x: Points) -> Estimate:
        value = self._read(x, self.span).below[:, 0] + self._ends()[0].sum()
        return self._estimate(jnp.where(x[0] < self.buffer, value, 1))

    @jax.jit
    def pdf(self, x: Points) -> Estimate:
        density = self._read(x, self.span).density[:, 0]
        return self._estimate(jnp.where(x[0] < self.buffer, density, 0))

    @jax.jit
    def joint_sf(self, x: Points) -> Estimate:
        span = slabs.build(self.medium, self.buffer, "state")
        value = jnp.where(self.buffer > x.T, self._read(x, span).above + self._ends()[1], 0)
        return self._estimate(jnp.where(x.T < 0, self.pi, value))

    @functools.partial(jax.jit, static_argnums=1)
    def moment(self, order: int) -> Estimate:
        inside = self.entering @ slabs.build(self.medium, self.buffer, order).time[:, -1]
        return self._estimate(inside + self.buffer**order * self._ends()[1].sum())

    @jax.jit
    def p_full(self) -> Estimate:
        mass = full(self.medium, self.waiting, jnp.zeros_like(self.waiting))
        return self._estimate(jnp.where(self.buffer > 0, mass, 1.0))

    @jax.jit
    def loss(self) -> Estimate:
        arriving = self.pi @ self.input_rates
        return self._estimate(
            self._ends()[1] @ self.medium.net / jnp.where(arriving > 0, arriving, 1)
        )

    def scale(self) -> Float[Array, " 1"]:
        return jnp.where(self.buffer > 0, self.buffer, 1.0)[None]

    def top(self) -> Float[Array, " 1"]:
        return self.buffer[None]

    def jumps(self) -> Float[Array, "1 2"]:
        return jnp.append(0.0, self.buffer)[None]


@jax.jit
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
