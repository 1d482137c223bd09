"""The plots of `jfluid size`."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from jfluid.cli import replayed
from jfluid.cli.output import TableRow
from jfluid.jaxtools.arrays import Reals
from jfluid.models.queue import FluidQueue, system_of
from jfluid.planning.measures import Measure
from jfluid.planning.sizing import size_buffer
from jfluid.planning.trade_off import scaled
from jfluid.support import progress
from jfluid.traces.measured import Measured
from jfluid.traces.units import Unit

_MULTIPLES = np.array([0.3, 0.6, 1.0, 1.4, 2.0, 3.0])
_MULTIPLES_FOR_OUTAGE = np.array([0.4, 0.6, 0.8, 1.0, 1.15])  # its chance soon falls to 0


def _curve(f: Callable[[float], float], points: Reals) -> np.ndarray:
    """The answer at each of the points, or NaN where there is none."""
    values = np.full(len(points), np.nan)
    with progress.bar("Drawing") as report:
        for i, point in enumerate(points):
            with (
                contextlib.suppress(ValueError, UserWarning),
                warnings.catch_warnings(action="error"),
            ):
                values[i] = f(point)
            report((i + 1) / len(points))
    return values


def draw(
    ax: Axes,
    queue: FluidQueue,
    measure: Measure,
    row: TableRow,
    unit: Unit | None,
    measured: Measured | None,
) -> None:
    """Draw the buffer against the capacity, or else the measure against the buffer.

    The first is too slow for a schedule, and pointless for a store, whose demand is given.
    """
    if measure.name in ("shortfall", "outage") or system_of(queue).is_scheduled:
        _draw_measure(ax, queue, measure, row, unit, measured)
    else:
        _draw_designs(ax, queue, measure, row)


def _draw_designs(ax: Axes, queue: FluidQueue, measure: Measure, row: TableRow) -> None:
    """The buffer against the capacity."""

    def least_buffer(factor: float) -> float:
        design = scaled(queue, factor)
        t = measure.t
        initial = measure.initial
        return float(size_buffer(design, row["target"], measure=measure.name, t=t, initial=initial))

    load = float(queue.load()) if measure.t is None else 0.6
    factors = load + (1 - load) * np.geomspace(0.3, 3, 15) if load < 1 else np.linspace(1, 2, 15)
    ax.plot(factors * row["capacity"], _curve(least_buffer, factors))
    ax.plot(row["capacity"], row["buffer"], "o", color="black")
    ax.set(xlabel="capacity", ylabel="least buffer", ylim=0)
    ax.set_title(f"Designs with {row['measure']} = {row['target']:g}")
    ax.grid(alpha=0.3)


def _draw_measure(
    ax: Axes,
    queue: FluidQueue,
    measure: Measure,
    row: TableRow,
    unit: Unit | None,
    measured: Measured | None,
) -> None:
    """The measure against the buffer. If none is needed, the curve is about a usual one."""

    def reached(buffer: float) -> float:
        return row["achieved"] if buffer == row["buffer"] else float(measure(queue, buffer))

    usual = row["capacity"] * (measured.cycle.period if measured else 1.0) / 4
    factor, name = unit.usual if unit else (1.0, "")
    multiples = _MULTIPLES_FOR_OUTAGE if measure.name == "outage" else _MULTIPLES
    sizes = multiples * (row["buffer"] if 0 < row["buffer"] < np.inf else usual)
    values = _curve(reached, sizes)
    if (is_known := values > 0).sum() > 1:
        dense = np.linspace(sizes[is_known][0], sizes[is_known][-1], 100)
        logs = PchipInterpolator(sizes[is_known], np.log(values[is_known]))(dense)
        ax.plot(factor * dense, np.exp(logs), label="model")
    if measured is not None:
        many = np.linspace(0, sizes[-1], 25)
        by_replay = replayed.curve(row, measure, measured, many)
        ax.plot(factor * many, by_replay, "o", markersize=3, label="replay")
    ax.axhline(row["target"], color="grey", linestyle=":", label="target")
    ax.plot(factor * row["buffer"], row["achieved"], "o", color="black")
    if "low" in row and row["sized"] == "buffer":
        ends = factor * np.minimum([row["low"], row["high"]], sizes[-1])
        ax.plot(ends, [row["target"]] * 2, color="black", label="range of the size")
    ax.set(ylabel=row["measure"], xlim=0, yscale="log" if row["target"] < 0.01 else "linear")
    ax.set_xlabel("buffer" + f", in {name}" * bool(name), parse_math=False)
    ax.grid(alpha=0.3)
    ax.legend()
