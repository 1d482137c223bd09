"""The commands and their arguments. Nothing here imports JAX until a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, CycloptsError, Parameter

import jfluid

Format = Literal["table", "csv", "json"]
Numbers = Annotated[list[float] | None, Parameter(consume_multiple=True)]

app = App(
    name="jfluid",
    help="Overflow probabilities of Markov-modulated fluid queues.",
    version=jfluid.__version__,
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)


@app.command
def solve(
    model: Path,
    /,
    *,
    t: Numbers = None,
    x: Numbers = None,
    initial: int | None = None,
    level: float = 0.0,
    rtol: float = 1e-6,
    atol: float = 1e-18,
    format: Format = "table",
    plot: Path | None = None,
) -> None:
    """Print the probability that the content exceeds x.

    Parameters
    ----------
    model
        A TOML or JSON model file.
    t
        The times.
    x
        The levels. By default, a range that covers the tail.
    initial
        The source's first state. By default, it starts in its stationary distribution.
    level
        The content at time 0.
    rtol
        The relative tolerance.
    atol
        The absolute tolerance.
    format
        How to print the results.
    plot
        Also draw them, to a file such as tail.png or tail.pdf.
    """
    from jfluid.cli.solve import run

    run(
        model,
        t,
        x,
        {"initial": initial, "level": level},
        {"rtol": rtol, "atol": atol},
        format,
        plot,
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except (CycloptsError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has seen enough, as `head` has
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
