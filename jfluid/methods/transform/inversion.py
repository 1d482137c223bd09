"""The transient law, from its transform in time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.methods.solution import TINIEST, Estimate, Points, Solution, Tolerance
from jfluid.methods.transform.kernel import Kernel, Levels, Quantity
from jfluid.numerics import laplace
from jfluid.numerics.records import static
from jfluid.support.limits import require_memory

_MOST_BLOCKS = 144
_USUAL_WORK, _MOST_WORK = 2e10, 1.5e11  # nanoseconds for one time
_NUMBERS_AT_ONCE = 2**24
_MOST_POINTS = 512  # in one inversion


def require_room(kernel: Kernel, points: int) -> None:
    """Refuse a kernel of which not even one node fits."""
    states = len(kernel.start.net)
    require_memory(2 * kernel.numbers(points), f"The transform, with {states:,} states,")


def _affordable_blocks(work: float) -> int:
    """Many blocks gain little, at a kink. The first dozen may gain all the digits."""
    return int(np.clip(max(_USUAL_WORK / work, min(_MOST_WORK / work, 12)), 5, _MOST_BLOCKS))


def _at_time(
    kernel: Kernel,
    quantity: Quantity,
    tolerance: Tolerance,
    t: Float[Array, ""],
    x: Levels,
    wanted: Bool[Array, " points"],
) -> Estimate:
    """One quantity on (points, groups)."""
    require_room(kernel, len(x))
    states, numbers = len(kernel.start.net), kernel.numbers(len(x))
    groups, steps = (states if quantity == "joint" else 1), kernel.steps(quantity, x, t)
    offset = jnp.zeros(len(x) * groups)
    if steps is not None:
        elapsed = jnp.where(steps.passed, t - steps.time, 0)
        offset = (steps.passed * steps.size * jnp.exp(-steps.decay * elapsed)).sum(1)

    def at_node(s: Array) -> tuple[Array, Array]:
        value, noise = (a.ravel() for a in kernel.at(s, quantity, x, t))
        if steps is not None:
            value -= (steps.size * jnp.exp(-s * steps.time) / (s + steps.decay)).sum(1)
        return value, lax.stop_gradient(noise)

    def at_nodes(nodes: Array) -> tuple[Array, Array]:
        chunk = next(c for c in (48, 24, 12, 6, 3, 1) if c * numbers <= _NUMBERS_AT_ONCE or c == 1)
        if chunk == len(nodes):
            return jax.vmap(at_node)(nodes)
        return lax.map(jax.checkpoint(at_node), nodes, batch_size=chunk)

    blocks = _affordable_blocks(laplace.BLOCK * kernel.work(len(x)))
    rtol, atol = tolerance
    falls = kernel.falls(quantity)
    wanted = jnp.repeat(wanted, groups)
    results = laplace.invert(at_nodes, t, offset, wanted, rtol, atol + TINIEST, blocks, falls)
    return Estimate(*(r.reshape(len(x), groups) for r in results))


def at_times(
    kernel: Kernel, quantity: Quantity, tolerance: Tolerance, t: Array, x: Points, wanted: Array
) -> Estimate:
    """One quantity on (times, points, groups). Each time takes only the nodes that it needs."""
    times, points = x.shape
    pieces = -(-points // _MOST_POINTS)
    padding = [(0, 0), (0, -points % pieces)]
    x, wanted = (jnp.pad(a, padding).reshape(times * pieces, -1) for a in (x, wanted))
    # At t = 0 the answer is known, and only its derivative comes from here.
    instant = lax.stop_gradient(1e-10 / (kernel.start.exits.max() + 1e-100))
    t = jnp.repeat(t + jnp.where(t > 0, 0, jnp.minimum(instant, 1.0)), pieces)

    def one(row: tuple[Array, Array, Array]) -> Estimate:
        return _at_time(kernel, quantity, tolerance, *row)

    results = lax.map(jax.checkpoint(one) if x.size > 4096 else one, (t, x, wanted))
    return Estimate(*(r.reshape(times, -1, r.shape[-1])[:, :points] for r in results))


def unless(certain: Array, answer: Array, estimate: Estimate) -> Estimate:
    """The estimate, or the answer with no error where that is certain."""
    return Estimate(
        jnp.where(certain, answer, estimate.value), jnp.where(certain, 0, estimate.error)
    )


class Inverted(Solution):
    """The law of the content at each of the times that are `wanted`."""

    kernel: Kernel
    t: Float[Array, " times"]
    wanted: Bool[Array, " times"]
    tolerance: Tolerance = static()

    def _invert(self, quantity: Quantity, x: Points, needed: Array) -> Estimate:
        wanted = jnp.broadcast_to(needed & self.wanted[:, None], x.shape)
        return at_times(self.kernel, quantity, self.tolerance, self.t, x, wanted)

    def _between(self, quantity: str, x: Points, under: float, over: float) -> Estimate:
        """Levels that no path can reach, or fail to reach, need no inversion."""
        reached = self.jumps()[:, 2:]
        low, high = x < reached.min(1, keepdims=True), x >= reached.max(1, keepdims=True)
        estimate = Estimate(*(a[..., 0] for a in self._invert(quantity, x, ~low & ~high)))
        return unless(low | high, jnp.where(low, under, over), estimate)

    def _each_time(self, quantity: Quantity, needed: Array) -> Estimate:
        estimate = self._invert(quantity, jnp.zeros((len(self.t), 1)), needed[:, None])
        return unless(~needed, jnp.zeros(()), Estimate(*(a[:, 0, 0] for a in estimate)))

    @jax.jit
    def sf(self, x: Points) -> Estimate:
        return self._between("sf", x, 1.0, 0.0)

    @jax.jit
    def cdf(self, x: Points) -> Estimate:
        return self._between("cdf", x, 0.0, 1.0)

    @jax.jit
    def pdf(self, x: Points) -> Estimate:
        return self._between("pdf", x, 0.0, 0.0)

    @jax.jit
    def joint_sf(self, x: Points) -> Estimate:
        high, at_start = x >= self.top()[:, None], self.t[:, None] == 0
        estimate = self._invert("joint", x, ~high & ~at_start)
        answer = ~high[..., None] * self.kernel.start.distribution
        return unless((high | at_start)[..., None], answer, estimate)

    @functools.partial(jax.jit, static_argnums=1)
    def moment(self, order: int) -> Estimate:
        value, error = self._each_time(order, self.top() >= 0)
        exact = lax.stop_gradient(self.kernel.start.level**order - value) + value
        return unless(self.t == 0, exact, Estimate(value, error))

    @jax.jit
    def p_full(self) -> Estimate:
        buffer = self.kernel.start.buffer
        always = self.jumps()[:, 2:].min(1) >= buffer
        return unless(
            always, jnp.ones(()), self._each_time("full", (self.top() >= buffer) & ~always)
        )

    @jax.jit
    def loss(self) -> Estimate:
        reached = self.top() >= self.kernel.start.buffer
        lost, arriving = (self._each_time(name, reached) for name in ("lost", "arriving"))
        total = jnp.where(arriving.value > 0, arriving.value, 1.0)
        share = lost.value / total
        return Estimate(share, (lost.error + jnp.abs(share) * arriving.error) / total)

    @jax.jit
    def jumps(self) -> Float[Array, "times jumps"]:
        start = self.kernel.start
        ends = jnp.stack([0.0, jnp.where(start.buffer < jnp.inf, start.buffer, 0.0)])
        return jnp.hstack([jnp.broadcast_to(ends, (len(self.t), 2)), start.positions(self.t)])

    @jax.jit
    def top(self) -> Float[Array, " times"]:
        start = self.kernel.start
        return jnp.maximum(start.positions(self.t).max(1), 0)

    @jax.jit
    def scale(self) -> Float[Array, " times"]:
        return jnp.where(self.top() > 0, self.top(), 1.0)

    def down_to(self, probability: float) -> Solution:
        return Inverted(self.kernel, self.t, self.wanted, self.tolerance.down_to(probability))
