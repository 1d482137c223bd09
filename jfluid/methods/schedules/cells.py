"""The equation of the tail, on cells of polynomials (discontinuous Galerkin, with upwind fluxes).

G(x, t) = P(Q_t > x, state) solves ∂G/∂t + ∂G/∂x R = G Q, which is (1) of Sericola (1998). A filling
state enters at the bottom with the chain's own probability, less what was absorbed there. A
draining one enters at the top with 0, or with what was absorbed there.

In each cell, G is a polynomial Σ_a u_a p_a(y), for y from 0 to 1. Multiply the equation by p_a, and
integrate by parts. For a state that rises at a speed of one cell, that gives

    du_a/dt = Σ_b u_b ∫ p_a′ p_b − p_a(1) G(1) + p_a(0) × (what enters from the cell below).

Bean, Lewis, Nguyen, O'Reilly and Sunkara (2022) use such cells for stationary fluid models.

Here the cells hold u = e^φ G, where the *tilt* φ is a broken line that follows the decay of the
tail. So u varies little, and a few wide cells keep the digits of a long tail.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.jaxtools.either import jnp, lax, searchsorted
from jfluid.numerics.products import contract

TERMS = 4
"""In each cell: the Legendre polynomials up to the cubic, orthonormal on [0, 1]."""

_DEGREE = np.arange(TERMS)
AT_TOP = np.sqrt(2.0 * _DEGREE + 1)  # p_a(1)
AT_BOTTOM = AT_TOP * (-1.0) ** _DEGREE  # p_a(0)
_DEGREE_GAP = _DEGREE[:, None] - _DEGREE
_SLOPES = 2 * np.outer(AT_TOP, AT_TOP) * (_DEGREE_GAP > 0) * (_DEGREE_GAP % 2)  # ∫ p_a′ p_b
# The terms of the equation that stay within the cell, for a state that rises or falls.
RISING = _SLOPES - np.outer(AT_TOP, AT_TOP)
FALLING = -_SLOPES - np.outer(AT_BOTTOM, AT_BOTTOM)

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES = (_GAUSS_NODES + 1) / 2
WEIGHTS = _GAUSS_WEIGHTS / 2

Cells = Float[Array, "states terms cells"]
Faces = Float[Array, "states cells"]
"""A value for each state in each cell, such as that at one of its two faces."""


class Grid(NamedTuple):
    edges: Float[Array, " cells+1"]
    tilt: Float[Array, " cells+1"]  # φ at the edges


class Segment(NamedTuple):
    """The rates during one segment of a schedule. With a first axis, those of all the segments."""

    generator: Float[AnyArray, "states states"]
    net: ByState

    @property
    def up(self) -> Bool[Array, " states"]:
        return jnp.greater(self.net, 0)

    @property
    def speed(self) -> Float[Array, " states"]:
        """At a net rate of 0, its derivative is the one from below."""
        return jnp.where(self.up, self.net, -self.net)


class GridState(NamedTuple):
    """All that the equation carries from one time to the next."""

    chain: ByState  # its distribution
    cells: Cells
    absorbed: ByState | None = None  # None if the top reflects
    at_floor: ByState | None = None  # the tail just above a floor that absorbs too


class Stencil(NamedTuple):
    """The terms of the equation in this module's header, for each state's own direction."""

    up: Bool[Array, " states"]
    inner: Float[Array, "states terms terms"]  # those within the cell
    entry: Float[Array, "states terms"]  # the polynomials at the face where the state enters
    exit: Float[Array, "states terms"]


def stencil(up: Bool[Array, " states"]) -> Stencil:
    return Stencil(
        up,
        inner=jnp.where(up[:, None, None], RISING, FALLING),
        entry=jnp.where(up[:, None], AT_BOTTOM, AT_TOP),
        exit=jnp.where(up[:, None], AT_TOP, AT_BOTTOM),
    )


def polynomials(y: Float[Array, "*b"]) -> Float[Array, "terms *b"]:
    """p_a(y), for y from 0 to 1."""
    z = 2 * y - 1
    legendre = [jnp.ones_like(z), z, (3 * z * z - 1) / 2, (5 * z * z - 3) * z / 2]
    return jnp.stack([scale * p for scale, p in zip(AT_TOP, legendre, strict=True)])


def derivatives(y: Float[Array, "*b"]) -> Float[Array, "terms *b"]:
    """p_a′(y)."""
    z = 2 * y - 1
    by_z = [jnp.zeros_like(z), jnp.ones_like(z), 3 * z, (15 * z * z - 3) / 2]
    return jnp.stack([2 * scale * p for scale, p in zip(AT_TOP, by_z, strict=True)])


def at_face(face: Float[Array, "states terms"], cells: Cells) -> Faces:
    """Each state's value at one face of each cell, given the polynomials there."""
    return jnp.asarray(contract(face.T[:, :, None], cells.swapaxes(0, 1)))


