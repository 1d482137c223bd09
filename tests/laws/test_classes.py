"""The exact long run of many reversible classes, against doubling and the reference cases."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings

import jfluid as jf
from experiments.campaigns import class_campaign
from jfluid.models.many import as_matrix_source
from tests.oracles import assert_matches, class_cases, seeds

X = np.array([0, 0.1, 2.0, 4.9, 30.0])


def mix(first=(0.4, 1.0, 1.0), second=(0.1, 0.5, 3.0), third=(0.3, 2.0, 2.0)):
    return jf.superpose(*(jf.OnOff(6, *numbers) for numbers in (first, second, third)))


def both_ways(ask, source, *rest):
    modes = ask(jf.FluidQueue(source, *rest))
    assert "modes" in modes.plan.splitlines()[1]
    return modes, ask(jf.FluidQueue(as_matrix_source(source), *rest))


MEAN = float(jf.FluidQueue(mix(), 1.0).load())
FINITE = [pytest.param(5.0, marks=pytest.mark.slow)]
HARD = {
    "net rates of 0": (mix(), 9.0),
    "like classes": (mix(second=(0.4, 1.0, 1.0), third=(0.4, 1.0, 1.0)), 8.0),
    "a load near 1": (mix(), MEAN * (1 + 1e-6)),
    "time scales apart": (mix(first=(4e3, 1e4, 1.0)), 9.3),
    "peaks apart": (mix(first=(0.4, 1.0, 1e4)), 2.5e4),
    "nothing fills": (mix(), 40.0),
}


@pytest.mark.parametrize("buffer", [np.inf, *FINITE])
@pytest.mark.parametrize("name", HARD)
def test_hard_models_agree_with_doubling(name, buffer):
    modes, doubled = both_ways(jf.stationary, *HARD[name], buffer)
    np.testing.assert_allclose(modes.sf(X), doubled.sf(X), rtol=1e-6, atol=1e-18)


@pytest.mark.parametrize(
    ("capacity", "buffer"),
    [(9.3, np.inf), (9.3, 5.0), (MEAN, 5.0), (3.0, 5.0)],
)
@pytest.mark.slow
def test_the_whole_law_and_the_delay_agree_with_doubling(capacity, buffer):
    def summary(law):
        return [*law.cdf(X), *law.pdf(X), law.mean(), law.var(), law.isf(1e-3), law.decay_rate()]

    def with_ends(law):
        return [*summary(law), law.p_full(), law.loss(), law.shortfall()]

    for ask, read in (jf.stationary, with_ends), (jf.delay, summary):
        np.testing.assert_allclose(*map(read, both_ways(ask, mix(), capacity, buffer)), rtol=1e-6)


@given(seeds)
@settings(max_examples=4)
@pytest.mark.slow
def test_random_copies_of_a_reversible_chain_agree_with_doubling(seed):
    outcomes = class_campaign.mode_outcomes(seed | 1, [(3, 7), (2, 9)])
    assert outcomes == {"points": 8, "flagged": 0, "wrong": 0}


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("case", class_cases("classes")[:5])
def test_reference_cases(case):
    source = jf.superpose(*(jf.OnOff(*numbers) for numbers in case["classes"]))
    assert_matches(jf.stationary(jf.FluidQueue(source, case["capacity"])).sf(case["x"]), case)


@pytest.mark.slow
def test_a_large_superposition_has_a_law_by_state_and_a_size():
    """Two like classes are one class, which doubling can take."""
    voices, video = jf.OnOff(35, 0.4, 1.0), jf.OnOff(7, 0.1, 0.5, 3.0)
    apart, lumped = jf.superpose(voices, voices, video), jf.superpose(jf.OnOff(70, 0.4, 1.0), video)
    lumped = as_matrix_source(lumped)
    by_state = jf.stationary(jf.FluidQueue(apart, 28.5), atol=1e-11).joint_sf([-1.0, 2.0])
    expected = jf.stationary(jf.FluidQueue(lumped, 28.5)).joint_sf([-1.0, 2.0])
    by_video = (law.reshape(2, -1, 8).sum(1) for law in (by_state, expected))
    np.testing.assert_allclose(*by_video, rtol=1e-6)

    capacity = jf.size_capacity(apart, 5.0, 1e-6)
    assert jf.stationary(jf.FluidQueue(lumped, capacity)).sf(5.0) == pytest.approx(1e-6, rel=1e-4)


@pytest.mark.slow
def test_a_traced_batch_and_its_gradient():
    def tail(numbers, merge=lambda source: source):
        turn_on, peak, capacity = numbers
        source = merge(mix((turn_on, 1.0, 1.0), (0.1, 0.5, peak)))
        return jf.stationary(jf.FluidQueue(source, capacity)).sf(2.0)

    batch = np.array([[0.4, 3, 9.3], [0.4, 3, 9.0], [0.4, 3, 2.0], [-0.4, 3, 9.3]])
    function = jax.jit(jax.vmap(jax.value_and_grad(tail)))
    values, slopes = function(batch)
    assert np.isnan(values[2:]).all() and np.isnan(slopes[2:]).all()
    for numbers, value, slope in zip(batch[:2], values, slopes, strict=False):
        steps = 1e-6 * np.diag([1, -1, 1])  # at a net rate of 0, the derivative is from below
        doubled = [tail(point, as_matrix_source) for point in (numbers, *(numbers + steps))]
        assert value == pytest.approx(float(doubled[0]), rel=1e-6)
        np.testing.assert_allclose(slope, (np.array(doubled[1:]) - doubled[0]) / steps.sum(1), 1e-4)
    exported = jax.export.export(function, platforms=["cuda"])(batch)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_a_derivative_may_leave_detailed_balance(monkeypatch):
    monkeypatch.setattr("jfluid.solve.setup.classes._LEAST_SECONDS", -1.0)
    jumps = np.array([[0, 1.0, 0], [2.0, 0, 0.5], [0, 1.5, 0]])

    def queue_of(jumps, merge=lambda source: source):
        cameras = jf.copies(jf.Source(jumps, [0.0, 1.0, 2.7]), 6)
        return jf.FluidQueue(merge(jf.superpose(cameras, jf.OnOff(9, 0.3, 1.0))), 7.7, 4.0)

    def doubled(jumps):
        return jf.stationary(queue_of(jumps, as_matrix_source)).sf(1.0)

    effect = jf.sensitivity(queue_of(jumps, lambda source: jf.copies(source, 1)), 1.0).source
    for entry in (0, 2), (1, 0):
        step = np.zeros((3, 3))
        step[entry] = 1e-6
        slope = (doubled(jumps + step) - doubled(jumps)) / 1e-6
        assert effect.source.sources[0].source.generator[entry] == pytest.approx(
            float(slope), rel=1e-4
        )


@pytest.mark.slow
def test_a_derivative_by_a_superposition_is_by_its_entries_or_by_its_parts():
    def tail(source):
        return jf.stationary(jf.FluidQueue(source, 9.3)).sf(2.0)

    by_entries = jax.grad(tail)(mix())
    by_parts = jax.grad(tail)(jf.copies(mix(), 1))
    assert by_entries.generator.shape == (343, 343)
    first_are_on = np.repeat(np.arange(7), 49)
    assert by_entries.rates @ first_are_on == pytest.approx(by_parts.source.sources[0].peak)


def test_a_superposition_with_changed_entries_is_solved_with_them():
    doubled = eqx.tree_at(lambda source: source.rates, mix(), replace_fn=lambda rates: 2 * rates)
    assert jf.FluidQueue(doubled, 1.0).load() == pytest.approx(2 * MEAN)


@pytest.mark.slow
def test_a_sweep_of_a_large_superposition():
    def tail(turn_on, merge=lambda source: source):
        return jf.stationary(jf.FluidQueue(merge(mix((turn_on, 1.0, 1.0))), 9.3)).sf(2.0)

    rates = [0.3, 0.4]
    expected = [tail(rate, as_matrix_source) for rate in rates]
    np.testing.assert_allclose(jf.sweep(tail, {"turn_on": rates}).values, expected, rtol=1e-6)
