"""The mean over [0, 1) of a costly periodic function, which may have jumps.

The first points are those of Gauss's rule of two points, on equal parts of the period. Each later
round halves the gaps in which the function seems to jump most. The mean is the trapezoidal rule's
over all the points. On the first points alone, that is Gauss's rule.

A jump shows as a slope outside the range of the slopes two gaps before and two gaps after. The
nearer two are skipped, because a steep ramp may lie across two gaps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import AnyArray

POINTS_AT_ONCE = 6
"""Neighbouring points take about as much work, so they can share a loop."""

_GAUSS_NODES = (1 + np.array([-1, 1]) / 3**0.5) / 2


class Mean(NamedTuple):
    value: Float[Array, " values"]
    error: Float[Array, ""]  # of the first value, from not knowing where in a gap it jumps


class _Samples(NamedTuple):
    points: Float[Array, " points"]  # inf in the places that are not filled yet
    values: Float[Array, "points values"]


class _Gaps(NamedTuple):
    """From each point to the next. Those past the last point have no width."""

    starts: Float[Array, " points"]
    widths: Float[Array, " points"]
    heights: Float[Array, "points values"]  # the mean of the two ends
    errors: Float[Array, " points"]


def mean_of(
    f: Callable[[Float[Array, ""]], Float[Array, " values"]], values: int, points: int, rounds: int
) -> Mean:
    """f has so many values, and only the first guides the rounds.

    `points` counts the first points, and is a multiple of `POINTS_AT_ONCE`.
    """
    parts = points // 2
    gauss = ((np.arange(parts)[:, None] + _GAUSS_NODES) / parts).reshape(-1, POINTS_AT_ONCE)
    planned = np.pad(gauss, ((0, rounds), (0, 0)))

    # One loop serves both kinds of point, so that f is compiled once.
    def add_points(known: _Samples, step: tuple[AnyArray, AnyArray]) -> tuple[_Samples, None]:
        count, new_points = step
        new_points = jnp.where(count < points, new_points, _middles_of_worst(_gaps(known, count)))
        new = _Samples(new_points, jax.vmap(f)(new_points))
        insert = functools.partial(lax.dynamic_update_slice_in_dim, start_index=count, axis=0)
        return jax.tree.map(insert, known, new), None

    nothing = _Samples(jnp.full(planned.size, np.inf), jnp.zeros((planned.size, values)))
    counts = np.arange(0, planned.size, POINTS_AT_ONCE)
    samples, _ = lax.scan(add_points, nothing, (counts, planned))
    gaps = _gaps(samples, jnp.array(planned.size))
    return Mean(gaps.widths @ gaps.heights, gaps.errors.sum())


def _gaps(samples: _Samples, count: Int[AnyArray, ""]) -> _Gaps:
    """Those between the first `count` samples."""
    order = jnp.argsort(samples.points)
    places = jnp.arange(len(order))

    def ahead(steps: int) -> Int[Array, " points"]:
        return (places + steps) % jnp.maximum(count, 1)

    is_gap = places < count
    starts = jnp.where(is_gap, samples.points[order], 0)
    values = samples.values[order]
    widths = jnp.where(is_gap, (starts[ahead(1)] - starts) % 1, 0)
    rises = lax.stop_gradient(values[ahead(1), 0] - values[:, 0])
    slopes = rises / jnp.where(widths > 0, widths, 1)
    around = jnp.stack([slopes[ahead(-2)], slopes[ahead(2)]])
    jumps = jnp.abs(slopes - jnp.clip(slopes, around.min(0), around.max(0))) * widths
    return _Gaps(starts, widths, (values + values[ahead(1)]) / 2, jumps * widths / 2)


def _middles_of_worst(gaps: _Gaps) -> Float[Array, " at_once"]:
    """Among gaps with no error, the widest come first."""
    worst = jnp.lexsort((-gaps.widths, -gaps.errors))[:POINTS_AT_ONCE]
    return (gaps.starts + gaps.widths / 2)[worst] % 1
