"""A bound from the slowest mode.

For each source, let l be the positive left eigenvector of Q + θR, with a sum of 1, and h = l / π.
Its eigenvalue over θ is l · rates, the source's *effective bandwidth*. At the θ for which these add
up to the capacity, e^{θ W_t} Π h(state at t) is a martingale in reversed time, with a mean of 1. W
can only pass x in a state that fills. Stopping there gives

    P(Q > x) <= e^{−θx} / (the least Π h over the states that fill).

For any λ >= 0, adding λ × (−net rate) to log Π h only lowers it in those states. The least of that
sum over all states is a sum over the sources, so no state needs to be listed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, Number, Reals
from jfluid.jaxtools.gradients import extent, greatest
from jfluid.methods.bound.transforms import Group, Traffic
from jfluid.numerics import roots
from jfluid.numerics.products import repeated_square

_SQUARINGS = 60
_RTOL = 1e-11
_MULTIPLIERS = 65
_MARGIN = 1 + 1e-7  # for rounding, since the bound is exact for a single on-off source


def _left_vectors(group: Group, theta: Number) -> Float[Array, "classes states"]:
    def of_one(generator: AnyArray, rates: AnyArray) -> Array:
        tilted = generator + theta * jnp.diag(rates)
        shift = lax.stop_gradient(2 * jnp.abs(tilted.diagonal()).max()) + 1e-300
        vector = repeated_square(jnp.eye(len(rates)) + tilted / shift, _SQUARINGS).sum(0)
        return vector / vector.sum()

    return jax.vmap(of_one)(group.generators, group.rates)


def _spare_capacity(traffic: Traffic, theta: Number) -> Array:
    """The capacity less the effective bandwidths. It falls with θ."""
    above_means = (
        group.counts @ (_left_vectors(group, theta) * group.rates).sum(1)
        for group in traffic.groups
    )
    return -jnp.asarray(sum(above_means, traffic.drift))


def _decay_rate(traffic: Traffic) -> Array:
    """The root θ, from just below."""
    fixed = lax.stop_gradient(traffic)
    exits = jnp.stack([-group.generators.min() for group in fixed.groups]).max()
    rates = jnp.stack([group.rates.max() for group in fixed.groups]).max()
    guess = (exits + 1e-100) / (rates + 1e-100)

    def spare(theta: Number) -> Array:
        return _spare_capacity(fixed, theta)

    root = roots.first_crossing(spare, 0 * guess, guess, -fixed.drift, _RTOL) * (1 - 2 * _RTOL)
    root = jnp.where(root < np.inf, root, guess)
    return roots.with_derivatives(lambda theta: _spare_capacity(traffic, theta), spare, root)


def bound(traffic: Traffic, x: Reals) -> Array:
    """The mean drift must be negative, and some state must fill."""
    theta = _decay_rate(traffic)
    log_h = [
        jnp.log(_left_vectors(group, theta) + 1e-300) - jnp.log(group.pi + 1e-300)
        for group in traffic.groups
    ]

    # The best λ is about the slope of log h against the rate, in one of the classes.
    pairs = list(zip(traffic.groups, log_h, strict=True))
    slopes = jnp.concatenate([extent(own) / (extent(group.rates) + 1e-100) for group, own in pairs])
    steepest = jnp.minimum(greatest(slopes), 1e100) + 1e-100
    flattest = jnp.maximum(-greatest(-slopes), 1e-6 * steepest) / 2
    between = flattest * (steepest / flattest) ** np.linspace(0, 1, _MULTIPLIERS)
    multipliers = jnp.concatenate([np.zeros(1), between, slopes[:_MULTIPLIERS]])

    least_log = -multipliers * traffic.drift
    for group, own in pairs:
        lowered = own - multipliers[:, None, None] * group.rates
        least_of_one = -greatest(jnp.where(group.pi > 1e-200, -lowered, -np.inf))
        least_log += least_of_one @ (1.0 * group.counts)
    return _MARGIN * jnp.exp(jnp.minimum(-theta * x - greatest(least_log), 0))
