"""The content and the delay of a class that is served after others.

Write h and l for the input rates of the higher classes and of this one, and c for the capacity. In
reversed time, let D be a queue with the net rates c − h that starts empty: the service that the
higher classes have left over. Together, the classes hold what one queue would, and that has the
tail P(Q > d | state) = V e^{Ud} 1 of `phase_type.py`. Then

    P(content > x) = E[V e^{UD} 1], once x of this class has arrived in reversed time,
    P(delay > t)   = E[V e^{UD} 1 · l / mean l], at the time t.

So both are a reward of D on a clock, whose rate κ is l or 1. No means are subtracted, so a tiny
class keeps its digits. With A = Q − sκ, the transform of the reward until D is back at d is
X e^{Ud} 1, where |R₋| X U + B X + P₋ + |R₋| Y R₊⁻¹ P₊ = 0 in the terms of `riccati.py`, and P is
the reward's rate. The inversion is of e^{zx} times the tail, where z is its decay rate, so the far
tail has its digits too. A change of measure keeps the equations as they are at Re s > 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jfluid.jaxtools.arrays import ByState, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import static
from jfluid.methods import riccati
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import TINIEST, Estimate, Points, Solution, Tolerance, rounded, unless
from jfluid.methods.stationary import phase_type
from jfluid.models.generator import Square
from jfluid.models.timeline import rounded_net
from jfluid.numerics import laplace, mmatrix, sylvester
from jfluid.numerics.filters import Corners
from jfluid.numerics.products import product

_GOLDEN, _SEARCHES, _SQUARINGS = (np.sqrt(5) - 1) / 2, 36, 24
_MOST_BLOCKS, _NUMBERS_AT_ONCE = 32, 2**24
_NEAR_ZERO = 1e-4  # of the fastest scale; a density below it is extrapolated
_CIRCLE = 64  # nodes for each 8 orders of a moment


def numbers(states: int) -> int:
    """Complex ones, held at once for one node."""
    return 40 * (states + 1) ** 2


class Tilt(NamedTuple):
    """(Q + θ(h − c) + zκ) r = 0."""

    theta: Float[Array, ""]
    z: Float[Array, ""]
    r: Float[Array, " states"]

    @classmethod
    def none(cls, states: int) -> "Tilt":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.ones(states))


class _Reward(NamedTuple):
    """The reversed chain, and a reward `start` e^{`phases` D} `end` for each unit of the clock."""

    links: Float[Array, "states states"]
    net: Float[Array, " states"]  # h − c
    clock: Float[Array, " states"]
    pi: Float[Array, " states"]
    start: Float[Array, "states phases"]
    phases: Float[Array, "phases phases"]
    end: Float[Array, " phases"]
    tilt: Tilt

    def transform(self, s: Complex[Array, ""]) -> Complex[Array, ""]:
        """At s − z."""
        (theta, z, r), net, up = self.tilt, self.net, self.net > 0
        links = self.links * r / r[:, None]
        sums = (s - z) * self.clock - theta * net + self.links.sum(1) - links.sum(1)
        a, y = -mmatrix.assemble(links, sums), riccati.solve(links, sums, net)[0]
        rate, speed = self.start * (self.clock / r)[:, None], jnp.where(up, 0, -net)
        given = rate + speed[:, None] * product(y, rate / jnp.where(up, net, 1)[:, None])
        b = riccati.falling(a, net, y) - jnp.diag(1.0 * up)
        phases = self.phases + theta * jnp.eye(len(self.end))
        h = riccati.step_length(links, sums, net)
        x = sylvester.solve(speed, b, phases, jnp.where(up[:, None], 0, given), h) @ self.end
        # At D = 0, the states that would drain it wait, with no tilt for the way that they go.
        waiting = a + product(jnp.where(up, 0, a), y) - jnp.diag(theta * net)
        waiting = jnp.where(up[:, None] & up, waiting, -jnp.eye(len(net)))
        first = mmatrix.inverse(waiting, -waiting.sum(1)) @ jnp.where(
            up, a @ x + rate @ self.end, 0
        )
        return (self.pi * r) @ (first + y @ first + x)

    def at_zero(self) -> Float[Array, ""]:
        """The reward when the clock first runs: those states then end the path."""
        runs = self.clock > 0
        links, net = jnp.where(runs[:, None], 0, self.links), jnp.where(runs, 0, self.net)
        stopped = self._replace(links=links, net=net, clock=1.0 * runs, tilt=Tilt.none(len(net)))
        return stopped.transform(jnp.array(1.0 + 0j)).real


def _tilt(links: Square, net: ByState, clock: ByState, theta: Number) -> Tilt:
    """By the Perron root of (−Q − θ(h − c))⁻¹ κ, which is 1 / z."""
    matrix = mmatrix.inverse(links, -theta * net) * clock

    def square(power: Array, _: None) -> tuple[Array, None]:
        return product(power / power.sum(), power / power.sum()), None

    r = lax.scan(square, matrix, length=_SQUARINGS)[0].sum(1)
    return Tilt(theta, r.sum() / (matrix @ r).sum(), r / r.max())


def _best_share(links: Square, net: ByState, clock: ByState, most: Number) -> Float[Array, ""]:
    """The share of the `most` θ at which z is largest, by a golden section. z is concave."""

    def search(_: Array, state: tuple) -> tuple:
        low, high, best, largest = state
        trial = jnp.where(
            best - low > high - best,
            best - (1 - _GOLDEN) * (best - low),
            best + (1 - _GOLDEN) * (high - best),
        )
        z = _tilt(links, net, clock, trial * most).z
        best, other = jnp.where(z > largest, trial, best), jnp.where(z > largest, best, trial)
        return (
            jnp.where(other < best, other, low),
            jnp.where(other > best, other, high),
            best,
            jnp.fmax(z, largest),
        )

    _, high, best, _ = lax.fori_loop(
        0, _SEARCHES, search, tuple(jnp.array([0.0, 1.0, 1.0, -np.inf]))
    )
    return jnp.where(high == 1, 1.0, best)


def _at_nodes(
    is_density: bool, model: tuple[_Reward, Array, Array], nodes: Array
) -> tuple[Array, Array]:
    reward, at_zero, condition = model
    chunk = int(np.clip(_NUMBERS_AT_ONCE // numbers(len(reward.pi)), 1, len(nodes)))
    is_whole = chunk == len(nodes)
    value = (
        jax.vmap(reward.transform)(nodes)
        if is_whole
        else lax.map(reward.transform, nodes, batch_size=chunk)
    )
    value *= -(nodes - reward.tilt.z) if is_density else 1
    noise = lax.stop_gradient(jnp.abs(value) * ROUNDOFF * (16 + condition))
    return (value + is_density * at_zero)[:, None], noise[:, None]


class LowClass(Solution):
    """The rewards that give the upper tail and the lower one."""

    upper: _Reward
    lower: _Reward
    decay: Float[Array, ""]
    is_zero: Array  # nothing of this class ever waits
    condition: Float[Array, ""]
    tolerance: Tolerance = static()

    def _invert(
        self, reward: _Reward, x: Float[Array, " points"], is_density: bool = False
    ) -> Estimate:
        model, rtol = (reward, reward.at_zero(), self.condition), max(self.tolerance.rtol, 1e-12)
        transform = functools.partial(_at_nodes, is_density)
        size = 2 * laplace.BLOCK * numbers(len(reward.pi))

        def one(x: Array) -> Estimate:
            fall = jnp.exp(-reward.tilt.z * x)
            wanted = (x > 0) & (fall > TINIEST) & ~self.is_zero
            t = jnp.where(wanted, x, 1 / self.decay)
            unknown = Corners(*jnp.array([[np.inf], [np.inf], [0.0]]))
            blocks = jnp.array(float(_MOST_BLOCKS))
            task = laplace.Task(model, t, jnp.zeros(1), wanted[None], blocks, unknown)
            value, error = laplace.invert(
                transform, task, rtol, TINIEST, _MOST_BLOCKS, size, cancels=is_density
            )
            return unless(
                ~wanted, 0.0, Estimate(fall * value[0], lax.stop_gradient(fall) * error[0])
            )

        return lax.map(one, x)

    def _tail(self, reward: _Reward, x: Points, never: float) -> Estimate:
        pairs = zip(
            rounded(reward.at_zero(), self.condition), self._invert(reward, x[0]), strict=True
        )
        return unless(self.is_zero, never, Estimate(*(jnp.where(x == 0, a, b) for a, b in pairs)))

    @compiled
    def sf(self, x: Points) -> Estimate:
        return self._tail(self.upper, x, 0.0)

    @compiled
    def cdf(self, x: Points) -> Estimate:
        return self._tail(self.lower, x, 1.0)

    @compiled
    def pdf(self, x: Points) -> Estimate:
        links, net, clock, *_, phases, _, _ = self.upper
        pace = (links.sum(1) - jnp.abs(net) * phases.diagonal().min()) / jnp.where(
            clock > 0, clock, np.inf
        )
        near = lax.stop_gradient(_NEAR_ZERO / pace.max())
        points = jnp.append(jnp.where(x[0] < near, 0, x[0]), near * np.array([1, 2]))
        value, error = self._invert(self.upper, points, True)
        line = value[-2] + (x / near - 1) * (value[-1] - value[-2])
        slip = 3 * error[-2:].max() + lax.stop_gradient(_NEAR_ZERO * jnp.abs(value[-1] - value[-2]))
        return Estimate(
            jnp.where(x < near, line, value[:-2]), jnp.where(x < near, slip, error[:-2])
        )

    @compiled(static=["order"])
    def moment(self, order: int) -> Estimate:
        """A derivative of the transform at 0, by Cauchy's integral."""
        z, count = self.upper.tilt.z, _CIRCLE * -(-order // 8)
        radius, turns = z * 2.0 ** (-_CIRCLE / count), np.exp(2j * np.pi * np.arange(count) / count)
        model = self.upper, jnp.zeros(()), self.condition
        values, noise = _at_nodes(False, model, z - radius * turns)
        factor = jnp.prod(np.arange(1.0, order + 1) / radius) * radius
        value = (values[:, 0] * turns ** (1 - order)).real.mean()
        return unless(self.is_zero, 0.0, Estimate(factor * value[None], factor * noise.mean(0)))

    def decay_rate(self) -> Estimate:
        return unless(self.is_zero, np.inf, rounded(self.decay[None], self.condition + 1e4))

    def scale(self) -> Float[Array, " 1"]:
        return 1 / self.decay[None]


@compiled(static=["is_delay", "tolerance"])
def _law(
    generator: Square, pi: ByState, net: ByState, own: ByState, is_delay: bool, tolerance: Tolerance
) -> LowClass:
    is_zero = ~(pi @ (net + own > 0) > 1e-200) | ~(pi @ own > 1e-200 * own.max())
    # A class that never waits is solved as a harmless one.
    net, own = jnp.where(is_zero, -2.0, net), jnp.where(is_zero, 1.0, own)
    both = phase_type.content(generator, pi, net + own)
    links = phase_type.reversed_chain(generator, pi)
    clock, weights = (
        (jnp.ones_like(own), own / (pi @ own)) if is_delay else (own, jnp.ones_like(own))
    )
    most = jnp.where(is_zero, 1.0, both.decay_rate().value[0])
    share = _best_share(*lax.stop_gradient((links, net, clock, most)))
    tilt = _tilt(links, net, clock, share * most)

    # One more phase absorbs, and stands for a content that is no more than D.
    start = (
        jnp.column_stack([both.start, both.empty]) * (weights / jnp.maximum(pi, 1e-290))[:, None]
    )
    phases = jnp.pad(jnp.column_stack([both.links, both.exits]), [(0, 1), (0, 0)])
    phases = -mmatrix.assemble(phases, jnp.zeros(len(phases)))
    is_last = np.arange(len(phases)) == len(pi)
    lower = _Reward(links, net, clock, pi, start, phases, 1.0 * is_last, Tilt.none(len(pi)))
    # Phases that are never entered fade, or the tilt would make them grow.
    fading = jnp.where(is_last, 0, phases) - jnp.diag(
        2 * lax.stop_gradient(most) * jnp.append(net + own <= 0, True)
    )
    upper = lower._replace(phases=fading, end=1.0 * ~is_last, tilt=lax.stop_gradient(tilt))
    return LowClass(upper, lower, tilt.z, is_zero, both.condition, tolerance)


def solve(problem: Problem, job: Job) -> LowClass:
    """The problem's source is this class, on the chain of all classes up to it."""
    chain, net = problem.system.chain(), rounded_net(problem.ahead, problem.system.capacities())
    is_delay = problem.question == "delay"
    return _law(chain.generator(), chain.equilibrium(), net, chain.rates(), is_delay, job.tolerance)
