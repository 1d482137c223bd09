"""Spells and outages, beside the questions that they are to cost about as much as.

`python episodes.py [spells] [outages] [first]` runs only those parts.
"""

import sys

import numpy as np
import simulated
from harness import import_seconds, in_new_process, print_machine, race, report
from notebook import random_chain

import jfluid as jf

X = np.linspace(0.1, 3, 8)
SUN = np.maximum(np.sin((np.arange(24) - 5.5) / 12 * np.pi), 0)
DAYS = {
    "slow weather": lambda sun: jf.Source([[0, 0.06], [0.09, 0]], [1.2 * sun, 0.3 * sun]),
    "fast clouds": lambda sun: jf.OnOff(3, 0.5, 0.4, 0.55 * sun),
}

COLD = """
import time, jax, numpy as np, jfluid as jf
source = jf.Source(np.array({}), np.array({}))
queue = jf.FluidQueue(source, 1.1, 3.0)
day = jf.FluidQueue(source, jf.Schedule([16, 8], [1.4, 0.6]), 3.0)
jf.stationary, jax.devices()
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""
FIRST_CALLS = {
    "spells at an end": '[(e := jf.episodes(queue, "empty")).duration.sf(1.0), e.amount.sf(1.0)]',
    "spells above a level": "jf.episodes(queue, 1.0).duration.sf(1.0)",
    "an exit from a band": "jf.first_passage(queue, 2.5, level=1.0, before=0.5).cdf(5.0)",
    "a passage from a law": "jf.first_passage(queue, 0.0, initial=jf.stationary(queue)).cdf(5.0)",
    "an outage's size": 'jf.size_buffer(queue, 0.05, measure="outage", t=24.0)',
    "a schedule's spells": 'jf.episodes(day, "empty").duration.mean()',
    "the law of their length": 'jf.episodes(day, "empty").duration.sf(1.0)',
    "a schedule's outage size": 'jf.size_buffer(day, 0.05, measure="outage", t=24.0)',
    "a schedule's shortfall size": 'jf.size_buffer(day, 0.2, measure="shortfall")',
}


def solar_store(name, buffer=np.inf):
    return jf.FluidQueue(jf.Schedule([1.0] * 24, [DAYS[name](sun) for sun in SUN]), 0.2, buffer)


def spells(name, queue, whole_laws):
    def ask():
        dry = jf.episodes(queue, "empty")
        laws = dry.duration, dry.amount
        return dry.rate, [law.sf(X) if whole_laws else law.mean() for law in laws]

    best, _ = race(3, spells=ask, law=lambda: jf.stationary(queue).sf(X))
    what = f"Spells, {name}: time over the stationary law's"
    report(what, best["spells"] / best["law"], f"{best['spells'] * 1e3:.1f} ms")


def outages(name, queue):
    best, _ = race(
        2,
        day=lambda: jf.size_buffer(queue, 0.01, measure="outage", t=24.0),
        days=lambda: jf.size_buffer(queue, 0.01, measure="outage", t=72.0),
        shortfall=lambda: jf.size_buffer(queue, 0.1, measure="shortfall"),
    )
    for key, hours in ("day", 24), ("days", 72):
        what = f"An outage of {hours} h, {name}: time over a shortfall size's"
        report(what, best[key] / best["shortfall"], f"{best[key]:.1f} s")


if __name__ == "__main__":
    print_machine()
    parts = sys.argv[1:] or ["spells", "outages", "first"]
    if "spells" in parts:
        for states in 5, 50:
            queue = jf.FluidQueue(jf.Source(*random_chain(states)), 1.1, 3.0)
            spells(f"{states} states", queue, whole_laws=True)
        for name in DAYS:
            spells(name, solar_store(name, 3.0), whole_laws=False)
    if "outages" in parts:
        for name in DAYS:
            outages(name, solar_store(name))
        outages("12 states", simulated.solar().queue())
    if "first" in parts:
        unit = import_seconds()
        chain = [array.tolist() for array in random_chain(5)]
        for name, call in FIRST_CALLS.items():
            seconds = float(in_new_process("-c", COLD.format(*chain, call))[1])
            report(f"First call, {name}: imports", seconds / unit, f"{seconds:.1f} s")
