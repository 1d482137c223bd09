"""The law of the content under a schedule, or after a start from another law."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByTime, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import (
    Memo,
    as_constant,
    backend,
    constant,
    constants,
    plain,
    unless_ruled_out,
    when,
)
from jfluid.methods.problem import Job, Problem, Spread
from jfluid.methods.schedules import cycles, pace, reading, tables
from jfluid.methods.schedules.cells import Flow
from jfluid.methods.schedules.reading import Side
from jfluid.methods.schedules.stepping import Course
from jfluid.methods.schedules.tables import Brief, Frame
from jfluid.methods.solution import TINIEST, Estimate, Points, Solution, rounded, unless

_SPARE_DEPTH, _LEAST_DEPTH = 7.0, 25.0  # the bound on the tail leaves out some constants
_SAME_LEVEL = 1e-12  # of the grid

Bounds = Float[Array, "2 times"]


class OnGrid(Solution):
    """Each tail is solved for when it is first asked about, unless it is given."""

    brief: Brief
    bounds: Bounds
    spread: Spread | None
    count: int = static()  # of the cells
    may_settle: bool = static()  # the times may be many cycles on
    upper: Side | None = None
    lower: Side | None = None
    solved: Memo = dataclasses.field(default_factory=Memo)

    def with_both_sides(self) -> "OnGrid":
        """For `jit`, which drops what is not used, but would solve again at each use."""
        first = dataclasses.replace(self, upper=self._side(1))
        return dataclasses.replace(first, lower=first._side(-1))

    def _frame(self, sign: int) -> Frame:
        brief, xp = self.brief, backend(self.brief.buffer, self.brief.level)
        outline = xp.reshape(plain(brief.level), 1), np.zeros(1)
        ends = xp.stack([0.0, plain(brief.buffer)])
        if sign < 0:
            upper = self.upper.frame if self.upper else self._frame(1)
            bottom, width = plain(upper.origin), plain(upper.width)
            ends = backend(bottom, width).stack([bottom, bottom + width])
        elif self.spread is not None:
            outline = self.spread.outline()
        return self.solved.once(
            ("frame", sign), lambda: tables.frame_of(brief, 1.0 * sign, ends, outline)
        )

    def _start(self, frame: Frame, sign: int, count: int) -> tuple[Course, Flow]:
        """The coarse grid starts from a law that is off by its error, which then shows."""
        course, flow, levels = tables.course_of(self.brief, frame, count)
        course = _with_only_what_is_needed(course, self.brief)
        if self.spread is None:
            return course, flow
        value, error = map(plain, self.spread.joint_sf(plain(levels).ravel()))
        value = value + error * (count < self.count)
        chain = plain(self.brief.distribution)
        return course, tables.from_tail(course, chain, value if sign > 0 else chain - value)

    def _side(self, sign: int) -> Side:
        def solve() -> Side:
            frame, brief = self._frame(sign), self.brief
            (course, flow), coarse = (self._start(frame, sign, self.count // n) for n in (1, 2))
            settled = cycles.NEVER
            if self.may_settle:
                settled = cycles.settling(*coarse, brief.t, brief.rtol)
            other = tables.table_of(*constants((*coarse, brief)), settled.sooner(), np.False_)
            if brief.kind != "times":
                flow = flow._replace(cells=tables.refined(other, course.grid))
            own = tables.table_of(course, flow, brief, settled, np.True_)
            return Side(frame, own, other, math.exp(-brief.depth))

        return (self.upper if sign > 0 else self.lower) or self.solved.once(sign, solve)

    def sf(self, x: Points) -> Estimate:
        return _tail(self._side(1), self.bounds, x, False)

    def cdf(self, x: Points) -> Estimate:
        return _tail(self._side(-1), self.bounds, x, False)

    def joint_sf(self, x: Points) -> Estimate:
        return _tail(self._side(1), self.bounds, x, True)

    def pdf(self, x: Points) -> Estimate:
        """Where the upper tail is nearly 1, its slope has no digits."""
        is_low, upper = constant(self.sf(x).value) > 0.99, _density(self._side(1), self.bounds, x)
        lower = when(is_low, lambda: _density(self._side(-1), self.bounds, x), upper)
        where = backend(is_low, lower, upper).where
        return Estimate(*(where(is_low, a, b) for a, b in zip(lower, upper, strict=True)))

    def moment(self, order: int) -> Estimate:
        return _moment(self._side(1), self.bounds, order)

    def p_full(self) -> Estimate:
        return _full(self._side(1), self.bounds, self.brief.buffer)

    def loss(self) -> Estimate:
        return _share(self._side(1), self.bounds, self.brief, self._long_run_mean(0))

    def shortfall(self) -> Estimate:
        return _share(self._side(-1), self.bounds, self.brief, self._long_run_mean(1))

    def _long_run_mean(self, which: int) -> Number | None:
        return self.brief.timeline.long_run().means[which] if self.brief.kind == "average" else None

    def decay_rate(self) -> Estimate:
        rate = cycles.decay_rate(self.brief.timeline, self._frame(1).span)
        return rounded(jnp.where(self.bounds[1] < np.inf, np.inf, rate), jnp.array(1e6))

    def scale(self) -> Float[Array, " 1"]:
        span = (self.upper.frame if self.upper else self._frame(1)).span
        return plain(span.width)[None] / self.brief.depth


def _with_only_what_is_needed(course: Course, brief: Brief) -> Course:
    """Leave out of the compiled code the ways of stepping that this course is known not to take."""
    horizon = constant(brief.t).max() if brief.kind == "times" else np.float64(np.inf)
    arrays = constants((course.grid, course.clock, course.segments))
    is_stiff, is_slow = as_constant(pace.is_stiff_and_slow)(*arrays, horizon)
    # Code that has more ways serves as well, so a search does not compile each combination.
    ways = _ways_so_far(brief.kind, course.segments.net.shape)
    ways.update(unless_ruled_out(is_stiff, ["stiff"], []))
    ways.update(unless_ruled_out(is_slow & (brief.kind != "times"), ["slow"], []))
    return dataclasses.replace(course, may_be_stiff="stiff" in ways, may_be_slow="slow" in ways)


@functools.lru_cache(256)
def _ways_so_far(kind: tables.Kind, segments_and_states: tuple[int, ...]) -> set[str]:
    return set()


def _outside(side: Side, bounds: Bounds, x: Points) -> tuple[Array, Array]:
    """Whether each point is below all paths, and whether it is not below any."""
    x = x + _SAME_LEVEL * lax.stop_gradient(side.frame.width)
    return x < bounds[0, :, None], x >= bounds[1, :, None]


@compiled(static=["by_state"], numpy=True)
def _tail(side: Side, bounds: Bounds, x: Points, by_state: bool) -> Estimate:
    (low, high), is_upper = _outside(side, bounds, x), side.frame.sign > 0
    if by_state:
        return unless(high[..., None], 0.0, reading.tail(side, jnp.where(low, -1, x), True))
    estimate = Estimate(*(a[..., 0] for a in reading.tail(side, x)))
    return unless(low | high, 1.0 * (low == is_upper), estimate)


@compiled(numpy=True)
def _density(side: Side, bounds: Bounds, x: Points) -> Estimate:
    return unless(jnp.logical_or(*_outside(side, bounds, x)), 0.0, reading.density(side, x))


@compiled(static=["order"], numpy=True)
def _moment(side: Side, bounds: Bounds, order: int) -> Estimate:
    return unless(bounds[0] == bounds[1], bounds[0] ** order, reading.moment(side, order))


def _at_end(side: Side, bounds: Bounds, buffer: Number) -> tuple[Array, Array]:
    """Whether the content is never at this side's far end, and whether it always is."""
    slack = _SAME_LEVEL * side.frame.width
    is_there = jnp.where(side.frame.sign > 0, bounds >= buffer - slack, bounds <= slack)
    return ~is_there.any(0), is_there.all(0)


