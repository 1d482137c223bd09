"""Kinds of file that are easily misread. Each has the shape of an export, and made-up numbers."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import jfluid as jf
from tests.oracles import seeds

KINDS = Path(__file__).parent / "kinds"
IMPORTS, EXPORTS = ({"Register": [f"{way} Peak", f"{way} Offpeak"]} for way in ("Import", "Export"))
HOURS = pd.date_range("2024-01-13", periods=240, freq="h", name="time")
AMOUNTS = np.random.default_rng(0).integers(1, 99, 240).astype(float)


def values_of(trace, is_rate=False):
    return trace.rates * (1 if is_rate else trace.dt)


@pytest.mark.parametrize(
    ("name", "options", "dt", "rows", "mean"),
    [
        ("uneven_power.csv", {"bin": 900, "rate": True}, 900, 288, 221.92),
        ("hourly_then_quarters.csv", {}, 3600, 1968, 0.574209),
        ("hourly_among_quarters.csv", {"column": "Hourly"}, 3600, 168, 0.846905),
        ("counter_idle_rows_absent.csv", {"counter": True}, 3600, 480, 0.489167),
        ("tariffs_in_rows.csv", {"where": IMPORTS}, 3600, 336, 0.317241),
        ("tariffs_in_rows.csv", {"where": EXPORTS}, 3600, 336, 0.292717),
        ("day_per_row.csv", {}, 900, 2016, 0.086041),
        ("signed_net_power.csv", {"part": "positive"}, 1800, 672, 236.341),
        ("signed_net_power.csv", {"part": "negative"}, 1800, 672, 309.613),
        ("slightly_negative_at_night.csv", {"part": "positive"}, 900, 672, 8.338988),
        ("pandas_series.csv", {"column": "load_kW"}, 900, 672, 1.402619),
        ("overlapping_exports.csv", {}, 3600, 720, 0.487461),
        ("influx_reply.json", {}, 300, 576, 802_820.1),
        ("green_button.xml", {}, 3600, 288, 420.4965),
        ("stamp_spelling.csv", {}, 3600, 336, 0.750527),
        ("blocks_with_rules.csv", {}, 3600, 96, 0.674479),
    ],
)
def test_each_kind_is_read(name, options, dt, rows, mean):
    trace = jf.read_trace(KINDS / name, **options)
    assert (trace.dt, len(trace.rates)) == (dt, rows)
    assert values_of(trace, options.get("rate")).mean() == pytest.approx(mean, rel=3e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("uneven_power.csv", {}, "--rate --bin.*--events --bin"),
        ("signed_net_power.csv", {}, "--part positive.*--net grid_W"),
        ("seconds_of_the_day.csv", {}, "--time-unit s"),
        ("formulas_never_computed.xlsx", {}, "formula"),
        ("tariffs_in_rows.csv", {"where": {"Register": "Import Peak"}}, "take turns"),
    ],
)
def test_a_doubt_is_refused_with_its_cause(name, options, message):
    with pytest.raises(ValueError, match=message):
        jf.read_trace(KINDS / name, **options)


def test_a_typical_year_keeps_its_order():
    trace = jf.read_trace(KINDS / "typical_year.csv")
    in_file = pd.read_csv(KINDS / "typical_year.csv")["Irradiation"]
    np.testing.assert_allclose(values_of(trace), in_file)
    assert jf.replay(trace, trace.rates.mean() / 0.9).max() == pytest.approx(161_486, abs=1)


def test_the_end_of_a_range_is_no_zone():
    trace = jf.read_trace(KINDS / "long_ranges.csv")
    assert trace.dt == 28_800
    np.testing.assert_allclose(values_of(trace), pd.read_csv(KINDS / "long_ranges.csv")["load"])


def test_a_counter_s_fall_after_a_gap_is_told_by_its_size():
    corrected = jf.read_trace(KINDS / "counter_gap_and_correction.csv", counter=True)
    assert 1 < values_of(corrected).max() <= 2
    with pytest.warns(UserWarning, match="reply warns"):
        restarted = jf.read_trace(KINDS / "prometheus_restart.json", counter=True)
    assert restarted.dt == 60 and 1e6 < values_of(restarted).max() <= 6e6


def test_counters_with_different_intervals_are_added_in_the_longer():
    totals = pd.Series(AMOUNTS.cumsum(), HOURS)[:-1]
    trace = jf.read_trace(pd.DataFrame({"a": totals, "b": totals[::2]}), ["a", "b"], counter=True)
    assert trace.dt == 7200
    np.testing.assert_allclose(values_of(trace), 2 * np.diff(totals[::2]))


def test_files_are_joined_by_their_times():
    months = [KINDS / "month_2024_02.csv", KINDS / "month_2024_01.csv"]
    expected = pd.concat(map(pd.read_csv, reversed(months)))["use_kWh"]
    np.testing.assert_allclose(values_of(jf.read_trace(months)), expected)
    np.testing.assert_allclose(values_of(jf.read_trace([*months, months[0]])), expected)


def test_a_trace_opens_with_what_a_bill_shows():
    times = pd.date_range("2024-03-01", periods=48, freq="30min")
    power = pd.Series(np.tile([1.0, 3.0], 24), times, name="load_kW").drop(times[10:16])
    assert str(jf.read_trace(power)).splitlines()[1:6] == [
        "From:     2024-03-01 00:00 to 2024-03-02 00:00",
        "Covered:  87.5% of that time",
        "Total:    42 kWh",
        "Mean:     2 kW",
        "Peak:     3 kW",
    ]


def test_the_hour_that_a_clock_change_repeats_is_no_copy():
    times = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Berlin")
    assert len(jf.read_trace(pd.Series(np.ones(120), times.tz_localize(None))).rates) == 120


def test_a_short_series_within_a_long_one_is_refused():
    hourly = pd.DataFrame({"kind": 12, "litres": AMOUNTS}, HOURS)
    table = pd.concat([hourly, hourly.resample("D").sum().assign(kind=13)]).reset_index()
    with pytest.raises(ValueError, match="--where kind=12"):
        jf.read_trace(table, "litres")
    np.testing.assert_allclose(values_of(jf.read_trace(table, where={"kind": 12})), AMOUNTS)


@pytest.mark.parametrize(
    ("header", "column"),
    [("Date,0,1", "0"), (",east,west\n,Analog,Analog\nYYYY-MM-DD hh:mm,[Wh],[Wh]", "east")],
)
def test_the_header_is_the_row_that_tells_the_columns_apart(tmp_path, header, column):
    rows = pd.DataFrame({"a": AMOUNTS, "b": AMOUNTS[::-1]}, HOURS).to_csv(header=False)
    (tmp_path / "t.csv").write_text(f"{header}\n{rows}")
    np.testing.assert_allclose(values_of(jf.read_trace(tmp_path / "t.csv", column)), AMOUNTS)


def test_a_day_s_date_may_have_its_midnight():
    days = HOURS[::24].strftime("%m/%d/%Y 12:00 AM")
    table = pd.DataFrame(AMOUNTS.reshape(-1, 24), columns=HOURS[:24].strftime("%H:%M"))
    table.insert(0, "day", days)
    np.testing.assert_allclose(values_of(jf.read_trace(table)), AMOUNTS)


def test_a_quoted_cell_that_starts_with_a_hash_is_no_comment(tmp_path):
    rows = [f'"#{i % 3 or "x"}a",{time},{AMOUNTS[i]}' for i, time in enumerate(HOURS)]
    (tmp_path / "t.csv").write_text("\n".join(["tag,time,use", *rows]))
    np.testing.assert_allclose(values_of(jf.read_trace(tmp_path / "t.csv", "use")), AMOUNTS)


def test_a_misspelt_zone_is_an_error():
    table = pd.DataFrame({"time": HOURS.astype(str) + " Europe/Berln", "use": AMOUNTS})
    with pytest.raises(ValueError, match="Did you mean 'Europe/Berlin'"):
        jf.read_trace(table)


def test_nem12_has_channels_and_null_intervals(tmp_path):
    lines = ["100,NEM12,202401200000,A,B"]
    for channel, days in ("E1", AMOUNTS.reshape(5, 48)), ("B1", np.ones((5, 48))):
        lines.append(f"200,(hidden),E1B1,{channel},{channel},,1,KWH,30,")
        for day, values in enumerate(days, 13):
            lines.append(f"300,202401{day},{','.join(map(str, values))},{'AV'[day == 17]},,,,")
        lines += ["400,1,46,A,,", "400,47,48,N,,"]
    with zipfile.ZipFile(path := tmp_path / "meter.zip", "w") as archive:
        archive.writestr("meter.csv", "\n".join([*lines, "900"]))
        archive.writestr("how to read it.html", "<html>")
    with pytest.raises(ValueError, match=r"--where channel=E1\n  --where channel=B1"):
        jf.read_trace(path)
    trace = jf.read_trace(path, where={"channel": "E1"})
    assert (trace.dt, trace.column) == (1800, "kWh")
    np.testing.assert_allclose(values_of(trace), AMOUNTS[:-2])


def test_parquet_is_read_or_names_what_to_install(tmp_path, monkeypatch):
    pd.DataFrame({"use": AMOUNTS}, HOURS).to_parquet(path := tmp_path / "t.parquet")
    trace = jf.read_trace(path)
    assert trace.dt == 3600
    np.testing.assert_allclose(values_of(trace), AMOUNTS)
    for engine in "pyarrow.parquet", "fastparquet":
        monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        jf.read_trace(path)


def test_other_xml_is_named(tmp_path):
    (tmp_path / "t.xml").write_text('<?xml version="1.0"?>\n<rows><v>1</v><v>2</v></rows>')
    with pytest.raises(ValueError, match="is XML, but not Green Button"):
        jf.read_trace(tmp_path / "t.xml")


def reshaped(series, rng):
    """Hourly amounts as some exporter might write them, and the options that their user knows."""
    options = {}
    table = series.rename("use").to_frame()
    half = len(table) // 2
    quarters = (table / 4).reindex(
        pd.date_range(table.index[0], periods=4 * len(table), freq="15min"), method="ffill"
    )
    match rng.integers(9):
        case 0:  # the meter changes to quarters
            table = pd.concat([table[:half], quarters[4 * half :]])
        case 1:  # hours among quarters
            table = table.reindex(quarters.index)
        case 2:  # two exports that overlap
            table = pd.concat([table[: half + rng.integers(2, 60)], table[half:]])
        case 3:  # a logger that skips what is 0
            table = table[table["use"] > 0]
        case 4:  # a counter, with no rows while it rests
            ends = table.cumsum().shift(freq="h") + 5000
            table = pd.concat([ends[:1].shift(-1, "h") * 0 + 5000, ends[ends.diff()["use"] != 0]])
            options["counter"] = True
        case 5:  # two tariffs, beside another series
            tariff = np.where(table.index.hour < 12, "In Day", "In Night")
            table = pd.concat([table.assign(kind=tariff), table.assign(use=1.0, kind="Out")])
            table = table.sort_index(kind="stable")
            options["where"] = [None, {"kind": "In Day"}, {"kind": [*set(tariff)]}][rng.integers(3)]
        case 6:  # a day in each row
            names = [f"{hour:02}:00" for hour in range(24)]
            table = pd.DataFrame(series.to_numpy().reshape(-1, 24), table.index[::24], names)
        case 7:  # pieces in any order
            table = pd.concat([table[48 * i : 48 * i + 48] for i in rng.permutation(half // 24)])
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
    spellings = ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M:%S"]
    text = table[:: rng.choice([1, -1])].to_csv(
        sep=separator, decimal=decimal, date_format=rng.choice(spellings), index_label="time"
    )
    return "Usage report\n\n" * rng.integers(2) + text, options


@given(seeds)
@settings(max_examples=80, deadline=None)
def test_one_series_in_any_shape_is_read_or_refused(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2023-01-01") + pd.Timedelta(days=int(rng.integers(500)))
    times = pd.date_range(start, periods=48 * rng.integers(4, 12), freq="h")
    is_idle = (times.hour > 0) & (times.hour < rng.choice([0, 6, 11]))
    series = pd.Series(np.where(is_idle, 0, rng.integers(1, 400, len(times)) / 4), times)
    text, options = reshaped(series, rng)
    (path := tmp_path_factory.getbasetemp() / "reshaped.csv").write_text(text)
    try:
        trace = jf.read_trace(path, **options)
    except ValueError as refusal:
        assert " --" in str(refusal)
    else:
        assert trace.dt == 3600
        np.testing.assert_allclose(values_of(trace), series, atol=1e-9)
