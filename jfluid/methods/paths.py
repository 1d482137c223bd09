"""The paths that are known before a queue is solved: those on which the chain does not jump."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Flags, Number, Reals
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import backend, plain
from jfluid.methods.band_paths import BandStart


class Start(NamedTuple):
    """For a finite chain, with no regimes or noise."""

    distribution: ByState
    net: ByState
    exits: ByState
    level: Number
    buffer: Number

    def positions(self, t: Reals) -> Float[AnyArray, "*t states"]:
        """The content at t if the chain has not jumped."""
        free = plain(self.level) + plain(t)[..., None] * plain(self.net)
        return backend(free, self.buffer).clip(free, 0.0, plain(self.buffer))

    def is_just_missed(self, goal: Reals, t: Reals, direction: int) -> Flags:
        """Whether the goal is as far as the fastest states go by t, and the start is in none."""
        speed = direction * self.net
        is_elsewhere = (self.distribution * (speed == speed.max())).sum() == 0
        reach = t * speed.max()
        is_level = abs(goal - self.level - direction * reach) <= 4 * ROUNDOFF * (self.level + reach)
        return is_elsewhere & (reach > 0) & is_level

    def durations(self, distance: Reals) -> Float[AnyArray, "*distance states"]:
        """The time to go so far up without a jump, or inf from a state that leads elsewhere."""
        xp, net = backend(self.net, distance), plain(self.net)
        time = plain(distance)[..., None] / xp.where(net == 0, 1, net)
        return xp.where((time > 0) & (net != 0), time, np.inf)

    def arrivals(self, goal: Number) -> ByState:
        """The time to reach the goal without a jump, or 0 if that is not a fixed time."""
        time = self.durations(plain(goal) - plain(self.level))
        return backend(time).where(time < np.inf, time, 0)

    def earliest(self, goal: Number) -> Number:
        """The least time to reach the goal: 0 if it is the start, and inf if no path does."""
        xp, distance = backend(self.net, self.level, goal), plain(goal) - plain(self.level)
        speed = (xp.sign(distance) * plain(self.net)).max()
        time = abs(distance) / xp.where(speed > 0, speed, 1)
        return xp.where((speed > 0) | (distance == 0), time, np.inf)

    def reach(self, t: Reals) -> Reals:
        """About the most that the content can rise by t."""
        return plain(t) * backend(self.net).maximum(plain(self.net).max(), 0)


AnyStart = Start | BandStart
