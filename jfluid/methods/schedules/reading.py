"""Reading a tail off two grids, one twice as fine as the other. Their difference is the error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import jnp, lax, vmap
from jfluid.methods.core.solution import Estimate, Points
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.tails import Frame, TailOnGrid

SAFETY = 2.0
"""At a kink the error only halves with the cells, so the difference is just as large as it."""

OFFSETS = np.array([0.0, -0.3, 0.3])
"""Where the grids are compared, in coarse cells from a point. At one, they may agree by chance."""

_STAIR_OFFSETS = np.array([-0.45, -0.2, 0.2, 0.45])

ROUNDING = 1e-13
_SHARE_AT_AN_END = 0.02  # of the difference nearby, since a value at a face is far more accurate

Grouped = Float[Array, "times points groups"]
"""There is a group for each state, or one for all."""


class TwoGrids(NamedTuple):
    """One tail. Its functions take heights in the frame's coordinate, but for the public ones."""

    frame: Frame
    fine: TailOnGrid
    coarse: TailOnGrid
    negligible: float  # a probability


def tail(grids: TwoGrids, x: Points, by_state: bool = False) -> Estimate:
    """P(Q > x) from the upper tail, and P(Q <= x) from the lower."""
    frame = grids.frame
    height = frame.sign * (x - frame.origin)
    value, difference = _around(grids, height, lambda one, h: _inside(one, h, by_state))

    # At x = 0, the value at the face is exact where the polynomial is not.
    def at_zero(one: TailOnGrid) -> Grouped:
        by_side = jnp.where(frame.sign > 0, one.tally.bottom, _untilted_top(one, one.tally.top))
        return _grouped(by_side, by_state)[:, None]

    reaches_zero = ~frame.coverage.is_cut & (frame.origin <= frame.width)
    is_zero = ((x == 0) & jnp.where(frame.sign > 0, frame.origin == 0, reaches_zero))[..., None]
    value = jnp.where(is_zero, at_zero(grids.fine), value)
    if_zero = jnp.abs(at_zero(grids.fine) - at_zero(grids.coarse)) + _SHARE_AT_AN_END * difference
    atoms = _unresolved_atoms(grids, height) / SAFETY
    atoms = atoms if by_state else atoms.max(2, keepdims=True)
    difference = jnp.where(is_zero, if_zero, difference + atoms)

    # Before the grid the tail is the chain's own probability, and beyond it 0.
    whole = _grouped(grids.fine.tally.chain, by_state)[:, None]
    whole_difference = jnp.abs(whole - _grouped(grids.coarse.tally.chain, by_state)[:, None])
    is_before = (height < 0)[..., None]
    is_beyond = (height > frame.width)[..., None]
    value = jnp.where(is_before, whole, jnp.where(is_beyond, 0, value))
    difference = jnp.where(is_before, whole_difference, jnp.where(is_beyond, 0, difference))
    return with_error(grids, value, difference)


def density(grids: TwoGrids, x: Points) -> Estimate:
    frame = grids.frame
    height = frame.sign * (x - frame.origin)
    value, difference = _around(grids, height, lambda one, h: _slopes(one, h, by_state=False))
    # The grids take a row of atoms for a density, which the true one leaves out.
    from_atoms = _unresolved_atoms(grids, height) / (jnp.abs(frame.lattice.gain) + 1e-300)
    difference = difference + from_atoms.sum(2, keepdims=True)
    is_inside = (height >= 0) & (height <= frame.width)
    value = jnp.where(is_inside, value[..., 0], 0)
    return with_error(grids, value, jnp.where(is_inside, difference[..., 0], 0), 1 / frame.width)


def moment(grids: TwoGrids, order: int) -> Estimate:
    """From the upper tail: ∫ k x^(k−1) P(Q > x) dx, by Gauss's rule in each cell."""
    origin = grids.frame.origin

    def integral(one: TailOnGrid) -> Array:
        y, heights, tilt = cells.nodes(one.grid)
        weights = jnp.diff(one.grid.edges) * cells.WEIGHTS[:, None] * jnp.exp(-tilt)
        weights = weights * (order * (origin + heights) ** (order - 1))
        by_term = (weights * cells.polynomials(y)).sum(1)
        return origin**order + (one.tally.cells * by_term).sum((1, 2, 3))

    return _for_each_time(grids, integral, (origin + grids.frame.width) ** order)


def at_far_end(grids: TwoGrids, is_flow: bool) -> Estimate:
    """The probability of being at the far end of the buffer, or the flow over that end."""

    def read(one: TailOnGrid) -> Array:
        tilted = one.tally.spilled if is_flow else one.tally.top.sum(1)
        return jnp.where(grids.frame.coverage.is_cut, 0, _untilted_top(one, tilted))

    return _for_each_time(grids, read)


def _grouped(by_state: Float[AnyArray, "times states *rest"], keeps_states: bool) -> Array:
    return jnp.asarray(by_state if keeps_states else by_state.sum(1, keepdims=True))


def _untilted_top(one: TailOnGrid, tilted: Array) -> Array:
    return tilted * jnp.exp(-one.grid.tilt[-1])


