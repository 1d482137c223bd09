"""`Transform()` on figure 7 of Sericola (1998), against the recurrence in plain C."""

import jax
import numpy as np
import plain_c
from harness import print_machine, race, report

import jfluid as jf

TIMES = np.array([10.0, 20, 50, 80, 100, 150, 200])


def tail(queue, t):
    return jf.transient(queue, t, initial=0, method=jf.Transform()).sf(plain_c.LEVELS)


def compare(name, queue):
    gradient = jax.grad(lambda queue: tail(queue, TIMES).sum())
    short, long = (plain_c.steps(50 * t, 1e-12) for t in TIMES[[0, -1]])
    in_c = plain_c.solver(queue, 10.0, short)
    best, first = race(
        rounds=2,
        c=in_c,
        value=lambda: tail(queue, TIMES),
        gradient=lambda: gradient(queue),
        early=lambda: tail(queue, 100.0),
        late=lambda: tail(queue, 1e6),
    )
    np.testing.assert_allclose(tail(queue, TIMES)[0], in_c(), rtol=1e-6)
    scaled = best["c"] * (long / short) ** 2  # C at t = 200, from t = 10 by the square of the steps
    detail = f"{best['value']:.2f} s against {scaled:.0f} s; compile {first['value']:.0f} s"
    report(f"Transform, {name}: speed over C's", scaled / best["value"], detail)
    report(f"Transform, {name}: time at t = 1e6 over t = 100", best["late"] / best["early"])
    report(f"Transform, {name}: gradient's time over value's", best["gradient"] / best["value"])


if __name__ == "__main__":
    print_machine()
    queue = plain_c.multiplexer(50)
    compare("OnOff", queue)
    matrix = jf.Source(queue.source.generator, queue.source.rates)
    compare("Source", jf.FluidQueue(matrix, queue.capacity))
