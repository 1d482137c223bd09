"""The edges of Theorem 1's triangles, which are 0 and the positive net rates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import bucket, is_traced, known

_PARTING = 1e-10


@jax.custom_jvp
def _part_ties(net: Float[AnyArray, " states"]) -> Float[AnyArray, " states"]:
    """The net rates. Under differentiation, tied positive ones are parted slightly, downward.

    Tied states share a triangle, but each has its own derivative, which needs its own triangle.
    """
    return net


@_part_ties.defjvp
def _part_ties_jvp(
    primals: tuple[AnyArray], tangents: tuple[AnyArray]
) -> tuple[AnyArray, AnyArray]:
    (net,) = primals
    fixed = lax.stop_gradient(net)
    order = jnp.argsort(fixed, stable=True)
    ladder = (1 + _PARTING) ** jnp.arange(len(net))
    lowered = (lax.cummin(fixed[order] / ladder, reverse=True) * ladder)[jnp.argsort(order)]
    moved = (fixed > 0) & (lowered < fixed * (1 - 1e-14))
    return net + jnp.where(moved, lowered - fixed, 0.0), tangents[0]


@functools.partial(jax.jit, static_argnames="triangles")
def _traced_edges(net: Float[AnyArray, " states"], triangles: int) -> tuple[AnyArray, AnyArray]:
    """One triangle for each filling state, and then empty ones."""
    net = _part_ties(net)
    order = jnp.argsort(jnp.where(net > 0, net, jnp.inf), stable=True)[:triangles]
    last = order[jnp.clip((net > 0).sum() - 1, 0, triangles - 1)]
    order = jnp.where(net[order] > 0, order, last)
    return net, jnp.append(0.0, jnp.where(net[order] > 0, net[order], 0.0))


def edges_of(net: Float[AnyArray, " states"]) -> tuple[AnyArray, AnyArray]:
    """The net rates, and the edges of the triangles."""
    values = known(net)
    if values is None:
        return _traced_edges(net, len(net))
    rising = np.sort(values[values > 0]) if is_traced(net) else np.unique(values[values > 0])
    triangles = min(bucket(max(len(rising), 1), 2), len(values))
    if is_traced(net):
        return _traced_edges(net, triangles)
    return net, np.pad(np.append(0.0, rising), (0, triangles - len(rising)), "edge")
