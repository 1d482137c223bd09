"""How time and memory grow when one size is ten times as large: `python growth.py [JOB...]`.

Each job is compiled with its capacity traced, so that nothing is pruned and the algorithm's own
growth shows. Memory is the compiled program's scratch space and results.
"""

import sys

import jax
import numpy as np
from harness import print_machine, race

import jfluid as jf


def dense(states):
    jumps = np.random.default_rng(0).uniform(0.1, 1, (states, states)) * (1 - np.eye(states))
    return jf.Source(jumps / jumps.sum(1).max(), np.linspace(0, 4, states))


def on_off(states):
    return jf.OnOff(states, 1.0, 1.0, 4 / states)


def birth_death(states):
    return jf.BirthDeath(0.5, 1.0, lambda i: 1 + min(i, 2), size=states)


def long_run(buffer):
    return lambda source, capacity, t: jf.stationary(jf.FluidQueue(source, capacity, buffer))


def by(method):
    return lambda source, capacity, t: jf.transient(
        jf.FluidQueue(source, capacity), t, initial=0, method=method
    )


# The source, the law, the smaller sizes, and the growth in time that the algorithm must have.
JOBS = {
    "Doubling": (dense, long_run(np.inf), {"states": 24, "levels": 256, "batch": 16}, 1000),
    "Finite buffer": (dense, long_run(5.0), {"states": 16, "levels": 64, "batch": 8}, 1000),
    "Closed form": (on_off, long_run(np.inf), {"states": 300, "levels": 256, "batch": 8}, 100),
    "Recurrence": (
        dense,
        by(jf.Recurrence()),
        {"states": 4, "levels": 64, "times": 2, "batch": 2, "t": 50},
        1000,  # a dense P, and a triangle for each state
    ),
    "Transform": (
        dense,
        by(jf.Transform()),
        {"states": 6, "levels": 64, "times": 2, "batch": 2, "t": 500},
        1000,
    ),
    "Modes": (on_off, by(jf.Transform()), {"states": 24, "levels": 16, "t": 500}, 100),
    "Fractions": (birth_death, by(jf.Transform()), {"states": 300, "levels": 2, "t": 500}, 10),
}


def compiled(make, law, states, levels, times=1, batch=1, t=1.0):
    source, x, t = make(states), np.linspace(0, 4, levels), t * np.linspace(1, 0.9, times)
    capacities = np.linspace(2.1, 2.3, batch)
    program = jax.jit(jax.vmap(lambda c: law(source, c, t).sf(x))).lower(capacities).compile()
    assert np.isfinite(program(capacities)).all()
    memory = program.memory_analysis()
    return lambda: program(capacities), memory.temp_size_in_bytes + memory.output_size_in_bytes


if __name__ == "__main__":
    print_machine()
    print(f"{'':15}{'size':>8}{'from':>6}{'time':>9}{'memory':>9}{'its algorithm':>15}")
    for name in sys.argv[1:] or JOBS:
        make, law, sizes, by_states = JOBS[name]
        small, small_memory = compiled(make, law, **sizes)
        for size, value in sizes.items():
            large, large_memory = compiled(make, law, **sizes | {size: 10 * value})
            best, _ = race(rounds=2, small=small, large=large)
            must = {"states": by_states, "t": 100 if name == "Recurrence" else 1}.get(size, 10)
            ratios = f"{best['large'] / best['small']:9.1f}{large_memory / small_memory:9.1f}"
            print(f"{name:15}{size:>8}{value:6}{ratios}{must:15}", flush=True)
