"""What XLA's GPU back end makes of a sweep of each solver, with no GPU at hand.

Each is compiled for an A100, and never run. The kernels that it would launch one after another are
counted from the program: a loop of known length by that length, and any other loop as n.
"""

import collections
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies
from sweeps import LEVELS, queue_of

import jfluid as jf

MODELS, SOURCES, T = 4096, 8, 12.0

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" device_description_str: "A100"
"""


def transient(is_matrix, method=None, buffer=np.inf):
    def tail(*point):
        queue = queue_of(is_matrix, SOURCES, *point, buffer)
        return jf.transient(queue, T, initial=0, method=method).sf(LEVELS)

    return tail


def stationary(is_matrix, buffer=np.inf):
    return lambda *p: jf.stationary(queue_of(is_matrix, SOURCES, *p, buffer)).sf(LEVELS)


def scheduled(turn_on, capacity):
    day = jf.Schedule([16, 8], [jf.OnOff(SOURCES, 0.2, 1.0), jf.OnOff(SOURCES, turn_on, 1.0)])
    return jf.stationary(jf.FluidQueue(day, capacity)).sf(LEVELS)


SWEEPS = {
    "Transient, Source": transient(True),
    "Transient, OnOff": transient(False),
    "Recurrence()": transient(True, jf.Recurrence()),
    "Transform(), Source": transient(True, jf.Transform()),
    "Transient, finite buffer": transient(True, buffer=12.0),
    "First passage": lambda *p: jf.first_passage(queue_of(True, SOURCES, *p), 5.0).cdf(T),
    "Stationary, Source": stationary(True),
    "Stationary, OnOff": stationary(False),
    "Stationary, finite buffer": stationary(True, 12.0),
    "Stationary, schedule": scheduled,
}


def launches(text):
    """The kernels in a row, by the number of loops of unknown length that they lie in."""
    bodies = dict(re.findall(r"^((?:ENTRY )?%\S+) .*\{\n((?:.+\n)*?)\}", text, re.M))

    def count(name):
        total = collections.Counter()
        for line in bodies[name].splitlines():
            inner = bodies.keys() & re.findall(r"%[\w.-]+", line)
            if " while(" in line:
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                for depth, n in sum(map(count, inner), collections.Counter()).items():
                    total[depth + (not turns)] += n * int(turns[1] if turns else 1)
            elif re.search(r" (conditional|call)\(", line):
                total += sum(map(count, inner), collections.Counter())
            elif re.search(r" (fusion|custom-call|copy)\(", line):
                total[0] += 1
        return total

    return count(next(name for name in bodies if name.startswith("ENTRY")))


def check(name, f, device):
    shape = jax.ShapeDtypeStruct(
        (MODELS,), float, sharding=jax.sharding.SingleDeviceSharding(device)
    )
    program = jax.jit(jax.vmap(f)).lower(shape, shape).compile()
    text, memory = program.as_text(), program.memory_analysis().temp_size_in_bytes / 1e9
    kernels, steps = len(re.findall(r" (fusion|custom-call)\(", text)), launches(text)
    in_a_row = " + ".join(f"{steps[d]:,}" + f" n^{d}" * (d > 0) for d in sorted(steps))
    print(f"{name:<40}{memory:>7.2f}{kernels:>9,}   {in_a_row.replace('n^1', 'n')}", flush=True)


if __name__ == "__main__":
    jax.devices()
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    print(f"{MODELS:,} models of {SOURCES} sources at t = {T:g}, JAX {jax.__version__}")
    print(f"{'':<40}{'GB':>7}{'Kernels':>9}   In a row, where n is a loop of unknown length")
    for name, f in SWEEPS.items():
        if re.search(" ".join(sys.argv[1:]), name):
            check(name, f, topology.devices[0])
            gradient = jax.value_and_grad(lambda *p, f=f: f(*p).sum(), (0, 1))
            check(f"{name}: gradient", gradient, topology.devices[0])
