"""Solving (I − hL) u = f, for the operator L of `motion.py`.

Cells meet only at their faces. So each is first solved by itself, for its own f and for whatever
enters it. That leaves a system for the flows across the faces, which `numerics/counterflow.py`
solves. The two ends of the grid count there as cells too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.batch import in_chunks
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.cells import TERMS, Cells, Grid, GridState, Segment
from jfluid.numerics import counterflow, mmatrix
from jfluid.numerics.products import contract, product

ByCell = Float[Array, "cells terms*states"]
"""A cell's unknowns run from the highest degree down, which keeps the pivots large."""


class Resolvent(NamedTuple):
    """The factors of I − hL. All but `chain`, `top` and `floor` act on column vectors."""

    up: Bool[Array, " states"]
    exit: Float[Array, "states terms"]
    chain: Float[Array, "states states"]  # (I − hQ)⁻¹
    local: Float[Array, "cells terms*states terms*states"]  # from f to u, if nothing enters
    response: Float[Array, "cells terms*states states"]  # from what enters the cell to u
    flows: counterflow.Factors
    top: Float[Array, "states states"]  # as `chain`, for the states that leave a top that absorbs
    floor: Float[Array, "states states"]


class _StepAtEnd(NamedTuple):
    among_leaving: Float[Array, "states states"]  # (I − hQ)⁻¹ on the states that move away from it
    returning: Float[Array, "states states"]  # from what arrives, what enters the grid there


def _end(jumps: Array, arrives: Bool[Array, " states"], absorbs: bool) -> _StepAtEnd:
    """`jumps` is hQ."""
    if not absorbs:
        return _StepAtEnd(jnp.zeros_like(jumps), jnp.zeros_like(jumps))
    from_leaving = jnp.where(arrives[:, None], 0, jumps)
    among_leaving = mmatrix.inverse(from_leaving * ~arrives, 1 + from_leaving @ arrives)
    return _StepAtEnd(
        among_leaving, product(jumps * (arrives[:, None] & ~arrives), among_leaving).T
    )


def factor(grid: Grid, segment: Segment, h: Float[Array, ""], absorbing_ends: int = 0) -> Resolvent:
    """If only one end absorbs, it is the top."""
    generator, net = segment
    stencil = cells.stencil(segment.up)
    up = stencil.up
    states = len(net)
    size = TERMS * states
    identity = jnp.eye(states)

    # The parts of L within one cell of width 1, on the unknowns (term, state).
    inner = (segment.speed[:, None, None] * stencil.inner)[:, ::-1, ::-1].transpose(1, 0, 2)
    drifting = (inner[..., None] * identity[:, None]).reshape(size, size)
    growing = jnp.diag(jnp.tile(net, TERMS))
    jumping = jnp.kron(np.eye(TERMS), generator.T)

    def one_cell(width: Array, tilt: Array) -> tuple[Array, Array, Array]:
        matrix = jnp.eye(size) - h * (jumping + (drifting + tilt * growing) / width)
        local = in_chunks(lambda: mmatrix.inverse(-matrix, matrix.sum(1)), 4 * size**2)
        inflow = stencil.entry.T[::-1] * (h * segment.speed / width)
        response = (local.reshape(size, TERMS, states) * inflow).sum(1)
        crossing = (response.reshape(TERMS, states, states) * stencil.exit.T[::-1, :, None]).sum(0)
        return local, response, crossing  # the last is from what enters to what leaves

    local, response, crossing = jax.vmap(one_cell)(jnp.diff(grid.edges), jnp.diff(grid.tilt))

    top = _end(h * generator, up, absorbs=absorbing_ends >= 1)
    floor = _end(h * generator, ~up, absorbs=absorbing_ends == 2)
    with_ends = jnp.concatenate([floor.returning[None], crossing, top.returning[None]])
    flows = counterflow.factor(up, with_ends)
    chain = mmatrix.inverse(h * generator, jnp.ones(states))
    ends = top.among_leaving, floor.among_leaving
    return Resolvent(up, stencil.exit, chain, local, response, flows, *ends)


def solve(factors: Resolvent, f: GridState) -> GridState:
    states, _, count = f.cells.shape

    def times(matrices: Float[Array, "cells m n"], vectors: Float[Array, "cells n"]) -> Array:
        return jnp.einsum("cmn,cn->cm", matrices, vectors)

    def as_cells(by_cell: ByCell) -> Cells:
        return by_cell.reshape(count, TERMS, states).T[:, ::-1]

    chain = f.chain @ factors.chain
    top = jnp.zeros(states) if f.absorbed is None else f.absorbed @ factors.top
    bottom = chain if f.at_floor is None else f.at_floor @ factors.floor
    alone = times(factors.local, f.cells[:, ::-1].T.reshape(count, -1))

    leaving = contract(factors.exit.T[::-1], alone.reshape(count, TERMS, states).swapaxes(0, 1))
    leaving = counterflow.solve(factors.flows, jnp.vstack([bottom, leaving, top]))
    inflow = jnp.where(factors.up, leaving[:-2], leaving[2:])
    u = as_cells(alone + times(factors.response, inflow))
    absorbed = None if f.absorbed is None else leaving[-1]
    return GridState(chain, u, absorbed, None if f.at_floor is None else leaving[0])
