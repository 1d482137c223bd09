"""The times at which a probability at some level has a jump or a kink.

A path with a constant net rate reaches the level at a fixed time, and makes a jump there. One that
goes straight to an end of the buffer, and from there straight to the level, makes a kink. With each
further leg, the law has one more derivative.

Beside each corner lies a layer of paths that spent a moment in another state. Between the corners
of two net rates, Sericola's Theorem 1 has Poisson weights in the times spent at either. Those times
move up to 1 + t / (the gap between the corners) times as fast as t, which bounds how thin it is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfluid.methods.band_paths import BandStart
from jfluid.methods.paths import AnyStart
from jfluid.numerics.filters import Corners

_MOST_PAIRED = 24  # states; in a longer chain, the paths with two legs are left out
_SAME = 1e-12  # times that differ by less than this share differ by rounding


def nearest(
    start: AnyStart,
    x: Float[Array, " points"],
    t: Float[Array, ""],
    counts_on_arrival: bool = False,
    jumps_at_kinks: bool = False,
) -> Corners:
    """How long before t the last corner was, and how long after it the next is.

    One that falls on t has passed if the quantity `counts_on_arrival`, and else, as befits a tail
    that is continuous from the right in x, if the path comes from above.
    """
    if isinstance(start, BandStart):
        return _closest(start, t, _across_bands(start, x, t, counts_on_arrival, jumps_at_kinks))
    _, net, _, level, buffer = start
    free = level + t * net
    passed = jnp.where(net > 0, free > x[:, None], free <= x[:, None])
    passed |= counts_on_arrival & (free == x[:, None])
    gaps = [(start.durations(x - level) - t, passed)]
    for end in (jnp.zeros(()), buffer) if len(net) <= _MOST_PAIRED else ():
        gap = (start.durations(end - level)[:, None] + start.durations(x - end)[:, None]) - t
        is_on = jnp.abs(gap) <= _SAME * t
        passed = jnp.where(is_on, counts_on_arrival | (net < 0), gap < 0)
        gap = jnp.where(is_on & (not jumps_at_kinks), jnp.inf, gap)
        gaps.append((gap.reshape(len(x), -1), passed.reshape(len(x), -1)))
    return _closest(start, t, gaps)


def _across_bands(
    start: BandStart, x: Array, t: Array, counts_on_arrival: bool, jumps_at_kinks: bool
) -> list[tuple[Array, Array]]:
    """A threshold turns paths as an end of the buffer does."""
    direct, stops = start.leg(start.level, x), start.bands.edges()
    gaps = [
        (
            jnp.where(direct.is_sharp(t), direct.time - t, jnp.inf),
            direct.has_passed(t, counts_on_arrival),
        )
    ]
    if len(stops) * direct.time.shape[-1] ** 2 <= 2 * _MOST_PAIRED**2:
        stops = jnp.where(stops < jnp.inf, stops, 0)
        both = start.leg(start.level, stops).then(start.leg(stops, x[:, None]))
        gap, is_on = both.time - t, jnp.abs(both.time - t) <= _SAME * t
        passed = jnp.where(is_on, counts_on_arrival | ~both.rises, gap < 0)
        gap = jnp.where(both.is_sharp(t) & (jumps_at_kinks | ~is_on), gap, jnp.inf)
        gaps.append((gap.reshape(len(x), -1), passed.reshape(len(x), -1)))
    return gaps


def _closest(start: AnyStart, t: Array, gaps: list[tuple[Array, Array]]) -> Corners:
    gap, passed = (jnp.hstack(parts) for parts in zip(*gaps, strict=True))
    behind, ahead = jnp.where(jnp.stack([passed, ~passed]), jnp.abs(gap), jnp.inf).min(2)
    return Corners(behind, ahead, 1 / (start.exits.max() * (1 + t / (behind + ahead))))
