"""Infinite chains whose levels have several phases."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.countable import CountableSource, as_function
from jfluid.models.finite import Source
from jfluid.models.generator import without_diagonal
from jfluid.numerics.tracing import Memo, backend, is_traced, known


class LevelSource(CountableSource):
    """Infinitely many levels, each with its own number of phases.

    States are numbered level by level. Both functions are called with Python integers.

    Args:
        block: `block(l, k)` is the matrix of rates from the phases of level l to those of level
            k. The diagonal of `block(l, l)` is implied. None or 0 stands for a block of zeros.
        rate: `rate(l)` holds the input rate in each phase of level l.
        max_up: The most levels that a jump can rise.
        max_down: The most levels that a jump can fall, or None for any number (G/M/1 type).
    """

    block: Callable[[int, int], Any]
    rate: Callable[[int], Any]
    max_up: int = eqx.field(static=True)
    max_down: int | None = eqx.field(static=True)
    _made: Memo = eqx.field(repr=False)

    def __init__(
        self,
        block: Callable[[int, int], Any],
        rate: Callable[[int], Any],
        max_up: int = 1,
        max_down: int | None = 1,
    ) -> None:
        for name, value in (("block", block), ("rate", rate)):
            if not callable(value):
                raise ValueError(f"{name} must be a function, but is a {type(value).__name__}.")
        self.block, self.rate = as_function(block), as_function(rate)
        self.max_up = checks.as_count(max_up, "max_up")
        self.max_down = None if max_down is None else checks.as_count(max_down, "max_down")
        self._made = Memo()
        self._truncated(3)

    def _check(self) -> Flag:
        return True  # the values come from functions, and are checked as they are made

    def _input_rates(self, level: int) -> Any:
        rates = checks.as_floats(self.rate(level), f"rate({level})")
        if rates.ndim > 1 or not rates.size:
            raise ValueError(f"rate({level}) must be a vector, but has shape {rates.shape}.")
        checks.require_non_negative(rates, f"rate({level})")
        return rates.reshape(-1)

    def _block(self, origin: int, target: int, shape: tuple[int, int]) -> Any:
        name, value = f"block({origin}, {target})", self.block(origin, target)
        matrix = checks.as_floats(0.0 if value is None else value, name)
        if matrix.ndim == 0 and (shape == (1, 1) or known(matrix) == 0):
            matrix = matrix + np.zeros(shape)
        if matrix.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, by the lengths of rate({origin}) and "
                f"rate({target}), but has shape {matrix.shape}."
            )
        matrix = without_diagonal(matrix) if origin == target else matrix
        checks.require_non_negative(matrix, name)
        return matrix

    def _targets(self, level: int, levels: int) -> range:
        lowest = 0 if self.max_down is None else max(level - self.max_down, 0)
        return range(lowest, min(level + self.max_up + 1, levels))

    def _truncated(self, levels: int) -> tuple[Source, np.ndarray]:
        if levels in self._made:
            return self._made[levels]
        rates = [self._input_rates(level) for level in range(levels)]
        sizes = [len(r) for r in rates]
        checks.require_states(sum(sizes), f"With {levels} levels, the source")
        ends, rows = np.cumsum([0, *sizes]), []
        for origin, size in enumerate(sizes):
            targets = self._targets(origin, levels)
            blocks = [self._block(origin, k, (size, sizes[k])) for k in targets]
            before, after = (
                np.zeros((size, ends[targets[0]])),
                np.zeros((size, ends[-1] - ends[targets.stop])),
            )
            rows.append(backend(blocks).hstack([before, *blocks, after]))
        source = Source(backend(rows).vstack(rows), backend(rates).concatenate(rates))
        result = source, np.repeat(np.arange(levels), sizes)
        if not is_traced(source):
            self._made[levels] = result
        return result

    def _probe(self, level: int) -> tuple[Any, Any]:
        rates = self._input_rates(level)
        shapes = {k: (len(rates), len(self._input_rates(k))) for k in self._targets(level, 2**62)}
        return sum(self._block(level, k, shape).sum(1) for k, shape in shapes.items()), rates
