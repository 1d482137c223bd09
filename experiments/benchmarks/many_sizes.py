"""Memory and memory maps over many sizes of model in one process, on Linux.

`python many_sizes.py [stationary] [compiled]`. The first asks for a tail and a loss of 1,000 sizes.
The second asks 150 sizes what has to be compiled for each.
"""

import resource
import sys
import time
from pathlib import Path

import jax
from harness import print_machine, report

import jfluid as jf


def stationary(n):
    """Up to 1,000 sources for the tail. The loss costs the cube of that, so it stops at 150."""
    tail = jf.stationary(jf.FluidQueue(jf.OnOff(n, 0.3, 1.0), 0.3 * n)).sf(1.0)
    few = 1 + n % 150
    return tail, jf.stationary(jf.FluidQueue(jf.OnOff(few, 0.3, 1.0), 0.3 * few, 5.0)).loss()


def compiled(n):
    def tail(capacity):
        return jf.stationary(jf.FluidQueue(jf.OnOff(n, 0.3, 1.0), capacity)).sf(1.0)

    return jax.grad(tail)(0.3 * n), jax.vmap(tail)(jax.numpy.array([0.3, 0.4]) * n)


def run(question, sizes):
    start, most_maps = time.perf_counter(), 0
    for n in range(1, sizes + 1):
        question(n)
        most_maps = max(most_maps, Path("/proc/self/maps").read_bytes().count(b"\n"))
        if n % (sizes // 5) == 0:
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            detail = f"{most_maps:,} maps at most; {time.perf_counter() - start:.0f} s"
            report(f"{question.__name__}, {n:,} sizes: peak GB", memory, detail)


if __name__ == "__main__":
    print_machine()
    for question, sizes in (stationary, 1000), (compiled, 150):
        if question.__name__ in (sys.argv[1:] or [question.__name__]):
            run(question, sizes)
