"""Exact simulation: between two jumps of the chain, the content moves in a straight line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jfluid.jaxtools.compiling import compiled
from jfluid.methods import band_moves
from jfluid.models.bands import Bands
from jfluid.models.generator import Links, without_diagonal
from jfluid.models.timeline import Timeline


class _Paths(NamedTuple):
    state: Int[Array, " paths"]
    content: Float[Array, " paths"]
    key: PRNGKeyArray


def _choose(cumulative: Float[Array, "rows width"], row: Array, uniform: Array) -> Array:
    """A column for each row, by bisection in place: a row for each path would not fit."""
    width = cumulative.shape[1]
    drawn = uniform * cumulative[row, -1]

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        left = cumulative[row, middle] > drawn
        return jnp.where(left, low, jnp.minimum(middle + 1, high)), jnp.where(left, middle, high)

    ends = jnp.zeros_like(row), jnp.full_like(row, width - 1)
    return lax.fori_loop(0, (width - 1).bit_length(), halve, ends)[0]


def _follow(paths: _Paths, links: Links, net: Array, buffer: Array, duration: Array) -> _Paths:
    """Through a time in which the rates stay the same."""
    cumulative, shape = jnp.cumsum(links.out.T, axis=1), paths.state.shape

    def next_event(carry: tuple[_Paths, Array]) -> tuple[_Paths, Array]:
        (state, content, key), remaining = carry
        key, for_wait, for_jump = jax.random.split(key, 3)
        rate = cumulative[state, -1]
        # The chain has no memory, so a wait that overshoots is simply drawn again later.
        wait = jax.random.exponential(for_wait, shape) / jnp.where(rate > 0, rate, 1.0)
        jumps = (wait < remaining) & (rate > 0)
        elapsed = jnp.where(jumps, wait, remaining)
        content = jnp.clip(content + net[state] * elapsed, 0.0, buffer)
        choice = _choose(cumulative, state, jax.random.uniform(for_jump, shape))
        target = choice if links.other is None else links.other[choice, state]
        return _Paths(jnp.where(jumps, target, state), content, key), remaining - elapsed

    carry = paths, jnp.full(shape, duration)
    return lax.while_loop(lambda carry: (carry[1] > 0).any(), next_event, carry)[0]


def _through(timeline: Timeline, buffer: Array, paths: _Paths, begin: Array, end: Array) -> _Paths:
    clock, net = timeline.clock(), timeline.net()
    first, last = clock.number(begin), clock.number(end)

    def piece(number: Array, paths: _Paths) -> _Paths:
        early = jnp.where(number == first, begin, clock.start(number))
        late = jnp.where(number == last, end, clock.start(number + 1))
        jumps = without_diagonal(timeline.generators[clock.row(number)])
        links = Links(None, jumps, jumps.T)
        return _follow(paths, links, net[clock.row(number)], buffer, late - early)

    return lax.fori_loop(first, last + 1, piece, paths)


def _across(bands: Bands, paths: _Paths, duration: Array) -> _Paths:
    """An event is a jump of the chain, or an arrival at a threshold."""
    jumps, shape = jax.vmap(without_diagonal)(bands.generators), paths.state.shape
    cumulative = jnp.cumsum(jumps, 2).reshape(-1, jumps.shape[2])

    def next_event(carry: tuple[_Paths, Array]) -> tuple[_Paths, Array]:
        (state, content, key), remaining = carry
        key, for_wait, for_jump, for_noise = jax.random.split(key, 4)
        move = band_moves.move_of(bands, state, content)
        row = move.band * jumps.shape[1] + state
        rate = cumulative[row, -1]
        wait = jax.random.exponential(for_wait, shape) / jnp.where(rate > 0, rate, 1.0)
        most = jnp.minimum(remaining, move.time)
        is_jump = (wait < most) & (rate > 0)
        elapsed = jnp.where(is_jump, wait, most)
        content = band_moves.after(bands, move, content, elapsed, for_noise)
        target = _choose(cumulative, row, jax.random.uniform(for_jump, shape))
        return _Paths(jnp.where(is_jump, target, state), content, key), remaining - elapsed

    carry = paths, jnp.full(shape, duration)
    return lax.while_loop(lambda carry: (carry[1] > 0).any(), next_event, carry)[0]


@compiled(static=["paths"])
def sample(
    rates: Timeline | Bands | tuple[Links, Float[Array, " states"]],
    buffer: Float[Array, ""],
    start: Float[Array, " states"],
    level: Float[Array, ""],
    t: Float[Array, " times"],
    key: PRNGKeyArray,
    paths: int,
) -> Float[Array, "times paths"]:
    """The content of each path at each time. Rates that never change are links and net rates."""

    def observe(carry: tuple[_Paths, Array], end: Array) -> tuple[tuple[_Paths, Array], Array]:
        now, begin = carry
        if isinstance(rates, Timeline):
            now = _through(rates, buffer, now, begin, end)
        elif isinstance(rates, Bands):
            now = _across(rates, now, end - begin)
        else:
            now = _follow(now, *rates, buffer, end - begin)
        return (now, end), now.content

    key, for_start = jax.random.split(key)
    first = _choose(
        jnp.cumsum(start)[None], jnp.zeros(paths, int), jax.random.uniform(for_start, (paths,))
    )
    order, begun = jnp.argsort(t), _Paths(first, jnp.full(paths, level), key)
    return lax.scan(observe, (begun, jnp.zeros(())), t[order])[1][jnp.argsort(order)]