def _coefficients(
    one: TailOnGrid, cell: Array, by_state: bool
) -> Float[Array, "terms times points groups"]:
    """Those of the cell that each point lies in."""
    times = np.arange(len(cell))[:, None]
    return _grouped(one.tally.cells, by_state).transpose(2, 0, 3, 1)[:, times, cell]


def _inside(one: TailOnGrid, height: Points, by_state: bool) -> Grouped:
    """The tail, which is e^−φ times the cell's polynomial u."""
    cell, y, tilt = cells.locate(one.grid, height)
    u = (_coefficients(one, cell, by_state) * cells.polynomials(y)[..., None]).sum(0)
    return u * jnp.exp(-tilt)[..., None]


def _slopes(one: TailOnGrid, height: Points, by_state: bool) -> Grouped:
    """The rate at which the tail falls, which is e^−φ (φ′ u − u′)."""
    cell, y, tilt = cells.locate(one.grid, height)
    width = jnp.diff(one.grid.edges)[cell]
    tilt_across = jnp.diff(one.grid.tilt)[cell]
    weights = (tilt_across * cells.polynomials(y) - cells.derivatives(y)) / width
    fall = (_coefficients(one, cell, by_state) * weights[..., None]).sum(0)
    return fall * jnp.exp(-tilt)[..., None]


def _coarse_width(coarse: TailOnGrid, height: Points) -> Array:
    return jnp.diff(coarse.grid.edges)[cells.locate(coarse.grid, height).cell]


def _around(
    grids: TwoGrids, height: Points, read: Callable[[TailOnGrid, Points], Grouped]
) -> tuple[Grouped, Grouped]:
    """Return the value, and the grids' largest difference nearby, carried here along the tilt."""
    fine, coarse, centre = lax.stop_gradient((grids.fine, grids.coarse, height))
    width = _coarse_width(coarse, centre)
    tilt = cells.locate(fine.grid, centre).tilt

    offsets = OFFSETS[:, None, None] * width
    if fine.stair is not None:  # stairs may be many cells wide
        offsets = jnp.concatenate([offsets, _STAIR_OFFSETS[:, None, None] * fine.stair + 0 * width])

    def difference(offset: Points) -> Grouped:
        nearby = centre + offset
        to_centre = jnp.exp(cells.locate(fine.grid, nearby).tilt - tilt)
        return jnp.abs(read(fine, nearby) - read(coarse, nearby)) * to_centre[..., None]

    return read(grids.fine, height), vmap(difference)(offsets).max(0)


def _unresolved_atoms(grids: TwoGrids, height: Points) -> Float[Array, "times points states"]:
    """The error from atoms that lie so close together that both grids take them for a density."""
    frame, fine, coarse, height = lax.stop_gradient((grids.frame, grids.fine, grids.coarse, height))
    gain, distance, jumps, weight = frame.lattice
    chain = fine.tally.chain
    spacing = jnp.abs(gain) + 1e-300
    rises = gain > 0

    # The mass that feeds a state's atoms lies next to the end that they leave from: within the
    # distance of one cycle, and the drift until the next jump.
    reach = jnp.minimum(distance + spacing / (jumps + 1e-300), frame.width)
    inner_edge = jnp.where(rises, reach, frame.width - reach) + jnp.zeros_like(chain)
    beyond_edge = jnp.diagonal(_inside(fine, inner_edge, by_state=True), 0, 1, 2)
    near_end = jnp.abs(jnp.where(rises, chain - beyond_edge, beyond_edge))

    # Each atom is e^−jumps times the one before it, and none is above the density times the
    # spacing.
    first_atom = near_end * -jnp.expm1(-jumps) * jnp.exp(-jumps)
    from_end = jnp.where(rises, height[..., None], frame.width - height[..., None])
    atoms_before = jnp.minimum(jnp.maximum(from_end - distance, 0) / spacing, 1e30)
    size = first_atom[:, None] * jnp.exp(-jumps * atoms_before)
    size = jnp.minimum(size, spacing * jnp.abs(_slopes(fine, height, by_state=True)))
    return weight * size * (spacing < _coarse_width(coarse, height)[..., None])


def _for_each_time(
    grids: TwoGrids, read: Callable[[TailOnGrid], Array], unit: Array | float = 1.0
) -> Estimate:
    value = read(grids.fine)
    return with_error(grids, value, jnp.abs(value - read(grids.coarse)), unit)


def with_error(
    grids: TwoGrids, value: Array, difference: Array, unit: Array | float = 1.0
) -> Estimate:
    """Add the errors that both grids share. `unit` is the size of what is no probability."""
    cycle_error = jnp.maximum(grids.fine.cycle_error, grids.coarse.cycle_error)
    relative = jnp.where(cycle_error < 1, (cycle_error + ROUNDING) * jnp.abs(value).T, np.inf)
    at_top = jnp.abs(_untilted_top(grids.fine, grids.fine.tally.top.sum(1)))
    cut_off = grids.negligible + jnp.where(grids.frame.coverage.is_cut, at_top, 0)
    return Estimate(value, lax.stop_gradient(SAFETY * difference + (relative + cut_off * unit).T))
