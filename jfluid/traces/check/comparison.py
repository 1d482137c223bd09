"""The numbers of a report: the replay, the model, and the range of the model's simulations."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jfluid.laws.simulate import simulate
from jfluid.laws.stationary import stationary
from jfluid.models.queue import FluidQueue, system_of
from jfluid.traces import replay
from jfluid.traces.fit import layers
from jfluid.traces.measured import Measured

Simulated = Float[np.ndarray, "paths intervals"]

PATHS = 39  # the least and the most of them hold 95% of traces
_TAILS = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3])
_STORES = np.array([0, 0.03, 0.06, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10])  # spells
_REPORTED_TAILS = (3, 6)
_REPORTED_STORES = (0, 3, 5, 7, 9, 12, 14)
_LONGEST = 100_000
_LEEWAY = 1.2  # or one of the comparisons would often fail by chance


class Comparison(NamedTuple):
    """The content's quantiles at several loads; or with no loads, a store's shortfall."""

    loads: tuple[float, ...]
    points: Float[np.ndarray, " points"]  # the tails, or the sizes of the store
    curves: dict[str, Float[np.ndarray, "loads points"]]
    slack: float  # a difference that does not matter
    length: int  # of a simulation
    is_simulated: bool  # the model's curve too, since a schedule is slow to solve

    def rows(self) -> list[dict[str, float]]:
        if self.loads:
            places = [
                (i, j, {"load": load, "quantile": float(1 - self.points[j])})
                for i, load in enumerate(self.loads)
                for j in _REPORTED_TAILS
            ]
        else:
            places = [(0, j, {"buffer": float(self.points[j])}) for j in _REPORTED_STORES]
        return [
            row | {name: float(curve[i, j]) for name, curve in self.curves.items()}
            for i, j, row in places
        ]

    def outside(self) -> list[str]:
        """Where the replay is clearly outside the band."""
        places = []
        for row in self.rows():
            low = row["low"] / _LEEWAY - self.slack
            high = row["high"] * _LEEWAY + self.slack
            if low <= row["replay"] <= high:
                continue
            if self.loads:
                places.append(f"the {row['quantile']:g} quantile at load {row['load']:g}")
            else:
                places.append(f"a buffer of {row['buffer']:.3g}")
        return places


class Profile(NamedTuple):
    """Mean rates in each segment of the cycle."""

    phases: Float[np.ndarray, " segments"]  # at which they start
    curves: dict[str, Float[np.ndarray, " segments"]]
    worst: tuple[float, float]  # the phases of the replay and of the model

    def rows(self) -> list[dict[str, float]]:
        columns = {"phase": self.phases} | self.curves
        return [
            dict(zip(columns, map(float, row), strict=True))
            for row in zip(*columns.values(), strict=True)
        ]


def _curves(*curves: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("replay", "model", "low", "high"), curves, strict=True))


def simulations(measured: Measured, queue: FluidQueue) -> Simulated:
    """The net amounts in each interval of simulated paths, from phase 0."""
    cycle = round(measured.cycle.period / measured.dt)
    length = cycle * max(min(len(measured.supply), _LONGEST) // cycle, 1)
    times = measured.dt * np.arange(length + 1)
    # It starts so high that it never empties, and no change is cut.
    level = times[-1] * float(np.max(system_of(queue).timeline().capacities))
    totals = simulate(queue, times, jax.random.key(0), paths=PATHS, level=level)
    return np.diff(np.asarray(totals), axis=0).T


def of_quantiles(
    measured: Measured, queue: FluidQueue, simulated: Simulated, load: float
) -> Comparison:
    loads = tuple(sorted({0.5, 0.7, 0.9, load}))
    amounts = measured.supply * measured.dt
    is_scheduled = system_of(queue).is_scheduled
    mean = amounts.mean()
    own = float(system_of(queue).mean_input()) * measured.dt
    # The trace's load is exact, so each simulation is given that load too.
    scaled = simulated * (mean / np.maximum(simulated.mean(1, keepdims=True), 1e-300))

    def at_load(load: float) -> tuple[np.ndarray, ...]:
        def quantiles(amounts: np.ndarray) -> np.ndarray:
            return np.quantile(replay.contents(amounts, mean / load), 1 - _TAILS, axis=-1)

        if is_scheduled:
            model = quantiles(simulated.ravel() * own / max(simulated.mean(), 1e-300))
        else:
            law = stationary(FluidQueue(queue.source, mean / measured.dt / load))
            model = np.asarray(law.isf(_TAILS))
        band = quantiles(scaled)
        return quantiles(amounts), model, band.min(1), band.max(1)

    curves = _curves(*np.swapaxes([*map(at_load, loads)], 0, 1))
    return Comparison(loads, _TAILS, curves, 0.02 * mean, simulated.shape[1], is_scheduled)


def _usual_store(measured: Measured) -> float:
    """The demand of one spell, which for a cycle of a day or a week is a day's."""
    return layers.spell_of(measured) * measured.dt * measured.columns[:, -1].mean()


