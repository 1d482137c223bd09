"""The transform, counted from the earliest time at which a level can be reached.

With d the fastest net rate towards x, nothing happens at x before t₀ = (x − level) / d. Just after
that, a probability is too small to be read beside a kink. The transform of the same function of
t − t₀ is e^{st₀} times as large, and slabs give it directly: they kill a path at the rate
s (1 − net / d) in place of s. The tail at x then follows from the flow across x.

Each point needs its own nodes, so this is slow. It may take many of them, to part two close kinks.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.paths import Start
from jfluid.methods.transform import slab_kernel
from jfluid.methods.transform.kernel import (
    Effort,
    Jumps,
    Kernel,
    Levels,
    Node,
    Noisy,
    PlainKernel,
    Transformed,
)
from jfluid.methods.transform.slab_kernel import SlabKernel
from jfluid.models.chain import Chain
from jfluid.numerics.filters import Corners


class FromOnset(PlainKernel):
    """Slabs, or a passage through them, for one point at a time."""

    most_points, most_blocks = 1, 1040

    slabs: SlabKernel
    t: Number = 0.0
    delay: Number = 0.0  # t₀

    def aimed(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> tuple[Kernel, Array]:
        if quantity in ("arriving", "capacity"):
            return self.slabs, t
        distance, net = self.slabs.goal(quantity, x) - self.start.level, self.start.net
        fastest = jnp.where(distance < 0, net.min(), net.max())
        is_passed = (distance * fastest > 0) & (jnp.abs(distance) < t * jnp.abs(fastest))
        slowness = jnp.where(is_passed, 1 / jnp.where(is_passed, fastest, 1), 0)
        delay = jnp.where(is_passed, distance, 0) / jnp.where(is_passed, fastest, 1)
        slabs = dataclasses.replace(self.slabs, slowness=slowness)
        return FromOnset(self.start, slabs, t, delay), jnp.maximum(t - delay, ROUNDOFF * t)

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        if quantity not in ("sf", "cdf"):
            return self.slabs.at(s, quantity, x, self.t)
        flow, noise = self.slabs.at(s, "flow", x, self.t)
        is_above = self.slabs.starts_above(x)
        first, flow = (is_above, flow) if quantity == "sf" else (~is_above, -flow)
        return (first + flow) / s, (noise + 4 * ROUNDOFF * first) / jnp.abs(s)

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        jumps = self.slabs.jumps(quantity, x, self.t)
        return jumps and jumps._replace(time=jnp.maximum(jumps.time - self.delay, 0))

    def corners(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Corners:
        return self.slabs.corners(quantity, x, self.t)

    def effort(self, points: int) -> Effort:
        return self.slabs.effort(points)


def effort(states: int, points: int) -> Effort:
    each = slab_kernel.effort(states, 1)
    return Effort(2 * points * each.nanoseconds, each.numbers)


def kernel(start: Start, chain: Chain) -> FromOnset:
    return FromOnset(start, slab_kernel.kernel(start, chain))
