"""The plots of `jfluid size`."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from jfluid.cli.output import Row
from jfluid.numerics.arrays import Reals
from jfluid.support import progress
from jfluid.traces.units import Unit

_MULTIPLES = np.array([0.3, 0.6, 1.0, 1.4, 2.0, 3.0])


def _curve(f: Callable[[float], float], points: Reals) -> np.ndarray:
    """A point that has no answer is left out."""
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


def draw_designs(ax: Axes, row: Row, load: float, least_buffer: Callable[[float], float]) -> None:
    """The buffer against the capacity. `least_buffer` takes a multiple of the row's capacity."""
    factors = load + (1 - load) * np.geomspace(0.3, 3, 15) if load < 1 else np.linspace(1, 2, 15)
    ax.plot(factors * row["capacity"], _curve(least_buffer, factors))
    ax.plot(row["capacity"], row["buffer"], "o", color="black")
    ax.set(xlabel="capacity", ylabel="least buffer", ylim=0)
    ax.set_title(f"Designs with {row['measure']} = {row['target']:g}")
    ax.grid(alpha=0.3)


def draw_measure(
    ax: Axes,
    row: Row,
    unit: Unit | None,
    usual: float,
    reached: Callable[[float], float],
    replayed: Callable[[Reals], Reals] | None,
) -> None:
    """The measure against the buffer. If none is needed, the curve is about the `usual` one."""
    factor, name = unit.usual if unit else (1.0, "")
    sizes = _MULTIPLES * (row["buffer"] if 0 < row["buffer"] < np.inf else usual)
    values = _curve(reached, sizes)
    if (is_known := values > 0).sum() > 1:
        dense = np.linspace(sizes[is_known][0], sizes[is_known][-1], 100)
        logs = PchipInterpolator(sizes[is_known], np.log(values[is_known]))(dense)
        ax.plot(factor * dense, np.exp(logs), label="model")
    if replayed is not None:
        many = np.linspace(0, sizes[-1], 25)
        ax.plot(factor * many, replayed(many), "o", markersize=3, label="replay")
    ax.axhline(row["target"], color="grey", linestyle=":", label="target")
    ax.plot(factor * row["buffer"], row["achieved"], "o", color="black")
    if "low" in row and row["sized"] == "buffer":
        ends = factor * np.minimum([row["low"], row["high"]], sizes[-1])
        ax.plot(ends, [row["target"]] * 2, color="black", label="range of the size")
    ax.set(ylabel=row["measure"], xlim=0, yscale="log" if row["target"] < 0.01 else "linear")
    ax.set_xlabel("buffer" + f", in {name}" * bool(name), parse_math=False)
    ax.grid(alpha=0.3)
    ax.legend()
