import io
import os
import stat
import sys
import threading
import tomllib

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jfluid as jf
from jfluid.cli import main, model_file
from jfluid.cli.sweep import _draw
from jfluid.support import files
from tests.oracles import ROOT

MODEL = ROOT / "experiments" / "models" / "multiplexer.toml"
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


def write(path):
    with files.replacing(path) as scratch:
        scratch.write_text("new")


@posix
def test_a_file_keeps_its_mode_and_a_link_is_followed(tmp_path):
    (file := tmp_path / "file").write_text("old")
    file.chmod(0o640)
    (link := tmp_path / "link").symlink_to("file")
    write(link)
    assert (link.is_symlink(), file.read_text()) == (True, "new")
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
    assert sorted(os.listdir(tmp_path)) == ["file", "link"]


@posix
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write(pipe)
    reader.join(10)
    assert (received, pipe.is_fifo()) == (["new"], True)


def test_a_checkpoint_that_cannot_grow_says_so_and_resumes(tmp_path, monkeypatch):
    def sweep():
        return jf.sweep(lambda a: 2 * a, {"a": np.arange(16.0)}, checkpoint=tmp_path / "c")

    def fills_up(_, room=[0, 1, 2]):  # noqa: B006
        if not room.pop():
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        with pytest.raises(ValueError, match="cannot grow: No space left.*keeps the first"):
            sweep()
    np.testing.assert_array_equal(sweep(), 2 * np.arange(16))


def test_a_sweep_survives_its_labels():
    axes = {"a": [3.0, np.inf, 1.0, 1.0], "dim_0": [1.0, 2.0]}
    result = jf.sweep(lambda a, dim_0: {"a": a * dim_0, "b": a + np.zeros(3)}, axes)
    np.testing.assert_array_equal(result["a_"][:, 1], [6, np.inf, 2, 2])
    assert jf.sweep(lambda a, dim_0: a + np.zeros(3), axes).dims == ("a", "dim_0", "dim_0_")


@pytest.mark.parametrize("count", [1, 2, 10])
def test_a_plot_takes_unsorted_and_infinite_values(count):
    axes = {"buffer": [np.inf, 3, 3, *range(10, 1, -1)], "x": np.arange(count)[::-1], "t": [np.inf]}
    figure = Figure()
    _draw(ax := figure.subplots(), xr.DataArray(np.full((12, count, 1), 0.1), axes))
    figure.savefig(io.BytesIO())
    assert ax.get_xticklabels()[-1].get_text() == "inf"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["solve", "--t", 1, "--initial", 0.6], "whole number, but is 0.6"),
        (["solve", "--t"], "--t"),
        (["solve", "--x", "--t", 1], "--x"),
        (["sweep", "--vary", "capacity=1,2", "--x"], "--x"),
        (["fit", "--where", "import"], "register=import"),
    ],
)
def test_options_that_would_be_misread_are_refused(jfluid, options, message):
    status, _, error = jfluid(options[0], MODEL, *options[1:])
    assert (status, message in error) == (2, True)


def test_a_narrow_encoding_does_not_stop_the_output(tmp_path, monkeypatch):
    text = MODEL.read_text() + '\n[fit]\namount_unit = "ś"\ntime_unit = "s"\n'
    (tmp_path / "m.toml").write_text(text, "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    assert main(["size", str(tmp_path / "m.toml"), "--target", "1e-9"]) == 0
    assert rb"'\u015b' per s" in raw.getvalue()


def test_a_warning_points_at_the_caller():
    with pytest.warns(jf.AccuracyWarning) as caught:
        jf.sweep(lambda a: a * np.nan, {"a": [1.0]})
    assert caught[0].filename == __file__


@posix
def test_a_file_that_is_open_is_added_to(tmp_path):
    """As with `-o /dev/stdout >> log`."""
    (log := tmp_path / "log").write_text("old ")
    with log.open("a") as stream:
        (link := tmp_path / "stdout").symlink_to(f"/dev/fd/{stream.fileno()}")
        write(link)
    assert log.read_text() == "old new"


def test_toml_spells_infinity_and_any_text(tmp_path):
    document = {"buffer": np.inf, "max_rate": [np.inf, 1.0], "fit": {"demand": 'a "b"\n\\ \x7f 🔋'}}
    model_file.write(path := tmp_path / "model.toml", {"format": 3, **document})
    assert tomllib.loads(path.read_text("utf-8")) == {"format": 3, **document}
