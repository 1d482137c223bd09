"""The law of a first passage under a schedule, or from a law, on two grids of `absorbing.py`."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Flags, Number, absolute
from jfluid.jaxtools.branching import select_tree
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import Memo, backend, constant, constants, eager_if_concrete, on_host
from jfluid.methods.core.problem import InitialLaw, Job, Problem
from jfluid.methods.core.solution import Estimate, Points, Solution, exact_where
from jfluid.methods.schedules import absorbing, cells, mesh, settling
from jfluid.methods.schedules.absorbing import Band, PassageLawAt
from jfluid.methods.schedules.cells import GridState, Segment
from jfluid.methods.schedules.content import depth_of
from jfluid.methods.schedules.marching import Discretization
from jfluid.methods.schedules.reading import OFFSETS, ROUNDING, SAFETY
from jfluid.methods.schedules.settling import Settled
from jfluid.models import envelope
from jfluid.models.timeline import Timeline

_PROBES = 2.0 ** np.arange(-7, 57)  # times, in units of the earliest arrival
_NEGLIGIBLE = 1e-9  # a chance of still waiting
_NODES_PER_CELL = 8  # of a moment's integral
_JUST_BELOW = 1 - 1e-9

_CurveName = Literal["cdf", "sf", "pdf"]


class _PassageInputs(Record):
    timeline: Timeline
    buffer: Number
    distribution: ByState
    level: Number  # for a start from a law, the farthest from the goal
    goal: Number
    avoided: Number | None
    shifts_if: Flags | None  # None for steps; else whether this element of a batch is needed
    depth: float = static()  # a tail of e^−depth is negligible


class PassageOnGrid(Solution):
    """The law of a first passage time T. Its points are times."""

    inputs: _PassageInputs
    initial_law: InitialLaw | None
    earliest: Number  # arrival from the level
    is_certain: Flags  # the goal is reached sooner or later
    cells: int = static()
    rtol: float = static()
    probed: Memo = dataclasses.field(default_factory=Memo)

    def sf(self, x: Points) -> Estimate:
        return self._at("sf", x[0])

    def cdf(self, x: Points) -> Estimate:
        return self._at("cdf", x[0])

    def pdf(self, x: Points) -> Estimate:
        return self._at("pdf", x[0])

    def never(self) -> Estimate:
        _, waiting = self._probes()
        return _limit(waiting, self.is_certain, if_certain=0.0)

    def ever(self) -> Estimate:
        t = _probe_times(self.inputs, self.earliest)
        arrived = self._at("cdf", t).apply(lambda a: on_host(a)[0])
        return _limit(arrived, self.is_certain, if_certain=1.0)

    def scale(self) -> Float[AnyArray, " 1"]:
        """About the median, among the paths that ever arrive."""
        t, (waiting, _) = constants(self._probes())
        return t[backend(waiting).argmax(waiting <= (1 + waiting[-1]) / 2)][None]

    def moment(self, order: int) -> Estimate:
        t, (waiting, _) = constants(self._probes())
        is_over = absolute(waiting) < _NEGLIGIBLE
        last = t[backend(waiting).argmax(is_over)]
        nodes = last * np.linspace(0, 1, _NODES_PER_CELL * self.cells + 1) ** 2
        return _moment(self._at("sf", nodes), last, on_host(is_over.any()), self.never(), order)

    def _probes(self) -> tuple[ByTime, Estimate]:
        """Return times that double as far as can be solved, and the chance of waiting so long."""

        def probe() -> tuple[ByTime, Estimate]:
            t = _probe_times(self.inputs, self.earliest)
            return t, self._at("sf", t).apply(lambda a: on_host(a)[0])

        return self.probed.once("probes", probe)

    def _at(self, function: _CurveName, t: ByTime) -> Estimate:
        inputs = self.inputs
        fine_start = self._start(t, is_fine=True)
        coarse_start = self._start(t, is_fine=False)
        times = _with_nearby_times(coarse_start[0], t)
        scheme, states = constants(coarse_start)  # the coarse grid serves only for the error
        settled = settling.ALL_CYCLES
        if inputs.timeline.repeats:
            arriving = jax.tree.map(lambda a: on_host(a)[0], states)
            settled = settling.settle(scheme, arriving, times, self.rtol)
        coarse = absorbing.law_at(scheme, states, constant(times), settled.sooner())
        fine = absorbing.law_at(*fine_start, times, settled)
        estimate = _with_errors(scheme, t, fine, coarse, settled)[function]
        if self.initial_law is None:
            return _with_certain_times(estimate, inputs, self.earliest, t, function)
        estimate = _from_those_at_goal(estimate, fine_start[1], coarse_start[1], t, function)
        return _with_certain_times(estimate, inputs, np.zeros(()), t, function)

    def _start(self, t: ByTime, is_fine: bool) -> tuple[Discretization, GridState]:
        count = self.cells if is_fine else self.cells // 2
        scheme, states, contents = _discretize(self.inputs, t, count, is_fine)
        if self.initial_law is None:
            return scheme, states
        # The tail at the last point has the paths that are full, or those that are not empty.
        next_to_goal = on_host(self.inputs.goal) * _JUST_BELOW
        points = backend(contents, next_to_goal).append(on_host(contents).ravel(), next_to_goal)
        tail, error = map(on_host, self.initial_law.joint_sf(points))
        # The coarse grid starts from a law that is off by its error, which then shows.
        return scheme, _states_from_tail(self.inputs, scheme, tail if is_fine else tail + error)


def solve(problem: Problem, job: Job, by_shifts: bool) -> PassageOnGrid:
    """The law of the time to reach the problem's goal, on a grid of `job.size` cells."""
    timeline = problem.timeline
    buffer = problem.system.buffer
    goal = problem.goal
    depth = depth_of(job)
    law = problem.initial_law
    level = problem.level if law is None else _farthest_start(law, goal, depth)
    avoided = problem.avoided
    shifts_if = on_host(job.times.any()) if by_shifts else None
    chain = problem.distribution()
    inputs = _PassageInputs(timeline, buffer, chain, level, goal, avoided, shifts_if, depth)

    earliest, stays_in_reach = map(constant, envelope.arrival(timeline, buffer, level, goal))
    distribution, (arriving, leaving) = constants(timeline.long_run(remedy=None))
    is_unstable = (constant(buffer) == np.inf) & (arriving > leaving)
    may_escape = (is_unstable & (constant(goal) < constant(level))) | (avoided is not None)
    is_certain = stays_in_reach & ~may_escape & (distribution > 1e-200).all()
    return PassageOnGrid(inputs, law, earliest, is_certain, job.size, job.tolerance.rtol)


