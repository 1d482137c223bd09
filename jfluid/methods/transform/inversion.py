"""The transient law, from its transform in time."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByTime, Number, Reals, Times
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import constant
from jfluid.methods.paths import Start
from jfluid.methods.solution import TINIEST, Estimate, Points, Solution, Tolerance, unless
from jfluid.methods.transform.kernel import Kernel, Levels, Transformed
from jfluid.numerics import laplace
from jfluid.support.limits import require_memory

_USUAL_WORK, _MOST_WORK = 2e10, 1.5e11  # nanoseconds for one time
_SMOOTH_AFTER = 20  # jumps; until then the law has kinks, which take some blocks of nodes
_ROUGH_BLOCKS = 10
_NUMBERS_AT_ONCE = 2**24


def require_room(kernel: Kernel, points: int) -> None:
    """Refuse a kernel of which not even one node fits."""
    states = len(kernel.start.distribution)
    require_memory(2 * kernel.effort(points).numbers, f"The transform, with {states:,} states,")


def typical_seconds(kernel: Kernel, t: Reals, points: int) -> float:
    """Of the inversions at these times, whose values are known."""
    jumps = np.min(constant(kernel.start.exits)) * np.asarray(t)
    blocks = np.where(jumps < _SMOOTH_AFTER, _ROUGH_BLOCKS, 1).sum()
    return 1e-9 * blocks * laplace.BLOCK * kernel.effort(points).nanoseconds


def _affordable_blocks(work: float, most: int) -> int:
    """Many blocks gain little, at a kink. The first dozen may gain all the digits."""
    return int(np.clip(max(_USUAL_WORK / work, min(_MOST_WORK / work, 12)), 5, most))


@compiled(static=["quantity", "chunk"])
def _at_nodes(
    quantity: Transformed, chunk: int, model: tuple[Kernel, Levels, Array], nodes: Array
) -> tuple[Array, Array]:
    """The transform without the known jumps, and its noise, on (nodes, points × groups)."""
    kernel, x, t = model
    jumps = kernel.jumps(quantity, x, t)

    def at_node(s: Array) -> tuple[Array, Array]:
        value, noise = (a.ravel() for a in kernel.at(s, quantity, x, t))
        if jumps is not None:
            value -= (jumps.size * jnp.exp(-s * jumps.time) / (s + jumps.decay)).sum(1)
        return value, lax.stop_gradient(noise)

    if chunk == len(nodes):
        return jax.vmap(at_node)(nodes)
    return lax.map(jax.checkpoint(at_node), nodes, batch_size=chunk)


def _at_time(
    kernel: Kernel,
    quantity: Transformed,
    tolerance: Tolerance,
    seconds: Number,
    t: Float[Array, ""],
    x: Levels,
    wanted: Bool[Array, " points"],
) -> Estimate:
    """One quantity on (points, groups)."""
    require_room(kernel, len(x))
    kernel, t = kernel.aimed(quantity, x, t)
    states, (work, numbers) = len(kernel.start.distribution), kernel.effort(len(x))
    groups, jumps = (states if quantity == "joint" else 1), kernel.jumps(quantity, x, t)
    offset = jnp.zeros(len(x) * groups)
    if jumps is not None:
        elapsed = jnp.where(jumps.passed, t - jumps.time, 0)
        offset = (jumps.passed * jumps.size * jnp.exp(-jumps.decay * elapsed)).sum(1)

    chunk = next(c for c in (48, 24, 12, 6, 3, 1) if c * numbers <= _NUMBERS_AT_ONCE or c == 1)
    work *= laplace.BLOCK
    most = _affordable_blocks(work, kernel.most_blocks)
    blocks = jnp.clip(jnp.floor(1e9 * seconds / work), 1, most)
    corners = lax.stop_gradient(kernel.corners(quantity, x, t))
    corners = jax.tree.map(lambda length: jnp.repeat(length, groups), corners)
    task = laplace.Task((kernel, x, t), t, offset, jnp.repeat(wanted, groups), blocks, corners)
    transform, (rtol, atol) = functools.partial(_at_nodes, quantity, chunk), tolerance
    results = laplace.invert(
        transform, task, rtol, atol + TINIEST, most, 2 * chunk * numbers, kernel.falls(quantity)
    )
    return Estimate(*(r.reshape(len(x), groups) for r in results))


def at_times(
    kernel: Kernel,
    quantity: Transformed,
    tolerance: Tolerance,
    t: Array,
    x: Points,
    wanted: Array,
    seconds: ByTime = np.inf,
) -> Estimate:
    """One quantity on (times, points, groups). Each time takes only the nodes that it needs."""
    times, points = x.shape
    pieces = -(-points // kernel.most_points)
    padding = [(0, 0), (0, -points % pieces)]
    x, wanted = (jnp.pad(a, padding).reshape(times * pieces, -1) for a in (x, wanted))
    # At t = 0 the answer is known, and only its derivative comes from here.
    instant = lax.stop_gradient(1e-10 / (kernel.start.exits.max() + 1e-100))
    t = jnp.repeat(t + jnp.where(t > 0, 0, jnp.minimum(instant, 1.0)), pieces)

    rows = jnp.repeat(jnp.broadcast_to(seconds / pieces, times), pieces), t, x, wanted
    one = functools.partial(_at_time, kernel, quantity, tolerance)
    results = one(*(a[0] for a in rows)) if len(t) == 1 else lax.map(lambda row: one(*row), rows)
    return Estimate(*(r.reshape(times, -1, r.shape[-1])[:, :points] for r in results))


class Pruning(NamedTuple):
    """The kernel has only some of the states."""

    whole: Start
    kept: Int[AnyArray, " kept"]
    dropped: Number  # the chance of seeing any other


def _seconds(law: "Inverted", x: Points | int = 1, **_: object) -> float:
    points = np.size(x) // len(law.t)
    return typical_seconds(law.kernel, constant(law.t)[constant(law.wanted)], max(points, 1))


class Inverted(Solution):
    """The law of the content at each of the times that are `wanted`."""

    kernel: Kernel
    t: Float[Array, " times"]
    wanted: Bool[Array, " times"]
    tolerance: Tolerance = static()
    pruning: Pruning | None = None
    seconds: ByTime = np.float64(np.inf)

    def only_at(self, times: Times, seconds: ByTime) -> Solution:
        return dataclasses.replace(self, wanted=times, seconds=seconds)

    def scale(self) -> ByTime:
        size = lax.stop_gradient(self.kernel.start.level + self.kernel.start.reach(self.t))
        return jnp.where(size > 0, size, 1.0)

    def _invert(self, quantity: Transformed, x: Points, needed: Array) -> Estimate:
        wanted = jnp.broadcast_to(needed & self.wanted[:, None], x.shape)
        return at_times(self.kernel, quantity, self.tolerance, self.t, x, wanted, self.seconds)

    def _top(self) -> Float[Array, " times"]:
        return self.kernel.start.positions(self.t).max(1)

    def _may_be_full(self) -> Bool[Array, " times"]:
        start = self.kernel.start
        return (self._top() >= start.buffer) & ~start.is_just_missed(start.buffer, self.t, 1)

    def _with_dropped(self, estimate: Estimate, power: int = 0) -> Estimate:
        """Add what the dropped paths could contribute to a quantity in units of level^power."""
        if self.pruning is None:
            return estimate
        top = lax.stop_gradient(self.pruning.whole.positions(self.t).max(1))
        extra = self.pruning.dropped * jnp.where(top > 0, top, 1.0) ** power
        return Estimate(estimate.value, (estimate.error.T + extra).T)

    def _between(self, quantity: str, x: Points, under: float, over: float) -> Estimate:
        """Levels that no path can reach, or fail to reach, need no inversion."""
        reached = self.kernel.start.positions(self.t)
        low, high = x < reached.min(1, keepdims=True), x >= reached.max(1, keepdims=True)
        if quantity != "pdf":
            high |= ~low & self.kernel.start.is_just_missed(x, self.t[:, None], 1)
            low |= ~high & self.kernel.start.is_just_missed(x, self.t[:, None], -1)
        estimate = Estimate(*(a[..., 0] for a in self._invert(quantity, x, ~low & ~high)))
        return unless(low | high, jnp.where(low, under, over), estimate)

    def _each_time(self, quantity: Transformed, needed: Array) -> Estimate:
        estimate = self._invert(quantity, jnp.zeros((len(self.t), 1)), needed[:, None])
        return unless(~needed, jnp.zeros(()), Estimate(*(a[:, 0, 0] for a in estimate)))

    @compiled(seconds=_seconds)
    def sf(self, x: Points) -> Estimate:
        return self._with_dropped(self._between("sf", x, 1.0, 0.0))

    @compiled(seconds=_seconds)
    def cdf(self, x: Points) -> Estimate:
        return self._with_dropped(self._between("cdf", x, 0.0, 1.0))

    @compiled(seconds=_seconds)
    def pdf(self, x: Points) -> Estimate:
        return self._with_dropped(self._between("pdf", x, 0.0, 0.0), -1)

    @compiled(seconds=_seconds)
    def joint_sf(self, x: Points) -> Estimate:
        high, at_start = x >= self._top()[:, None], self.t[:, None] == 0
        estimate = self._invert("joint", x, ~high & ~at_start)
        answer = ~high[..., None] * self.kernel.start.distribution
        estimate = unless((high | at_start)[..., None], answer, estimate)
        if self.pruning is not None:
            zeros = jnp.zeros((*x.shape, len(self.pruning.whole.net)))
            estimate = Estimate(*(zeros.at[..., self.pruning.kept].set(a) for a in estimate))
        return self._with_dropped(estimate)

    @compiled(static=["order"], seconds=_seconds)
    def moment(self, order: int) -> Estimate:
        value, error = self._each_time(order, self._top() >= 0)
        exact = lax.stop_gradient(self.kernel.start.level**order - value) + value
        return unless(self.t == 0, exact, self._with_dropped(Estimate(value, error), order))

    @compiled(seconds=_seconds)
    def p_full(self) -> Estimate:
        start = self.kernel.start
        always = start.positions(self.t).min(1) >= start.buffer
        estimate = self._each_time("full", self._may_be_full() & ~always)
        return self._with_dropped(unless(always, jnp.ones(()), estimate))

    def _share(self, part: Transformed, whole: Transformed, needed: Array) -> Estimate:
        own, every = (self._each_time(name, needed) for name in (part, whole))
        total = jnp.where(every.value > 0, every.value, 1.0)
        share, error = own.value / total, own.error
        if self.pruning is not None:
            fastest = jnp.where(every.value > 0, jnp.abs(self.pruning.whole.net).max(), 1.0)
            error += self.pruning.dropped * fastest
        return Estimate(share, (error + jnp.abs(share) * every.error) / total)

    @compiled(seconds=_seconds)
    def loss(self) -> Estimate:
        return self._share("lost", "arriving", self._may_be_full())

    @compiled(seconds=_seconds)
    def shortfall(self) -> Estimate:
        start = self.kernel.start
        may_be_empty = start.positions(self.t).min(1) <= 0
        return self._share(
            "idle", "capacity", may_be_empty & ~start.is_just_missed(0.0, self.t, -1)
        )
