"""A size beside its replay, and its trade-off, in words."""

import math

from jfluid.cli.output import TableRow
from jfluid.traces.units import Unit

_MOST_APART = 1.25


def contradiction(row: TableRow, sized: str, unit: Unit | None) -> str | None:
    """A warning, if the replay of a trace that can judge the target needs quite another size."""
    own = row[sized]
    replayed = row["replay"]
    if max(own, replayed) <= _MOST_APART * min(own, replayed):
        return None

    def shown(size: float) -> str:
        return unit.show(size) if unit and sized == "buffer" else f"{size:.4g}"

    seen = (
        f"At the model's {sized} of {shown(own)}, the replay's {row['measure']} is "
        f"{row['replay_achieved']:.3g}, against a target of {row['target']:g}."
    )
    if replayed == math.inf:
        return f"{seen} On this trace, no {sized} meets the target. Trust the replay."
    if replayed > own:
        return (
            f"{seen} The trace itself needs {shown(replayed)}, and is long enough to judge that. "
            f"Trust the replay: the model's {sized} is too small."
        )
    return (
        f"{seen} The trace itself needs only {shown(replayed)}, and is long enough to judge that. "
        f"Trust the replay if the future is like this trace: the model's {sized} is on the safe "
        "side."
    )


def trade_off(row: TableRow, unit: Unit | None) -> str | None:
    """What `buffer_per_capacity` means. For a shortfall, the capacity is the demand."""
    change = 0.01 * row["capacity"] * row["buffer_per_capacity"]
    if not change or not math.isfinite(change):
        return None
    cause = "demand" if row["measure"] in ("shortfall", "outage") else "capacity"
    amount = unit.show(abs(change), 3) if unit else f"{abs(change):.3g}"
    return (
        f"With 1% more {cause}, the buffer for this target is about {amount} "
        f"{'larger' if change > 0 else 'smaller'}."
    )
