"""First passages under a schedule: the cells of `cells.py`, below a top that absorbs.

The queue is turned upside down if the goal lies below. The cells are not tilted, since a constant
must stay exactly constant, or what was absorbed would leak.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByState, ByTime, Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import Memo, as_constant, backend, constant, constants, plain
from jfluid.methods.problem import Job, Problem
from jfluid.methods.schedules import cells, cycles, mesh, motion, stepping
from jfluid.methods.schedules.cells import Flow, Segment
from jfluid.methods.schedules.content import depth_of
from jfluid.methods.schedules.reading import AROUND, ROUNDING, SAFETY
from jfluid.methods.schedules.stepping import Course
from jfluid.methods.solution import Estimate, Points, Solution, unless
from jfluid.models import envelope
from jfluid.models.timeline import Timeline

_LONGEST = 1e12  # steps of the chain in one piece, beyond which rounding hides the absorption
_PROBES = 2.0 ** np.arange(-7, 57)
_NEGLIGIBLE = 1e-9  # a chance of still waiting
_NODES = 8  # of a moment's integral, for each cell


class _Journey(Record):
    timeline: Timeline
    buffer: Number
    distribution: ByState
    level: Number
    goal: Number
    depth: float = static()


class _Seen(NamedTuple):
    cdf: ByTime
    sf: ByTime
    pdf: ByTime


@as_constant
@compiled(static=["count"])
def _course(journey: _Journey, t: ByTime, count: int) -> tuple[Course, Flow]:
    """With the flows of the paths that are above a level or absorbed, and of all the others."""
    timeline, level, chain = journey.timeline, journey.level, journey.distribution
    fixed, clock, is_up = lax.stop_gradient(journey), timeline.clock(), journey.goal > level
    segments = Segment(fixed.timeline.generators, fixed.timeline.net())
    soonest = clock.period if clock.repeats else jnp.maximum(lax.stop_gradient(t).max(), 1e-300)
    layer = mesh.layer_of(segments, fixed.timeline.durations, soonest)

    def reach(sign: Array, horizon: Array) -> Array:
        moving, start = segments._replace(net=sign * segments.net), (jnp.zeros(1),) * 2
        return mesh.span_of(
            moving, clock, horizon, layer, start, jnp.array(np.inf), journey.depth
        ).width

    # A path on its way down either never gets further up than this, or never comes back from there.
    horizons = jnp.array([lax.stop_gradient(t).max(), np.inf])
    top = fixed.level + lax.stop_gradient(jax.vmap(reach)(jnp.array([1.0, -1.0]), horizons).min())
    origin = jnp.where(is_up, 0, jnp.where(journey.buffer <= top, journey.buffer, top))
    sign = jnp.where(is_up, 1.0, -1.0)
    width = sign * (journey.goal - origin)
    width = jnp.where(width > 0, width, layer)
    span = mesh.Span(lax.stop_gradient(width), jnp.array(False), layer, *jnp.zeros((2, 1)))
    grid = mesh.grid_of(span, width, is_up | (journey.buffer <= top), count)
    above, whole = (
        cells.projected(grid, chain[:, None, None], y) for y in (sign * (level - origin), 2 * width)
    )
    flows = Flow(chain, above, 0 * chain), Flow(0 * chain, whole - above, chain)
    course = Course(grid, clock, Segment(timeline.generators, sign * timeline.net()))
    return course, jax.tree.map(lambda *both: jnp.stack(both), *flows)


def _longest(course: Course) -> Number:
    if course.clock.repeats:
        return np.inf
    generator, net = (a[-1] for a in lax.stop_gradient(course.segments))
    pace = jnp.abs(net).max() / lax.stop_gradient(course.grid.edges[-1]) - generator.min()
    return course.clock.starts[-1] + _LONGEST / (pace + 1e-200)


@as_constant
@compiled(seconds=stepping.seconds)
def _seen(course: Course, flows: Flow, t: ByTime, settled: cycles.Settled) -> _Seen:
    """Once it has settled, each cycle absorbs the same share of what is left."""

    def look(segment: Segment, flow: Flow) -> tuple[Array, Array]:
        change = motion.change(
            segment.up, motion.motion_of(course.grid, segment, jnp.ones(())), flow
        )
        return cells.at_the_top(segment.up, flow).sum(), cells.at_the_top(segment.up, change).sum()

    clock, laps = course.clock, jnp.where(settled.laps < np.inf, settled.laps, 0)
    t, skipped = cycles.folded(course, jnp.minimum(t, _longest(course)), settled.laps)
    marks = (clock.starts[clock.lead] + (laps + np.arange(2)) * clock.period) * skipped.any()
    both = jax.vmap(lambda flow: stepping.observed(course, flow, jnp.append(marks, t), look))(flows)
    (gone, left), (rising, falling) = both
    is_early = gone < 0.5
    gone, left = jnp.where(is_early, gone, 1 - left), jnp.where(is_early, 1 - gone, left)
    share = jnp.where(is_early[0], gone[1] - gone[0], left[0] - left[1]) / jnp.maximum(
        left[0], 1e-300
    )
    log = skipped * jnp.log1p(-jnp.clip(share, 0, 1 - 1e-16))
    gone, left, density = gone[2:], left[2:], jnp.where(is_early, rising, -falling)[2:]
    return _Seen(gone - left * jnp.expm1(log), left * jnp.exp(log), density * jnp.exp(log))


@as_constant
@compiled
def _around(course: Course, t: ByTime) -> Float[Array, " 3*times"]:
    """Each time, and those that are a part of a coarse cell's crossing away."""
    edges, net, fixed = lax.stop_gradient((course.grid.edges, course.segments.net, t))
    crossing = edges[-1] / (len(edges) - 1) / (jnp.abs(net).max() + 1e-200)
    return (t + AROUND[:, None] * jnp.minimum(crossing, fixed / 10)).ravel()


