"""Many classes, exactly and by the bound, in imports.

`python classes.py [first] [warm] [million]` runs only those parts.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
from harness import import_seconds, in_new_process, print_machine, race, report

import jfluid as jf

CASES = {
    c["name"]: c for c in json.loads((Path(__file__).parents[2] / "tests/classes.json").read_text())
}
TWENTIES = {"classes": [[20, 0.4, 1.0, 1.0], [20, 0.1, 0.5, 3.0], [20, 0.3, 2.0, 2.0]]}
TWENTIES |= {"capacity": 30.0, "x": [0, 1, 10, 100]}

COLD = """
import json, resource, time, jax, numpy as np, jfluid as jf
jf.stationary, jax.devices()
start = time.perf_counter()
{}
value = np.asarray(value).tolist()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps([time.perf_counter() - start, peak, value]))
"""
EXACT = """
source = jf.superpose(*(jf.OnOff(*numbers) for numbers in {classes}))
value = jf.stationary(jf.FluidQueue(source, {capacity})).sf({x})
"""
BY_THE_BOUND = """
rng = np.random.default_rng(0)
jumps = rng.uniform(0.1, 1, (20, 4, 4)) * (1 - np.eye(4))
ones = map(jf.Source, jumps, rng.uniform(0, 3, (20, 4)))
source = jf.superpose(*(jf.copies(one, 50) for one in ones))
value = jf.size_capacity(source, 50.0, 1e-6, measure="bound")
"""


def cold(name, code, unit):
    seconds, peak, value = json.loads(in_new_process("-c", COLD.format(code))[1])
    report(f"{name}: imports, in a new process", seconds / unit, f"{seconds:.1f} s, {peak:.2f} GB")
    return value


def warm(name, case, unit):
    def tail(queue):
        return jf.stationary(queue).sf(case["x"]).sum()

    source = jf.superpose(*(jf.OnOff(*numbers) for numbers in case["classes"]))
    queue, traced = jf.FluidQueue(source, case["capacity"]), jax.jit(tail)
    best, first = race(
        2,
        plain=lambda: tail(queue),
        gradient=lambda: jax.grad(tail)(queue),
        traced=lambda: traced(queue),
    )
    report(f"{name}: imports, warm", best["plain"] / unit, f"{best['plain']:.2f} s")
    report(f"{name}: the same under jit", best["traced"] / unit, f"compile {first['traced']:.0f} s")
    detail = f"compile {first['gradient']:.0f} s"
    report(f"{name}: gradient's time over value's", best["gradient"] / best["plain"], detail)


if __name__ == "__main__":
    print_machine()
    parts, unit = sys.argv[1:] or ["first", "warm", "million"], import_seconds()
    report("An import, in seconds", unit)
    if "first" in parts:
        cold("Three classes of 20", EXACT.format(**TWENTIES), unit)
        cold("The capacity for 20 classes of 50, by the bound", BY_THE_BOUND, unit)
    if "warm" in parts:
        warm("Three classes of 20", TWENTIES, unit)
        warm("108,171 states", CASES["voice, video and data"], unit)
    if "million" in parts:
        case = CASES["a million states"]
        value = cold("A million states", EXACT.format(**case), unit)
        np.testing.assert_allclose(value, case["values"], case["rtol"])
