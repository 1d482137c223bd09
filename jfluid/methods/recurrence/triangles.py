"""The edges of Theorem 1's triangles, which are 0 and the positive net rates."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jfluid.numerics.arrays import AnyArray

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
    spacing = (1 + _PARTING) ** jnp.arange(len(net))
    lowered = (lax.cummin(fixed[order] / spacing, reverse=True) * spacing)[jnp.argsort(order)]
    moved = (fixed > 0) & (lowered < fixed * (1 - 1e-14))
    return net + jnp.where(moved, lowered - fixed, 0.0), tangents[0]


@functools.partial(jax.jit, static_argnames="triangles")
def parted_edges(net: Float[AnyArray, " states"], triangles: int) -> tuple[AnyArray, AnyArray]:
    """One triangle for each filling state, and then empty ones."""
    net = _part_ties(net)
    order = jnp.argsort(jnp.where(net > 0, net, jnp.inf), stable=True)[:triangles]
    last = order[jnp.clip((net > 0).sum() - 1, 0, triangles - 1)]
    order = jnp.where(net[order] > 0, order, last)
    return net, jnp.append(0.0, jnp.where(net[order] > 0, net[order], 0.0))
