"""Spells, exits from a band, outages, and a regime for the full buffer."""

import functools
import json

import jax
import numpy as np
import pytest
from hypothesis import given

import jfluid as jf
from tests.oracles import ROOT, assert_matches, seeds

CASES = json.loads((ROOT / "tests" / "episodes.json").read_text())
THREE = jf.OnOff(3, 0.4, 1.0)


def source_of(case):
    if "durations" in case:
        return jf.Schedule(
            case["durations"], [jf.Source(case["generator"], r) for r in case["rates"]]
        )
    source = jf.Source(case["generator"], case["rates"])
    if case["group"] != "own_ends":
        return source
    empty, full = (jf.Source(case[f"{end}_generator"], case["rates"]) for end in ("empty", "full"))
    return jf.Regimes([0, case["buffer"]], [empty, source, full])


def answer(case, capacity):
    queue = jf.FluidQueue(source_of(case), capacity, case.get("buffer", np.inf))
    if case["quantity"] == "sf":
        return jf.stationary(queue).sf(case["x"])
    if case["quantity"] == "size_buffer":
        return jf.size_buffer(queue, case["target"], measure="outage", t=case["t"])
    if case["quantity"] == "passage_cdf":
        start = {key: case[key] for key in case.keys() & {"initial", "level", "before", "phase"}}
        if "capacity_before" in case:
            earlier = jf.FluidQueue(queue.source, case["capacity_before"], queue.buffer)
            start["initial"] = jf.stationary(earlier)
        return jf.first_passage(queue, case["to"], **start).cdf(case["t"])
    name, _, method = case["quantity"].partition(".")
    found = getattr(jf.episodes(queue, case["of"]), name)
    return getattr(found, method)(*([case["x"]] if "x" in case else [])) if method else found


@pytest.mark.reference
@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['name']}-{case['quantity']}")
def test_reference_cases(case):
    assert_matches(answer(case, case["capacity"]), case)


def random_queue(seed):
    """Whole rates, so that some states are still. Half have regimes, with one for each end."""
    rng = np.random.default_rng(seed)

    def source():
        return jf.Source(rng.uniform(0.1, 1, (4, 4)) * (1 - np.eye(4)), [0, 2, rng.integers(4), 4])

    if seed % 2:
        return jf.FluidQueue(source(), [1, 2, 2, 3], 3.0)
    return jf.FluidQueue(jf.Regimes([0, 1, 3], [source() for _ in range(4)]), 2.0, 3.0)


@given(seeds)
def test_rate_times_mean_is_the_probability_or_the_flow(seed):
    queue = random_queue(seed)
    law = jf.stationary(queue)
    dry, spilling = jf.episodes(queue, "empty"), jf.episodes(queue, "full")
    assert dry.rate * dry.duration.mean() == pytest.approx(float(law.p_empty()), rel=1e-8)
    assert spilling.rate * spilling.duration.mean() == pytest.approx(float(law.p_full()), rel=1e-8)
    assert jf.episodes(queue, 0.0).rate == pytest.approx(float(dry.rate), rel=1e-8)

    # What enters is what leaves: input × (1 − loss) = capacity × (1 − shortfall).
    mean_input = spilling.rate * spilling.amount.mean() / law.loss()
    mean_capacity = dry.rate * dry.amount.mean() / law.shortfall()
    served = mean_capacity * (1 - law.shortfall())
    if seed % 2:
        assert mean_input / mean_capacity == pytest.approx(float(queue.load()), rel=1e-8)
        assert mean_input * (1 - law.loss()) == pytest.approx(float(served), rel=1e-8)
    else:
        assert mean_capacity == pytest.approx(2, rel=1e-8)


@pytest.mark.slow
@given(seeds)
def test_spells_above_a_level_and_exits_from_a_band_add_up(seed):
    queue = random_queue(seed)
    level = [0.0, 1.0, 1.7][seed % 3]
    above = jf.episodes(queue, level)
    tail = float(jf.stationary(queue).sf(level))
    assert above.rate * above.duration.mean() == pytest.approx(tail, rel=1e-7)
    exits = [
        jf.first_passage(queue, to, level=1.5, before=other).cdf(np.inf)
        for to, other in [(0.5, 2.5), (2.5, 0.5)]
    ]
    assert sum(exits) == pytest.approx(1, rel=1e-9)


@pytest.mark.slow
def test_regimes_at_both_ends_follow_a_simulation():
    queue = random_queue(4)
    t = 30 + 0.01 * np.arange(1000)
    contents = np.asarray(jf.simulate(queue, t, jax.random.key(0), paths=4000))
    for of, is_in in ("empty", contents == 0), ("full", contents == 3), (1.7, contents > 1.7):
        seen = (is_in[1:] & ~is_in[:-1]).mean() / 0.01
        assert jf.episodes(queue, of).rate == pytest.approx(seen, rel=0.06)
    law = jf.transient(queue, 0.8, initial=1, level=3.0)
    later = jf.simulate(queue, 0.8, jax.random.key(1), paths=40_000, initial=1, level=3.0)
    np.testing.assert_allclose(
        [law.p_full(), law.sf(2.5)], [(later == 3).mean(), (later > 2.5).mean()], atol=0.01
    )


