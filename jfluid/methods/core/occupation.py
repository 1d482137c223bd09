"""Where a queue with regimes or noise spends its time, given the flows of `regimes.py`.

In the long run, such a time is a probability. From a start, it is the Laplace transform of one.
"""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Inexact

from jfluid.jaxtools.arrays import AnyArray, ByState
from jfluid.jaxtools.either import jnp, lax, vmap
from jfluid.methods.core import ends, slabs
from jfluid.methods.core.regimes import BoundaryFlows, SlabStack
from jfluid.methods.core.slabs import Columns, DoubledSlab, Dynamics

BOTTOM = 0
TOP = -1


class Occupation(NamedTuple):
    stack: SlabStack
    doubled: DoubledSlab  # with a first axis for the slabs
    flows: BoundaryFlows

    def with_columns(self, columns: Columns) -> "Occupation":
        """The same, with time tallied in other columns. The slabs are built again."""
        return self._replace(doubled=self.stack.doubled(columns))

    def top_dynamics(self) -> Dynamics:
        return jax.tree.map(lambda a: a[TOP], self.stack.phases.dynamics)

    def inside(self) -> Inexact[Array, "slabs columns"]:
        """The time spent in each slab."""
        return (self.flows.entering[..., None] * self.doubled.time).sum(1)

    def _by_state(self, by_phase: Inexact[Array, "*b phases"]) -> Inexact[Array, "*b states"]:
        states = self.stack.table.rates.shape[1]
        return by_phase.reshape(*by_phase.shape[:-1], -1, states).sum(-2)

    def at(self, quantity: str, x: Float[AnyArray, " points"]) -> Inexact[Array, "points columns"]:
        """The quantity "sf", "cdf" or "pdf"; or "joint", if there is a column for each state."""
        edges = self.stack.edges[:, None]
        heights = x - edges[:-1]  # on (slabs, points)
        is_under_slab = heights < 0
        is_beyond_open_slab = (edges[1:] == jnp.inf) & (heights >= self.doubled.thickness[:, None])
        is_over_slab = (x >= edges[1:]) | is_beyond_open_slab
        is_outside = is_under_slab | is_over_slab
        up = self.stack.phases.dynamics.up
        each_slab = up, self.doubled, self.flows.entering, jnp.where(is_outside, 0, heights)
        reading = lax.map(lambda slab: slabs.read(*slab), each_slab)
        if quantity == "pdf":
            return jnp.where(is_outside[..., None], 0, reading.density).sum(0)

        # A slab counts whole, not at all, or on one side of x.
        if quantity == "cdf":
            counts_whole = is_over_slab
            part = reading.below
            boundary_counts = ~(x < edges)
        else:
            counts_whole = is_under_slab
            part = reading.above
            boundary_counts = x < edges
        part = jnp.where(is_outside[..., None], 0, part)
        in_slabs = jnp.where(counts_whole[..., None], self.inside()[:, None], part).sum(0)

        waiting = jnp.where(edges < jnp.inf, self.flows.waiting, 0)
        if quantity != "joint":
            waiting = waiting.sum(1, keepdims=True)
        value = in_slabs + jnp.where(boundary_counts[..., None], waiting[:, None], 0).sum(0)
        return self._by_state(value) if quantity == "joint" else value

    def moment(self) -> Inexact[Array, ""]:
        """The moment whose order is the highest power of the level among the columns."""
        edges = jnp.where(self.stack.edges < jnp.inf, self.stack.edges, 0)
        inside = self.inside()
        order = inside.shape[1] - 1
        in_slabs = vmap(slabs.raised)(inside, edges[:-1])[:, order].sum()
        return in_slabs + edges**order @ self.flows.waiting.sum(1)

    def mean_of(self, rates: Float[AnyArray, "regimes states"]) -> Inexact[Array, ""]:
        """The mean of a rate that depends on the regime. There must be a column for each state."""
        table = self.stack.table
        edges = self.stack.edges
        below = table.at(edges)
        above = table.above(edges)
        # A threshold that holds the content mixes its two regimes, so that the net rate is 0.
        push = table.net()[below]
        pull = table.net()[above]
        is_held = (push > 0) & (pull <= 0) & (edges > 0)[:, None]
        share_above = jnp.where(is_held, push / jnp.where(is_held, push - pull, 1), 0)
        # A full buffer's own regime holds alone, unless it would drain.
        share_above = jnp.where(self.stack.is_full[:, None] & (pull >= 0), 1, share_above)
        mixed = rates[below] + share_above * (rates[above] - rates[below])

        in_slabs = (self._by_state(self.inside()) * rates[self.stack.regime]).sum()
        return in_slabs + (self._by_state(self.flows.waiting) * mixed).sum()

    def full(self, starting_full: ByState) -> Inexact[Array, ""]:
        """The time spent with a full buffer."""
        dynamics = self.top_dynamics()
        starting_full = jnp.pad(starting_full, (0, len(dynamics.net) - len(starting_full)))
        mass = ends.mass_at_top(dynamics, self.flows.waiting[TOP], starting_full)
        mass = jnp.where(self.stack.holds_still, self._waiting_at(TOP).sum(), mass)
        return jnp.where(self.stack.edges[TOP] < jnp.inf, mass, 0)

    def _waiting_at(self, end: int) -> Inexact[Array, " phases"]:
        """Several boundaries may lie at the top."""
        if end == BOTTOM:
            return self.flows.waiting[end]
        return jnp.where(self.stack.is_full[:, None], self.flows.waiting, 0).sum(0)

    def spilled(self, end: int) -> Inexact[Array, ""]:
        """The fluid that is lost at the `TOP`, or the capacity that idles at the `BOTTOM`."""
        table, edges, _, phases, _ = self.stack
        outward = 1 if end == TOP else -1
        push = outward * table.net()[table.holding(edges[end])]
        flow = self._by_state(self._waiting_at(end)) @ jnp.where(push > 0, push, 0)
        if table.variance is not None:
            # An end reflects Brownian motion at the rate σ² / 2 times the density there. Each
            # phase's density is its flow over its speed.
            is_noisy = phases.is_noisy[end]
            speed = outward * jnp.where(is_noisy, phases.dynamics.net[end], 1)
            outward_flow = jnp.where(speed > 0, self.flows.visits[end], -self.flows.entering[end])
            density = self._by_state(outward_flow / speed * is_noisy)
            flow = flow + density @ table.variance / 2
        return jnp.where(edges[end] < jnp.inf, flow, 0)

    def discretization_error(self) -> Float[Array, ""]:
        """The largest among the slabs."""
        most = self.stack.most_doublings
        of_one = functools.partial(slabs.discretization_error, most_doublings=most)
        return vmap(of_one)(self.stack.phases.dynamics, self.doubled.thickness).max()
