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

from jfluid.jaxtools.arrays import Reals
from jfluid.jaxtools.branching import select_tree
from jfluid.models.regime_table import RegimeTable

ByPath = Float[Array, " paths"]

_DEVIATIONS = 12.0  # to a level that is out of reach; half of that way is left to the drift
_SHORTEST_STEP = 0.03  # of the narrowest regime, or of the distance between two jumps


class Move(NamedTuple):
    """What each path does next, unless the chain jumps."""

    regime: Int[Array, " paths"]
    net: ByPath
    variance: ByPath
    time: ByPath  # for which these hold, at most
    goal: ByPath  # where a path with no noise then is


def next_move(table: RegimeTable, state: Int[Array, " paths"], content: ByPath) -> Move:
    # On a threshold, the regimes on its two sides differ. Elsewhere, they are the same.
    here = table.at(content)
    higher = table.above(content)
    net_here = jnp.where(content > 0, table.net()[here, state], 1)  # the bottom pushes up
    net_above = jnp.asarray(table.net()[higher, state])
    rises = (net_here >= 0) & (net_above > 0) & (content < table.buffer)
    net = jnp.where(rises, net_above, (net_here < 0) * net_here)

    edges = table.edges()
    goal = jnp.where(rises, edges[higher + 1], edges[here])
    time = jnp.where(net != 0, (goal - content) / jnp.where(net != 0, net, 1), np.inf)
    regime = jnp.where(rises, higher, jnp.where(net == 0, table.holding(content), here))
    move = Move(regime, net, 0 * net, time, goal)
    if table.variance is None:
        return move
    variance = jnp.asarray(table.variance[state])
    time = _noisy_time(table, state, net_above, variance, content)
    noisy_move = Move(jnp.asarray(higher), net_above, variance, time, goal)
    return select_tree(variance > 0, noisy_move, move)


def _noisy_time(
    table: RegimeTable, state: Int[Array, " paths"], net: ByPath, variance: ByPath, content: ByPath
) -> ByPath:
    """The length of a noisy step."""

    def short_of(distance: Reals) -> ByPath:
        """A time in which neither the noise nor the drift gets so far."""
        return jnp.minimum((distance / _DEVIATIONS) ** 2 / variance, distance / (2 * jnp.abs(net)))

    widths = jnp.diff(table.edges())
    fastest = jnp.abs(table.net()).max(0)[state]
    exits = -table.generators.min((0, 2))[state] + 1e-300
    between_jumps = fastest / exits + jnp.sqrt(variance / exits)
    finest = _SHORTEST_STEP * jnp.minimum(
        between_jumps, jnp.where(widths > 0, widths, np.inf).min()
    )
    shortest = jnp.minimum(finest**2 / variance, finest / fastest)

    thresholds = jnp.where(table.thresholds > 0, table.thresholds, np.inf)
    to_threshold = jnp.abs(thresholds - content[:, None]).min(1, initial=np.inf)
    time = jnp.minimum(jnp.maximum(short_of(to_threshold), shortest), short_of(table.buffer / 2))
    return jnp.where(table.buffer > 0, time, np.inf)


def content_after(
    table: RegimeTable, move: Move, content: ByPath, elapsed: ByPath, key: PRNGKeyArray
) -> ByPath:
    """The content, once some of a move's time has elapsed."""
    change = move.net * elapsed
    moved = jnp.where(elapsed >= move.time, move.goal, content + change)
    moved = jnp.where(move.net > 0, jnp.minimum(moved, move.goal), jnp.maximum(moved, move.goal))
    if table.variance is None:
        return moved

    for_end, for_extreme = jax.random.split(key)
    variance = move.variance * elapsed
    change += jnp.sqrt(variance) * jax.random.normal(for_end, content.shape)
    # From here on, distances are measured away from the nearer end.
    is_low = content <= table.buffer / 2
    change = jnp.where(is_low, change, -change)
    distance = jnp.where(is_low, content, table.buffer - content)
    # Given its change, a Brownian path's minimum is below m with the chance e^{−2m(m − change)/σ²}.
    exponential = jax.random.exponential(for_extreme, content.shape)
    minimum = (change - jnp.sqrt(change**2 + 2 * variance * exponential)) / 2
    distance = jnp.maximum(distance + change, change - minimum)  # Skorokhod's reflection
    reflected = jnp.clip(jnp.where(is_low, distance, table.buffer - distance), 0, table.buffer)
    return jnp.where(move.variance > 0, reflected, moved)