def of_shortfalls(measured: Measured, queue: FluidQueue, simulated: Simulated) -> Comparison:
    sizes = _STORES * _usual_store(measured)
    demand = measured.columns[:, -1].mean() * measured.dt
    seen, each = (
        np.asarray(replay.flows(amounts.T[..., None], 0.0, sizes)[1]) / demand
        for amounts in (measured.within_limit().net[None] * measured.dt, simulated)
    )
    if queue.max_rate is not None:
        seen = seen + measured.turned_away("shortfall").mean() * measured.dt / demand
        each = each + float(system_of(queue).mean_flows("shortfall")[1]) * measured.dt / demand
    # Most of the paths' scatter comes from their mean surplus, whose true value is known. So it
    # is regressed out, as a control variate.
    system = system_of(queue)
    luck = simulated.mean(1) - float(np.subtract(*system.means())) * measured.dt
    luck /= demand
    slopes = np.linalg.lstsq(np.column_stack([np.ones(PATHS), luck]), each, 1e-6)[0][1]
    each = np.clip(each - np.outer(luck, slopes), 0, 1)
    curves = _curves(seen, *(f(each, 0)[None] for f in (np.mean, np.min, np.max)))
    return Comparison((), sizes, curves, 3e-3, simulated.shape[1], True)


def of_profiles(
    measured: Measured, queue: FluidQueue, simulated: Simulated, load: float
) -> Profile:
    timeline = system_of(queue).without_limit().timeline()
    cycle = measured.cycle
    dt = measured.dt
    durations = np.asarray(timeline.durations)
    shares = layers.occupancy(np.asarray(timeline.generators), durations)
    starts = np.cumsum(durations) - durations

    def by_segment(phases: np.ndarray, values: np.ndarray) -> np.ndarray:
        return layers.means_by(np.searchsorted(starts, phases, "right") - 1, values, len(starts))

    seen_at = (cycle.slots + 0.5) * cycle.period / cycle.size
    curves = {}
    for name, values, rates in zip(
        ("", "demand_"), measured.columns.T, (timeline.rates, timeline.capacities), strict=False
    ):
        curves[f"{name}replay"] = by_segment(seen_at, values)
        curves[f"{name}model"] = (shares * np.asarray(rates)).sum(1)

    def worst(phases: np.ndarray, amounts: np.ndarray) -> float:
        if measured.demand is None:
            content = replay.contents(amounts, dt * measured.supply.mean() / load).mean(0)
        else:
            content = -np.asarray(replay.limited(amounts.T, _usual_store(measured))).mean(1)
        # The content is that at the end of each interval, which belongs to the next.
        return starts[np.nanargmax(by_segment((phases + dt) % cycle.period, content))]

    simulated_at = dt * (np.arange(simulated.shape[1]) + 0.5)
    return Profile(
        starts,
        curves,
        (worst(seen_at, dt * measured.within_limit().net[None]), worst(simulated_at, simulated)),
    )
