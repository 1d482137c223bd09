"""The transform of a first passage time: a queue in which one end, the goal, absorbs."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.arrays import ByState, Flags, Number
from jfluid.jaxtools.records import static
from jfluid.methods.core import slabs
from jfluid.methods.core.effort import Effort
from jfluid.methods.core.paths import Start
from jfluid.methods.transform import breakpoints, slab_kernel, slab_pair
from jfluid.methods.transform.kernel import AtNode, Jumps, Kernel, Levels, Node, Time, Transformable
from jfluid.methods.transform.slab_kernel import HORIZONS, SlabKernel, rounding_of, two_slabs
from jfluid.numerics.filters import Breakpoints


class Masses(NamedTuple):
    """The transforms of some probabilities. T is the time of the passage."""

    absorbed: Inexact[Array, ""]  # P(T <= t)
    on_the_way: Inexact[Array, ""]  # P(T > t)
    at_cut: Inexact[Array, ""]  # of being at the top of a buffer that was cut short
    discretization_error: Float[Array, ""]


class InTheEnd(NamedTuple):
    moment: Float[Array, ""]  # E[T^k]
    ever: Float[Array, ""]  # P(T < ∞)
    never: Float[Array, ""]  # P(T = ∞)


class PassageKernel(Kernel):
    """The time at which the content first reaches the goal. Its quantities need no level x."""

    goal: Number
    # The other end absorbs too. A path that it holds never arrives.
    avoided: Number | None = dataclasses.field(default=None, kw_only=True)
    leaves_first: bool = static(default=False, kw_only=True)  # it starts at the goal, and rises

    @property
    def takes_no_time(self) -> Flags:
        return (self.goal == self.start.level) & (not self.leaves_first)

    @abc.abstractmethod
    def masses(self, s: Array, reach: Number) -> Masses:
        """At a real or a complex s. An unlimited buffer may be cut at `reach` above the start."""

    @abc.abstractmethod
    def atoms(self) -> tuple[ByState, ByState]:
        """Return the chance of getting there without a jump from each state, and that time."""

    def at(self, s: Node, quantity: Transformable, x: Levels, t: Time) -> AtNode:
        masses = self.masses(s, lax.stop_gradient(self.start.reach(HORIZONS * t)))
        match quantity:
            case "cdf":
                value = masses.absorbed
            case "sf":
                value = masses.on_the_way
            case "pdf":
                value = s * masses.absorbed
            case "flow":  # the rate of change of P(T > t)
                value = -s * masses.absorbed
            case _:
                raise NotImplementedError(f"A first passage has no {quantity!r}.")
        rounding = rounding_of(s, value, masses.discretization_error)
        if quantity == "pdf":  # a density leaves out the atoms
            chances, times = self.atoms()
            value -= jnp.exp(-s * times) @ chances
        return AtNode(value.reshape(1, 1), rounding.reshape(1, 1))

    def breakpoints(self, quantity: Transformable, x: Levels, t: Time) -> Breakpoints:
        return breakpoints.nearest(
            self.start,
            0 * x + self.goal,
            t,
            counts_on_arrival=True,
            jumps_at_kinks=quantity == "pdf",
        )

    def falls(self, quantity: Transformable) -> bool:
        return quantity == "sf"

    def in_the_end(self, order: int) -> InTheEnd:
        """From the transforms next to s = 0, where s F(s) is the limit of f(t)."""
        fastest = self.start.exits.max()
        rate = lax.stop_gradient(jnp.where(fastest > 0, fastest, 1.0))
        s = 1e-120 * rate
        reach = lax.stop_gradient(2.0**34 * self.start.reach(1 / rate) + self.start.level)
        masses = self.masses(s, reach)
        never = jnp.where(s * masses.on_the_way > 1e-40, s * masses.on_the_way, 0.0)

        def integral(s: Array, power: int) -> Array:
            """∫ t^power P(T > t) e^{−st} dt, by as many derivatives of the transform."""
            if not power:
                return self.masses(s, reach).on_the_way
            return -jax.jvp(lambda s: integral(s, power - 1), (s,), (jnp.ones(()),))[1]

        moment = masses.on_the_way if order == 1 else order * integral(s, order - 1)
        # At a load of 1, the content wanders as far up as the buffer is cut, and the mean is inf.
        is_infinite = (never > 0) | (masses.at_cut * rate > 1e-30)
        return InTheEnd(jnp.where(is_infinite, jnp.inf, moment), s * masses.absorbed, never)


class SlabPassageKernel(PassageKernel, SlabKernel):
    """By the two slabs of `slab_kernel.py`, which meet at the start.

    A level that is to be avoided must be the end of the buffer on its side.
    """

    start: Start

    def masses(self, s: Array, reach: Number) -> Masses:
        level = self.start.level
        to_top = self.start.buffer - level
        room = jnp.where((to_top <= reach) | (self.avoided is not None), to_top, reach)
        is_up = self.goal > level
        if_up = jnp.stack([level, self.goal - level])
        heights = jnp.where(is_up, if_up, jnp.stack([level - self.goal, room]))

        dynamics = self._dynamics(s)
        at_goal = dynamics.up == is_up  # the states that wait at the goal's end
        absorbs = at_goal | (self.avoided is not None)
        if jnp.iscomplexobj(s):
            both, time, _ = slab_pair.build(dynamics, heights).both
            error = jnp.zeros(())
        else:  # next to s = 0, nothing may be subtracted
            both, time, *_ = lax.map(lambda height: slabs.build(dynamics, height), heights)
            error = slabs.discretization_error(dynamics, heights.max())
        waiting, entering = two_slabs(dynamics, self.start.distribution, both, absorbs)
        return Masses(
            absorbed=jnp.where(at_goal, waiting, 0).sum(),
            on_the_way=jnp.where(at_goal, 0, waiting).sum() + (entering * time[..., 0]).sum(),
            at_cut=jnp.where(dynamics.up & ~is_up & (room < to_top), waiting, 0).sum(),
            discretization_error=error,
        )

    def effort(self, points: int) -> Effort:
        states = len(self.generator)
        at_real_s = slab_kernel.effort_with_all_sizes(states, points)
        return slab_kernel.effort(states, points)._replace(numbers=at_real_s.numbers)

    def atoms(self) -> tuple[ByState, ByState]:
        time = self.start.arrivals(self.goal)
        return (time > 0) * self.start.distribution * jnp.exp(-self.start.exits * time), time

    def jumps(self, quantity: Transformable, x: Levels, t: Time) -> Jumps | None:
        if quantity != "cdf":  # taking steps out of the sf would leave something that can rise
            return None
        chance, time = self.atoms()
        return Jumps(chance[None], time[None], jnp.zeros_like(time), t >= time[None])

    def level_to_reach(self, quantity: Transformable, x: Levels) -> Number:
        return self.goal

    def starts_above(self, x: Levels) -> Bool[Array, "points 1"]:
        """P(T > 0) is 1."""
        return jnp.ones((1, 1), bool)
