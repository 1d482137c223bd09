"""A limit on the content's rate, against queues that are cut by hand, and against simulation."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import jfluid as jf
from jfluid.cli import model_file
from tests.oracles import seeds

GENERATOR = np.array([[-1.0, 0.7, 0.3], [0.5, -1.5, 1.0], [0.9, 0.6, -1.5]])
RATES = np.array([0.0, 1.2, 3.0])
SOURCE = jf.Source(GENERATOR, RATES)


def by_hand(generator, rates, capacity, buffer, up, down):
    """The loss and the shortfall, from the atoms of a queue with the clipped net rates."""
    net = rates - capacity
    clipped = np.clip(net, -down, up)
    law = jf.stationary(jf.FluidQueue(jf.Source(generator, clipped + down), down, buffer))
    chances = scipy.linalg.null_space(generator.T)[:, 0]
    chances /= chances.sum()
    empty = chances - law.joint_sf(0.0)
    full = law.joint_sf(buffer * (1 - 1e-12))
    lost = chances @ np.maximum(net - up, 0) + full @ np.maximum(clipped, 0)
    unserved = chances @ np.maximum(-net - down, 0) + empty @ np.maximum(-clipped, 0)
    return law, lost / (chances @ rates), unserved / capacity


@given(seeds)
@settings(max_examples=10, deadline=None)
def test_what_the_limit_turns_away_counts(seed):
    rng = np.random.default_rng(seed)
    generator = rng.uniform(0.2, 2, (4, 4))
    generator -= np.diag(generator.sum(1))
    rates, (up, down) = np.array([0, *rng.uniform(0, 3, 2), 3]), rng.uniform(0.2, 2, 2)
    cut, loss, shortfall = by_hand(generator, rates, 1.4, 2.0, up, down)
    law = jf.stationary(jf.FluidQueue(jf.Source(generator, rates), 1.4, 2.0, max_rate=(up, down)))
    np.testing.assert_allclose(law.sf([0.0, 1.0]), cut.sf([0.0, 1.0]), rtol=1e-7)
    np.testing.assert_allclose([law.loss(), law.shortfall()], [loss, shortfall], rtol=1e-7)


def test_a_limit_that_is_never_reached_changes_nothing():
    free, limited = (jf.FluidQueue(SOURCE, 1.5, 2.0, max_rate=limit) for limit in (None, np.inf))
    np.testing.assert_allclose(jf.stationary(limited).loss(), jf.stationary(free).loss(), 1e-10)
    assert len(jax.tree.leaves(limited)) == len(jax.tree.leaves(free)) + 1


@pytest.mark.slow
def test_the_transient_and_a_schedule_of_like_parts_reach_the_long_run():
    _, loss, shortfall = by_hand(GENERATOR, RATES, 1.5, 2.0, 0.8, 0.6)
    late = jf.transient(jf.FluidQueue(SOURCE, 1.5, 2.0, max_rate=(0.8, 0.6)), 150.0)
    cycle = jf.Schedule([1.0, 2.0], [1.5, 1.5])
    cyclic = jf.stationary(jf.FluidQueue(SOURCE, cycle, 2.0, max_rate=(0.8, 0.6)), rtol=1e-4)
    np.testing.assert_allclose([late.loss(), late.shortfall()], [loss, shortfall], rtol=1e-6)
    np.testing.assert_allclose([cyclic.loss(), cyclic.shortfall()], [loss, shortfall], rtol=1e-4)


def test_simulated_paths_keep_to_the_limit():
    queue = jf.FluidQueue(SOURCE, 1.5, 2.0, max_rate=(0.8, 0.6))
    times = np.linspace(0, 5, 51)
    paths = np.asarray(jf.simulate(queue, times, jax.random.key(0), paths=20_000, initial=0))
    slopes = np.diff(paths, axis=0) / 0.1
    assert (slopes.min(), slopes.max()) == pytest.approx((-0.6, 0.8))
    tail = jf.transient(queue, 5.0, initial=0).sf(0.5)
    assert (paths[-1] > 0.5).mean() == pytest.approx(float(tail), abs=0.015)


@pytest.mark.slow
def test_the_gradient_by_the_limit_plain_and_traced():
    def shortfall(limit):
        return jf.stationary(jf.FluidQueue(SOURCE, 1.5, 2.0, max_rate=limit)).shortfall()

    limits = np.array([[0.8, 0.6], [2.0, 0.2]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(shortfall)))(limits)
    for limit, value, slope in zip(limits, values, slopes, strict=True):
        near = [
            [by_hand(GENERATOR, RATES, 1.5, 2.0, *(limit + sign * step))[2] for sign in (1, -1)]
            for step in 1e-4 * np.eye(2)
        ]
        differences = -np.diff(near)[:, 0] / 2e-4
        assert value == pytest.approx(np.mean(near), rel=1e-6)
        np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(jax.grad(shortfall)(limit), differences, rtol=1e-5, atol=1e-7)


def test_a_buffer_is_sized_within_the_limit():
    queue = jf.FluidQueue(SOURCE, 1.5, max_rate=(0.8, 0.6))
    size = float(jf.size_buffer(queue, 0.18, measure="loss"))
    assert by_hand(GENERATOR, RATES, 1.5, size, 0.8, 0.6)[1] == pytest.approx(0.18, rel=1e-5)
    with pytest.raises(ValueError, match=r"best possible loss is 0\.1.*max_rate"):
        jf.size_buffer(queue, 0.01, measure="loss")


def test_a_model_file_holds_the_limit(tmp_path):
    text = "capacity = 1.5\nmax_rate = [0.8, inf]\n"
    text += 'source = {kind = "on_off", n = 3, turn_on = 1, turn_off = 2}'
    (path := tmp_path / "model.toml").write_text(f"format = 3\n{text}")
    assert model_file.queue_of(model_file.read(path)).max_rate.tolist() == [0.8, np.inf]
    path.write_text(f"format = 2\n{text}")
    with pytest.raises(ValueError, match="format = 3"):
        model_file.read(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_rate": -1.0}, "0 or more"),
        ({"max_rate": [1.0, 2.0, 3.0]}, r"a pair \(up, down\)"),
        ({"max_rate": 1.0, "variance": 0.1}, "noise"),
    ],
)
def test_a_bad_limit_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jf.FluidQueue(SOURCE, 1.5, **options)
