"""First passages: the slabs of `slab_kernel.py`, with one end that absorbs."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import constant, is_varied
from jfluid.methods import slabs
from jfluid.methods.paths import Start
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance, rounded, unless
from jfluid.methods.transform import corners
from jfluid.methods.transform.inversion import at_times, require_room, typical_seconds
from jfluid.methods.transform.kernel import Jumps, Kernel, Levels, Node, Noisy, Transformed
from jfluid.methods.transform.onset import FromOnset
from jfluid.methods.transform.slab_kernel import HORIZONS, SlabKernel, flow, noise_of
from jfluid.numerics.filters import Corners


class Reaching(Kernel):
    """The time at which the content first reaches `to`. `start.buffer` is the other end."""

    to: Float[Array, ""]

    @abc.abstractmethod
    def _masses(self, s: Array, reach: Array) -> tuple[Array, Array, Array, Array]:
        """The transforms of the mass absorbed, the rest and that at the top; the coarseness.

        An unlimited buffer may be cut at the `reach` above the start.
        """

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        absorbed, rest, _, coarseness = self._masses(
            s, lax.stop_gradient(self.start.reach(HORIZONS * t))
        )
        value = {"cdf": absorbed, "sf": rest, "pdf": s * absorbed, "flow": -s * absorbed}[
            str(quantity)
        ]
        noise = noise_of(s, value, coarseness)
        if quantity == "pdf":
            size, time = self.direct()
            value -= size @ jnp.exp(-s * time)
        return value.reshape(1, 1), noise.reshape(1, 1)

    def corners(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Corners:
        return corners.nearest(self.start, self.to + 0 * x, t, True, quantity == "pdf")

    def falls(self, quantity: Transformed) -> bool:
        return quantity == "sf"

    @abc.abstractmethod
    def direct(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """The chance of getting there without a jump, and the time that this takes."""

    def in_the_end(self, order: int) -> tuple[Float[Array, ""], Float[Array, ""], Array]:
        """E[T^order], P(T < ∞) and P(T = ∞), from the transforms next to s = 0."""
        exits, level = self.start.exits, self.start.level
        pace = lax.stop_gradient(jnp.where(exits.max() > 0, exits.max(), 1.0))
        tiny, reach = 1e-120 * pace, lax.stop_gradient(2.0**34 * self.start.reach(1 / pace) + level)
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


class PassageKernel(Reaching, SlabKernel):
    """By two slabs, which meet at the start."""

    start: Start

    def direct(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        alpha, _, exits, _, _ = self.start
        time = self.start.arrivals(self.to)
        return (time > 0) * alpha * jnp.exp(-exits * time), time

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        if quantity != "cdf":  # taking steps out of the sf would leave something that can rise
            return None
        size, time = self.direct()
        return Jumps(size[None], time[None], jnp.zeros_like(time), t >= time[None])

    def goal(self, quantity: Transformed, x: Levels) -> Float[Array, ""]:
        return self.to

    def starts_above(self, x: Levels) -> Bool[Array, "points 1"]:
        return jnp.ones((1, 1), bool)

    def _masses(self, s: Array, reach: Array) -> tuple[Array, Array, Array, Array]:
        alpha, _, _, level, buffer = self.start
        rising, medium = self.to > level, self._medium(s)
        room = jnp.where(buffer - level <= reach, buffer - level, reach)
        heights = jnp.where(
            rising, jnp.stack([level, self.to - level]), jnp.stack([level - self.to, room])
        )
        absorbing = medium.up == rising
        waiting, entering, spans = flow(medium, alpha, heights, absorbing)
        rest = jnp.where(absorbing, 0, waiting).sum() + (entering * spans.time[..., 0]).sum()
        top = jnp.where(medium.up & ~rising & (room < buffer - level), waiting, 0).sum()
        absorbed = jnp.where(absorbing, waiting, 0).sum()
        return absorbed, rest, top, slabs.coarseness(medium, heights.max())


def _seconds(law: "Passage", x: Points | int = 1, *_: object, **__: object) -> float:
    """Padding repeats the last time, which then costs nothing."""
    return typical_seconds(law.kernel, np.unique(constant(x)), 1)


class Passage(Solution):
    """The law of a first passage time. Its points are times."""

    kernel: Reaching
    tolerance: Tolerance = static()
    from_onset: bool = static(default=False)

    def _invert(self, quantity: str, t: Points, before: float, after: float) -> Estimate:
        distance = self.kernel.to - self.kernel.start.level
        early = t[0] < self.kernel.start.earliest(self.kernel.to)
        if quantity != "pdf":
            for direction in 1, -1:
                early |= self.kernel.start.is_just_missed(self.kernel.to, t[0], direction)
        certain = early | (distance == 0)
        # Padding repeats the last time. Where no derivative is at stake, its answer is copied.
        fresh = jnp.append(True, t[0, 1:] != t[0, :-1]) | is_varied(t)
        points = jnp.zeros((t.shape[1], 1)), (fresh & ~certain)[:, None]
        kernel: Kernel = self.kernel
        if self.from_onset and isinstance(kernel, SlabKernel):
            kernel = FromOnset(kernel.start, kernel)
        estimate = at_times(kernel, quantity, self.tolerance, t[0], *points)
        origin = lax.cummax(jnp.where(fresh, jnp.arange(len(fresh)), 0))
        answer = jnp.where(distance == 0, after, before)
        return unless(certain[None], answer, Estimate(*(a[None, origin, 0, 0] for a in estimate)))

    @compiled(seconds=_seconds)
    def sf(self, x: Points) -> Estimate:
        return self._invert("sf", x, 1.0, 0.0)

    @compiled(seconds=_seconds)
    def cdf(self, x: Points) -> Estimate:
        return self._invert("cdf", x, 0.0, 1.0)

    @compiled(seconds=_seconds)
    def pdf(self, x: Points) -> Estimate:
        return self._invert("pdf", x, 0.0, 0.0)

    @compiled(static=["order", "which"], seconds=_seconds)
    def _in_the_end(self, order: int, which: int) -> Estimate:
        require_room(self.kernel, 1)
        at_once = self.kernel.to == self.kernel.start.level
        value = jnp.where(at_once, float(which == 1), self.kernel.in_the_end(order)[which])
        return rounded(value[None], jnp.array(1e4))

    def moment(self, order: int) -> Estimate:
        return self._in_the_end(order, 0)

    def ever(self) -> Estimate:
        return self._in_the_end(1, 1)

    def never(self) -> Estimate:
        return self._in_the_end(1, 2)

    @compiled(seconds=_seconds)
    def scale(self) -> Float[Array, " 1"]:
        mean = self.moment(1).value
        typical = self.kernel.direct()[1].max() + 1 / (self.kernel.start.exits.max() + 1e-100)
        return lax.stop_gradient(jnp.where((mean > 0) & (mean < jnp.inf), mean, typical))


def solve(problem: Problem, job: Job, from_onset: bool = False) -> Passage:
    """The law of the time to reach the problem's goal."""
    chain = problem.system.chain()
    kernel = PassageKernel(problem.plain_start, chain.generator(), chain.rates(), problem.goal)
    return Passage(kernel, job.tolerance, from_onset)
