"""Exact simulation: between two jumps of the chain, the content moves in a straight line.

The chain has no memory. So a wait for its next jump that overshoots the end of a stretch of time is
simply drawn again in the next stretch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jfluid.jaxtools.arrays import ByState, ByTime, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.methods.simulation import regime_moves
from jfluid.methods.simulation.regime_moves import ByPath
from jfluid.models.generator import Links, without_diagonal
from jfluid.models.regime_table import RegimeTable
from jfluid.models.timeline import Timeline


class Paths(NamedTuple):
    state: Int[Array, "paths *counts"]
    content: ByPath
    key: PRNGKeyArray


def draw_column(
    cumulative: Float[Array, "rows width"], row: Int[Array, " paths"], key: PRNGKeyArray
) -> Int[Array, " paths"]:
    """For each path, a column of its row, drawn in proportion to the steps of `cumulative`.

    It bisects in place, since a copy of the row for each path would not fit in memory.
    """
    width = cumulative.shape[1]
    drawn = jax.random.uniform(key, row.shape) * cumulative[row, -1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        is_left = cumulative[row, middle] > drawn
        new_low = jnp.where(is_left, low, jnp.minimum(middle + 1, high))
        return new_low, jnp.where(is_left, middle, high)

    whole_row = jnp.zeros_like(row), jnp.full_like(row, width - 1)
    return lax.fori_loop(0, (width - 1).bit_length(), halve, whole_row)[0]


def draw_wait(
    rate: ByPath, most: ByPath, key: PRNGKeyArray
) -> tuple[Bool[Array, " paths"], ByPath]:
    """Return whether each path jumps within the `most` time, and the time until it or that end."""
    wait = jax.random.exponential(key, rate.shape) / jnp.where(rate > 0, rate, 1.0)
    jumps = (wait < most) & (rate > 0)
    return jumps, jnp.where(jumps, wait, most)


def run_for(
    duration: Number, next_event: Callable[[Paths, ByPath], tuple[Paths, ByPath]], paths: Paths
) -> Paths:
    """Repeat `next_event(paths, time left)`, which gives the paths and the time that it took."""

    def step(carry: tuple[Paths, ByPath]) -> tuple[Paths, ByPath]:
        paths, left = carry
        paths, elapsed = next_event(paths, left)
        return paths, left - elapsed

    start = paths, jnp.full(paths.content.shape, duration)
    return lax.while_loop(lambda carry: (carry[1] > 0).any(), step, start)[0]


def _at_fixed_rates(
    links: Links, net: ByState, buffer: Number, paths: Paths, duration: Number
) -> Paths:
    cumulative = jnp.cumsum(links.out.T, axis=1)

    def next_event(paths: Paths, left: ByPath) -> tuple[Paths, ByPath]:
        state = paths.state
        key, for_wait, for_jump = jax.random.split(paths.key, 3)
        jumps, elapsed = draw_wait(cumulative[state, -1], left, for_wait)
        content = jnp.clip(paths.content + net[state] * elapsed, 0.0, buffer)
        neighbour = draw_column(cumulative, state, for_jump)
        target = neighbour if links.other is None else links.other[neighbour, state]
        return Paths(jnp.where(jumps, target, state), content, key), elapsed

    return run_for(duration, next_event, paths)


def _with_schedule(
    timeline: Timeline, buffer: Number, paths: Paths, begin: Array, end: Array
) -> Paths:
    clock = timeline.clock()
    net = timeline.net()
    first = clock.number(begin)
    last = clock.number(end)

    def through_segment(number: Array, paths: Paths) -> Paths:
        entered = jnp.where(number == first, begin, clock.start(number))
        left = jnp.where(number == last, end, clock.start(number + 1))
        row = clock.row(number)
        rates = without_diagonal(timeline.generators[row])
        return _at_fixed_rates(Links(None, rates, rates.T), net[row], buffer, paths, left - entered)

    return lax.fori_loop(first, last + 1, through_segment, paths)


def _with_regimes(table: RegimeTable, paths: Paths, duration: Number) -> Paths:
    """An event is a jump of the chain, an arrival at a threshold, or the end of a noisy step."""
    states = table.rates.shape[1]
    cumulative = jnp.cumsum(jax.vmap(without_diagonal)(table.generators), 2).reshape(-1, states)

    def next_event(paths: Paths, left: ByPath) -> tuple[Paths, ByPath]:
        key, for_wait, for_jump, for_noise = jax.random.split(paths.key, 4)
        move = regime_moves.next_move(table, paths.state, paths.content)
        row = move.regime * states + paths.state
        jumps, elapsed = draw_wait(cumulative[row, -1], jnp.minimum(left, move.time), for_wait)
        content = regime_moves.content_after(table, move, paths.content, elapsed, for_noise)
        target = draw_column(cumulative, row, for_jump)
        return Paths(jnp.where(jumps, target, paths.state), content, key), elapsed

    return run_for(duration, next_event, paths)


@compiled(static=["paths"])
def sample(
    rates: Timeline | RegimeTable | tuple[Links, ByState],
    buffer: Number,
    start: ByState,
    level: Number,
    t: ByTime,
    key: PRNGKeyArray,
    paths: int,
) -> Float[Array, "times paths"]:
    """The content of each path at each time. Rates that never change are links and net rates."""

    def advance(now: Paths, begin: Array, end: Array) -> Paths:
        if isinstance(rates, Timeline):
            return _with_schedule(rates, buffer, now, begin, end)
        if isinstance(rates, RegimeTable):
            return _with_regimes(rates, now, end - begin)
        return _at_fixed_rates(*rates, buffer, now, end - begin)

    key, for_start = jax.random.split(key)
    first_state = draw_column(jnp.cumsum(start)[None], jnp.zeros(paths, int), for_start)
    return observed(advance, Paths(first_state, jnp.full(paths, level), key), t)


def observed(
    advance: Callable[[Paths, Array, Array], Paths], at_zero: Paths, t: ByTime
) -> Float[Array, "times paths"]:
    """The contents at times in any order. `advance(paths, begin, end)` goes on to the next."""

    def observe(carry: tuple[Paths, Array], end: Array) -> tuple[tuple[Paths, Array], ByPath]:
        now = advance(*carry, end)
        return (now, end), now.content

    order = jnp.argsort(t)
    _, contents = lax.scan(observe, (at_zero, jnp.zeros(())), jnp.asarray(t)[order])
    return contents[jnp.argsort(order)]
