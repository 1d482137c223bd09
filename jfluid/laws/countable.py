"""Infinite chains, by truncations that grow until the tolerance holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jfluid.methods.combined import Compared, Refining
from jfluid.methods.solution import Solution, Tolerance
from jfluid.models import truncation
from jfluid.models.queue import FluidQueue
from jfluid.numerics.tracing import Memo, is_tracing, known, visible

ADVICE = "The chain was cut too early: see max_levels."


@dataclasses.dataclass(frozen=True)
class _Truncating:
    """Solves at a number of levels and at three quarters of it. The difference is the error."""

    solve: Callable[..., Solution]

    def __call__(self, inputs: tuple, levels: int) -> Solution:
        queue, *others = inputs
        fine, level = queue.source._truncated(levels)
        sources = fine, truncation.coarser(fine, level)
        return Compared(*(self.solve(queue._with(source=source), *others) for source in sources))


def by_truncation(
    solve: Callable[..., Solution],
    inputs: tuple,
    least: int | None,
    max_levels: int | None,
    tolerance: Tolerance,
) -> Solution:
    """`solve(*inputs)`, whose first input is a queue with an infinite source.

    `least` is a first guess at the levels, or None if the chain is traced.
    """
    source = inputs[0].source
    sizes = [n for n in truncation.ladder(source, least or 0) if n < (max_levels or np.inf)]
    sizes += [max_levels] if max_levels else []
    if not sizes:
        raise ValueError(
            f"This chain needs over {least:,} levels, and the limit is "
            f"{truncation.MOST_STATES:,} states."
        )
    if least is None or is_tracing():  # the error will not be seen, so the first try must do
        default = max(truncation.TRACED_LEVELS, 2 * (least or 0))
        return _Truncating(solve)(inputs, max_levels or min(default, sizes[-1]))
    return Refining(inputs, _Truncating(solve), tuple(sizes), tolerance, Memo())


def require_hypotheses(queue: FluidQueue) -> None:
    """Check H1 and H2 of Guillemin and Sericola (2007), on levels ever further up."""
    if not queue._has_constant_capacity:
        return
    try:
        probes = [queue.source._probe(level) for level in (64, 256, 1024, 4096)]
    except OverflowError:
        probes = [queue.source._probe(level) for level in (16, 32, 64, 128)]
    seen: list[Any] = [known(a) for probe in probes for a in probe]
    if any(a is None for a in seen) or known(queue.capacity) is None:
        return
    speeds = [abs(rates - visible(queue.capacity)) for rates in seen[1::2]]
    slowest = np.array([speed.min() for speed in speeds])
    if (slowest[1:] <= slowest[:-1] / 1.3).all():
        raise ValueError(
            "Recurrence() needs hypothesis H2, that the net rates stay away from 0, but they "
            f"fall to {slowest[-1]:.3g} as the level grows. Use Doubling()."
        )
    ratios = np.array([(q / d).max() for q, d in zip(seen[::2], speeds, strict=True)])
    if (ratios[1:] > 1.3 * ratios[:-1]).all():
        raise ValueError(
            "Recurrence() needs hypothesis H1, that exit rate / |net rate| is bounded, but it "
            f"grows with the level, to {ratios[-1]:.3g} and on. Use Doubling()."
        )
