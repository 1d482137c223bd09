"""Running totals, which wrap around, restart, and have gaps."""

import numpy as np

from jfluid.traces.read.cells import Column, Exact
from jfluid.traces.read.intervals import Intervals, in_order, require_few_bins, usual_step

_FEWEST_RISES = 8  # amounts in a random order rise so often, and never fall, once in 360,000 times
_RARELY, _DAILY = 0.05, 0.125  # the shares of its moves that are falls, with daily restarts or not
_MODULI = 2**32, 2**64
_PLAUSIBLE = 3  # times the largest ordinary rise


def _falls(values: Column | Exact) -> tuple[int, int]:
    """The numbers of falls and of rises."""
    steps = np.diff(values[values == values])
    return int((steps < 0).sum()), int((steps > 0).sum())


def require_amounts(values: Column, name: str, has_times: bool) -> None:
    """Refuse a column that almost never falls."""
    (falls, rises), present = _falls(values), values[values == values]
    steps = np.diff(present)
    rests_and_restarts = (steps == 0).sum() > rises / 4 and (present[1:] < present[:-1] / 10)[
        steps < 0
    ].all()
    if rises >= _FEWEST_RISES and falls <= (_DAILY if rests_and_restarts else _RARELY) * (
        falls + rises
    ):
        times = " If they are the times of events, give --time-unit (such as s or ms) and --bin."
        raise ValueError(
            f"Column {name!r} almost never falls: it rises {rises:,} times and falls {falls:,}. If "
            f"it is a running total, say so with --counter (in Python, counter=True)."
            f"{times * (not has_times)} If it holds amounts, give --no-counter (counter=False)."
        )


def _without_dropouts(totals: Exact, notes: list[str]) -> np.ndarray:
    """Which readings to keep. A meter that is offline may report 0, and then its total again."""
    steps, kept = np.diff(totals).astype(float), np.ones(len(totals), bool)
    moves = np.flatnonzero(steps)
    fall, rise = steps[moves[:-1]], steps[moves[1:]]
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    for i in np.flatnonzero((fall < -10 * usual) & (rise >= -fall)):
        kept[moves[i] + 1 : moves[i + 1] + 1] = False
    if not kept.all():
        notes.append(f"{(~kept).sum():,} readings fell away and came back, and were left out.")
    return kept


def _rises(totals: Exact, notes: list[str]) -> Column:
    """The amounts between the readings, or NaN where a fall leaves them unknown."""
    steps = np.diff(totals)
    amounts, after = steps.astype(float), totals[1:].astype(float)
    fell, limit = amounts < 0, _PLAUSIBLE * amounts.max(initial=0)
    modulus = next((m for m in _MODULI if totals.max() < m), _MODULI[-1])
    wrapped = np.full(len(steps), np.inf)
    wrapped[fell] = (steps[fell] + modulus).astype(float)
    wraps = (wrapped >= 0) & (wrapped <= limit)
    restarts = fell & ~wraps & (after <= limit)
    for flags, what in (
        (wraps, f"wraps at 2^{modulus.bit_length() - 1} were undone"),
        (restarts, "restarts from 0 were bridged"),
        (fell & ~wraps & ~restarts, "other falls leave their interval's amount missing"),
    ):
        notes += [f"{flags.sum():,} {what}."] * bool(flags.any())
    return np.select([wraps, restarts, fell], [wrapped, after, np.nan], amounts)


def amounts(
    times: Column | None,
    totals: Exact,
    name: str,
    dt: float | None,
    width: float | None,
    notes: list[str],
) -> Intervals:
    """The amount in each of equal intervals, or NaN where it is not known."""
    notes.append(f"Column {name!r} was read as a running total.")
    if times is not None:
        # When the clocks go back, the rows are in order and their stamps are not.
        sorted_times, sorted_totals = in_order(times, totals, said := list[str]())
        if _falls(sorted_totals)[0] < _falls(totals)[0] or times[-1] < times[0]:
            times, totals = sorted_times, sorted_totals
            notes += said
    falls, rises = _falls(totals)
    if falls > 2 and falls > rises / 2:
        raise ValueError(
            f"Column {name!r} falls {falls:,} times and rises {rises:,}: it is no running total."
        )
    places = np.arange(float(len(totals))) if times is None else times
    step = 1.0 if times is None else dt or usual_step(np.abs(np.diff(times)))
    is_present = totals == totals
    if not is_present.all():
        notes.append(f"{(~is_present).sum():,} missing readings were left out.")
    places, totals = places[is_present], totals[is_present]
    if len(totals) < 3:
        raise ValueError(f"A counter needs at least three readings, but has {len(totals)}.")
    kept = _without_dropouts(totals, notes)
    places, each = places[kept], _rises(totals[kept], notes)
    if step is not None:
        in_gap = np.diff(places) > 1.5 * step
        if in_gap.any():
            notes.append(
                f"Gaps left out: {in_gap.sum():,}, with {np.nansum(each[in_gap]):g} in all."
            )
        starts = places[:-1][~in_gap] * ((dt or 1.0) if times is None else 1.0)
        return Intervals(starts, each[~in_gap], (dt or 1.0) if times is None else step)
    if width is None:
        raise ValueError(
            "The readings are uneven. Give the intervals' length in seconds with --bin."
        )
    places = np.maximum.accumulate(places)
    require_few_bins(places, width)
    notes.append("The readings are uneven, so each rise was spread evenly over its time.")
    edges = places[0] + width * np.arange((places[-1] - places[0]) // width + 1)
    total, unknown = (
        np.interp(edges, places, np.append(0, np.cumsum(a)))
        for a in (np.nan_to_num(each), np.isnan(each))
    )
    each = np.where(np.diff(unknown) > 0, np.nan, np.maximum(np.diff(total), 0))
    return Intervals(edges[:-1], each, width)
