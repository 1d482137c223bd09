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
from jfluid.jaxtools.branching import compute_if, select_tree

POINTS_AT_ONCE = 6
"""Neighbouring points take about as much work, so they can share a loop."""

_GAUSS_NODES = (1 + np.array([-1, 1]) / 3**0.5) / 2


class Mean(NamedTuple):
    value: Float[Array, " values"]
    error: Float[Array, ""]  # of the first value, from not knowing where in a gap it jumps


class _Known(NamedTuple):
    points: Float[Array, " points"]  # inf in the places that are not filled yet
    values: Float[Array, "points values"]
    filled: Int[Array, ""]


class _Gaps(NamedTuple):
    """From each point to the next. Those past the last point have no width."""

    starts: Float[Array, " points"]
    widths: Float[Array, " points"]
    heights: Float[Array, "points values"]  # the mean of the two ends
    errors: Float[Array, " points"]

    def mean(self) -> Mean:
        return Mean(self.widths @ self.heights, self.errors.sum())


def mean_of(
    f: Callable[[Float[Array, ""]], Float[Array, " values"]],
    values: int,
    points: int,
    rounds: int,
    rtol: float,
) -> Mean:
    """f has so many values. Only the first guides the rounds, which stop once it meets rtol.

    `points` counts the first points, and is a multiple of `POINTS_AT_ONCE`.
    """
    parts = points // 2
    gauss = ((np.arange(parts)[:, None] + _GAUSS_NODES) / parts).reshape(-1, POINTS_AT_ONCE)
    planned = np.pad(gauss, ((0, rounds), (0, 0)))

    # One loop serves both kinds of point, so that f is compiled once.
    def add_points(known: _Known, next_planned: AnyArray) -> tuple[_Known, None]:
        gaps = _gaps(known)
        is_planned = known.filled < points
        mean, error = lax.stop_gradient(gaps.mean())
        is_needed = is_planned | (error > rtol * jnp.abs(mean[0]))
        new_points = jnp.where(is_planned, next_planned, _middles_of_worst(gaps))

        def with_new_points() -> _Known:
            insert = functools.partial(
                lax.dynamic_update_slice_in_dim, start_index=known.filled, axis=0
            )
            all_values = insert(known.values, jax.vmap(f)(new_points))
            more = _Known(
                insert(known.points, new_points), all_values, known.filled + len(new_points)
            )
            return select_tree(is_needed, more, known)

        return compute_if(is_needed, with_new_points, known), None

    unfilled = jnp.full(planned.size, np.inf)
    nothing = _Known(unfilled, jnp.zeros((planned.size, values)), filled=jnp.zeros((), int))
    samples, _ = lax.scan(add_points, nothing, planned)
    return _gaps(samples).mean()


def _gaps(samples: _Known) -> _Gaps:
    count = samples.filled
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
