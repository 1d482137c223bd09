"""Files with the shapes of real exports and made-up numbers, and their kinds in other spellings."""

import datetime
import io
import json
import struct
import traceback
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jfluid as jf
from jfluid.cli import model_file
from jfluid.traces.read import unpacking
from tests.oracles import ROOT, public_trace, seeds

EXPORTS = Path(__file__).parent / "exports"
HOURS = pd.date_range("2023-12-29 22:00", periods=120, freq="h")
AMOUNTS = np.array([1.0, 3, 5, 2, 4] * 24)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "trace"

    def run(content, **options):
        text = "\n".join(content) if isinstance(content, list) else content
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return jf.read_trace(path, **options)

    return run


def assert_hourly(trace, amounts=AMOUNTS):
    assert (trace.dt, trace.time_unit) == (3600, "s")
    np.testing.assert_allclose(trace.rates * 3600, amounts, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "column", "rows", "dt", "mean"),
    [
        ("meter_total.csv", {"counter": True}, "total kWh", 47, 3600, 143 / 47),
        ("event_times_ms.txt", {"time_unit": "ms", "bin": 0.012}, "events", 12, 0.012, 4),
        ("two_registers.csv", {"where": {"register": "import"}}, "kWh", 48, 3600, 3),
        ("compact_stamp.csv", {"column": "sun"}, "sun", 48, 3600, 3),
        ("server_log_stamps.csv", {}, "load", 200, 3600, 13.47),
        ("short_year_first.csv", {}, "load", 200, 3600, 13.47),
        ("stale_dimension.xlsx", {}, "load", 1000, 3600, 13.497),
        ("date_and_clock.xlsx", {}, "load", 240, 3600, 3235 / 240),
        ("durations.xlsx", {}, "load", 30, 3600, 40 / 3),
        ("two_line_header.xlsx", {}, "load % of max", 1000, 3600, 13.497),
        ("time_range.csv", {}, "Load MW", 48, 3600, 3),
        ("no_year.csv", {}, "load", 200, 3600, 13.47),
        ("format_row.txt", {"column": "flow"}, "flow", 48, 3600, 3),
        ("unavailable.csv", {}, "state", 47, 3600, 140 / 47),
        ("hour_24.csv", {}, "sun", 48, 3600, 3),
        ("named_zone.csv", {}, "load", 900, 3600, 12144 / 900),
        ("minutes_and_seconds.csv", {}, "load", 300, 0.1, 13.49),
        ("blank_start.csv", {}, "gas", 79, 3600, 3),
        ("long_legend.csv", {"column": "sun"}, "sun", 14, 3600, 41 / 14),
        ("series.json", {}, "value", 48, 3600, 3),
    ],
)
def test_exports_are_read(name, options, column, rows, dt, mean):
    trace = jf.read_trace(EXPORTS / name, **options)
    assert (trace.column, len(trace.rates), trace.dt) == (column, rows, dt)
    assert trace.rates.mean() * dt == pytest.approx(mean)
    assert not any(word in str(trace) for word in ("Gaps", "repeated", "order"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("meter_total.csv", {}, "--counter"),
        ("event_times_ms.txt", {}, "--counter.*--time-unit"),
        ("two_registers.csv", {"bin": 3600}, "(?s)'import', 'export'.*--where register=import"),
        ("two_registers.csv", {"where": {"register": "in"}}, "No row has.*'import', 'export'"),
        ("error_cell.xlsx", {}, "line 22, '#SPILL!' is not a number"),
        ("password.zip", {}, "has a password"),
        ("unavailable.csv", {"counter": True}, "no running total"),
        ("unavailable.csv", {"time_unit": "ms"}, "plain numbers"),
        ("event_times_ms.txt", {"time_unit": "weeks"}, "time_unit must be"),
    ],
)
def test_exports_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        jf.read_trace(EXPORTS / name, **options)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(
            ("when", form)
            for form in (
                "%Y%m%d%H%M",
                "%Y%m%d%H",
                "%Y%m%dT%H%M%SZ",
                "%Y%m%d %H%M%S",
                "%Y:%m:%d %H:%M:%S",
                "%Y-%m-%d_%H-%M-%S",
                "%Y-%m-%dT%H",
                "%Y/%m/%d %I:%M %p",
                "%Y-%m-%d %I%p",
                "%y-%m-%d %H:%M",
                "%d.%m.%y %H.%M",
                "%d/%m %H:%M",
                "%d-%b-%y %H:%M",
                "%H:%M %d/%m/%Y",
                "[%d/%b/%Y:%H:%M:%S -0700]",
                "%a %b %d %H:%M:%S UTC %Y",
                "%A, %B %d, %Y at %I:%M %p",
                "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
                "%Y-%m-%d %H:%M Asia/Tokyo",
                "%Y-%m-%d %H:%M WITA",
                "%Y-%m-%d %H:00-%H:59",
                "%Y-%m-%dT%H:00Z/%Y-%m-%dT%H:59Z",
                "%d/%m/%Y %H:00 to %H:59",
                "%H:%M",
            )
        ),
        ("Date;Hour", "%m/%d/%Y;%H"),
        ("Date;Time", "%Y-%m-%d 00:00:00;%H:00 - %H:59"),
        ("Date;Time", "%Y%m%d;%H:%M"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;30"),
    ],
)
def test_stamps(read, header, form):
    rows = [f"{t.strftime(form)};{v}" for t, v in zip(HOURS, AMOUNTS, strict=True)]
    trace = read([f"{header};load", *rows])
    assert_hourly(trace)
    assert len(trace.notes) == 1


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M;%Z", "%F %R America/Chicago"]
)
def test_a_named_zone_bridges_the_change_of_the_clock(read, form):
    hours = pd.date_range("2024-11-01", periods=120, freq="h", tz="America/Chicago")
    trace = read([f"{t.strftime(form)};{v}" for t, v in zip(hours, AMOUNTS, strict=True)])
    assert_hourly(trace)
    assert len(trace.notes) == 1


