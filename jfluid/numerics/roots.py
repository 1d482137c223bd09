"""Where a falling function first reaches zero, elementwise.

Optimistix's root finders hold host callbacks, which do not export, and none of them both finds
its own bracket and copes with jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Flags
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.manual import varying_like
from jfluid.jaxtools.tracing import change_of, constant, constants, plain

Function = Callable[[Float[Array, "*b"]], Float[Array, "*b"]]

TYPICAL_TRIALS = 10

_MAX_STEPS = 200
_CLOSE = 1e-7


class _Search(NamedTuple):
    low: Float[Array, "*b"]  # f > 0 here
    high: Float[Array, "*b"]  # f <= 0 here
    trial: Float[Array, "*b"]
    moves: Float[Array, "2 *b"]  # the lengths of the last two steps
    before: Float[Array, "3 *b"]  # the last trial, its value, and the slope that led from it
    steps: Array
    is_open: Array


@compiled(numpy=True)
def _advance(search: _Search, value: Array, low: Array, rtol: float) -> _Search:
    x, (last, last_value, slope) = search.trial, search.before
    # Between trials that are very close, a difference would be mostly noise.
    slope = jnp.where(jnp.abs(x - last) < _CLOSE * x, slope, (value - last_value) / (x - last))
    below, above = jnp.where(value <= 0, search.low, x), jnp.where(value <= 0, x, search.high)
    # Aiming a little past the root closes the bracket from its other side.
    secant = x - value / slope + jnp.where(value <= 0, -rtol, rtol) * x / 4
    near, far = below - low, above - low
    stride = 2.0 ** (1 + search.steps / 2)
    halved = jnp.where(far > 4 * near, jnp.sqrt(near) * jnp.sqrt(far), (near + far) / 2)
    halved = jnp.where(jnp.isinf(far), near * stride, jnp.where(near > 0, halved, far / stride))
    shrinks = jnp.where(
        jnp.isinf(far),
        secant - low < 1e3 * near * stride,
        jnp.abs(secant - x) < search.moves[0] / 2,
    )
    trial = jnp.where((secant > below) & (secant < above) & shrinks, secant, low + halved)
    moves = jnp.stack([search.moves[1], jnp.abs(trial - x)])
    is_open = (below < above * (1 - rtol)) & (trial < 1e200) & (search.steps < _MAX_STEPS)
    new = _Search(
        below, above, trial, moves, jnp.stack([x, value, slope]), search.steps + 1, is_open
    )
    return jax.tree.map(lambda a, b: jnp.where(search.is_open, a, b), new, search)


def first_crossing(
    f: Function,
    low: Float[Array, "*b"],
    guess: Float[Array, "*b"],
    at_low: Float[Array, "*b"],
    rtol: float,
    wanted: Flags = True,
    on_host: bool = False,
) -> Float[Array, "*b"]:
    """The least x > low with f(x) <= 0, from above and within rtol; inf if there is none.

    The secant method, from f(low) = `at_low`, inside a bracket. A step that leaves the bracket or
    fails to shrink is replaced by a bisection. NaN counts as positive. With `on_host`, the loop
    runs in Python, so f sees concrete values. The result has no derivative: see `follow`.
    """

    def step(search: _Search) -> _Search:
        return _advance(search, constant(f(search.trial)), low, rtol)

    xp = np if on_host else jnp
    low, guess, at_low = constants((low, guess, at_low))
    unknown = xp.full_like(guess, np.inf)
    search = _Search(
        low=low,
        high=unknown,
        trial=guess,
        moves=xp.stack([unknown, unknown]),
        before=xp.stack([low, at_low, xp.full_like(guess, np.nan)]),
        steps=xp.zeros_like(guess),
        is_open=xp.broadcast_to(wanted, guess.shape),
    )
    if not on_host:
        search = varying_like(search)
        return lax.while_loop(lambda search: search.is_open.any(), step, search).high
    while np.any(plain(search.is_open)):
        search = step(search)
    return plain(search.high)


def follow(f: Function, fixed: Function, root: Float[Array, "*b"]) -> Float[Array, "*b"]:
    """A root of f, with its first and second derivatives by whatever f closes over.

    `fixed` is f without those derivatives. Each step of the chord method gains one order.
    `lax.custom_root` would trace f, which hides the values that f uses to choose its method.
    """
    root = lax.stop_gradient(root)
    slope = lax.stop_gradient(jax.jvp(fixed, (root,), (jnp.ones_like(root),))[1])
    for _ in range(2):
        root = root - change_of(f(root) / jnp.where(slope == 0, 1.0, slope))
    return root