def _farthest_start(law: InitialLaw, goal: Number, depth: float) -> Number:
    """The content that is farthest from the goal, but for a negligible chance."""
    levels, log_tail = law.outline()
    xp = backend(levels, log_tail, goal)
    highest = xp.where(log_tail > -depth, levels, 0).max()
    return constant(xp.where(constant(goal) > 0, 0.0, highest))


def _band(inputs: _PassageInputs, horizon: Number) -> Band:
    """It ends at the level to avoid, at an end of the buffer, or as far as the content gets."""
    layer = absorbing.layer_of(inputs.timeline, horizon)
    is_up = inputs.goal > inputs.level
    origin = inputs.avoided
    has_floor = jnp.array(True)
    if origin is None:
        highest = _highest(lax.stop_gradient(inputs), horizon, layer)
        reaches_top = inputs.buffer <= highest
        origin = jnp.where(is_up, 0, jnp.where(reaches_top, inputs.buffer, highest))
        has_floor = jnp.asarray(is_up | reaches_top)
    sign = jnp.where(is_up, 1.0, -1.0)
    width = sign * (inputs.goal - origin)
    return Band(sign, origin, jnp.where(width > 0, width, layer), has_floor, layer)


def _highest(inputs: _PassageInputs, horizon: Number, layer: Array) -> Number:
    """A path on its way down either never gets above this level, or never comes back from there."""
    timeline = inputs.timeline

    def reach(sign: Array, horizon: Array) -> Array:
        """How far the content gets in this direction, but for a negligible chance."""
        moving = Segment(timeline.generators, sign * timeline.net())
        from_zero = mesh.Outline(jnp.zeros(1), jnp.zeros(1))
        no_limit = jnp.array(np.inf)
        return mesh.coverage_of(
            moving, timeline.clock(), horizon, layer, from_zero, no_limit, inputs.depth
        ).width

    reaches = jax.vmap(reach)(jnp.array([1.0, -1.0]), jnp.array([horizon, np.inf]))
    return inputs.level + lax.stop_gradient(reaches.min())


@eager_if_concrete
@compiled(static=["count", "is_fine"])
def _discretize(
    inputs: _PassageInputs, t: ByTime, count: int, is_fine: bool
) -> tuple[Discretization, GridState, Float[AnyArray, "nodes cells"]]:
    """Return a grid of so many cells, the start from the level, and the content at the nodes."""
    band = _band(inputs, lax.stop_gradient(t).max())
    scheme = band.scheme(inputs.timeline, count, inputs.shifts_if, is_fine=is_fine)
    grid = scheme.grid
    chain = inputs.distribution
    above = cells.projected(grid, chain[:, None, None], band.sign * (inputs.level - band.origin))
    states = absorbing.both_states(grid, chain, above, 0 * chain, inputs.avoided is not None)
    contents = band.origin + band.sign * cells.nodes(grid).levels
    return scheme, states, contents


