"""Showing how far a long computation is."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Report = Callable[..., None]

QUIET_SECONDS = 3.0
LONG_SECONDS = 10.0
_COMPILING = 10.0  # seconds, which no estimate includes
_WORST_OVERRUN = 150  # an inversion next to a kink takes this many times its least

in_logs: ContextVar[bool] = ContextVar("in_logs", default=False)
"""Whether a long wait is shown where no one may be watching, as the command line has it."""

_is_waiting: ContextVar[bool] = ContextVar("is_waiting", default=False)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(label: str, at_once: bool = False) -> Iterator[Report]:
    """A bar on standard error: redrawn in a terminal or notebook, and a line at a time in a log.

    It is plain text, since rich's bar needs a widget package in notebooks.
    """
    in_place, shown, last = _is_watched(), False, time.monotonic()

    def report(share: float, detail: str = "") -> None:
        nonlocal shown, last
        pause = 0.1 if in_place and (shown or at_once) else QUIET_SECONDS
        # A job that ends before its bar begins, as after a slow compilation, gets none.
        is_due = time.monotonic() - last >= pause and (share < 1 or at_once)
        if is_due or (share >= 1 and (shown or (at_once and in_place))):
            line = f"{label} [{'#' * round(30 * share):30}] {share:4.0%}{detail}"
            print("\r" * in_place + line, end="" if in_place else "\n", file=sys.stderr, flush=True)
            shown, last = True, time.monotonic()

    try:
        yield report
    finally:
        if shown and in_place:
            print(file=sys.stderr)


@contextlib.contextmanager
def waiting(label: str, seconds: float) -> Iterator[Callable[[T], T]]:
    """Show the clock against the expected seconds, if they or the wait prove long.

    Compiled code cannot report back, so a thread draws the bar. JAX returns before its work is
    done, so pass the result through the function that this gives.
    """
    may_be_long = seconds * _WORST_OVERRUN > LONG_SECONDS and not _is_waiting.get()
    if not may_be_long or not (_is_watched() or in_logs.get()):
        yield lambda result: result
        return
    import jax

    began, done = time.monotonic(), threading.Event()

    def tick() -> None:
        with bar(label) as report:
            while not done.wait(0.1):
                spent = time.monotonic() - began
                if max(spent, seconds) > LONG_SECONDS:
                    whole = max(seconds, spent + _COMPILING)
                    report(spent / whole, f" by estimate, after {spent:.0f} s")
            report(1.0, " " * 30)

    thread, token = threading.Thread(target=tick, daemon=True), _is_waiting.set(True)
    thread.start()
    try:
        yield jax.block_until_ready
    finally:
        _is_waiting.reset(token)
        done.set()
        thread.join()
