"""Showing how far a long computation is."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Report = Callable[[float], None]

QUIET_SECONDS = 3.0

listener: ContextVar[Report | None] = ContextVar("listener", default=None)
"""Called with the finished share of the work. Set it only around calls that are not traced."""


@contextlib.contextmanager
def bar(label: str, at_once: bool = False) -> Iterator[Report]:
    """A bar on standard error: redrawn in a terminal or notebook, and a line at a time in a log.

    It is plain text, since rich's bar needs a widget package in notebooks.
    """
    in_place = sys.stderr.isatty() or "ipykernel" in sys.modules
    shown, last = False, time.monotonic()

    def report(share: float) -> None:
        nonlocal shown, last
        pause = 0.1 if in_place and (shown or at_once) else QUIET_SECONDS
        # A job that ends before its bar begins, as after a slow compilation, gets none.
        is_due = time.monotonic() - last >= pause and (share < 1 or at_once)
        if is_due or (share >= 1 and (shown or (at_once and in_place))):
            line = f"{label} [{'#' * round(30 * share):30}] {share:4.0%}"
            print("\r" * in_place + line, end="" if in_place else "\n", file=sys.stderr, flush=True)
            shown, last = True, time.monotonic()

    try:
        yield report
    finally:
        if shown and in_place:
            print(file=sys.stderr)
