"""Regimes, noise and priorities beside line-solver: speed, and accuracy on the reference cases."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from harness import print_machine, race, report
from line_solver.api.mam import mfq

import jfluid as jf

sys.path.append(str(Path(__file__).parents[2]))
from experiments import reference

LEVELS, THRESHOLDS, BUFFER = np.linspace(0.01, 5.9, 32), np.array([1.0, 3.0]), 6.0
SPEEDS = np.array([0.9, 1.1, 1.4])  # of the server, in each regime
FAR = 400.0  # the peer needs a finite buffer, and in the reference cases this one is never full


def chain(states):
    jumps = np.random.default_rng(0).uniform(0.1, 1, (states, states)) * (1 - np.eye(states))
    return jumps - np.diag(jumps.sum(1)), np.linspace(0, 4, states)


def by_regimes(generators, net, edges, x, at_zero=None):
    ends = [generators[0] if at_zero is None else at_zero, *generators]
    # Its rates on an edge must be 0 for the states that stay there.
    below, above = np.vstack([np.ones_like(net[0]), net]), np.vstack([net, -np.ones_like(net[0])])
    staying = np.where((below >= 0) & (above <= 0), 0, np.vstack([net[0], net]))
    cdf = mfq.mfq_multiregime(list(generators), list(net), ends, list(staying), edges, [], x)[3]
    return 1 - np.sum(cdf, 1)


def by_noise(generators, net, variance, edges, x, at_zero=None):
    ends = [generators[0] if at_zero is None else at_zero, *generators]
    noise = [np.diag(variance)] * len(net)
    solved = mfq.mfq_ld_solve(list(generators), [np.diag(r) for r in net], noise, edges, Qt=ends)
    return 1 - np.sum(mfq.mfq_ld_distr(*solved, edges, "cdfm", x), 1)


def by_classes(generator, rates, capacity, k, question, x):
    """Its last class is the highest."""
    found = mfq.mfq_prio_queue(
        generator, rates[::-1], capacity, question, x, classes=[len(rates) - k]
    )
    return 1 - np.ravel(found)


def compare(name, source, ours, theirs, batch, few, atol=1e-7):
    capacities = float(jf.FluidQueue(source, 1.0).load()) / np.linspace(0.6, 0.95, batch)
    some, sweep = capacities[:: batch // few], jax.jit(jax.vmap(ours))
    best, first = race(
        3,
        peer=lambda: [theirs(c) for c in some],
        plain=lambda: [ours(c) for c in some],
        sweep=lambda: sweep(capacities),
    )
    np.testing.assert_allclose(sweep(capacities)[0], theirs(capacities[0]), atol=atol)
    each, per_model = best["peer"] / few, best["sweep"] / batch
    detail = (
        f"{per_model * 1e6:,.0f} µs against {each * 1e3:.1f} ms; compile {first['sweep']:.0f} s"
    )
    report(f"{name}: sweep's speed over peer's", each / per_model, detail)
    report(f"{name}: plain call's speed over peer's", best["peer"] / best["plain"])


def regimes(states, batch):
    generator, rates = chain(states)
    source = jf.Source(generator, rates)
    compare(
        f"Three regimes, {states} states",
        source,
        lambda c: jf.stationary(
            jf.FluidQueue(source, jf.Regimes(THRESHOLDS, c * SPEEDS), BUFFER)
        ).sf(LEVELS),
        lambda c: by_regimes(
            [generator] * 3, rates - c * SPEEDS[:, None], [*THRESHOLDS, BUFFER], LEVELS
        ),
        batch,
        8,
    )


def noise():
    (generator, rates), variance = chain(3), np.array([0.5, 1.0, 0.25])
    source = jf.Source(generator, rates)
    compare(
        "Noise, 3 states",
        source,
        lambda c: jf.stationary(jf.FluidQueue(source, c, BUFFER, variance)).sf(LEVELS),
        lambda c: by_noise([generator], rates[None] - c, variance, [BUFFER], LEVELS),
        1024,
        8,
    )


def low_class():
    generator, high = chain(3)
    rates = np.array([high, [1.0, 0.5, 0.25]])
    sources = [jf.Source(generator, r) for r in rates]
    for of, question in (("content", "flDistr"), ("delay", "stDistr")):
        compare(
            f"A low class's {of}, 3 states",
            jf.Source(generator, rates.sum(0)),
            lambda c, of=of: jf.priority(sources, c, of=of, same_chain=True)[1].sf(LEVELS),
            lambda c, question=question: by_classes(generator, rates, c, 1, question, LEVELS),
            32,
            1,
            atol=1e-2,
        )


def peer_answer(case):
    numbers, x = reference.numbers_of(case), np.array(case["x"], float)
    generators, net = numbers["generators"], numbers["rates"] - numbers["capacities"][:, None]
    if "class" in case:
        question = "stDistr" if case["quantity"] == "delay_sf" else "flDistr"
        x = np.maximum(x, 1e-9)  # it has no answer at 0
        return by_classes(
            generators[0], numbers["class_rates"], case["capacities"][0], case["class"], question, x
        )
    edges = [*case["thresholds"], case.get("buffer", max([0, *case["thresholds"]]) + FAR)]
    if "variances" in case:
        return by_noise(
            generators, net, numbers["variances"], edges, x, numbers.get("empty_generator")
        )
    return by_regimes(generators, net, edges, x, numbers.get("empty_generator"))


def accuracy():
    print(f"\n{'Worst relative error':44}{'jfluid':>10}{'peer':>10}{'above 1e-6':>12}")
    for case in reference.CASES:
        # The peer had not returned from that one after three minutes.
        if case["quantity"].endswith("sf") and case["name"] != "high class exactly fills the link":
            truth = np.array(case["values"])
            ours = abs(np.asarray(reference.answer(case, reference.numbers_of(case))) / truth - 1)
            with warnings.catch_warnings(action="ignore"):
                try:
                    theirs = abs(peer_answer(case) / truth - 1)
                except Exception:
                    theirs = np.nan * truth
            errors = ours.max(), theirs.max(), theirs[truth > 1e-6].max()
            print(f"{case['name']:44}" + "".join(f"{e:10.0e}" for e in errors), flush=True)


if __name__ == "__main__":
    print_machine()
    parts = {"regimes": lambda: (regimes(3, 1024), regimes(11, 256)), "noise": noise}
    for name, part in (parts | {"classes": low_class, "accuracy": accuracy}).items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            part()
