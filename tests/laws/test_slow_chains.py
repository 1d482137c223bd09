"""Schedules whose chain seldom jumps. Their laws have atoms, and are moved by exact shifts."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import jfluid as jf
from experiments.benchmarks import simulated
from experiments.campaigns import schedule_campaign
from jfluid.solve import catalogue
from jfluid.solve.setup import grid, shifts
from tests import oracles

DURATIONS = [9.0, 8.0, 7.0]
LEVELS = np.array([0, 0.73, 2.11, 4.37])


def is_shifted(law):
    return shifts.declines(law._run.facts()) is None


def slow_source(seed):
    rng = np.random.default_rng(seed)
    jumps = rng.uniform(0.005, 0.03, (4, 4)) * (1 - np.eye(4))
    return jf.Source(jumps, 0.5 * (np.arange(4) + rng.uniform(0.1, 0.9, 4)))


def constant(source, capacity=1.0, buffer=6.0):
    return jf.FluidQueue(jf.Schedule(DURATIONS, [source] * 3), capacity, buffer)


@settings(max_examples=4)
@given(oracles.seeds)
def test_a_constant_schedule_has_the_plain_law(seed):
    source = slow_source(seed)
    law = jf.stationary(constant(source))
    exact = jf.stationary(jf.FluidQueue(source, 1.0, 6.0))
    assert is_shifted(law)
    assert (np.abs(law.sf(LEVELS) - exact.sf(LEVELS)) <= law.error(LEVELS)).all()


@pytest.mark.slow
def test_a_transient_of_a_constant_schedule():
    source = slow_source(0)
    queues = constant(source), jf.FluidQueue(source, 1.0, 6.0)
    law, exact = (jf.transient(queue, [31.0, 200.0], initial=1, level=3.0) for queue in queues)
    assert is_shifted(law)
    assert_allclose(law.sf(LEVELS), exact.sf(LEVELS), 1e-3)


@pytest.mark.slow
def test_a_passage_next_to_an_atom_is_retried_by_shifts(monkeypatch):
    """With no jump, the content gets from 3 down to 1 at the time 2."""
    monkeypatch.setattr(grid, "_MOST_CELLS", 64)
    source = jf.Source([[0, 0.05, 0.02], [0.08, 0, 0.01], [0.1, 0.1, 0]], [0, 1.7, 0.6])
    queues = constant(source), jf.FluidQueue(source, 1.0, 6.0)
    law, exact = (jf.first_passage(queue, 1.0, level=3.0, before=5.0) for queue in queues)
    t = np.array([2.2, 5.3, 400.0])
    assert_allclose(law.cdf(t), exact.cdf(t), 1e-3)
    assert catalogue.PASSAGE_BY_SHIFTS in law._run.built_later


@pytest.mark.slow
@pytest.mark.parametrize("days", [1, 7])
def test_slow_weather_meets_the_tolerance_and_follows_a_simulation(days):
    cycle = simulated.slow_weather(days)
    sampled = simulated.simulate(cycle, LEVELS, 20_000 // days, 21)[0][1:]
    spread = sampled.std(0, ddof=1) / np.sqrt(len(sampled))
    tail = jf.stationary(cycle.queue()).sf(LEVELS)
    assert (np.abs(tail - sampled.mean(0)) < 4.5 * spread + 1e-3 * tail).all()


@pytest.mark.slow
def test_a_slice_of_the_campaign_finds_no_fault():
    counts = schedule_campaign.run([2], finer_by=2, by_shifts=True)
    assert counts["averaged", "within reach of simulation"] > 3
    assert not any(counts["averaged", fault] for fault in schedule_campaign.FAULTS)


@pytest.mark.slow
def test_one_batch_holds_slow_chains_and_fast_ones():
    source = slow_source(0)

    def paced(pace):
        return jf.Source(pace * source.generator, source.rates)

    paces = np.array([1.0, 60.0])
    tails = jax.jit(jax.vmap(lambda pace: jf.stationary(constant(paced(pace))).sf(LEVELS)))(paces)
    for pace, tail in zip(paces, tails, strict=True):
        assert is_shifted(jf.stationary(constant(paced(pace)))) == (pace == 1)
        assert_allclose(tail, jf.stationary(jf.FluidQueue(paced(pace), 1.0, 6.0)).sf(LEVELS), 1e-3)


@pytest.mark.slow
def test_a_store_has_the_derivative_of_the_plain_one():
    source = slow_source(0)

    def store(is_scheduled, demand):
        queue = constant(source, demand) if is_scheduled else jf.FluidQueue(source, demand)
        return jf.size_buffer(queue, 0.15, measure="shortfall")

    both = jax.value_and_grad(store, 1)
    assert_allclose(both(True, 0.9), both(False, 0.9), 1e-2)
