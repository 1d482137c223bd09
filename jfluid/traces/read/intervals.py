"""From values and their stamps to equal intervals."""

from typing import NamedTuple

import numpy as np

from jfluid.traces.read.cells import Column
from jfluid.traces.read.table import MAX_ROWS

_JITTER = 0.2  # of an interval


class Intervals(NamedTuple):
    """Equal intervals. A missing value is NaN."""

    starts: Column
    values: Column
    dt: float


def usual_step(steps: Column) -> float | None:
    """The interval, if most steps are one of it and nearly all are whole numbers of it."""
    positive = steps[steps > 0]
    if len(positive) < 0.7 * len(steps):
        return None
    multiples = positive / np.quantile(positive, 0.4, method="lower")
    single, whole = abs(multiples - 1) < _JITTER, abs(multiples - multiples.round()) < _JITTER
    if single.mean() < 0.7 or whole.mean() < 0.9:
        return None
    middle = np.median(positive[single])
    is_exact = np.isclose(positive[single], middle, 1e-9, 0).mean() > 0.9
    return float(f"{middle if is_exact else positive[single].mean():.{9 if is_exact else 4}g}")


def in_order(times: Column, values: Column, notes: list[str]) -> tuple[Column, Column]:
    steps = np.diff(times)
    if (steps < 0).sum() > (steps > 0).sum():
        times, values = times[::-1], values[::-1]
        notes.append("The newest row came first, so the order was reversed.")
    if backward := int((np.diff(times) < 0).sum()):
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
        notes.append(f"{backward:,} stamps were out of order, so the rows were sorted.")
    return times, values


def require_few_bins(times: Column, width: float) -> None:
    span = (times[-1] - times[0]) / width
    if span > MAX_ROWS:
        raise ValueError(
            f"Bins of {width:g} s would number {span:,.0f}; the limit is {MAX_ROWS:,}."
        )


def _events(times: Column, sizes: Column, width: float | None, notes: list[str]) -> Intervals:
    if width is None:
        raise ValueError(
            "The rows look like events: uneven stamps, or no values. Give a bin "
            "width in seconds with --bin, or, if each row is an interval, "
            "its length with --dt."
        )
    require_few_bins(times, width)
    amounts = np.bincount(((times - times[0]) / width + 1e-9).astype(int), np.nan_to_num(sizes))
    notes.append(
        f"{len(times):,} events were added up in bins; {(amounts == 0).mean():.0%} are empty."
    )
    if missing := int(np.isnan(sizes).sum()):
        notes.append(f"{missing:,} missing sizes count as 0.")
    return Intervals(times[0] + width * np.arange(len(amounts)), amounts / width, width)


def to_rates(
    times: Column | None,
    values: Column,
    dt: float | None,
    width: float | None,
    is_rate: bool,
    are_events: bool | None,
    notes: list[str],
) -> tuple[Intervals, float | None]:
    """The rates, and the interval of the rows, which are in order. What is done goes to `notes`.

    Rows that share a stamp, as after a change of the clock, are kept as successive intervals.
    """
    if times is None:
        if are_events:
            raise ValueError("Events need a column of time stamps: name it with --time-column.")
        dt = dt or 1.0
        return merged(Intervals(dt * np.arange(len(values)), values, dt), width, is_rate, notes), dt
    steps = np.diff(times)
    dt = None if are_events else dt or usual_step(steps)
    if dt is None and are_events is False and steps.any():
        dt = float(np.median(steps[steps > 0]))
    if dt is None:
        return _events(times, values, None if is_rate else width, notes), None
    skipped = np.maximum(np.round(steps / dt) - 1, 0)
    if skipped.any():
        notes.append(
            f"Gaps left out: {(skipped > 0).sum():,}, of {skipped.sum():,.0f} intervals in all."
        )
    if repeated := int((steps == 0).sum()):
        notes.append(f"{repeated:,} repeated stamps were kept, as successive intervals.")
    return merged(Intervals(times, values, dt), width, is_rate, notes), dt


def merged(rows: Intervals, width: float | None, is_rate: bool, notes: list[str]) -> Intervals:
    """The rates, in bins of this width.

    Gaps and missing values are left out, which joins their neighbours and invents nothing.
    """
    is_present, dt = ~np.isnan(rows.values), rows.dt
    if not is_present.all():
        notes.append(f"{(~is_present).sum():,} missing values were left out.")
    notes.append(
        "Each value was read as " + ("a rate." if is_rate else "the amount in its interval.")
    )
    starts, rates = rows.starts[is_present], rows.values[is_present] / (1 if is_rate else dt)
    if width is not None:
        count = round(min(width / dt, MAX_ROWS + 1))
        if count < 1 or (count <= MAX_ROWS and abs(width / dt - count) > 1e-6):
            raise ValueError(
                f"The rows are intervals of {dt:g}, so the bin width must be a multiple of that, "
                f"but is {width:g}. If they are events, say so with --events."
            )
        whole = len(rates) // count * count
        notes.append(
            f"Each {count} intervals were merged, and the last {len(rates) - whole} left out."
        )
        starts, rates = starts[:whole:count], rates[:whole].reshape(-1, count).mean(1)
    if len(rates) < 2:
        raise ValueError(f"A trace needs at least two intervals with values, but has {len(rates)}.")
    return Intervals(starts, rates, width or dt)
