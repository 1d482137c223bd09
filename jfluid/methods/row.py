"""One row of Sericola's Theorem 1 from the row before it, and the derivatives of that step.

The chain is uniformized, with transition matrix P. Triangle j belongs to the net rates between
low and high. Write c = b(n − 1, ·) P. A state whose net rate d is at least `high` runs up the
row, and any other runs down it:

    up:    b(n, k) = ratio b(n, k − 1) + gain c(k − 1),   gain = (high − low) / (d − low)
    down:  b(n, k) = ratio b(n, k + 1) + gain c(k),       gain = (high − low) / (high − d)

with ratio = 1 − gain. A tangent obeys the same recurrence with one more source term, and a
cotangent obeys it backwards. Automatic transposition of the tiled sweeps was three times slower.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jfluid.numerics import linear, tiles
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tiles import Each, Ends, Tiled

_MOST_UNROLLED = 24


class Uniformized(NamedTuple):
    """P by neighbours: P[other[w, s], s] is into[w, s], and P[s, other[w, s]] is out[w, s].

    Neighbour 0 is the state itself.
    """

    other: Int[AnyArray, "width states"] | None  # None: `into` is P, and `out` its transpose
    into: Float[AnyArray, "width states"]
    out: Float[AnyArray, "width states"]

    def step(self, row: Float[Array, "states *rest"]) -> Float[Array, "states *rest"]:
        """The product row · P, at a cost that goes by the entries stored."""
        if self.other is None:
            return jnp.tensordot(self.into, row, (0, 0))
        weight = self.into.reshape(self.into.shape + (1,) * (row.ndim - 1))
        if len(weight) > _MOST_UNROLLED:
            return (weight * row[self.other]).sum(0)
        terms = (w * _gather(row, s) for w, s in zip(weight[1:], self.other[1:], strict=True))
        return sum(terms, weight[0] * row)


def _gather(row: Array, states: Array) -> Array:
    return row.at[states].get(mode="promise_in_bounds")


class Coefficients(NamedTuple):
    """All that a step needs of the model."""

    chain: Uniformized
    gain: Each
    runs: tiles.Runs


def coefficients(
    chain: Uniformized, net: Float[Array, " states"], edges: Float[Array, " edges"], cells: int
) -> Coefficients:
    """The direction, ratio and gain of each state in each triangle."""
    d, low, high = net[:, None], edges[:-1], edges[1:]
    up = (d >= high) & (d > 0)
    empty = high <= low  # tied rates: a run passes through unchanged
    span = jnp.where(empty, 1.0, jnp.where(up, d - low, high - d))
    ratio = jnp.where(empty, 1.0, jnp.where(up, d - high, low - d) / span)
    gain = jnp.where(empty, 0.0, (high - low) / span)
    return Coefficients(chain, gain, tiles.prepare(up, ratio, gain, cells))


def _spread(each: Each) -> Array:
    return each[..., None, None]


@jax.custom_jvp
def next_row(model: Coefficients, row: Tiled, n: Array, bottom: Ends, top: Ends) -> Tiled:
    """b(n, ·) from b(n − 1, ·), and from the values that enter at the bottom and the top."""
    return tiles.solve(model.runs, _spread(model.gain) * model.chain.step(row), n, bottom, top)


class _Point(NamedTuple):
    model: Coefficients
    old: Tiled
    new: Tiled
    n: Array


@next_row.defjvp
def _next_row_jvp(primals: tuple, tangents: tuple) -> tuple[Tiled, Tiled]:
    model, old, n, _, _ = primals
    d_model, d_old, _, d_bottom, d_top = tangents
    new = next_row(*primals)
    changes = d_old, d_model.chain.into, d_model.gain, d_bottom, d_top
    return new, linear.apply(_tangent, _cotangent, _Point(model, old, new, n), *changes)[0]


def _tangent(at: _Point, changes: tuple[Array, ...]) -> tuple[Tiled]:
    d_old, d_into, d_gain, d_bottom, d_top = changes
    chain, gain, runs = at.model
    d_c = chain.step(d_old) + chain._replace(into=d_into).step(at.old)
    pull = chain.step(at.old) - tiles.upstream(runs.up, at.new)
    source = _spread(gain) * d_c + _spread(d_gain) * pull
    source = jnp.where(tiles.points(source) < at.n, source, 0.0)
    return (tiles.solve(runs, source, at.n, d_bottom, d_top),)


def _cotangent(at: _Point, weights: tuple[Tiled]) -> tuple[Array, ...]:
    chain, gain, runs = at.model
    weight = jnp.where(tiles.points(weights[0]) <= at.n, weights[0], 0.0)
    source, bottom, top = tiles.solve_transposed(runs, weight, at.n)

    def against(row: Tiled) -> Each:
        return (source * row).sum((-2, -1))

    if chain.other is None:
        mixed = _spread(gain) * source
        into = jnp.tensordot(at.old, mixed, ((1, 2, 3), (1, 2, 3)))
        old, pulled = chain._replace(into=chain.out).step(mixed), against(chain.step(at.old))
    else:

        def neighbour(old: Tiled, link: tuple[Array, Array]) -> tuple[Tiled, Each]:
            other, out = link
            old += _spread(out[:, None] * gain[other]) * _gather(source, other)
            return old, against(_gather(at.old, other))

        stay = _spread(chain.out[0, :, None] * gain) * source
        old, products = jax.lax.scan(neighbour, stay, (chain.other[1:], chain.out[1:]))
        products = jnp.concatenate([against(at.old)[None], products])
        into, pulled = (products * gain).sum(-1), (products * chain.into[..., None]).sum(0)
    return old, into, pulled - against(tiles.upstream(runs.up, at.new)), bottom, top
