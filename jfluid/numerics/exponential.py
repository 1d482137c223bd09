"""e^{Ax} v for many x at once.

`jax.scipy.linalg.expm` has a relative error of 1e-7 on some matrices, and only a norm-wise one
at best. Here a short uniformized series gives e^{Ah}, which is squared again and again and
applied by the binary digits of x / h. For a generator nothing is subtracted.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfluid.numerics.loops import bounded_while
from jfluid.numerics.products import as_real, product

_STEP = 1 / 4  # in units of the norm
_ORDER = 12
_MOST_DOUBLED = 32  # a complex matrix this small is quicker as a real one of twice the size
_SQUARINGS_AT_ONCE = 8
_MOST_SQUARINGS = 88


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
    size = len(matrix)
    if jnp.iscomplexobj(matrix) and size <= _MOST_DOUBLED:
        parts = action(as_real(matrix), jnp.append(vector.real, vector.imag), x)
        return lax.complex(parts[:size], parts[size:])
    norm = lax.stop_gradient(jnp.abs(matrix).sum(1).max()) * (0.5 if stochastic else 1.5)
    rate = jnp.ldexp(1.0, jnp.frexp(jnp.maximum(norm, 1e-200))[1])  # so that x splits exactly
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    jump = identity + matrix / rate
    steps = jnp.minimum(x * (rate / _STEP), 2.0 ** (_MOST_SQUARINGS - 1))
    whole = jnp.floor(lax.stop_gradient(steps))
    rest = steps - whole

    def term(sums: tuple, m: Array) -> tuple[tuple, Array]:
        """The next term of the series, for the matrix and for the vector."""
        last, total = sums
        last = product(jump, last) * (_STEP / m)
        return (last, total + last[:, :-1]), last[:, -1]

    def square(state: tuple, _: None) -> tuple[tuple, None]:
        power, values, digits = state
        higher = jnp.floor(digits / 2)
        power = power / power.sum(1, keepdims=True) if stochastic else power
        values = jnp.where(digits > 2 * higher, product(power, values), values)
        return (product(power, power), values, higher), None

    start = jnp.column_stack([identity, vector]), identity
    (_, power), terms = lax.scan(term, start, jnp.arange(1.0, _ORDER + 1))
    shares = jnp.stack([rest**m for m in range(1, _ORDER + 1)])
    values = (vector[:, None] + terms.T @ shares) * jnp.exp(-rest * _STEP)
    return bounded_while(
        lambda state: state[2] > 0,
        lambda state: lax.scan(square, state, length=_SQUARINGS_AT_ONCE)[0],
        (power * jnp.exp(-_STEP), values, whole),
        _MOST_SQUARINGS // _SQUARINGS_AT_ONCE,
    )[1]
