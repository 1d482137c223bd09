import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jfluid as jf
from tests import oracles
from tests.oracles import ask, assert_matches, cases, central_difference, queue_of, seeds

STABLE = cases("stationary", "stationary_hard")
X = np.array([0.0, 0.7, 3.0, 25.0])


def random_queue(seed, load=0.8, buffer=np.inf):
    source = jf.Source(*oracles.random_chain(seed, 6)[:2])
    return jf.FluidQueue(source, jf.FluidQueue(source, 1).load() / load + 1e-3, buffer)


@pytest.mark.parametrize("case", STABLE + cases("countable"))
@pytest.mark.reference
def test_reference_cases(case):
    assert_matches(ask(jf.stationary(queue_of(case)), case), case)


def test_reference_cases_under_jit():
    @jax.jit
    def answers(queue, x):
        law = jf.stationary(queue)
        return {"sf": law.sf(x), "mean": law.mean(), "p_full": law.p_full(), "loss": law.loss()}

    for (case,) in (c.values for c in STABLE):
        if len(case["source"].get("rates", [])) == 6 or case["name"] == "1000 sources":
            x = np.array(case.get("x", [0, 0, 0]), float)
            result = answers(queue_of(case), np.resize(x, 5))[case["quantity"]]
            assert_matches(result[: len(x)] if result.ndim else result, case)


@pytest.mark.parametrize("case", cases("stationary_gradient"))
def test_reference_gradients(case):
    gradient = jax.grad(lambda queue: jf.stationary(queue).sf(case["x"]))(queue_of(case))
    assert_matches(oracles.pick_derivative(gradient, case), case)


def test_an_unstable_queue_is_refused_with_its_load():
    with pytest.raises(ValueError, match="load is 1.066666667"):
        jf.stationary(jf.FluidQueue(jf.Source([[0, 1], [2, 0]], [0, 3.2]), 1))


@given(seeds)
def test_a_net_rate_of_1e_12_is_as_good_as_zero_above_zero(seed):
    jumps = oracles.random_chain(seed, 6)[0] + 0.5 * np.eye(6)[0] * (np.arange(6) > 0)[:, None]
    nearly, exactly = (
        jf.stationary(jf.FluidQueue(jf.Source(jumps, [0, 0, 3 + gap, 0, 0, 4]), 3)).sf(X + 0.1)
        for gap in (1e-12, 0)
    )
    np.testing.assert_allclose(nearly, exactly, rtol=1e-8)


@given(seeds)
def test_a_huge_buffer_is_an_unlimited_one(seed):
    unlimited, huge = (jf.stationary(random_queue(seed, buffer=b)) for b in (np.inf, 1e5))
    for name in ("sf", "cdf", "pdf", "joint_sf"):
        expected = getattr(unlimited, name)(X + 0.01)
        np.testing.assert_allclose(getattr(huge, name)(X + 0.01), expected, 1e-8, 1e-200)
    np.testing.assert_allclose(huge.moment(2), unlimited.moment(2), 1e-9, 1e-200)


@given(seeds)
def test_what_is_not_lost_is_served(seed):
    """Work is conserved, at any load: the capacity is idle only while the buffer is empty."""
    queue = random_queue(seed, load=0.5 + seed % 3 / 2, buffer=2.0)
    law = jf.stationary(queue)
    pi, empty = (
        np.asarray(law.joint_sf(X - 1))[0],
        np.asarray(law.joint_sf(X - 1) - law.joint_sf(X))[0],
    )
    net = np.asarray(queue.source.rates - queue.capacity)
    lost = float(law.loss()) * (pi @ np.asarray(queue.source.rates))
    assert lost == pytest.approx((pi - empty) @ net, abs=1e-10)


