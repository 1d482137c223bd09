"""`Recurrence()` against Theorem 1 in plain C, and its gradient against its value."""

import resource

import jax
import numpy as np
import plain_c
from harness import print_machine, race, report

import jfluid as jf

RECURRENCE = jf.Recurrence()


def compare(n, t):
    queue = plain_c.multiplexer(n)

    def tail(queue, method=RECURRENCE):
        return jf.transient(queue, t, initial=0, method=method).sf(plain_c.LEVELS)

    # The C code is told in advance how few steps the relative tolerance allows.
    exact = plain_c.solver(queue, t, plain_c.steps(n * t, 1e-18))()
    steps = plain_c.steps(n * t, 1e-6 * exact.min())
    gradient = jax.grad(lambda queue: tail(queue).sum())
    best, first = race(
        c=plain_c.solver(queue, t, steps),
        value=lambda: tail(queue),
        grad=lambda: gradient(queue),
        default=lambda: tail(queue, None),
    )
    np.testing.assert_allclose([tail(queue), tail(queue, None)], [exact, exact], rtol=1e-6)
    per_cell = best["c"] / (n * (n + 1) * steps**2 / 2) * 1e9
    name = f"{n} sources, t = {t:g}"
    report(
        f"Recurrence, {name}: speed over C's",
        best["c"] / best["value"],
        f"{best['value']:.3f} s, compile {first['value']:.0f} s; C {per_cell:.1f} ns a cell",
    )
    report(
        f"Recurrence, {name}: gradient's time over value's",
        best["grad"] / best["value"],
        f"compile {first['grad']:.0f} s",
    )
    detail = f"{best['default']:.3f} s, compile {first['default']:.0f} s"
    report(f"method=None, {name}: speed over C's", best["c"] / best["default"], detail)


if __name__ == "__main__":
    print_machine()
    compare(10, 100.0)
    compare(50, 10.0)
    report(
        "Recurrence: peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    )
