"""A model beside the trace that it was fitted to."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jfluid.laws.simulate import simulate
from jfluid.laws.stationary import stationary
from jfluid.models import checks
from jfluid.models.queue import FluidQueue
from jfluid.models.source import AnySource, require_source
from jfluid.traces import diagnostics
from jfluid.traces.reading import Readable, as_trace
from jfluid.traces.replay import contents
from jfluid.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curves = Float[np.ndarray, "loads tails"]

TAILS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3])
_REPORTED = (3, 6)  # the 0.9 and 0.99 quantiles
_PATHS = 39  # the least and the most of them hold 95% of traces
_LONGEST = 100_000
_LEEWAY = 1.2  # or one of the eight comparisons would often fail by chance


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitReport:
    """The content's quantiles at several loads. `print` it, or `plot` it."""

    _trace: Trace
    _loads: tuple[float, ...]
    _curves: dict[str, Curves]
    warnings: tuple[str, ...]
    extrapolated_below: float
    """Below this overflow probability, the trace has too few busy periods to check the model."""

    @property
    def rows(self) -> list[dict[str, float]]:
        """For each load and quantile: the replay, the model, and the band of its simulations."""
        return [
            {"load": load, "quantile": float(1 - TAILS[j])}
            | {name: float(curve[i, j]) for name, curve in self._curves.items()}
            for i, load in enumerate(self._loads)
            for j in _REPORTED
        ]

    def __repr__(self) -> str:
        lines = ["".join(f"{key:>12}" for key in self.rows[0])]
        lines += ["".join(f"{value:12.5g}" for value in row.values()) for row in self.rows]
        return "\n".join(
            [*lines, caption_of(self), *(f"Warning: {text}" for text in self.warnings)]
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the replay as dots, the model as a line, and its simulations as a band."""
        from jfluid.laws.plots import axes_or_new

        ax = axes_or_new(ax)
        shown = {k: np.where(v > 0, v, np.nan) for k, v in self._curves.items()}
        for i, load in enumerate(self._loads):
            colour = ax.plot(shown["model"][i], TAILS, label=f"load {load:g}")[0].get_color()
            ax.plot(shown["replay"][i], TAILS, "o", color=colour, markersize=4)
            low = np.fmax(shown["low"][i], np.nanmin([1e300, *shown["model"].ravel()]) / 3)
            ax.fill_betweenx(TAILS, low, shown["high"][i], color=colour, alpha=0.12, linewidth=0)
        ax.axhline(
            self.extrapolated_below, color="grey", linestyle=":", label="extrapolation below"
        )
        ax.set(yscale="log", ylabel="P(content > x)")
        ax.set_xscale("log" if (self._curves["replay"] > 0).any() else "linear")
        ax.set_xlabel(f"content x, in units of {self._trace.column}", parse_math=False)
        ax.set_title("Replay (dots), model (lines) and its simulations (bands)")
        ax.legend()
        return ax


def caption_of(report: FitReport) -> str:
    """How to read the table."""
    length = min(len(report._trace.rates), _LONGEST)
    return (
        f"low and high are the range of {_PATHS} simulations of {length:,} intervals.\nBelow a "
        f"probability of {report.extrapolated_below:.1g}, any answer is extrapolation."
    )


def check_fit(trace: Readable, source: AnySource, load: float = 0.8) -> FitReport:
    """Set a model beside the replayed trace, at this load and at 0.5, 0.7 and 0.9."""
    trace, source = as_trace(trace), require_source(source)
    checks.require(
        checks.as_scalar(load, "load"), "load", lambda v: (v > 0) & (v < 1), "between 0 and 1"
    )
    loads, mean = tuple(sorted({0.5, 0.7, 0.9, float(load)})), trace.rates.mean()
    if not mean > 0:
        raise ValueError("Every value in the trace is 0, so it has no load.")
    # With no capacity, the content is the running total of the input.
    times = trace.dt * np.arange(min(len(trace.rates), _LONGEST) + 1)
    totals = simulate(FluidQueue(source, 0.0), times, jax.random.key(0), paths=_PATHS)
    simulated = np.diff(np.asarray(totals), axis=0).T

    def at_load(load: float) -> tuple[np.ndarray, ...]:
        capacity = mean / load
        # The trace's load is exact, so each simulation is given that load too.
        scaled = simulated * (
            mean * trace.dt / np.maximum(simulated.mean(1, keepdims=True), 1e-300)
        )
        band = np.quantile(contents(scaled, capacity * trace.dt), 1 - TAILS, axis=1)
        replayed = np.quantile(contents(trace.rates * trace.dt, capacity * trace.dt), 1 - TAILS)
        return (
            replayed,
            np.asarray(stationary(FluidQueue(source, capacity)).isf(TAILS)),
            band.min(1),
            band.max(1),
        )

    by_curve = np.swapaxes([*map(at_load, loads)], 0, 1)
    curves = dict(zip(("replay", "model", "low", "high"), by_curve, strict=True))
    report = FitReport(trace, loads, curves, (), diagnostics.seen_down_to(trace, load))
    slack = 0.02 * mean * trace.dt
    outside = [
        f"the {row['quantile']:g} quantile at load {row['load']:g}"
        for row in report.rows
        if not row["low"] / _LEEWAY - slack <= row["replay"] <= row["high"] * _LEEWAY + slack
    ]
    warnings = diagnostics.doubts(trace)
    if outside:
        warnings.append(
            f"The replay falls outside the band of the model's simulations: {', '.join(outside)}."
        )
    return dataclasses.replace(report, warnings=tuple(warnings))
