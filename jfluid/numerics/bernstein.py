"""Polynomials Σ_k c_k C(n, k) y^k (1 − y)^(n−k) on [0, 1].

Coefficients lie on the first axis, padded with zeros beyond the degree n.
"""

import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools import linear
from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import at, jnp, lax
from jfluid.jaxtools.tracing import any_in_batch
from jfluid.numerics import poisson


def basis(
    size: int, degree: Int[Array, "*b"], y: Float[Array, "*b"], rest: Float[Array, "*b"]
) -> Float[Array, "*b size"]:
    """The binomial weights. `rest` is 1 − y, which the caller knows to more digits."""
    k, n = jnp.arange(size), degree[..., None]
    left, right = poisson.pmf(k, n * y[..., None]), poisson.pmf(n - k, n * rest[..., None])
    return left * right / poisson.pmf(n, n)


def value_and_slope(
    coefficients: Float[Array, "k polynomials"],
    which: Int[AnyArray, "*b"],
    degree: Int[Array, "*b"],
    y: Float[Array, "*b"],
    rest: Float[Array, "*b"],
) -> tuple[Float[Array, "*b"], Float[Array, "*b"]]:
    """Of the polynomials `which`, at y. The work follows the degree."""
    fixed = jnp.asarray(which), jnp.broadcast_to(degree, which.shape)
    y, rest = jnp.broadcast_to(y, which.shape), jnp.broadcast_to(rest, which.shape)
    return linear.reversible(_running_means, _pull)(fixed, (coefficients, y, rest))


def _running_means(fixed: tuple[Array, Array], x: tuple[Array, ...]) -> tuple[Array, Array]:
    """The value and the slope are both means under the binomial weights of degree − 1.

    A running mean needs only each weight's share of those so far, which cannot overflow, and takes
    no exponential.
    """
    (which, degree), (coefficients, y, rest) = fixed, x

    def term(state: tuple) -> tuple:
        k, here, share, kept, value, slope = state
        after = at(coefficients)[k + 1, which].get(mode="clip")
        value = kept * value + share * (rest * here + y * after)
        slope = kept * slope + share * (after - here)
        new, old = share * jnp.maximum(degree - 1 - k, 0) * y, (k + 1) * rest + 1e-300
        return k + 1, after, new / (new + old), old / (new + old), value, slope

    zero = jnp.zeros(which.shape)
    start = np.int64(0), coefficients[0, which], zero + 1, zero, zero, zero
    *_, value, slope = lax.while_loop(lambda s: any_in_batch(s[0] < degree), term, start)
    return value, degree * slope


def _pull(
    fixed: tuple[Array, Array], x: tuple[Array, ...], weights: tuple[Array, Array]
) -> tuple[Array, ...]:
    """The backward pass of `_running_means`. y and `rest` move together, so y takes it all."""
    (which, degree), (coefficients, y, rest), (on_value, on_slope) = fixed, x, weights
    n, log_y, log_rest = degree - 2, jnp.log(y + 1e-300), jnp.log(rest + 1e-300)

    def term(state: tuple) -> tuple:
        """The weights of degree − 1, and their slopes, follow from those of degree − 2."""
        k, by_coefficients, by_y, passed_on, log_ways, before = state
        lower = jnp.exp(jnp.where(k <= n, log_ways + k * log_y + (n - k) * log_rest, -jnp.inf))
        weight = jnp.where(n < 0, k == 0, y * before + rest * lower)
        here, after = (coefficients.at[k + i, which].get(mode="clip") for i in (0, 1))
        by_y = by_y + degree * (after - here) * (
            on_value * weight + on_slope * (n + 1) * (before - lower)
        )
        own = passed_on + weight * (on_value * rest - on_slope * degree)
        row = jnp.zeros(coefficients.shape[1]).at[which].add(own)
        return (
            k + 1,
            lax.dynamic_update_index_in_dim(by_coefficients, row, k, 0),
            by_y,
            weight * (on_value * y + on_slope * degree),
            log_ways + jnp.log(jnp.maximum(n - k, 1) / (k + 1)),
            lower,
        )

    zero = jnp.zeros_like(y)
    start = np.int64(0), jnp.zeros_like(coefficients), zero, zero, zero, zero
    return *lax.while_loop(lambda s: any_in_batch(s[0] <= degree), term, start)[1:3], zero


def elevate(coefficients: Float[Array, "k *b"], degree: Int[Array, ""]) -> Float[Array, "k *b"]:
    """The same polynomial, given in degree − 1, written in `degree`: a convex combination."""
    k, n = jnp.arange(len(coefficients)), jnp.maximum(degree, 1)
    before = jnp.concatenate([jnp.zeros_like(coefficients[:1]), coefficients[:-1]])
    return ((k / n) * before.T + (jnp.maximum(n - k, 0) / n) * coefficients.T).T


def moment(coefficients: Float[Array, "k *b"], degree: Array, power: int) -> Float[Array, "*b"]:
    """The integral of y^power times the polynomial."""
    k = np.arange(len(coefficients)).reshape(-1, *[1] * (coefficients.ndim - 1))
    weights = 1 / (degree + 1.0)
    for r in range(1, power + 1):
        weights = weights * (k + r) / (degree + r + 1)
    return (coefficients * weights).sum(0)
