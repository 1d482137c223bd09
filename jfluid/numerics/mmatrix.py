"""Linear algebra on M-matrices, without a subtraction.

A matrix is given by the negatives of its off-diagonal entries and by its row sums. Elimination
then takes each pivot from a row sum, as Grassmann, Taksar and Heyman do, so every entry of the
inverse has a small relative error, however tiny it is and however near singular the matrix.
LAPACK offers no such thing, and its batched calls can deadlock in JAX 0.10.
"""

import math

from jaxtyping import Array, Float, Inexact

from jfluid.jaxtools.either import at, custom_jvp, jnp, lax
from jfluid.numerics.phasors import reciprocal
from jfluid.numerics.products import product

_MOST_UNBLOCKED, _LARGEST_BLOCK = 24, 32

RESTART = 1e-250
"""The relative rate of a jump to anywhere, which makes any chain irreducible and costs no digit."""


def off_diagonal(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The matrix with zeros on its diagonal."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)


def assemble(links: Inexact[Array, "n n"], sums: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The matrix whose off-diagonal entries are −links and whose rows add up to `sums`."""
    links = off_diagonal(links)
    return jnp.diag(sums + links.sum(1)) - links


def _eliminate(links: Inexact[Array, "n n"], sums: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """Gauss-Jordan elimination in place, with the row sums as one more column."""
    n = len(sums)
    columns = jnp.arange(n + 1)

    def step(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, 0, False, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        is_row, is_column = columns[:n, None] == k, columns == k
        row = jnp.where(is_column, 1, row) * reciprocal(jnp.where(columns > k, row, 0).sum())
        return jnp.where(is_row | is_column, 0, table) + jnp.where(is_row, 1, column) * row

    return lax.fori_loop(0, n, step, jnp.column_stack([links, sums]))[:, :n]


def _eliminate_blocks(
    links: Inexact[Array, "n n"], sums: Inexact[Array, " n"]
) -> Inexact[Array, "n n"]:
    """The same elimination, a block at a time, so that matrix products do most of the work."""
    n = len(sums)
    count = math.ceil(n / min(2 * math.sqrt(n), _LARGEST_BLOCK))
    size = math.ceil(n / count)
    extra = count * size - n
    table = jnp.column_stack([jnp.pad(links, (0, extra)), jnp.pad(sums, (0, extra), "edge")])
    table = at(table)[n:, -1].set(1)
    columns = jnp.arange(n + extra + 1)

    def step(block: Array, table: Array) -> Array:
        k = block * size
        rows = lax.dynamic_slice_in_dim(table, k, size, 0)
        onward = jnp.where(columns >= k + size, rows, 0).sum(1)
        pivot = _eliminate(lax.dynamic_slice_in_dim(rows, k, size, 1), onward)
        rows = lax.dynamic_update_slice_in_dim(product(pivot, rows), pivot, k, 1)
        kept = jnp.where((columns >= k) & (columns < k + size), 0, table)
        updated = kept + product(lax.dynamic_slice_in_dim(table, k, size, 1), rows)
        return lax.dynamic_update_slice_in_dim(updated, rows, k, 0)

    return lax.fori_loop(0, count, step, table)[:n, :n]


@custom_jvp
def inverse(links: Inexact[Array, "n n"], sums: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The inverse of `assemble(links, sums)`. The diagonal of `links` is ignored."""
    return (_eliminate if len(sums) <= _MOST_UNBLOCKED else _eliminate_blocks)(links, sums)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -product(product(result, assemble(*tangents)), result)


def typical_rate(rates: Float[Array, "n n"]) -> Float[Array, ""]:
    """A positive scale for a chain's transition rates, as a constant."""
    top = lax.stop_gradient(off_diagonal(rates).max())
    return jnp.where(top > 0, top, 1.0)


def with_restarts(rates: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The transition rates, with the restarts that `equilibrium` assumes."""
    return off_diagonal(rates + RESTART * typical_rate(rates) / len(rates))


@custom_jvp
def equilibrium(rates: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The stationary distribution of a chain, or NaN if it has several closed classes."""
    # Row i is the limiting distribution from state i.
    limits = RESTART * inverse(rates / typical_rate(rates), jnp.full(len(rates), RESTART))
    pi = limits.sum(0) / limits.sum()
    return jnp.where(jnp.abs(limits - pi).max() < 1e-9, pi, jnp.nan)


@equilibrium.defjvp
def _equilibrium_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (rates,), (change,) = primals, tangents
    pi = equilibrium(rates)
    # Any leak makes the generator invertible; one at the likeliest state loses fewest digits.
    leak = jnp.where(jnp.arange(len(pi)) == jnp.argmax(pi), typical_rate(rates), 0.0)
    shift = -pi @ assemble(change, jnp.zeros_like(pi)) @ inverse(rates, leak)
    return pi, shift - pi * shift.sum()