@as_constant
@compiled
def _judged(
    course: Course, t: ByTime, fine: _Seen, coarse: _Seen, settled: cycles.Settled
) -> _Seen:
    """Each as an estimate."""
    is_unknown = (cycles.folded(course, t, settled.laps)[1] > 0) & ~settled.is_found
    is_unknown |= t > _longest(course)

    def judge(own: Array, other: Array) -> Estimate:
        own, gap = own.reshape(3, -1), jnp.abs(own - other).reshape(3, -1).max(0)
        error = SAFETY * gap + ROUNDING * jnp.abs(own[0]) + is_unknown * jnp.abs(fine.sf[: len(t)])
        return Estimate(own[0], lax.stop_gradient(error))

    return _Seen(*map(judge, fine, coarse))


class PassageOnGrid(Solution):
    """The law of a first passage time. Its points are times."""

    journey: _Journey
    earliest: Number
    is_certain: Flags  # the goal is reached sooner or later
    count: int = static()
    rtol: float = static()
    probed: Memo = dataclasses.field(default_factory=Memo)

    def _at(self, name: str, t: ByTime) -> Estimate:
        journey = self.journey
        fine, coarse = (_course(journey, t, self.count // n) for n in (1, 2))
        times, (course, flows) = _around(coarse[0], t), constants(coarse)
        settled = cycles.NEVER
        if journey.timeline.repeats:
            first = jax.tree.map(lambda a: plain(a)[0], flows)
            settled = cycles.settling(course, first, times, self.rtol)
        other = _seen(course, flows, constant(times), settled.sooner())
        estimate = getattr(_judged(course, t, _seen(*fine, times, settled), other, settled), name)
        return _if_in_reach(estimate, journey, self.earliest, t, name)

    def sf(self, x: Points) -> Estimate:
        return self._at("sf", x[0])

    def cdf(self, x: Points) -> Estimate:
        return self._at("cdf", x[0])

    def pdf(self, x: Points) -> Estimate:
        return self._at("pdf", x[0])

    def _probes(self) -> tuple[ByTime, Estimate]:
        """Times that double as far as can be solved, and the chance of waiting so long."""

        def probe() -> tuple[ByTime, Estimate]:
            t = _probe_times(self.journey, self.earliest)
            return t, Estimate(*(plain(a)[0] for a in self._at("sf", t)))

        return self.probed.once("probes", probe)

    def never(self) -> Estimate:
        return _limit(self._probes()[1], self.is_certain, False)

    def ever(self) -> Estimate:
        chance = Estimate(*(plain(a)[0] for a in self._at("cdf", self._probes()[0])))
        return _limit(chance, self.is_certain, True)

    def scale(self) -> Float[Array, " 1"]:
        t, (waiting, _) = constants(self._probes())
        return t[backend(waiting).argmax(waiting <= (1 + waiting[-1]) / 2)][None]

    def moment(self, order: int) -> Estimate:
        t, (waiting, _) = constants(self._probes())
        is_over = abs(waiting) < _NEGLIGIBLE
        last = t[backend(waiting).argmax(is_over)]
        roots = np.linspace(0, 1, _NODES * self.count + 1)
        return _integral(self._at("sf", last * roots**2), last, is_over.any(), self.never(), order)


@compiled(static=["name"])
def _if_in_reach(
    estimate: Estimate, journey: _Journey, earliest: Number, t: ByTime, name: str
) -> Estimate:
    is_there = journey.goal == journey.level
    answer = jnp.where(is_there, float(name == "cdf"), float(name == "sf"))
    return Estimate(*(a[None] for a in unless(is_there | (t < earliest), answer, estimate)))


@as_constant
@compiled
def _probe_times(journey: _Journey, earliest: Number) -> ByTime:
    course = _course(journey, journey.timeline.durations.sum()[None], 2)[0]
    first = jnp.where((earliest > 0) & (earliest < np.inf), earliest, course.clock.period)
    return lax.stop_gradient(jnp.minimum(first * _PROBES, _longest(course) / 1e3))


@compiled
def _limit(chances: Estimate, is_certain: Flags, is_reached: Flags) -> Estimate:
    value, error = chances
    last = Estimate(value[-1:], error[-1:] + jnp.abs(value[-1:] - value[-2]))
    return unless(is_certain, 1.0 * is_reached, last)


@compiled(static=["order"])
def _integral(
    waiting: Estimate, last: Number, has_ended: Flags, never: Estimate, order: int
) -> Estimate:
    """∫ k t^(k−1) P(T > t) dt, by the trapezoidal rule in √t, and by half as many nodes."""
    value, error = (a[0] for a in waiting)
    roots = np.linspace(0, 1, len(value))
    weights = 2 * order * last**order * roots ** (2 * order - 1) / (len(value) - 1)
    total, half = weights @ value, 2 * weights[::2] @ value[::2]
    error = jnp.abs(total - half) + weights @ error + last**order * _NEGLIGIBLE
    estimate = Estimate(total[None], jnp.where(has_ended, lax.stop_gradient(error), np.inf)[None])
    return unless(never.value > 3 * never.error + _NEGLIGIBLE, np.inf, estimate)


def solve(problem: Problem, job: Job) -> PassageOnGrid:
    """The law of the time to reach the problem's goal, on a grid of `job.size` cells."""
    timeline, buffer = problem.timeline, problem.system.buffer
    level, goal = problem.level, problem.goal
    journey = _Journey(timeline, buffer, problem.distribution(), level, goal, depth_of(job))
    earliest, recurs = map(constant, envelope.arrival(timeline, buffer, level, goal))
    distribution, (arriving, leaving) = constants(timeline.long_run(remedy=None))
    escapes = (
        (constant(goal) < constant(level)) & (constant(buffer) == np.inf) & (arriving > leaving)
    )
    is_certain = recurs & ~escapes & (distribution > 1e-200).all()
    return PassageOnGrid(journey, earliest, is_certain, job.size, job.tolerance.rtol)
