"""e^{Ax} v for many x at once.

`jax.scipy.linalg.expm` has a relative error of 1e-7 on some matrices, and only a norm-wise one
at best. Here a short uniformized series gives e^{Ah}, which is squared again and again and
applied by the binary digits of x / h. For a generator nothing is subtracted.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfluid.numerics.loops import bounded_while
from jfluid.numerics.mmatrix import product

_STEP = 1 / 32  # in units of the norm
_ORDER = 8
_SQUARINGS_AT_ONCE = 4
_MOST_SQUARINGS = 96


def action(
    matrix: Inexact[Array, "n n"],
    vector: Inexact[Array, " n"],
    x: Float[Array, " points"],
    stochastic: bool = False,
) -> Inexact[Array, "n points"]:
    """e^{matrix x} vector, for x >= 0.

    If the matrix is a generator, `stochastic` restores each power's row sums to 1. Without
    that, every squaring would double the error, which ruins stiff matrices.
    """
    norm = lax.stop_gradient(jnp.abs(matrix).sum(1).max())
    rate = jnp.ldexp(1.0, jnp.frexp(jnp.maximum(norm, 1e-200))[1])  # so that x splits exactly
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    jump = identity + matrix / rate
    steps = jnp.minimum(x * (rate / _STEP), 2.0 ** (_MOST_SQUARINGS - 1))
    whole = jnp.floor(lax.stop_gradient(steps))
    rest = (steps - whole) * _STEP

    def horner(sums: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], None]:
        power, values = sums
        values = vector[:, None] + product(jump, values) * (rest / m)
        return (identity + product(jump, power) * (_STEP / m), values), None

    def square(state: tuple, _: None) -> tuple[tuple, None]:
        power, values, digits = state
        power = power / power.sum(1, keepdims=True) if stochastic else power
        values = jnp.where(digits % 2 == 1, product(power, values), values)
        return (product(power, power), values, jnp.floor(digits / 2)), None

    start = identity, jnp.broadcast_to(vector[:, None], (len(vector), len(x))).astype(jump.dtype)
    power, values = lax.scan(horner, start, jnp.arange(_ORDER, 0.0, -1))[0]
    return bounded_while(
        lambda state: state[2] > 0,
        lambda state: lax.scan(square, state, length=_SQUARINGS_AT_ONCE)[0],
        (power * jnp.exp(-_STEP), values * jnp.exp(-rest), whole),
        _MOST_SQUARINGS // _SQUARINGS_AT_ONCE,
    )[1]