def test_a_time_that_is_not_understood_is_not_dropped(read):
    rows = ["period,load", *(f"2024-W{week:02},{week % 3}" for week in range(1, 30))]
    with pytest.raises(ValueError, match="'period' looks like times.*--dt"):
        read(rows)
    assert "not understood" in str(read(rows, dt=604800))


def test_a_spreadsheets_days_are_not_taken_for_seconds(read):
    assert_hourly(read(["time,x", *(f"{45302.5 + i / 24:.6f},{v}" for i, v in enumerate(AMOUNTS))]))
    assert read(["time,x", *(f"{45302.5 + i / 4},{v}" for i, v in enumerate(AMOUNTS))]).dt == 0.25


def test_nanoseconds_keep_their_digits(read):
    times = 1_700_000_000_123_456_789 + 1000 * np.arange(120)
    frame = pd.DataFrame({"time": times, "bytes": AMOUNTS})
    stamped = frame.assign(time=pd.to_datetime(times))
    for table in frame, stamped:
        assert read(table.to_csv(index=False)).dt == jf.read_trace(table).dt == 1e-6
    assert read(frame.to_json(orient="records")).dt == 1e-6


@given(seeds, st.sampled_from([2**32, 2**64, None]))
def test_a_counter_gives_its_amounts_across_wraps_restarts_and_gaps(read, seed, modulus):
    rng = np.random.default_rng(seed)
    amounts, turn, gap = rng.integers(1, 100, 119).tolist(), *rng.integers([5, 60], [50, 110])
    totals = [sum(amounts[:i]) - sum(amounts[:turn]) - 1 for i in range(120)]
    totals = [t % modulus if modulus else t + 1 if t >= 0 else t + 10**6 for t in totals]
    rows = [f"{t},{total}" for t, total in zip(HOURS, totals, strict=True)]
    rows[gap] = f"{HOURS[gap]},{rng.choice(['0', 'unavailable'])}"
    trace = read(rows[:: rng.choice([-1, 1])], counter=True)
    assert_hourly(trace, amounts[: gap - 1] + amounts[gap + 1 :])
    with pytest.raises(ValueError, match="--counter"):
        read(rows)


