"""`jf.sweep` on all cores against one. Each runs in its own process, which is pinned to them."""

import os
import subprocess
import sys
import tempfile

from harness import print_machine, report

SCRIPT = """
import os, time
os.sched_setaffinity(0, {cores})
import numpy as np, jfluid as jf
from jfluid.planning.checkpoint import Checkpoint

def tail(turn_on, load):
    source = jf.OnOff({n}, turn_on, 1.0)
    queue = jf.FluidQueue(jf.Source(source.generator, source.rates), load * {n})
    return jf.transient(queue, {t}, initial=0).sf(np.linspace(0, 10, 16))

# The checkpoint's first entry marks the end of the compilation.
marks = []
Checkpoint.add = lambda self, first, rows: marks.append((time.perf_counter(), first + len(rows)))
axes = dict(turn_on=np.linspace(0.4, 0.5, {side}), load=np.linspace(0.42, 0.47, {side}))
jf.sweep(tail, axes, progress=False, checkpoint={path!r})
(start, before), (end, after) = marks[len(os.sched_getaffinity(0)) - 1], marks[-1]
print((end - start) / (after - before))
"""


def seconds_each(cores, **model):
    with tempfile.TemporaryDirectory() as folder:
        code = SCRIPT.format(cores=cores, path=os.path.join(folder, "sweep"), **model)
        return float(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    print_machine()
    cores = sorted(os.sched_getaffinity(0))
    for n, t, side in (2, 2.0, 256), (10, 100.0, 32):
        one, many = (seconds_each(some, n=n, t=t, side=side) for some in (cores[:1], cores))
        detail = f"{1e3 * many:.3g} ms against {1e3 * one:.3g} ms"
        report(f"Sweep of Source ({n}, {t:g}): speed on {len(cores)} cores", one / many, detail)
