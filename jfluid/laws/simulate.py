"""Samples of the content."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jfluid.laws import countable
from jfluid.methods import simulation
from jfluid.models.checks import as_count
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_initial, as_level, as_times, check_initial
from jfluid.numerics.arrays import Numbers
from jfluid.support.limits import require_memory


def simulate(
    queue: FluidQueue,
    t: Numbers,
    key: PRNGKeyArray,
    *,
    paths: int,
    initial: Any = None,
    level: ArrayLike = 0.0,
) -> Float[Array, "*t paths"]:
    """Exact samples of the content, with shape `t.shape + (paths,)`.

    Each path is followed through all the times, jump by jump, so there is no time step and no
    bias. `key` is a JAX random key; `initial` and `level` are as in `transient`.
    """
    valid, paths = require_queue(queue), as_count(paths, "paths")
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"key must be a random key such as jax.random.key(0), but is {key!r}.")
    initial, valid_start = check_initial(initial, queue)
    level, valid_level = as_level(level, queue)
    t, valid_times = as_times(t)
    if queue._is_infinite:
        queue = countable.for_simulation(queue, initial, t)
    environment, start = queue._environment(), as_initial(initial, queue)
    require_memory(
        paths * (2 * t.size + 16), f"Simulating {paths:,} paths", "Simulate them in batches."
    )
    valid = valid_times & valid & valid_start & valid_level
    times = jnp.where(valid, t, 0.0).ravel()  # an infinite rate would never reach a later time
    links = environment.source._links()
    contents = simulation.sample(
        links, environment.net, queue.buffer, start, level, times, key, paths
    )
    return jnp.where(valid[..., None], contents.reshape(*t.shape, paths), jnp.nan)
