"""Where one method misses its tolerance, others get a try, and the smallest error wins."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from jfluid.methods.combined import Delegating, Question, gate, only_if, select
from jfluid.methods.solution import Estimate, Solution, Tolerance
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, constant, is_traced, known

Times = Bool[AnyArray, " times"]


class Attempt(NamedTuple):
    """A way to solve a problem at some of its times."""

    build: Callable[[Any, Times, Tolerance], Solution]
    # The times at which a second try is worth its cost. The flag says whether the miss can be
    # seen; if not, the try is compiled and takes its memory even if it never runs.
    is_worth: Callable[[Any, Tolerance, bool], Any] = lambda *_: np.True_


class Retried(Delegating):
    """The first attempt's solution, and the attempts that follow it."""

    problem: Any
    times: Times
    first: Solution
    attempts: tuple[Attempt, ...] = static()
    tolerance: Tolerance = static()
    built: Memo = dataclasses.field(default_factory=Memo)

    @classmethod
    def of(
        cls, attempts: Sequence[Attempt], problem: Any, times: Times, tolerance: Tolerance
    ) -> Self:
        """Build the first attempt. The others wait until they are needed."""
        first = attempts[0].build(problem, times, tolerance)
        return cls(problem, times, first, tuple(attempts), tolerance)

    def _describe(self, question: Question) -> Any:
        return question(self.first)

    def _estimate(self, question: Question) -> Estimate:
        best = question(self.first)
        for attempt in self.attempts[1:]:
            met = self.tolerance.is_met(*map(constant, best))
            missed = self.times & ~met.reshape(len(met), -1).all(1)
            is_seen = known(missed) is not None
            if is_seen and not missed.any():
                break
            worth = attempt.is_worth(self.problem, self.tolerance, is_seen)
            if worth.any() and (not is_seen or (missed & worth).any()):
                best = self._improved(best, attempt, missed & worth, question)
        return best

    def _improved(
        self, best: Estimate, attempt: Attempt, times: Times, question: Question
    ) -> Estimate:
        other = only_if(times, lambda: question(self._solution(attempt, times)))
        times = times.reshape(-1, *[1] * (best.value.ndim - 1))
        is_better = (constant(other.error) < constant(best.error)) | ~(constant(best.error) >= 0)
        return select(times & is_better, other, best)

    def _solution(self, attempt: Attempt, times: Times) -> Solution:
        if is_traced(self.problem, times):
            return attempt.build(gate(times, self.problem), times, self.tolerance)
        key = attempt, known(times).tobytes()  # type: ignore[union-attr]
        solution = self.built.get(key) or attempt.build(self.problem, times, self.tolerance)
        if not is_traced(solution):
            self.built[key] = solution
        return solution

    def down_to(self, probability: float) -> Solution:
        tolerance = self.tolerance.down_to(probability)
        if tolerance == self.tolerance:
            return self
        return self.of(self.attempts, self.problem, self.times, tolerance)
