"""How a simulated path moves between two events, with regimes or noise.

A noisy step is reflected exactly at the nearer end of the buffer, by drawing the extreme of its
Brownian bridge. It is kept so short that the other end, and any threshold, is out of its reach.
Next to a threshold that cannot be done, and the shortest step is an approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jfluid.models.bands import Bands

ByPath = Float[Array, " paths"]

_SPREADS = 12.0  # standard deviations to a level that is out of reach; half is left to the drift
_FINEST = 0.03  # of the narrowest band, or of the way between two jumps


class Move(NamedTuple):
    band: Int[Array, " paths"]
    net: ByPath
    variance: ByPath
    time: ByPath  # for which these hold, at most
    goal: ByPath  # where a path with no noise then is


def move_of(bands: Bands, state: Int[Array, " paths"], content: ByPath) -> Move:
    net, edges = bands.net(), bands.edges()
    here, higher = bands.at(content), bands.above(content)
    below, above = jnp.where(content > 0, net[here, state], 1), net[higher, state]
    rises, falls = (below >= 0) & (above > 0) & (content < bands.buffer), below < 0
    speed = jnp.where(rises, above, falls * below)
    goal = jnp.where(rises, edges[higher + 1], edges[here])
    time = jnp.where(speed != 0, (goal - content) / jnp.where(speed != 0, speed, 1), np.inf)
    move = Move(jnp.where(rises, higher, here), speed, 0 * speed, time, goal)
    if bands.variance is None:
        return move
    variance = bands.variance[state]
    noisy = Move(higher, above, variance, _noisy_time(bands, state, above, content), goal)
    return jax.tree.map(lambda a, b: jnp.where(variance > 0, a, b), noisy, move)


def _noisy_time(bands: Bands, state: Int[Array, " paths"], net: ByPath, content: ByPath) -> ByPath:
    variance = jnp.asarray(bands.variance)[state]

    def within(distance: ByPath, speed: ByPath) -> ByPath:
        return jnp.minimum((distance / _SPREADS) ** 2 / variance, distance / (2 * speed))

    levels = jnp.where(bands.thresholds > 0, bands.thresholds, np.inf)
    widths, fastest = jnp.diff(bands.edges()), jnp.abs(bands.net()).max(0)[state]
    exits = -bands.generators.min((0, 2))[state] + 1e-300
    way = jnp.minimum(
        fastest / exits + jnp.sqrt(variance / exits), jnp.where(widths > 0, widths, np.inf).min()
    )
    shortest = jnp.minimum((_FINEST * way) ** 2 / variance, _FINEST * way / fastest)
    nearest = jnp.abs(levels - content[:, None]).min(1, initial=np.inf)
    time = jnp.minimum(
        jnp.maximum(within(nearest, jnp.abs(net)), shortest), within(bands.buffer / 2, jnp.abs(net))
    )
    return jnp.where(bands.buffer > 0, time, np.inf)


def after(bands: Bands, move: Move, content: ByPath, elapsed: ByPath, key: PRNGKeyArray) -> ByPath:
    """The content, once some of a move's time has elapsed."""
    change = move.net * elapsed
    plain = jnp.where(elapsed >= move.time, move.goal, content + change)
    plain = jnp.where(move.net > 0, jnp.minimum(plain, move.goal), jnp.maximum(plain, move.goal))
    if bands.variance is None:
        return plain
    for_end, for_extreme = jax.random.split(key)
    spread, is_low = move.variance * elapsed, content <= bands.buffer / 2
    change += jnp.sqrt(spread) * jax.random.normal(for_end, content.shape)
    away = jnp.where(is_low, change, -change)
    room = jnp.where(is_low, content, bands.buffer - content)
    lowest = (
        away - jnp.sqrt(away**2 + 2 * spread * jax.random.exponential(for_extreme, content.shape))
    ) / 2
    room = jnp.maximum(room + away, away - lowest)
    noisy = jnp.clip(jnp.where(is_low, room, bands.buffer - room), 0, bands.buffer)
    return jnp.where(move.variance > 0, noisy, plain)
