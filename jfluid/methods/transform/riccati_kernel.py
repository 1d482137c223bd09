"""The transient law of any finite chain, from an empty buffer of unlimited size.

With A = (Q − sI)ᵀ, let V, Y and U solve the Riccati equation, and let α be the start. The
transforms of the empty mass p and of the density are

    −(A₋₋ + |R₋| Y R₊⁻¹ A₊₋) p = α₋ + |R₋| Y R₊⁻¹ α₊,        f(x) = V e^{Ux} R₊⁻¹ (α₊ + A₊₋ p).
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods import riccati
from jfluid.methods.paths import Start
from jfluid.methods.transform.kernel import (
    Effort,
    Levels,
    Node,
    Noisy,
    PlainKernel,
    Transformed,
)
from jfluid.models.chain import Chain
from jfluid.numerics import exponential
from jfluid.numerics.mmatrix import inverse
from jfluid.numerics.phasors import size_of
from jfluid.numerics.products import product


def effort(states: int, points: int) -> Effort:
    work = 2e4 + 15 * states**3 + 20 * states**2 * (points + 45)
    return Effort(work, 24 * states * (states + points))


class RiccatiKernel(PlainKernel):
    """Doubling at a complex s."""

    generator: Float[Array, "states states"]

    def _parts(self, s: Node) -> tuple[Complex[Array, " states"], Array, Array, Array, Array]:
        """p, V, U, the vector that e^{Ux} carries, and the inverse of −U."""
        alpha, net = self.start.distribution, self.start.net
        up, a = net > 0, self.generator.T - s * jnp.eye(len(net))
        y = riccati.solve(a, -a.sum(1), net)[0]
        v, u = riccati.climbing(a, net, y)
        slowness = jnp.where(up, 1 / jnp.where(up, net, 1), 0)
        returning = -net[:, None] * y * slowness
        # The two matrices to invert lie on different states, so one inverse serves both.
        both = jnp.where(up[:, None] | up, u, a + product(returning, a))
        both = inverse(both, -both.sum(1))
        empty = both @ jnp.where(up, 0, alpha + returning @ alpha)
        return empty, v, u, slowness * (alpha + a @ empty), both

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        empty, v, u, entering, sojourns = self._parts(s)
        above = sojourns @ entering
        # As s nears 0, the inverses lose digits in a common factor, which the total mass restores.
        scale = 1 / (s * (empty.sum() + v.sum(0) @ above))
        spread = size_of(u).sum(1).max()
        if isinstance(quantity, int):
            carried = lax.fori_loop(0, quantity, lambda _, w: sojourns @ w, above)
            value = (math.factorial(quantity) * scale * v.sum(0) @ carried).reshape(1, 1)
            reach = lax.stop_gradient(jnp.abs(carried.sum() / (above.sum() + 1e-300)))
            return value, jnp.abs(value) * ROUNDOFF * (64 + 4 * spread * reach ** (1 / quantity))
        carried = entering if quantity == "pdf" else above
        rows = v if quantity == "joint" else v.sum(0, keepdims=True)
        value = product(scale * rows, exponential.action(u, carried, jnp.maximum(x, 0))).T
        if quantity == "joint":
            value += (x[:, None] < 0) * scale * empty
        noise = size_of(value) * ROUNDOFF * (64 + 8 * spread * jnp.abs(x[:, None]))
        if quantity == "cdf":
            value = jnp.where(x[:, None] > 0, 1 / s - value, scale * empty.sum())
            noise = jnp.where(x[:, None] > 0, noise, 0) + 64 * ROUNDOFF * jnp.abs(value)
        return value, noise

    def effort(self, points: int) -> Effort:
        return effort(len(self.generator), points)


def kernel(start: Start, chain: Chain) -> RiccatiKernel:
    return RiccatiKernel(start, chain.generator())
