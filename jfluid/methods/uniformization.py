"""A chain in continuous time, as one that steps at the ticks of a Poisson clock of rate λ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools import batch
from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Number
from jfluid.jaxtools.either import at, jnp
from jfluid.jaxtools.tracing import backend, constant
from jfluid.models.generator import Links
from jfluid.numerics.tiles import Slice

_MOST_DENSE = 6  # states; up to here, finding the neighbours costs more than the zeros do


class Uniformized(NamedTuple):
    """P by neighbours: P[other[w, s], s] is into[w, s]. Neighbour 0 is the state itself."""

    other: Int[AnyArray, "width states"] | None  # None: `into` is P
    into: Float[AnyArray, "width states"]

    def step(self, row: Float[Array, "states *rest"]) -> Float[Array, "states *rest"]:
        """The product row · P, at a cost that goes by the entries stored."""
        weight = self.into.reshape(self.into.shape + (1,) * (row.ndim - 1))
        if self.other is None and len(row) > _MOST_DENSE:
            return jnp.tensordot(self.into, row, (0, 0))
        return batch.contract(weight, self._neighbours(row))

    def _neighbours(self, row: Array) -> Array:
        if self.other is None:
            return row[:, None]
        return at(row)[self.other].get(mode="promise_in_bounds")

    def dense(self) -> Float[AnyArray, "states states *batch"]:
        """P itself."""
        if self.other is None:
            return self.into
        is_link = self.other[:, None] == np.arange(self.other.shape[1])[:, None]
        is_link = is_link.reshape(is_link.shape + (1,) * (self.into.ndim - 2))
        return (is_link * self.into[:, None]).sum(0)

    def step_batch(self, row: Slice) -> Slice:
        """`step`, when `into` and the row end in the axis of a batch."""
        if self.other is None and _pays_to_multiply(row):
            return jnp.einsum("wsb,wmb->smb", self.into, row)
        return batch.contract(self.into[:, :, None], self._neighbours(row))

    def pull_batch(self, row: Slice, weight: Slice) -> tuple[Slice, Array]:
        """The transposes of `step_batch`, by the row and by `into`."""
        if self.other is None:
            by_row = Uniformized(None, self.into.swapaxes(0, 1)).step_batch(weight)
        else:
            terms = self.into[:, :, None] * weight
            by_row = jnp.zeros_like(row).at[self.other].add(terms, mode="promise_in_bounds")
        if self.other is None and _pays_to_multiply(row):
            return by_row, jnp.einsum("wmb,smb->wsb", row, weight)
        return by_row, batch.contract(
            jnp.moveaxis(self._neighbours(row), 2, 0), weight.swapaxes(0, 1)[:, None]
        )


def _pays_to_multiply(row: Slice) -> bool:
    """A matrix product wants the batch first, so it pays for one model or for many states."""
    return len(row) > (_MOST_DENSE if row.shape[-1] == 1 else batch.MOST_UNROLLED)


def uniform_rate(exits: ByState, t: ByTime) -> Number:
    """λ. Any λ above the exit rates is exact, so it is a constant, and at least 1 / t."""
    exits, t = constant(exits), constant(t)
    xp = backend(exits, t)
    horizon = xp.max(t, initial=0.0)
    return xp.maximum(exits.max(), 1 / xp.where(horizon > 1e-300, horizon, 1.0))


def restricted(links: Links, kept: Int[np.ndarray, " kept"]) -> Links:
    """The links into these states. What jumps to the others is lost."""
    if links.other is None:
        return Links(None, links.into[np.ix_(kept, kept)], links.out[:, kept])
    number = np.full(links.other.shape[1], -1)
    number[kept] = np.arange(len(kept))
    other = number[links.other[:, kept]]
    return Links(np.maximum(other, 0), links.into[:, kept] * (other >= 0), links.out[:, kept])


def uniformize(links: Links, rate: Number) -> Uniformized:
    """P = I + Q / λ."""
    xp, stay = backend(links, rate), 1 - links.out.sum(0) / rate
    if links.other is None:
        return Uniformized(None, links.into / rate + xp.diag(stay))
    other = backend(links.other).vstack([np.arange(len(stay)), links.other])
    chain = Uniformized(other, xp.vstack([stay, links.into / rate]))
    return Uniformized(None, chain.dense()) if len(stay) <= _MOST_DENSE else chain


def per_unit_of_content(links: Links, net: ByState) -> tuple[Uniformized, Number]:
    """The chain with the generator |R|⁻¹Q, uniformized, and its λ."""
    speed = abs(net)
    origin = speed[:, None] if links.other is None else speed[links.other]
    links = Links(links.other, links.into / origin, links.out / speed)
    rate = constant(links.out).sum(0).max() + 1e-300
    return uniformize(links, rate), rate
