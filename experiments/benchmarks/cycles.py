"""Cyclic fits beside the replay of real traces: `python cycles.py FOLDER [NAME...]`.

The folder holds the files that docs/fitting.md names. Each figure is a median of the factors by
which a prediction misses the replay. "Unseen" fits the even weeks and replays the odd ones.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jfluid as jf

sys.path.append(str(Path(__file__).parents[1] / "traces"))
from make_home import home

LOADS, BUFFERS, TAILS = (0.7, 0.9), np.array([1 / 16, 1 / 4, 1]), np.array([0.1, 0.01])
STORES = np.array([0.1, 0.25, 0.5, 1.0])  # in days of use


def weeks(table, parity):
    return table[(table.index - table.index[0]).days // 7 % 2 == parity]


def flows(trace, capacity, buffer):
    """What a replay loses, and what it leaves unserved, in each interval on average."""
    content = jf.replay(trace, capacity, buffer)
    free = np.append(0, content[:-1]) + trace.dt * (
        trace.rates - getattr(capacity, "rates", capacity)
    )
    return np.maximum(free - content, 0).mean(), np.maximum(content - free, 0).mean()


def unit_trace(series):
    return jf.read_trace(series / series.mean(), rate=True)


def replayed(trace, load, buffers):
    losses = [flows(trace, 1 / load, b)[0] / trace.dt for b in buffers]
    return np.append(losses, np.quantile(jf.replay(trace, 1 / load), 1 - TAILS))


def modelled(source, load, buffers):
    losses = [jf.stationary(jf.FluidQueue(source, 1 / load, b)).loss() for b in buffers]
    return np.append(losses, jf.stationary(jf.FluidQueue(source, 1 / load)).isf(TAILS))


def link(name, series, period):
    """Each half is brought to the same load, as a planner would set the capacity from it."""
    whole, even, odd = (unit_trace(s) for s in (series, weeks(series, 0), weeks(series, 1)))
    rivals = {
        "no period": (modelled, jf.fit(whole), whole),
        "fitted": (modelled, jf.fit(whole, period=period), whole),
        "unseen": (modelled, jf.fit(even, period=period), odd),
        "unseen, plain replay": (replayed, even, odd),
    }
    for label, (predict, model, trace) in rivals.items():
        ratios = []
        for load in LOADS:
            buffers = BUFFERS * np.quantile(jf.replay(trace, 1 / load), 0.9)
            if buffers.any():  # else the replay has no queue to speak of
                ratios.append(predict(model, load, buffers) / replayed(trace, load, buffers))
        loss, level = np.split(np.maximum(ratios, 1e-99), [3], 1)
        misses = [np.exp(np.median(abs(np.log(r)))) for r in (loss, level)]
        print(
            f"{name:14}{label:22}loss {misses[0]:.2f} ({loss.min():.2f} to {loss.max():.2f}), "
            f"quantiles {misses[1]:.2f}",
            flush=True,
        )


def store(name, table):
    def traces(part):
        return [jf.read_trace(part, column, rate=True) for column in (0, 1)]

    def by_replay(pair):
        return np.array([flows(*pair, b)[1] for b in sizes]) / pair[1].rates.mean() / pair[1].dt

    def by_model(pair):
        queue = jf.fit_queue(*pair, period="day")
        laws = (jf.stationary(jf.FluidQueue(queue.source, queue.capacity, b)) for b in sizes)
        return np.array([law.shortfall() for law in laws])

    sizes = STORES * 86400 * table.iloc[:, 1].mean()
    whole, even, odd = map(traces, (table, weeks(table, 0), weeks(table, 1)))
    for label, ratios in {
        "fitted": by_model(whole) / by_replay(whole),
        "unseen": by_model(even) / by_replay(odd),
        "unseen, plain replay": by_replay(even) / by_replay(odd),
    }.items():
        print(f"{name:14}{label:22}shortfall over the replay's", ratios.round(3), flush=True)


def cases(folder):
    def read(name):
        return pd.read_csv(folder / name, index_col=0, parse_dates=True)

    ausgrid, french = read("ausgrid_home.csv"), pd.read_csv(folder / "entsoe_france_2023.csv")
    hours = pd.to_datetime(french.iloc[:, 0].str[:16], dayfirst=True)
    french = pd.to_numeric(french.iloc[:, 2], "coerce").set_axis(hours).dropna()
    return {
        "taxi": (link, read("nyc_taxi.csv")["value"], "week"),
        "solar": (link, ausgrid["GG"], "day"),
        "french": (link, french, "week"),
        "north": (link, home(latitude=55).iloc[:, 0], "day"),
        "home": (store, ausgrid[["GG", "GC"]] * [4, 1]),
        "north home": (store, home(latitude=55) * [2, 1]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.FitWarning)
    for name, (run, *arguments) in cases(Path(sys.argv[1])).items():
        if name in sys.argv[2:] or not sys.argv[2:]:
            run(name, *arguments)
