import jax
import numpy as np
import pytest

import jfluid as jf
from tests.oracles import ask, assert_matches, cases, class_cases, source_of


def piecewise_path(generator, jumps, seed):
    """The states of a chain, and the times spent in them."""
    rng, rates = np.random.default_rng(seed), np.array(generator) * (1 - np.eye(len(generator)))
    cumulative, states = np.cumsum(rates, 1) / rates.sum(1, keepdims=True), [0]
    for u in rng.random(jumps - 1):
        states.append(np.searchsorted(cumulative[states[-1]], u))
    return np.array(states), rng.exponential(1 / rates.sum(1)[states])


def contents(net, durations):
    free = np.append(0, np.cumsum(net * durations))
    return free - np.minimum.accumulate(free)


def test_delay_of_one_source_is_exponential():
    law = jf.delay(jf.FluidQueue(jf.OnOff(1, 1.0, 2.0, 2.0), 1.0))
    np.testing.assert_allclose(law.sf([0, 1, 30]), np.exp([0, -1, -30]), rtol=1e-12)
    np.testing.assert_allclose([law.mean(), law.decay_rate(), law.cdf(0) + 1], 1, rtol=1e-12)


@pytest.mark.parametrize("buffer", [np.inf, 1e3])
@pytest.mark.parametrize("source", [jf.OnOff(1, 1, 2, 2), jf.Source([[0, 1], [2, 0]], [0, 2])])
def test_the_shortest_waits_keep_their_digits(source, buffer):
    w = np.array([0, 1e-15, 1e-9, 1e-3, 1.0])
    np.testing.assert_allclose(
        jf.delay(jf.FluidQueue(source, 1, buffer)).cdf(w), -np.expm1(-w), 1e-9, 1e-240
    )


def test_both_tails_of_a_delay_add_up_whichever_method_answers():
    source, w = jf.OnOff(5, 0.4, 1.0), np.array([0, 0.5, 9])
    closed = jf.delay(jf.FluidQueue(source, 2.5))
    np.testing.assert_allclose(closed.cdf(w) + closed.sf(w), 1, 1e-13)
    for buffer in (np.inf, 1e3):
        law = jf.delay(jf.FluidQueue(jf.Source(source.generator, source.rates), 2.5, buffer))
        for name in ("sf", "cdf", "pdf"):
            np.testing.assert_allclose(getattr(law, name)(w), getattr(closed, name)(w), 1e-9)


def test_delay_is_the_same_for_a_constant_capacity_given_by_state():
    source, w = jf.OnOff(5, 0.4, 1.0), [0, 0.5, 9]
    by_state = jf.delay(jf.FluidQueue(source, [2.5] * 6))
    np.testing.assert_allclose(by_state.sf(w), jf.delay(jf.FluidQueue(source, 2.5)).sf(w), 1e-11)


def test_delay_obeys_littles_law_in_a_finite_buffer():
    queue = jf.FluidQueue(jf.OnOff(5, 1.0, 1.0), 2.2, 3.0)
    law = jf.stationary(queue)
    np.testing.assert_allclose(jf.delay(queue).mean() * 2.5 * (1 - law.loss()), law.mean(), 1e-10)
    np.testing.assert_allclose(jf.delay(queue).sf(3 / 2.2 - 1e-9) > 0, True)