@pytest.mark.parametrize(("fails", "repair", "buffer"), [(0.1, 0.5, 5.0), (2.0, 0.3, 0.4)])
def test_two_like_machines_have_the_known_throughput(fails, repair, buffer):
    def machines(first_fails, second_fails):
        jumps = [
            [0, repair, repair, 0],
            [second_fails, 0, 0, repair],
            [first_fails, 0, 0, repair],
            [0, fails, fails, 0],
        ]
        return jf.Source(jumps, rates=[0, 0, 1, 1])

    regimes = [machines(fails, 0.0), machines(fails, fails), machines(0.0, fails)]
    law = jf.stationary(jf.FluidQueue(jf.Regimes([0.0, buffer], regimes), [0, 1, 0, 1], buffer))
    throughput = float(law.joint_sf(-1.0)[2:].sum() * (1 - law.loss()))
    down_per_up = fails / repair
    starved_per_up = down_per_up / (1 + buffer * (fails + repair) / 2)
    assert throughput == pytest.approx(1 / (1 + down_per_up + starved_per_up), rel=1e-9)


def test_one_source_has_exponential_silences_and_a_limit_counts_in_the_amount():
    dry = jf.episodes(jf.FluidQueue(jf.OnOff(1, 0.5, 2.0, 3.0), 1.0, max_rate=(1.5, 0.7)), "empty")
    x = np.array([0.3, 50.0])
    np.testing.assert_allclose(
        [dry.duration.sf(x), dry.amount.sf(x)], [np.exp(-0.5 * x)] * 2, 1e-10
    )
    assert dry.rate == pytest.approx(0.5 * (0.8 - 0.2 * 1.5 / 0.7))


@pytest.mark.parametrize(
    ("capacity", "buffer", "of"),
    [
        (1.3, np.inf, "full"),
        (3.0, 4.0, "full"),
        (3.0, 4.0, "empty"),
        (1.3, 4.0, 4.0),
        (1.3, 0.0, "empty"),
    ],
)
def test_spells_that_never_begin_have_no_law(capacity, buffer, of):
    spells = jf.episodes(jf.FluidQueue(THREE, capacity, buffer), of)
    assert spells.rate == 0
    with pytest.raises(ValueError, match="no spell begins"):
        spells.duration  # noqa: B018


@pytest.mark.slow
def test_a_traced_batch_and_its_gradient():
    def summary(capacity):
        queue = jf.FluidQueue(THREE, capacity, 4.0)
        spilling = jf.episodes(queue, "full")
        return spilling.rate + spilling.amount.sf(1.0) + jf.episodes(queue, 1.5).duration.sf(1.7)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(np.array([1.3, 3.5, -1.0]))
    assert values[0] == pytest.approx(0.00534712188 + 0.20836767507 + 0.52251914340, rel=1e-5)
    assert slopes[0] == pytest.approx(float(summary(1.301) - summary(1.299)) / 0.002, rel=1e-3)
    assert np.isnan(values[1:]).all()


STORE = jf.FluidQueue(THREE, 1.3, 4.0)
BLOCKING = jf.FluidQueue(THREE, jf.Regimes([4.0], [1.3, 2.0]), 4.0)
DAILY = jf.FluidQueue(THREE, jf.Schedule([1, 1], [1.0, 2.0]), 4.0)
ONCE = jf.FluidQueue(THREE, jf.Schedule([1, 1], [1.0, 2.0], repeat=False), 4.0)
outage_size = functools.partial(jf.size_buffer, measure="outage")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jf.episodes(jf.FluidQueue(THREE, 1.3, variance=0.1), "empty"), "noise"),
        (lambda: jf.episodes(jf.FluidQueue(jf.PoissonBursts(1, 1), 2), 0), "infinite chain"),
        (lambda: jf.episodes(jf.FluidQueue(THREE, 0.5), 0), "unstable"),
        (lambda: jf.episodes(DAILY, 1.0), "only the two ends"),
        (lambda: jf.episodes(ONCE, "empty"), "does not repeat"),
        (lambda: jf.episodes(STORE, "dry"), '"empty", "full" or a level'),
        (lambda: jf.episodes(STORE, -1), "of is -1"),
        (lambda: jf.episodes(STORE, 1.0).amount, "at an end"),
        (lambda: jf.first_passage(STORE, 3, level=1, before=2), "strictly between"),
        (lambda: jf.first_passage(STORE, 3, initial=jf.stationary(STORE)), "0 or the buffer"),
        (lambda: jf.first_passage(STORE, 4, initial=jf.stationary(STORE), before=0), "one level"),
        (lambda: jf.first_passage(ONCE, 3, phase=1.0), "this queue has none"),
        (lambda: jf.transient(DAILY, 1.0, phase=-1.0), "phase is -1"),
        (lambda: jf.size_buffer(STORE, 0.1, measure="outage"), "needs the time"),
        (lambda: outage_size(STORE, 0.1, t=1, initial=jf.stationary(STORE)), "starts full"),
        (lambda: jf.size_capacity(THREE, 4, 0.1, measure="outage", t=1), "size_buffer"),
        (lambda: jf.size_buffer(BLOCKING, 0.1, measure="loss"), "move with the size"),
        (lambda: jf.FluidQueue(THREE, BLOCKING.capacity, 4.0, variance=1), "must be below"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
