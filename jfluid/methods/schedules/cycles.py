"""Many cycles: the law that repeats, and the time from which a transient no longer changes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jfluid.jaxtools import batch, linear
from jfluid.jaxtools.arrays import ByTime, Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.tracing import any_in_batch, as_constant, backend, only_if, plain, when
from jfluid.methods.schedules import mesh, pace, resolvent, stepping
from jfluid.methods.schedules.cells import Cells, Flow, Grid, Segment
from jfluid.methods.schedules.stepping import Course
from jfluid.models.timeline import Timeline
from jfluid.numerics import growth, krylov, roots
from jfluid.numerics.krylov import Unknowns
from jfluid.support.limits import MAX_STEPS

T = TypeVar("T")

FEW_LAPS = 8
"""Up to so many cycles, looking for a law that repeats costs more than it can save."""

_RESIDUAL = 1e-4  # of rtol, since a slow mode magnifies it
_DERIVATIVE_RESIDUAL = 0.1  # of rtol
_NEARBY_RESIDUAL = 3e-4  # of that of the coarse grid's answer
_SETTLED = 1e-2  # of rtol
_STILL = 1e-13
_AHEAD = 1e8  # cycles


def most_iterations(count: int) -> int:
    """The slow modes, which take an iteration each, grow with the cells."""
    return min(32 + 2 * count, 320)


def _averaged(course: Course) -> Segment:
    """One segment like the whole cycle, in which a tilted constant grows as it does there."""
    grid, clock, segments = course.grid, course.clock, course.segments
    durations = jnp.diff(clock.starts)
    mean = Segment(*(jnp.tensordot(durations / clock.period, a, 1) for a in segments))
    theta = jnp.maximum(jnp.diff(grid.exponents)[-1] / jnp.diff(grid.edges)[-1], 1 / grid.edges[-1])
    both = Segment(*(jnp.concatenate([a, b[None]]) for a, b in zip(segments, mean, strict=True)))
    steps = mesh.tilted(both, jnp.append(durations, clock.period), theta, 8)[0]
    cycle = growth.product_of(growth.Scaled(*(a[:-1] for a in steps)))
    both = jax.tree.map(lambda a, b: jnp.stack([a, b[-1]]), cycle, steps)
    own, other = jax.vmap(growth.long_run)(both)[0]
    return mean._replace(net=mean.net + (own - other) / (theta * clock.period))


def _iterate(
    goals: tuple[Number, float], backward: bool, course: Course, start: Flow, given: Cells
) -> tuple[Cells, Array]:
    """u = M u + given + what the chain feeds in, where M is one cycle; and how far that is off.

    Where a cycle moves the content little, M is near I + period × the average's operator, whose
    inverse then takes the slow modes out. The `goals` are the residuals to reach, as shares of
    the first: without such modes, and with them.
    """
    grid, clock, segments, chain = course.grid, course.clock, course.segments, start.chain
    durations, shape = jnp.diff(clock.starts), given.shape
    is_slow = pace.is_slow(grid, clock, segments) if course.may_be_slow else np.False_

    def factor() -> resolvent.Resolvent:
        return resolvent.factor(grid, _averaged(course), _AHEAD * clock.period, False)

    factors = only_if(is_slow, factor) if course.may_be_slow else None

    def precondition(u: Unknowns) -> Unknowns:
        if factors is None:
            return u
        solve: stepping.Linear = functools.partial(resolvent.solve, factors)
        solve = stepping.transposed(solve) if backward else solve
        slow = when(is_slow, lambda: solve(Flow(0 * chain, u.reshape(shape))).cells.ravel(), u)
        return jnp.where(is_slow, u + _AHEAD * slow, u)

    def piece(flow: Flow, row: tuple[Segment, Array]) -> tuple[Flow, None]:
        options = {"backward": backward, "may_be_stiff": course.may_be_stiff}
        return stepping.advance(grid, *row, flow, **options).flow, None

    def residual(u: Unknowns, is_whole: Array) -> Unknowns:
        first = Flow(is_whole * chain, u.reshape(shape))
        last = lax.scan(piece, first, (segments, durations), reverse=backward)[0]
        return (last.cells + is_whole * given).ravel() - u

    goal, most = jnp.where(is_slow, goals[1], goals[0]), most_iterations(shape[2])
    u, left = krylov.solve(residual, precondition, start.cells.ravel(), goal, most)
    return u.reshape(shape), jnp.where(left <= goal, 0, left / _RESIDUAL)


def _solve(
    goals: tuple[Number, float], backward: bool, course: Course, start: Flow, given: Cells
) -> tuple[Cells, Array]:
    """A batch goes in chunks, since each model holds hundreds of vectors."""
    numbers = given.size * (2 * most_iterations(given.shape[2]) + 4 * given[..., 0].size)
    return batch.in_chunks(lambda: _iterate(goals, backward, course, start, given), numbers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def periodic(
    run: Callable[[Course, Flow, ByTime], tuple[Cells, T]],
    rtol: float,
    course: Course,
    guess: Flow,
    t: ByTime,
    is_near: Flags,
) -> tuple[Cells, T, Array]:
    """The cells that repeat, what `run` sees of them, and a relative error if the search gave up.

    `run` goes through one cycle, and gives the cells at its end too. The guess `is_near` if a
    coarser grid gave it.
    """
    goals = jnp.where(is_near, _NEARBY_RESIDUAL, _RESIDUAL * rtol), _RESIDUAL * rtol
    u, doubt = _solve(goals, False, course, guess, 0 * guess.cells)
    return u, run(course, guess._replace(cells=u), t)[1], doubt


@periodic.defjvp
def _periodic_jvp(run: Callable, rtol: float, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate the equation, not the iterations. One pass serves it and what is seen."""
    (course, (chain, *_), t, _), (u, seen, doubt) = primals, periodic(run, rtol, *primals)

    def by_rates(grid: Grid, segments: Segment, chain: Array, t: ByTime) -> tuple[Cells, PyTree]:
        return run(dataclasses.replace(course, grid=grid, segments=segments), Flow(chain, u), t)

    def solver(backward: bool) -> linear.Map:
        def solve(course: Course, given: tuple[Cells, ...]) -> tuple[Cells]:
            goals = _DERIVATIVE_RESIDUAL * rtol, _RESIDUAL * rtol
            nothing = Flow(jnp.zeros(len(given[0])), jnp.zeros_like(given[0]))
            u, doubt = _solve(goals, backward, course, nothing, given[0])
            return (jnp.where(doubt < 100 * rtol, u, jnp.nan),)

        return solve

    point, step = ((c.grid, c.segments, flow.chain, t) for c, flow, t, _ in (primals, tangents))
    pushed, direct = jax.jvp(by_rates, point, step)[1]
    (change,) = linear.apply(solver(False), solver(True), course, [pushed], [u])
    fixed = dataclasses.replace(course, is_fixed=True)
    carried = jax.jvp(lambda u: run(fixed, Flow(chain, u), t)[1], (u,), (change,))[1]
    return (u, seen, doubt), (change, stepping.plus(direct, 1, carried), 0 * doubt)