def test_delay_at_a_varying_capacity_follows_a_simulation():
    source, link = jf.OnOff(2, 0.5, 1.0), jf.Source([[0, 0.3], [1.0, 0]], [1.6, 0.2])
    states, durations = piecewise_path(jf.superpose(source, link).generator, 200_000, 0)
    rates, capacity = (states // 2) * 1.0, np.array([1.6, 0.2])[states % 2]
    clock, arrived, served = (np.append(0, np.cumsum(v * durations)) for v in (1, rates, capacity))
    content = contents(rates - capacity, durations)
    when = np.interp(np.linspace(0, 0.99 * arrived[-1], 100_000), arrived, clock)
    i = np.searchsorted(clock, when, "right") - 1
    found = np.maximum(content[i] + (rates - capacity)[i] * (when - clock[i]), 0)
    waits = np.interp(np.interp(when, clock, served) + found, served, clock) - when
    w = np.array([0.01, 0.5, 2.0])
    law = jf.delay(jf.FluidQueue(source, link))
    np.testing.assert_allclose(law.sf(w), (waits[:, None] > w).mean(0), rtol=0.04)


@pytest.mark.parametrize("case", cases("tandem"))
@pytest.mark.reference
def test_tandem_reference_cases(case):
    assert_matches(ask(jf.tandem(source_of(case), case["capacity"])[case["stage"]], case), case)


def test_tandem_follows_a_simulation():
    """The first two buffers together hold what one with the second capacity would."""
    source = jf.OnOff(3, 0.15, 1.0)
    states, durations = piecewise_path(source.generator, 300_000, 1)
    clock, grid = np.append(0, np.cumsum(durations)), np.random.default_rng(0).random(100_000)
    i = np.searchsorted(clock, grid * clock[-1]) - 1

    def sampled(capacity):
        net = states - capacity
        return np.maximum(contents(net, durations)[i] + net[i] * (grid * clock[-1] - clock[i]), 0)

    x = np.array([0.05, 0.5, 2])
    seen = ((sampled(0.6) - sampled(0.9))[:, None] > x).mean(0)
    np.testing.assert_allclose(jf.tandem(source, [0.9, 0.6])[1].sf(x), seen, rtol=0.04)


@pytest.mark.parametrize("source", [jf.PoissonBursts(0.4, 1.0), jf.BusyPeriod(0.5, 0.3, 1.5)])
def test_the_means_of_a_tandem_add_up(source):
    laws = jf.tandem(source, [0.9, 1.2, 0.6])
    assert laws[1].sf(0) == 0
    together = jf.stationary(jf.FluidQueue(source, 0.6)).mean()
    np.testing.assert_allclose(sum(law.mean() for law in laws), together, rtol=1e-8)


@pytest.mark.parametrize(
    ("source", "capacities", "message"),
    [
        (jf.PoissonBursts(0.5, 1.0), [1.5, 0.9], "peak >= the first capacity"),
        (jf.OnOff(4, 0.15, 1.0), [0.9, 0.3], "load"),
        (jf.OnOff(4, 0.15, 1.0), 0.9, "list"),
        (jf.copies(jf.OnOff(4, 0.15, 1.0), 100), [90, 80], "bound_sf"),
    ],
)
def test_a_tandem_that_cannot_be_solved_is_named(source, capacities, message):
    with pytest.raises(ValueError, match=message):
        jf.tandem(source, capacities)


@pytest.mark.slow
@pytest.mark.parametrize("case", class_cases("tandem"))
def test_tandems_of_any_source(case):
    laws = jf.tandem(jf.Source(case["generator"], case["rates"]), case["capacities"])
    assert_matches([law.mean() for law in laws], case)


@pytest.mark.slow
def test_a_low_class_has_the_closed_forms_tail():
    source, x = jf.OnOff(4, 0.15, 1.0), [0.0, 0.5, 20.0]
    closed = jf.tandem(source, [0.9, 1.2, 0.6])
    general = jf.tandem(jf.Source(source.generator, source.rates), [0.9, 1.2, 0.6])
    assert "closed form" in closed[2].plan and "low class" in general[2].plan.splitlines()[1]
    for one, other in zip(closed, general, strict=True):
        np.testing.assert_allclose(other.sf(x), one.sf(x), rtol=1e-6)


@pytest.mark.slow
def test_a_traced_tandem_takes_the_closed_form_only_where_it_holds():
    source = jf.OnOff(2, 0.3, 1.0)

    def single(capacity):
        return jf.stationary(jf.FluidQueue(source, capacity)).mean()

    first = np.array([0.9, 1.4])
    second = jax.value_and_grad(lambda c: jf.tandem(source, [c, 0.7])[1].mean())
    value, slope = jax.jit(jax.vmap(second))(first)
    np.testing.assert_allclose(value, [single(0.7) - single(c) for c in first], rtol=1e-6)
    np.testing.assert_allclose(slope, [-jax.grad(single)(c) for c in first], rtol=1e-5)
