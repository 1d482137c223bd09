"""The law of a first passage time, from a kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import constant
from jfluid.methods.core.padding import repeats_in
from jfluid.methods.core.solution import (
    Estimate,
    Points,
    Solution,
    Tolerance,
    exact_where,
    with_rounding_error,
)
from jfluid.methods.transform.inversion import at_times, require_room, typical_seconds
from jfluid.methods.transform.kernel import Kernel, Transformable
from jfluid.methods.transform.onset import FromOnset
from jfluid.methods.transform.passage_kernel import PassageKernel
from jfluid.methods.transform.slab_kernel import SlabKernel


def _seconds(law: "InvertedPassage", x: Points | int = 1, *_: object, **__: object) -> float:
    """Padding repeats the last time, which then costs nothing."""
    return typical_seconds(law.kernel, np.unique(constant(x)), 1)


class InvertedPassage(Solution):
    """The law of a first passage time. Its points are times."""

    kernel: PassageKernel
    tolerance: Tolerance = static()
    from_onset: bool = static(default=False)  # see `onset.py`

    def _invert(
        self, quantity: Transformable, points: Points, before: float, after: float
    ) -> Estimate:
        """The answer is `before` while the goal is out of reach, and `after` if it is the start."""
        start = self.kernel.start
        goal = self.kernel.goal
        t = points[0]
        is_early = t < start.earliest(goal)
        if quantity != "pdf":
            is_early |= start.is_edge_without_atom(goal, t, 1) | start.is_edge_without_atom(
                goal, t, -1
            )
        is_certain = is_early | self.kernel.takes_no_time

        is_new, original = repeats_in(t)

        kernel: Kernel = self.kernel
        if self.from_onset and isinstance(kernel, SlabKernel):
            kernel = FromOnset(kernel.start, kernel)
        wanted = (is_new & ~is_certain)[:, None]
        estimate = at_times(kernel, quantity, self.tolerance, t, jnp.zeros((len(t), 1)), wanted)
        answer = jnp.where(self.kernel.takes_no_time, after, before)
        return exact_where(
            is_certain[None], answer, estimate.apply(lambda a: a[None, original, 0, 0])
        )

    @compiled(seconds=_seconds)
    def sf(self, x: Points) -> Estimate:
        return self._invert("sf", x, before=1.0, after=0.0)

    @compiled(seconds=_seconds)
    def cdf(self, x: Points) -> Estimate:
        return self._invert("cdf", x, before=0.0, after=1.0)

    @compiled(seconds=_seconds)
    def pdf(self, x: Points) -> Estimate:
        return self._invert("pdf", x, before=0.0, after=0.0)

    @compiled(static=["field", "order"], seconds=_seconds)
    def _in_the_end(self, *, field: str, order: int = 1) -> Estimate:
        """One field of `InTheEnd`."""
        require_room(self.kernel, 1)
        value = getattr(self.kernel.in_the_end(order), field)
        value = jnp.where(self.kernel.takes_no_time, float(field == "ever"), value)
        return with_rounding_error(value[None], condition=1e4)

    def moment(self, order: int) -> Estimate:
        return self._in_the_end(field="moment", order=order)

    def ever(self) -> Estimate:
        return self._in_the_end(field="ever")

    def never(self) -> Estimate:
        return self._in_the_end(field="never")

    @compiled(seconds=_seconds)
    def scale(self) -> Float[Array, " 1"]:
        """The mean, or if that is infinite, the longest way without a jump and one wait."""
        mean = self.moment(1).value
        _, direct_times = self.kernel.atoms()
        typical = direct_times.max() + 1 / (self.kernel.start.exits.max() + 1e-100)
        return lax.stop_gradient(jnp.where((mean > 0) & (mean < jnp.inf), mean, typical))
