"""Saying what is happening during a long wait, on standard error."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

Report = Callable[..., None]

QUIET_SECONDS = 2.0
"""A shorter wait says nothing. In a log, this is also the least time between two lines of a bar."""

LONG_SECONDS = 10.0
"""The same for `waiting` in a log, where nobody may be watching."""

_UNNAMED = "Computing"
_BAR_COLUMNS = 50  # which a line covers, since it may be drawn over a bar
_TICK = 0.1  # seconds between two drawings of a line
_SAME_WAIT = 0.5  # seconds; work that follows a compilation this closely continues its wait

in_logs: ContextVar[bool] = ContextVar("in_logs", default=False)
"""Whether a long wait is shown where no one may be watching, as the command line has it."""


def _is_watched() -> bool:
    if "ipykernel" in sys.modules:
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def _bar_line(label: str, share: float) -> str:
    return f"{label} [{'#' * round(30 * share):30}] {share:4.0%}"


@contextlib.contextmanager
def bar(label: str, at_once: bool = False) -> Iterator[Report]:
    """A bar that is redrawn in a terminal or notebook, and comes a line at a time in a log.

    It is plain text, since rich's bar needs a widget package in notebooks.
    """
    in_place = _is_watched()
    shown = False
    last = time.monotonic()

    def report(share: float, detail: str = "") -> None:
        nonlocal shown, last
        pause = _TICK if in_place and (shown or at_once) else QUIET_SECONDS
        # A job that ends before its bar begins, as after a slow compilation, gets none.
        is_due = time.monotonic() - last >= pause and (share < 1 or at_once)
        if is_due or (share >= 1 and (shown or (at_once and in_place))):
            line = _bar_line(label, share) + detail
            print("\r" * in_place + line, end="" if in_place else "\n", file=sys.stderr, flush=True)
            shown = True
            last = time.monotonic()

    try:
        yield report
    finally:
        if shown and in_place:
            print(file=sys.stderr)


class _Activity(NamedTuple):
    label: str
    expected_seconds: float
    began: float

    def line(self, now: float, waited: float) -> str:
        spent = now - self.began
        if self.expected_seconds <= QUIET_SECONDS or spent >= self.expected_seconds:
            return f"{self.label}, after {waited:.0f} s"
        so_far = _bar_line(self.label, spent / self.expected_seconds)
        return f"{so_far} by estimate, after {waited:.0f} s"


class _Status:
    """One line that names the innermost activity. Compiled code cannot report, so a thread does."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.activities: list[_Activity] = []
        self.wait_began = 0.0
        self.last_compiled = -math.inf
        self.last_logged = -math.inf
        self.watcher_began = -math.inf
        self.width = 0  # of the line on the screen

    def enter(self, activity: _Activity) -> None:
        now = activity.began
        with self.lock:
            self.activities.append(activity)
            if len(self.activities) > 1:
                return
            if now - self.last_compiled > _SAME_WAIT:
                self.wait_began = now
            # A notebook shows a thread's text in the cell that started it, so none serves for long.
            # But quick questions share one, which takes a tenth of their time to start.
            if now - self.watcher_began > _TICK / 2:
                self.watcher_began = now
                threading.Thread(target=self._watch, args=(now,), daemon=True).start()

    def leave(self, activity: _Activity, has_compiled: bool) -> None:
        with self.lock:
            self.activities.remove(activity)
            if has_compiled:
                self.last_compiled = time.monotonic()
            if self.width and not self.activities:
                print("\r" + " " * self.width, end="\r", file=sys.stderr, flush=True)
                self.width = 0

    def _watch(self, began: float) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not self.activities or self.watcher_began != began:
                    return
                self._draw(time.monotonic())

    def _draw(self, now: float) -> None:
        waited = now - self.wait_began
        named = [activity for activity in self.activities if activity.label != _UNNAMED]
        line = (named or self.activities)[-1].line(now, waited)
        if _is_watched() and waited >= QUIET_SECONDS:
            self.width = max(self.width, len(line), _BAR_COLUMNS)
            print("\r" + line.ljust(self.width), end="", file=sys.stderr, flush=True)
        elif min(waited, now - self.last_logged) >= LONG_SECONDS:
            print(line, file=sys.stderr, flush=True)
            self.last_logged = now


_status = _Status()


@contextlib.contextmanager
def waiting(
    label: str = _UNNAMED, expected_seconds: float = 0.0, compiles: bool = False
) -> Iterator[None]:
    """Show the label if the wait proves long, with a bar if it is expected to. Also a decorator.

    A new kind of question compiles several programs in a row, which count as one wait.
    """
    if not (_is_watched() or in_logs.get()):
        yield
        return
    activity = _Activity(label, expected_seconds, time.monotonic())
    _status.enter(activity)
    try:
        yield
    finally:
        _status.leave(activity, compiles)
