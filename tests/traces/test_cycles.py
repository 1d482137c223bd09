"""Fits with a period or a demand."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jfluid as jf
from experiments.traces.make_home import home
from jfluid.traces import replay
from jfluid.traces.check.uncertainty import Wanted, range_around
from jfluid.traces.cycle import cycle_of
from jfluid.traces.fit.diagnostics import doubts
from jfluid.traces.measured import measured_of, paired
from jfluid.traces.trace import unit_of
from tests.oracles import public_trace

pytestmark = pytest.mark.filterwarnings("ignore::jfluid.FitWarning")

SPRING = pd.date_range("2024-03-20 07:00", periods=24 * 30, freq="h", tz="Europe/Paris")
AUTUMN = pd.date_range("2024-10-15 07:00", periods=24 * 30, freq="h", tz="Europe/Paris")
SPELLINGS = {
    "zoned": lambda t: t,
    "wall clock": lambda t: t.tz_localize(None),
    "offsets": lambda t: t.strftime("%Y-%m-%dT%H:%M%z"),
    "names": lambda t: t.strftime("%d.%m.%Y %H:%M %Z"),
    "region": lambda t: t.strftime("%Y-%m-%d %H:%M Europe/Paris"),
}


def profile_of(schedule):
    """The mean rate in each segment, from the chain's own equation."""
    from scipy.linalg import expm

    generators, rates = map(np.asarray, (schedule.values.generator, schedule.values.rates))
    generators = generators - generators.sum(2, keepdims=True) * np.eye(rates.shape[1])
    steps = expm(generators * np.array(schedule.durations)[:, None, None] / 100)
    cycle = np.linalg.multi_dot([np.linalg.matrix_power(step, 100) for step in steps])
    now, means = np.linalg.matrix_power(cycle, 2**20)[0], []
    for step, rate in zip(steps, rates, strict=True):
        path = np.array([now] + [now := now @ step for _ in range(100)])
        means.append(np.trapezoid(path @ rate, dx=0.01))
    return np.array(means)


def net_amounts(queue, dt, count, paths):
    level = 1e3 * dt * count
    times = dt * np.arange(count + 1)
    return np.diff(jf.simulate(queue, times, jax.random.key(3), paths=paths, level=level), axis=0)


@pytest.mark.parametrize("times", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_phase_follows_the_local_clock_through_gaps_and_its_changes(times, spelling):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(len(times)) < 0.03, np.nan, times.hour + 1.0)
    table = pd.DataFrame({"time": SPELLINGS[spelling](times), "v": values})
    trace = jf.read_trace(table.drop(range(100, 111)), "v", rate=True, counter=False)
    cycle = cycle_of(trace, "day")
    np.testing.assert_array_equal(cycle.slots + 1, trace.rates)
    assert cycle.phase_zero == "00:00, by the local clock"


def test_phase_zero_for_each_kind_of_time():
    values = np.random.default_rng(0).random(24 * 21)
    wednesday = pd.date_range("2024-01-03 05:00", periods=len(values), freq="h")
    unix = (wednesday - pd.Timestamp(0)).total_seconds()
    for times, period, first, words in [
        (wednesday, "week", 53, "Monday 00:00, by the local clock"),
        (unix, "day", 5, "00:00, UTC"),
        (wednesday, 3 * 86400, 5, "2024-01-03 00:00, by the local clock"),
        (unix - unix[0] + 7200, "day", 2, "time 0 of the trace's column of times"),
    ]:
        cycle = cycle_of(jf.read_trace(pd.DataFrame({"time": times, "v": values})), period)
        assert (cycle.slots[0], cycle.phase_zero) == (first, words)
    rows = jf.read_trace([1, 2, np.nan, 4, 1, 2, 3, 4, 1])
    assert cycle_of(rows, 4).slots.tolist() == [0, 1, 3, 0, 1, 2, 3, 0]


