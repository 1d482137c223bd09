"""Spells and outages under a schedule, starts at a phase, and passages from a law."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies

import jfluid as jf
from experiments.campaigns import episode_campaign
from jfluid.models.queue import system_of
from tests.oracles import seeds


def day(durations, turn_on, capacity):
    sources = jf.Schedule(durations, [jf.OnOff(2, rate, 1.0) for rate in turn_on])
    return jf.FluidQueue(sources, capacity, 2.0)


def store(capacity=0.9):
    return day([2, 3], [0.2, 1.5], capacity)


@given(strategies.sampled_from([0.0, 2.0, 5.0, 7.0]) | strategies.floats(0, 30), seeds)
def test_the_rates_from_a_phase_are_those_of_later_times(phase, seed):
    """Half of the capacities repeat too. The others begin at time 0, whatever the phase."""
    rng = np.random.default_rng(seed)
    repeats = bool(seed % 2)
    lengths = [4, 6] if repeats else [rng.uniform(1, 12), 1]
    source = jf.Schedule([2, 3], [jf.OnOff(1, 1.0, 1.0, peak) for peak in (1.0, 2.0)])
    system = system_of(jf.FluidQueue(source, jf.Schedule(lengths, [3.0, 4.0], repeat=repeats)))
    timeline = dataclasses.replace(system, phase=np.array(phase)).timeline()

    t = rng.uniform(0, 60, 50)
    ends = np.cumsum(timeline.durations)
    earlier = np.maximum(np.ceil((t - ends[-1]) / timeline.period), 0) * timeline.period
    rows = np.searchsorted(ends, t - earlier)
    is_late = (t + phase) % 10 > 4 if repeats else t > lengths[0]
    np.testing.assert_array_equal(timeline.rates[rows, 1], 1 + ((t + phase) % 5 > 2))
    np.testing.assert_array_equal(timeline.capacities[rows, 0], 3 + is_late)


@pytest.mark.slow
def test_a_traced_phase_is_the_cycle_turned_by_hand():
    def tail(phase):
        return jf.transient(store(), 6.1, phase=phase).sf(0.4)

    by_hand = day([1.3, 3, 0.7], [0.2, 1.5, 0.2], 0.9)
    value, slope = jax.jvp(tail, (5.7,), (1.0,))
    assert value == pytest.approx(float(jf.transient(by_hand, 6.1).sf(0.4)), rel=1e-3)
    assert slope == pytest.approx(float(tail(0.71) - tail(0.69)) / 0.02, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["empty", "full"])
def test_a_schedule_that_never_changes_has_the_spells_of_none(end):
    source = jf.OnOff(2, 0.8, 1.0)
    plain, cycled = (
        jf.episodes(jf.FluidQueue(source, capacity, 2.0, max_rate=0.7), end)
        for capacity in (1.0, jf.Schedule([2, 3], [1.0, 1.0]))
    )

    def summary(spells):
        length, amount = spells.duration, spells.amount
        return [spells.rate, length.mean(), amount.mean(), length.sf(2.5), amount.sf(0.3)]

    np.testing.assert_allclose(summary(cycled), summary(plain), rtol=1e-3)


@pytest.mark.slow
@given(seeds)
@settings(max_examples=3)
def test_the_spells_of_a_cycle_add_up_to_the_probability_and_the_flow(seed):
    rng = np.random.default_rng(seed)
    queue = day([2, 3], rng.uniform([0.1, 1], [0.5, 2]), rng.uniform(0.6, 0.95))
    law = jf.stationary(queue)
    dry = jf.episodes(queue, "empty")
    assert dry.rate * dry.duration.mean() == pytest.approx(float(law.p_empty()), rel=2e-3)
    unserved = float(law.shortfall() * queue.capacity)
    assert dry.rate * dry.amount.mean() == pytest.approx(unserved, rel=2e-3)


def nights(buffer):
    """One state. Each night of 10 drains 1 an hour, and each day of 14 refills at 2."""
    sun = jf.Schedule([10, 14], [jf.Source([[0]], [rate]) for rate in (0.0, 3.0)])
    return jf.FluidQueue(sun, 1.0, buffer)


@pytest.mark.slow
def test_a_store_that_runs_out_at_one_hour_of_every_night():
    dry = jf.episodes(nights(6.0), "empty")
    np.testing.assert_allclose([dry.rate, dry.duration.mean()], [1 / 24, 4], rtol=1e-3)
    lasting = jf.episodes(nights(11.0), "empty")
    assert lasting.rate == 0
    with pytest.raises(ValueError, match="no spell begins"):
        lasting.amount  # noqa: B018


@pytest.mark.slow
def test_the_store_for_an_outage_in_certain_weather():
    """Six hours drain over b < 6 from 16 − 2b of the 24 phases, and never over 6."""
    targets = np.array([0.45, 0.55, 0.01, 0.9, 1.0])
    sizes = jf.size_buffer(nights(1.0), targets, measure="outage", t=6.0)
    np.testing.assert_allclose(sizes, np.clip(8 - 12 * targets, 0, 6), rtol=1e-3)


@pytest.mark.slow
def test_the_size_for_an_outage_has_a_derivative():
    def size(capacity):
        return jf.size_buffer(store(capacity), 0.05, measure="outage", t=7.0)

    _, slope = jax.jvp(size, (0.9,), (1.0,))
    assert slope == pytest.approx(float(size(0.92) - size(0.88)) / 0.04, rel=2e-2)


@pytest.mark.slow
def test_the_size_for_an_outage_moves_with_the_jumps_of_its_chance():
    """In certain weather the size is so many hours of the demand, whatever that is."""

    def size(demand, target):
        queue = jf.FluidQueue(nights(1.0).source, demand)
        return jf.size_buffer(queue, target, measure="outage", t=6.0)

    slopes = [jax.jvp(size, (1.0, target), (1.0, 0.0))[1] for target in (0.45, 0.01)]
    np.testing.assert_allclose(slopes, [2.6, 6.0], rtol=1e-2)


@pytest.mark.slow
def test_the_exits_from_a_band_add_up_under_a_schedule():
    up, down = (
        jf.first_passage(store(), to, level=1.0, before=other).cdf(np.inf)
        for to, other in [(1.6, 0.3), (0.3, 1.6)]
    )
    assert 0.1 < up < 0.9 and up + down == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_exit_from_a_wide_band_skips_most_of_its_cycles():
    source = jf.OnOff(2, 0.8, 1.0)
    plain, cycled = (
        jf.first_passage(jf.FluidQueue(source, capacity, 40.0), 0.0, level=20.0, before=40.0)
        for capacity in (0.9, jf.Schedule([2, 3], [0.9, 0.9]))
    )
    t = np.array([301.0, 3002.0, 1e9])
    np.testing.assert_allclose(cycled.cdf(t), plain.cdf(t), rtol=1e-4)
    np.testing.assert_allclose(cycled.sf(t), plain.sf(t), rtol=1e-4)


@pytest.mark.slow
def test_a_passage_from_a_law_begins_with_what_is_there_already():
    """With no change, the chance of an idle moment by t grows at first as idle periods begin."""
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.9)
    law = jf.stationary(queue)
    at_once, soon = jf.first_passage(queue, 0.0, initial=law, rtol=1e-2).cdf([0.0, 0.01])
    assert at_once == pytest.approx(float(law.p_empty()), rel=1e-9)
    assert (soon - at_once) / 0.01 == pytest.approx(float(jf.episodes(queue, "empty").rate), 0.03)


@pytest.mark.slow
def test_a_slice_of_the_campaign_against_simulation():
    counts = episode_campaign.outcomes(2, "no schedule", paths=20_000)
    assert counts["spells: tails", "points"] == 4
    assert not any(count for (_, outcome), count in counts.items() if outcome != "points")
