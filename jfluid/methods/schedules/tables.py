"""One tail of the content, at each time, on one grid.

The upper tail is P(Q > x). The lower one is the upper tail of the queue turned upside down, so it
keeps its own digits.
"""

from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByState, ByTime, Flags, Number, Reals
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import at, jnp, lax, vmap
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import as_constant
from jfluid.methods.schedules import cells, cycles, mesh, stepping
from jfluid.methods.schedules.cells import LEFT, RIGHT, Cells, Flow, Grid, Segment
from jfluid.methods.schedules.mesh import Span
from jfluid.methods.schedules.stepping import Course
from jfluid.models.timeline import Timeline

_THINNEST = 1e-9  # of the layer; it stands in for a buffer of 0

Kind = Literal["times", "phases", "average"]
Opening = tuple[Reals, Reals]
"""Levels, and the logarithm of the tail at time 0 just below each."""


class Brief(Record):
    """The times are those since the start, those of the cycle, or inf for all of the cycle."""

    timeline: Timeline
    buffer: Number
    t: ByTime
    distribution: ByState
    level: Number
    kind: Kind = static()
    rtol: float = static()
    depth: float = static()  # a tail of e^−depth is negligible


class Comb(NamedTuple):
    """A state that gains a little in each cycle carries a row of atoms away from an end."""

    gain: ByState  # in one cycle, which is the distance between the atoms
    swing: ByState  # the way gone in it
    jumps: ByState  # expected in it
    weight: Float[Array, ""]  # the share of an atom by which a smooth curve misses the law


class Frame(NamedTuple):
    """The grid's own coordinate is y = sign × (x − origin), from 0 to the width."""

    sign: Float[Array, ""]
    origin: Float[Array, ""]
    width: Float[Array, ""]
    has_floor: Array  # y = 0 is an end of the buffer
    span: Span
    comb: Comb


class Tally(NamedTuple):
    """All that is read of the law at one time, or over the cycle. It is linear in the flow."""

    chain: Float[Array, "*times states"]
    cells: Float[Array, "*times states terms cells"]
    bottom: Float[Array, "*times states"]  # just above it
    top: Float[Array, "*times states"]  # just below it
    spilled: Float[Array, "*times"]  # the flow over the top


class Solved(NamedTuple):
    grid: Grid
    first: Cells  # at time 0
    tally: Tally
    doubt: Float[Array, " times"]  # a relative error that no other grid would show


def tally(segment: Segment, flow: Flow, has_moved: Array | bool = True) -> Tally:
    """A state that moves away from an end leaves no atom there."""
    (chain, u, _), net = flow, segment.net
    bottom = jnp.where((net > 0) & has_moved, chain, u[:, :, 0] @ LEFT)
    top = jnp.where((net < 0) & has_moved, 0, u[:, :, -1] @ RIGHT)
    return Tally(chain, u, bottom, top, top @ jnp.where(net > 0, net, 0))


def _segments(brief: Brief, sign: Number) -> Segment:
    return Segment(brief.timeline.generators, sign * brief.timeline.net())


@as_constant
@compiled(numpy=True)
def frame_of(brief: Brief, sign: Number, ends: Float[Array, " 2"], outline: Opening) -> Frame:
    """For a content that stays between these ends."""
    fixed, clock = lax.stop_gradient(brief), brief.timeline.clock()
    segments, soonest, horizon = _segments(fixed, sign), clock.period, jnp.array(np.inf)
    if brief.kind == "times":
        horizon, first = fixed.t.max(), jnp.where(fixed.t > 0, fixed.t, np.inf).min()
        soonest = jnp.minimum(first, soonest if clock.repeats else np.inf)
        soonest = jnp.where(soonest < np.inf, soonest, clock.period)
        fall = 1.05 * horizon * jnp.maximum(-fixed.timeline.net().min(), 0)
        ends = at(ends)[0].set(jnp.maximum(ends[0], 0.99 * fixed.level - fall))
    layer, origin = mesh.layer_of(segments, fixed.timeline.durations, soonest), ends[1 * (sign < 0)]
    room = ends[1] - ends[0]
    room = room + lax.stop_gradient(jnp.maximum(_THINNEST * layer - room, 0))
    start = sign * (outline[0] - origin) * (brief.kind == "times"), outline[1]
    span = mesh.span_of(
        *lax.stop_gradient((segments, clock, horizon, layer, start, room)), brief.depth
    )
    durations = fixed.timeline.durations * (np.arange(clock.rows) >= clock.lead)
    jumps = -durations @ jnp.diagonal(segments.generator, 0, 1, 2)
    weight = jnp.array(clock.repeats * (1 / 16 if brief.kind == "average" else 1 / 2))
    comb = Comb(durations @ segments.net, durations @ jnp.abs(segments.net), jumps, weight)
    has_floor = jnp.where(sign > 0, origin == 0, origin >= brief.buffer * (1 - 1e-12))
    return Frame(
        jnp.asarray(sign), origin, jnp.where(span.is_cut, span.width, room), has_floor, span, comb
    )


