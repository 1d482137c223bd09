"""How well fitted models give a trace's queueing: `python traces.py FILE[:COLUMN[:BIN]]...`.

The figure is the median, over the traces, the loads 0.5, 0.7 and 0.9 and the quantiles 0.9 and
0.99, of the factor between a predicted content and the replayed one.
"""

import dataclasses
import sys
import warnings

import jax
import numpy as np

import jfluid as jf

LOADS, TAILS = (0.5, 0.7, 0.9), np.array([0.1, 0.01])


def replayed(trace, capacities):
    return np.array([np.quantile(jf.replay(trace, c), 1 - TAILS) for c in capacities])


def modelled(source, capacities):
    return np.array([jf.stationary(jf.FluidQueue(source, c)).isf(TAILS) for c in capacities])


def factors(predicted, seen):
    """Two empty buffers agree, so they say nothing and are left out."""
    either = (predicted > 0) | (seen > 0)
    with np.errstate(divide="ignore"):
        return np.exp(abs(np.log(predicted[either] / seen[either])))


def measure(trace):
    """Each half is brought to the same load, as a planner would set the capacity from it."""
    halves = [
        dataclasses.replace(trace, rates=half / half.mean())
        for half in np.array_split(trace.rates, 2)
    ]
    own, unit = trace.rates.mean() / np.array(LOADS), 1 / np.array(LOADS)
    seen, later = replayed(trace, own), replayed(halves[1], unit)
    return {
        "counted": factors(modelled(jf.fit(trace, refine=False), own), seen),
        "fitted": factors(modelled(jf.fit(trace), own), seen),
        "other half": factors(modelled(jf.fit(halves[0]), unit), later),
        "plain replay": factors(replayed(halves[0], unit), later),
    }


def known_sources():
    """The buffer for 1e-6 from a fit to a million simulated intervals, over the true one."""
    slow, fast = jf.OnOff(1, 0.01, 0.02, 2.0), jf.OnOff(3, 0.5, 1.0)
    three = jf.Source([[0, 0.1, 0.02], [0.2, 0, 0.1], [0.3, 0.3, 0]], [0.5, 2, 6])
    sources = {
        "5 on-off": (jf.OnOff(5, 0.4, 1.0), 0.2),
        "20 on-off": (jf.OnOff(20, 0.4, 1.0), 0.5),
        "three states": (three, 1.0),
        "slow and fast": (jf.superpose(slow, fast), 1.0),
    }
    for name, (source, dt) in sources.items():
        times = dt * np.arange(1_000_001)
        totals = jf.simulate(jf.FluidQueue(source, 0.0), times, jax.random.key(0), paths=1)
        fitted = jf.fit(jf.read_trace(np.diff(totals[:, 0]), dt=dt))
        capacities = jf.FluidQueue(source, 1.0).load() / np.array([0.6, 0.8])
        ratios = [
            jf.size_buffer(jf.FluidQueue(fitted, c), 1e-6)
            / jf.size_buffer(jf.FluidQueue(source, c), 1e-6)
            for c in capacities
        ]
        print(
            f"{name:16} buffer over the true one at loads 0.6 and 0.8:",
            np.round(ratios, 2),
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.FitWarning)
    results = []
    for argument in sys.argv[1:]:
        path, column, width = (*argument.split(":"), "", "")[:3]
        results.append(measure(jf.read_trace(path, column or None, bin=float(width or 0) or None)))
        print(
            argument, {k: round(float(np.median(v)), 2) for k, v in results[-1].items()}, flush=True
        )
    for name in results[0] if results else ():
        print(f"{name:14}{np.median(np.concatenate([r[name] for r in results])):6.2f}")
    if not results:
        known_sources()
