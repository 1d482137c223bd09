"""`jfluid size`."""

import contextlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import equinox as eqx
import jax
import numpy as np

from jfluid.cli import model_file, output
from jfluid.laws.accuracy import warn
from jfluid.models.chain import Chain
from jfluid.models.finite import Source
from jfluid.models.queue import FluidQueue, system_of
from jfluid.models.schedule import Schedule
from jfluid.numerics.arrays import Number
from jfluid.planning.measures import Measure, measure_of
from jfluid.planning.sizing import size_buffer, size_capacity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {"buffer_per_capacity": "buffer for each unit of capacity"}
_STEP = 2e-3  # relative, of a central difference


class Goal(TypedDict):
    """The options that the sizing functions share."""

    measure: str
    t: float | None
    initial: int | None


def _scaled(queue: FluidQueue, factor: Number) -> FluidQueue:
    """The queue with its capacity, in every state, multiplied."""
    capacity = system_of(queue).capacity
    if isinstance(queue.capacity, Schedule):
        values = queue.capacity.values
        name = "rates" if isinstance(values, Source) else "peak"

        def rates(schedule: Schedule) -> Number:
            return getattr(schedule.values, name, schedule.values)

        return FluidQueue(
            queue.source, eqx.tree_at(rates, queue.capacity, replace_fn=lambda a: factor * a)
        )
    if isinstance(capacity, Chain):
        return FluidQueue(queue.source, Source(capacity.generator(), factor * capacity.rates()))
    return FluidQueue(queue.source, factor * capacity)


def _achieved_and_trade_off(
    measure: Measure, queue: FluidQueue, buffer: float
) -> tuple[float, float]:
    """The measure; and the change of the buffer that keeps it, by the logarithm of the capacity."""

    def reached(factor: Number, buffer: Number) -> Number:
        return measure(_scaled(queue, factor), buffer)

    if system_of(queue).is_scheduled:  # its gradient would take longer to compile than all the rest
        achieved, slack = reached(1.0, buffer), abs(1 - float(queue.load()))
        step = _STEP * np.clip(10 * slack, 0.01, 1)
        by_factor = (reached(1 + step, buffer) - reached(1 - step, buffer)) / (2 * step)
        by_buffer = reached(1.0, buffer * (1 + _STEP)) - reached(1.0, buffer * (1 - _STEP))
        by_buffer /= 2 * _STEP * buffer + 1e-300
    else:
        achieved, (by_factor, by_buffer) = jax.value_and_grad(reached, (0, 1))(
            1.0, max(buffer, 1e-300)
        )
    return float(achieved), float(-by_factor / by_buffer) if buffer > 0 and by_buffer else 0.0


def run(
    path: Path,
    target: float,
    buffer: float | None,
    goal: Goal,
    explain: bool,
    format: str,
    plot: Path | None,
) -> None:
    """Size the model in a file, and print the answer, what it achieves and the trade-off."""
    output.check_plot(plot)
    document = model_file.read(path)
    if "tandem" in document:
        raise ValueError("jfluid size takes a single queue, and not a tandem.")
    model_file.repeat_warnings(document)
    with output.showing_progress():
        if buffer is None:
            queue = model_file.queue_of(document)
            buffer = float(size_buffer(queue, target, **goal))
        else:
            source = model_file.source_of(document)
            queue = FluidQueue(source, size_capacity(source, buffer, target, **goal))
    measure = measure_of(goal["measure"], target, goal["t"], goal["initial"])
    if explain:
        output.explain(measure.law(queue, buffer).plan)
    capacity = float(system_of(queue).mean_capacity())

    achieved, trade_off = _achieved_and_trade_off(measure, queue, buffer)
    row = {"measure": measure.name, "target": target, "buffer": buffer, "capacity": capacity}
    row |= {"achieved": achieved, "buffer_per_capacity": trade_off / capacity if trade_off else 0.0}
    fitted = document.get("fit", {})
    if format != "table":
        output.print_rows([row], format)
    else:
        amount, time = fitted.get("amount_unit"), fitted.get("time_unit")
        units = {"buffer": repr(amount), "capacity": f"{amount!r} per {time}"} if amount else {}
        output.print_record(row, _TITLES, units)
    if target < fitted.get("extrapolated_below", 0):
        warn(
            f"The trace checks this model only down to a probability of "
            f"{fitted['extrapolated_below']:.1g}, so the answer for {target:g} is extrapolation."
        )
    if plot is not None:
        with output.figure(plot) as figure:
            _draw(figure.subplots(), queue, row, goal)


def _draw(ax: "Axes", queue: FluidQueue, row: output.Row, goal: Goal) -> None:
    load = float(queue.load()) if goal["t"] is None else 0.6
    factors = load + (1 - load) * np.geomspace(0.3, 3, 15) if load < 1 else np.linspace(1, 2, 15)
    factors = np.linspace(0.6, 1.1, 15) if goal["measure"] == "shortfall" else factors
    buffers = np.full(len(factors), np.nan)
    for i, factor in enumerate(factors):
        # A point that has no answer is left out of the curve.
        with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
            buffers[i] = size_buffer(_scaled(queue, factor), row["target"], **goal)
    ax.plot(factors * row["capacity"], buffers)
    ax.plot(row["capacity"], row["buffer"], "o", color="black")
    ax.set(xlabel="capacity", ylabel="least buffer", ylim=0)
    ax.set_title(f"Designs with {row['measure']} = {row['target']:g}")
    ax.grid(alpha=0.3)
