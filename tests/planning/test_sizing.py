import jax
import numpy as np
import pytest
from hypothesis import given, strategies

import jfluid as jf
from tests.oracles import cases, central_difference, queue_of

SOURCE = jf.OnOff(5, 0.4, 1.0)
ONE = jf.FluidQueue(jf.OnOff(1, 1.0, 2.0, 2.0), 1.0)  # P(Q > x) = 2/3 e^-x
exponents = strategies.floats(-15, -1)


def measured(measure, capacity, buffer):
    if measure == "loss":
        return jf.stationary(jf.FluidQueue(SOURCE, capacity, buffer)).loss()
    return jf.stationary(jf.FluidQueue(SOURCE, capacity)).sf(buffer)


@pytest.mark.parametrize("measure", ["overflow", "loss"])
@given(exponents)
def test_results_meet_the_target_and_a_little_less_does_not(measure, exponent):
    target = 10.0**exponent
    buffer = jf.size_buffer(jf.FluidQueue(SOURCE, 1.6), target, measure=measure)
    assert measured(measure, 1.6, buffer) <= target < measured(measure, 1.6, buffer * (1 - 1e-6))
    capacity = jf.size_capacity(SOURCE, 2.0, target, measure=measure)
    assert (
        measured(measure, capacity, 2.0) <= target < measured(measure, capacity * (1 - 1e-6), 2.0)
    )


def test_edges():
    assert jf.size_buffer(ONE, 0.7) == 0
    assert jf.size_buffer(ONE, 0.6, measure="loss") == 0
    assert jf.size_capacity(SOURCE, 0.0, 1e-9) == pytest.approx(5, rel=1e-8)
    assert jf.size_capacity(SOURCE, np.inf, 1e-9) == pytest.approx(5 / 3.5, rel=1e-8)


def test_a_transient_target_may_stop_on_an_atom():
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)
    assert jf.size_buffer(queue, 0.3, t=1.0) == pytest.approx(0.2, rel=1e-6)


@pytest.mark.slow
def test_the_buffer_for_a_passage():
    buffer = jf.size_buffer(ONE, 1e-6, measure="passage", t=200.0, initial=0)
    at, below = (
        jf.first_passage(ONE, b, initial=0).cdf(200.0) for b in (buffer, buffer * (1 - 1e-6))
    )
    assert at <= 1e-6 < below


def test_sizing_transforms():
    def buffer(capacity):
        return jf.size_buffer(jf.FluidQueue(ONE.source, capacity), 1e-9)

    def exact(c):
        return np.log(2 / 3 / c / 1e-9) / (2 / (2 - c) - 1 / c)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(buffer)))(np.array([1.0, 1.5, 0.5]))
    good = np.array([1.0, 1.5])
    np.testing.assert_allclose(
        [values[:2], slopes[:2]], [exact(good), central_difference(exact, good)], 1e-7
    )
    assert np.isnan([values[2], slopes[2]]).all()
    back = jax.jit(jax.vmap(jax.value_and_grad(lambda b: jf.size_capacity(ONE.source, b, 1e-9))))
    np.testing.assert_allclose(back(values[:2]), [good, 1 / slopes[:2]], rtol=1e-7)


def test_max_sources():
    def tail(n):
        return jf.stationary(jf.FluidQueue(jf.OnOff(n, 0.4, 1.0), 2.5)).sf(5.0)

    n = jf.max_sources(SOURCE, 2.5, 5.0, 1e-3)
    assert tail(n) <= 1e-3 < tail(n + 1)
    assert jf.max_sources(SOURCE, 0.2, 5.0, 1e-3) == 0


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jf.size_buffer(jf.FluidQueue(SOURCE, 1), 0.1, measure="loss"), "best.* 0.3"),
        (lambda: jf.size_buffer(jf.FluidQueue(SOURCE, 1), 0.1), "load of 1.42857"),
        (lambda: jf.size_buffer(ONE, 0), "target is 0"),
        (lambda: jf.size_buffer(ONE, 0.1, measure="los"), "overflow, loss, passage"),
        (lambda: jf.size_capacity(SOURCE, 1, 0.1, measure="passage"), "needs the time t"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


def test_sensitivities_keep_their_digits_deep_in_the_tail():
    (case,) = cases("stationary_gradient")[0].values
    np.testing.assert_allclose(
        jf.sensitivity(queue_of(case), 30.0).source.rates, case["values"], 1e-9
    )
    x = np.array([1.0, 34.0])
    elastic = jf.sensitivity(ONE, x, elasticity=True)
    np.testing.assert_allclose(elastic.source.turn_on, 2 / 3 + x, rtol=1e-12)
    np.testing.assert_allclose(elastic.capacity, -1 - 3 * x, rtol=1e-12)
    np.testing.assert_array_equal(elastic.buffer, 0)
