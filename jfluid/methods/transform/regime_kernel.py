"""Transient laws and first passages with regimes or noise: `core/regimes.py` at a complex s."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import ByState, Number
from jfluid.methods.core import regimes
from jfluid.methods.core.effort import Effort
from jfluid.methods.core.occupation import BOTTOM, TOP, Occupation
from jfluid.methods.core.regime_paths import RegimeStart
from jfluid.methods.core.slabs import Columns
from jfluid.methods.transform.kernel import AtNode, Jumps, Kernel, Levels, Node, Time, Transformable
from jfluid.methods.transform.passage_kernel import Masses, PassageKernel
from jfluid.methods.transform.slab_kernel import rounding_of


def _columns_for(quantity: Transformable) -> Columns:
    """How the slabs must tally time for this quantity."""
    if isinstance(quantity, int):
        return quantity
    return "state" if quantity in ("joint", "flow", "arriving", "capacity") else 0


class RegimeKernel(Kernel):
    """The starting level is one more boundary."""

    start: RegimeStart

    def _occupation(self, s: Array, low: Number, high: Number, columns: Columns = 0) -> Occupation:
        """Between two ends."""
        table = self.start.table
        level = self.start.level
        stack = regimes.stack_between(table, s, jnp.reshape(level, 1), low, high)
        # A start on a threshold has two boundaries at its level. Only the threshold's own knows
        # whether a state of net rate 0 rises from there.
        here = table.at(level)
        on_highest = (table.net()[here] == 0) | self._starts_upward()
        boundary = 1 + jnp.where(on_highest, table.above(level), here)
        first = (jnp.arange(len(stack.edges))[:, None] == boundary) * self.start.distribution
        absorbs = self._absorbs(stack.edges)
        doubled = stack.doubled(columns)
        return Occupation(stack, doubled, regimes.boundary_flows(stack, doubled, first, absorbs))

    def _starts_upward(self) -> bool:
        return False

    def _absorbs(self, edges: Float[Array, " boundaries"]) -> Bool[Array, " boundaries"] | None:
        return None

    def at(self, s: Node, quantity: Transformable, x: Levels, t: Time) -> AtNode:
        start = self.start
        occupation = self._occupation(s, jnp.zeros(()), start.buffer, _columns_for(quantity))
        match quantity:
            case int():
                value = occupation.moment()
            case "arriving":
                value = occupation.mean_of(start.table.rates)
            case "capacity":
                value = occupation.mean_of(start.table.capacities)
            case "lost":
                value = occupation.spilled(TOP)
            case "idle":
                value = occupation.spilled(BOTTOM)
            case "full":
                value = occupation.full(start.distribution * (start.level >= start.buffer))
            case _:
                value = occupation.at(quantity, x)
        value = jnp.atleast_2d(value)
        return AtNode(value, rounding_of(s, value, occupation.discretization_error()))

    def jumps(self, quantity: Transformable, x: Levels, t: Time) -> Jumps | None:
        """A path on which the chain never jumps crosses each level at a fixed time."""
        start = self.start
        is_tail = quantity in ("sf", "cdf")
        if is_tail:
            goal = x
        elif quantity in ("full", "lost"):
            goal = jnp.where(start.buffer < jnp.inf, start.buffer, start.level).reshape(1)
        elif quantity == "idle":
            goal = jnp.zeros(1)
        else:
            return None
        leg = start.leg(start.level, goal)
        regime = start.table.above(goal)
        net = start.table.net()[regime]

        if is_tail:  # a path that stops at x never gets above it
            goes_on = (net > 0) & (goal < start.buffer)[:, None]
            change = jnp.where(leg.rises, goes_on, -1.0) * (1 if quantity == "sf" else -1)
        elif quantity == "full":  # a noisy path does not stay at the top
            change = jnp.where(leg.variance == 0, 1.0, 0.0)
        else:
            change = jnp.maximum(net, 0) if quantity == "lost" else jnp.abs(net)
        is_sharp = leg.is_sharp(t)
        return Jumps(
            size=jnp.where(is_sharp, change * start.distribution * jnp.exp(-leg.jumps), 0),
            time=jnp.where(is_sharp, leg.time, 0),
            decay=start.exits[regime],
            has_passed=leg.has_passed(t, counts_on_arrival=not is_tail),
        )

    def effort(self, points: int) -> Effort:
        table = self.start.table
        count, states = table.rates.shape
        return regimes.effort(count + 1, states * (1 + (table.variance is not None)), points)


class RegimePassageKernel(PassageKernel, RegimeKernel):
    """The goal is an end, which absorbs."""

    start: RegimeStart

    def _starts_upward(self) -> bool:
        return self.leaves_first

    def _absorbs(self, edges: Float[Array, " boundaries"]) -> Bool[Array, " boundaries"]:
        return (edges == self.goal) | (self.avoided is not None and edges == self.avoided)

    def masses(self, s: Array, reach: Number) -> Masses:
        start = self.start
        is_up = self.goal > start.level
        top = start.buffer
        if not jnp.iscomplexobj(s):  # with so little killing, a slab with no top may never close
            cut = jnp.max(start.table.thresholds, initial=0) + start.level + reach
            top = jnp.where(top <= cut, top, cut)
        other_end = jnp.where(is_up, 0, top) if self.avoided is None else self.avoided
        low = jnp.where(is_up, other_end, self.goal)
        high = jnp.where(is_up, self.goal, other_end)
        occupation = self._occupation(s, low, high)
        flows = occupation.flows
        is_goal = occupation.stack.edges == self.goal
        held = jnp.where(is_goal, 0, flows.absorbed).sum() / s
        return Masses(
            absorbed=jnp.where(is_goal, flows.absorbed, 0).sum() / s,
            on_the_way=flows.waiting.sum() + occupation.inside().sum() + held,
            at_cut=jnp.where(~is_up & (top < start.buffer), flows.visits[TOP].sum(), 0),
            discretization_error=occupation.discretization_error(),
        )

    def atoms(self) -> tuple[ByState, ByState]:
        start = self.start
        time = start.arrivals(self.goal)
        no_jump = jnp.exp(-start.leg(start.level, self.goal).jumps)
        return (time > 0) * start.distribution * no_jump, time

    def jumps(self, quantity: Transformable, x: Levels, t: Time) -> Jumps | None:
        if quantity != "cdf":
            return None
        leg = self.start.leg(self.start.level, self.goal[None])
        is_sharp = leg.is_sharp(t)
        size = jnp.where(is_sharp, self.start.distribution * jnp.exp(-leg.jumps), 0)
        return Jumps(size, jnp.where(is_sharp, leg.time, 0), 0 * size[0], t >= leg.time)
