"""The cells of `cells.py` below a top that absorbs, on one grid.

The queue is turned upside down if the goal lies below. The cells are not tilted, since a constant
must stay exactly constant, or what was absorbed would leak.

Two states are run side by side. One has the paths that are above a level or absorbed, and gives
P(T <= t). The other has all the other paths, and gives P(T > t). Whichever is smaller has its
digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import ByState, ByTime, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.tracing import eager_if_concrete
from jfluid.methods.schedules import cells, marching, mesh, motion, settling
from jfluid.methods.schedules.cells import Cells, Grid, GridState, Segment
from jfluid.methods.schedules.marching import Discretization
from jfluid.methods.schedules.settling import Settled
from jfluid.models.timeline import Timeline

_MOST_EVENTS = 1e12  # jumps or crossings in one segment, beyond which rounding hides the absorption


class Band(NamedTuple):
    """The levels that a passage can visit. Their height is sign × (x − origin), up to the goal."""

    sign: Float[Array, ""]
    origin: Number
    width: Number
    has_floor: Bool[Array, ""]  # the origin reflects or absorbs, and is no mere cut
    layer: Float[Array, ""]

    def grid(self, count: int, is_even: bool = False) -> Grid:
        width = lax.stop_gradient(jnp.asarray(self.width))
        untilted = mesh.Coverage(width, jnp.array(False), self.layer, *jnp.zeros((2, 1)))
        return mesh.grid_of(untilted, self.width, self.has_floor, count, is_even)

    def scheme(self, grid: Grid, timeline: Timeline) -> Discretization:
        segments = Segment(timeline.generators, self.sign * timeline.net())
        return Discretization(grid, timeline.clock(), segments)


def layer_of(timeline: Timeline, horizon: Number) -> Float[Array, ""]:
    """The smallest scale of the law, for the times up to the horizon."""
    timeline, horizon = lax.stop_gradient((timeline, horizon))
    shortest_time = timeline.period if timeline.repeats else jnp.maximum(horizon, 1e-300)
    segments = Segment(timeline.generators, timeline.net())
    return mesh.layer_of(segments, timeline.durations, shortest_time)


def both_states(
    grid: Grid, chain: ByState, above: Cells, arrived: ByState, floor_absorbs: bool = False
) -> GridState:
    """The two states of this module's header, stacked, for a start with the tail `above`."""
    everything = cells.projected(grid, chain[:, None, None])
    arriving = GridState(chain, above, absorbed=arrived)
    waiting = GridState(0 * chain, everything - above, absorbed=chain - arrived)
    if floor_absorbs:
        arriving = arriving._replace(at_floor=chain)
        waiting = waiting._replace(at_floor=0 * chain)
    return jax.tree.map(lambda a, b: jnp.stack([a, b]), arriving, waiting)


def latest_time(scheme: Discretization) -> Number | float:
    """The last time that can be solved for, if the last segment holds for ever."""
    if scheme.clock.repeats:
        return np.inf
    generators, net = lax.stop_gradient(scheme.segments)
    crossing_rate = jnp.abs(net[-1]).max() / lax.stop_gradient(scheme.grid.edges[-1])
    return scheme.clock.starts[-1] + _MOST_EVENTS / (crossing_rate - generators[-1].min() + 1e-200)


class PassageLawAt(NamedTuple):
    cdf: ByTime
    sf: ByTime
    pdf: ByTime


@eager_if_concrete
@compiled(seconds=marching.seconds)
def law_at(scheme: Discretization, states: GridState, t: ByTime, settled: Settled) -> PassageLawAt:
    """The law on one grid. Once it has settled, each cycle absorbs one share of what is left.

    If only the first of the two states is given, a small P(T > t) has no digits.
    """
    clock = scheme.clock

    def look(segment: Segment, state: GridState) -> tuple[Array, Array]:
        """The mass at the top, and its rate of change."""
        unit_motion = motion.motion_of(scheme.grid, segment, jnp.ones(()))
        change = motion.change(segment.up, unit_motion, state)
        assert state.absorbed is not None
        return state.absorbed.sum(), cells.absorbed_at_top(segment.up, change).sum()

    # Two more times come first: the start and the end of the cycle that stands for the later ones.
    t, skipped = settling.folded(clock, jnp.minimum(t, latest_time(scheme)), settled)
    before = jnp.where(settled.cycles < np.inf, settled.cycles, 0)
    cycle_ends = (clock.starts[clock.lead] + (before + np.arange(2)) * clock.period) * skipped.any()
    times = jnp.append(cycle_ends, t)
    masses, slopes = jax.vmap(lambda state: marching.observed(scheme, state, times, look))(states)

    is_early = (masses[0] < 0.5) | (len(masses) == 1)
    cdf = jnp.where(is_early, masses[0], 1 - masses[-1])
    sf = jnp.where(is_early, 1 - masses[0], masses[-1])
    pdf = jnp.where(is_early, slopes[0], -slopes[-1])

    absorbed_in_cycle = jnp.where(is_early[0], cdf[1] - cdf[0], sf[0] - sf[1])
    share = jnp.clip(absorbed_in_cycle / jnp.maximum(sf[0], 1e-300), 0, 1 - 1e-16)
    if states.at_floor is not None:  # it settles only once all paths are at one end or the other
        share = 0 * share
    log_left = skipped * jnp.log1p(-share)  # of the paths, after the cycles that were skipped
    return PassageLawAt(
        cdf=cdf[2:] - sf[2:] * jnp.expm1(log_left),
        sf=sf[2:] * jnp.exp(log_left),
        pdf=pdf[2:] * jnp.exp(log_left),
    )
