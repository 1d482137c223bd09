"""Laying the schedules of a source and a capacity over each other, from any phase."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jfluid.jaxtools.arrays import AnyArray, Number
from jfluid.jaxtools.tracing import backend, constant, on_host
from jfluid.models.timeline import SAME_TIME, BySegment, Timeline, Timetable, joined
from jfluid.support.limits import MAX_SEGMENTS, require_memory


class Segments(NamedTuple):
    """Time, cut wherever one of some timetables changes."""

    durations: BySegment
    lead: int  # the segments before the cycle
    repeats: bool
    rows: list[Int[AnyArray, " segments"]]  # for each table, its row in each segment


def merged(source: Timetable, capacity: Timetable, phase: Number | None = None) -> Timeline:
    """The queue's rates. At time 0, a schedule that repeats is at this phase of its cycle."""
    tables = source, capacity
    segments = common_segments(*tables) if phase is None else _from_phase(tables, on_host(phase))
    durations, lead, repeats, (own, other) = segments
    states = source.states * capacity.states
    job = f"A schedule of {len(durations):,} segments and {states:,} states"
    require_memory(16 * len(durations) * states**2, job)
    arrays = joined(source.stack.at(own), capacity.stack.at(other))
    return Timeline(durations, *arrays, lead, repeats)


def _changes(table: Timetable) -> Float[np.ndarray, " changes"]:
    """The times at which its segments end. If it does not repeat, the last one never does."""
    return np.cumsum(table.durations if table.repeats else table.durations[:-1])


def common_segments(*tables: Timetable) -> Segments:
    """From phase 0. The cycle begins once the tables that do not repeat have stopped changing."""
    ends = list(map(_changes, tables))
    periods = [float(e[-1]) for e, t in zip(ends, tables, strict=True) if t.repeats]
    period = max(periods, default=1.0)
    opening = 0.0
    if abs(math.remainder(period, min(periods, default=1.0))) > 1e-9 * period:
        raise ValueError(
            f"The source repeats after {periods[0]:g} and the capacity after {periods[1]:g}, but "
            "one period must be a whole multiple of the other."
        )
    for table, own in zip(tables, ends, strict=True):
        opening = opening if table.repeats else max(opening, own.max(initial=0.0))
    opening = math.ceil(opening / period * (1 - SAME_TIME)) * period if periods else opening
    total = opening + period
    changes = [np.array([opening, opening + period])]
    for table, own in zip(tables, ends, strict=True):
        cycles = round(total / own[-1]) if table.repeats else 1
        require_segments(cycles * len(own), "With the other schedule laid over it, the queue")
        changes.append((own + own[-1:] * np.arange(cycles)[:, None]).ravel())
    times = np.unique(np.concatenate([[0.0], *changes]))
    times = times[np.append(True, np.diff(times) > SAME_TIME * times[1:])]
    middles = (times[1:] + times[:-1]) / 2
    rows = [
        np.searchsorted(own, middles % own[-1] if table.repeats else middles)
        for table, own in zip(tables, ends, strict=True)
    ]
    return Segments(np.diff(times), int((middles < opening).sum()), bool(periods), rows)


def _from_phase(tables: tuple[Timetable, ...], phase: Number) -> Segments:
    """Their number does not depend on the phase, which may be traced. So some may take no time."""
    xp = backend(phase)
    unshifted = common_segments(*tables)
    period = unshifted.durations[unshifted.lead :].sum()
    lead_cycles = round(float(unshifted.durations.sum() / period)) - 1

    # The changes within a cycle come sooner by the phase, and are brought back into (0, period].
    in_cycle = np.cumsum(common_segments(*(t for t in tables if t.repeats)).durations) - phase
    in_cycle = in_cycle - period * (xp.ceil(constant(in_cycle) / period) - 1)
    moving = (in_cycle + period * np.arange(lead_cycles + 1)[:, None]).ravel()
    cycle_ends = period * np.unique([0, lead_cycles, lead_cycles + 1])
    fixed = np.concatenate([cycle_ends, *(_changes(t) for t in tables if not t.repeats)])

    # Of two equal times the moving one is put first, so a derivative by the phase is from above.
    times = xp.concatenate([moving, fixed])
    times = times[xp.argsort(constant(times), stable=True)]
    middles = constant(times[1:] + times[:-1]) / 2
    phases = middles + constant(phase) + SAME_TIME * period

    def rows_of(table: Timetable) -> Int[AnyArray, " segments"]:
        ends = _changes(table)
        if table.repeats:
            return backend(phases).searchsorted(ends[:-1], phases % ends[-1])
        return backend(middles).searchsorted(ends, middles)

    lead = len(middles) - len(in_cycle) - 1
    return Segments(xp.diff(times), lead, True, list(map(rows_of, tables)))


def require_segments(count: int, name: str) -> None:
    """Refuse a schedule past the limit."""
    if count > MAX_SEGMENTS:
        raise ValueError(f"{name} has {count:,} segments, and the limit is {MAX_SEGMENTS:,}.")
