"""Stationary laws whose tail is a sum of exponentials with positive weights."""

import math

from jaxtyping import Array, Float

from jfluid.jaxtools import linear
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import custom_jvp, jnp, lax
from jfluid.methods.solution import Estimate, Points, Solution, map_points, rounded

Terms = Float[Array, " n"]


def _sums(axes: tuple[Terms, Terms], weights: tuple[Terms]) -> tuple[Terms]:
    """Σ_k weights_k e^{−a_k b} for each b."""
    # Recomputing the table is faster than sharing it. JAX 0.12 can't transpose a joint barrier.
    a, b = map(lax.optimization_barrier, axes)
    return (map_points(lambda _, b: (weights[0] * jnp.exp(-a * b)).sum(), b[None], len(a))[0],)


def _sums_transposed(axes: tuple[Terms, Terms], weights: tuple[Terms]) -> tuple[Terms]:
    return _sums((axes[1], axes[0]), weights)


@custom_jvp
def _decay(weights: Terms, rates: Terms, x: Terms) -> Terms:
    return _sums((rates, x), (weights,))[0]


@_decay.defjvp
def _decay_jvp(primals: tuple, tangents: tuple) -> tuple[Terms, Terms]:
    (weights, rates, x), (d_weights, d_rates, d_x) = primals, tangents

    def summed(terms: Terms) -> Terms:
        return linear.apply(_sums, _sums_transposed, (rates, x), [terms], [slope])[0]

    slope = _decay(weights * rates, rates, x)
    return _decay(*primals), summed(d_weights) - x * summed(weights * d_rates) - d_x * slope


class Mixture(Solution):
    """P(Q > x) = Σ weights e^{−rates x}."""

    weights: Float[Array, " terms"]
    rates: Float[Array, " terms"]  # positive, also where the weight is 0
    empty: Float[Array, ""]
    slip: Float[Array, ""]  # its absolute error, if it comes from a difference
    slowest: Float[Array, ""]
    condition: Float[Array, ""]

    @compiled(numpy=True)
    def sf(self, x: Points) -> Estimate:
        return rounded(_decay(self.weights, self.rates, x[0])[None], self.condition)

    @compiled(numpy=True)
    def cdf(self, x: Points) -> Estimate:
        risen = map_points(
            lambda _, x: -self.weights @ jnp.expm1(-self.rates * x), x, self.rates.size
        )
        value, error = rounded(self.empty + risen, self.condition)
        return Estimate(value, error + lax.stop_gradient(self.slip))

    @compiled(numpy=True)
    def pdf(self, x: Points) -> Estimate:
        return rounded(_decay(self.weights * self.rates, self.rates, x[0])[None], self.condition)

    @compiled(static=["order"], numpy=True)
    def moment(self, order: int) -> Estimate:
        value = float(math.factorial(order)) * (self.weights / self.rates**order).sum()
        return rounded(value[None], order * self.condition)

    @compiled(numpy=True)
    def decay_rate(self) -> Estimate:
        return rounded(self.slowest[None], self.condition)

    @compiled(numpy=True)
    def scale(self) -> Float[Array, " 1"]:
        return jnp.where(self.slowest < jnp.inf, 1 / self.slowest, 1.0)[None]