@pytest.mark.parametrize("capacity", [2.0, 2.5, 3.0, 4.9, 5.0])
def test_the_closed_form_agrees_with_doubling(capacity):
    queue = jf.FluidQueue(jf.OnOff(5, 0.4, 1.0, 1.0), capacity)
    closed, doubled = jf.stationary(queue), jf.stationary(queue, method=jf.Doubling())
    for name in ("sf", "cdf", "pdf", "joint_sf"):
        np.testing.assert_allclose(getattr(closed, name)(X), getattr(doubled, name)(X), 1e-11)
    np.testing.assert_allclose(closed.decay_rate(), doubled.decay_rate(), 1e-11)


def test_ten_thousand_sources():
    """(63) gives the decay rate, and the content is above 0 whenever the input exceeds c."""
    law = jf.stationary(jf.FluidQueue(jf.OnOff(10_000, 0.4, 1.0), 3000))
    assert law.decay_rate() == pytest.approx(1.4 * (1 - 1e4 / 3.5 / 3000) / 0.7, rel=1e-12)
    assert 7.7e-4 < law.sf(0) < 2 * 8e-4


@pytest.mark.slow
def test_table_1_agrees_with_doubling_and_knows_its_error():
    queue = jf.FluidQueue(jf.OnOff(5, 0.4, 1.0), 2.3)
    table, exact = jf.stationary(queue, method=jf.Recurrence()), jf.stationary(queue)
    assert (abs(table.sf(X[:3]) - exact.sf(X[:3])) <= table.error(X[:3])).all()
    np.testing.assert_allclose(table.mean(), exact.mean(), rtol=1e-6)
    with pytest.warns(jf.AccuracyWarning, match="max_steps"):
        jf.stationary(jf.FluidQueue(queue.source, 1.45), method=jf.Recurrence(max_steps=512)).sf(
            X[:3]
        )


def test_table_1_on_an_infinite_chain():
    queue = jf.FluidQueue(jf.BusyPeriod(0.5, 0.3, 1.5), 0.6)
    table = jf.stationary(queue, method=jf.Recurrence())
    np.testing.assert_allclose(table.sf(X[:3]), jf.stationary(queue).sf(X[:3]), rtol=1e-6)


def test_transient_states_do_not_count():
    source = jf.Source([[0, 1, 0], [2, 0, 0], [1e-3, 0, 0]], [0, 2, 50])
    law = jf.stationary(jf.FluidQueue(source, 1))
    np.testing.assert_allclose([law.sf(1.0), law.decay_rate()], [2 / 3 / np.e, 1], rtol=1e-12)


@pytest.mark.slow
def test_a_large_batch_finishes_and_keeps_its_faults_apart():
    """Two batched LAPACK calls in one program can deadlock at this size."""
    source = jf.OnOff(50, 0.4, 1.0)
    capacities = np.append([-1.0, 14.0], np.linspace(15, 51, 126))

    def tail(method):
        return jax.jit(
            jax.vmap(lambda c: jf.stationary(jf.FluidQueue(source, c), method=method).sf(1.0))
        )

    values = tail(jf.Doubling())(capacities)
    assert np.isnan(values[:2]).all()
    np.testing.assert_allclose(values[2:], tail(None)(capacities)[2:], 1e-9, 1e-200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda e: jf.FluidQueue(jf.OnOff(5, 0.4 + e, 1 - e, 1 + e), 2.5 + e),
        lambda e: jf.FluidQueue(jf.Source([[0, 1 + e], [2, 0]], [0, 2 + e]), 1 - e),
        lambda e: jf.FluidQueue(jf.Source([[0, 1 + e], [1, 0]], [0, 2 + e]), 1.0, 4 - 2 * e),
    ],
    ids=["closed form", "doubling", "finite buffer at load 1"],
)
def test_first_and_second_derivatives_match_differences(make):
    def tail(e):
        return jf.stationary(make(e)).sf(1.5 + e)

    both = jax.jit(lambda e: jax.jvp(jax.value_and_grad(tail), (e,), (1.0,)))
    (_, slope), (forward, curvature) = both(0.0)
    np.testing.assert_allclose(
        [slope, forward], central_difference(lambda e: both(e)[0][0], 0.0), 1e-7
    )
    np.testing.assert_allclose(curvature, central_difference(lambda e: both(e)[0][1], 0.0), 1e-5)


