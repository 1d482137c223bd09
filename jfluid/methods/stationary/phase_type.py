"""The stationary law with an unlimited buffer, which is of phase type.

The stationary content is the highest level that the free content of the time-reversed chain
ever reaches. With V and U from that chain's Riccati equation,

    P(Q > x, state i) = π_i (V e^{Ux} 1)_i.

Every factor is a probability, and U's diagonal follows from its row sums, so nothing cancels.
"""

from jaxtyping import Array, Float

from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.tracing import nudged
from jfluid.methods import riccati
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Estimate, Points, Solution, rounded
from jfluid.numerics import exponential, mmatrix
from jfluid.numerics.products import product


class PhaseType(Solution):
    """The time to absorption of a chain of phases, whose start depends on a state."""

    start: Float[Array, "states phases"]
    empty: Float[Array, " states"]  # the mass at 0
    links: Float[Array, "phases phases"]
    exits: Float[Array, " phases"]
    condition: Float[Array, ""]  # how much the decay rate magnifies a change of the rates

    def _flow(self, x: Points, payoff: Array, absorbed: float) -> Float[Array, "points states"]:
        """The expected payoff of the phase at x."""
        links = jnp.pad(jnp.column_stack([self.links, self.exits]), [(0, 1), (0, 0)])
        generator = -mmatrix.assemble(links, jnp.zeros(len(links)))
        values = exponential.action(generator, jnp.append(payoff, absorbed), x[0], stochastic=True)
        return product(self.start, values[:-1]).T

    @compiled(numpy=True)
    def joint_sf(self, x: Points) -> Estimate:
        value = self._flow(jnp.maximum(x, 0), jnp.ones_like(self.exits), 0.0)
        return rounded((value + (x.T < 0) * self.empty)[None], self.condition)

    @compiled(numpy=True)
    def sf(self, x: Points) -> Estimate:
        return rounded(self._flow(x, jnp.ones_like(self.exits), 0.0).sum(1)[None], self.condition)

    @compiled(numpy=True)
    def cdf(self, x: Points) -> Estimate:
        value = self._flow(x, jnp.zeros_like(self.exits), 1.0).sum(1) + self.empty.sum()
        return rounded(value[None], self.condition)

    @compiled(numpy=True)
    def pdf(self, x: Points) -> Estimate:
        return rounded(self._flow(x, self.exits, 0.0).sum(1)[None], self.condition)

    def _sojourns(self) -> Float[Array, "phases phases"]:
        """(−U)⁻¹. A phase that is never entered gets some exit, to keep it finite."""
        idle = (mmatrix.off_diagonal(self.links).sum(1) + self.exits) == 0
        return jnp.where(idle, 0, mmatrix.inverse(self.links, jnp.where(idle, 1, self.exits)))

    @compiled(static=["order"], numpy=True)
    def moment(self, order: int) -> Estimate:
        sojourns = self._sojourns()
        weights = lax.fori_loop(1, order + 1, lambda k, w: k * w @ sojourns, self.start.sum(0))
        return rounded(weights.sum()[None], order * self.condition)

    @compiled(numpy=True)
    def decay_rate(self) -> Estimate:
        """The reciprocal of the Perron root of (−U)⁻¹, on the phases that the start can reach."""
        likely = self.start.sum(0) > 1e-200  # transient states have only the restarts' mass
        linked = (self.links > 1e-200 * self.links.max()) | jnp.eye(len(likely), dtype=bool)
        closure = lax.fori_loop(0, len(likely).bit_length(), lambda _, m: m @ m, linked)
        reached = (likely @ closure)[:, None] & (likely @ closure)
        sojourns = jnp.where(likely.any(), jnp.where(reached, self._sojourns(), 0), 1.0)

        def square(power: Array, _: None) -> tuple[Array, None]:
            return product(power / power.sum(), power / power.sum()), None

        power = lax.scan(square, sojourns, length=50)[0]
        rate = jnp.where(likely.any(), power.sum() / (power @ sojourns).sum(), jnp.inf)
        return rounded(rate[None], self.condition)

    @compiled(numpy=True)
    def scale(self) -> Float[Array, " 1"]:
        weights = self.start.sum(0)
        mean = (weights @ self._sojourns()).sum() / weights.sum()
        return jnp.where(mean > 0, mean, 1.0)[None]


def _lifted(
    net: Float[Array, " states"], exits: Float[Array, " states"]
) -> Float[Array, " states"]:
    """The net rates. Under differentiation, a positive one that is nearly 0 is raised a little.

    Its derivative is a difference of terms of size 1 / rate, which would leave no digit.
    """
    own, exits = lax.stop_gradient((net, exits))
    floor = 1e-9 * jnp.minimum(own.max(), (own / exits).max() * exits)
    return nudged(net, jnp.where((own > 0) & (own < floor), floor - own, 0))


def reversed_chain(
    generator: Float[Array, "states states"], pi: Float[Array, " states"]
) -> Float[Array, "states states"]:
    """The transition rates in reversed time."""
    rates = mmatrix.with_restarts(generator)
    # π's derivative enters through a ratio near 1, since 1 / π² can overflow.
    fixed = jnp.maximum(lax.stop_gradient(pi), mmatrix.RESTART / len(pi) ** 2)
    ratio = 1 + (pi - lax.stop_gradient(pi)) * (1 / fixed)
    return (rates.T * (1 / fixed)[:, None]) * fixed * (ratio / ratio[:, None])


@compiled(numpy=True)
def content(
    generator: Float[Array, "states states"], pi: Float[Array, " states"], net: Array
) -> PhaseType:
    """The law of the content. It is meaningless unless the mean drift is negative."""
    reverse = reversed_chain(generator, pi)
    drift = lax.stop_gradient(pi @ net)
    net = jnp.where(drift < 0, _lifted(net, reverse.sum(1)), -1.0)

    y, never = riccati.solve(reverse, jnp.zeros_like(net), net)
    v, u = riccati.climbing(reverse, net, y)
    exits = jnp.where(net > 0, (reverse * never).sum(1) / jnp.where(net > 0, net, 1), 0)
    condition = lax.stop_gradient(jnp.where(drift < 0, pi @ jnp.abs(net) / -drift, 1.0))
    return PhaseType(pi[:, None] * v, pi * never, u, exits, condition)


def solve(problem: Problem, job: Job) -> PhaseType:
    """The law of the content, for a finite chain and an unlimited buffer."""
    chain = problem.system.chain()
    return content(chain.generator(), chain.equilibrium(), problem.system.net())
