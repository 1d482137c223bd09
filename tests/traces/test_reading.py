import gzip

import numpy as np
import pandas as pd
import pytest

import jfluid as jf
from jfluid.traces.read import unpacking
from tests.oracles import public_trace

STAMPS = pd.date_range("2024-01-11 22:00", periods=60, freq="h")
VALUES = 1000.25 + 37.5 * (np.arange(60) % 7)


def lines(stamp="%Y-%m-%d %H:%M:%S", number=str, separator=",", stamps=STAMPS):
    return [
        f"{t.strftime(stamp)}{separator}{number(v)}" for t, v in zip(stamps, VALUES, strict=True)
    ]


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def read(tmp_path, content, **options):
    text = "\n".join(content).encode() if isinstance(content, list) else content
    (tmp_path / "trace.csv").write_bytes(text)
    return jf.read_trace(tmp_path / "trace.csv", **options)


CLEAN = ["time,load", *lines()]
SPELLINGS = {
    "clean": CLEAN,
    "no header": lines(),
    "utf-16": "\r\n".join(CLEAN).encode("utf-16"),
    "gzip": gzip.compress("\n".join(CLEAN).encode()),
    "german": ["Zeit;Last", *lines("%d.%m.%Y %H:%M", german, ";")],
    "american": ["time,load", *lines("%m/%d/%y %I:%M %p", lambda v: f'"{v:,.2f}"')],
    "british": [
        "time\tload",
        *lines("%d/%m/%Y %H:%M", lambda v: f"{v:,.2f}".replace(",", " "), "\t"),
    ],
    "month names": ["time|load", *lines("%d %b %Y %H:%M", separator="|")],
    "zones": ["time,load", *lines("%Y-%m-%dT%H:%M:%S%z", stamps=STAMPS.tz_localize("Asia/Tokyo"))],
    "zone names": ["time,load", *lines("%Y-%m-%d %H:%M CET")],
    "date and time apart": ["date,time,load", *lines("%Y-%m-%d,%H:%M")],
    "epoch": ["timestamp load", *(f"{1.7e12 + 3.6e6 * i:.0f} {v}" for i, v in enumerate(VALUES))],
    "newest first": ["time,load", *lines()[::-1]],
    "decorated": ["Export 7,", "# by meter", "", "time,load", "UTC,kWh", *lines(), ",", "Total,9"],
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_files_as_people_save_them_read_the_same(tmp_path, content):
    trace = read(tmp_path, content)
    assert (trace.dt, trace.time_unit) == (3600, "s")
    assert trace.column in ("load", "Last", "1")
    np.testing.assert_allclose(trace.rates, VALUES / 3600, rtol=1e-14)


def test_workbooks_series_and_arrays(tmp_path):
    series = pd.Series(VALUES, STAMPS, name="load")
    series.to_excel(tmp_path / "trace.xlsx")
    for trace in (tmp_path / "trace.xlsx", series, series.reset_index()):
        np.testing.assert_allclose(jf.read_trace(trace).rates, VALUES / 3600, rtol=1e-14)
    assert jf.read_trace(VALUES).dt == 1
    np.testing.assert_array_equal(jf.read_trace(VALUES, dt=5, rate=True).rates, VALUES)
    np.testing.assert_array_equal(read(tmp_path, ["Last", *map(german, VALUES)]).rates, VALUES)


def test_gaps_missing_values_and_repeats_are_counted(tmp_path):
    rows = lines()
    trace = read(tmp_path, [rows[0].split(",")[0] + ",n/a", *rows[1:9], *rows[12:], rows[-1]])
    np.testing.assert_allclose(trace.rates * 3600, [*VALUES[1:9], *VALUES[12:], VALUES[-1]])
    for count in ("Gaps left out: 1, of 3 intervals", "1 repeated", "1 missing"):
        assert count in str(trace)


def test_events_are_binned(tmp_path):
    events = ["time,bytes", "0.0,5", "0.13,1", "0.9,2", "3.05,4", "3.1,4"]
    np.testing.assert_array_equal(read(tmp_path, events, bin=1).rates, [8, 0, 0, 8])
    with pytest.raises(ValueError, match="--bin"):
        read(tmp_path, events)


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        (["a,b", "1,5", "4,2", "3,3"], "--column", {"column": "b"}, 5),
        (
            ["day,x", "01/02/2024,7", "01/03/2024,8", "01/04/2024,9"],
            "--dayfirst",
            {"dayfirst": False},
            7,
        ),
        (["t;x", "0;1.234", "1;5.678", "2;901"], "--decimal", {"decimal": ","}, 1234),
    ],
)
def test_what_is_ambiguous_names_the_option(tmp_path, content, message, option, first):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    trace = read(tmp_path, content, **option)
    assert trace.rates[0] * trace.dt == pytest.approx(first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            ["time,load", "2024-01-11 21:00:00,about 7", *lines()],
            "line 2, 'about 7' is not a number",
        ),
        ([*CLEAN[:5], "2024-01-12 02:00:00,-4", *CLEAN[6:]], "line 6, -4 is negative"),
        ([*CLEAN[:5], "2024-13-45 02:00:00,4", *CLEAN[6:]], "line 6.*not a time"),
        ([*CLEAN[:5], "2024-01-12 02:00:00,1,200", *CLEAN[6:]], "Line 6 has 3 fields"),
        (["time,load"], "no rows of numbers"),
        (gzip.compress(b"1\n" * 99, mtime=0)[:-9], "damaged"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_size_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(tmp_path, gzip.compress(b"1\n" * 2**20))


@pytest.mark.parametrize(
    ("name", "options", "rows", "dt"),
    [
        ("ec2_network_in_5abac7.csv", {}, 4730, 300),
        ("Realisierte_Erzeugung_2019_2024_Tag.csv", {"column": "Wind Onshore"}, 2192, 86400),
        ("AzureLLMInferenceTrace_code.csv", {"column": "ContextTokens", "bin": 1}, 3436, 1),
    ],
)
def test_public_traces(name, options, rows, dt):
    trace = jf.read_trace(public_trace(name), **options)
    assert (len(trace.rates), trace.dt) == (rows, dt)
