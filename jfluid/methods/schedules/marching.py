"""A schedule on one grid, and its march from one time to another, a segment at a time."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jfluid.jaxtools.arrays import ByTime, Count, Number
from jfluid.jaxtools.checkpointing import repeat_step
from jfluid.jaxtools.indexing import take
from jfluid.jaxtools.records import Record, static
from jfluid.methods.schedules import shifting, stepping
from jfluid.methods.schedules.cells import TERMS, Grid, GridState, Segment
from jfluid.methods.schedules.stairs import Shifts
from jfluid.methods.schedules.stepping import Advanced, Operator, plus, transposed, zeros_like
from jfluid.models.timeline import Clock

T = TypeVar("T")

# The seconds of a law, for each segment and state, and for each cell or squared cell.
_SHIFTING_SECONDS = 1e-6
_STEPPING_SECONDS = 1e-6

_STATES_HELD = 200
_FACTOR_COPIES = 5  # matrices the size of a cell, with those that they are made from


class Discretization(Record):
    """A schedule on one grid."""

    grid: Grid
    clock: Clock
    segments: Segment  # with a first axis for the segments
    shifts: Shifts | None = None  # if it moves by `shifting`, and not by `stepping`
    search_tilt: Float[Array, " cells"] | None = None  # for shifts, whose grid has no tilt
    by_state_only: bool = static(default=False)  # no derivative by these fields is wanted
    # Implicit steps, and the search for slow modes, each take a third of the time of compiling.
    may_be_stiff: bool = static(default=True)
    may_be_slow: bool = static(default=True)

    def segment(self, number: Count) -> Segment:
        """Segments are numbered on through the repeats of the cycle."""
        row = self.clock.row(number)
        return Segment(take(self.segments.generator, row), take(self.segments.net, row))


def seconds(scheme: Discretization, *_: object, **__: object) -> float:
    """About the time that a law takes."""
    cells = len(scheme.grid.edges)
    each = _STEPPING_SECONDS * cells**2 if scheme.shifts is None else _SHIFTING_SECONDS * cells
    return each * scheme.segments.net.size


def floats_held(scheme: Discretization) -> int:
    """By one pass or its derivative: the checkpoints, and the factors of implicit steps."""
    size = TERMS * scheme.segments.net.shape[1]  # of a cell
    factors = _FACTOR_COPIES * size * (scheme.shifts is None and scheme.may_be_stiff)
    return len(scheme.grid.edges) * size * (_STATES_HELD + factors)


def cycle_map(scheme: Discretization, backward: bool) -> Operator:
    """The map from the state at the start of the cycle to that at its end, or its transpose."""
    grid = scheme.grid
    rows: PyTree = scheme.segments, jnp.diff(scheme.clock.starts)
    if scheme.shifts is not None:  # their matrices are small, so all the passes can share them
        rows = jax.vmap(functools.partial(shifting.piece_of, scheme.shifts, grid))(*rows)

    def by_steps(state: GridState, row: tuple[Segment, Array]) -> tuple[GridState, None]:
        may_be_stiff = scheme.may_be_stiff
        advanced = stepping.advance(grid, *row, state, backward=backward, may_be_stiff=may_be_stiff)
        return advanced.state, None

    def by_shifts(state: GridState, piece: shifting.Piece) -> tuple[GridState, None]:
        def through(state: GridState) -> GridState:
            return shifting.advance(piece, state, by_state_only=backward).state

        return transposed(through)(state) if backward else through(state), None

    through_segment: Callable = by_steps if scheme.shifts is None else by_shifts
    return lambda state: lax.scan(through_segment, state, rows, reverse=backward)[0]


class _Stretch(NamedTuple):
    """The segments from one time to another."""

    clock: Clock
    first: Count
    last: Count
    shifts: Shifts | None


class _MovingSegment(NamedTuple):
    """A segment, and two zeros that carry the derivatives of its start and its end by a phase."""

    segment: Segment
    start_moves: Number
    end_moves: Number


def advancing(scheme: Discretization, integrates: bool) -> Callable[..., Advanced]:
    """`advance(grid, shifts, segment, duration, state)` for this scheme. It holds no tracer."""
    options = {"integrates": integrates, "by_state_only": scheme.by_state_only}
    may_be_stiff = scheme.may_be_stiff

    def advance(
        grid: Grid, shifts: Shifts | None, segment: Segment, duration: Number, state: GridState
    ) -> Advanced:
        if shifts is not None:
            piece = shifting.piece_of(shifts, grid, segment, duration)
            return shifting.advance(piece, state, **options)
        return stepping.advance(
            grid, segment, duration, state, may_be_stiff=may_be_stiff, **options
        )

    return advance


def march(
    scheme: Discretization,
    state: GridState,
    begin: Number,
    end: Number,
    tally: Callable[[Segment, GridState], T] | None = None,
) -> tuple[GridState, T | None]:
    """Return the state at the end, and the integral over time of a linear `tally`."""
    clock = scheme.clock
    stretch = _Stretch(clock, clock.number(begin), clock.number(end), scheme.shifts)
    advance = advancing(scheme, integrates=tally is not None)

    def piece(
        i: Count, stretch: _Stretch, shared: tuple, row: _MovingSegment, carry: tuple
    ) -> tuple:
        grid, begin, end = shared
        state, total = carry
        segment = row.segment
        number = stretch.first + i
        entered = jnp.where(i == 0, begin, stretch.clock.start(number) + row.start_moves)
        left = jnp.where(
            number >= stretch.last, end, stretch.clock.start(number + 1) + row.end_moves
        )
        state, integral = advance(grid, stretch.shifts, segment, left - entered, state)
        return state, plus(total, 1, tally(segment, integral)) if tally and integral else None

    no_total = zeros_like(tally(scheme.segment(stretch.first), state)) if tally else None
    moves = clock.starts - lax.stop_gradient(clock.starts)
    return repeat_step(
        piece,
        count=stretch.last - stretch.first + 1,
        state=(state, no_total),
        checkpoints=int(np.clip(math.sqrt(2 * clock.rows), 32, 128)),
        fixed=lax.stop_gradient(stretch),
        shared=(scheme.grid, begin, end),
        table=_MovingSegment(scheme.segments, moves[:-1], moves[1:]),
        row_of=lambda i, stretch: stretch.clock.row(stretch.first + i),
        by_state_only=scheme.by_state_only,
        # The two states of a passage are a batch that shares its factors, so it stays whole.
        floats=floats_held(scheme) if state.absorbed is None else None,
    )


def observed(
    scheme: Discretization, state: GridState, t: ByTime, look: Callable[[Segment, GridState], T]
) -> T:
    """`look` at the state at each time, with the segment that brought it there."""

    def visit(carry: tuple[GridState, Array], time: Array) -> tuple[tuple[GridState, Array], T]:
        state, previous_time = carry
        state, _ = march(scheme, state, previous_time, time)
        return (state, time), look(scheme.segment(scheme.clock.number(time)), state)

    order = jnp.argsort(t)
    _, seen = lax.scan(visit, (state, jnp.zeros(())), jnp.asarray(t)[order])
    return jax.tree.map(lambda a: a[jnp.argsort(order)], seen)
