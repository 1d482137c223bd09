"""What a long wait says."""

import time

import jax
import pytest

import jfluid as jf
from jfluid.support import progress


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_status", progress._Status())


def shown_within(capsys, text, seconds=20):
    """What was printed until the text came. On a busy machine, the thread that draws is late."""
    printed, deadline = "", time.monotonic() + seconds
    while text not in printed and time.monotonic() < deadline:
        time.sleep(0.02)
        printed += capsys.readouterr().err
    return printed


@pytest.mark.parametrize(("expected", "line"), [(100, "Solving [  "), (0, "Solving, after")])
def test_a_long_wait_names_the_innermost_activity(terminal, monkeypatch, capsys, expected, line):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.waiting("Sizing"), progress.waiting("Solving", expected), progress.waiting():
        assert line in shown_within(capsys, line)
    assert capsys.readouterr().err.endswith("  \r")  # the line is wiped


def test_a_short_wait_says_nothing(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 100)
    with progress.waiting("Solving", 1000):
        time.sleep(0.25)
    assert capsys.readouterr().err == ""


def test_nor_does_one_that_nobody_watches(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.waiting("Solving", 1000):
        time.sleep(0.25)
    assert capsys.readouterr().err == ""


def test_compilations_in_a_row_are_one_wait(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_SAME_WAIT", 100)
    with progress.waiting("Compiling", compiles=True):
        began = progress._status.wait_began
    with progress.waiting("Solving"):
        assert progress._status.wait_began == began


def test_a_users_own_jit_says_that_it_compiles(terminal, monkeypatch):
    labels, enter = [], progress._status.enter
    monkeypatch.setattr(progress._status, "enter", lambda a: (labels.append(a.label), enter(a)))
    jax.jit(lambda c: jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), c)).sf(5.0))(0.8)
    assert labels[-1].startswith("Compiling") and not progress._status.activities
    labels.clear()
    jax.jit(lambda x: 3 * x + 1)(0.8)
    assert labels == []
