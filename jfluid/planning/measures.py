"""The three things that a target can be set on."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.laws.law import Law
from jfluid.laws.passage import first_passage
from jfluid.laws.stationary import stationary
from jfluid.laws.transient import transient
from jfluid.methods.solution import Estimate
from jfluid.models import checks
from jfluid.models.queue import FluidQueue
from jfluid.numerics.tracing import constant, known, on_device
from jfluid.planning.sensitivity import require_time_for

NAMES = ("overflow", "loss", "passage")


@dataclasses.dataclass(frozen=True)
class Measure:
    """A probability or a share, as a function of a queue and a buffer size."""

    name: str
    t: Any
    initial: Any
    atol: float

    def without_derivatives(self) -> "Measure":
        """The same measure, for a search."""
        t, initial = jax.tree.map(constant, (self.t, self.initial))
        return Measure(self.name, t, initial, self.atol)

    def law(self, queue: FluidQueue, buffer: Any) -> Any:
        """The law that holds the measure. The queue's own buffer plays no part."""
        limit = buffer if self.name == "loss" else np.asarray(np.inf)
        queue = queue._with(buffer=on_device(limit))
        if self.name == "passage":
            return first_passage(queue, buffer, initial=self.initial, atol=self.atol)
        if self.t is None:
            return stationary(queue, atol=self.atol)
        return transient(queue, self.t, initial=self.initial, atol=self.atol)

    def __call__(self, queue: FluidQueue, buffer: Any) -> Float[Array, ""]:
        law = self.law(queue, buffer)
        if self.name == "loss":
            return law.loss()
        return law.cdf(self.t) if self.name == "passage" else law.sf(buffer)

    def unchecked(self, queue: FluidQueue, buffer: Any) -> Estimate:
        """For a search, whose trials far from the answer need no digits."""
        law: Law = self.law(queue, buffer)
        if self.name == "loss":
            return Estimate(*map(law._per_time, law._solution.loss()))
        question = ("cdf", self.t, 0.0, 1.0) if self.name == "passage" else ("sf", buffer, 1.0, 0.0)
        return Law._at(law, *question)[0]


def measure_of(name: str, target: Any, t: Any, initial: Any) -> Measure:
    """Check the arguments that the sizing functions share."""
    if name not in NAMES:
        raise ValueError(f"measure must be one of {', '.join(NAMES)}, but is {name!r}.")
    require_time_for(initial, t)
    if t is not None:
        t = checks.as_scalar(t, "t")
        checks.require_non_negative(t, "t")
    elif name == "passage":
        raise ValueError('The measure "passage" needs the time t: any level is reached in the end.')
    checks.require(target, "target", lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
    smallest = known(target)
    is_usual = smallest is None or smallest.min(initial=1) >= 1e-15
    return Measure(name, t, initial, 1e-22 if is_usual else 1e-200)