class _Watch(NamedTuple):
    laps: Float[Array, ""]
    flow: Flow
    measure: Array
    change: Float[Array, ""]
    calm: Float[Array, ""]  # the last cycles in a row that seemed settled


class Settled(NamedTuple):
    """After so many cycles the law repeats, or if that was not found, the search gave up."""

    laps: Number
    is_found: Flags

    def sooner(self) -> "Settled":
        """For the coarse grid, whose difference then shows how well it had settled."""
        return self._replace(laps=backend(self.laps).ceil(0.75 * plain(self.laps)))


NEVER = Settled(np.float64(np.inf), np.True_)


@as_constant
@compiled(static=["rtol"], seconds=stepping.seconds)
def settling(course: Course, flow: Flow, t: ByTime, rtol: float) -> Settled:
    """If the top absorbs, it is the share absorbed in each cycle that has to repeat."""
    (course, flow), clock = lax.stop_gradient((course, flow)), course.clock
    most = clock.place(t).laps.max()
    most = jnp.where(most > FEW_LAPS, most, 0)
    limit = jnp.minimum(most, max(MAX_STEPS // (clock.rows - clock.lead), FEW_LAPS))

    def goes_on(watch: _Watch) -> Array:
        return (watch.calm < 2) & (watch.laps < limit)

    def lap(old: _Watch) -> _Watch:
        end = clock.starts[-1] + old.laps * clock.period
        flow = stepping.march(course, old.flow, (old.laps > 0) * (end - clock.period), end)[0]
        measure = flow.cells
        if flow.absorbed is not None:
            before = old.flow.absorbed.sum()  # type: ignore[union-attr]
            measure = (flow.absorbed.sum() - before) / jnp.maximum(1 - before, _STILL)
        change, size = jnp.abs(measure - old.measure).max(), jnp.abs(measure).max()
        is_calm = change < _SETTLED * rtol * size * (1 - change / old.change)
        is_calm |= ~(
            jnp.abs(flow.cells - old.flow.cells).max() > _STILL * jnp.abs(flow.cells).max()
        )
        new = _Watch(old.laps + 1, flow, measure, change, is_calm * (old.calm + 1))
        return jax.tree.map(lambda a, b: jnp.where(goes_on(old), a, b), new, old)

    zero = jnp.zeros(())
    first = _Watch(zero, flow, flow.cells if flow.absorbed is None else zero, zero, zero)
    last = lax.while_loop(lambda watch: any_in_batch(goes_on(watch)), lap, first)
    return Settled(jnp.where(last.laps < most, last.laps, np.inf), last.calm >= 2)


def folded(course: Course, t: Array, laps: Array) -> tuple[Array, Array]:
    """The same time of the cycle that follows so many, if t is later; and the cycles left out."""
    passed, _, within = course.clock.place(t)
    kept = jnp.minimum(passed, laps)
    return jnp.where(passed > laps, within + kept * course.clock.period, t), passed - kept


@compiled
def decay_rate(timeline: Timeline, span: mesh.Span) -> Float[Array, ""]:
    """The θ at which the product of e^{(Q + θR) Δ} over the cycle has a spectral radius of 1."""

    def shrinking(timeline: Timeline, theta: Array) -> Array:
        segments = Segment(timeline.generators, timeline.net())
        steps = mesh.tilted(segments, timeline.durations, theta, 16)[0]
        return -growth.long_run(growth.product_of(steps))[0] / theta

    fixed = functools.partial(shrinking, lax.stop_gradient(timeline))
    root = roots.first_crossing(fixed, jnp.zeros(()), 1 / span.width, jnp.array(np.nan), 1e-13)
    root = jnp.where(root < np.inf, root, 1 / span.width)
    return roots.follow(functools.partial(shrinking, timeline), fixed, root)
