"""Long runs of the recurrence, put off until the levels are known.

The tolerance is mostly relative, so a run need only be as accurate as the smallest probability
that it is asked for. A first run assumes that none is small. Its values are lower bounds, so
they give the accuracy of a second run, if one is needed.
"""

import dataclasses
import math
from collections.abc import Callable

from jfluid.methods import uniformization
from jfluid.methods.options import Recurrence
from jfluid.methods.recurrence import series
from jfluid.methods.recurrence.series import FromEmpty, RecurrenceSolution
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.methods.uniformization import Model
from jfluid.numerics.records import static
from jfluid.numerics.tracing import Memo, is_traced, known

_ASSUMED_SMALLEST = 1e-2


class OnDemand(FromEmpty):
    """Keeps the most accurate run so far."""

    options: Recurrence = static()
    tolerance: Tolerance = static()
    runs: Memo = dataclasses.field(default_factory=Memo)

    def _within(self, atol: float) -> RecurrenceSolution:
        if self.runs and min(self.runs) <= atol:
            return self.runs[min(self.runs)]
        run = series.solve(self.model, self.options, self.tolerance._replace(atol=atol))
        if not is_traced(run):
            self.runs.clear()
            self.runs[atol] = run
        return run

    def _relative(self, ask: Callable[[Solution], Estimate]) -> Estimate:
        rtol, atol = self.tolerance
        estimate = ask(self._within(atol + rtol * _ASSUMED_SMALLEST))
        value, error = known(estimate.value), known(estimate.error)
        if value is None or error is None:
            return ask(self._within(atol))
        missed = error > atol + rtol * value
        return ask(self.down_to(value[missed].min(), atol)) if missed.any() else estimate

    def _strict(self) -> RecurrenceSolution:
        return self._within(self.tolerance.atol)

    def sf(self, x: Points) -> Estimate:
        return self._strict().sf(x) if known(x) is None else self._relative(lambda run: run.sf(x))

    def cdf(self, x: Points) -> Estimate:
        return self._strict().cdf(x)

    def pdf(self, x: Points) -> Estimate:
        return self._strict().pdf(x)

    def joint_sf(self, x: Points) -> Estimate:
        return self._strict().joint_sf(x)

    def moment(self, order: int) -> Estimate:
        return self._strict().moment(order)

    def down_to(self, probability: float, floor: float = 0.0) -> Solution:
        wanted = max(self.tolerance.rtol * probability, floor) or self.tolerance.atol or 1e-300
        # A power of ten, so that nearby questions share a run and its compiled stages.
        return self._within(10.0 ** math.floor(math.log10(wanted)))


def by_recurrence(model: Model, options: Recurrence, tolerance: Tolerance) -> Solution:
    """The law, with the work done now unless it pays to wait for the levels."""
    if uniformization.is_prunable(model, options, tolerance):
        return OnDemand(model, options, tolerance)
    return series.solve(model, options, tolerance)
