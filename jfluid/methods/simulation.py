"""Exact simulation: between two jumps of the chain, the content moves in a straight line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jfluid.models.generator import Links
from jfluid.numerics.compiling import compiled_for_each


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


@compiled_for_each("paths")
def sample(
    links: Links,
    net: Float[Array, " states"],
    buffer: Float[Array, ""],
    start: Float[Array, " states"],
    level: Float[Array, ""],
    t: Float[Array, " times"],
    key: PRNGKeyArray,
    paths: int,
) -> Float[Array, "times paths"]:
    """The content of each path at each time."""
    cumulative = jnp.cumsum(links.out.T, axis=1)

    def next_event(carry: tuple[_Paths, Array]) -> tuple[_Paths, Array]:
        (state, content, key), remaining = carry
        key, for_wait, for_jump = jax.random.split(key, 3)
        rate = cumulative[state, -1]
        # The chain has no memory, so a wait that overshoots is simply drawn again later.
        wait = jax.random.exponential(for_wait, (paths,)) / jnp.where(rate > 0, rate, 1.0)
        jumps = (wait < remaining) & (rate > 0)
        elapsed = jnp.where(jumps, wait, remaining)
        content = jnp.clip(content + net[state] * elapsed, 0.0, buffer)
        choice = _choose(cumulative, state, jax.random.uniform(for_jump, (paths,)))
        target = choice if links.other is None else links.other[choice, state]
        return _Paths(jnp.where(jumps, target, state), content, key), remaining - elapsed

    def observe(now: _Paths, duration: Array) -> tuple[_Paths, Array]:
        carry = now, jnp.full(paths, duration)
        now = lax.while_loop(lambda carry: (carry[1] > 0).any(), next_event, carry)[0]
        return now, now.content

    key, for_start = jax.random.split(key)
    first = _choose(
        jnp.cumsum(start)[None], jnp.zeros(paths, int), jax.random.uniform(for_start, (paths,))
    )
    order = jnp.argsort(t)
    durations = jnp.diff(t[order], prepend=0.0)
    contents = lax.scan(observe, _Paths(first, jnp.full(paths, level), key), durations)[1]
    return contents[jnp.argsort(order)]
