"""The number of cycles after which a transient repeats, so that later cycles need not be run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByTime, Flags, Number
from jfluid.jaxtools.branching import any_in_batch, select_tree
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.tracing import backend, eager_if_concrete, on_host
from jfluid.methods.schedules import marching
from jfluid.methods.schedules.cells import GridState
from jfluid.methods.schedules.marching import Discretization
from jfluid.models.timeline import Clock
from jfluid.support.limits import MAX_STEPS

FEW_CYCLES = 8
"""Up to so many cycles, looking for a law that repeats costs more than it can save."""

_SETTLED = 1e-2  # of rtol
_ROUNDING = 1e-13

LEAST_LEAVING = 1e-11
"""If less leaves a band in one cycle, rounding hides what share that is."""


class Settled(NamedTuple):
    """After so many cycles the law repeats; or if that was not found, the search gave up there."""

    cycles: Number
    is_found: Flags

    def sooner(self) -> "Settled":
        """For the coarse grid, whose difference then shows how well the law had settled."""
        return self._replace(cycles=backend(self.cycles).ceil(0.75 * on_host(self.cycles)))


ALL_CYCLES = Settled(np.array(np.inf), np.array(True))
"""No cycle is skipped."""


class _AfterCycle(NamedTuple):
    cycles: Float[Array, ""]
    state: GridState
    measure: Array  # what has to repeat
    change: Float[Array, ""]  # of the measure, in this cycle
    calm_cycles: Float[Array, ""]  # the last ones in a row that seemed settled


def still_inside(state: GridState) -> Float[Array, ""]:
    """The chance that no end has absorbed a path."""
    assert state.absorbed is not None
    above_floor = 1 if state.at_floor is None else state.at_floor.sum()
    return above_floor - state.absorbed.sum()


@eager_if_concrete
@compiled(static=["rtol"], seconds=marching.seconds)
def settle(scheme: Discretization, state: GridState, t: ByTime, rtol: float) -> Settled:
    """Run cycles until the cells repeat; or if the top absorbs, the share that each one absorbs."""
    scheme, state = lax.stop_gradient((scheme, state))
    clock = scheme.clock
    asked = clock.place(t).cycles.max()
    asked = jnp.where(asked > FEW_CYCLES, asked, 0)
    most = jnp.minimum(asked, max(MAX_STEPS // (clock.rows - clock.lead), FEW_CYCLES))

    def goes_on(old: _AfterCycle) -> Array:
        return (old.calm_cycles < 2) & (old.cycles < most)

    def run_cycle(old: _AfterCycle) -> _AfterCycle:
        end = clock.starts[-1] + old.cycles * clock.period
        begin = (old.cycles > 0) * (end - clock.period)  # the first takes in the lead
        state, _ = marching.march(scheme, old.state, begin, end)
        measure = state.cells
        if state.absorbed is not None and old.state.absorbed is not None:
            arrived = state.absorbed.sum() - old.state.absorbed.sum()
            measure = arrived / jnp.maximum(still_inside(old.state), _ROUNDING)

        # If the changes fall geometrically, all those still to come add up to change / (1 − ratio).
        change = jnp.abs(measure - old.measure).max()
        is_calm = change < _SETTLED * rtol * jnp.abs(measure).max() * (1 - change / old.change)
        if state.at_floor is not None:
            is_calm = _has_left_band(old.state, state, is_calm)
        has_moved = (
            jnp.abs(state.cells - old.state.cells).max() > _ROUNDING * jnp.abs(state.cells).max()
        )
        calm_cycles = (is_calm | ~has_moved) * (old.calm_cycles + 1)
        new = _AfterCycle(old.cycles + 1, state, measure, change, calm_cycles)
        return select_tree(goes_on(old), new, old)

    zero = jnp.zeros(())
    first = _AfterCycle(zero, state, state.cells if state.absorbed is None else zero, zero, zero)
    last = lax.while_loop(lambda old: any_in_batch(goes_on(old)), run_cycle, first)
    return Settled(jnp.where(last.cycles < asked, last.cycles, np.inf), last.calm_cycles >= 2)


def _has_left_band(old: GridState, new: GridState, shares_repeat: Array) -> Array:
    """Whether hardly any paths are inside, or those that are can be shared out between the ends.

    They must not outweigh those at the floor, or P(T = ∞) would be a small difference.
    """
    assert new.at_floor is not None
    inside = still_inside(new)
    is_leaving = still_inside(old) - inside > LEAST_LEAVING
    can_share = shares_repeat & is_leaving & (inside < 1 - new.at_floor.sum())
    return can_share | (inside < 10 * _ROUNDING)


def folded(clock: Clock, t: ByTime, settled: Settled) -> tuple[Array, Array]:
    """Move each time that is later back into the first cycle that repeats.

    Return those times, and the cycles that each has skipped.
    """
    place = clock.place(t)
    kept = jnp.minimum(place.cycles, settled.cycles)
    earlier = jnp.where(place.cycles > settled.cycles, place.time + kept * clock.period, t)
    return earlier, place.cycles - kept
