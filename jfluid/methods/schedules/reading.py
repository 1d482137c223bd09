"""Reading a tail off two grids, one twice as fine as the other. Their difference is the error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.either import jnp, lax, vmap
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.tables import Frame, Solved
from jfluid.methods.solution import Estimate, Points

SAFETY = 2.0
"""At a kink the error only halves with the cells, so the difference is just as large as it."""

AROUND = np.array([0.0, -0.3, 0.3])
"""Where the grids are compared, in coarse cells. At one point, they may agree by chance."""

ROUNDING = 1e-13
_AT_AN_END = 0.02  # of the difference nearby, since a value at a face is far more accurate

Grouped = Float[Array, "times points groups"]


class Side(NamedTuple):
    """One tail."""

    frame: Frame
    fine: Solved
    coarse: Solved
    negligible: float


def _grouped(each: Array, by_state: bool) -> Array:
    return each if by_state else each.sum(1, keepdims=True)


def _terms(table: Solved, cell: Array, by_state: bool) -> Float[Array, "terms times points groups"]:
    """The coefficients of the cell that each point lies in."""
    times = np.arange(len(cell))[:, None]
    return _grouped(table.tally.cells, by_state).transpose(2, 0, 3, 1)[:, times, cell]


def _inside(table: Solved, y: Points, by_state: bool) -> Grouped:
    """The tail, which is e^−φ times the cell's polynomial u."""
    cell, share, exponent = cells.place(table.grid, y)
    u = (_terms(table, cell, by_state) * cells.polynomials(share)[..., None]).sum(0)
    return u * jnp.exp(-exponent)[..., None]


def _slopes(table: Solved, y: Points, by_state: bool) -> Grouped:
    """The rate at which the tail falls, which is e^−φ (φ′ u − u′)."""
    cell, share, exponent = cells.place(table.grid, y)
    width = jnp.diff(table.grid.edges)[cell]
    tilt = jnp.diff(table.grid.exponents)[cell]
    weights = (tilt * cells.polynomials(share) - cells.derivatives(share)) / width
    fall = (_terms(table, cell, by_state) * weights[..., None]).sum(0)
    return fall * jnp.exp(-exponent)[..., None]


def _at_top(table: Solved, tilted: Array) -> Array:
    return tilted * jnp.exp(-table.grid.exponents[-1])


def _cut(side: Side) -> Float[Array, " times"]:
    """What lies beyond a grid that ends before the buffer does."""
    beyond = jnp.abs(_at_top(side.fine, side.fine.tally.top.sum(1)))
    return side.negligible + jnp.where(side.frame.span.is_cut, beyond, 0)


def _judged(side: Side, value: Array, gap: Array, unit: Array | float = 1.0) -> Estimate:
    doubt = jnp.maximum(side.fine.doubt, side.coarse.doubt)
    relative = jnp.where(doubt < 1, (doubt + ROUNDING) * jnp.abs(value).T, np.inf)
    return Estimate(value, lax.stop_gradient(SAFETY * gap + (relative + _cut(side) * unit).T))


def compared(side: Side, read: Callable[[Solved], Array], unit: Array | float = 1.0) -> Estimate:
    """A quantity of each time."""
    value = read(side.fine)
    return _judged(side, value, jnp.abs(value - read(side.coarse)), unit)


def _pointwise(
    side: Side, y: Points, read: Callable[[Solved, Points], Grouped]
) -> tuple[Array, Array]:
    """The value, and the largest difference around each point, carried to it along the tilt."""
    fine, coarse, centre = lax.stop_gradient((side.fine, side.coarse, y))
    step = jnp.diff(coarse.grid.edges)[cells.place(coarse.grid, centre)[0]]
    exponent = cells.place(fine.grid, centre)[2]

    def gap(offset: Number) -> Grouped:
        y = centre + offset * step
        tilt = jnp.exp(cells.place(fine.grid, y)[2] - exponent)
        return jnp.abs(read(fine, y) - read(coarse, y)) * tilt[..., None]

    return read(side.fine, y), vmap(gap)(AROUND).max(0)


