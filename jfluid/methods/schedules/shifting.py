"""Moving a slow chain through a piece of time, by exact shifts of evenly spaced cells.

A chain that seldom jumps keeps its paths together, so its law has atoms, and kinks where they turn
round. Only very many cells resolve those, and `stepping.py` takes 29 products with L for each cell
that the content crosses.

Between two jumps, the tail of each state only moves along: G(x, t + h) = G(x − net × h, t). Here
that shift is made exactly, by any number of cells at once, and projected back onto the cells. The
jumps are made between the shifts. A step of length h is

    jump by e^{Qh/2},   shift by net × h,   jump by e^{Qh/2}.

This is the trapezoidal rule for the time of each jump. So the steps are as long as the jumps allow,
whatever the speed, and they are exact while all the states have the same net rate. `stairs.py`
counts them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Count, Number
from jfluid.jaxtools.checkpointing import repeat_step
from jfluid.methods.schedules import cells
from jfluid.methods.schedules.cells import (
    AT_BOTTOM,
    AT_TOP,
    NODES,
    TERMS,
    WEIGHTS,
    Cells,
    Grid,
    GridState,
    Segment,
)
from jfluid.methods.schedules.stairs import Shifts
from jfluid.methods.schedules.stepping import Advanced, plus, zeros_like

_TAYLOR_ORDER = 8
_TINY_SHIFT = 1e-4  # of a cell
_CHECKPOINTS = 16

_RISING_INVERSE = np.linalg.inv(cells.RISING)
_FALLING_INVERSE = np.linalg.inv(cells.FALLING)


class _Overlaps(NamedTuple):
    """A shift of k + f cells, for 0 < f <= 1, fills cell c from the cells c − k and c − k − 1."""

    k: Int[Array, " states"]
    from_upper: Float[Array, "states terms terms"]
    from_lower: Float[Array, "states terms terms"]
    at_cut: Float[Array, "states terms"]  # p_a(1 − f), where the shift cuts a cell


def _overlaps(shift: ByState) -> _Overlaps:
    """∫ p_a(y) p_b(y − f) dy over f < y < 1, and ∫ p_a(y) p_b(y − f + 1) dy over 0 < y < f."""
    k = jnp.ceil(lax.stop_gradient(shift)) - 1  # at a shift of 0, the derivative is from below
    f = (shift - k)[:, None]
    lengths = jnp.stack([1 - f, f])
    targets = jnp.stack([f, 0 * f]) + lengths * NODES
    sources = jnp.stack([0 * f, 1 - f]) + lengths * NODES
    products = cells.polynomials(targets)[:, None] * cells.polynomials(sources)
    integrals = (products * lengths * WEIGHTS).sum(-1)
    from_upper, from_lower = integrals.transpose(2, 3, 0, 1)
    return _Overlaps(k.astype(int), from_upper, from_lower, cells.polynomials(1 - f[:, 0]).T)


def _by_term(
    transition: Float[AnyArray, "states rows"], u: Cells
) -> Float[Array, "terms rows cells"]:
    """u · transition, as a product for each term. XLA would hand one long product to threads."""
    return jnp.broadcast_to(transition.T, (TERMS, *transition.T.shape)) @ u.swapaxes(0, 1)


def _ends_after_jumps(
    transition: Float[AnyArray, "states states"], state: GridState
) -> tuple[ByState, ByState | None, ByState | None]:
    """All the fields but the cells."""
    return jax.tree.map(lambda end: end @ transition, (state.chain, state.absorbed, state.at_floor))


def _jumped(transition: Float[AnyArray, "states states"], state: GridState) -> GridState:
    chain, absorbed, at_floor = _ends_after_jumps(transition, state)
    jumped = _by_term(transition, state.cells).swapaxes(0, 1)
    return GridState(chain, jumped, absorbed, at_floor)


def _jumped_and_shifted(
    transition: Float[AnyArray, "states states"], overlaps: _Overlaps, state: GridState
) -> GridState:
    """Below the grid the tail is all that no floor has absorbed, and above it what the top has."""
    states, _, count = state.cells.shape
    chain, absorbed, at_floor = _ends_after_jumps(transition, state)
    bottom = chain if at_floor is None else at_floor

    # Each row is shifted by reading one window of the flat array. A row of zeros before and after
    # the states keeps the windows within it.
    flat = _by_term(jnp.pad(transition, [(0, 0), (1, 1)]), state.cells).ravel()
    rows = np.arange(TERMS * (states + 2)).reshape(TERMS, -1).T[1:-1]
    starts = count * rows - 1 - jnp.clip(overlaps.k, -count, count - 1)[:, None]

    def window_at(start: AnyArray) -> Array:
        return lax.dynamic_slice_in_dim(flat, start, count + 1, allow_negative_indices=False)

    matrices = jnp.concatenate([overlaps.from_upper, overlaps.from_lower], 1)
    windows = jax.vmap(jax.vmap(window_at))(starts)

    # What a window has read from other rows gives way to the values beyond the grid.
    source = np.arange(-1, count) - overlaps.k[:, None, None]
    from_below = matrices[..., :1] * bottom[:, None, None]  # p_0 is 1
    from_above = 0 if absorbed is None else matrices[..., :1] * absorbed[:, None, None]
    parts = jnp.where(
        source < 0, from_below, jnp.where(source < count, matrices @ windows, from_above)
    )
    shifted = parts[:, :TERMS, 1:] + parts[:, TERMS:, :-1]

    # An end that absorbs takes the tail at the level that the shift brings to it.
    if absorbed is not None:
        at_last_cut = (windows[..., -1] * overlaps.at_cut).sum(1)
        to_top = jnp.where(overlaps.k < count, at_last_cut, bottom)
        if at_floor is not None:
            at_first_cut = (windows[..., 0] * overlaps.at_cut).sum(1)
            to_floor = jnp.where(overlaps.k >= -count, at_first_cut, absorbed)
            at_floor = jnp.where(overlaps.k < 0, to_floor, at_floor)
        absorbed = jnp.where(overlaps.k >= 0, to_top, absorbed)
    return GridState(chain, shifted, absorbed, at_floor)


def _transition(generator: AnyArray, time: Number) -> Float[Array, "states states"]:
    """e^{Qt} by Horner's rule, for a time in which few jumps are expected."""
    identity = jnp.eye(len(generator))

    def horner(total: Array, k: AnyArray) -> tuple[Array, None]:
        return identity + (time / k) * generator @ total, None

    return lax.scan(horner, identity, np.arange(_TAYLOR_ORDER, 0.0, -1))[0]


