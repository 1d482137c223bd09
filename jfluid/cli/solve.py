"""`jfluid solve`."""

from pathlib import Path
from typing import Any

import numpy as np

from jfluid.cli import model_file, output
from jfluid.laws.law import Law
from jfluid.laws.transient import transient


def round_levels(law: Law) -> list[float]:
    """Ten to twenty round levels that cover the tail."""
    top = law._range()[1]
    decade = 10.0 ** np.floor(np.log10(top / 20))
    step = next(decade * m for m in (1, 2, 5, 10) if top <= 20 * decade * m)
    return [float(f"{i * step:.12g}") for i in range(int(top / step) + 1)]


def run(
    path: Path,
    t: list[float] | None,
    x: list[float] | None,
    start: dict[str, Any],
    tolerance: dict[str, Any],
    format: str,
    plot: Path | None,
) -> None:
    """Solve the model in a file, and print its tail."""
    output.check_plot(plot)
    queue = model_file.queue_of(model_file.read(path))
    if not t:
        raise ValueError("Give the times with --t.")
    with output.showing_progress():
        law = transient(queue, t, **start, **tolerance)
        levels = x or round_levels(law)
        sf, error = np.asarray(law.sf(levels)), np.asarray(law.error(levels))
        rows = [
            {"t": time, "x": level, "sf": float(sf[i, j]), "error": float(error[i, j])}
            for i, time in enumerate(t)
            for j, level in enumerate(levels)
        ]
        output.print_rows(rows, format, {"sf": "P(Q > x)"})
        if plot is not None:
            with output.figure(plot) as figure:
                law.plot(figure.subplots(), x=levels)
