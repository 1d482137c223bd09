"""A store's size beside its replay, in the words and units of its file."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import jfluid as jf
from jfluid.cli import replayed, verdict
from jfluid.planning.measures import measure_of
from jfluid.traces.measured import measured_of
from jfluid.traces.units import Unit
from tests.traces.test_kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::jfluid.AccuracyWarning")


def shortfall_by_hand(supply, demand, size, limit):
    content = unserved = 0.0
    for given, wanted in zip(supply, demand, strict=True):
        moved = min(max(given - wanted, -limit, -content), limit, size - content)
        content += moved
        unserved += max(wanted - given + moved, 0) if wanted > given else 0
    return unserved / sum(demand)


@pytest.mark.slow
def test_a_reservoir_with_a_steady_demand(jfluid, tmp_path):
    model = tmp_path / "river.toml"
    status, fitted, _ = jfluid(
        "fit", KINDS / "river.csv", "--rate", "--steady-demand", 7, "-o", model
    )
    size = "size", model, "--measure", "shortfall", "--target", 0.05
    _, printed, err = jfluid(*size)
    (row,) = json.loads(jfluid(*size, "--format", "json")[1])
    assert status == 0 and row["replay"] == pytest.approx(9.338e6, rel=1e-3)
    flow = 86400 * pd.read_csv(KINDS / "river.csv")["flow_m3s"]
    by_hand = shortfall_by_hand(flow, [7 * 86400] * len(flow), row["buffer"], np.inf)
    assert row["replay_achieved"] == pytest.approx(by_hand, rel=1e-6)
    assert ("Trust the replay" in err) == (
        abs(np.log(row["replay"] / row["buffer"])) > np.log(1.25)
    )
    assert row["replay_spell_rate"] > 0 and row["simulated_spell_rate"] <= 1.2 * row["spell_rate"]
    assert "times a year" in printed and "intervals of 24 h" in printed
    assert "m³" in printed and "With 1% more demand" in printed

    outage = "size", model, "--measure", "outage", "--t", "30d", "--target", 0.1, "--format", "json"
    (row,) = json.loads(jfluid(*outage)[1])
    deficits = (7 * 86400 - flow).to_numpy()
    months = np.lib.stride_tricks.sliding_window_view(deficits, 30)
    falls = np.pad(months.cumsum(1), [(0, 0), (1, 0)])
    needs = (falls - np.minimum.accumulate(falls, 1)).max(1)
    assert row["replay"] == pytest.approx(np.quantile(needs, 0.9), rel=1e-2)
    assert row["replay_achieved"] == pytest.approx((needs > row["buffer"]).mean(), abs=1e-3)
    assert "kW" not in fitted + printed and "× h" not in fitted + printed


@pytest.mark.slow
def test_a_battery_with_a_limit_on_its_power(jfluid, tmp_path):
    model, table = tmp_path / "home.toml", pd.read_csv(KINDS / "power_limit.csv")
    columns = "--column", "pv", "--demand", "load", "--period", "day"
    assert (
        jfluid("fit", KINDS / "power_limit.csv", *columns, "--max-rate", 0.5, "-o", model)[0] == 0
    )
    assert tomllib.loads(model.read_text("utf-8"))["format"] == 3
    size = "size", model, "--measure", "shortfall", "--format", "json", "--target"
    (row,) = json.loads(jfluid(*size, 0.45)[1])
    for buffer, shortfall in (row["replay"], 0.45), (row["buffer"], row["replay_achieved"]):
        by_hand = shortfall_by_hand(table["pv_kW"], table["load_kW"], buffer, 0.5)
        assert by_hand == pytest.approx(shortfall, rel=1e-4)
    assert row["buffer"] == pytest.approx(row["replay"], rel=0.1)
    status, _, err = jfluid(*size, 0.2)
    assert status == 2 and "best possible shortfall is 0.3" in err and "max_rate" in err


@pytest.mark.parametrize(("limit", "expected"), [(0.5, 0.38099), (None, 0.09521)])
def test_a_replay_keeps_to_the_limit(limit, expected):
    supply, demand = (
        jf.read_trace(KINDS / "power_limit.csv", c, rate=True) for c in ("pv", "load")
    )
    change = np.diff(jf.replay(supply, demand, 36_000.0, max_rate=limit), prepend=0) / 3600
    unserved = np.maximum(demand.rates - supply.rates + np.minimum(change, 0), 0)
    assert unserved.sum() / demand.rates.sum() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("target", "replay", "words"),
    [
        (0.1, 20.0, "Trust the replay: the model's buffer is too small"),
        (0.1, 5.0, "on the safe side"),
        (0.1, np.inf, "no buffer meets the target"),
        (0.1, 12.0, None),
        (1e-6, 20.0, None),  # too rare for the trace to judge
    ],
)
def test_a_size_that_its_replay_contradicts_says_so(target, replay, words):
    measured = measured_of(jf.read_trace(KINDS / "solar.csv"), None, None)
    row = {"measure": "shortfall", "target": target, "buffer": 10.0, "replay": replay}
    can_judge = replayed.can_judge(measure_of("shortfall", target, None, None), target, measured)
    warning = (
        verdict.contradiction(row | {"replay_achieved": 0.2}, "buffer", None) if can_judge else None
    )
    assert warning is None if words is None else words in warning


@pytest.mark.parametrize(
    ("column", "shown"),
    [("flow_m3s", "7,200 m³"), ("in_Mbit/s", "7,200 Mbit"), ("pv (kW)", "2 kWh"), ("flow", "× s")],
)
def test_a_size_is_in_the_unit_of_its_column(column, shown):
    unit = Unit(column, 1.0, is_rate=True)
    assert shown in unit.show(7200.0) and "kW" not in (unit.explain(7200.0) or "")


STORE = """capacity = 1.3
buffer = 4.0
source = { kind = "on_off", n = 3, turn_on = 0.4, turn_off = 1.0 }
"""


def test_episodes(jfluid, tmp_path):
    (model := tmp_path / "store.toml").write_text(STORE)
    empty, full, above = json.loads(
        jfluid("solve", model, "--episodes", "--x", 4, "--format", "json")[1]
    )
    assert [empty["rate"], empty["mean_duration"]] == pytest.approx([0.18961409, 2.7719932])
    assert full["rate"] * full["mean_amount"] == pytest.approx(
        6 / 7 * float(jf.stationary(jf.FluidQueue(jf.OnOff(3, 0.4, 1.0), 1.3, 4.0)).loss())
    )
    assert above == {"of": "above 4", "rate": 0, "mean_duration": None, "mean_amount": None}
    status, _, said = jfluid("solve", model, "--episodes", "--t", 1)
    assert status == 2 and "long run" in said


def test_a_time_may_have_a_unit_if_the_model_has(jfluid, tmp_path):
    (model := tmp_path / "store.toml").write_text(STORE.replace("buffer = 4.0", ""))
    for text, message in ("1d", "time_unit"), ("soon", "must be a number"):
        status, _, said = jfluid("solve", model, "--t", text)
        assert status == 2 and message in said
    model.write_text(model.read_text() + '[fit]\ntime_unit = "h"\n')
    rows = json.loads(jfluid("solve", model, "--t", "90min", 2, "--x", 1, "--format", "json")[1])
    assert [row["t"] for row in rows] == [1.5, 2]


@pytest.mark.slow
def test_the_store_for_an_outage(jfluid, tmp_path):
    (model := tmp_path / "store.toml").write_text(STORE + '[fit]\ntime_unit = "h"\n')
    options = "--measure", "outage", "--t", "1d", "--target", 0.05, "--format", "json"
    (row,) = json.loads(jfluid("size", model, *options)[1])
    assert row["buffer"] == pytest.approx(18.0539544, rel=2e-5)


def test_a_regime_for_the_full_buffer_needs_format_3(jfluid, tmp_path):
    capacity = 'capacity = { kind = "regimes", thresholds = [4.0], values = [1.3, 2.0] }'
    for version, status in (2, 2), (3, 0):
        text = f"format = {version}\n" + STORE.replace("capacity = 1.3", capacity)
        (model := tmp_path / "store.toml").write_text(text)
        found, _, said = jfluid("solve", model, "--x", 1)
        assert found == status and ("must say format = 3" in said) == bool(status)
