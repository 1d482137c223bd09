"""What the catalogue says of each solver."""

import dataclasses
import enum
from collections.abc import Callable, Sequence, Set

import numpy as np

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.tracing import possibly, surely
from jfluid.methods.problem import Job, Problem, Question
from jfluid.methods.solution import Solution
from jfluid.solve.facts import Facts, Feature
from jfluid.support.limits import lack_of_memory

Cuts = tuple[Problem, Problem]
"""Two finite truncations of an infinite chain. Their answers differ by the error."""


class Care(enum.IntEnum):
    """How seldom a solver loses digits. A miss is never handed to a less careful one."""

    FRAGILE = 0
    SOUND = 1
    BEST = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A row of the catalogue. A size is what it counts: states kept, rows or tiers."""

    name: str
    questions: tuple[Question, ...]
    methods: tuple[type, ...]  # the values of `method` that offer it
    build: Callable[[Facts, Job], Solution | Cuts]
    seconds: Callable[[Facts, int], ByTime]  # at least, for each time; inf where it cannot go
    numbers: Callable[[Facts, int], float] = lambda facts, size: 0  # floats held at once
    counts: Callable[[Facts], Sequence[int]] | None = None  # its sizes, if they are not states
    unit: str = "states"
    handles: Set[Feature] = frozenset()
    needs: Feature | None = None
    is_for: Callable[[Facts], bool] | None = None  # the only questions that it is meant for
    omits: Set[str] = frozenset()  # quantities
    resizes: Callable[[Facts], bool] = lambda facts: False  # this quantity has its own sizes
    lacks: Callable[[Facts], str | None] = lambda facts: None  # any other reason not to serve
    care: Care = Care.SOUND
    shares_times: bool = False  # one pass serves all times up to the last
    guesses: Callable[[Facts, Times], bool] = lambda facts, times: False  # a rough pass pays
    prunes: bool = False  # it keeps only the likely states
    iterates: bool = False  # it works anew on each point, until that meets the tolerance
    is_last_resort: bool = False  # too slow for a plot, or for the trials of a search
    refines_dearly: bool = False  # a finer size may take too long for those
    advice: str = ""

    def is_offered(self, facts: Facts) -> bool:
        return facts.problem.question in self.questions and isinstance(facts.method, self.methods)

    def is_relevant(self, facts: Facts) -> bool:
        """Whether it is worth telling the user why it is not used."""
        return self.needs in (None, *facts.features) and (self.is_for is None or self.is_for(facts))

    def states(self, facts: Facts) -> int:
        return facts.likely_states if self.prunes else facts.states

    def sizes(self, facts: Facts) -> Sequence[int]:
        """The size to try first, and those to try after a miss."""
        return self.counts(facts) if self.counts else [self.states(facts)]

    def times(self, facts: Facts) -> Times:
        """The times at which it handles every feature."""
        served = np.ones(len(facts.t), bool)
        for feature, flags in facts.features.items():
            served = served if feature in self.handles else served & ~flags
        return served & facts.features.get(self.needs, np.False_) if self.needs else served

    def refusal(self, facts: Facts) -> str | None:
        """Why it can serve none of the times, if so. It completes a sentence about the solver."""
        for feature, flags in facts.features.items():
            if feature not in self.handles and surely(flags):
                return f"does not handle {facts.describe(feature)}"
        if self.needs and not possibly(facts.features.get(self.needs, np.False_)):
            return f"is only for {self.needs.value}"
        if facts.quantity in self.omits:
            return f"does not give {facts.quantity}"
        if self.is_for and not self.is_for(facts):
            return "is for other questions"
        return self.lacks(facts)

    def overflow(self, facts: Facts, size: int) -> str | None:
        """Why it does not fit in memory, if so."""
        lack = lack_of_memory(self.numbers(facts, size))
        return lack and f"on {size:,} {self.unit} {lack}"
