"""The bound is never below the truth, and not far above it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings

import jfluid as jf
from experiments.campaigns import class_campaign
from tests.oracles import class_cases, seeds

VOICE = jf.OnOff(1, 0.5, 1.0)


@pytest.mark.parametrize("case", [c for c in class_cases("classes") if "16" not in c.id])
def test_it_is_close_to_the_reference_cases(case):
    source = jf.superpose(*(jf.OnOff(*numbers) for numbers in case["classes"]))
    ratios = jf.bound_sf(jf.FluidQueue(source, case["capacity"]), case["x"]) / np.array(
        case["values"]
    )
    assert (ratios >= 1).all() and (ratios <= (1.5 if case["load"] <= 0.7 else 4)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", ["12 copies of 3 states, not reversible", "30 on-off sources, at a time t"]
)
@given(seeds)
@settings(max_examples=5)
def test_it_is_above_random_exact_tails(row, seed):
    assert (class_campaign.bound_ratios(seed, *class_campaign.BOUND_ROWS[row]) >= 1).all()


def test_for_a_small_chain_it_is_the_tail_with_its_error():
    queue, x = jf.FluidQueue(jf.copies(VOICE, 2), 0.8, buffer=10.0), [-1.0, 0.0, 5.0, 10.0]
    for t, law in (None, jf.stationary(queue)), ([1.0, 8.0], jf.transient(queue, [1.0, 8.0])):
        bound = jf.bound_sf(queue, x, t=t)
        assert (bound >= law.sf(x)).all()
        np.testing.assert_allclose(bound, law.sf(x), rtol=1e-5)


@pytest.mark.slow
def test_certain_answers_and_an_overloaded_start():
    crowd = jf.copies(VOICE, 300)
    x = np.array([-1.0, 3.0, 12.0])
    assert jf.bound_sf(jf.FluidQueue(crowd, 300.0), x).tolist() == [1, 0, 0]
    assert jf.bound_sf(jf.FluidQueue(crowd, 90.0, buffer=10.0), x).tolist() == [1, 1, 0]
    overloaded = jf.FluidQueue(crowd, 98.0)
    at_zero, later = jf.bound_sf(overloaded, x, t=[0.0, 0.5])
    assert at_zero.tolist() == [1, 0, 0]
    seen = (jf.simulate(overloaded, 0.5, jax.random.key(0), paths=50_000)[:, None] > x).mean(0)
    assert (seen <= later).all() and (later <= 1.5 * seen).all()
    with pytest.raises(ValueError, match="unstable"):
        jf.bound_sf(overloaded, 1.0)


@pytest.mark.slow
def test_a_capacity_may_be_a_source():
    """A server that is down sends what it would have drained."""
    voices = jf.OnOff(60, 0.5, 1.0)
    failing = jf.FluidQueue(voices, jf.OnOff(5, 2.0, 0.1, 6.0))
    mirrored = jf.FluidQueue(jf.superpose(voices, jf.OnOff(5, 0.1, 2.0, 6.0)), 30.0)
    ratios = jf.bound_sf(failing, [0.0, 8.0]) / jf.stationary(mirrored, method=jf.Doubling()).sf(
        [0.0, 8.0]
    )
    assert (ratios >= 1).all() and (ratios < 2).all()


@pytest.mark.slow
def test_sizes_by_the_bound_are_safe_and_least():
    crowd = jf.copies(VOICE, 300)
    capacity = jf.size_capacity(crowd, 5.0, 1e-6, measure="bound")
    queue = jf.FluidQueue(crowd, capacity)
    assert 0.999e-6 < jf.bound_sf(queue, 5.0) <= 1e-6
    assert 0.5e-6 < jf.stationary(queue).sf(5.0) < 1e-6
    assert jf.size_buffer(queue, 1e-6, measure="bound") == pytest.approx(5.0, rel=1e-3)
    assert jf.max_sources(VOICE, capacity, 5.0, 1e-6, measure="bound") == 300


def test_max_sources_takes_any_finite_source():
    camera = jf.Source([[0, 1, 0], [0, 0, 2], [3, 0, 0]], [0.0, 1.0, 2.5])
    n = jf.max_sources(camera, 6.0, 2.0, 1e-3)
    fits, spills = (
        jf.stationary(jf.FluidQueue(jf.copies(camera, k), 6.0)).sf(2.0) for k in (n, n + 1)
    )
    assert fits <= 1e-3 < spills


@pytest.mark.slow
def test_a_gradient_by_a_queue_has_the_derivative_by_each_jump():
    def queue_of(change=0.0):
        camera = jf.Source([[0, 1, change], [0, 0, 2], [3, 0, 0]], [0.0, 1.0, 2.5])
        return jf.FluidQueue(jf.copies(camera, 100), 90.0)

    slopes = jax.grad(lambda queue: jf.bound_sf(queue, 2.0))(queue_of()).source.source.generator
    difference = (jf.bound_sf(queue_of(1e-5), 2.0) - jf.bound_sf(queue_of(), 2.0)) / 1e-5
    np.testing.assert_allclose([slopes[0, 2], slopes[0, 0]], [difference, 0], rtol=0.01)


@pytest.mark.slow
def test_a_traced_batch_and_its_gradient():
    def bound(numbers):
        turn_on, capacity, x, t = numbers
        return jf.bound_sf(jf.FluidQueue(jf.OnOff(300, turn_on, 1.0), capacity), x, t=t)

    point = np.array([0.5, 118.0, 3.0, 0.6])
    steps = 1e-4 * np.diag(point)
    batch = np.vstack([point, point + steps, point - steps, -point])
    function = jax.jit(jax.vmap(jax.value_and_grad(bound)))
    values, slopes = function(batch)
    np.testing.assert_allclose(slopes[0], (values[1:5] - values[5:9]) / 2e-4 / point, rtol=0.01)
    assert np.isnan(values[-1]) and np.isfinite(slopes[:-1]).all()
    assert "callback" not in jax.export.export(function, platforms=["cuda"])(batch).mlir_module()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jf.bound_sf(jf.FluidQueue(jf.PoissonBursts(1, 1), 2), 1), "infinite chain"),
        (lambda: jf.bound_sf(jf.FluidQueue(VOICE, 1, variance=1), 1), "noise"),
        (lambda: jf.bound_sf(jf.FluidQueue(VOICE, jf.Schedule([1], [1])), 1), "schedule"),
        (lambda: jf.size_capacity(VOICE, 1, 0.1, measure="bound", t=1, initial=0), "initial"),
    ],
)
def test_what_has_no_bound_is_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