def test_a_counter_and_merged_intervals_keep_their_times():
    times = pd.date_range("2024-01-01 06:00", periods=24 * 8, freq="h")
    totals = pd.Series(np.cumsum(np.append(0, times.hour[:-1] + 1)), times).drop(times[30:35])
    trace = jf.read_trace(totals, counter=True)
    np.testing.assert_allclose(cycle_of(trace, "day").slots + 1, 3600 * trace.rates)
    merged = jf.read_trace(pd.Series(times.hour // 2, times), bin=7200, rate=True, counter=False)
    np.testing.assert_allclose(cycle_of(merged, "day").slots, merged.rates)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([2, 7, 24, 36]), st.integers(2, 40))
def test_the_model_has_the_mean_profile_and_rates_of_0_or_more(seed, period, cycles):
    rng = np.random.default_rng(seed)
    shape = rng.random(period) * (np.arange(period) % 5 != 1)
    values = shape * rng.gamma(2, size=(cycles, period)) * rng.gamma(4, size=(cycles, 1))
    schedule = jf.fit(jf.read_trace(values.ravel(), counter=False), period=period, refine=False)
    ends = np.cumsum(schedule.durations).astype(int)
    wanted = [part.mean() for part in np.split(values, ends[:-1], axis=1)]
    assert ends[-1] == period and schedule.values.rates.min() >= 0
    np.testing.assert_allclose(profile_of(schedule), wanted, rtol=1e-3)


def test_an_exact_cycle_has_one_state():
    schedule = jf.fit(np.tile([0.3, 0.1, 0.7, 0.0], 200), period=4)
    np.testing.assert_allclose(schedule.values.rates, [[0.3], [0.1], [0.7], [0]])


def test_a_row_that_lacks_one_column_lacks_both():
    times = pd.date_range("2024-01-01", periods=6, freq="h")
    supply = pd.Series([5, np.nan, 3, 0, 9, 1], times)
    demand = pd.Series([1, 1, np.nan, 2, 4, 7], times)
    np.testing.assert_allclose(jf.replay(supply, demand), [4, 2, 7, 1])
    np.testing.assert_allclose(jf.replay(supply.to_numpy(), demand.to_numpy(), 5), [4, 2, 5, 0])
    zoned = supply.tz_localize("UTC"), demand.tz_localize("UTC").tz_convert("Asia/Tokyo")
    np.testing.assert_allclose(jf.replay(*zoned), [4, 2, 7, 1])


@pytest.mark.parametrize("period", [None, 12])
def test_two_columns_keep_their_dependence(period):
    """The supply is always the demand and a little more, so no store is needed."""
    demand = np.random.default_rng(0).gamma(2, size=1200)
    queue = jf.fit_queue(1.1 * demand, demand, period=period, efficiency=0.5)
    source, capacity = (getattr(part, "values", part) for part in (queue.source, queue.capacity))
    np.testing.assert_allclose(source.rates, 1.05 * capacity, rtol=1e-9)
    assert np.ptp(capacity) > 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda v: jf.fit(v, period="day"), "no times"),
        (lambda v: jf.fit(v, period="month"), "'day', 'week' or a number"),
        (lambda v: jf.fit(v, period=-3), "period"),
        (lambda v: jf.fit(v, period=1.5), "at least two of"),
        (lambda v: jf.fit(v, period=60), "holds 1.6 periods"),
        (lambda v: jf.fit(np.where(np.arange(96) % 8 == 3, np.nan, v), period=8), "first at 3"),
        (lambda v: jf.fit_queue(v, v[:-1]), "96 and 95 intervals"),
        (lambda v: jf.fit_queue(v, 0 * v), "Every value of the demand"),
        (lambda v: jf.fit_queue(v, v, efficiency=90), "efficiency"),
        (lambda v: jf.fit_queue(jf.read_trace(v, dt=2), v), "intervals of one length"),
        (lambda v: jf.fit_queue(pd.Series(v, name="a_W"), pd.Series(v, name="b_kW")), "one unit"),
        (lambda v: jf.check_fit(v, jf.OnOff(1, 1, 1), demand=v), "fit_queue"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(np.random.default_rng(0).random(96))


def test_the_warnings_name_the_cycle_that_is_lacking():
    times = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    day = 3 + 2 * np.sin(times.hour * np.pi / 12) + np.random.default_rng(0).random(len(times))

    def said(values, period):
        return " ".join(doubts(measured_of(jf.read_trace(pd.Series(values, times)), None, period)))

    assert "--period day" in said(day, None) and "oversize" not in said(day, None)
    assert said(day, "day") == ""
    week = day + (times.day_of_week < 5)
    assert "--period week" in said(week, None)
    assert "lacks a cycle of a week" in said(week, "day")
    assert "from about 3." in said(week, "day")  # a tenth of 120 hours at 2/7 above the mean
    assert said(week, "week") == ""


@pytest.mark.parametrize(
    ("name", "rate", "shown"),
    [
        ("solar [kW]", True, "2 kWh"),
        ("solar_kw", False, "3,600 kWh"),
        ("Load (MW)", True, "2 MWh"),
        ("energy_kWh", False, "7,200 kWh"),
        ("GG", True, "7,200 'GG' × s"),
        ("flow_m3s", True, "7,200 m³"),
        ("Q (l/min)", True, "120 l"),
        ("uplink Mbps", True, "7,200 Mbit"),
        ("Wind W/m2", False, "7,200 units of 'Wind W/m2'"),
    ],
)
def test_units(name, rate, shown):
    trace = jf.read_trace(pd.Series([1.0, 3, 2], name=name), dt=1800, rate=rate)
    assert unit_of(trace).show(7200) == shown


@pytest.mark.slow
def test_strong_seasons_are_not_forgotten():
    table = home(latitude=55)
    solar = jf.read_trace(table, "solar", rate=True)
    with pytest.warns(jf.FitWarning, match="has seasons.*buffers from about"):
        source = jf.fit(solar, period="day")
    amounts, simulated = (
        solar.rates * 1800,
        net_amounts(jf.FluidQueue(source, 0.0), 1800, 35040, 48),
    )
    simulated *= amounts.mean() / simulated.mean()
    for load in (0.7, 0.9):
        drain = amounts.mean() / load
        buffers = np.quantile(replay.contents(amounts, drain), 0.9) * np.array([1 / 16, 1 / 4, 1])
        ours = replay.flows(simulated[..., None], drain, buffers)[0].mean(0)
        ratios = ours / replay.flows(amounts[:, None], drain, buffers)[0]
        assert ratios.min() > 0.5 and ratios.max() < 4


@pytest.mark.slow
def test_the_report_on_a_real_home():
    solar, use = (jf.read_trace(public_trace("ausgrid_home.csv"), c) for c in ("GG", "GC"))
    solar = dataclasses.replace(solar, rates=4 * solar.rates)
    report = jf.check_fit(solar, jf.fit_queue(solar, use, period="day"), demand=use)
    assert all(abs(row["model"] / row["replay"] - 1) < 0.05 for row in report.rows)
    assert max(report.profile, key=lambda row: row["demand_model"])["phase"] == 18 * 3600


@pytest.mark.slow
def test_the_range_holds_the_truth_about_as_often_as_it_says():
    """Exponential amounts give an exact tail: P(Q > x) = (1 − θ) e^(−θx), with 1 − θ = e^(−θc)."""
    theta, rng = 0.4, np.random.default_rng(0)
    wanted = Wanted("overflow", 0.05, -np.log(1 - theta) / theta)
    truth, held = np.log((1 - theta) / 0.05) / theta, []
    for _ in range(40):
        trace = jf.read_trace(rng.exponential(size=4000))
        size = np.quantile(jf.replay(trace, wanted.capacity), 0.95)
        low, high, replayed = range_around(size, measured_of(trace, None, None), wanted)
        assert replayed == pytest.approx(size, rel=0.01) and high < 4 * low
        held.append(low <= truth <= high)
    assert 32 <= sum(held) <= 39


def test_traces_with_a_repeated_hour_pair_off_in_order():
    wall = AUTUMN.tz_localize(None)
    whole = pd.Series(np.random.default_rng(0).random(len(wall)), wall)
    first, second = paired(jf.read_trace(whole.iloc[3:]), jf.read_trace(whole.iloc[:-5]))
    np.testing.assert_array_equal(first.rates, second.rates)
    assert len(first.rates) == len(wall) - 8