def entering(up: Bool[Array, " states"], leaving: Faces, bottom: ByState, top: ByState) -> Faces:
    """What enters each cell: what leaves its neighbour upwind, or the value at an end."""
    ends = jnp.column_stack([bottom, jnp.zeros_like(leaving), top])
    faces = lax.dynamic_update_slice(ends, leaving, (0, 1))  # XLA cannot vectorise over a stack
    return jnp.where(up[:, None], faces[:, :-2], faces[:, 2:])


def absorbed_at_top(up: Bool[Array, " states"], state: GridState) -> Float[Array, " states"]:
    """For a top that absorbs: the probability that it has, in each state."""
    assert state.absorbed is not None
    return jnp.where(up, state.cells[:, :, -1] @ AT_TOP, state.absorbed)


def tail_at_floor(up: Bool[Array, " states"], state: GridState) -> Float[Array, " states"]:
    """For a floor that absorbs: the probability that it has not, in each state."""
    assert state.at_floor is not None
    return jnp.where(up, state.at_floor, state.cells[:, :, 0] @ AT_BOTTOM)


class GaussNodes(NamedTuple):
    y: Float[Array, "nodes cells"]
    levels: Float[Array, "nodes cells"]
    tilt: Float[Array, "nodes cells"]


def nodes(grid: Grid, shares: Float[Array, " cells"] | float = 1.0) -> GaussNodes:
    """Gauss's nodes in the lower share of each cell."""
    y = jnp.ones(len(grid.edges) - 1) * shares * NODES[:, None]
    levels = grid.edges[:-1] + y * jnp.diff(grid.edges)
    return GaussNodes(y, levels, grid.tilt[:-1] + y * jnp.diff(grid.tilt))


def projected(
    grid: Grid, values: Float[AnyArray, "states nodes cells"], top: Number | float = np.inf
) -> Cells:
    """The cells of a tail that has these values at its `nodes` below the `top`, and is 0 beyond."""
    shares = jnp.clip((top - grid.edges[:-1]) / jnp.diff(grid.edges), 0, 1)
    y, _, tilt = nodes(grid, shares)
    weights = shares * WEIGHTS[:, None] * jnp.exp(tilt) * polynomials(y)
    return (weights * values[:, None]).sum(2)


class Location(NamedTuple):
    cell: Int[Array, "*b"]
    y: Float[Array, "*b"]
    tilt: Float[Array, "*b"]


def locate(grid: Grid, levels: Float[AnyArray, "*b"]) -> Location:
    """Where each level lies. One outside takes the nearest end, but keeps its derivative."""
    edges, tilt = grid
    cell = jnp.clip(searchsorted(edges, levels) - 1, 0, len(edges) - 2)
    fixed = lax.stop_gradient(levels)
    inside = jnp.clip(fixed, 0, lax.stop_gradient(edges[-1])) + (levels - fixed)
    y = (inside - edges[cell]) / (edges[cell + 1] - edges[cell])
    return Location(cell, y, tilt[cell] + y * (tilt[cell + 1] - tilt[cell]))


def on_other_grid(old: Grid, cells: Cells, new: Grid) -> Cells:
    """The same tail on another grid."""
    where = locate(old, nodes(new).levels)
    values = (cells[:, :, where.cell] * polynomials(where.y)).sum(1) * jnp.exp(-where.tilt)
    return projected(new, values)
