"""The transient law of any finite chain, from any level, in any buffer, and first passages.

The starting level cuts the buffer into two slabs. The start flows out from between them to the
two ends, where the waiting chain of `finite_buffer.py`, now killed at rate s, sends it back in.
An end that absorbs gives a first passage. An unlimited buffer is cut where it cannot be reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.methods import finite_buffer, riccati, slabs
from jfluid.methods.kernel import Kernel, Levels, Node, Noisy, Quantity, Steps
from jfluid.methods.riccati import Slab, Vector
from jfluid.methods.slabs import Medium, Range
from jfluid.numerics.mmatrix import inverse
from jfluid.numerics.precision import ROUNDOFF

_HORIZONS = 6  # aliasing sees 3t and 5t


class Flow(NamedTuple):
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
) -> Flow:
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
    rates, leaving = finite_buffer.waiting_chain(stuck, whole.passage)
    arriving = released @ jnp.where(crossing, inner.passage, 0)
    waiting = arriving @ inverse(rates, medium.s + leaving @ whole.killed)
    outside = waiting @ leaving
    between = released + outside @ middle
    entering = jnp.stack([jnp.where(up, outside, between), jnp.where(up, between, outside)])
    return Flow(waiting, entering, spans)


def work(states: int, points: int) -> float:
    """About how many nanoseconds one node takes."""
    return 2e5 + 80 * states**3 + 80 * states**2 * (points + 60)


class SlabKernel(Kernel):
    """Doubling of slabs at a complex s."""

    generator: Float[Array, "states states"]
    rates: Float[Array, " states"]

    def _heights(self, t: Float[Array, ""]) -> Float[Array, " 2"]:
        _, net, _, level, buffer = self.start
        reach = lax.stop_gradient(_HORIZONS * t * jnp.maximum(net.max(), 0))
        return jnp.stack([level, jnp.where(buffer - level <= reach, buffer - level, reach)])

    def at(self, s: Node, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Noisy:
        alpha, net, _, level, buffer = self.start
        medium, heights, up = Medium(self.generator, s, net), self._heights(t), net > 0
        if quantity == "arriving":
            value = alpha @ inverse(self.generator + 0 * s, s + 0 * net) @ self.rates
            return value.reshape(1, 1), 64 * ROUNDOFF * jnp.abs(value).reshape(1, 1)
        groups = quantity if isinstance(quantity, int) else "state" if quantity == "joint" else 0
        waiting, entering, spans = flow(medium, alpha, heights, jnp.zeros_like(up), groups)
        bottom, top = jnp.where(up, 0, waiting), jnp.where(up, waiting, 0)
        totals = jnp.einsum("js,jsg->jg", entering, spans.time)
        if isinstance(quantity, int):
            inside = totals[0, -1] + slabs.raised(totals[1], level)[-1]
            value = (inside + heights.sum() ** quantity * top.sum()).reshape(1, 1)
        elif quantity == "full":
            value = finite_buffer.full(medium, waiting, alpha * (level >= buffer)).reshape(1, 1)
        elif quantity == "lost":
            value = (top @ net).reshape(1, 1)
        else:
            if quantity != "joint":
                bottom, top = bottom.sum(), top.sum()
            is_low, inside = (x < level)[:, None], jnp.where(x < 0, 0, x)
            fits = jnp.stack([inside < level, (inside >= level) & (inside - level < heights[1])])
            offsets = jnp.where(fits, jnp.stack([inside, inside - level]), 0)
            reading = lax.map(lambda part: slabs.read(up, *part), (spans, entering, offsets))
            if quantity == "pdf":
                value = jnp.where(is_low, *reading.density)
            elif quantity == "cdf":
                value = bottom + jnp.where(is_low, reading.below[0], totals[0] + reading.below[1])
            else:
                value = top + jnp.where(is_low, reading.above[0] + totals[1], reading.above[1])
                value = jnp.where(x[:, None] < 0, bottom + totals.sum(0) + top, value)
        return value, _noise(s, value, slabs.coarseness(medium, heights.max()))

    def steps(self, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Steps | None:
        """A path on which the chain never jumps crosses each level at a fixed time."""
        alpha, net, exits, level, buffer = self.start
        free = level + t * net
        if quantity in ("sf", "cdf"):
            goal, sign = x[:, None], jnp.sign(net) * (1 if quantity == "sf" else -1)
            passed = (free > goal) == (net > 0)
        elif quantity in ("full", "lost"):
            goal = jnp.where(buffer < jnp.inf, buffer, level).reshape(1, 1)
            sign, passed = (net > 0) * (net if quantity == "lost" else 1), free >= goal
        else:
            return None
        time = (goal - level) / jnp.where(net == 0, 1, net)
        crosses = (time > 0) & (net != 0)
        time = jnp.where(crosses, time, 0)
        return Steps(crosses * sign * alpha * jnp.exp(-exits * time), time, exits, passed)

    def numbers(self, points: int) -> int:
        return 3 * (slabs.MOST_LEVELS + 10) * len(self.generator) ** 2 + 16 * points * len(
            self.rates
        )

    def work(self, points: int) -> float:
        return work(len(self.generator), points)


def _noise(s: Node, value: Array, coarseness: Float[Array, ""]) -> Array:
    """A typical error. The inversion adds up hundreds of them, as if all had one sign."""
    size = jnp.abs(value)
    depth = jnp.abs(jnp.log(jnp.clip(size * jnp.abs(s), 1e-20, 1.0)))
    return size * (4 + depth) * (8 * ROUNDOFF + coarseness / 12)


class PassageKernel(SlabKernel):
    """The time at which the content first reaches `to`. `start.buffer` is the other end."""

    to: Float[Array, ""]

    def _masses(self, s: Array, reach: Array) -> tuple[Array, Array, Array, Array]:
        """The transforms of the mass absorbed, the rest and that at the top; the coarseness."""
        alpha, net, _, level, buffer = self.start
        rising, medium = self.to > level, Medium(self.generator, s, net)
        room = jnp.where(buffer - level <= reach, buffer - level, reach)
        heights = jnp.where(
            rising, jnp.stack([level, self.to - level]), jnp.stack([level - self.to, room])
        )
        absorbing = medium.up == rising
        waiting, entering, spans = flow(medium, alpha, heights, absorbing)
        rest = jnp.where(absorbing, 0, waiting).sum() + (entering * spans.time[..., 0]).sum()
        top = jnp.where(medium.up & ~rising & (room < buffer - level), waiting, 0).sum()
        return (
            jnp.where(absorbing, waiting, 0).sum(),
            rest,
            top,
            slabs.coarseness(medium, heights.max()),
        )

    def at(self, s: Node, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Noisy:
        reach = lax.stop_gradient(_HORIZONS * t * jnp.maximum(self.start.net.max(), 0))
        absorbed, rest, _, coarseness = self._masses(s, reach)
        value = {"cdf": absorbed, "sf": rest, "pdf": s * absorbed}[str(quantity)]
        noise = _noise(s, value, coarseness)
        if quantity == "pdf":
            size, time = self.direct()
            value -= size @ jnp.exp(-s * time)
        return value.reshape(1, 1), noise.reshape(1, 1)

    def direct(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """The chance of getting there without a jump, and the time that this takes."""
        alpha, net, exits, level, _ = self.start
        time = (self.to - level) / jnp.where(net == 0, 1, net)
        arrives = (time > 0) & (net != 0)
        time = jnp.where(arrives, time, 0)
        return arrives * alpha * jnp.exp(-exits * time), time

    def steps(self, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Steps | None:
        if quantity != "cdf":  # taking steps out of the sf would leave something that can rise
            return None
        size, time = self.direct()
        return Steps(size[None], time[None], jnp.zeros_like(time), t >= time[None])

    def in_the_end(self, order: int) -> tuple[Float[Array, ""], Float[Array, ""], Array]:
        """E[T^order], P(T < ∞) and P(T = ∞), from the transforms next to s = 0."""
        _, net, exits, level, _ = self.start
        pace = lax.stop_gradient(jnp.where(exits.max() > 0, exits.max(), 1.0))
        tiny, reach = 1e-120 * pace, lax.stop_gradient(2.0**34 * jnp.abs(net).max() / pace + level)
        absorbed, rest, top, _ = self._masses(tiny, reach)
        never = jnp.where(tiny * rest > 1e-40, tiny * rest, 0.0)

        def derivative(s: Array, times: int) -> Array:
            if not times:
                return self._masses(s, reach)[1]
            return -jax.jvp(lambda s: derivative(s, times - 1), (s,), (jnp.ones(()),))[1]

        moment = rest if order == 1 else order * derivative(tiny, order - 1)
        # At a load of 1, the content wanders as far up as the buffer is cut.
        return (
            jnp.where((never > 0) | (top * pace > 1e-30), jnp.inf, moment),
            tiny * absorbed,
            never,
        )