def _hidden_atoms(side: Side, y: Points) -> Float[Array, "times points states"]:
    """The size of atoms that lie so close together that both grids take them for a density."""
    (frame, fine, coarse), y = lax.stop_gradient(side[:3]), lax.stop_gradient(y)
    (gain, swing, jumps, weight), chain = frame.comb, fine.tally.chain
    spacing, rises = jnp.abs(gain) + 1e-300, gain > 0
    reach = jnp.minimum(swing + spacing / (jumps + 1e-300), frame.width)
    inner = jnp.where(rises, reach, frame.width - reach) + jnp.zeros_like(chain)
    beyond = jnp.diagonal(_inside(fine, inner, True), 0, 1, 2)
    first = jnp.abs(jnp.where(rises, chain - beyond, beyond)) * -jnp.expm1(-jumps) * jnp.exp(-jumps)
    way = jnp.maximum(jnp.where(rises, y[..., None], frame.width - y[..., None]) - swing, 0)
    size = first[:, None] * jnp.exp(-jumps * jnp.minimum(way / spacing, 1e30))
    size = jnp.minimum(size, spacing * jnp.abs(_slopes(fine, y, True)))
    cell = jnp.diff(coarse.grid.edges)[cells.place(coarse.grid, y)[0]]
    return weight * size * (spacing < cell[..., None])


def tail(side: Side, x: Points, by_state: bool = False) -> Estimate:
    """P(Q > x) from the upper side, and P(Q <= x) from the lower."""
    sign, origin, width, _, span, _ = side.frame
    y = sign * (x - origin)
    value, gap = _pointwise(side, y, lambda table, y: _inside(table, y, by_state))

    def at_end(table: Solved) -> Grouped:
        _, _, bottom, top, _ = table.tally
        return _grouped(jnp.where(sign > 0, bottom, _at_top(table, top)), by_state)[:, None]

    is_end = ((x == 0) & jnp.where(sign > 0, origin == 0, ~span.is_cut & (origin <= width)))[
        ..., None
    ]
    value, atoms = jnp.where(is_end, at_end(side.fine), value), _hidden_atoms(side, y) / SAFETY
    own = jnp.abs(at_end(side.fine) - at_end(side.coarse)) + _AT_AN_END * gap
    gap = jnp.where(is_end, own, gap + (atoms if by_state else atoms.max(2, keepdims=True)))
    is_before, is_beyond = (y < 0)[..., None], (y > width)[..., None]
    whole = _grouped(side.fine.tally.chain, by_state)[:, None]
    slip = jnp.abs(whole - _grouped(side.coarse.tally.chain, by_state)[:, None])
    value = jnp.where(is_before, whole, jnp.where(is_beyond, 0, value))
    return _judged(side, value, jnp.where(is_before, slip, jnp.where(is_beyond, 0, gap)))


def density(side: Side, x: Points) -> Estimate:
    y = side.frame.sign * (x - side.frame.origin)
    is_inside = ((y >= 0) & (y <= side.frame.width))[..., None]
    value, gap = _pointwise(side, y, lambda table, y: _slopes(table, y, False))
    atom_density = _hidden_atoms(side, y) / (jnp.abs(side.frame.comb.gain) + 1e-300)
    gap = gap + atom_density.sum(2, keepdims=True)
    value, gap = (jnp.where(is_inside, a, 0)[..., 0] for a in (value, gap))
    return _judged(side, value, gap, 1 / side.frame.width)


def moment(side: Side, order: int) -> Estimate:
    """From the upper side: ∫ k x^(k−1) P(Q > x) dx."""
    origin = side.frame.origin

    def integral(table: Solved) -> Array:
        y, levels, exponents = cells.nodes(table.grid)
        weights = cells.WEIGHTS[:, None] * jnp.diff(table.grid.edges) * jnp.exp(-exponents)
        weights = weights * (order * (origin + levels) ** (order - 1))
        terms = (weights * cells.polynomials(y)).sum(1)
        return origin**order + (table.tally.cells * terms).sum((1, 2, 3))

    return compared(side, integral, (origin + side.frame.width) ** order)


def at_the_top(side: Side, is_flow: bool) -> Estimate:
    """The probability of being at the far end of the buffer, or the flow over it."""

    def read(table: Solved) -> Array:
        tilted = table.tally.spilled if is_flow else table.tally.top.sum(1)
        return jnp.where(side.frame.span.is_cut, 0, _at_top(table, tilted))

    return compared(side, read)
