"""The saddle point of an integrand, through which its contours go.

There the integrand is about as large as its integral, so that a tiny result keeps its digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.branching import any_in_batch

_STEP_LENGTHS = np.array([0, 2, 1, 1 / 2, 1 / 5, 1 / 16, 1 / 64, 1 / 512])  # of Newton's step
_MOST_WIDTHS = 16.0  # in one step
_MOST_STEPS = 40
_SETTLED = 0.02  # a gain in the logarithm
_NEGLIGIBLE = 25.0  # in the logarithm, below the largest integral


class Saddles(NamedTuple):
    theta: Float[Array, " times"]
    s: Float[Array, " times"]
    width: Float[Array, " times"]  # of the integrand in Im θ, once s is integrated out
    log_integral: Float[Array, " times"]  # by Laplace's approximation


def find(
    log_integrand: Callable[[Array, Array, Array], Array], t: Float[Array, " times"], guess: Saddles
) -> Saddles:
    """The least of the convex `log_integrand(t, θ, s)` for s > 0, by Newton's method.

    It takes θ and s with one axis. A time whose integral is negligible is not refined to the end.
    """

    def step(t: Array, old: Saddles) -> tuple[Saddles, Array]:
        def slopes(point: Array) -> tuple[Array, Array]:
            gradient = jax.jacfwd(lambda p: log_integrand(t, p[:1], p[1:])[0])(point)
            return gradient, gradient

        ((a, b), (_, c)), (by_theta, by_s) = jax.jacfwd(slopes, has_aux=True)(jnp.stack(old[:2]))
        determinant = jnp.maximum(a * c - b**2, 1e-10 * a * c) + 1e-300
        theta_step = (b * by_s - c * by_theta) / determinant
        s_step = (b * by_theta - a * by_s) / determinant
        # Far from the saddle, the quadratic model means little.
        widths_away = jnp.sqrt(jnp.abs(theta_step * by_theta + s_step * by_s))
        lengths = _STEP_LENGTHS * jnp.minimum(_MOST_WIDTHS / (widths_away + 1e-300), 1)
        theta = old.theta + lengths * theta_step
        s = jnp.maximum(old.s + lengths * s_step, old.s / 4)
        values = jnp.nan_to_num(log_integrand(t, theta, s), nan=np.inf)
        best = values.argmin()
        log_integral = values[best] - jnp.log(2 * np.pi * jnp.sqrt(determinant))
        new = Saddles(theta[best], s[best], jnp.sqrt(c / determinant), log_integral)
        return new, values[0] - values[best]

    def step_all(state: tuple[Saddles, Array, Array]) -> tuple[Saddles, Array, Array]:
        old, _, steps = state
        new, gain = jax.vmap(step)(t, old)
        share = new.log_integral + jnp.log(t)
        counts = (share > share.max() - _NEGLIGIBLE) & (share > -800)
        return new, (counts & (gain > _SETTLED)).any(), steps + 1

    def goes_on(state: tuple[Saddles, Array, Array]) -> Array:
        _, is_unsettled, steps = state
        return any_in_batch(is_unsettled) & (steps < _MOST_STEPS)

    first = guess, jnp.array(True), jnp.zeros((), int)
    return lax.while_loop(goes_on, step_all, first)[0]
