"""e^{Ax} v for many x at once.

`jax.scipy.linalg.expm` has a relative error of 1e-7 on some matrices, and only a norm-wise one
at best. Here a short uniformized series gives e^{Ah}, which is squared again and again and
applied by the binary digits of x / h. For a generator nothing is subtracted.
"""

from functools import partial

import numpy as np
from jaxtyping import Array, Float, Inexact

from jfluid.jaxtools.batch import reversible_in_chunks
from jfluid.jaxtools.either import jnp, lax
from jfluid.numerics.phasors import size_of
from jfluid.numerics.products import WIDE, as_real, product, stored
from jfluid.numerics.reversal import repeated

_STEP = 1 / 4  # in units of the norm
_ORDER = 12
_MOST_SQUARINGS = 88
_PLACES = 12  # powers that a derivative keeps; it computes any others again


def action(
    matrix: Inexact[Array, "n n"],
    vector: Inexact[Array, " n"],
    x: Float[Array, " points"],
    stochastic: bool = False,
) -> Inexact[Array, "n points"]:
    """e^{matrix x} vector, for x >= 0.

    If the matrix is a generator, `stochastic` restores the row sums of each left factor to 1.
    Without that, every squaring would double the error, which ruins stiff matrices.
    """
    numbers = 8 * (1 + jnp.iscomplexobj(matrix)) * len(matrix) * (len(matrix) + len(x))
    return reversible_in_chunks(partial(_action, stochastic), numbers, matrix, vector, x)


def _action(
    stochastic: bool,
    matrix: Inexact[Array, "n n"],
    vector: Inexact[Array, " n"],
    x: Float[Array, " points"],
) -> Inexact[Array, "n points"]:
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

    def square(k: Array, whole: Array, shared: None, row: None, table: Array) -> Array:
        is_power, power = np.arange(table.shape[1]) < size, table[:, :size]
        if is_complex:
            power = jnp.hstack([power, jnp.vstack([-power[size:], power[:size]])])
        if stochastic:
            power = power / power.sum(1, keepdims=True)
        digits = jnp.floor(whole * jnp.ldexp(1.0, -k))
        is_due = is_power | (digits > 2 * jnp.floor(digits / 2))
        return jnp.where(is_due, product(power, table), table)

    start = table_of(jnp.eye(len(vector), size), vector[:, None])
    series, terms = lax.scan(term, start, jnp.arange(1.0, _ORDER + 1))
    shares = jnp.stack([rest**m for m in range(1, _ORDER + 1)])
    values = (vector[:, None] + product(terms.T, shares)) * jnp.exp(-rest * _STEP)
    table = table_of(series[:, :size] * np.exp(-_STEP), values)
    count = jnp.frexp(jnp.nan_to_num(whole.max()))[1]
    whole = jnp.pad(whole, (size, table.shape[1] - size - len(x)))
    values = repeated(square, count, table, _PLACES, whole)[:, size : size + len(x)]
    return lax.complex(values[:size], values[size:]) if is_complex else values
