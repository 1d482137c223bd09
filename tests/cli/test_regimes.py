import json

import pytest

import jfluid as jf

SOURCE = 'kind = "on_off"\nn = 2\nturn_on = 0.4\nturn_off = 1.0\n'
CAPACITY = 'kind = "regimes"\nthresholds = [2.0]\nvalues = [0.5, 1.5]\n'
REGIMES = f"variance = 0.1\n[source]\n{SOURCE}[capacity]\n{CAPACITY}"
CLASSES = (
    f'capacity = 1.5\nof = "delay"\nsame_chain = true\n[[priority]]\n{SOURCE}[[priority]]\n{SOURCE}'
)


@pytest.fixture
def rows(jfluid, tmp_path):
    def run(text, command, *options):
        (tmp_path / "model.toml").write_text(text)
        status, out, err = jfluid(command, tmp_path / "model.toml", *options, "--format", "json")
        return err if status else json.loads(out)

    return run


def tail(threshold, x):
    capacity = jf.Regimes([threshold], [0.5, 1.5])
    return float(jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.4, 1.0), capacity, variance=0.1)).sf(x))


def test_regimes_and_noise(rows):
    assert rows(REGIMES, "solve", "--x", 3)[0]["sf"] == pytest.approx(tail(2.0, 3))


@pytest.mark.slow
def test_a_threshold_is_swept_and_a_buffer_sized(rows):
    swept = rows(REGIMES, "sweep", "--vary", "capacity.thresholds.0=1,2.5", "--x", 3)
    assert [row["sf"] for row in swept] == pytest.approx([tail(1.0, 3), tail(2.5, 3)])
    assert tail(2.0, rows(REGIMES, "size", "--target", 1e-6)[0]["buffer"]) == pytest.approx(1e-6)


@pytest.mark.slow
def test_priorities(rows):
    laws = jf.priority([jf.OnOff(2, 0.4, 1.0)] * 2, 1.5, of="delay", same_chain=True)
    found = {row["class"]: row["sf"] for row in rows(CLASSES, "solve", "--x", 1)}
    assert found == pytest.approx({k: float(law.sf(1.0)) for k, law in enumerate(laws)})


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("format = 1\n" + REGIMES, ["solve"], "has regimes, so it must say format = 2"),
        ("buffer = 2\n" + REGIMES, ["solve"], "must be below the buffer"),
        (REGIMES.replace("thresholds", "threshold"), ["solve"], "Did you mean 'thresholds'"),
        ('of = "delay"\n' + REGIMES, ["size", "--target", 0.1], "[[priority]] tables"),
        ("buffer = 2\n" + CLASSES, ["solve"], "leave out 'buffer'"),
        (CLASSES, ["solve", "--t", 1], "in the long run only"),
        (CLASSES, ["size", "--target", 0.1], "not classes of priority"),
    ],
)
def test_bad_files(rows, text, options, words):
    assert words in rows(text, *options)