@pytest.mark.slow
def test_gradients_reach_the_functions_of_an_infinite_chain():
    def by_functions(a):
        source = jf.BirthDeath(lambda i: a if i else 0.5, 1.5, lambda i: min(i, 1))
        return jf.stationary(jf.FluidQueue(source, 0.6)).sf(1.5)

    def closed(a):
        return jf.stationary(jf.FluidQueue(jf.BusyPeriod(0.5, a, 1.5), 0.6)).sf(1.5)

    np.testing.assert_allclose(jax.grad(by_functions)(0.3), jax.grad(closed)(0.3), rtol=1e-6)


def test_levels_may_have_different_numbers_of_phases():
    """Level 0 is split in two phases that behave alike, so nothing changes."""

    def block(origin, target):
        rate = {1: 0.3 if origin else 0.5, -1: 1.5, 0: 1.0}[target - origin]
        shape = 1 + (origin == 0), 1 + (target == 0)
        return np.full(shape, rate / shape[1])

    source = jf.LevelSource(block, lambda level: [1] if level else [0, 0])
    expected = jf.stationary(jf.FluidQueue(jf.BusyPeriod(0.5, 0.3, 1.5), 0.6)).sf(X[:3])
    np.testing.assert_allclose(jf.stationary(jf.FluidQueue(source, 0.6)).sf(X[:3]), expected, 1e-6)


def test_filling_states_beyond_the_likely_ones_are_found():
    tail = jf.stationary(jf.FluidQueue(jf.PoissonBursts(0.5, 1.0), 13.5)).sf(0.0)
    assert 4.3e-16 < tail < 2e-15  # P(14 or more bursts) is 4.4e-16


@pytest.mark.parametrize(
    ("queue", "method", "message"),
    [
        (jf.FluidQueue(jf.OnOff(2, 1, 1), 1), None, "load is 1,"),
        (jf.FluidQueue(jf.Source(np.zeros((2, 2)), [0, 1]), 2, 1), None, r"\[0\], \[1\]"),
        (jf.FluidQueue(jf.BusyPeriod(1, 2, 1), 2), None, "not ergodic"),
        (jf.FluidQueue(jf.BirthDeath(2, 1, 1), 2), None, "not ergodic"),
        (jf.FluidQueue(jf.OnOff(3, 1, 2), 2), jf.Recurrence(), "H2"),
        (
            jf.FluidQueue(jf.BirthDeath(1, lambda i: 3 * i, lambda i: i > 0), 0.6),
            jf.Recurrence(),
            "H1",
        ),
        (jf.FluidQueue(jf.BirthDeath(1, 3, lambda i: i and 1 + 1 / i), 1), jf.Recurrence(), "H2"),
        (jf.FluidQueue(jf.OnOff(3, 1, 2), 1.5, 4), jf.Recurrence(), "Doubling"),
        (jf.FluidQueue(jf.OnOff(3, 1, 2), 1.5), jf.Transform(), "Doubling"),
        (jf.FluidQueue(jf.BirthDeath(lambda i: 5 - i, 9, 0), 1), None, r"birth\(6\) is -1"),
    ],
)
def test_what_cannot_be_solved_is_named(queue, method, message):
    with pytest.raises(ValueError, match=message):
        jf.stationary(queue, method=method)


@pytest.mark.slow
def test_the_gradient_exports_for_cuda():
    gradient = jax.jit(jax.grad(lambda queue, x: jf.stationary(queue).sf(x)))
    for queue in (random_queue(0), jf.FluidQueue(jf.OnOff(5, 0.4, 1.0), 2.5)):
        module = jax.export.export(gradient, platforms=["cuda"])(queue, jnp.ones(())).mlir_module()
        assert "callback" not in module
