"""Stationary laws whose tail is a sum of exponentials with positive weights."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfluid.methods.solution import Estimate, Points, Solution, map_points, rounded


class Mixture(Solution):
    """P(Q > x) = Σ weights e^{−rates x}."""

    weights: Float[Array, " terms"]
    rates: Float[Array, " terms"]  # positive, also where the weight is 0
    empty: Float[Array, ""]
    slowest: Float[Array, ""]
    condition: Float[Array, ""]

    def _sum(self, weights: Array, shape: Callable[[Array], Array], x: Points) -> Array:
        def at(_: Array, x: Array) -> Array:
            return (weights * shape(-self.rates * x)).sum()

        return map_points(at, x, len(weights))

    @jax.jit
    def sf(self, x: Points) -> Estimate:
        return rounded(self._sum(self.weights, jnp.exp, x), self.condition)

    @jax.jit
    def cdf(self, x: Points) -> Estimate:
        return rounded(self.empty - self._sum(self.weights, jnp.expm1, x), self.condition)

    @jax.jit
    def pdf(self, x: Points) -> Estimate:
        return rounded(self._sum(self.weights * self.rates, jnp.exp, x), self.condition)

    @functools.partial(jax.jit, static_argnums=1)
    def moment(self, order: int) -> Estimate:
        value = float(math.factorial(order)) * (self.weights / self.rates**order).sum()
        return rounded(value[None], order * self.condition)

    @jax.jit
    def decay_rate(self) -> Estimate:
        return rounded(self.slowest[None], self.condition)

    @jax.jit
    def scale(self) -> Float[Array, " 1"]:
        return jnp.where(self.slowest < jnp.inf, 1 / self.slowest, 1.0)[None]
