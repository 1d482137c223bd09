"""Points are padded to a few sizes by repeating the last, which need not be solved again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.gradients import is_differentiated


class Repeats(NamedTuple):
    is_new: Bool[Array, " points"]
    original: Int[Array, " points"]  # the place of the point whose answer each can take


def repeats_in(points: Float[AnyArray, " points"]) -> Repeats:
    """Under differentiation every point is new, since each has a derivative of its own."""
    is_new = jnp.append(True, points[1:] != points[:-1]) | is_differentiated(points)
    return Repeats(is_new, lax.cummax(jnp.where(is_new, jnp.arange(len(points)), 0)))
