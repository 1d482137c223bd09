"""The equation of the tail, on cells of polynomials (discontinuous Galerkin, with upwind fluxes).

G(x, t) = P(Q_t > x, state) solves ∂G/∂t + ∂G/∂x R = G Q. A filling state enters at the bottom with
the chain's own probability, and a draining one at the top with 0, or with what was absorbed there.

The cells hold u = e^φ G, where φ is a broken line that follows the decay of the tail. So u varies
little, and a few wide cells keep the digits of a long tail.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools import batch
from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import jnp, lax, searchsorted

TERMS = 4
"""In each cell: the Legendre polynomials up to the cubic, orthonormal on [0, 1]."""

_DEGREE = np.arange(TERMS)
RIGHT = np.sqrt(2.0 * _DEGREE + 1)
LEFT = RIGHT * (-1.0) ** _DEGREE
_LAG = _DEGREE[:, None] - _DEGREE
_SLOPES = 2 * np.outer(RIGHT, RIGHT) * (_LAG > 0) * (_LAG % 2)  # ∫ p_a′ p_b

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2

Cells = Float[Array, "states terms cells"]
Faces = Float[Array, "states cells"]


class Grid(NamedTuple):
    edges: Float[Array, " cells+1"]
    exponents: Float[Array, " cells+1"]  # φ


class Segment(NamedTuple):
    generator: Float[Array, "states states"]
    net: Float[Array, " states"]

    @property
    def up(self) -> Bool[Array, " states"]:
        return self.net > 0

    @property
    def speed(self) -> Float[Array, " states"]:
        """At a net rate of 0, its derivative is the one from below."""
        return jnp.where(self.up, self.net, -self.net)


class Flow(NamedTuple):
    """All that the equation carries from one time to the next."""

    chain: Float[Array, " states"]
    cells: Cells
    absorbed: Float[Array, " states"] | None = None  # None if the top reflects


class Stencil(NamedTuple):
    """How each state's polynomial moves across a cell, at a speed of one cell."""

    up: Bool[Array, " states"]
    inner: Float[Array, "states terms terms"]
    entry: Float[Array, "states terms"]
    exit: Float[Array, "states terms"]


def stencil(up: Bool[Array, " states"]) -> Stencil:
    rising, falling = _SLOPES - np.outer(RIGHT, RIGHT), -_SLOPES - np.outer(LEFT, LEFT)
    inner = jnp.where(up[:, None, None], rising, falling)
    ends = jnp.where(up[:, None], LEFT, RIGHT), jnp.where(up[:, None], RIGHT, LEFT)
    return Stencil(up, inner, *ends)


def polynomials(y: Float[AnyArray, "*b"]) -> Float[Array, "terms *b"]:
    """At y, from 0 to 1."""
    z = 2 * y - 1
    plain = [jnp.ones_like(z), z, (3 * z * z - 1) / 2, (5 * z * z - 3) * z / 2]
    return jnp.stack([scale * p for scale, p in zip(RIGHT, plain, strict=True)])


def derivatives(y: Float[AnyArray, "*b"]) -> Float[Array, "terms *b"]:
    """Those of `polynomials`, by y."""
    z = 2 * y - 1
    by_z = [jnp.zeros_like(z), jnp.ones_like(z), 3 * z, (15 * z * z - 3) / 2]
    return jnp.stack([2 * scale * p for scale, p in zip(RIGHT, by_z, strict=True)])


def traces(weights: Float[AnyArray, "states terms"], cells: Cells) -> Faces:
    """Each state's value at one face of each cell."""
    return batch.contract(weights.T[:, :, None], cells.swapaxes(0, 1))


def entering(up: Array, leaving: Faces, bottom: Array, top: Array) -> Faces:
    """What enters each cell, from what leaves its neighbours."""
    ends = jnp.column_stack([bottom, jnp.zeros_like(leaving), top])
    faces = lax.dynamic_update_slice(ends, leaving, (0, 1))  # XLA cannot vectorise over a stack
    return jnp.where(up[:, None], faces[:, :-2], faces[:, 2:])


def at_the_top(up: Bool[Array, " states"], flow: Flow) -> Float[Array, " states"]:
    """For a top that absorbs: the probability that it has."""
    assert flow.absorbed is not None
    return jnp.where(up, flow.cells[:, :, -1] @ RIGHT, flow.absorbed)


def nodes(grid: Grid, shares: Float[Array, " cells"] | float = 1.0) -> tuple[Array, Array, Array]:
    """Gauss's nodes in the lower share of each cell: as y, as levels, and φ there."""
    y = jnp.ones(len(grid.edges) - 1) * shares * NODES[:, None]
    levels, exponents = (a[:-1] + y * jnp.diff(a) for a in grid)
    return y, levels, exponents


def projected(grid: Grid, values: Float[Array, "states nodes cells"], top: Array) -> Cells:
    """The cells of a tail that has these values at its `nodes` below the `top`, and is 0 beyond."""
    shares = jnp.clip((top - grid.edges[:-1]) / jnp.diff(grid.edges), 0, 1)
    y, _, exponents = nodes(grid, shares)
    weights = WEIGHTS[:, None] * shares * jnp.exp(exponents) * polynomials(y)
    return (values[:, None] * weights).sum(2)


def place(grid: Grid, y: Float[Array, "*b"]) -> tuple[Array, Array, Array]:
    """The cell of each point, its place in that cell, and φ there. Outside, the nearest end."""
    (edges, exponents), fixed = grid, lax.stop_gradient(y)
    j = searchsorted(edges, y) - 1
    j, y = jnp.clip(j, 0, len(edges) - 2), fixed.clip(0, lax.stop_gradient(edges[-1])) + (y - fixed)
    share = (y - edges[j]) / (edges[j + 1] - edges[j])
    return j, share, exponents[j] + share * (exponents[j + 1] - exponents[j])


def moved(old: Grid, cells: Cells, new: Grid) -> Cells:
    """The same tail on another grid."""
    j, share, exponent = place(old, nodes(new)[1])
    values = (cells[:, :, j] * polynomials(share)).sum(1) * jnp.exp(-exponent)
    return projected(new, values, jnp.array(np.inf))
