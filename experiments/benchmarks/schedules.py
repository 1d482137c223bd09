"""A solar day, week and year, beside an exact simulator in plain C.

`python schedules.py [day] [week] [year]` runs only those parts.
"""

import resource
import sys
import time

import jax
import numpy as np
import simulated
from harness import print_machine, race, report

import jfluid as jf

LEVELS = np.linspace(0, 10, 16, endpoint=False)


def tail(queue):
    return jf.stationary(queue).sf(LEVELS)


def day():
    cycle = simulated.solar()
    queue, traced = cycle.queue(), jax.jit(tail)
    gradient = jax.jit(jax.value_and_grad(lambda queue: tail(queue).sum()))
    best, first = race(
        3,
        c=lambda: simulated.simulate(cycle, LEVELS, 10**6),
        plain=lambda: tail(queue),
        traced=lambda: traced(queue),
        gradient=lambda: gradient(queue),
    )
    sampled = simulated.simulate(cycle, LEVELS, 10**6)[0][0]
    for name, value in ("plain", tail(queue)), ("traced", traced(queue)):
        np.testing.assert_allclose(value, sampled, rtol=1e-2)
        detail = f"{best[name]:.2f} s against {best['c']:.2f} s; compile {first[name]:.0f} s"
        report(f"A day, {name}: speed over a million simulated", best["c"] / best[name], detail)
    detail = f"compile {first['gradient']:.0f} s"
    report("A day: gradient's time over value's", best["gradient"] / best["traced"], detail)
    errors = jf.stationary(queue).error(LEVELS) / tail(queue)
    report("A day: largest relative error, by its own estimate", float(errors.max()))


def week():
    queues = {"day": simulated.solar().queue(), "week": simulated.solar(7).queue()}
    for name, f in ("plain", tail), ("traced", jax.jit(tail)):
        best, first = race(2, **{k: lambda f=f, q=q: f(q) for k, q in queues.items()})
        assert np.isfinite(f(queues["week"])).all()
        detail = f"compile {first['week']:.0f} s against {first['day']:.0f} s"
        report(f"A week over a day, {name}", best["week"] / best["day"], detail)


def year():
    """Run it alone, for its memory."""
    queue, start = simulated.solar(365).queue(), time.perf_counter()
    compiled = jax.jit(tail).lower(queue).compile()
    seconds = time.perf_counter() - start
    assert np.isfinite(compiled(queue)).all()
    detail = f"{time.perf_counter() - start - seconds:.0f} s; compile {seconds:.0f} s"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report("A year of hours: GB at the process's peak", peak, detail)


if __name__ == "__main__":
    print_machine()
    for part in (year, day, week):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