@eager_if_concrete
@compiled
def _states_from_tail(
    inputs: _PassageInputs, scheme: Discretization, tail: Float[AnyArray, "points states"]
) -> GridState:
    """The start from a law that has this tail at the grid's nodes, and then next to the goal."""
    chain = inputs.distribution
    nearer_to_goal = jnp.where(inputs.goal > 0, tail, chain - tail)
    at_nodes = nearer_to_goal[:-1].T.reshape(len(chain), len(cells.NODES), -1)
    above = cells.projected(scheme.grid, at_nodes)
    return absorbing.both_states(scheme.grid, chain, above, nearer_to_goal[-1])


@compiled(static=["function"])
def _from_those_at_goal(
    estimate: Estimate, fine: GridState, coarse: GridState, t: ByTime, function: _CurveName
) -> Estimate:
    """At time 0 the law itself gives the answer, to more digits than the cells do."""
    if function == "pdf":
        return estimate
    assert fine.absorbed is not None and coarse.absorbed is not None
    which = int(function == "sf")
    value = fine.absorbed[which].sum()
    error = lax.stop_gradient(jnp.abs(value - coarse.absorbed[which].sum()))
    return select_tree(t == 0, Estimate(value, error), estimate)


@eager_if_concrete
@compiled
def _with_nearby_times(scheme: Discretization, t: ByTime) -> Float[Array, " 3*times"]:
    """The times, and then those that are a part of a coarse cell's crossing before and after."""
    edges, net, fixed = lax.stop_gradient((scheme.grid.edges, scheme.segments.net, t))
    crossing = edges[-1] / (len(edges) - 1) / (jnp.abs(net).max() + 1e-200)
    return (jnp.minimum(crossing, fixed / 10) * OFFSETS[:, None] + t).ravel()


@eager_if_concrete
@compiled
def _with_errors(
    scheme: Discretization, t: ByTime, fine: PassageLawAt, coarse: PassageLawAt, settled: Settled
) -> dict[str, Estimate]:
    """Each function at the times t. Past what could be solved, all that still waits is in doubt."""
    _, skipped = settling.folded(scheme.clock, t, settled)
    is_unsolved = ((skipped > 0) & ~settled.is_found) | (t > absorbing.latest_time(scheme))
    unsolved = is_unsolved * jnp.abs(fine.sf[: len(t)])

    def estimate(on_fine: ByTime, on_coarse: ByTime) -> Estimate:
        value = on_fine[: len(t)]
        difference = jnp.abs(on_fine - on_coarse).reshape(len(OFFSETS), -1).max(0)
        error = SAFETY * difference + ROUNDING * jnp.abs(value) + unsolved
        return Estimate(value, lax.stop_gradient(error))

    return dict(zip(fine._fields, map(estimate, fine, coarse), strict=True))


@compiled(static=["function"])
def _with_certain_times(
    estimate: Estimate, inputs: _PassageInputs, earliest: Number, t: ByTime, function: _CurveName
) -> Estimate:
    """The answer is exact if the goal is the start, or is still out of reach."""
    starts_there = inputs.goal == inputs.level
    answer = jnp.where(starts_there, float(function == "cdf"), float(function == "sf"))
    return exact_where(starts_there | (t < earliest), answer, estimate).apply(lambda a: a[None])


@eager_if_concrete
@compiled
def _probe_times(inputs: _PassageInputs, earliest: Number) -> ByTime:
    scheme, *_ = _discretize(inputs, inputs.timeline.durations.sum()[None], 2, False)
    unit = jnp.where((earliest > 0) & (earliest < np.inf), earliest, scheme.clock.period)
    return lax.stop_gradient(jnp.minimum(unit * _PROBES, absorbing.latest_time(scheme) / 1e3))


@compiled
def _limit(at_probes: Estimate, is_certain: Flags, if_certain: float) -> Estimate:
    """The value at the last probe, whose error takes in the change since the one before."""
    value, error = at_probes
    last = Estimate(value[-1:], error[-1:] + jnp.abs(value[-1:] - value[-2]))
    return exact_where(is_certain, if_certain, last)


@compiled(static=["order"])
def _moment(
    waiting: Estimate, last: Number, has_ended: Flags, never: Estimate, order: int
) -> Estimate:
    """∫ k t^(k−1) P(T > t) dt up to the last time, by the trapezoidal rule in r = √(t / last)."""
    value, error = waiting.apply(lambda a: a[0])
    r = np.linspace(0, 1, len(value))
    weights = 2 * order * last**order * r ** (2 * order - 1) / (len(value) - 1)
    total = weights @ value
    with_half_the_nodes = 2 * weights[::2] @ value[::2]
    error = jnp.abs(total - with_half_the_nodes) + weights @ error + last**order * _NEGLIGIBLE
    estimate = Estimate(total[None], jnp.where(has_ended, lax.stop_gradient(error), np.inf)[None])
    may_never_arrive = never.value > 3 * never.error + _NEGLIGIBLE
    return exact_where(may_never_arrive, np.inf, estimate)
