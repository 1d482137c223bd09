"""The dominant-root approximation of Ren and Kobayashi (1995), section 5."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfluid.laws import kernels
from jfluid.laws.accuracy import vouch
from jfluid.laws.stationary import require_stable
from jfluid.methods.solution import Estimate, Tolerance
from jfluid.methods.stationary import closed_forms
from jfluid.methods.transform.inversion import Inverted
from jfluid.models import checks
from jfluid.models.finite import OnOff
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_initial, as_points, as_times, check_initial
from jfluid.numerics.arrays import Numbers

_TOLERANCE = Tolerance(1e-6, 1e-18)


def asymptotic_sf(
    queue: FluidQueue, x: Numbers, *, t: Numbers | None = None, initial: Any = None
) -> Float[Array, "..."]:
    """An approximation of P(Q > x) for large x: the term of the dominant root alone.

    It is for `OnOff` sources and an unlimited buffer that starts empty. It has no error bound,
    and can be far off at small x or small t. With `t=None` it is stationary.
    """
    valid, source = require_queue(queue), queue.source
    if not isinstance(source, OnOff) or not queue._has_constant_capacity:
        raise ValueError("asymptotic_sf needs an OnOff source and a constant capacity.")
    valid &= checks.require(queue.buffer, "buffer", lambda b: b == np.inf, "inf for asymptotic_sf")
    x = as_points(x, "x")
    valid &= checks.require_non_negative(x, "x")
    if t is None:
        valid &= require_stable(queue)
        law = closed_forms.on_off(
            source.n, source.turn_on, source.turn_off, source.peak, queue.capacity
        )
        return law.weights[-1] * jnp.exp(-law.rates[-1] * x) * jnp.where(valid, 1.0, jnp.nan)
    (initial, valid_start), (t, valid_times) = check_initial(initial, queue), as_times(t)
    problem = kernels.problem_of(queue, as_initial(initial, queue), np.zeros(()), t.ravel())
    kernel = kernels.on_off(problem, dominant_only=True)
    grid = jnp.broadcast_to(x.ravel(), (t.size, x.size))
    estimate = Inverted(kernel, problem.t, valid_times.ravel(), _TOLERANCE).sf(grid)
    estimate = Estimate(*(a.reshape(t.shape + x.shape) for a in estimate))
    valid = valid & valid_start & valid_times.reshape(t.shape + (1,) * x.ndim)
    return jnp.asarray(vouch(estimate, _TOLERANCE, valid, "asymptotic_sf", ""))
