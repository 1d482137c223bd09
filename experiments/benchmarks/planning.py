"""A sweep against a bare jitted vmap, and sizing against root finding around line-solver."""

import resource
import time

import jax
import numpy as np
import scipy.optimize
from harness import print_machine, race, report
from stationary import dense_source, peer

import jfluid as jf


def sweeps():
    source = dense_source(11)

    def tail(capacity, x):
        return jf.stationary(jf.FluidQueue(source, capacity)).sf(x)

    def sweep(side):
        axes = {"capacity": np.linspace(2.2, 3.5, side), "x": np.linspace(0, 5, 1000)}
        start = time.perf_counter()
        jf.sweep(tail, axes, progress=False)
        return time.perf_counter() - start

    # The same chunks that the sweep makes, from all over its grid.
    bare, x = jax.jit(jax.vmap(tail)), np.resize(np.linspace(0, 5, 1000), 1024)
    chunks = [np.full(1024, c) for c in np.linspace(2.2, 3.5, 32)]
    before = race(3, bare=lambda: [bare(c, x) for c in chunks])[0]["bare"]
    small, large = sweep(100), sweep(1000)
    after = race(3, bare=lambda: [bare(c, x) for c in chunks])[0]["bare"]
    each = (before + after) / 2 / 32 / 1024
    report(
        "Sweep, a million points: rate over a bare vmap's",
        each * 1e6 / large,
        f"{large:.0f} s in all",
    )
    report("Sweep: time for ten times the points", large / small)
    report("Sweep: peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def sizing():
    source, buffer, targets = jf.OnOff(50, 0.4, 1.0), 5.0, np.geomspace(1e-9, 1e-2, 1000)

    def by_peer(target):
        def excess(capacity):
            return 1 - np.ravel(peer(source, capacity, "flDistr", np.array([buffer])))[0] - target

        return scipy.optimize.brentq(excess, 14.4, 30.5, rtol=1e-6)

    ours = jax.jit(jax.vmap(lambda target: jf.size_capacity(source, buffer, target)))
    few = targets[200::200]
    best, first = race(3, ours=lambda: ours(targets), peer=lambda: [by_peer(p) for p in few])
    np.testing.assert_allclose(ours(targets)[800], by_peer(targets[800]), rtol=1e-5)
    each, per_target = best["peer"] / len(few), best["ours"] / len(targets)
    detail = f"{per_target * 1e3:.2f} ms against {each * 1e3:.0f} ms; compile {first['ours']:.0f} s"
    report("Sizing 50 sources: speed over brentq's around the peer", each / per_target, detail)


if __name__ == "__main__":
    print_machine()
    sweeps()
    sizing()
