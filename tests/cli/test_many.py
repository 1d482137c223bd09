"""Copies, sources from other files, and the bound, on the command line."""

import json

import pytest
import scipy.stats

import jfluid as jf
from jfluid.cli import model_file
from tests.oracles import ROOT

CAMERA = (ROOT / "experiments/models/camera.toml").read_text()
CAMERAS = 'format = 3\ncapacity = 4.0\n[source]\nkind = "file"\npath = "camera.toml"\ncopies = 3\n'


def fitted(unit):
    return f'{CAMERA}[fit]\namount_unit = "{unit}"\ntime_unit = "s"\nwarnings = ["It is short."]\n'


@pytest.fixture
def model(tmp_path):
    (tmp_path / "camera.toml").write_text(fitted("MB"))
    (tmp_path / "other.toml").write_text(fitted("kB"))
    (tmp_path / "model.toml").write_text(CAMERAS)
    return tmp_path / "model.toml"


def cameras(n):
    source = model_file.source_of(model_file.read(ROOT / "experiments/models/camera.toml"))
    return jf.FluidQueue(jf.copies(source, n), 4.0)


def test_copies_of_a_fitted_source(jfluid, model):
    status, out, said = jfluid("solve", model, "--x", 2, "--format", "json")
    assert status == 0 and "in camera.toml: It is short." in said
    exact = json.loads(out)[0]["sf"]
    assert exact == pytest.approx(jf.stationary(cameras(3)).sf(2.0))
    _, out, _ = jfluid("solve", model, "--measure", "bound", "--format", "json", "--x", 2)
    assert exact <= json.loads(out)[0]["bound"] < 1.01 * exact


@pytest.mark.slow
def test_sizing_and_sweeping_by_the_bound(jfluid, model):
    options = "--measure", "bound", "--format", "json"
    _, out, said = jfluid("size", model, "--target", 1e-4, "--explain", *options)
    assert json.loads(out)[0]["buffer"] == pytest.approx(
        float(jf.size_buffer(cameras(3), 1e-4)), rel=1e-5
    )
    assert "by a bound" in said
    _, out, _ = jfluid("sweep", model, "--vary", "source.copies=2,3", "--x", 2, *options)
    expected = [float(jf.bound_sf(cameras(n), 2.0)) for n in (2, 3)]
    assert [row["bound"] for row in json.loads(out)] == pytest.approx(expected)


def test_a_file_of_files_and_of_bursts():
    queue = model_file.queue_of(model_file.read(ROOT / "experiments/models/campus.toml"))
    burst = scipy.stats.lomax(2.5).mean()
    mean = 500 * 4 * cameras(1).load() + 200 * 3 * burst / (burst + 4)
    assert queue.load() == pytest.approx(mean / 600)


def test_copies_of_a_file_that_has_copies(model):
    outer = model.with_name("outer.toml")
    outer.write_text(CAMERAS.replace("camera.toml", "model.toml"))
    assert model_file.queue_of(model_file.read(outer)).load() == pytest.approx(cameras(9).load())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 3", "format = 2", "must say format = 3"),
        ("camera.toml", "model.toml", "from itself"),
        ("camera.toml", "absent.toml", "absent.toml"),
        ("path", "file", "needs a path"),
        ("copies = 3", "copies = 2.5", "copies must be a whole number"),
        ("copies = 3", "copies = 3000", "--measure bound"),
        (
            "[source]",
            '[[source]]\nkind = "file"\npath = "other.toml"\n[[source]]',
            "different units",
        ),
        ('"file"\npath = "camera.toml"', '"bursts"\noff = 1\non.distribution = "lomx"', "'lomax'"),
        ('"file"\npath = "camera.toml"', '"bursts"\noff = 1\non.distribution = "lomax"', "'c'"),
    ],
)
def test_mistakes_are_named(jfluid, model, old, new, message):
    model.write_text(CAMERAS.replace(old, new).replace("4.0", "4e3"))
    status, _, said = jfluid("solve", model, "--x", 1)
    assert status == 2 and message in said
