"""Exact simulation of many independent sources. A path keeps how many are in each of their states.

The states of one source from each class are laid end to end. Their generator is block diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jfluid.jaxtools.arrays import AnyArray, ByState, ByTime, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.methods.simulation.regime_moves import ByPath
from jfluid.methods.simulation.sampling import Paths, draw_column, draw_wait, observed, run_for
from jfluid.models.generator import Square, without_diagonal


class Crowd(NamedTuple):
    """Each list has an entry for one source of each class. It starts from counts or from laws."""

    generators: list[Square]
    rates: list[ByState]
    sizes: Int[AnyArray, " classes"]
    first_counts: list[Int[AnyArray, " states"]] | None
    first_laws: list[ByState] | None
    capacity: Number


def _first_counts(crowd: Crowd, key: PRNGKeyArray, paths: int) -> Int[Array, "paths states"]:
    if crowd.first_counts is not None:
        return jnp.tile(jnp.concatenate(crowd.first_counts), (paths, 1))
    assert crowd.first_laws is not None
    widest = max(map(len, crowd.first_laws))
    laws = jnp.stack([jnp.pad(law, (widest - len(law), 0)) for law in crowd.first_laws])
    drawn = jax.random.multinomial(key, 1.0 * crowd.sizes, laws, shape=(paths, *laws.shape))
    is_state = np.arange(widest) >= widest - np.array([[len(law)] for law in crowd.first_laws])
    return drawn[:, is_state].astype(int)


@compiled(static=["paths"])
def sample(
    crowd: Crowd, buffer: Number, level: Number, t: ByTime, key: PRNGKeyArray, paths: int
) -> Float[Array, "times paths"]:
    """The content of each path at each time."""
    jumps = without_diagonal(jax.scipy.linalg.block_diag(*crowd.generators))
    cumulative = jnp.cumsum(jumps, 1)
    rates = jnp.concatenate(crowd.rates)
    path = jnp.arange(paths)

    def next_event(old: Paths, left: ByPath) -> tuple[Paths, ByPath]:
        key, for_wait, for_origin, for_target = jax.random.split(old.key, 4)
        leaving = jnp.cumsum(old.state * cumulative[:, -1], 1)
        does_jump, elapsed = draw_wait(leaving[:, -1], left, for_wait)
        net = old.state @ rates - crowd.capacity
        content = jnp.clip(old.content + net * elapsed, 0.0, buffer)
        origin = draw_column(leaving, path, for_origin)
        target = draw_column(cumulative, origin, for_target)
        counts = old.state.at[path, origin].add(-1 * does_jump).at[path, target].add(1 * does_jump)
        return Paths(counts, content, key), elapsed

    key, for_start = jax.random.split(key)
    at_zero = Paths(_first_counts(crowd, for_start, paths), jnp.full(paths, level), key)
    return observed(lambda now, begin, end: run_for(end - begin, next_event, now), at_zero, t)
