"""Where one method misses its tolerance, others get a try, and the smallest error wins."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from jfluid.methods.combined import Delegating, Question, gate, only_if, select
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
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

    def sf(self, x: Points) -> Estimate:
        return self._estimate(lambda law: law.sf(x), is_probability=True)

    def _estimate(self, question: Question, is_probability: bool = False) -> Estimate:
        best = question(self.first)
        for attempt in self.attempts[1:]:
            value, error = map(constant, best)
            met = self.tolerance.is_met(value, error).reshape(len(value), -1)
            missed = self.times & ~met.all(1)
            is_seen, tolerance = known(missed) is not None, self.tolerance
            if is_seen and not missed.any():
                break
            if is_seen and is_probability:  # a looser atol lets the next try drop more states
                tolerance = tolerance.given(np.min((value - 2 * error)[np.asarray(missed)]))
            worth = attempt.is_worth(self.problem, tolerance, is_seen)
            if worth.any() and (not is_seen or (missed & worth).any()):
                other = self._ask(question, attempt, missed & worth, tolerance)
                best = _better(missed & worth, other, best)
        return best

    def _ask(
        self, question: Question, attempt: Attempt, times: Times, tolerance: Tolerance
    ) -> Estimate:
        if is_traced(self.problem, times):
            problem = gate(times, self.problem)
            return only_if(times, lambda: question(attempt.build(problem, times, tolerance)))
        key = attempt, np.asarray(times).tobytes(), tolerance
        solution = self.built.get(key) or attempt.build(self.problem, times, tolerance)
        if not is_traced(solution):
            self.built[key] = solution
        return question(solution)

    def down_to(self, probability: float) -> Solution:
        tolerance = self.tolerance.down_to(probability)
        if tolerance == self.tolerance:
            return self
        return self.of(self.attempts, self.problem, self.times, tolerance)


def _better(times: Times, other: Estimate, first: Estimate) -> Estimate:
    """`other`, wherever it has the smaller error at these times."""
    error, rival = constant(other.error), constant(first.error)
    wins = (error < rival) | (rival != rival)
    return select(times.reshape(-1, *[1] * (wins.ndim - 1)) & wins, other, first)