@as_constant
@compiled(static=["count"], numpy=True)
def course_of(
    brief: Brief, frame: Frame, count: int
) -> tuple[Course, Flow, Float[Array, "nodes cells"]]:
    """With the flow of a start from the brief's level, and the levels of the grid's nodes."""
    grid = mesh.grid_of(frame.span, frame.width, frame.has_floor, count)
    course = Course(grid, brief.timeline.clock(), _segments(brief, frame.sign))
    top = frame.sign * (brief.level - frame.origin)
    if brief.kind != "times":  # a guess: full if no bound shows that the tail decays
        top = jnp.where(frame.span.logs.min() < np.inf, 0, lax.stop_gradient(frame.width))
    flow = Flow(brief.distribution, cells.projected(grid, brief.distribution[:, None, None], top))
    return course, flow, frame.origin + frame.sign * cells.nodes(grid)[1]


@as_constant
@compiled(numpy=True)
def refined(coarse: Solved, grid: Grid) -> Cells:
    """The coarse grid's cells at time 0, on this one."""
    return cells.moved(coarse.grid, coarse.first, lax.stop_gradient(grid))


@as_constant
@compiled(numpy=True)
def from_tail(course: Course, chain: ByState, values: Float[Array, "nodes*cells states"]) -> Flow:
    """The flow that has this tail at the grid's nodes."""
    values = values.T.reshape(len(chain), len(cells.NODES), -1)
    return Flow(chain, cells.projected(course.grid, values, jnp.array(np.inf)))


def _at_times(course: Course, flow: Flow, t: ByTime) -> Tally:
    segments, flows = stepping.observed(course, flow, t, lambda *both: both)
    return vmap(tally)(segments, flows, t > 0)


def _at_phases(course: Course, flow: Flow, t: ByTime) -> tuple[Cells, Tally]:
    tallies = _at_times(course, flow, jnp.append(t, course.clock.period))
    return tallies.cells[-1], jax.tree.map(lambda a: a[:-1], tallies)


def _on_average(course: Course, flow: Flow, _: ByTime) -> tuple[Cells, Tally]:
    period = course.clock.period
    last, total = stepping.march(course, flow, jnp.zeros(()), period, tally)
    return last.cells, jax.tree.map(lambda a: a[None] / period, total)


@as_constant
@compiled(seconds=stepping.seconds)
def table_of(
    course: Course, flow: Flow, brief: Brief, settled: cycles.Settled, is_near: Flags
) -> Solved:
    """In the long run the flow is only a guess, which `is_near` if a coarser grid gave it."""
    if brief.kind == "times":
        t, skipped = cycles.folded(course, brief.t, settled.laps)
        doubt = jnp.where((skipped > 0) & ~settled.is_found, np.inf, 0)
        return Solved(course.grid, flow.cells, _at_times(course, flow, t), doubt)
    run = _on_average if brief.kind == "average" else _at_phases
    first, tallies, doubt = cycles.periodic(run, brief.rtol, course, flow, brief.t, is_near)
    return Solved(course.grid, first, tallies, lax.stop_gradient(doubt) + jnp.zeros(len(brief.t)))
