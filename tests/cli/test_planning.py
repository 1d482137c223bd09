import json
import tomllib

import numpy as np
import pytest

from tests.oracles import ROOT

MODELS = ROOT / "experiments" / "models"
ONE = 'capacity = 1\n[source]\nkind = "on_off"\nn = 1\nturn_on = 1\nturn_off = 2\npeak = 2\n'


@pytest.fixture
def one(tmp_path):
    """A model with P(Q > x) = 2/3 e^-x."""
    (tmp_path / "one.toml").write_text(ONE)
    return tmp_path / "one.toml"


def rows(jfluid, *arguments):
    status, out, err = jfluid(*arguments, "--format", "json")
    assert status == 0, err
    return json.loads(out)


def test_a_model_file_of_format_1_still_opens(jfluid):
    (row,) = rows(jfluid, "solve", ROOT / "tests" / "cli" / "format1.toml", "--x", 1)
    assert row["sf"] == pytest.approx(1 / np.e * 2 / 3)


def test_without_times_the_law_is_stationary(jfluid, one):
    row = jfluid("solve", one, "--x", 1, "--format", "csv")[1].splitlines()[1].split(",")
    assert [float(cell) for cell in row[:3]] == pytest.approx([np.inf, 1, 2 / 3 / np.e])


def test_tandem(jfluid):
    found = rows(jfluid, "solve", MODELS / "tandem.toml", "--x", 5)
    assert (found[2]["stage"], found[2]["sf"]) == (2, pytest.approx(0.22578711862355993))


def test_sensitivities_are_ranked(jfluid, one):
    found = rows(jfluid, "solve", one, "--x", 1, "--sensitivity")
    ranking = {"source.peak": 5, "capacity": -4, "source.turn_off": -8 / 3, "source.turn_on": 5 / 3}
    assert [row["parameter"] for row in found] == list(ranking)
    assert [row["elasticity"] for row in found] == pytest.approx(list(ranking.values()))


def test_size_both_ways(jfluid, one, tmp_path):
    (row,) = rows(jfluid, "size", one, "--target", 1e-9, "--plot", tmp_path / "curve.svg")
    buffer = np.log(2 / 3 / 1e-9)
    assert (row["buffer"], row["buffer_per_capacity"]) == pytest.approx((buffer, -1 - 3 * buffer))
    assert row["achieved"] <= 1e-9
    assert (tmp_path / "curve.svg").exists()
    (row,) = rows(jfluid, "size", one, "--target", 1e-9, "--buffer", buffer)
    assert row["capacity"] == pytest.approx(1)


def test_sweep(jfluid, one, tmp_path):
    vary = "--vary", "capacity=0.5:1.5:3", "--vary", "source.turn_on=1,1.5"
    status, out, err = jfluid(
        "sweep", one, *vary, "--x", 1, "--format", "csv", "--plot", tmp_path / "p.png"
    )
    lines = [line.split(",") for line in out.splitlines()]
    assert (status, lines[0]) == (0, ["capacity", "source.turn_on", "t", "x", "sf"])
    assert float(lines[3][-1]) == pytest.approx(2 / 3 / np.e)
    assert "2 of 6 points" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "--vary", "source.turnon=1,2", "--x", 1], "Did you mean 'source.turn_on'?"),
        (["sweep", "--vary", "capacity=1:2", "--x", 1], "first, last"),
        (["size", "--target", 2], "target is 2"),
        (["solve", "--initial", 0], "--t"),
    ],
)
def test_mistakes_are_named(jfluid, one, arguments, message):
    status, out, err = jfluid(arguments[0], one, *arguments[1:])
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_from_a_trace_to_a_buffer_with_its_warnings_and_an_awkward_name(jfluid, tmp_path):
    name, model = '=cost $\\x$ "é"', tmp_path / "model.toml"
    values = np.random.default_rng(0).integers(0, 2, 100)
    (tmp_path / "t.csv").write_text("\n".join(['"=cost $\\x$ ""é"""', *map(str, values)]), "utf-8")
    status, out, err = jfluid(
        "fit", tmp_path / "t.csv", "-o", model, "--plot", tmp_path / "fit.png"
    )
    assert (status, "too short" in err, "Rows:     100" in out) == (0, True, True)
    assert tomllib.loads(model.read_text("utf-8"))["fit"]["amount_unit"] == name
    status, out, err = jfluid("size", model, "--target", 1e-6)
    assert (status, "too short" in err, "90% range" in out, "cost" in out) == (0, True, True, True)
    assert tomllib.loads(model.read_text("utf-8")).keys() == {"format", "capacity", "source", "fit"}
    assert tomllib.loads(model.read_text("utf-8"))["format"] == 1
