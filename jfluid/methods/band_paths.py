"""The paths that are known before a queue with regimes or noise is solved."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Flags, Number, Reals
from jfluid.jaxtools.records import Record
from jfluid.jaxtools.tracing import backend, constant, plain
from jfluid.models.bands import Bands

_SHARP = 3e-3  # noise may blur an arrival by this share
_CLEAR = 9.0  # and t must lie this many blurs off


class Leg(NamedTuple):
    """The way from one level to another in each state, if the chain does not jump."""

    time: Float[AnyArray, "*b states"]  # inf if the state leads elsewhere
    jumps: Float[AnyArray, "*b states"]  # expected on the way
    blur: Float[AnyArray, "*b states"]  # the variance of the time
    rises: Bool[AnyArray, "*b states"]

    def then(self, other: "Leg") -> "Leg":
        """With a last axis for the state of the second leg."""
        pairs = zip(self[:3], other[:3], strict=True)
        time, jumps, blur = (a[..., None] + b[..., None, :] for a, b in pairs)
        return Leg(time, jumps, blur, other.rises[..., None, :])

    def is_sharp(self, t: Number) -> Flags:
        """Whether, seen from t, the arrival is as good as at one moment."""
        time = backend(self).where(self.time < np.inf, self.time, 0)
        is_faint = (self.blur < (_SHARP * time) ** 2) & (_CLEAR**2 * self.blur < (t - time) ** 2)
        return (time > 0) & ((self.blur == 0) | is_faint)

    def has_passed(self, t: Number, counts_on_arrival: bool) -> Flags:
        """A path that has just risen to x is not yet above it."""
        return (t > self.time) | ((t == self.time) & (counts_on_arrival | ~self.rises))


class BandStart(Record):
    """What `Start` is to a plain queue."""

    distribution: ByState
    bands: Bands
    level: Number

    @property
    def buffer(self) -> Number:
        return self.bands.buffer

    @property
    def exits(self) -> Float[AnyArray, "bands states"]:
        return -plain(self.bands.generators).diagonal(0, 1, 2)

    @property
    def variance(self) -> ByState:
        given = self.bands.variance
        return np.zeros(len(self.distribution)) if given is None else plain(given)

    def _widths(self, low: Reals, high: Reals) -> Float[AnyArray, "*b bands"]:
        """How much of each band lies between two levels."""
        xp, edges = backend(self, low, high), self.bands.edges()
        low, high = (xp.asarray(plain(a))[..., None] for a in (low, high))
        top = xp.where(high <= edges[1:], high, edges[1:])
        bottom = xp.where(low >= edges[:-1], low, edges[:-1])
        return xp.where(top > bottom, top - bottom, 0)

    def leg(self, start: Reals, goal: Reals) -> Leg:
        xp, net = backend(self, start, goal), self.bands.net()
        start, goal = xp.broadcast_arrays(plain(start), plain(goal))
        rises = (goal > start)[..., None]
        widths = self._widths(
            xp.where(goal > start, start, goal), xp.where(goal > start, goal, start)
        )[..., None]
        speed = xp.where(rises[..., None], net, -net)
        is_blocked = ((widths > 0) & (speed <= 0)).any(-2) | (goal == start)[..., None]
        is_blocked |= rises & (start > 0)[..., None] & (xp.asarray(net)[self.bands.at(start)] < 0)
        slowness = xp.where(speed > 0, 1 / xp.where(speed > 0, speed, 1), 0)
        time, jumps, blur = (
            (widths * slowness * each).sum(-2)
            for each in (1, self.exits, constant(self.variance * slowness**2))
        )
        return Leg(xp.where(is_blocked, np.inf, time), jumps, blur, rises & ~is_blocked)

    def _moved(self, speed: Float[AnyArray, "bands paths"], t: Reals, sign: int) -> Reals:
        """Where paths get to, up or down, at a speed for each band."""
        xp, edges, level = backend(self, speed, t), self.bands.edges()[::sign], plain(self.level)
        ends = xp.where(sign * edges >= sign * level, edges, level)[:, None]
        widths, speed = abs(ends[1:] - ends[:-1]), speed[::sign]
        moves = (speed > 0) & (widths < np.inf)
        each = xp.where(
            moves,
            xp.where(moves, widths, 0) / xp.where(moves, speed, 1),
            xp.where(widths > 0, np.inf, 0),
        )
        entry = xp.concatenate([0 * speed[:1], each[:-1].cumsum(0)])
        is_in = plain(t)[..., None, None] >= entry
        free = ends[:-1] + sign * xp.maximum(speed, 0) * (
            plain(t)[..., None, None] - xp.where(is_in, entry, 0)
        )
        reached = xp.where(is_in, xp.where(sign * free < sign * ends[1:], free, ends[1:]), level)
        return reached.max(-2) if sign > 0 else reached.min(-2)

    def positions(self, t: Reals) -> Float[AnyArray, "*t states+2"]:
        """The content at t if the chain has not jumped; then the least and the most it can be."""
        xp, net = backend(self, t), self.bands.net()
        up, down = (
            self._moved(xp.column_stack([v, v.max(1)]), t, sign)
            for sign, v in ((1, net), (-1, -net))
        )
        own = xp.where(down < plain(self.level), down, up)[..., :-1]
        is_noisy = ((constant(self.variance) > 0).any() & (constant(t) > 0))[..., None]
        bounds = (
            xp.where(is_noisy, 0, down[..., -1:]),
            xp.where(is_noisy, plain(self.buffer), up[..., -1:]),
        )
        return xp.concatenate([own, *bounds], -1)

    def is_just_missed(self, goal: Reals, t: Reals, direction: int) -> Flags:
        """Whether the goal is as far as any path goes by t, and none that does is a likely one."""
        xp, positions = backend(self, goal, t), self.positions(t)
        edge = positions[..., -1 if direction > 0 else -2]
        is_moving = (edge[..., None] != self.bands.edges()).all(-1) & (edge != self.level)
        is_elsewhere = ((positions[..., :-2] == edge[..., None]) * self.distribution).sum(-1) == 0
        # With regimes the fastest path may change its state, but only at fixed times or by waiting.
        return is_moving & is_elsewhere & xp.isclose(goal, edge, 1e-15, 0)

    def arrivals(self, goal: Number) -> ByState:
        """The time to reach the goal without a jump, or 0 if that is not a fixed time."""
        time, _, blur, _ = self.leg(self.level, goal)
        return backend(time).where((time < np.inf) & (blur == 0), time, 0)

    def earliest(self, goal: Number) -> Number:
        """The least time to reach the goal."""
        xp, level, goal = backend(self, goal), plain(self.level), plain(goal)
        widths = self._widths(xp.minimum(level, goal), xp.maximum(level, goal))
        speed = (xp.sign(goal - level) * self.bands.net()).max(1)
        time = xp.where(
            speed > 0, widths / xp.where(speed > 0, speed, 1), xp.where(widths > 0, np.inf, 0)
        ).sum()
        return xp.where((constant(self.variance) > 0).any(), 0.0, time)

    def reach(self, t: Reals) -> Reals:
        """About the most that the content rises by t."""
        xp = backend(self, t)
        return plain(t) * xp.maximum(self.bands.net().max(), 0) + xp.sqrt(
            constant(self.variance).max() * constant(t)
        )
