"""The lowest of the bounds."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, Number
from jfluid.jaxtools.branching import compute_if
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.gradients import block_gradient_unless
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.bound import crossings, martingale
from jfluid.methods.bound.transforms import Traffic

ByPoint = Float[AnyArray, " points"]

MOST_STATES_FOR_CROSSINGS = 64
"""Of one source. The crossings take thousands of exponentials of its matrix."""


@compiled(seconds=lambda traffic, x, horizons: 0.3 * len(x))
def bound(traffic: Traffic, x: ByPoint, horizons: ByPoint) -> Float[Array, " points"]:
    """For an unlimited buffer that starts empty. Each x >= 0 has its time, which may be inf."""
    highest = traffic.highest_net_rate()
    rounding = 8 * ROUNDOFF * (traffic.mean_input + jnp.abs(traffic.drift))
    can_fill = highest > rounding
    is_reachable = can_fill & (x < highest * horizons)

    # Where the martingale has no θ, a harmless drift stands in.
    has_theta = can_fill & (traffic.drift < 0)
    stand_in = lax.stop_gradient(traffic.drift - highest) / 2 - 1e-100
    stable = traffic._replace(drift=jnp.where(has_theta, traffic.drift, stand_in))
    stable = block_gradient_unless(has_theta, stable)
    least = jnp.where(has_theta, martingale.bound(stable, x), 1.0)

    def with_crossings(point: tuple[Number, Number, Array, Array]) -> Array:
        x, horizon, other, is_reachable = point
        is_wanted = is_reachable & (has_theta | (horizon < np.inf)) & (other > 1e-290)
        inputs = block_gradient_unless(is_wanted, (traffic, x, horizon))
        own = compute_if(is_wanted, lambda: crossings.bound(*inputs), other)
        return jnp.where(is_wanted & (own < other), own, other)

    if all(group.pi.shape[1] <= MOST_STATES_FOR_CROSSINGS for group in traffic.groups):
        least = lax.map(with_crossings, (x, horizons, least, is_reachable))
    return jnp.where(is_reachable, jnp.clip(least, 1e-300, 1), 0.0)
