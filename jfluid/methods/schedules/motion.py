"""The operator L of the cells' equation du/dt = L u, and its derivatives.

L has three parts. Each state drifts across the cells, as in `cells.py`. The tilt makes u = e^φ G
grow at the rate net × φ′. And the chain jumps.

The derivatives are written by hand, since JAX's own transposes take several times as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools import linear
from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.cells import Cells, Faces, Grid, GridState, Segment, Stencil
from jfluid.numerics.products import contract

Rising = Bool[Array, " states"]

_MOST_WRITTEN_OUT = 16  # states; up to here, the terms of the jumps join the kernel around them


class Motion(NamedTuple):
    """The coefficients of L, times a length of time."""

    crossings: Faces  # speed / the cell's width
    growth: Faces  # by the tilt
    jumps: Float[AnyArray, "states states"]


class _Operands(NamedTuple):
    """What L acts on, for the cells."""

    cells: Cells
    bottom: ByState  # what enters there
    top: ByState


def motion_of(grid: Grid, segment: Segment, h: Number) -> Motion:
    h_over_width = h / jnp.diff(grid.edges)
    tilt_across = jax.lax.stop_gradient(jnp.diff(grid.tilt))
    return Motion(
        crossings=segment.speed[:, None] * h_over_width,
        growth=tilt_across * segment.net[:, None] * h_over_width,
        jumps=h * segment.generator,
    )


def change(up: Rising, motion: Motion, state: GridState) -> GridState:
    """h L u, where h is the motion's length of time."""
    top = 0 * state.chain if state.absorbed is None else state.absorbed
    bottom = state.chain if state.at_floor is None else state.at_floor
    of_cells = _with_own_transpose(up, motion, _Operands(state.cells, bottom, top))
    of_absorbed = None
    if state.absorbed is not None:  # that of a rising state is in its top cell
        of_absorbed = jnp.where(up, 0, _after_jumps(motion.jumps, cells.absorbed_at_top(up, state)))
    of_floor = None
    if state.at_floor is not None:  # that of a draining state is in its bottom cell
        of_floor = jnp.where(up, _after_jumps(motion.jumps, cells.tail_at_floor(up, state)), 0)
    return GridState(_after_jumps(motion.jumps, state.chain), of_cells, of_absorbed, of_floor)


def _after_jumps(jumps: AnyArray, by_state: Float[AnyArray, "states *rest"]) -> AnyArray:
    """The product by_state · jumps."""
    if len(jumps) > _MOST_WRITTEN_OUT:
        return jnp.tensordot(jumps, by_state, (0, 0))
    return contract(jumps.reshape(jumps.shape + (1,) * (by_state.ndim - 1)), by_state[:, None])


def _drift(stencil: Stencil, x: _Operands) -> Cells:
    """The change of the cells at a speed of one cell."""
    inflow = cells.entering(stencil.up, cells.at_face(stencil.exit, x.cells), x.bottom, x.top)
    inner = contract(
        jnp.moveaxis(stencil.inner, 2, 0)[..., None], x.cells.swapaxes(0, 1)[:, :, None]
    )
    return stencil.entry[..., None] * inflow[:, None] + inner


def _change_of_cells(up: Rising, motion: Motion, x: _Operands) -> Cells:
    drift = motion.crossings[:, None] * _drift(cells.stencil(up), x)
    return drift + motion.growth[:, None] * x.cells + _after_jumps(motion.jumps, x.cells)


def _push(point: tuple[Rising, Motion, _Operands], tangents: tuple) -> tuple[Cells]:
    """The change is linear in the motion, and in the operands."""
    up, motion, x = point
    by_motion = _change_of_cells(up, Motion(*tangents[:3]), x)
    return (by_motion + _change_of_cells(up, motion, _Operands(*tangents[3:])),)


def _pull(point: tuple[Rising, Motion, _Operands], weights: tuple[Array, ...]) -> tuple:
    """The transpose of `_push`. For the cells, it is the same motion the other way."""
    up, motion, x = point
    (w,) = weights
    stencil = cells.stencil(up)

    def over_terms(other: Cells) -> AnyArray:
        return contract(w.swapaxes(0, 1), other.swapaxes(0, 1))

    by_motion = Motion(
        crossings=jnp.asarray(over_terms(_drift(stencil, x))),
        growth=jnp.asarray(over_terms(x.cells)),
        jumps=jnp.tensordot(x.cells, w, ((1, 2), (1, 2))),
    )

    backward = Stencil(~up, stencil.inner.swapaxes(1, 2), entry=stencil.exit, exit=stencil.entry)
    by_drift = motion.crossings[:, None] * w
    nothing = jnp.zeros(len(up))
    by_cells = _drift(backward, _Operands(by_drift, nothing, nothing)) + motion.growth[:, None] * w
    by_inflow = cells.at_face(stencil.entry, by_drift)
    by_operands = _Operands(
        cells=by_cells + _after_jumps(motion.jumps.T, w),
        bottom=by_inflow[:, 0] * up,
        top=by_inflow[:, -1] * ~up,
    )
    return *by_motion, *by_operands


_with_own_transpose = jax.custom_jvp(_change_of_cells)


@_with_own_transpose.defjvp
def _change_jvp(primals: tuple, tangents: tuple) -> tuple[Cells, Cells]:
    _, d_motion, d_operands = tangents
    result = _with_own_transpose(*primals)
    return result, linear.apply(_push, _pull, primals, [*d_motion, *d_operands], [result])[0]
