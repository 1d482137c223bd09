"""ppf, var and std, on every kind of law."""

import jax
import numpy as np
import pytest
import scipy.stats

import jfluid as jf

ONE_SOURCE = jf.FluidQueue(jf.Source([[0, 1], [2, 0]], [0, 2]), 1)
PAPER = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)


def test_an_exponential_delay_is_as_in_scipy():
    law, p = jf.delay(ONE_SOURCE), np.array([0, 1e-15, 1e-6, 0.3, 0.5, 0.9, 1 - 1e-12, 1])
    np.testing.assert_allclose(law.ppf(p), scipy.stats.expon.ppf(p), rtol=1e-9)
    np.testing.assert_allclose([law.var(), law.std()], 1, rtol=1e-12)


@pytest.mark.slow
def test_they_transform():
    """With the capacity c, the content is 0 or exponential: P(Q > x) = e^{−zx} / (3c / 2)."""

    def computed(c):
        law = jf.stationary(jf.FluidQueue(ONE_SOURCE.source, c))
        return law.ppf(0.45) + 2 * law.ppf(0.9) + law.std()

    def exact(c):
        busy, z = 2 / (3 * c), 2 / (2 - c) - 1 / c
        quantiles = jax.numpy.log(busy / 0.55) + 2 * jax.numpy.log(busy / 0.1)
        return (quantiles + (busy * (2 - busy)) ** 0.5) / z

    c = np.array([0.8, 1.1])
    both = (jax.jit(jax.vmap(jax.value_and_grad(f)))(c) for f in (computed, exact))
    np.testing.assert_allclose(*both, rtol=1e-9)


def test_a_transient_law_stops_on_its_atoms():
    law = jf.transient(PAPER, [0.0, 1.0])
    x = law.ppf([0, 0.2, 0.45, 0.7, 1])
    np.testing.assert_array_equal(x[0], 0)
    np.testing.assert_allclose(x[1, np.array([0, 1, 3, 4])], [0, 0, 0.2, 1.2], rtol=1e-14)
    assert law.cdf(x[1, 2])[1] == pytest.approx(0.45, rel=1e-9)


@pytest.mark.slow
def test_the_variance_far_above_an_empty_buffer():
    """There the content is the level plus the integral of a two-state chain."""
    law = jf.transient(ONE_SOURCE, 20.0, level=100.0)
    exact = 4 * 2 * (2 / 9) * (20 / 3 - (1 - np.exp(-60)) / 9)
    np.testing.assert_allclose([law.var(), law.std() ** 2], exact, rtol=1e-6)


def test_a_certain_content_has_no_variance():
    law = jf.transient(jf.FluidQueue(jf.Source([[0]], [3]), 1), 2.0)
    assert (law.var(), law.std(), law.ppf(0)) == (0, 0, 4)


@pytest.mark.slow
def test_a_passage_that_may_never_happen():
    """P(T < ∞) is 1 / 2e, and no path empties the buffer before t = 1."""
    queue = jf.FluidQueue(jf.Source([[0, 2], [1, 0]], [0, 2]), 1)
    law = jf.first_passage(queue, 0, initial=1, level=1)
    x = law.ppf([0, 0.15, 0.2, 0.9])
    assert (x[0], x[2], x[3], law.var(), law.std()) == (1, np.inf, np.inf, np.inf, np.inf)
    assert law.cdf(x[1]) == pytest.approx(0.15, rel=1e-6)


@pytest.mark.parametrize("buffer", [np.inf, 3.0])
def test_the_shortfall_balances_the_flow_in_the_long_run(buffer):
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), [0.6, 0.9, 1.1], buffer)
    law = jf.stationary(queue)
    np.testing.assert_allclose(1 - law.shortfall(), queue.load() * (1 - law.loss()), 1e-10)


@pytest.mark.slow
def test_the_shortfall_at_a_time_is_the_idle_share_of_the_empty_states():
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 1.2, 3.0)
    law = jf.transient(queue, [1.0, 4.0], initial=0, level=2.0)
    empty = law.joint_sf(-1.0) - law.joint_sf(0.0)
    np.testing.assert_allclose(law.shortfall(), empty @ np.array([1, 1 / 6, 0]), 1e-5, 1e-8)
