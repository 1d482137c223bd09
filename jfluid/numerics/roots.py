"""Where a falling function first reaches zero, elementwise.

Optimistix's root finders hold host callbacks, which do not export, and none of them both finds
its own bracket and copes with jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Function = Callable[[Float[Array, "*b"]], Float[Array, "*b"]]

_MAX_STEPS = 200


class _Search(NamedTuple):
    low: Float[Array, "*b"]  # f > 0 here
    high: Float[Array, "*b"]  # f <= 0 here
    trial: Float[Array, "*b"]
    moves: Float[Array, "2 *b"]  # the lengths of the last two steps
    steps: Array


def first_crossing(
    f: Function, low: Float[Array, "*b"], guess: Float[Array, "*b"], rtol: float
) -> Float[Array, "*b"]:
    """The least x > low with f(x) <= 0, from above and within rtol; inf if there is none.

    Newton's method on the derivative of f, inside a bracket. A step that leaves the bracket or
    fails to shrink is replaced by a bisection. NaN counts as positive. Not differentiable.
    """

    def is_open(search: _Search) -> Array:
        return (search.low < search.high * (1 - rtol)) & (search.trial < 1e300)

    def step(search: _Search) -> _Search:
        x = search.trial
        value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
        below, above = jnp.where(value <= 0, search.low, x), jnp.where(value <= 0, x, search.high)
        # Aiming a little past the root closes the bracket from its other side.
        newton = x - value / slope + jnp.where(value <= 0, -rtol, rtol) * x / 4
        near, far = below - low, above - low
        stride = 2.0 ** (1 + search.steps / 2)
        halved = jnp.where(far > 4 * near, jnp.sqrt(near) * jnp.sqrt(far), (near + far) / 2)
        halved = jnp.where(jnp.isinf(far), near * stride, jnp.where(near > 0, halved, far / stride))
        shrinks = jnp.isinf(far) | (jnp.abs(newton - x) < search.moves[0] / 2)
        trial = jnp.where((newton > below) & (newton < above) & shrinks, newton, low + halved)
        moves = jnp.stack([search.moves[1], jnp.abs(trial - x)])
        new = _Search(below, above, trial, moves, search.steps + 1)
        active = is_open(search)
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), new, search)

    unknown = jnp.full_like(guess, jnp.inf)
    start = _Search(low, unknown, guess, jnp.stack([unknown, unknown]), jnp.zeros_like(guess))
    end = lax.while_loop(lambda s: (is_open(s) & (s.steps < _MAX_STEPS)).any(), step, start)
    return end.high


def attach(f: Function, root: Float[Array, "*b"]) -> Float[Array, "*b"]:
    """The given root of f, with the derivatives of the implicit function theorem."""

    def divide(linear: Function, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1.0, slope)

    return lax.custom_root(f, lax.stop_gradient(root), lambda _, x: x, divide)
