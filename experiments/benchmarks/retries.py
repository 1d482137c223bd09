"""A case for each retry, in which it meets the tolerance that the step before it missed."""

import math
import sys

import numpy as np

import jfluid as jf
from jfluid.solve.run import Query

PATIENT = jf.Transform(retry_seconds=math.inf)
WEATHER = jf.Source([[0, 0.05, 0.02], [0.08, 0, 0.01], [0.1, 0.1, 0]], [0, 1.7, 0.6])
SLOW_WEATHER = jf.FluidQueue(WEATHER, jf.Schedule([16, 8], [1.0, 0.4]), 6.0)


def stiff(rate, leaving, rates=(0, 3, 2)):
    return jf.Source([[0, rate, 0], [rate, 0, 1], [leaving, 0, 0]], rates)


# The name of the solver that wins, the law, and the levels.
QUICK = {
    "slabs": lambda: (jf.transient(jf.FluidQueue(stiff(1e8, 0.5), 1.9), 50.0, initial=0), [0.5, 2]),
    "recurrence": lambda: (
        jf.transient(jf.FluidQueue(stiff(300, 0.5, [0, 2, 3]), 1.9), 5.0, initial=0),
        [5.5 - 1e-6],
    ),
    "Riccati": lambda: (
        jf.transient(jf.FluidQueue(jf.OnOff(50, 1 / 74, 1), 0.8), 10.0, initial=0, method=PATIENT),
        [0.0, 5.0],
    ),
    "point by point": lambda: (
        jf.transient(jf.FluidQueue(stiff(1.0, 0.5), 1.9), 5.0, initial=0, level=1.0),
        [6.5 - 1e-6],
    ),
}
SLOW = {
    "(continued fractions)": lambda: (
        jf.transient(jf.FluidQueue(jf.OnOff(200, 0.4, 1.0), 62.0), 8.0, initial=120, level=3.0),
        [20.0],
    ),
    "exact shifts": lambda: (jf.first_passage(SLOW_WEATHER, 0.0, level=3.0), [8.0]),
}


def tried(law, x):
    """The solvers that were asked, in order, and whether the result meets the tolerance."""
    run = law._run
    log = run.new_log()
    estimate = run.ask(Query("sf", (np.array([x]),)), np.ones(1, bool), log)
    return [step.solver.name for step, _ in log.asked], bool(run.tolerance.is_met(*estimate).all())


if __name__ == "__main__":
    for winner, case in (QUICK | SLOW).items():
        if all(word in winner for word in sys.argv[1:]):
            names, is_met = tried(*case())
            print(", then ".join(names), "meets it" if is_met else "misses", flush=True)