def test_a_total_that_restarts_each_night_is_a_counter(read):
    made = np.tile(np.clip(7 - abs(np.arange(24) - 12), 0, None), 5)
    today = pd.Series(made.reshape(5, 24).cumsum(1).ravel(), HOURS)
    with pytest.raises(ValueError, match="--counter"):
        jf.read_trace(today)
    assert_hourly(jf.read_trace(today, counter=True), made[1:])
    assert_hourly(jf.read_trace(today, counter=False), today)


def test_uneven_readings_of_a_counter_are_spread_over_bins():
    times = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 100, 50)))
    frame = pd.DataFrame({"t": times, "total": 500 + 3 * times})
    with pytest.raises(ValueError, match="--bin"):
        jf.read_trace(frame, counter=True)
    np.testing.assert_allclose(jf.read_trace(frame, counter=True, bin=10).rates, [3] * 9)


def test_series_are_told_from_events_that_share_their_stamps():
    sensors = pd.DataFrame(
        {"at": np.tile(HOURS, 2), "unit": np.repeat([7, 9], 120), "x": [*AMOUNTS] * 2}
    )
    with pytest.raises(ValueError, match="--where unit=7"):
        jf.read_trace(sensors, "x")
    assert_hourly(jf.read_trace(sensors, where={"unit": 9}))
    assert_hourly(jf.read_trace(sensors, "x", events=True, bin=3600), 2 * AMOUNTS)
    rng = np.random.default_rng(0)
    log = pd.DataFrame(
        {"time": np.sort(rng.integers(0, 100, 400)), "verb": rng.choice(["get", "put"], 400)}
    )
    assert jf.read_trace(log.assign(size=1), bin=1).rates.sum() == 400


def prometheus(*jobs):
    values = [[t.timestamp(), str(v)] for t, v in zip(HOURS, AMOUNTS, strict=True)]
    result = [{"metric": {"job": job, "code": "200"}, "values": values} for job in jobs]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def test_json(read):
    records = [
        {"at": str(t), "meter": {"kwh": v + 0.125}} for t, v in zip(HOURS, AMOUNTS, strict=True)
    ]
    for text in json.dumps(records), json.dumps({"data": records}), list(map(json.dumps, records)):
        assert_hourly(read(text), AMOUNTS + 0.125)
    assert_hourly(read(["// saved by hand", prometheus("web")]))
    assert_hourly(read(prometheus("web", "mail"), where={"job": "mail"}))
    with pytest.raises(ValueError, match="--where job=web"):
        read(prometheus("web", "mail"))
    for other in '{"capacity": 1}', "[1, 2, 3]", '[{"a": 1},', prometheus():
        with pytest.raises(ValueError, match="JSON"):
            read(other)


@pytest.mark.parametrize(
    "data",
    [
        pd.Series(AMOUNTS, HOURS.astype(str)),
        pd.Series(AMOUNTS, HOURS - HOURS[0]),
        pd.Series(AMOUNTS, HOURS.to_period("h")),
        pd.Series(AMOUNTS, pd.Index(np.arange(120) * 3600, name="time")),
        pd.Series(AMOUNTS, HOURS.tz_localize("Asia/Tokyo"), "Int64"),
        pd.DataFrame({"at": HOURS.strftime("%d.%m.%Y %H:%M"), "x": AMOUNTS.astype(str)}),
        pd.DataFrame({"after": HOURS - HOURS[0], 7: AMOUNTS}),
        pd.DataFrame({"day": HOURS.date, "clock": HOURS.time, "x": AMOUNTS}),
        xr.DataArray(AMOUNTS, {"time": HOURS}),
        xr.Dataset({"x": ("time", AMOUNTS)}, {"time": HOURS}),
    ],
    ids=lambda data: type(data).__name__,
)
def test_data_in_memory_keep_their_times(data):
    assert_hourly(jf.read_trace(data))


