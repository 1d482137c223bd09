"""The operator L of the cells' equation du/dt = L u, and its derivatives.

These are written by hand, since JAX's own transposes take several times as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools import batch, linear
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.cells import Cells, Faces, Flow, Grid, Segment, Stencil

Rising = Bool[Array, " states"]
Operands = tuple[Cells, Float[Array, " states"], Float[Array, " states"]]
"""The cells, and what enters at the bottom and at the top."""

_MOST_WRITTEN_OUT = 16  # states


class Motion(NamedTuple):
    """L times a length of time."""

    crossings: Faces  # of each cell
    growth: Faces  # by the tilt
    jumps: Float[Array, "states states"]


def motion_of(grid: Grid, segment: Segment, h: Float[Array, ""]) -> Motion:
    each, tilts = h / jnp.diff(grid.edges), jax.lax.stop_gradient(jnp.diff(grid.exponents))
    growth = segment.net[:, None] * tilts * each
    return Motion(segment.speed[:, None] * each, growth, h * segment.generator)


def _jumped(jumps: Array, by_state: Float[Array, "states *rest"]) -> Array:
    """For a few states, the terms written out join the kernel around them."""
    if len(jumps) > _MOST_WRITTEN_OUT:
        return jnp.tensordot(jumps, by_state, (0, 0))
    return batch.contract(
        jumps.reshape(jumps.shape + (1,) * (by_state.ndim - 1)), by_state[:, None]
    )


def _drift(moves: Stencil, u: Cells, bottom: Array, top: Array) -> Cells:
    """At a speed of one cell."""
    inflow = cells.entering(moves.up, cells.traces(moves.exit, u), bottom, top)
    inner = batch.contract(jnp.moveaxis(moves.inner, 2, 0)[..., None], u.swapaxes(0, 1)[:, :, None])
    return moves.entry[..., None] * inflow[:, None] + inner


def _applied(up: Rising, motion: Motion, x: Operands) -> Cells:
    moved = motion.crossings[:, None] * _drift(cells.stencil(up), *x)
    return moved + motion.growth[:, None] * x[0] + _jumped(motion.jumps, x[0])


def _push(fixed: tuple[Rising, Motion, Operands], changes: tuple) -> tuple[Cells]:
    up, motion, x = fixed
    return (_applied(up, Motion(*changes[:3]), x) + _applied(up, motion, changes[3:]),)


def _pull(fixed: tuple[Rising, Motion, Operands], weights: tuple[Array, ...]) -> tuple[Array, ...]:
    """By the cells, it is the same motion the other way."""
    (up, motion, x), (w,), moves = fixed, weights, cells.stencil(fixed[0])
    back = Stencil(~up, moves.inner.swapaxes(1, 2), moves.exit, moves.entry)
    scaled, nothing = motion.crossings[:, None] * w, jnp.zeros(len(up))
    by_cells = _drift(back, scaled, nothing, nothing) + motion.growth[:, None] * w
    entered = cells.traces(moves.entry, scaled)
    return (
        *(batch.contract(w.swapaxes(0, 1), a.swapaxes(0, 1)) for a in (_drift(moves, *x), x[0])),
        jnp.tensordot(x[0], w, ((1, 2), (1, 2))),
        by_cells + _jumped(motion.jumps.T, w),
        entered[:, 0] * up,
        entered[:, -1] * ~up,
    )


_of_cells = jax.custom_jvp(_applied)


@_of_cells.defjvp
def _of_cells_jvp(primals: tuple, tangents: tuple) -> tuple[Cells, Cells]:
    result = _of_cells(*primals)
    return result, linear.apply(_push, _pull, primals, [*tangents[1], *tangents[2]], [result])[0]


def change(up: Rising, motion: Motion, flow: Flow) -> Flow:
    """L u, times the motion's length of time."""
    chain, u, absorbed = flow
    u = _of_cells(up, motion, (u, chain, 0 * chain if absorbed is None else absorbed))
    if absorbed is not None:
        absorbed = jnp.where(up, 0, _jumped(motion.jumps, cells.at_the_top(up, flow)))
    return Flow(_jumped(motion.jumps, chain), u, absorbed)
