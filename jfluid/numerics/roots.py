"""Where a falling function first reaches zero, elementwise.

Optimistix's root finders hold host callbacks, which do not export, and none of them both finds
its own bracket and copes with jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import AnyArray, Flags
from jfluid.jaxtools.branching import select_tree
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.gradients import tangent_only
from jfluid.jaxtools.sharding import varying_like
from jfluid.jaxtools.tracing import constant, constants, on_host

Each = Float[AnyArray, "*b"]
Function = Callable[[Each], Each]

TYPICAL_TRIALS = 10

_MOST_STEPS = 200
_CLOSE = 1e-7  # between trials that are relatively so close, a difference is mostly rounding


class _Search(NamedTuple):
    low: Each  # f > 0 here
    high: Each  # f <= 0 here; inf until such a point is found
    trial: Each
    moves: Float[AnyArray, "2 *b"]  # the lengths of the last two steps
    previous: Float[AnyArray, "3 *b"]  # the last trial, its value, and the slope that led to it
    steps: Each
    is_open: Bool[AnyArray, "*b"]


def first_crossing(
    f: Function,
    low: Each,
    guess: Each,
    at_low: Each,
    rtol: float,
    wanted: Flags | bool = True,
    in_python: bool = False,
) -> Each:
    """The least x > low with f(x) <= 0, from above and within rtol; inf if there is none.

    This is the secant method inside a bracket. A step that leaves the bracket, or fails to shrink,
    is replaced by a bisection. NaN counts as positive. For a derivative, see `with_derivatives`.

    Args:
        at_low: f(low), or NaN if that is not known.
        wanted: The elements to search for. The others come out as inf.
        in_python: Run the loop in Python, so that f sees concrete values.
    """

    def step(search: _Search) -> _Search:
        return _advance(search, constant(f(search.trial)), low, rtol)

    xp = np if in_python else jnp
    low, guess, at_low = constants((low, guess, at_low))
    unknown = xp.full_like(guess, np.inf)
    search = _Search(
        low=low,
        high=unknown,
        trial=guess,
        moves=xp.stack([unknown, unknown]),
        previous=xp.stack([low, at_low, xp.full_like(guess, np.nan)]),
        steps=xp.zeros_like(guess),
        is_open=xp.broadcast_to(wanted, guess.shape),
    )
    if not in_python:
        return lax.while_loop(lambda search: search.is_open.any(), step, varying_like(search)).high
    while np.any(on_host(search.is_open)):
        search = step(search)
    return on_host(search.high)


@compiled(numpy=True)
def _advance(search: _Search, value: Each, origin: Each, rtol: float) -> _Search:
    """Take in f at the trial, and choose the next trial. `origin` is where the search began."""
    x = search.trial
    last, last_value, last_slope = search.previous
    is_past_root = value <= 0
    low = jnp.where(is_past_root, search.low, x)
    high = jnp.where(is_past_root, x, search.high)

    slope = jnp.where(jnp.abs(x - last) < _CLOSE * x, last_slope, (value - last_value) / (x - last))
    # Aiming a little past the root closes the bracket from its other side.
    secant = x - value / slope + jnp.where(is_past_root, -rtol, rtol) * x / 4

    # The bisection is geometric while the bracket is wide. While it reaches to the origin or to
    # infinity, it moves by a factor that grows with each step.
    near = low - origin
    far = high - origin
    factor = 2.0 ** (1 + search.steps / 2)
    middle = jnp.where(far > 4 * near, jnp.sqrt(near) * jnp.sqrt(far), (near + far) / 2)
    middle = jnp.where(jnp.isinf(far), near * factor, jnp.where(near > 0, middle, far / factor))

    is_modest = jnp.where(
        jnp.isinf(far),
        secant - origin < 1e3 * near * factor,
        jnp.abs(secant - x) < search.moves[0] / 2,
    )
    trial = jnp.where((secant > low) & (secant < high) & is_modest, secant, origin + middle)
    new = _Search(
        low=low,
        high=high,
        trial=trial,
        moves=jnp.stack([search.moves[1], jnp.abs(trial - x)]),
        previous=jnp.stack([x, value, slope]),
        steps=search.steps + 1,
        is_open=(low < high * (1 - rtol)) & (trial < 1e200) & (search.steps < _MOST_STEPS),
    )
    return select_tree(search.is_open, new, search)


def with_derivatives(f: Function, fixed: Function, root: Each) -> Float[Array, "*b"]:
    """Give a root of f its first and second derivatives, by whatever f closes over.

    `fixed` is f without those derivatives. Each step of the chord method leaves the value as it is,
    and makes one more order of derivatives right. `lax.custom_root` would trace f, which would then
    lack the concrete values that it uses to choose its method.
    """
    x = lax.stop_gradient(root)
    _, slope = jax.jvp(fixed, (x,), (jnp.ones_like(x),))
    slope = lax.stop_gradient(slope)
    for _ in range(2):
        x = x - tangent_only(f(x) / jnp.where(slope == 0, 1.0, slope))
    return jnp.asarray(x)
