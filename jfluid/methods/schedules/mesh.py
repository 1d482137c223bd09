"""Where the cells lie, and how they are tilted.

Chernoff's bound gives P(Q > x) <= e^{c(θ) − θx} for any θ, where c(θ) is the logarithm of the most
that E e^{θ × the net input} grows over any stretch of time. The grid ends where the best such bound
is negligible, and its tilt follows the best θ at each level. Cells are finer next to a boundary.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.either import at, jnp, lax
from jfluid.methods.schedules.cells import Grid, Segment
from jfluid.models.timeline import Clock
from jfluid.numerics import growth
from jfluid.numerics.tiles import Count, put

_TAYLOR_ORDER = 5
_SEARCHES, _FRACTIONS = 13, np.array([0.75, 0.5, 0.3, 0.15])
_THETAS = 1e-10, 1e4  # the range of the search, in units of 1 / the layer
_GOLDEN = (math.sqrt(5) - 1) / 2
_MARGIN = 1.05  # keeps a sharp edge of the law clear of the grid's own
_EVEN = 12.0  # the weight of even spacing, against one for each factor of e in a layer
_MOST_TILT = 3.0  # across one cell
_TABLE = np.linspace(-30, 30, 961)


class Span(NamedTuple):
    """What the grids of one law share."""

    width: Float[Array, ""]
    is_cut: Bool[Array, ""]  # the top is only where the tail is negligible
    layer: Float[Array, ""]
    thetas: Float[Array, " tried"]
    logs: Float[Array, " tried"]  # c(θ)


def layer_of(segments: Segment, durations: Array, soonest: Array) -> Float[Array, ""]:
    """The smallest scale of the law: the way gone between two jumps, in a cycle, or so far."""
    speed, exits = jnp.abs(segments.net), -jnp.diagonal(segments.generator, 0, 1, 2)
    weights = durations[:, None] * (speed > 0) / durations.sum()
    total = jnp.where(weights.sum() > 0, weights.sum(), 1)
    paths = jnp.where(speed > 0, speed, 1) / (exits + 1 / soonest)
    return jnp.exp((weights * jnp.log(paths)).sum() / total)


def tilted(segments: Segment, durations: Array, theta: Array, order: int) -> tuple:
    """e^{(Q + θR) Δ} for each segment, and the largest logarithm within it."""
    top = lax.stop_gradient(theta * segments.net.max(1))
    rates = segments.generator + theta * segments.net[..., None] * np.eye(segments.net.shape[1])
    # With no shift, a small θ keeps its digits. With one, a large θ keeps the series positive.
    shift = jnp.where(jnp.abs(top) > -lax.stop_gradient(segments.generator).min((1, 2)), top, 0)
    rates = rates - shift[:, None, None] * np.eye(segments.net.shape[1])
    steps, peaks = growth.exponentials(rates * durations[:, None, None], order)
    lift = shift * durations
    return steps._replace(log=steps.log + lift), jnp.where(lift > 0, 0, peaks)


def _most_growth(segments: Segment, clock: Clock, horizon: Array, theta: Array) -> Array:
    """c(θ), for the times up to the horizon."""
    lead, starts = clock.lead, clock.starts
    ends = starts[1:] if clock.repeats else at(starts[1:])[-1].set(np.inf)
    lasting = -segments.generator[-1].min() + jnp.abs(segments.net[-1]).max() * theta + 1e-300
    durations = jnp.clip(jnp.minimum(horizon, ends) - starts[:-1], 0, None)
    durations = at(durations)[-1].set(jnp.minimum(durations[-1], 1e13 / lasting))
    steps, peaks = tilted(segments, durations, theta, _TAYLOR_ORDER)

    def earlier(logs: Array, row: Count) -> tuple[Array, Array]:
        """From each state, the most that the growth from here on can be."""
        most = logs.max()
        later = jnp.log(steps.matrix[row] @ jnp.exp(logs - most) + 1e-300) + most + steps.log[row]
        return jnp.maximum(later, 0), jnp.maximum(later.max(), peaks[row])

    rows = np.arange(clock.rows)
    rows = np.append(rows, rows[lead:]) if clock.repeats else rows
    most = lax.scan(earlier, jnp.zeros(segments.net.shape[1]), rows, reverse=True)[1].max()
    if not clock.repeats:
        return jnp.maximum(most, 0)
    rate, excess = growth.long_run(growth.product_of(growth.Scaled(*(a[lead:] for a in steps))))
    laps = (horizon - starts[-1]) / clock.period
    most = jnp.where(laps > 1, jnp.maximum(most, excess), most)
    return jnp.maximum(most, 0) + jnp.where((laps > 1) & (rate > 0), (laps - 1) * rate, 0)


def span_of(
    segments: Segment,
    clock: Clock,
    horizon: Array,
    layer: Array,
    start: tuple[Float[Array, " points"], Float[Array, " points"]],
    room: Array,
    depth: float,
) -> Span:
    """A grid up to the `room`, or to a tail of e^−depth.

    `start` has levels, and the logarithm of the first tail just below each.
    """

    def bound(theta: Array) -> Array:
        growth = _most_growth(segments, clock, horizon, theta)
        return jnp.nan_to_num(
            growth + (theta * start[0] + start[1]).max(), nan=np.inf, posinf=np.inf
        )

    def search(turn: Array, state: tuple) -> tuple:
        """A golden section on log θ, and then some fractions of the best θ."""
        low, high, best, least, thetas, logs = state
        fraction = jnp.asarray(np.log(_FRACTIONS))[jnp.maximum(turn - _SEARCHES, 0)]
        trial = jnp.where(turn < _SEARCHES, low + high - best, best + fraction)
        log = bound(jnp.exp(trial))
        reach = (depth + log) * jnp.exp(-trial)
        wins = (reach < least) | ((reach == least) & (trial < best))
        best, other = jnp.where(wins, trial, best), jnp.where(wins, best, trial)
        counts = (turn > 0) & (turn < _SEARCHES)
        low = jnp.where(counts & (other < best), other, low)
        high = jnp.where(counts & (other > best), other, high)
        best = jnp.where(turn == 0, trial, best)
        tried = put(thetas, jnp.exp(trial), turn), put(logs, log, turn)
        return low, high, best, jnp.minimum(least, reach), *tried

    low, high = (jnp.log(theta / layer) for theta in _THETAS)
    count = _SEARCHES + len(_FRACTIONS)
    first = low, high, low + _GOLDEN * (high - low), jnp.array(np.inf), *jnp.zeros((2, count))
    *_, reach, thetas, logs = lax.fori_loop(0, count, search, first)
    reach = _MARGIN * reach
    return Span(jnp.minimum(reach, room), reach < room, layer, thetas, logs)


def grid_of(span: Span, width: Array, has_floor: Array, count: int) -> Grid:
    """`width` is the span's, with its derivative."""
    share = jnp.append(0, jnp.append(1 / (1 + np.exp(-_TABLE)), 1))
    layer = span.layer / span.width
    spread = _EVEN * share + has_floor * jnp.log1p(share / layer)
    spread = spread - ~span.is_cut * jnp.log1p((1 - share) / layer)
    shares = jnp.interp(jnp.linspace(spread[0], spread[-1], count + 1), spread, share)
    levels = span.width * jnp.hstack([0.0, shares[1:-1], 1.0])
    bound = jnp.maximum((span.thetas[:, None] * levels - span.logs[:, None]).max(0), 0)
    tilts = jnp.minimum(jnp.diff(bound), _MOST_TILT)
    return Grid(levels * (width / span.width), jnp.append(0, jnp.cumsum(tilts)))
