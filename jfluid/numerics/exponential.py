"""e^{Ax} v for many x at once.

`jax.scipy.linalg.expm` has a relative error of 1e-7 on some matrices, and only a norm-wise one
at best. Here a short uniformized series gives e^{Ah}, which is squared again and again and
applied by the binary digits of x / h. For a generator nothing is subtracted.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jfluid.numerics.loops import bounded_while
from jfluid.numerics.phasors import size_of
from jfluid.numerics.products import WIDE, as_real, product, stored

_STEP = 1 / 4  # in units of the norm
_ORDER = 12
_SQUARINGS_AT_ONCE = 4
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
    size, is_complex = len(matrix), jnp.iscomplexobj(matrix)
    norm = size_of(matrix).sum(1).max() * (0.5 if stochastic else 1.5)
    rate = jnp.ldexp(1.0, jnp.frexp(jnp.maximum(norm, 1e-200))[1])  # so that x splits exactly
    steps = jnp.minimum(x * (rate / _STEP), 2.0 ** (_MOST_SQUARINGS - 1))
    whole = jnp.floor(lax.stop_gradient(steps))
    rest, jump = steps - whole, _STEP * jnp.eye(size) + matrix * (_STEP / rate)
    if is_complex:  # the columns of a real part stacked over an imaginary one
        jump, vector = as_real(stored(jump)), jnp.append(vector.real, vector.imag)

    # The matrix and the vectors share one table, so that each step is one wide product.
    def table_of(power: Array, values: Array) -> Array:
        used = size + values.shape[1]
        spare = np.zeros((len(power), max(-used % WIDE, 2 * WIDE - used)))
        return jnp.hstack([power, values, spare])

    def term(table: Array, m: Array) -> tuple[Array, Array]:
        """A step of Horner's rule for the matrix, and the next term for the vector."""
        is_power = np.arange(table.shape[1]) < size
        share = jnp.where(is_power, 1 / (_ORDER + 1 - m), 1 / m)
        table = product(jump, table) * share + np.eye(len(table), len(is_power)) * is_power
        return table, table[:, size]

    def square(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        (table, digits), higher = state, jnp.floor(state[1] / 2)
        is_power, power = np.arange(table.shape[1]) < size, table[:, :size]
        if is_complex:
            power = jnp.hstack([power, jnp.vstack([-power[size:], power[:size]])])
        if stochastic:
            total = power.sum(1, keepdims=True)
            power, table = power / total, table / jnp.where(is_power, total, 1)
        return (
            jnp.where(is_power | (digits > 2 * higher), product(power, table), table),
            higher,
        ), None

    start = table_of(jnp.eye(len(vector), size), vector[:, None])
    series, terms = lax.scan(term, start, jnp.arange(1.0, _ORDER + 1))
    shares = jnp.stack([rest**m for m in range(1, _ORDER + 1)])
    values = (vector[:, None] + product(terms.T, shares)) * jnp.exp(-rest * _STEP)
    table = table_of(series[:, :size] * np.exp(-_STEP), values)
    values = bounded_while(
        lambda state: state[1] > 0,
        lambda state: lax.scan(square, state, length=_SQUARINGS_AT_ONCE)[0],
        (table, jnp.pad(whole, (size, table.shape[1] - size - len(x)))),
        _MOST_SQUARINGS // _SQUARINGS_AT_ONCE,
    )[0][:, size : size + len(x)]
    return lax.complex(values[:size], values[size:]) if is_complex else values