def test_masks_and_dates_in_memory():
    masked = jf.read_trace(np.ma.masked_less([3.0, -999, 1.125, 2], 0))
    assert masked.rates.tolist() == [3, 1.125, 2]
    assert "1 missing" in str(masked)
    days = [datetime.date(2024, 2, day) for day in (1, 2, 3, 4, 6)]
    assert "Gaps left out: 1" in str(jf.read_trace(pd.Series([3, 1, 2, 1, 3], days)))


def test_every_row_that_is_left_out_is_counted(read):
    trace = read(["load", "3", "", "# moved", "1", "load", "2", "Read by hand"])
    for kind in "blank", "comment", "repeated header", "closing":
        assert f"1 {kind} row" in str(trace)


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_with_a_false_size_takes_no_more_than_the_limit(read, packing, monkeypatch):
    def packed(content):
        with zipfile.ZipFile(file := io.BytesIO(), "w", packing) as archive:
            archive.writestr("a.csv", content)
        return bytearray(file.getvalue())

    assert read(bytes(packed("3\n1\n2\n"))).rates.tolist() == [3, 1, 2]
    data = packed(b"1" * 2**25)
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 1000)
    monkeypatch.setattr(unpacking, "MAX_BYTES", 2**20)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit|damaged"):
        read(bytes(data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


PIECES = [*'09-:.,;"/ \n\t#{}[]\0T', "24:00", "1e999", "²", "٣", "9" * 400, "null", "Mar", "+01"]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 30),
        st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=4,
)
OPTIONS = [{}, {"counter": True}, {"column": 1}, {"time_unit": "ms", "bin": 1}, {"time_column": 0}]


def edited(data, edits):
    for where, length, piece in edits:
        start = int(where**2 * len(data))
        data = data[:start] + piece + data[start + length :]
    return data


@settings(max_examples=250)
@given(
    st.sampled_from(sorted(EXPORTS.iterdir())), EDITS, st.sampled_from(OPTIONS), st.integers(0, 20)
)
def test_no_damaged_trace_gives_a_traceback(read, path, edits, options, part):
    data = path.read_bytes()
    if path.suffix == ".xlsx" and part:
        with zipfile.ZipFile(path) as whole, zipfile.ZipFile(file := io.BytesIO(), "w") as damaged:
            for i, name in enumerate(names := whole.namelist()):
                damaged.writestr(name, edited(whole.read(name), edits * (i == part % len(names))))
        data = file.getvalue()
    else:
        data = edited(data if path.suffix in (".json", ".xlsx") else data[:800], edits)
    try:
        rates = read(data, **options).rates
    except ValueError as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        assert origin.line.startswith("raise") and origin.filename.startswith(jf.__path__[0])
    else:
        assert ((rates >= 0) & (rates < np.inf)).all()


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from([10**400, "matrix", "x"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "n", "rates"]), inner)
    ),
    max_leaves=6,
)
MODELS = sorted((ROOT / "experiments" / "models").glob("*.toml"))
KEYS = ["format", "capacity", "buffer", "source", "tandem", "fit", "kind", "generator", "rates"]


@settings(max_examples=250)
@given(st.sampled_from(MODELS), EDITS, st.sampled_from([None, *KEYS]), ANYTHING)
def test_no_damaged_model_file_gives_a_traceback(tmp_path, path, edits, key, value):
    source = {"kind": "matrix", "generator": [[0, 1], [1, 0]], "rates": [0, 2]}
    document = {"capacity": 1.5, "source": source}
    (source if key in source else document)[key] = value
    (tmp_path / "m").write_bytes(
        json.dumps(document).encode() if key else edited(path.read_bytes(), edits)
    )
    try:
        document = model_file.read(tmp_path / "m")
        assert (model_file.tandem_of if "tandem" in document else model_file.queue_of)(document)
    except ValueError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize(
    ("name", "column", "rows", "dt"),
    [("usgs_river.txt", "02_00060", 6599, 900), ("entsoe_france_2023.csv", "Actual", 8755, 3600)],
)
def test_public_exports(name, column, rows, dt):
    trace = jf.read_trace(public_trace(name), column)
    assert (len(trace.rates), trace.dt) == (rows, dt)
