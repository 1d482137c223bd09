"""What a user waits for in a notebook: `python notebook.py [STATES]`.

Fourteen ordinary questions about one small chain are each asked once, in a new process with an
empty cache, and then again in another. The loop over sizes is also given to line-solver.
"""

import json
import sys
import tempfile
import time

import numpy as np
from harness import import_seconds, in_new_process, print_machine, report

STATIONARY_CELLS = 4


def random_chain(states):
    jumps = np.random.default_rng(states).gamma(4, 0.25, (states, states))
    np.fill_diagonal(jumps, 0)
    return jumps - np.diag(jumps.sum(1)), np.linspace(0, 2, states)


def cells(states):
    import jfluid as jf

    source = jf.Source(*random_chain(states))
    queue = jf.FluidQueue(source, 1.3)
    times = [1.0, 10.0, 100.0]

    def summary(law):
        return law.mean(), law.std(), law.isf(1e-3)

    def tail_of_size(size):
        return jf.stationary(jf.FluidQueue(jf.Source(*random_chain(size)), 1.4)).sf(1.0)

    def loss_of_sources(n):
        return jf.stationary(jf.FluidQueue(jf.OnOff(n, 0.3, 1.0), 0.35 * n, 5.0)).loss()

    def tail_at_capacity(capacity):
        return jf.transient(jf.FluidQueue(source, capacity), 10.0).sf(1.0)

    yield "A stationary tail", jf.stationary(queue).sf([1.0, 2.0])
    yield "Its mean, spread and quantile", summary(jf.stationary(queue))
    yield "15 sizes of chain", [tail_of_size(states + more) for more in range(1, 16)]
    yield "The loss for 15 numbers of sources", [loss_of_sources(states + n) for n in range(15)]
    sizes = jf.size_buffer(queue, 1e-6, measure="loss"), jf.size_capacity(source, 2.0, 1e-6)
    yield "A buffer and a capacity", sizes
    yield "Sensitivities", jf.sensitivity(queue, 2.0)
    yield "A transient tail", jf.transient(queue, times, initial=0).sf([0.5, 1.0])
    yield "Its mean, spread and quantile, at t", summary(jf.transient(queue, times, initial=0))
    from_a_level = jf.transient(jf.FluidQueue(source, 1.3, 3.0), times[:2], initial=0, level=1.0)
    yield "A finite buffer, from a level", from_a_level.sf([0.6, 1.5])
    yield "A first passage", jf.first_passage(queue, 1.0).cdf(30.0)
    yield "Sensitivities at t", jf.sensitivity(queue, 1.0, t=10.0)
    capacities = {"capacity": np.linspace(1.1, 1.6, 50)}
    yield "A sweep of 50", jf.sweep(tail_at_capacity, capacities, progress=False)
    slower = jf.transient(jf.FluidQueue(source, 1.1), [3.0, 10.0], initial=jf.stationary(queue))
    yield "A step change", slower.sf(1.0)
    day = jf.Schedule([16, 8], [1.5, 1.0])
    yield "A schedule", jf.stationary(jf.FluidQueue(source, day)).sf(1.0)


def time_cells(states):
    import jax

    import jfluid as jf

    jf.stationary, jax.devices()
    seconds, start = {}, time.perf_counter()
    for name, result in cells(states):
        jax.block_until_ready(result)
        seconds[name] = time.perf_counter() - start
        start = time.perf_counter()
    return seconds


def time_peer(states):
    from line_solver.lib.thirdparty.butools.queues.cfcfs import FluidQueue

    start = time.perf_counter()
    for size in range(states + 1, states + 16):
        generator, rates = random_chain(size)
        matrices = map(np.matrix, (generator, np.diag(rates), 1.4 * np.eye(size)))
        FluidQueue(*matrices, "flDistr", np.ones(1))
    return time.perf_counter() - start


def main(states="5"):
    print_machine()
    units, runs = [import_seconds()], []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            runs.append(json.loads(in_new_process(__file__, "cells", states, cache=cache)[1]))
            units.append(import_seconds())
    unit, (first, second) = np.median(units), runs
    for name in first:
        report(f"{name}: imports", first[name] / unit, f"{second[name] / unit:.2f} the next time")
    stationary = sum(list(first.values())[:STATIONARY_CELLS])
    report("The four stationary cells", stationary / unit, f"an import takes {unit:.2f} s")
    report("All, with an empty cache", sum(first.values()) / unit)
    report("All, in the next process", sum(second.values()) / unit)
    ours, theirs = first["15 sizes of chain"], time_peer(int(states))
    report("15 sizes: time over the peer's", ours / theirs, f"{ours:.2f} s against {theirs:.2f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["cells"]:
        print(json.dumps(time_cells(int(sys.argv[2]))))
    else:
        main(*sys.argv[1:])
