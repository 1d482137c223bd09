import jax
import numpy as np
import pytest

import jfluid as jf
from jfluid.traces.fit.diagnostics import doubts
from jfluid.traces.measured import measured_of
from tests.oracles import public_trace

NOISE = np.random.default_rng(0).exponential(size=4000)


def test_replay_is_lindleys_recursion():
    trace = jf.read_trace([6, 0, 0, 9, 1], dt=2)
    np.testing.assert_allclose(jf.replay(trace, 1.0), [4, 2, 0, 7, 6])
    np.testing.assert_allclose(jf.replay(trace, 1.0, buffer=3), [3, 1, 0, 3, 2])


@pytest.mark.slow
def test_a_known_source_is_recovered(monkeypatch):
    monkeypatch.setattr("jfluid.traces.fit.refinement._ITERATIONS", 12)
    source = jf.OnOff(5, 0.4, 1.0)
    times = 0.5 * np.arange(100_001)
    totals = jf.simulate(jf.FluidQueue(source, 0.0), times, jax.random.key(0), paths=1)
    trace = jf.read_trace(np.diff(totals[:, 0]), dt=0.5)
    fitted = jf.fit(trace)
    assert jf.FluidQueue(fitted, 1.0).load() == pytest.approx(trace.rates.mean(), rel=1e-10)
    ours, true = (jf.size_buffer(jf.FluidQueue(s, 1.9), 1e-6) for s in (fitted, source))
    assert ours / true == pytest.approx(1, abs=0.25)


def test_the_same_input_gives_the_same_model(monkeypatch):
    monkeypatch.setattr("jfluid.traces.fit.refinement._ITERATIONS", 3)
    first, second = jf.fit(NOISE[:600]), jf.fit(NOISE[:600].copy())
    np.testing.assert_array_equal(first.generator, second.generator)


def test_a_constant_trace_has_one_state():
    assert jf.fit(np.full(600, 3.0)).rates.tolist() == [3]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (NOISE, []),
        (NOISE + 1 + np.sin(np.arange(4000) / 24 * 2 * np.pi), ["periodic"]),
        (NOISE * np.linspace(1, 1.5, 4000), ["trending"]),
        (NOISE[:100], ["too short"]),
    ],
)
def test_doubts(values, words):
    found = doubts(measured_of(jf.read_trace(values), None, None))
    assert [message.split(":")[0].removeprefix("The trace is ") for message in found] == words


def test_taxis_draw_the_warning():
    with pytest.warns(jf.FitWarning, match="periodic.*--period week"):
        jf.fit(public_trace("nyc_taxi.csv"), refine=False)


def test_a_wrong_model_falls_outside_its_band():
    report = jf.check_fit(NOISE, jf.Source([[0, 0.02], [0.02, 0]], [0, 2]))
    assert "outside the band" in report.warnings[0]
    assert all(row["replay"] < row["low"] for row in report.rows if row["load"] > 0.5)
