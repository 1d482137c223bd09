"""What `jfluid size` sets beside a fitted model's answer, from the trace that its file keeps."""

import numpy as np
from jaxtyping import Float

from jfluid.cli import kept_trace
from jfluid.cli.output import TableRow
from jfluid.models.queue import FluidQueue
from jfluid.planning.measures import Measure
from jfluid.traces.check import stores, uncertainty
from jfluid.traces.measured import Measured

_FEWEST_OUTAGES = 3  # that run out, among those of the trace that do not overlap


def why_not(measured: Measured | None, queue: FluidQueue, measure: Measure) -> str | None:
    """Why there is no replay, if there is none."""
    if measured is None:
        return (
            "the file does not hold its trace. `jfluid fit` keeps one of up to "
            f"{kept_trace.MAX_INTERVALS:,} intervals, in TOML or with --period or --demand"
        )
    if measure.name == "bound":
        return "they are for an exact measure"
    if measure.name == "outage":
        if measure.initial is not None:
            return "the trace does not show the chain's first state"
        if _outage_time(measure) > measured.dt * len(measured.supply):
            return "the trace is shorter than the outage"
    elif measure.t is not None:
        return "they are for the long run"
    if not kept_trace.describes(measured, queue):
        return "the model has been changed, and no longer describes its trace"
    return None


def _outage_time(measure: Measure) -> float:
    assert measure.t is not None
    return float(measure.t)


def extra_drain(row: TableRow, measured: Measured) -> float:
    """The capacity, unless the trace has its own demand."""
    return row["capacity"] * (measured.demand is None)


def curve(
    row: TableRow, measure: Measure, measured: Measured, buffers: Float[np.ndarray, " buffers"]
) -> Float[np.ndarray, " buffers"]:
    """The replay's measure in each buffer."""
    drain = extra_drain(row, measured)
    if measure.name != "outage":
        return uncertainty.curve(measured, measure.name, drain, buffers)
    needs = stores.outage_needs(measured, drain, _outage_time(measure))
    return (needs[:, None] > buffers).mean(0)


def sizes(row: TableRow, sized: str, measure: Measure, measured: Measured) -> TableRow:
    """The size by replay, what the model's achieves there, and in the long run a range for it."""
    drain = extra_drain(row, measured)
    (achieved,) = curve(row, measure, measured, np.array([row["buffer"]]))
    if measure.name == "outage":
        needs = stores.outage_needs(measured, drain, _outage_time(measure))
        found = {"replay": float(np.quantile(needs, 1 - row["target"], method="inverted_cdf"))}
    else:
        fixed = (drain, None) if sized == "buffer" else (None, row["buffer"])
        wanted = uncertainty.Wanted(measure.name, row["target"], *fixed)
        found = uncertainty.range_around(row[sized], measured, wanted)._asdict()
    return found | {"replay_achieved": float(achieved)}


def can_judge(measure: Measure, target: float, measured: Measured) -> bool:
    """Whether what the target allows is common enough for this trace to show it."""
    if measure.name != "outage":
        return uncertainty.can_judge(measured, measure.name, target)
    outages = len(measured.supply) / max(_outage_time(measure) / measured.dt, 1)
    return target * outages >= _FEWEST_OUTAGES
