"""Regimes and noise."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import jfluid as jf
from experiments import reference, spectral
from experiments.campaigns import regime_campaign

Q = np.array([[-3.0, 2, 1], [1, -2, 1], [2, 1, -3]])
OTHER = np.array([[-0.75, 0.5, 0.25], [3, -3.5, 0.5], [4, 2, -6]])
RATES, X = np.array([0.0, 2, 4]), np.array([0, 0.3, 1, 1.7, 2.9])
SOURCE, STILL = jf.Source(Q, RATES), jf.Source([[0.0]], [1.0])


def two_regimes(threshold=1.0, capacities=(1.5, 2.5), buffer=np.inf, variance=None, upper=OTHER):
    source = jf.Regimes([threshold], [SOURCE, jf.Source(upper, RATES)])
    return jf.FluidQueue(source, jf.Regimes([threshold], capacities), buffer, variance)


def is_quick(case):
    return len(case["rates"][0]) == 3 and len(case["thresholds"]) < 2 and "class" not in case


CASES = [
    pytest.param(c, id=c["name"], marks=[] if is_quick(c) else pytest.mark.slow)
    for c in reference.CASES
]


@pytest.mark.reference
@pytest.mark.parametrize("case", CASES)
def test_reference(case):
    found = reference.answer(case, reference.numbers_of(case))
    assert_allclose(np.ravel(found), case["values"], case["rtol"], case["atol"])


@pytest.mark.slow
@pytest.mark.parametrize("group", ["regimes", "empty_generator", "brownian", "priority"])
def test_reference_under_jit(group):
    case = [c for c in reference.CASES if c["group"] == group and len(c["rates"][0]) <= 3][-1]
    found = jax.jit(lambda numbers: reference.answer(case, numbers))(reference.numbers_of(case))
    assert_allclose(np.ravel(found), case["values"], case["rtol"], case["atol"])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_random_queues_agree_with_eigenvectors(seed):
    rng = np.random.default_rng(seed)
    capacities, threshold = (rng.integers(1, 4), rng.uniform(2, 4)), rng.choice([0, 1.0, 2.2])
    buffer, variance = rng.choice([3, np.inf]), 10 ** rng.uniform(-12, 0, 3) * (rng.random(3) < 0.6)
    law = jf.stationary(two_regimes(threshold, capacities, buffer, variance))
    net = RATES - np.array(capacities)[:, None]
    truth = spectral.tail([threshold], [Q, OTHER], net, variance, buffer, X)[0]
    assert_allclose(law.sf(X), truth, 1e-8, 1e-18)
    assert_allclose(law.cdf(X), 1 - truth, 1e-8, 1e-14)


@pytest.mark.parametrize("buffer", [3.0, np.inf])
def test_identical_regimes_give_the_plain_queue(buffer):
    """At a capacity of 2, one state has a net rate of 0."""
    source = jf.Source(OTHER, RATES)
    plain, split = (
        jf.stationary(jf.FluidQueue(source, c, buffer))
        for c in (2.0, jf.Regimes([1.0], [2.0, 2.0]))
    )
    for name in ("sf", "pdf", "joint_sf"):
        assert_allclose(getattr(split, name)(X), getattr(plain, name)(X), 1e-9)
    for name in ("var", "p_full", "loss", "shortfall", "decay_rate"):
        assert_allclose(getattr(split, name)(), getattr(plain, name)(), 1e-9)


def test_noise_that_tends_to_0_gives_the_noiseless_law():
    quiet, noisy = (
        jf.stationary(two_regimes(buffer=3.0, variance=v, upper=Q))
        for v in (None, np.full(3, 1e-12))
    )
    x = X[[1, 3, 4]]
    assert_allclose(noisy.sf(x), quiet.sf(x), 1e-9)
    assert_allclose([noisy.loss(), noisy.shortfall()], [quiet.loss(), quiet.shortfall()], 1e-9)


def test_reflected_brownian_motion():
    law = jf.stationary(jf.FluidQueue(STILL, 1.5, 2.0, 0.4))
    rate = 2 * 0.5 / 0.4
    density = rate / -np.expm1(-2 * rate)
    assert_allclose(law.pdf([0, 1.0]), density * np.exp([0, -rate]), 1e-9)
    assert_allclose(law.loss(), 0.2 * density * np.exp(-2 * rate), 1e-9)
    assert_allclose(jf.stationary(jf.FluidQueue(STILL, 1.0, 2.0, 9.0)).loss(), 2.25, 1e-9)


@pytest.mark.slow
def test_brownian_transients_and_passages_have_their_closed_forms():
    queue, t, x = jf.FluidQueue(STILL, 1.5, variance=0.4), 2.0, np.array([0.1, 1, 3, 6])
    drift, spread = -0.5 * t, np.sqrt(0.4 * t)
    tail = norm.sf((x - 1 - drift) / spread) + np.exp(-x / 0.4) * norm.sf((x + 1 + drift) / spread)
    assert_allclose(jf.transient(queue, t, level=1.0).sf(x), tail, 1e-6)
    passage = jf.first_passage(queue, 0.0, level=1.0)
    spreads = np.sqrt(0.4 * x)
    reached = norm.sf((1 - 0.5 * x) / spreads) + np.exp(1 / 0.4) * norm.sf((1 + 0.5 * x) / spreads)
    assert_allclose(passage.cdf(x), reached, 1e-6)
    assert_allclose(passage.mean(), 2.0, 1e-9)
    assert_allclose(jf.first_passage(queue, 2.0).mean(), 0.8 * np.expm1(5) - 4, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [None, np.array([0.0, 0.3, 0.1])], ids=["quiet", "noisy"])
def test_transients_agree_with_simulation_and_the_long_run(variance):
    queue, start = two_regimes(buffer=3.0, variance=variance), {"level": 0.4, "initial": 2}
    law, x = jf.transient(queue, [1.3, 300.0], **start), X + 0.01
    paths = jf.simulate(queue, 1.3, jax.random.key(0), paths=10_000, **start)
    assert_allclose(law.sf(x)[0], (paths > x[:, None]).mean(1), atol=0.02)
    assert_allclose(law.sf(x)[1], jf.stationary(queue).sf(x), 1e-6)
    if variance is None:
        assert_allclose(law.loss()[1], jf.stationary(queue).loss(), 1e-6)
        assert_allclose(law.mean()[0], paths.mean(), 0.03)


@pytest.mark.slow
def test_identical_regimes_give_the_plain_transients_and_passages():
    plain, split = (jf.FluidQueue(SOURCE, c, 3.0) for c in (2.0, jf.Regimes([1.0], [2.0, 2.0])))
    t, x = np.array([0.6, 2.5]), X + 0.05
    for ask in (
        lambda queue: jf.transient(queue, t, level=1.0).sf(x),
        lambda queue: jf.first_passage(queue, 2.0, level=0.5).cdf(t + 0.3),
        lambda queue: jf.first_passage(queue, 0.2, level=2.0).cdf(t + 0.7),
        lambda queue: jf.first_passage(queue, 2.0).mean(),
    ):
        assert_allclose(ask(split), ask(plain), 2e-6)


def test_a_passage_across_a_threshold_takes_its_time_in_each_regime():
    queue = jf.FluidQueue(STILL, jf.Regimes([1.0], [0.5, 0.75]))
    assert_allclose(jf.first_passage(queue, 2.0).mean(), 2 + 4, 1e-9)
    assert_allclose(jf.first_passage(jf.FluidQueue(STILL, 0.5), 2.0).mean(), 4, 1e-9)
    assert_allclose(jf.simulate(queue, [1.0, 4.0], jax.random.key(0), paths=1)[:, 0], [0.5, 1.5])


@pytest.mark.parametrize(
    ("capacity", "buffer"), [(2.5, np.inf), (2.5, 3.0), (np.array([1.0, 3.0, 3.5]), np.inf)]
)
def test_the_delay_with_an_empty_regime_obeys_littles_law(capacity, buffer):
    source = jf.Regimes([0.0], [jf.Source(OTHER, RATES / 2), SOURCE])
    queue = jf.FluidQueue(source, capacity, buffer)
    content = jf.stationary(queue)
    busy, every = content.joint_sf(np.array([0.0, -1.0]))
    accepted = (busy @ RATES + (every - busy) @ RATES / 2) * (1 - content.loss())
    assert_allclose(jf.delay(queue).mean(), content.mean() / accepted, 1e-9)


@pytest.mark.slow
def test_gradients_reach_thresholds_rates_and_variances():
    def tail(numbers):
        threshold, capacity, variance, absent = numbers
        queue = two_regimes(
            threshold, [1.5, capacity], variance=jax.numpy.array([absent, variance, 0.2])
        )
        return jf.stationary(queue).sf(1.7)

    point, step = np.array([1.0, 2.5, 0.3, 0.0]), 1e-6
    slopes = [(tail(point + step * e) - tail(point)) / step for e in np.eye(4)]
    assert_allclose(jax.grad(tail)(point), slopes, 1e-4)
    batch = jax.jit(jax.vmap(tail))(np.array([point, [-1, 2.5, 0.3, 0], [1, 0.3, 0.3, 0]]))
    assert_allclose(batch, [tail(point), np.nan, np.nan], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "queue",
    [
        lambda c: two_regimes(capacities=[c, c + 0.5], buffer=3.0),
        lambda c: jf.FluidQueue(SOURCE, c, 3.0),
    ],
    ids=["regimes", "plain"],
)
def test_at_a_net_rate_of_0_the_derivative_is_from_below(queue):
    def tail(capacity):
        return jf.stationary(queue(capacity)).sf(1.7)

    assert_allclose(jax.grad(tail)(2.0), (tail(2 + 1e-7) - tail(2.0)) / 1e-7, 1e-5)


@pytest.mark.slow
def test_the_gradient_exports_for_cuda():
    def total(capacity):
        low = jf.priority([SOURCE, SOURCE], 3 * capacity, same_chain=True)[1]
        return (
            jf.stationary(two_regimes(capacities=[1.5, capacity], variance=0.1)).sf(2.0)
            + low.mean()
        )

    exported = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(np.array(2.5))
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_sizing_and_sensitivity():
    queue = two_regimes(variance=np.array([0.0, 0.3, 0.1]))
    size = jf.size_buffer(queue, 1e-6, measure="loss")
    assert_allclose(jf.stationary(eqx.tree_at(lambda q: q.buffer, queue, size)).loss(), 1e-6, 1e-6)
    assert_allclose(jf.size_buffer(queue, 0.9, measure="loss"), 1.0, 1e-6)
    capacity = jf.size_capacity(queue.source, 0.5, 0.1, variance=queue.variance)
    law = jf.stationary(jf.FluidQueue(queue.source, capacity, variance=queue.variance))
    assert_allclose(law.sf(0.5), 0.1, 1e-6)
    slopes = jf.sensitivity(two_regimes(), 2.0)
    moved = (
        jf.stationary(two_regimes(1 + 1e-6)).sf(2.0) - jf.stationary(two_regimes()).sf(2.0)
    ) / 1e-6
    assert_allclose(slopes.source.thresholds + slopes.capacity.thresholds, moved, 1e-4)


@pytest.mark.slow
def test_a_slice_of_the_campaign_finds_no_fault():
    counts = regime_campaign.run(range(0, 32, 4), [regime_campaign.stationary])
    assert counts["stationary", "points"] > 40
    assert not any(n for (_, outcome), n in counts.items() if outcome in regime_campaign.FAULTS)


DAY = jf.Schedule([1, 1], [SOURCE, SOURCE])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.Regimes([2, 1], [1, 2, 3]), r"rising order, but thresholds\[1\] is 1.0"),
        (lambda: jf.Regimes([-1], [1, 2]), "not negative"),
        (lambda: jf.Regimes(1.0, [1, 2]), "must be a list"),
        (lambda: jf.Regimes([1], [1, 2, 3]), "2 regimes, but 3 values"),
        (lambda: two_regimes(3.5, buffer=3.0), "must be at or below the buffer"),
        (lambda: jf.FluidQueue(jf.Regimes([1], [1, 2]), 1), "one of sources"),
        (lambda: jf.FluidQueue(DAY, jf.Regimes([1], [1, 2])), "Regimes.*with a schedule"),
        (lambda: jf.FluidQueue(DAY, 3, variance=1), "Noise.*with a schedule"),
        (lambda: jf.FluidQueue(jf.PoissonBursts(1, 1), 3, variance=1), "infinite chain"),
        (lambda: jf.FluidQueue(SOURCE, 3, variance=[1, 2]), "each of the 3 states"),
        (lambda: jf.FluidQueue(SOURCE, 3, variance=-1), "variance is -1"),
        (lambda: jf.stationary(two_regimes(capacities=(9, 0.1))), "load in the top regime"),
        (lambda: jf.stationary(jf.FluidQueue(STILL, 1, variance=1)), "unstable"),
        (
            lambda: jf.size_buffer(two_regimes(), 1e-3, measure="shortfall"),
            "best possible shortfall",
        ),
        (lambda: jf.delay(two_regimes()), "0 is the one threshold"),
        (lambda: jf.delay(jf.FluidQueue(SOURCE, 3, variance=1)), "does not handle noise"),
        (lambda: jf.transient(two_regimes(), 1, method=jf.Recurrence()), "regimes.*Use Transform"),
        (lambda: jf.transient(two_regimes(), 1, initial=jf.stationary(two_regimes())), "regimes"),
        (lambda: jf.asymptotic_sf(jf.FluidQueue(jf.OnOff(2, 1, 1), 1.5, variance=1), 1), "noise"),
    ],
)
def test_what_is_not_served_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_no_variance_adds_no_leaf():
    assert len(jax.tree.leaves(jf.FluidQueue(SOURCE, 3.0))) == 4
    assert "variance" not in repr(jf.FluidQueue(SOURCE, 3.0))