@compiled(numpy=True)
def _full(side: Side, bounds: Bounds, buffer: Number) -> Estimate:
    never, always = _at_end(side, bounds, buffer)
    return unless(never | always, 1.0 * always, reading.at_the_top(side, False))


@compiled(numpy=True)
def _share(side: Side, bounds: Bounds, brief: Brief, whole: Number | ByTime | None) -> Estimate:
    """The flow over a side's far end, as a share of the input or of the capacity."""
    (never, always), timeline = _at_end(side, bounds, brief.buffer), brief.timeline
    flow = unless(never, 0.0, reading.at_the_top(side, True))
    if whole is None:
        clock, chain = timeline.clock(), side.fine.tally.chain
        row = clock.place(brief.t).row
        rates = jnp.where(side.frame.sign > 0, timeline.rates[row], timeline.capacities[row])
        whole = (chain * rates).sum(1)
        all_of_it = jnp.maximum(side.frame.sign * timeline.net()[row], 0)
        flow = unless(always, (chain * all_of_it).sum(1), flow)
    whole = jnp.where(whole > 0, whole, 1)
    return Estimate(flow.value / whole, flow.error / whole)


def depth_of(job: Job) -> float:
    return max(_SPARE_DEPTH - math.log(max(job.tolerance.atol, TINIEST)), _LEAST_DEPTH)


def solve(problem: Problem, job: Job, may_settle: bool) -> OnGrid:
    """The law on a grid of `job.size` cells."""
    kind: tables.Kind = (
        "times" if problem.question == "transient" else "phases" if problem.at_phases else "average"
    )
    brief = Brief(
        problem.timeline,
        problem.system.buffer,
        problem.t,
        problem.distribution(),
        problem.level,
        kind,
        job.tolerance.rtol,
        depth_of(job),
    )
    return OnGrid(brief, problem.bounds(), problem.spread, job.size, may_settle)
