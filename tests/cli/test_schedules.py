"""Model files of format 2."""

import csv
import io

import numpy as np
import pytest

from jfluid.cli import main, model_file, parameters
from tests.oracles import ROOT

MODEL = ROOT / "experiments" / "models" / "busy_hours.toml"


def rows(capsys, *arguments):
    assert main([*map(str, arguments), "--format", "csv"]) == 0
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


@pytest.mark.slow
def test_solve_averages_over_the_cycle(capsys):
    (row,) = rows(capsys, "solve", MODEL, "--x", 10)
    assert row["t"] == "inf" and float(row["sf"]) == pytest.approx(8.6376e-5, 1e-3)


@pytest.mark.slow
def test_phases_and_the_plot_of_the_cycle(capsys, tmp_path):
    plot = tmp_path / "cycle.png"
    (row,) = rows(capsys, "solve", MODEL, "--phase", 16, "--x", 10, "--plot", plot)
    assert row["phase"] == "16.0" and float(row["sf"]) == pytest.approx(7.6207e-6, 1e-3)
    assert plot.stat().st_size > 10_000


@pytest.mark.slow
def test_size_and_sweep(capsys):
    (row,) = rows(capsys, "size", MODEL, "--target", 8.6376e-5)
    assert float(row["buffer"]) == pytest.approx(10, 1e-3) and float(row["buffer_per_capacity"]) < 0
    _, last = rows(capsys, "sweep", MODEL, "--vary", "source.values.1.turn_on=0.5,0.9", "--x", 10)
    assert float(last["sf"]) == pytest.approx(8.6376e-5, 1e-3)


def test_the_numbers_of_a_schedule_have_names():
    document = model_file.read(MODEL)
    document["capacity"] = {"kind": "schedule", "durations": [12, 12], "values": [1.0, 2.0]}
    changed = parameters.with_values(document, {"capacity.values.1": 3, "source.values.0.peak": 2})
    queue = model_file.queue_of(changed)
    np.testing.assert_array_equal(
        [queue.capacity.values, queue.source.values.peak], [[1, 3], [2, 1]]
    )
    assert "source.durations" not in parameters.of(document)


@pytest.mark.parametrize(
    ("old", "new", "arguments", "message"),
    [
        ("format = 2", "format = 1", [], "must say format = 2"),
        ("[16, 8]", "[16]", [], "In source: There are 1 durations, but 2 values"),
        ("durations", "duration", [], "Did you mean 'durations'"),
        ("n = 3, turn_on = 0.9", "n = 3, turn_on = -1", [], "In source.values.1: turn_on is -1"),
        ("[16, 8]", '[16, 8]\nrepeat = "no"', [], "repeat must be True or False"),
        ("", "", ["--t", "1", "--phase", "1"], "not both"),
    ],
)
def test_mistakes_are_named(capsys, tmp_path, old, new, arguments, message):
    path = tmp_path / "model.toml"
    path.write_text(MODEL.read_text().replace(old, new))
    assert main(["solve", str(path), *arguments]) == 2
    assert message in capsys.readouterr().err
