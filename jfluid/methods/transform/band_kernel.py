"""Transient laws and first passages with regimes or noise: `methods/bands.py` at a complex s."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfluid.methods import bands
from jfluid.methods.band_paths import BandStart
from jfluid.methods.bands import Groups, Occupation
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Solution
from jfluid.methods.transform.inversion import Inverted
from jfluid.methods.transform.kernel import Effort, Jumps, Kernel, Levels, Node, Noisy, Transformed
from jfluid.methods.transform.passage import Passage, Reaching
from jfluid.methods.transform.slab_kernel import noise_of


class BandKernel(Kernel):
    """The starting level is one more site."""

    start: BandStart

    def _occupation(
        self, s: Array, ends: tuple[Array, Array], groups: Groups = 0, to: Array | None = None
    ) -> Occupation:
        start = self.start
        pile = bands.pile_of(start.bands, s, jnp.reshape(start.level, 1), *ends)
        # On a threshold, only the threshold's own site knows whether a rate of 0 rises.
        here, higher = start.bands.at(start.level), start.bands.above(start.level)
        site = 1 + jnp.where(start.bands.net()[here] == 0, higher, here)
        first = (jnp.arange(len(pile.edges))[:, None] == site) * start.distribution
        return bands.occupation(pile, groups, first, None if to is None else pile.edges == to)

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        start, groups = self.start, quantity if isinstance(quantity, int) else 0
        by_state = quantity in ("joint", "arriving", "capacity")
        found = self._occupation(s, (jnp.zeros(()), start.buffer), "state" if by_state else groups)
        if isinstance(quantity, int):
            value = found.moment()
        elif quantity in ("arriving", "capacity"):
            value = found.mean_of(
                start.bands.rates if quantity == "arriving" else start.bands.capacities
            )
        elif quantity in ("lost", "idle"):
            value = found.spilled(-1 if quantity == "lost" else 0)
        elif quantity == "full":
            value = found.full(start.distribution * (start.level >= start.buffer))
        else:
            value = found.at(quantity, x)
        return (value := jnp.atleast_2d(value)), noise_of(s, value, found.coarseness())

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        """A path on which the chain never jumps crosses each level at a fixed time."""
        start, is_level = self.start, quantity in ("sf", "cdf")
        if not is_level and quantity not in ("full", "lost", "idle"):
            return None
        top = jnp.where(start.buffer < jnp.inf, start.buffer, start.level)
        goal = x if is_level else jnp.reshape(0.0 if quantity == "idle" else top, 1)
        leg, band = start.leg(start.level, goal), start.bands.above(goal)
        net, counts = start.bands.net()[band], leg.is_sharp(t)
        if is_level:  # a path that stops at x never gets above it
            goes_on = (net > 0) & (goal < start.buffer)[:, None]
            sign = jnp.where(leg.rises, goes_on, -1.0) * (1 if quantity == "sf" else -1)
        else:
            sign = jnp.abs(net) if quantity != "full" else 1.0 * (leg.blur == 0)
        size = jnp.where(counts, sign * start.distribution * jnp.exp(-leg.jumps), 0)
        time = jnp.where(counts, leg.time, 0)
        return Jumps(size, time, start.exits[band], leg.has_passed(t, not is_level))

    def effort(self, points: int) -> Effort:
        count, states = self.start.bands.rates.shape
        channels = states * (1 + (self.start.bands.variance is not None))
        return Effort(*bands.effort_of(count + 1, channels, points))


class BandPassage(Reaching, BandKernel):
    """The goal is an end, which absorbs."""

    start: BandStart

    def _masses(self, s: Array, reach: Array) -> tuple[Array, Array, Array, Array]:
        start = self.start
        rising, cut = self.to > start.level, start.buffer
        if not jnp.iscomplexobj(s):  # with so little killing, a slab with no top may never close
            last = jnp.max(start.bands.thresholds, initial=0) + start.level + reach
            cut = jnp.where(cut <= last, cut, last)
        ends = jnp.where(rising, 0, self.to), jnp.where(rising, self.to, cut)
        found = self._occupation(s, ends, to=self.to)
        rest = found.waiting.sum() + found.inside().sum()
        top = jnp.where(~rising & (cut < start.buffer), found.visits[-1].sum(), 0)
        return found.absorbed / s, rest, top, found.coarseness()

    def direct(self) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        time, jumps = self.start.arrivals(self.to), self.start.leg(self.start.level, self.to).jumps
        return (time > 0) * self.start.distribution * jnp.exp(-jumps), time

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        if quantity != "cdf":
            return None
        leg = self.start.leg(self.start.level, self.to[None])
        size = jnp.where(leg.is_sharp(t), self.start.distribution * jnp.exp(-leg.jumps), 0)
        return Jumps(size, jnp.where(leg.is_sharp(t), leg.time, 0), 0 * size[0], t >= leg.time)


def solve(problem: Problem, job: Job) -> Solution:
    """The law of the content at the problem's times, or of the time to reach its goal."""
    start = problem.start
    assert isinstance(start, BandStart)
    if problem.question == "passage":
        return Passage(BandPassage(start, problem.goal), job.tolerance)
    return Inverted(BandKernel(start), problem.t, job.times, job.tolerance.given(job.least))
