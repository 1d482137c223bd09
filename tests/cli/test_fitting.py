"""From a file with a cycle to a size."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from jfluid.cli import kept_trace, model_file
from jfluid.traces.measured import measured_of
from jfluid.traces.read.reading import read_trace

TIMES = pd.date_range("2024-01-01 03:00", periods=4 * 200, freq="6h", name="time")


@pytest.fixture
def meter(tmp_path):
    """The panels give 2 kW from 09:00 to 15:00, and the house always takes 0.4 kW."""
    table = pd.DataFrame({"solar (kW)": 2.0 * (TIMES.hour == 9), "use (kW)": 0.4}, TIMES)
    table.index -= pd.Timedelta("3h")
    table.iloc[40:44, 0] = table.iloc[80:84, 1] = np.nan
    table.to_csv(tmp_path / "meter.csv")
    return tmp_path / "meter.csv"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jfluid.AccuracyWarning")
def test_a_battery_in_two_commands(jfluid, meter):
    model = meter.with_name("home.toml")
    columns = "--column", "solar", "--demand", "use", "--period", "day"
    status, out, _ = jfluid("fit", meter, *columns, "-o", model, "--plot", meter.with_name("f.png"))
    document = tomllib.loads(model.read_text("utf-8"))
    assert (status, document["format"], out.count("Rows:     792")) == (0, 2, 2)
    assert document["fit"]["phase_zero"].startswith("00:00")
    size = "size", model, "--measure", "shortfall", "--target"
    # The dark 18 hours take 7.2 kWh of the day's 9.6. A shortfall of a quarter leaves 4.8.
    (row,) = json.loads(jfluid(*size, 0.25, "--format", "json")[1])
    assert row["unit"] == "kWh" and row["buffer"] == pytest.approx(4.8, rel=2e-3)
    assert row["replay"] == pytest.approx(4.8, rel=5e-3)
    assert 4.7 < row["low"] <= row["buffer"] <= row["high"] < 4.9
    assert "4.8" in jfluid(*size, 0.25, "--plot", meter.with_name("s.png"))[1]

    assert jfluid("fit", meter, *columns, "--efficiency", 0.5, "-o", model)[0] == 0
    status, _, err = jfluid(*size, 0.2)
    assert status == 2 and "best possible shortfall is 0.25" in err


@pytest.mark.parametrize("name", ["model.toml", "model.json"])
@pytest.mark.parametrize("version", [1, 2])
def test_the_file_keeps_the_trace_and_its_gaps(meter, name, version):
    measured, path = measured_of(read_trace(meter, "solar"), None, "day"), meter.with_name(name)
    source = {"kind": "matrix", "generator": [[0.0]], "rates": [0.5 / 21600]}
    table = kept_trace.table_of(measured)
    model_file.write(path, {"format": version, "capacity": 1.0, "source": source, "trace": table})
    document = model_file.read(path)
    if (kept := kept_trace.measured_of(document)) is None:
        assert (version, name) == (1, "model.json")
        return
    np.testing.assert_array_equal(kept.cycle.slots, measured.cycle.slots)
    np.testing.assert_allclose(kept.supply, measured.supply, rtol=1e-5)
    assert kept_trace.describes(kept, model_file.queue_of(document))
    source["rates"] = [1.0]
    assert not kept_trace.describes(kept, model_file.queue_of(document | {"source": source}))
    document["trace"]["skips"] = [[10**6, 1]]
    with pytest.raises(ValueError, match="damaged"):
        kept_trace.measured_of(document)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--period", "daily"], "day, week or a number"),
        (["--demand", "solar"], "both the supply and the demand"),
        (["--demand", "usage"], "There is no column"),
        (["--demand", "use", "--load", "0.5"], "leave out --load"),
        (["--efficiency", "0.9"], "needs a demand"),
    ],
)
def test_bad_options(jfluid, meter, options, words):
    status, out, err = jfluid("fit", meter, "--column", "solar", *options)
    assert (status, out) == (2, "") and words in err