class _StepMatrices(NamedTuple):
    from_upper: Float[Array, "states terms terms"]
    from_lower: Float[Array, "states terms terms"]
    at_cut: Float[Array, "states terms"]
    half_jump: Float[Array, "states states"]  # e^{Qh/2}
    whole_jump: Float[Array, "states states"]

    def overlaps(self, k: Array) -> _Overlaps:
        """The whole cells of a shift are kept apart, since they have no derivative."""
        return _Overlaps(k, self.from_upper, self.from_lower, self.at_cut)


def _step(i: Count, k: Array, matrices: _StepMatrices, row: None, old: Advanced) -> Advanced:
    """The jumps that end one step and begin the next are made as one.

    The `integral` is only the sum of the states before each shift.
    """
    transition = jnp.where(i == 0, matrices.half_jump, matrices.whole_jump)
    overlaps = matrices.overlaps(k)
    total = old.integral and plus(old.integral, 1, _jumped(transition, old.state))
    return Advanced(_jumped_and_shifted(transition, overlaps, old.state), total)


def _carried_over_top(shift: ByState, state: GridState) -> Float[Array, " states"]:
    """The integral of the tail over the last `shift` cells, for the states that rise."""
    count = state.cells.shape[2]
    whole = jnp.floor(lax.stop_gradient(shift))[:, None]
    from_top = np.arange(count)[::-1]
    whole_cells = jnp.where(from_top < whole, state.cells[:, 0], 0).sum(1)

    # The cell below those gives only its upper part.
    cut_cell = state.cells[np.arange(len(shift)), :, (count - 1 - whole[:, 0]).astype(int)]
    share = jnp.where(whole < count, shift[:, None] - whole, 0)
    integrals = (cells.polynomials(1 - share * NODES) * share * WEIGHTS).sum(2)
    from_below = state.chain * jnp.where(shift >= count, shift - count, 0)
    return whole_cells + (cut_cell * integrals.T).sum(1) + from_below


