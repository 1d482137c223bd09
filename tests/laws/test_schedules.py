"""Schedules, against reference values, exact identities and simulation.

Most models have two segments and four states, so that they share compiled code.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings

import jfluid as jf
from experiments.campaigns import schedule_campaign
from tests import oracles

CASES = json.loads((oracles.ROOT / "tests" / "schedules.json").read_text())
QUIET, USUAL, BUSY = (jf.OnOff(3, turn_on, 1.0) for turn_on in (0.2, 0.4, 0.9))
DAY = jf.Schedule([16, 8], [QUIET, BUSY])
SAME = jf.Schedule([16, 8], [USUAL, USUAL])
LEVELS = np.array([0, 0.7, 2.1, 5.3])
few = settings(max_examples=4)


def close(result, expected, rtol=1e-3):
    np.testing.assert_allclose(result, expected, rtol, 1e-18)


def smooth_chain(seed):
    """A chain that jumps often, and a capacity for a load of 0.5 to 0.95."""
    rng = np.random.default_rng(seed)
    source = jf.Source(rng.uniform(0.5, 2, (4, 4)) * (1 - np.eye(4)), rng.random(4) + np.arange(4))
    return source, float(jf.FluidQueue(source, 1.0).load()) / rng.uniform(0.7, 0.95), rng


def marked(case):
    is_quick = case["name"].startswith(("busy hour, f", "bursts")) and "phase" not in case
    marks = [] if is_quick else [pytest.mark.slow]
    return pytest.param(case, id=f"{case['name']}-{case['quantity']}", marks=marks)


@pytest.mark.parametrize("case", [marked(case) for case in CASES])
@pytest.mark.reference
def test_reference_cases(case):
    sources = [jf.Source(*pair) for pair in zip(case["generators"], case["rates"], strict=True)]
    schedules = (jf.Schedule(case["durations"], v) for v in (sources, case["capacities"]))
    queue, rtol = jf.FluidQueue(*schedules, case.get("buffer", np.inf)), case.get("ask")
    if "t" in case:
        start = {"initial": case["initial"], "level": case.get("level", 0.0)}
        law = jf.transient(queue, case["t"], **start, rtol=rtol)
    else:
        law = jf.stationary(queue, phase=case.get("phase"), rtol=rtol)
    oracles.assert_matches(oracles.ask(law, case), case)


@few
@given(oracles.seeds)
def test_a_change_of_pace_leaves_the_plain_law(seed):
    """Q_k = a_k Q and R_k = a_k R are the plain queue on another clock. With a = 1, no change."""
    source, capacity, rng = smooth_chain(seed)
    paces, buffer = (1, rng.choice([1, 0.3, 40])), rng.choice([np.inf, 6.0])
    sources = [jf.Source(a * source.generator, a * source.rates) for a in paces]
    schedules = jf.Schedule([3, 5], sources), jf.Schedule([3, 5], capacity * np.array(paces))
    law = jf.stationary(jf.FluidQueue(*schedules, buffer))
    exact = jf.stationary(jf.FluidQueue(source, capacity, buffer))
    close(law.sf(LEVELS), exact.sf(LEVELS))
    assert (abs(law.sf(LEVELS) - exact.sf(LEVELS)) <= law.error(LEVELS)).all()
    close(law.cdf(LEVELS), exact.cdf(LEVELS))
    for name in "mean", "p_full", "loss", "shortfall":
        close(getattr(law, name)(), getattr(exact, name)())


@few
@given(oracles.seeds)
def test_what_is_not_lost_is_drained(seed):
    source, capacity, rng = smooth_chain(seed)
    other, capacities = smooth_chain(seed + 1)[0], capacity * rng.uniform(0.5, 1.2, 2)
    schedules = jf.Schedule([3, 5], [source, other]), jf.Schedule([3, 5], capacities)
    queue = jf.FluidQueue(*schedules, 3.0)
    law = jf.stationary(queue)
    close(queue.load() * (1 - law.loss()), 1 - law.shortfall(), 1e-5)


@pytest.mark.slow
@few
@given(oracles.seeds)
def test_the_tail_decays_at_the_root_of_the_cycles_growth(seed):
    sources = smooth_chain(seed)[0], smooth_chain(seed + 1)[0]
    schedule = jf.Schedule([3, 5], sources)
    capacity = float(jf.FluidQueue(schedule, 1.0).load()) / 0.9

    def growth(theta):
        first, second = (
            scipy.linalg.expm(d * np.array(s.generator + theta * np.diag(s.rates - capacity)))
            for d, s in zip([3, 5], sources, strict=True)
        )
        return np.log(abs(np.linalg.eigvals(first @ second)).max())

    theta, law = (
        scipy.optimize.brentq(growth, 1e-3, 9),
        jf.stationary(jf.FluidQueue(schedule, capacity)),
    )
    close(law.decay_rate(), theta, 1e-8)
    near, far = law.sf(np.array([20, 30]) / theta)
    close(far / near, np.exp(-10))


@pytest.mark.parametrize(
    ("capacity", "buffer"), [(6 / 7 / 0.99, np.inf), (0.6, 30), (1, 0), (3, 5)]
)
def test_a_constant_schedule_at_extreme_loads(capacity, buffer):
    law, exact = (jf.stationary(jf.FluidQueue(s, capacity, buffer)) for s in (SAME, USUAL))
    x = LEVELS * (200 if buffer == np.inf else 1)
    close(law.sf(x), exact.sf(x))
    close(law.cdf(x), exact.cdf(x))
    close([law.loss(), law.shortfall()], [exact.loss(), exact.shortfall()])


@pytest.mark.slow
def test_the_whole_law_of_a_constant_schedule():
    law, exact = (jf.stationary(jf.FluidQueue(s, 1.3, 9.0)) for s in (SAME, USUAL))
    for name, argument in ("pdf", LEVELS[1:]), ("joint_sf", LEVELS), ("isf", 1e-3), ("ppf", 0.7):
        close(getattr(law, name)(argument), getattr(exact, name)(argument))
    close([law.var(), law.p_empty()], [exact.var(), exact.p_empty()])


@pytest.mark.slow
def test_one_state_is_a_sawtooth():
    """It rises to 8 in the last third of the cycle, and has drained a third later."""
    queue = jf.FluidQueue(jf.Source([[0]], [1.0]), jf.Schedule([16, 8], [2.0, 0.0]))
    close(jf.stationary(queue).sf([0, 4, 8]), [2 / 3, 1 / 3, 0])
    law = jf.stationary(queue, phase=[0, 4, 12, 20, 28])
    close(law.mean(), [8, 4, 0, 4, 4], 1e-12)
    close(law.sf(4.0), [1, 0, 0, 0, 0])
    close(law.shortfall(), [0, 0, 0.5, 0, 0])


@pytest.mark.slow
def test_transients_over_any_number_of_cycles():
    t = [0, 7, 60, 1e9]
    law, exact = (jf.transient(jf.FluidQueue(s, 1.3), t, initial=0) for s in (SAME, USUAL))
    close(law.sf(LEVELS), exact.sf(LEVELS))
    close(law.shortfall(), exact.shortfall())
    late = jf.transient(jf.FluidQueue(DAY, 1.3), 24e6 + np.array([4, 16, 20, 24]), level=3.0)
    close(late.sf(LEVELS), jf.stationary(jf.FluidQueue(DAY, 1.3), phase=[4, 16, 20, 24]).sf(LEVELS))


@pytest.mark.slow
def test_a_start_from_a_law():
    queue, faster = jf.FluidQueue(USUAL, 1.3), jf.FluidQueue(USUAL, 1.9)
    steady, before = jf.stationary(queue), jf.stationary(faster)
    close(jf.transient(queue, [0, 3, 1e6], initial=steady).sf(LEVELS), [steady.sf(LEVELS)] * 3)
    law = jf.transient(queue, [0, 8, 1e6], initial=before)
    close(law.sf(LEVELS)[::2], [before.sf(LEVELS), steady.sf(LEVELS)])
    failing = jf.FluidQueue(USUAL, jf.Schedule([100, 1], [1.9, 1.3], repeat=False))
    assert_simulated(law.sf(LEVELS)[1], failing, 108.0)


def assert_simulated(tail, queue, t, **start):
    paths = 100_000
    sample = np.asarray(jf.simulate(queue, t, jax.random.key(0), paths=paths, **start))
    seen = (sample[..., None] > LEVELS).mean(-2)
    assert (abs(seen - tail) <= 4.5 * np.sqrt(tail * (1 - tail) / paths) + 1e-3 * tail).all()


@pytest.mark.slow
def test_changes_that_do_not_coincide_agree_with_simulation():
    links = [jf.Source([[0, 0.5], [1, 0]], rates) for rates in ([1.7, 0.4], [0.8, 0.4], [2.2, 1.2])]
    capacity = jf.Schedule([30.5, 9, 1], links, repeat=False)
    queue, t = jf.FluidQueue(DAY, capacity, 7.0), [20.0, 41.0, 70.0]
    assert_simulated(jf.transient(queue, t, level=2.0).sf(LEVELS), queue, t, level=2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("to", "level", "t"), [(5, 0, [2, 9, 300]), (0, 4, [9, 20, 50]), (20, 0, [9, 90, 1e6])]
)
def test_first_passages_of_a_constant_schedule(to, level, t):
    law, exact = (
        jf.first_passage(jf.FluidQueue(s, 1.3), to, initial=0, level=level) for s in (SAME, USUAL)
    )
    for name in ("cdf", "sf", "pdf") if to else ("cdf",):
        close(getattr(law, name)(t), getattr(exact, name)(t))
    if to == 20:
        close([law.mean(), law.sf(np.inf)], [exact.mean(), 0])


@pytest.mark.slow
def test_a_passage_during_an_outage_or_never():
    """Nothing drains in the outage, and nothing fills after it."""
    queue = jf.FluidQueue(USUAL, jf.Schedule([6, 1], [0.0, 3.0], repeat=False))
    exact = jf.transient(jf.FluidQueue(USUAL, 0.0), [4.0, 6.0], initial=0).sf(5.5)
    law = jf.first_passage(queue, 5.5, initial=0)
    close(law.cdf([1.0, 4.0, 50.0, np.inf]), [0, *exact, exact[1]])
    assert law.mean() == np.inf


@pytest.mark.slow
def test_a_traced_passage_and_its_density_match_differences():
    """At t, the states that fill are not those that did at time 0."""

    def law(capacity):
        queue = jf.FluidQueue(DAY, jf.Schedule([16, 8], [0.7, capacity]))
        return jf.first_passage(queue, 3.0, initial=0, rtol=0.01)

    traced = jax.jit(lambda c, t: jax.jvp(lambda c: law(c).cdf(t), (c,), (1.0,)))
    value, slope = traced(1.4, 21.0)
    close(value, law(1.4).cdf(21.0))
    close(slope, (law(1.401).cdf(21.0) - law(1.399).cdf(21.0)) / 2e-3)
    close(law(1.4).pdf(21.0), np.diff(law(1.4).cdf([20.99, 21.01]))[0] / 0.02, 3e-3)


def tail(numbers, t=None):
    turn_on, capacity, buffer = numbers
    source = jf.Schedule([16, 8], [QUIET, jf.OnOff(3, turn_on, 1.0)])
    queue = jf.FluidQueue(source, jf.Schedule([16, 8], [1.3, capacity]), buffer)
    if t is None:
        return jnp.log(jf.stationary(queue, rtol=0.01).sf(LEVELS)).sum()
    return jnp.log(jf.transient(queue, t, initial=0, level=1.0, rtol=0.01).sf(LEVELS)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("t", [None, 26.0])
def test_a_batch_of_gradients_matches_differences(t):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda numbers: tail(numbers, t))))
    point, step = np.array([0.9, 1.4, 7.0]), 1e-4 * np.array([1, -0.7, 30])
    values, slopes = both(np.array([point + step, point - step, point, [-1, 1.4, 7]]))
    close(slopes[2] @ step, (values[0] - values[1]) / 2)
    assert np.isnan(values[3]) and np.isnan(slopes[3]).all()


@pytest.mark.slow
def test_the_gradient_exports_for_cuda():
    exported = jax.export.export(jax.jit(jax.grad(tail)), platforms=["cuda"])(np.ones(3))
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_sensitivities_add_up_over_the_segments():
    by_segment, whole = (jf.sensitivity(jf.FluidQueue(s, 1.3, 9.0), 5.0) for s in (SAME, USUAL))
    close(by_segment.source.values.turn_on, whole.source.turn_on * np.array([2, 1]) / 3)
    close([by_segment.capacity, by_segment.buffer], [whole.capacity, whole.buffer])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "target"), [("overflow", 1e-6), ("loss", 1e-6), ("shortfall", 0.35)]
)
def test_sizing(measure, target):
    sizes = [jf.size_buffer(jf.FluidQueue(s, 1.3), target, measure=measure) for s in (SAME, USUAL)]
    close(*sizes)
    if measure != "shortfall":
        close(*(jf.size_capacity(s, 12.0, target, measure=measure) for s in (SAME, USUAL)))


@pytest.mark.slow
def test_a_buffer_is_sized_under_jit():
    size = jax.jit(lambda capacity: jf.size_buffer(jf.FluidQueue(SAME, capacity), 1e-4))
    close(size(1.3), jf.size_buffer(jf.FluidQueue(USUAL, 1.3), 1e-4))


@pytest.mark.slow
def test_a_slice_of_the_campaign_finds_no_fault():
    counts = schedule_campaign.run([1, 4, 10], finer_by=2)
    assert counts["averaged", "within reach of simulation"] > 10
    assert not any(
        count for (_, outcome), count in counts.items() if outcome in schedule_campaign.FAULTS
    )


def test_the_chain_starts_as_it_is_at_phase_0():
    steps = [scipy.linalg.expm(d * np.array(s.generator)) for d, s in ((0.6, QUIET), (0.3, BUSY))]
    queue = jf.FluidQueue(jf.Schedule([0.6, 0.3], [QUIET, BUSY]), 0.0)
    sample = jf.simulate(queue, 1e-6, jax.random.key(1), paths=100_000)
    expected = np.linalg.matrix_power(steps[0] @ steps[1], 99)[0] @ np.arange(4)
    assert sample.mean() / 1e-6 == pytest.approx(expected, 0.01)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jf.Schedule([1, 2, 3], [QUIET, BUSY]), "3 durations, but 2 values"),
        (lambda: jf.Schedule([1, 0], [1, 2]), r"durations\[1\] is 0.0"),
        (lambda: jf.Schedule([1, np.inf], [1, 2]), r"durations\[1\] is inf"),
        (lambda: jf.Schedule([], []), "durations must be a list"),
        (lambda: jf.Schedule([1], QUIET), "values must be a list"),
        (lambda: jf.Schedule([1, 1], [1, -2]), r"values\[1\] is -2.0"),
        (lambda: jf.Schedule([1, 1], [QUIET, 2]), r"values\[1\] is a int"),
        (lambda: jf.Schedule([1, 1], [QUIET, jf.OnOff(2, 1, 1)]), r"values\[1\] has 3 states"),
        (lambda: jf.Schedule([1], [jf.PoissonBursts(1, 1)]), "finitely many states"),
        (lambda: jf.Schedule(np.ones(200_001), np.ones(200_001)), "limit is 200,000"),
        (lambda: jax.jit(lambda d: jf.Schedule([d], [1]))(1.0), "cannot be traced"),
        (lambda: jf.FluidQueue(DAY, jf.Schedule([5, 5], [1, 2])), "24 and the capacity after 10"),
        (lambda: jf.FluidQueue(DAY, jf.Schedule([24], [[1, 2]])), "each of the 4 states"),
        (lambda: jf.FluidQueue(jf.Schedule([1], [1]), 1), "schedule of numbers"),
        (lambda: jf.FluidQueue(jf.PoissonBursts(1, 1), jf.Schedule([1], [1])), "finitely many"),
        (lambda: jf.stationary(jf.FluidQueue(DAY, 0.5)), "load over the cycle is 1.6"),
        (lambda: jf.stationary(jf.FluidQueue(QUIET, 1), phase=1), "this queue has none"),
        (lambda: jf.stationary(jf.FluidQueue(DAY, 2), phase=-1), "phase is -1"),
        (
            lambda: jf.stationary(jf.FluidQueue(DAY, jf.Schedule([1], [2], repeat=False))),
            "not repeat",
        ),
        (
            lambda: jf.stationary(jf.FluidQueue(DAY, 2), method=jf.Doubling()),
            "a schedule.*Leave out",
        ),
        (lambda: jf.transient(jf.FluidQueue(DAY, 2), 1, method=jf.Transform()), "a schedule"),
        (lambda: jf.delay(jf.FluidQueue(DAY, 2)), "does not handle a schedule"),
        (lambda: jf.asymptotic_sf(jf.FluidQueue(QUIET, jf.Schedule([1], [2])), 1), "constant"),
        (lambda: jf.tandem(DAY, [2]), "Schedule"),
        (lambda: jf.size_capacity(DAY, 1, 0.1, measure="shortfall"), "Use size_buffer"),
        (lambda: jf.size_buffer(jf.FluidQueue(SAME, 1), 0.1, measure="shortfall"), "is 0.142857"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_law_that_cannot_be_a_start_is_refused():
    queue = jf.FluidQueue(USUAL, 1.3)
    law = jf.stationary(queue)
    for mistake, message in [
        (lambda: jf.transient(jf.FluidQueue(jf.OnOff(2, 1, 1), 2), 1, initial=law), "has 4, and"),
        (lambda: jf.transient(jf.FluidQueue(USUAL, 2, 5), 1, initial=law), "holds only 5"),
        (lambda: jf.transient(queue, 1, initial=law, level=1), "leave out level"),
        (lambda: jf.transient(queue, 1, initial=jf.delay(queue)), "law of the delay"),
        (lambda: jf.first_passage(queue, 1, initial=law), "0 or the buffer"),
        (lambda: jf.simulate(queue, 1, jax.random.key(0), paths=9, initial=law), "Only transient"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()
