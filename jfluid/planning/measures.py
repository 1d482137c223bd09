"""The three things that a target can be set on."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.laws.law import ContentLaw, Law, unchecked
from jfluid.laws.passage import first_passage
from jfluid.laws.stationary import stationary
from jfluid.laws.transient import transient
from jfluid.methods.solution import Estimate
from jfluid.models import checks
from jfluid.models.queue import FluidQueue, with_numbers
from jfluid.numerics.arrays import Number, Numbers, Reals
from jfluid.numerics.tracing import constant, known
from jfluid.planning.sensitivity import require_time_for

NAMES = ("overflow", "loss", "passage")


@dataclasses.dataclass(frozen=True)
class Measure:
    """A probability or a share, as a function of a queue and a buffer size."""

    name: str
    t: Number  # None in the long run
    initial: Numbers | None
    atol: float

    def without_derivatives(self) -> "Measure":
        """The same measure, for a search."""
        t, initial = jax.tree.map(constant, (self.t, self.initial))
        return Measure(self.name, t, initial, self.atol)

    def law(self, queue: FluidQueue, buffer: Number) -> Law:
        """The law that holds the measure. The queue's own buffer plays no part."""
        limit = buffer if self.name == "loss" else np.asarray(np.inf)
        queue = with_numbers(queue, buffer=limit)
        if self.name == "passage":
            return first_passage(queue, buffer, initial=self.initial, atol=self.atol)
        if self.t is None:
            return stationary(queue, atol=self.atol)
        return transient(queue, self.t, initial=self.initial, atol=self.atol)

    def __call__(self, queue: FluidQueue, buffer: Number) -> Float[Array, ""]:
        law = self.law(queue, buffer)
        if self.name == "loss" and isinstance(law, ContentLaw):
            return law.loss()
        return law.cdf(self.t) if self.name == "passage" else law.sf(buffer)

    def unchecked(self, queue: FluidQueue, buffer: Number) -> Estimate:
        """For a search, whose trials far from the answer need no digits."""
        name, x = {"loss": ("loss", None), "passage": ("cdf", self.t)}.get(
            self.name, ("sf", buffer)
        )
        return unchecked(self.law(queue, buffer), name, x)


def measure_of(name: str, target: Reals, t: Number | None, initial: Numbers | None) -> Measure:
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
