"""diag(d) X U + B X + C = 0, by doubling. JAX's own solver has no derivative, and does not export.

Two steps of the alternating-direction method turn it into X = F X G + constant. The first is
Cayley's, which damps the modes of a usual size. The second is explicit in U, and damps those of B
that are very fast, as where d is 0.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfluid.jaxtools.tracing import any_in_batch
from jfluid.numerics.mmatrix import inverse
from jfluid.numerics.phasors import size_of
from jfluid.numerics.products import product

Unknown = Inexact[Array, "m n"]

_MOST_ITERATIONS = 200
_NEGLIGIBLE = 1e-17


def stein(left: Inexact[Array, "m m"], right: Inexact[Array, "n n"], constant: Unknown) -> Unknown:
    """X = left X right + constant, by Smith's doubling."""

    def unfinished(state: tuple[Array, ...]) -> Array:
        size = size_of(state[0]).sum() * size_of(state[1]).sum()
        return any_in_batch(size > _NEGLIGIBLE) & (state[3] < _MOST_ITERATIONS)

    def double(state: tuple) -> tuple:
        f, g, x, count = state
        return product(f, f), product(g, g), x + product(product(f, x), g), count + 1

    return lax.while_loop(unfinished, double, (left, right, constant, jnp.array(0)))[2]


def solve(
    d: Float[Array, " m"],
    b: Inexact[Array, "m m"],
    u: Float[Array, "n n"],
    c: Unknown,
    h: Float[Array, ""],
) -> Unknown:
    """For a stable B, d >= 0, and a U like a generator. 1 / h is the usual size of a mode."""

    def apply(x: Unknown) -> Unknown:
        return d[:, None] * product(x, u) + product(b, x)

    speed, left, right = lax.stop_gradient((d, b, u))
    fast = jnp.maximum(-right.diagonal().min(), 1 / h)
    first, second = (inverse(left, shift * speed - left.sum(1)) for shift in (1 / h, fast))
    after, identity = inverse(h * right, 1 - h * right.sum(1)), jnp.eye(len(u))
    damp, step = fast * second * speed, identity + right / fast
    f = product(damp, 2 / h * first * speed - jnp.eye(len(d)))
    g = product(2 * after - identity, step)
    before = 2 * product(damp, first)
    after = product(after, step)

    def forward(_: object, y: Unknown) -> Unknown:
        return -stein(f, g, product(product(before, y), after) + product(second, y))

    def backward(_: object, y: Unknown) -> Unknown:
        x = stein(f.T, g.T, y)
        return -product(product(before.T, x), after.T) - product(second.T, x)

    return lax.custom_linear_solve(apply, -c.astype(b.dtype), forward, backward)
