"""The things that a target can be set on."""

import dataclasses

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.jaxtools.arrays import Number, Numbers, Reals
from jfluid.jaxtools.tracing import concrete_value, constants, on_host
from jfluid.laws.bound import bound_sf
from jfluid.laws.law import Law, unchecked
from jfluid.laws.outage import OutageLaw, from_any_phase
from jfluid.laws.passage import first_passage
from jfluid.laws.stationary import stationary
from jfluid.laws.transient import transient
from jfluid.methods.core.solution import Estimate, Tolerance
from jfluid.models import checks
from jfluid.models.queue import FluidQueue, system_of, with_numbers
from jfluid.planning.sensitivity import require_time_for

NAMES = ("overflow", "loss", "passage", "shortfall", "bound", "outage")


@dataclasses.dataclass(frozen=True)
class Measure:
    """A probability or a share, as a function of a queue and a buffer size."""

    name: str
    t: Number | None  # None in the long run
    initial: Numbers | Law | None
    atol: float

    @property
    def is_share(self) -> bool:
        """Whether it is a share of a flow, in a buffer that ends at the size."""
        return self.name in ("loss", "shortfall")

    @property
    def is_passage(self) -> bool:
        """Whether it is the chance of reaching a level by the time t."""
        return self.name in ("passage", "outage")

    def is_from_any_phase(self, queue: FluidQueue) -> bool:
        """Whether it is a mean over the phases at which an outage may start."""
        return self.name == "outage" and system_of(queue).has_cycle

    def without_derivatives(self) -> "Measure":
        """The same measure with no derivatives, which a search does not need."""
        t, initial = constants((self.t, self.initial))
        return dataclasses.replace(self, t=t, initial=initial)

    def law(self, queue: FluidQueue, buffer: Number | float) -> Law:
        """The law that holds an exact measure. The queue's own buffer plays no part."""
        limit = buffer if self.is_share or self.name == "outage" else np.asarray(np.inf)
        queue = with_numbers(queue, buffer=limit)
        if self.is_from_any_phase(queue):
            return from_any_phase(queue, self.t, self.initial)  # type: ignore[arg-type]
        if self.name == "outage":
            return first_passage(queue, 0.0, initial=self.initial, level=buffer, atol=self.atol)
        if self.name == "passage":
            return first_passage(queue, buffer, initial=self.initial, atol=self.atol)
        if self.t is None:
            return stationary(queue, atol=self.atol)
        return transient(queue, self.t, initial=self.initial, atol=self.atol)

    def __call__(self, queue: FluidQueue, buffer: Number | float) -> Float[Array, ""]:
        if self.name == "bound":
            return bound_sf(with_numbers(queue, buffer=np.asarray(np.inf)), buffer, t=self.t)
        law = self.law(queue, buffer)
        if self.is_share or isinstance(law, OutageLaw):
            return getattr(law, self.name)()
        if self.is_passage and self.t is not None:
            return law.cdf(self.t)
        return law.sf(buffer)

    def unchecked(self, queue: FluidQueue, buffer: Number, is_trial: bool = True) -> Estimate:
        """The measure with no warning. A search needs few digits of trials far from the answer."""
        if self.name == "bound":
            return Estimate(on_host(self(queue, buffer)), np.zeros(()))
        law = self.law(queue, buffer)
        if self.is_share or isinstance(law, OutageLaw):
            return unchecked(law, self.name, is_trial=is_trial)
        if self.is_passage:
            return unchecked(law, "cdf", self.t, is_trial)
        return unchecked(law, "sf", buffer, is_trial)


def measure_of(
    name: str, target: Reals | float, t: ArrayLike | None, initial: Numbers | Law | None
) -> Measure:
    """Check the arguments that the sizing functions share."""
    if name not in NAMES:
        raise ValueError(f"measure must be one of {', '.join(NAMES)}, but is {name!r}.")
    if name == "bound" and initial is not None:
        raise ValueError(
            'The measure "bound" starts the chains in their long run: leave out initial.'
        )
    if name in ("passage", "outage") and isinstance(initial, Law):
        raise ValueError(
            f'The measure "{name}" starts {"full" if name == "outage" else "empty"}, so initial '
            "must be a state or a distribution, and not a law."
        )
    require_time_for(initial, t)
    if t is not None:
        t = checks.as_scalar(t, "t")
        checks.require_non_negative(t, "t")
    elif name in ("passage", "outage"):
        raise ValueError(f'The measure "{name}" needs the time t: any level is reached in the end.')
    checks.require(on_host(target), "target", lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
    smallest = concrete_value(target)
    least = 1.0 if smallest is None else float(smallest.min(initial=1))
    return Measure(name, t, initial, Tolerance(1e-7, 1e-22).tightened_for(least).atol)
