"""The cells of `cells.py` below a top that absorbs, on one grid.

The queue is turned upside down if the goal lies below. The cells are not tilted, since a constant
must stay exactly constant, or what was absorbed would leak.

Two states are run side by side. One has the paths that are above a level or absorbed, and gives
P(T <= t). The other has all the other paths, and gives P(T > t). Whichever is smaller has its
digits.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import ByState, ByTime, Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.tracing import eager_if_concrete
from jfluid.methods.schedules import cells, marching, mesh, motion, settling
from jfluid.methods.schedules.cells import Cells, Grid, GridState, Segment
from jfluid.methods.schedules.marching import Discretization
from jfluid.methods.schedules.settling import Settled
from jfluid.methods.schedules.stairs import Shifts
from jfluid.models.timeline import Timeline

_MOST_EVENTS = 1e12  # jumps or crossings in one segment, beyond which rounding hides the absorption


class Band(NamedTuple):
    """The levels that a passage can visit. Their height is sign × (x − origin), up to the goal."""

    sign: Float[Array, ""]
    origin: Number
    width: Number
    has_floor: Bool[Array, ""]  # the origin reflects or absorbs, and is no mere cut
    layer: Float[Array, ""]

    def scheme(
        self,
        timeline: Timeline,
        count: int,
        shifts_if: Flags | None,
        is_fine: bool = True,
        is_average: bool = False,
    ) -> Discretization:
        """On so many cells. If `shifts_if` is None it moves by steps, else by these `Shifts`."""
        width = lax.stop_gradient(jnp.asarray(self.width))
        untilted = mesh.Coverage(width, jnp.array(False), self.layer, *jnp.zeros((2, 1)))
        grid = mesh.grid_of(untilted, self.width, self.has_floor, count, shifts_if is not None)
        shifts = None
        if shifts_if is not None:
            period = lax.stop_gradient(timeline.period)
            shifts = Shifts(width, period, shifts_if, count, is_average, is_fine)
        segments = Segment(timeline.generators, self.sign * timeline.net())
        return Discretization(grid, timeline.clock(), segments, shifts)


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


def _seconds(scheme: Discretization, *_: object) -> float:
    """The stairs of a single time need many shifts, which then take about as long as steps."""
    return marching.seconds(dataclasses.replace(scheme, shifts=None))


@eager_if_concrete
@compiled(seconds=_seconds)
def law_at(scheme: Discretization, states: GridState, t: ByTime, settled: Settled) -> PassageLawAt:
    """The law on one grid. Once it has settled, each cycle absorbs one share of what is left.

    If only the first of the two states is given, a small P(T > t) has no digits.
    """
    clock = scheme.clock

    def look(segment: Segment, state: GridState) -> tuple[Array, Array, Array]:
        """The mass at the top, its rate of change, and the mass between the ends."""
        unit_motion = motion.motion_of(scheme.grid, segment, jnp.ones(()))
        change = motion.change(segment.up, unit_motion, state)
        assert state.absorbed is not None
        slope = cells.absorbed_at_top(segment.up, change).sum()
        return state.absorbed.sum(), slope, settling.still_inside(state)

    # Two more times come first: the start and the end of the cycle that stands for the later ones.
    t, skipped = settling.folded(clock, jnp.minimum(t, latest_time(scheme)), settled)
    before = jnp.where(settled.cycles < np.inf, settled.cycles, 0)
    cycle_ends = (clock.starts[clock.lead] + (before + np.arange(2)) * clock.period) * skipped.any()
    times = jnp.append(cycle_ends, t)
    seen = jax.vmap(lambda state: marching.observed(scheme, state, times, look))(states)
    masses, slopes, inside = seen

    is_early = (masses[0] < 0.5) | (len(masses) == 1)
    cdf = jnp.where(is_early, masses[0], 1 - masses[-1])
    sf = jnp.where(is_early, 1 - masses[0], masses[-1])
    pdf = jnp.where(is_early, slopes[0], -slopes[-1])

    # `share` is that of the paths inside which leave in each later cycle.
    arrived = jnp.where(is_early[0], cdf - cdf[0], sf[0] - sf)  # since that cycle began
    if states.at_floor is None:
        share = arrived[1] / jnp.maximum(sf[0], 1e-300)
        to_come = sf
    else:
        at_start, at_end = inside[0, :2]
        is_leaving = at_start - at_end > settling.LEAST_LEAVING
        share = jnp.where(is_leaving, 1 - at_end / jnp.where(is_leaving, at_start, 1), 0)
        in_all_cycles = arrived[1] / jnp.where(is_leaving, share, 1)  # a geometric series
        to_come = jnp.where(is_leaving & (jnp.pad(skipped, (2, 0)) > 0), in_all_cycles - arrived, 0)
    log_left = skipped * jnp.log1p(-jnp.clip(share, 0, 1 - 1e-16))  # after the skipped cycles
    never = sf - to_come
    return PassageLawAt(
        cdf=cdf[2:] - to_come[2:] * jnp.expm1(log_left),
        sf=never[2:] + to_come[2:] * jnp.exp(log_left),
        pdf=pdf[2:] * jnp.exp(log_left),
    )
