"""A fitted home's dry spells and outages, beside its replay: `python dry_spells.py FOLDER`.

The folder holds `ausgrid_home.csv`, whose solar output is taken four times.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jfluid as jf
from jfluid.traces.check import stores
from jfluid.traces.cycle import DAY, YEAR
from jfluid.traces.measured import measured_of

HOUR = 3600  # and so many kW × s make a kWh


def spells(queue, measured, kwh):
    buffer = kwh * HOUR
    dry = jf.episodes(jf.FluidQueue(queue.source, queue.capacity, buffer), "empty")
    found = {
        "model": stores.Spells(float(dry.rate), float(dry.duration.mean())),
        "in half hours": stores.simulated_spells(measured, queue, buffer),
        "replay": stores.replayed_spells(measured, 0.0, buffer),
    }
    cells = (
        f"{name} {rate * YEAR:.0f} of {time / HOUR:.1f} h" for name, (rate, time) in found.items()
    )
    print(f"{kwh} kWh, spells a year:", "; ".join(cells), flush=True)


def outage(queue, measured, days, target):
    size = float(jf.size_buffer(queue, target, measure="outage", t=days * DAY))
    needs = stores.outage_needs(measured, 0.0, days * DAY)
    print(
        f"{days} days, chance {target}: model {size / HOUR:.1f} kWh; replay "
        f"{np.quantile(needs, 1 - target) / HOUR:.1f} kWh, or a chance of "
        f"{(needs > size).mean():.3f} at the model's size",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.FitWarning)
    table = pd.read_csv(Path(sys.argv[1]) / "ausgrid_home.csv", index_col=0, parse_dates=True)
    solar, use = (jf.read_trace(column, rate=True) for column in (4 * table["GG"], table["GC"]))
    queue = jf.fit_queue(solar, use, period="day")
    measured = measured_of(solar, use, "day")
    for kwh in 4, 8, 16:
        spells(queue, measured, kwh)
    for days in 1, 3:
        for target in 0.05, 0.01:
            outage(queue, measured, days, target)
