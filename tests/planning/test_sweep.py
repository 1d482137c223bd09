import shutil
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jfluid as jf
from jfluid.planning.checkpoint import Checkpoint
from tests.planning.sweep_script import AXES, tail

HERE = Path(__file__).parent
SMALL = {"a": np.arange(16.0)}


def start(*arguments):
    command = [sys.executable, HERE / "sweep_script.py", *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL)


@pytest.fixture(scope="module")
def expected():
    with pytest.warns(jf.AccuracyWarning, match="12 of 63 points") as caught:
        result = jf.sweep(tail, AXES)
    assert len(caught) == 1
    return result


def test_results_are_labelled_and_unstable_points_spoil_no_other(expected):
    assert expected.dims == ("capacity", "turn_on")
    assert float(expected.sel(capacity=1.5, turn_on=0.4)) == pytest.approx(float(tail(1.5, 0.4)))
    unstable = expected.capacity <= 3 * expected.turn_on / (1 + expected.turn_on) + 1e-12
    assert (expected.isnull() == unstable).all()


def test_f_is_traced_once_and_may_give_several_arrays():
    traces = []

    def f(a, b):
        traces.append(a)
        return {"sum": a + b, "pair": jnp.stack([a, b])}

    result = jf.sweep(f, {"a": np.arange(100.0), "b": [1, 2, 3]})
    assert len(traces) == 1
    assert result["pair"].sel(a=7, b=2).values.tolist() == [7, 2]
    assert (result["sum"] == result.a + result.b).all()


def test_an_axis_may_fix_a_shape():
    result = jf.sweep(lambda a, n: jnp.full(n, a).sum(), {"a": [1.0, 2.0], "n": [2, 3]})
    assert result.values.tolist() == [[2, 3], [4, 6]]


def test_a_sweep_killed_on_four_devices_resumes_on_one(tmp_path, expected, monkeypatch):
    path = tmp_path / "sweep.ckpt"
    killed = start(tmp_path / "out", "--devices", 4, "--checkpoint", path, "--die-after", 3)
    assert killed.wait(120) == -9
    path.write_bytes(path.read_bytes() + b"half a chunk")
    add, firsts = Checkpoint.add, []
    monkeypatch.setattr(Checkpoint, "add", lambda *a: (firsts.append(a[1]), add(*a)))
    with pytest.warns(jf.AccuracyWarning):
        np.testing.assert_allclose(jf.sweep(tail, AXES, checkpoint=path), expected, rtol=1e-12)
    assert firsts[0] == 3 * 8


@pytest.mark.slow
def test_two_processes_give_the_single_result(tmp_path, expected):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the host's name does not resolve to loopback, so Gloo would listen elsewhere")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    hosts = [
        start(tmp_path / str(i), "--host", i, port, "--checkpoint", tmp_path / "c") for i in (0, 1)
    ]
    try:
        assert [host.wait(120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for i in (0, 1):
        np.testing.assert_allclose(np.load(tmp_path / f"{i}.npy"), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_users_own_mesh_and_shard_map_work():
    subprocess.run([sys.executable, HERE / "shard_map_script.py"], check=True, timeout=500)


def test_chunks_that_run_at_once_are_saved_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr("jfluid.planning.sweep.threads", lambda: 5)
    axes, path = {"a": np.arange(1000.0), "name": ["x", "yy"]}, tmp_path / "c"
    for _ in range(2):
        result = jf.sweep(lambda a, name: a * len(name), axes, checkpoint=path)
        np.testing.assert_array_equal(result, axes["a"][:, None] * [1, 2])


def test_a_checkpoint_of_format_1_still_opens(tmp_path):
    path = Path(shutil.copy(HERE / "format1.ckpt", tmp_path))
    before = path.read_bytes()
    assert (jf.sweep(lambda a: 2 * a, SMALL, checkpoint=path) == 2 * SMALL["a"]).all()
    assert path.read_bytes() == before


def transient_tails(t, capacity):
    queue, x = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity), np.array([0.0, 1, 10, 19, 53])
    return {
        "default": jf.transient(queue, t, initial=0).sf(x),
        "recurrence": jf.transient(queue, t, initial=0, method=jf.Recurrence()).sf(x),
    }


@pytest.mark.slow
def test_a_released_checkpoint_of_transients_resumes_whatever_method_now_answers(tmp_path):
    """It has probabilities far below atol, and NaN where the recurrence ran out of steps."""
    path = Path(shutil.copy(HERE / "format1_transient.ckpt", tmp_path))
    before, axes = path.read_bytes(), {"t": [2.0, 20, 60, 400], "capacity": [0.8, 1, 1.3, 1.6]}
    with pytest.warns(jf.AccuracyWarning, match="4 of 16 points are NaN"):
        saved = jf.sweep(transient_tails, axes, checkpoint=path)
    assert saved["default"][2, 3, 2] == pytest.approx(1.735e-20, rel=1e-3, abs=0)
    assert path.read_bytes() == before


SAVED = np.array([0.5, 0.1, 1e-3, 1e-6, 1e-20, np.nan])


@pytest.mark.parametrize(
    ("saved", "now", "outcome"),
    [
        (SAVED, SAVED * [1, 1, 1, 1, 7, 1], "resumes"),
        (SAVED, np.nan_to_num(SAVED, nan=0.3), "resumes"),
        (SAVED, SAVED * [1, 1, 1.0005, 1, 0, 1], "resumes"),
        (SAVED, SAVED * 1.0005, "refused"),
        (SAVED, SAVED * [1, 1, 1.1, 1, 1, 1], "refused"),
        (SAVED, SAVED * np.nan, "refused"),
        (SAVED * 1e-30, SAVED * 2e-30, "computed again"),
    ],
)
def test_a_checkpoint_allows_only_what_another_method_could_change(tmp_path, saved, now, outcome):
    def run(values):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = jf.sweep(lambda a: values + 0 * a, SMALL, checkpoint=tmp_path / "c")
        return result[0].values, any("computed again" in str(w.message) for w in caught)

    run(saved)
    if outcome == "refused":
        with pytest.raises(ValueError, match="another sweep"):
            run(now)
    else:
        np.testing.assert_equal(run(now), (saved, False) if outcome == "resumes" else (now, True))


@pytest.mark.parametrize(
    ("f", "axes", "damage", "message"),
    [
        (lambda a: 3 * a, SMALL, lambda data: data, "another sweep"),
        (lambda a: 2 * a, {"a": np.arange(16.0) + 1}, lambda data: data, "another sweep"),
        (lambda a: 2 * a, SMALL, lambda data: data[:-9], "damaged"),
        (lambda a: 2 * a, SMALL, lambda data: data[:-1] + b"x", "damaged"),
        (lambda a: 2 * a, SMALL, lambda data: b"", "damaged"),
        (lambda a: 2 * a, SMALL, lambda data: data[:12] + b"\2" + data[13:], "format 2"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left(tmp_path, f, axes, damage, message):
    data = damage((HERE / "format1.ckpt").read_bytes())
    (tmp_path / "c").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        jf.sweep(f, axes, checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == data
