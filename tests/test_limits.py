"""Jobs past a stated limit are refused before they take the memory."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse

import jfluid as jf


def sources(n, buffer=np.inf):
    return jf.FluidQueue(jf.OnOff(n, 0.4, 1.0), 0.32 * n, buffer)


def bursts(capacity, **options):
    queue = jf.FluidQueue(jf.PoissonBursts(1.0, 1.0), capacity)
    return jf.stationary(queue, method=jf.Doubling(**options)).sf(1.0)


JOBS = {
    "a billion sources": lambda: sources(1e9),
    "the matrix of forty superposed": lambda: jf.superpose(*[jf.OnOff(1, 1, 1)] * 40).generator,
    "a trillion copies": lambda: jf.copies(jf.OnOff(1, 1, 1), 10**12),
    "the modes of large classes": lambda: jf.stationary(
        jf.FluidQueue(jf.superpose(jf.OnOff(5000, 1, 1), jf.OnOff(300, 1, 2)), 2700)
    ),
    "a sparse generator": lambda: jf.Source(scipy.sparse.eye(10**5, k=1), np.ones(10**5)),
    "steps": lambda: jf.transient(sources(50), 1e6, method=jf.Recurrence()).sf(1.0),
    "rows": lambda: jf.transient(sources(1000), 100.0, method=jf.Recurrence()).sf(1.0),
    "cells": lambda: jf.transient(sources(500), 350.0, method=jf.Recurrence()).sf(1.0),
    "points": lambda: jf.stationary(sources(2)).sf(np.broadcast_to(1.0, 10**9)),
    "paths": lambda: jf.simulate(sources(2), 1.0, jax.random.key(0), paths=10**10),
    "doubling": lambda: jf.stationary(sources(10_000), method=jf.Doubling()),
    "a finite buffer": lambda: jf.stationary(sources(10_000, 5.0)),
    "a delay": lambda: jf.delay(jf.FluidQueue(sources(2000).source, jf.OnOff(1, 1, 1, 2000))),
    "a passage": lambda: jf.first_passage(sources(10_000), 5.0, initial=0),
    "levels": lambda: jax.jit(lambda c: bursts(c, max_levels=10**6))(2.0),
    "a moment": lambda: jf.stationary(sources(2)).moment(10**9),
    "sensitivities": lambda: jf.sensitivity(sources(2), np.ones(10**5)),
    "a sweep": lambda: jf.sweep(lambda a, b: a + b, {"a": np.ones(10**5), "b": np.ones(10**5)}),
}


@pytest.mark.parametrize("name", JOBS)
def test_refusal_names_the_limit_and_allocates_little(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            JOBS[name]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**27


def test_a_refusal_comes_before_the_chains_equilibrium(monkeypatch):
    monkeypatch.setattr("jfluid.support.limits.MAX_BYTES", 2**16)
    monkeypatch.setattr("jfluid.models.chain._equilibrium", None)
    queue = jf.FluidQueue(jf.superpose(*[jf.OnOff(2, 1, 1)] * 3), 4)
    for ask in (jf.stationary, jf.delay, lambda q: jf.transient(q, 1e6)):
        with pytest.raises(ValueError, match="27 states needs about .* the limit"):
            ask(queue)
