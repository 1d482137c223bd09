"""Polynomials Σ_k c_k C(n, k) y^k (1 − y)^(n−k) on [0, 1].

Coefficients lie on the last axis, padded with zeros beyond the degree n.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jfluid.numerics import poisson


def basis(
    size: int, degree: Int[Array, "*b"], y: Float[Array, "*b"], rest: Float[Array, "*b"]
) -> Float[Array, "*b size"]:
    """The binomial weights. `rest` is 1 − y, which the caller knows to more digits."""
    k, n = jnp.arange(size), degree[..., None]
    left, right = poisson.pmf(k, n * y[..., None]), poisson.pmf(n - k, n * rest[..., None])
    return left * right / poisson.pmf(n, n)


def elevate(coefficients: Float[Array, "*b k"], degree: Int[Array, ""]) -> Float[Array, "*b k"]:
    """The same polynomial, given in degree − 1, written in `degree`: a convex combination."""
    k, n = jnp.arange(coefficients.shape[-1]), jnp.maximum(degree, 1)
    before = jnp.pad(coefficients[..., :-1], [(0, 0)] * (coefficients.ndim - 1) + [(1, 0)])
    return (k / n) * before + (jnp.maximum(n - k, 0) / n) * coefficients


def moment(coefficients: Float[Array, "*b k"], degree: Array, power: int) -> Float[Array, "*b"]:
    """The integral of y^power times the polynomial."""
    k, n = jnp.arange(coefficients.shape[-1]), degree[..., None]
    weights = 1 / (n + 1.0)
    for r in range(1, power + 1):
        weights = weights * (k + r) / (n + r + 1)
    return (coefficients * weights).sum(-1)
