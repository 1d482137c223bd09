"""Polynomials Σ_k c_k C(n, k) y^k (1 − y)^(n−k) on [0, 1].

Coefficients lie on the first axis, padded with zeros beyond the degree n.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.numerics import poisson
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.loops import bounded_while

_TERMS_AT_ONCE = 24  # between two tests of whether to go on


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
    """Of the polynomials `which`, at y. The work follows the degree.

    Both are means under the binomial weights of degree − 1. A running mean needs only each weight's
    share of those so far, which cannot overflow, and takes no exponential.
    """

    def term(state: tuple, _: None) -> tuple[tuple, None]:
        k, here, share, kept, value, slope = state
        after = coefficients.at[k + 1, which].get(mode="clip")
        value = kept * value + share * (rest * here + y * after)
        slope = kept * slope + share * (after - here)
        new, old = share * jnp.maximum(degree - 1 - k, 0) * y, (k + 1) * rest + 1e-300
        return (k + 1, after, new / (new + old), old / (new + old), value, slope), None

    zero = jnp.zeros(which.shape)
    *_, value, slope = bounded_while(
        lambda state: state[0] < degree,
        lambda state: lax.scan(term, state, length=_TERMS_AT_ONCE)[0],
        (np.int64(0), coefficients[0, which], zero + 1, zero, zero, zero),
        -(-len(coefficients) // _TERMS_AT_ONCE),
    )
    return value, degree * slope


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
