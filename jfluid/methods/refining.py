"""Solutions that are made finer until their error is small enough."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jfluid.methods.combined import Delegating, Question
from jfluid.methods.solution import Estimate, Solution, Tolerance
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, backend, is_traced, known, plain


class Compared(Delegating):
    """A solution whose error also covers its distance from a coarser one."""

    fine: Solution
    coarse: Solution

    def _describe(self, question: Question) -> Any:
        return question(self.fine)

    def _estimate(self, question: Question) -> Estimate:
        return self.judge(question)[0]

    def judge(self, question: Question) -> tuple[Estimate, Any]:
        """The answer, and the part of its error that a finer solution would have too."""
        value, error = question(self.fine)
        other = question(self.coarse).value
        xp, value, other = backend(value, other), plain(value), plain(other)
        with np.errstate(invalid="ignore"):
            distance = xp.where(value == other, 0.0, abs(value - other))
        return Estimate(value, plain(error) + distance), error

    def down_to(self, probability: float) -> Solution:
        return Compared(self.fine.down_to(probability), self.coarse.down_to(probability))


class Refining(Delegating):
    """Ever finer solutions, until one meets the tolerance. Under a trace, a fixed one."""

    inputs: Any
    build: Callable[[Any, int], Solution] = static()
    sizes: tuple[int, ...] = static()
    tolerance: Tolerance = static()
    built: Memo = dataclasses.field(default_factory=Memo)

    def _at(self, size: int) -> Solution:
        if size in self.built:
            return self.built[size]
        solution = self.build(self.inputs, size)
        if not is_traced(solution):
            self.built.clear()
            self.built[size] = solution
        return solution

    def _remaining(self) -> list[int]:
        return [size for size in self.sizes if size >= max(self.built, default=0)]

    def _search(self, question: Question, tolerance: Tolerance) -> tuple[Solution, Estimate]:
        for size in self._remaining():
            solution = self._at(size)
            is_compared = isinstance(solution, Compared)
            estimate, floor = solution.judge(question) if is_compared else (question(solution), 0)  # type: ignore[attr-defined]
            value, error = known(estimate.value), known(estimate.error)
            if value is None or error is None:
                break
            if (tolerance.is_met(value, error) | (error <= 3 * known(floor))).all():  # type: ignore[operator]
                break
        return solution, estimate

    def _estimate(self, question: Question) -> Estimate:
        return self._search(question, self.tolerance)[1]

    def _describe(self, question: Question) -> Any:
        return question(self._at(self._remaining()[0]))

    def down_to(self, probability: float) -> Solution:
        def at_quantile(solution: Solution) -> Estimate:
            levels = plain(solution.scale())[:, None] * 2.0 ** np.linspace(-6, 12, 64)
            return solution.sf(levels)

        rtol = self.tolerance.rtol or 1e-6
        solution = self._search(at_quantile, Tolerance(rtol, rtol * probability / 100))[0]
        return solution.down_to(probability)
