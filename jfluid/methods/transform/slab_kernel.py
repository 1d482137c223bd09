"""The transient law of any finite chain, from any level, in any buffer.

The starting level cuts the buffer into two slabs. The start flows out from between them to the
two ends, where the waiting chain of `ends.py`, now killed at rate s, sends it back in.
An unlimited buffer is cut where it cannot be reached.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods import ends, riccati, slabs
from jfluid.methods.paths import Start
from jfluid.methods.riccati import Slab, Vector
from jfluid.methods.slabs import Medium, Range
from jfluid.methods.transform.kernel import (
    Effort,
    Jumps,
    Levels,
    Node,
    Noisy,
    PlainKernel,
    Transformed,
)
from jfluid.models.chain import Chain
from jfluid.numerics.mmatrix import inverse

HORIZONS = 6  # only the aliasing sees the times beyond t


class Flows(NamedTuple):
    """The transforms of the mass at the ends, and of the flow into the lower and upper slab."""

    waiting: Vector
    entering: Inexact[Array, "2 states"]
    spans: Range


def flow(
    medium: Medium,
    start: Float[Array, " states"],
    heights: Float[Array, " 2"],
    absorbing: Bool[Array, " states"],
    groups: str | int = 0,
) -> Flows:
    """Solve for two slabs of these heights. An `absorbing` state stays at its end for good."""
    up, spans = medium.up, lax.map(lambda height: slabs.build(medium, height, groups), heights)

    def rows(first: Array) -> Slab:
        """The lower slab's rows for the states `first`, and the upper one's for the rest."""
        passage, killed = spans.whole
        return Slab(
            jnp.where(first[:, None], passage[0], passage[1]),
            jnp.where(first, killed[0], killed[1]),
        )

    inner, crossing = rows(~up), up[:, None] == up
    whole, middle = riccati.stack(up, rows(up), inner)
    released = start @ riccati.bounces(up, inner)
    stuck = medium._replace(rates=jnp.where(absorbing[:, None], 0, medium.rates))
    rates, leaving = ends.waiting_chain(stuck, whole.passage)
    arriving = released @ jnp.where(crossing, inner.passage, 0)
    waiting = arriving @ inverse(rates, medium.s + leaving @ whole.killed)
    outside = waiting @ leaving
    between = released + outside @ middle
    entering = jnp.stack([jnp.where(up, outside, between), jnp.where(up, between, outside)])
    return Flows(waiting, entering, spans)


def effort(states: int, points: int) -> Effort:
    work = 2e5 + 80 * states**3 + 80 * states**2 * (points + 60)
    return Effort(work, 3 * (slabs.MOST_DOUBLINGS + 10) * states**2 + 16 * points * states)


class SlabKernel(PlainKernel):
    """Doubling of slabs at a complex s."""

    generator: Float[Array, "states states"]
    rates: Float[Array, " states"]
    slowness: Float[Array, ""] | None = dataclasses.field(
        default=None, kw_only=True
    )  # see onset.py

    def goal(self, quantity: Transformed, x: Levels) -> Float[Array, ""]:
        """The level that a path must reach, to change the quantity at the first point."""
        return self.start.buffer if quantity in ("full", "lost") else x[0]

    def starts_above(self, x: Levels) -> Bool[Array, "points 1"]:
        return x[:, None] < self.start.level

    def _medium(self, s: Node) -> Medium:
        return Medium(self.generator, s, self.start.net, self.slowness)

    def _reach(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return lax.stop_gradient(self.start.reach(HORIZONS * t))

    def _heights(self, t: Float[Array, ""]) -> Float[Array, " 2"]:
        (*_, level, buffer), reach = self.start, self._reach(t)
        return jnp.stack([level, jnp.where(buffer - level <= reach, buffer - level, reach)])

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        alpha, net, _, level, buffer = self.start
        medium, heights, up = self._medium(s), self._heights(t), net > 0
        if quantity in ("arriving", "capacity"):
            rates = self.rates - net * (quantity == "capacity")
            value = alpha @ inverse(self.generator + 0 * s, s + 0 * net) @ rates
            return value.reshape(1, 1), 64 * ROUNDOFF * jnp.abs(value).reshape(1, 1)
        groups: str | int = quantity if isinstance(quantity, int) else 0
        groups = "state" if quantity in ("joint", "flow") else groups
        waiting, entering, spans = flow(medium, alpha, heights, jnp.zeros_like(up), groups)
        coarseness = slabs.coarseness(medium, heights.max())
        bottom, top = jnp.where(up, 0, waiting), jnp.where(up, waiting, 0)
        totals = jnp.einsum("js,jsg->jg", entering, spans.time)
        if isinstance(quantity, int):
            inside = totals[0, -1] + slabs.raised(totals[1], level)[-1]
            value = (inside + heights.sum() ** quantity * top.sum()).reshape(1, 1)
        elif quantity == "full":
            value = ends.full(medium, waiting, alpha * (level >= buffer)).reshape(1, 1)
        elif quantity in ("lost", "idle"):
            value = ((top if quantity == "lost" else -bottom) @ net).reshape(1, 1)
        else:
            if quantity != "joint":
                bottom, top = bottom.sum(), top.sum()
            is_low, inside = self.starts_above(x), jnp.where(x < 0, 0, x)
            fits = jnp.stack([inside < level, (inside >= level) & (inside - level < heights[1])])
            offsets = jnp.where(fits, jnp.stack([inside, inside - level]), 0)
            reading = lax.map(lambda part: slabs.read(up, *part), (spans, entering, offsets))
            if quantity == "flow":  # upward, across x
                each = jnp.where(is_low, *reading.density) * net
                noise = noise_of(s, jnp.abs(each).sum(1) / s, coarseness) * jnp.abs(s)
                return each.sum(1, keepdims=True), noise[:, None]
            if quantity == "pdf":
                value = jnp.where(is_low, *reading.density)
            elif quantity == "cdf":
                value = bottom + jnp.where(is_low, reading.below[0], totals[0] + reading.below[1])
            else:
                value = top + jnp.where(is_low, reading.above[0] + totals[1], reading.above[1])
                value = jnp.where(x[:, None] < 0, bottom + totals.sum(0) + top, value)
        return value, noise_of(s, value, coarseness)

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        """A path on which the chain never jumps crosses each level at a fixed time."""
        alpha, net, exits, level, buffer = self.start
        free = level + t * net
        if quantity in ("sf", "cdf"):
            goal, sign = x[:, None], jnp.sign(net) * (1 if quantity == "sf" else -1)
            passed = (free > goal) == (net > 0)
        elif quantity in ("full", "lost"):
            goal = jnp.where(buffer < jnp.inf, buffer, level).reshape(1, 1)
            sign, passed = (net > 0) * (net if quantity == "lost" else 1), free >= goal
        elif quantity == "idle":
            goal, sign, passed = jnp.zeros((1, 1)), -net * (net < 0), free[None] <= 0
        else:
            return None
        time = (goal - level) / jnp.where(net == 0, 1, net)
        crosses = (time > 0) & (net != 0)
        time = jnp.where(crosses, time, 0)
        return Jumps(crosses * sign * alpha * jnp.exp(-exits * time), time, exits, passed)

    def effort(self, points: int) -> Effort:
        return effort(len(self.generator), points)


def noise_of(s: Node, value: Array, coarseness: Float[Array, ""]) -> Array:
    """A typical error. The inversion adds up hundreds of them, as if all had one sign."""
    size = jnp.abs(value)
    depth = jnp.abs(jnp.log(jnp.clip(size * jnp.abs(s), 1e-20, 1.0)))
    return size * (4 + depth) * (8 * ROUNDOFF + coarseness / 12)


def kernel(start: Start, chain: Chain) -> SlabKernel:
    return SlabKernel(start, chain.generator(), chain.rates())
