"""Stationary laws against line-solver's port of BuTools: speed, and accuracy on hard cases."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
from harness import print_machine, race, report
from line_solver.lib.thirdparty.butools.queues.cfcfs import FluidQueue

import jfluid as jf

LEVELS = np.linspace(0, 5, 32)


def peer(source, capacity, *question):
    generator, rates = np.matrix(source.generator), np.matrix(np.diag(source.rates))
    return FluidQueue(generator, rates, np.matrix(capacity * np.eye(len(rates))), *question)


def dense_source(states):
    rates = np.random.default_rng(0).uniform(0.1, 1, (states, states)) * (1 - np.eye(states))
    return jf.Source(rates, np.linspace(0, 4, states))


def compare(name, source, batch):
    mean = float(jf.FluidQueue(source, 1.0).load())
    capacities = mean / np.linspace(0.6, 0.95, batch)
    few = capacities[:: batch // 8]

    def tail(capacity, source=source):
        return jf.stationary(jf.FluidQueue(source, capacity)).sf(LEVELS)

    sweep = jax.jit(jax.vmap(tail))
    gradient = jax.grad(lambda capacity, source: tail(capacity, source).sum(), (0, 1))
    gradients, values = (jax.jit(jax.vmap(f, (0, None))) for f in (gradient, tail))
    best, first = race(
        peer=lambda: [peer(source, c, "flDistr", LEVELS) for c in few],
        plain=lambda: [tail(c) for c in few],
        sweep=lambda: sweep(capacities),
        values=lambda: values(capacities, source),
        gradients=lambda: gradients(capacities, source),
    )
    theirs = 1 - np.ravel(peer(source, few[-1], "flDistr", LEVELS))
    np.testing.assert_allclose(tail(few[-1]), theirs, atol=1e-7)
    each, per_model = best["peer"] / len(few), best["sweep"] / batch
    detail = (
        f"{per_model * 1e6:,.1f} µs against {each * 1e3:.1f} ms; compile {first['sweep']:.0f} s"
    )
    report(f"Stationary, {name}: sweep's speed over peer's", each / per_model, detail)
    report(f"Stationary, {name}: plain call's speed over peer's", best["peer"] / best["plain"])
    report(f"Stationary, {name}: gradient's time over value's", best["gradients"] / best["values"])


def accuracy():
    print(f"\n{'Worst relative error':34}{'jfluid':>10}{'peer':>10}")
    for case in json.loads((Path(__file__).parents[2] / "tests" / "cases.json").read_text()):
        is_hard = case["group"] == "stationary_hard" and case["quantity"] == "sf"
        if not is_hard or "buffer" in case or case["name"] == "net rate 1e-12":
            continue
        arguments = dict(case["source"])
        kind, as_matrix = arguments.pop("kind"), arguments.pop("as_matrix", False)
        source = (jf.OnOff if kind == "on_off" else jf.Source)(**arguments)
        source = jf.Source(source.generator, source.rates) if as_matrix else source
        x = np.array(case["x"], float)
        ours = jf.stationary(jf.FluidQueue(source, case["capacity"])).sf(x)
        with warnings.catch_warnings(action="ignore"):
            try:
                theirs = 1 - np.ravel(peer(source, case["capacity"], "flDistr", x))
            except Exception:
                theirs = np.nan
        errors = (np.max(abs(np.asarray(sf) / case["values"] - 1)) for sf in (ours, theirs))
        print(f"{case['name']:34}" + "".join(f"{error:10.0e}" for error in errors))


if __name__ == "__main__":
    print_machine()
    compare("Source, 3 states", dense_source(3), 4096)
    compare("Source, 11 states", dense_source(11), 1024)
    compare("Source, 51 states", dense_source(51), 64)
    compare("OnOff, 50 sources", jf.OnOff(50, 0.4, 1.0), 1024)
    accuracy()
