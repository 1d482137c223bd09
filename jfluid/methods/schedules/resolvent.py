"""Solving (I − hL) u = f, for the operator L of `motion.py`.

Each cell is solved by itself, for its own f and for whatever enters it. A sweep down the cells then
gathers what comes back from above, and a sweep up them finishes the flows across the faces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.batch import in_chunks
from jfluid.methods.schedules.cells import TERMS, Flow, Grid, Segment, entering, stencil, traces
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product

_Couplings = Float[Array, "cells states states"]


class Resolvent(NamedTuple):
    """The factors. A cell's unknowns run from the highest degree down, which keeps pivots large."""

    up: Bool[Array, " states"]
    exit: Float[Array, "states terms"]
    chain: Float[Array, "states states"]
    local: Float[Array, "cells terms*states terms*states"]
    response: Float[Array, "cells terms*states states"]  # to what enters the cell
    echoes: _Couplings  # what leaves a cell in the end, from what leaves it at first
    passing: _Couplings  # and from what enters it
    absorbing: Float[Array, "states states"]
    returning: Float[Array, "states states"]  # from what leaves the top, what enters there


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return mmatrix.inverse(-matrix, matrix.sum(1))


def factor(grid: Grid, segment: Segment, h: Float[Array, ""], absorbs: bool) -> Resolvent:
    (generator, net), moves = segment, stencil(segment.up)
    states, down = len(net), ~moves.up
    identity, size = jnp.eye(states), TERMS * states
    inner = (segment.speed[:, None, None] * moves.inner)[:, ::-1, ::-1].transpose(1, 0, 2)
    moving = (inner[..., None] * identity[:, None]).reshape(size, size)
    jumping = jnp.kron(np.eye(TERMS), generator.T)

    def one_cell(width: Array, tilt: Array) -> tuple[Array, Array, Array]:
        rate = jumping + (moving + tilt * jnp.diag(jnp.tile(net, TERMS))) / width
        matrix = jnp.eye(size) - h * rate
        local = in_chunks(lambda: _inverse(matrix), 4 * size**2)
        fed = moves.entry.T[::-1] * (h * segment.speed / width)
        response = (local.reshape(size, TERMS, states) * fed).sum(1)
        leaving = response.reshape(TERMS, states, states) * moves.exit.T[::-1, :, None]
        return local, response, leaving.sum(0)

    local, response, crossing = jax.vmap(one_cell)(*map(jnp.diff, grid))
    absorbing = returning = jnp.zeros((states, states))
    if absorbs:
        jumps = h * jnp.where(down[:, None], generator, 0)
        absorbing = mmatrix.inverse(jumps * down, 1 + jumps @ moves.up)
        returning = product(h * generator * (moves.up[:, None] & down), absorbing).T

    def descend(returning: Array, crossing: Array) -> tuple[Array, tuple[Array, Array]]:
        echoes = _inverse(identity - product(crossing, returning))
        passing = product(echoes, crossing)
        return passing * (down[:, None] & moves.up), (echoes, passing)

    sweeps = lax.scan(descend, returning, crossing, reverse=True)[1]
    chain = mmatrix.inverse(h * generator, jnp.ones(states))
    return Resolvent(moves.up, moves.exit, chain, local, response, *sweeps, absorbing, returning)


def _applied(matrices: Float[Array, "cells m n"], vectors: Float[Array, "cells n"]) -> Array:
    return jnp.einsum("cmn,cn->cm", matrices, vectors)


def solve(r: Resolvent, f: Flow) -> Flow:
    states, _, count = f.cells.shape

    def as_cells(flat: Array) -> Array:
        return flat.reshape(count, TERMS, states).T[:, ::-1]

    def sweep(is_kept: Array, start: Array, own: Array, reverse: bool) -> Array:
        def cross(before: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            return (cell[0] + (cell[1] * jnp.where(is_kept, before, 0)).sum(1),) * 2

        return lax.scan(cross, start, (own, r.passing), reverse=reverse)[1]

    alone = as_cells(_applied(r.local, f.cells[:, ::-1].T.reshape(count, -1)))
    chain = f.chain @ r.chain
    top = jnp.zeros(states) if f.absorbed is None else f.absorbed @ r.absorbing
    first = _applied(r.echoes, traces(r.exit, alone).T)
    leaving = sweep(r.up, chain, sweep(~r.up, top, first, True), False)
    top += r.returning @ leaving[-1]
    added = _applied(r.response, entering(r.up, leaving.T, chain, top).T)
    return Flow(chain, alone + as_cells(added), None if f.absorbed is None else top)
