"""How often a store runs out and what an outage needs, from the amounts in a trace's intervals.

A chain can run dry and recover within one interval, which no trace shows. So to set a model beside
a trace, its simulations are cut into the same intervals, and both are counted alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfluid.models.queue import FluidQueue, with_numbers
from jfluid.traces import replay
from jfluid.traces.check import comparison
from jfluid.traces.measured import Measured, Series

_EMPTY = 1e-7  # of a usual amount; a simulation's amounts are differences, and so are rounded


class Spells(NamedTuple):
    rate: float  # in a unit of time
    length: float  # on average; NaN if there are none


def _counted(amounts: Float[np.ndarray, "paths intervals"], dt: float, buffer: float) -> Spells:
    """A spell is an unbroken run of intervals that end with the store empty."""
    is_empty = np.asarray(replay.limited(amounts.T, buffer)) <= _EMPTY * abs(amounts).mean()
    count = int(is_empty[0].sum() + (is_empty[1:] & ~is_empty[:-1]).sum())
    return Spells(count / (dt * is_empty.size), dt * is_empty.sum() / count if count else np.nan)


def _amounts(measured: Measured, capacity: float) -> Series:
    """The `capacity` comes on top of the trace's own demand."""
    return measured.dt * (measured.within_limit().net - capacity)


def replayed_spells(measured: Measured, capacity: float, buffer: float) -> Spells:
    return _counted(_amounts(measured, capacity)[None], measured.dt, buffer)


def simulated_spells(measured: Measured, queue: FluidQueue, buffer: float) -> Spells:
    """The model's, as a trace with these intervals would show them."""
    amounts = comparison.simulations(measured, with_numbers(queue, buffer=np.inf))
    return _counted(amounts, measured.dt, buffer)


class _Falls(NamedTuple):
    """How far the content falls in a stretch of time, for the stretch from each interval."""

    total: Series
    from_start: Series  # the most, up to any moment
    to_end: Series  # the most, from any moment
    deepest: Series  # between any two moments

    @classmethod
    def in_one(cls, fall: Series) -> "_Falls":
        return cls(fall, *[np.maximum(fall, 0)] * 3)

    def then(self, others: "_Falls", intervals: int) -> "_Falls":
        """Each of these, so many intervals long, followed by the other that begins there."""
        later = _Falls(*(values[intervals:] for values in others))
        first = _Falls(*(values[: len(later.total)] for values in self))
        return _Falls(
            total=first.total + later.total,
            from_start=np.maximum(first.from_start, first.total + later.from_start),
            to_end=np.maximum(later.to_end, first.to_end + later.total),
            deepest=np.max([first.deepest, later.deepest, first.to_end + later.from_start], 0),
        )


def outage_needs(measured: Measured, capacity: float, t: float) -> Series:
    """The least full store that lasts for t, from the start of each interval that leaves room."""
    falls = -_amounts(measured, capacity)
    whole, part = divmod(round(t / measured.dt, 9), 1)
    if whole + part > len(falls):
        return np.zeros(0)

    # The stretch is put together from blocks whose lengths are the binary digits of its own.
    stretch = _Falls.in_one(np.zeros(len(falls)))
    block = _Falls.in_one(falls)
    for digit in range(int(whole).bit_length()):
        size = 2**digit
        if int(whole) & size:
            stretch = stretch.then(block, int(whole) % size)
        block = block.then(block, size)
    if part:
        stretch = stretch.then(_Falls.in_one(part * falls), int(whole))
    return stretch.deepest
