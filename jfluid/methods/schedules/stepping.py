"""Moving the cells through time.

A piece of time that needs few steps takes explicit ones, of the Taylor series. Any other takes a
fixed number of implicit ones, so its cost does not grow with its length or the chain's speed. Both
get finer with the grid, so two grids also differ by the error in time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Reals
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import only_if
from jfluid.methods.schedules import cells, resolvent
from jfluid.methods.schedules.cells import Flow, Grid, Segment
from jfluid.methods.schedules.motion import Motion, Rising, change, motion_of
from jfluid.methods.schedules.pace import EXPLICIT_STEPS, explicit_steps
from jfluid.models.timeline import Clock
from jfluid.numerics.reversal import repeated
from jfluid.numerics.tiles import Count, at

T = TypeVar("T")
Linear = Callable[[Flow], Flow]

IMPLICIT_STEPS = 1 / 4
"""For each cell: those that a piece takes, if explicit ones would be too many."""

_PLACES = 48
_SECONDS = 1e-6  # of a law, for each segment, state and squared cell
_POLE = 0.278053841136452  # gives e^z to fifth order, and damps whatever is not resolved (Nørsett)


def _implicit_weights() -> tuple[Reals, Reals]:
    """Of the powers of 1 / (1 − γz): in e^z, and in (e^z − 1) / z."""
    series = [[math.comb(k + m, m) * _POLE**m for k in range(5)] for m in range(5)]
    weights = np.linalg.solve(series, [1 / math.factorial(m) for m in range(5)])
    return weights, _POLE * np.cumsum(weights[::-1])[::-1]


class Stretch(NamedTuple):
    """A flow, and if it is wanted, its integral over time."""

    flow: Flow
    integral: Flow | None


def plus(a: T, weight: Array | float, b: T) -> T:
    """a + weight × b, for trees."""
    return jax.tree.map(lambda a, b: a + weight * b, a, b)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def transposed(f: Linear) -> Linear:
    return lambda flow: jax.vjp(f, flow)[1](flow)[0]


def _explicit(
    backward: bool, _: Count, up: Rising, motion: Motion, __: None, s: Stretch
) -> Stretch:
    """Here and in `_implicit`, the integral is in units of one step."""
    apply: Linear = functools.partial(change, up, motion)
    apply = transposed(apply) if backward else apply

    def term(terms: tuple[Flow, Flow], share: Array) -> tuple[tuple[Flow, Flow], None]:
        return (plus(s.flow, share, apply(terms[0])), terms[0]), None

    new, mean = lax.scan(term, (s.flow, s.flow), 1 / jnp.arange(4.0, 0, -1))[0]
    return Stretch(new, s.integral and plus(s.integral, 1, mean))


def _implicit(
    backward: bool, _: Count, factors: resolvent.Resolvent, motion: Motion, __: None, s: Stretch
) -> Stretch:
    solve: Linear = functools.partial(resolvent.solve, factors)

    def stage(carry: tuple[Flow, Stretch], weights: tuple[Array, Array]) -> tuple[tuple, None]:
        power, (new, integral) = carry
        if backward:
            power = transposed(solve)(power)
        else:
            power = lax.custom_linear_solve(
                lambda u: plus(u, -_POLE, change(factors.up, motion, u)),
                power,
                lambda _, f: solve(f),
                lambda _, f: transposed(solve)(f),
            )
        integral = integral and plus(integral, weights[1], power)
        return (power, Stretch(plus(new, weights[0], power), integral)), None

    return lax.scan(stage, (s.flow, s._replace(flow=zeros_like(s.flow))), _implicit_weights())[0][1]


@functools.partial(jax.jit, static_argnames=("integrates", "backward", "is_fixed", "may_be_stiff"))
def advance(
    grid: Grid,
    segment: Segment,
    duration: Array,
    flow: Flow,
    integrates: bool = False,
    backward: bool = False,
    is_fixed: bool = False,
    may_be_stiff: bool = True,
) -> Stretch:
    """Through one piece. `backward` applies the transpose."""
    count, absorbs = len(grid.edges) - 1, flow.absorbed is not None
    needed = jnp.maximum(jnp.ceil(jnp.nan_to_num(explicit_steps(grid, segment, duration))), 1)
    is_stiff = needed > EXPLICIT_STEPS * count if may_be_stiff else np.False_
    steps = jnp.where(is_stiff, math.ceil(IMPLICIT_STEPS * count), needed)
    start, h = Stretch(flow, zeros_like(flow) if integrates else None), duration / steps
    repeat = functools.partial(repeated, state=start, places=_PLACES, by_state_only=is_fixed)

    def implicitly() -> Stretch:
        factors = resolvent.factor(*lax.stop_gradient((grid, segment, _POLE * h)), absorbs)
        step = functools.partial(_implicit, backward)
        return repeat(step, is_stiff * steps, fixed=factors, shared=motion_of(grid, segment, h))

    step, motion = functools.partial(_explicit, backward), motion_of(grid, segment, ~is_stiff * h)
    explicitly = repeat(step, ~is_stiff * steps, fixed=segment.up, shared=motion)
    flow, integral = explicitly
    if may_be_stiff:
        flow, integral = jax.tree.map(
            lambda a, b: jnp.where(is_stiff, a, b), only_if(is_stiff, implicitly), explicitly
        )
    if absorbs:
        flow = flow._replace(absorbed=cells.at_the_top(segment.up, flow))
    return Stretch(flow, jax.tree.map(lambda a: h * a, integral))


class Course(Record):
    """What a flow moves through."""

    grid: Grid
    clock: Clock
    segments: Segment  # stacked
    is_fixed: bool = static(default=False)  # no derivative by these is wanted, only by the flow
    # Implicit steps, and the search for slow modes, each take a third of the time of compiling.
    may_be_stiff: bool = static(default=True)
    may_be_slow: bool = static(default=True)


def seconds(course: Course, *_: object, **__: object) -> float:
    """About the time that a law on this course takes."""
    return _SECONDS * course.segments.net.size * len(course.grid.edges) ** 2


def march(
    course: Course,
    flow: Flow,
    begin: Float[Array, ""],
    end: Float[Array, ""],
    tally: Callable[[Segment, Flow], T] | None = None,
) -> tuple[Flow, T | None]:
    """The flow at the end, and the integral over time of a `tally`, which must be linear."""
    grid, clock = course.grid, course.clock
    options = {"is_fixed": course.is_fixed, "may_be_stiff": course.may_be_stiff}
    first, last = clock.number(begin), clock.number(end)

    def piece(i: Count, fixed: tuple, shared: tuple, segment: Segment, state: tuple) -> tuple:
        (clock, first, last), (grid, begin, end), (flow, total) = fixed, shared, state
        early = jnp.where(i == 0, begin, clock.start(first + i))
        late = jnp.where(first + i >= last, end, clock.start(first + i + 1))
        flow, integral = advance(grid, segment, late - early, flow, bool(tally), **options)
        return flow, plus(total, 1, tally(segment, integral)) if tally else None

    total = zeros_like(tally(segment_at(course, first), flow)) if tally else None
    places = int(np.clip(math.sqrt(2 * clock.rows), 32, 128))
    fixed, shared = (clock, first, last), (grid, begin, end)
    count, start, table = last - first + 1, (flow, total), course.segments
    return repeated(piece, count, start, places, fixed, shared, table, _row, course.is_fixed)


def _row(i: Count, fixed: tuple) -> Count:
    return fixed[0].row(fixed[1] + i)


def segment_at(course: Course, number: Count) -> Segment:
    return Segment(*(at(a, course.clock.row(number)) for a in course.segments))


def observed(
    course: Course, flow: Flow, t: Float[Array, " times"], look: Callable[[Segment, Flow], T]
) -> T:
    """`look` at the flow at each time, with the segment that brought it there."""

    def visit(carry: tuple[Flow, Array], time: Array) -> tuple[tuple[Flow, Array], T]:
        flow = march(course, *carry, time)[0]
        return (flow, time), look(segment_at(course, course.clock.number(time)), flow)

    order = jnp.argsort(t)
    seen = lax.scan(visit, (flow, jnp.zeros(())), t[order])[1]
    return jax.tree.map(lambda a: a[jnp.argsort(order)], seen)
