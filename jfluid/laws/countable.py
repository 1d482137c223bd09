"""Infinite chains, by truncations that grow until the tolerance holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jfluid.methods.refining import Compared, Refining
from jfluid.methods.solution import Solution, Tolerance
from jfluid.models import checks, truncation
from jfluid.models.queue import FluidQueue, as_finite
from jfluid.numerics.tracing import Memo, is_tracing, known, visible

ADVICE = "The chain was cut too early: see max_levels."


@dataclasses.dataclass(frozen=True)
class _Truncating:
    """Solves at a number of levels and at three quarters of it. The difference is the error."""

    solve: Callable[..., Solution]

    def __call__(self, inputs: tuple, levels: int) -> Solution:
        queue, *others = inputs
        checks.require_states(levels, "With this max_levels, the chain")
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
    source, capacity = inputs[0].source, inputs[0].capacity
    lowest = known(getattr(capacity, "rates", capacity if inputs[0]._has_constant_capacity else 0))
    if least is not None and lowest is not None:
        least = truncation.reaching(source, least, lowest.min())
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


def _levels_until(queue: FluidQueue, initial: Any, t: Any) -> int | None:
    """A first guess at the levels that the chain sees by the times t."""
    start, times = None if initial is None else known(initial), known(t)
    if initial is not None and (start is None or times is None):
        return None
    if start is not None:
        each = 1 if queue._has_constant_capacity else as_finite(queue.capacity)._size
        checks.require_states(int(start.max() if start.ndim == 0 else len(start)), "The start")
        start = start if start.ndim else np.arange(start + 1) == start
        start = np.pad(start, (0, -len(start) % each)).reshape(-1, each).sum(1)
    return truncation.levels_needed(
        queue.source, start, np.inf if times is None else times.max(initial=0)
    )


def until(
    solve: Callable[..., Solution], inputs: tuple, t: Any, method: Any, tolerance: Tolerance
) -> Solution:
    """`by_truncation` for a transient question. The inputs begin with the queue and its start."""
    least = _levels_until(inputs[0], inputs[1], t)
    return by_truncation(solve, inputs, least, getattr(method, "max_levels", None), tolerance)


def for_simulation(queue: FluidQueue, initial: Any, t: Any) -> FluidQueue:
    """The queue, cut at twice the levels that its chain is at all likely to see."""
    levels = _levels_until(queue, initial, t)
    if levels is None:
        raise ValueError(
            "To simulate an infinite chain, its rates, start and times cannot be traced."
        )
    return queue._with(source=queue.source._truncated(2 * levels)[0])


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