def _mean_during(shift: ByState, before: GridState, after: GridState) -> Cells:
    """The mean of the tail while it is shifted.

    It solves the drift's own equation, shift × ∂(mean)/∂x = before − after, on the cells.
    """
    is_tiny = jnp.abs(shift) < _TINY_SHIFT
    up = jnp.greater(shift, 0)
    divisor = jnp.where(is_tiny, 1, shift)
    fall = (after.cells - before.cells) / divisor[:, None, None]  # across each cell

    # The means at the faces are added up from the top, so that a small tail keeps its digits.
    at_top = jnp.where(up, _carried_over_top(shift, before), 0) / divisor
    at_lower_faces = at_top[:, None] + lax.cumsum(fall[:, 0], 1, reverse=True)
    at_upper_faces = jnp.column_stack([at_lower_faces[:, 1:], at_top])

    # Each cell then follows from what enters it: inner u + entry × inflow = ± fall.
    rising = _RISING_INVERSE @ (fall - AT_BOTTOM[:, None] * at_lower_faces[:, None])
    falling = _FALLING_INVERSE @ (-fall - AT_TOP[:, None] * at_upper_faces[:, None])
    mean = jnp.where(up[:, None, None], rising, falling)
    return jnp.where(is_tiny[:, None, None], (before.cells + after.cells) / 2, mean)


class Piece(NamedTuple):
    """The steps through one piece of time."""

    steps: Number
    h: Number
    shift: ByState  # in cells
    k: Int[Array, " states"]
    matrices: _StepMatrices


def piece_of(shifts: Shifts, grid: Grid, segment: Segment, duration: Number) -> Piece:
    steps = lax.stop_gradient(shifts.steps(segment, duration))
    h = jnp.where(shifts.is_needed, duration / steps, 0)
    steps = jnp.where(shifts.is_needed, jnp.nan_to_num(steps), 0)

    shift = segment.net * h * shifts.cells / grid.edges[-1]
    k, from_upper, from_lower, at_cut = _overlaps(shift)
    half_jump = _transition(segment.generator, h / 2)
    matrices = _StepMatrices(from_upper, from_lower, at_cut, half_jump, half_jump @ half_jump)
    return Piece(steps, h, shift, k, matrices)


@functools.partial(jax.jit, static_argnames=("integrates", "by_state_only"))
def advance(
    piece: Piece, state: GridState, *, integrates: bool = False, by_state_only: bool = False
) -> Advanced:
    """Go through one piece of time."""
    steps, h, shift, k, matrices = piece
    start = Advanced(state, zeros_like(state) if integrates else None)
    state, before = repeat_step(
        _step, steps, start, _CHECKPOINTS, k, matrices, by_state_only=by_state_only
    )
    state = _jumped(matrices.half_jump, state)
    if before is None:
        return Advanced(state, None)

    # All the steps make the same shift, so one mean serves their sum.
    overlaps = matrices.overlaps(k)
    after = _jumped_and_shifted(np.eye(len(k)), overlaps, before)
    return Advanced(state, GridState(h * before.chain, _mean_during(shift, before, after) * h))
