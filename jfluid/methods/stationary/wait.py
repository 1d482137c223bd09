"""The wait of a drop, when the capacity is constant."""

from typing import Any

from jaxtyping import Array, Float

from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.numerics.tracing import backend, plain


class Rescaled(Solution):
    """P(D > w) = factor P(Q > speed w)."""

    content: Solution
    speed: Float[Array, ""]
    factor: Float[Array, ""]

    def _times(self, estimate: Estimate, by: Any) -> Estimate:
        return Estimate(plain(estimate.value) * by, plain(estimate.error) * by)

    def sf(self, x: Points) -> Estimate:
        return self._times(self.content.sf(x * self.speed), self.factor)

    def cdf(self, x: Points) -> Estimate:
        value, error = self.sf(x)
        # The share that does not wait is a difference, so it is known only to rounding.
        return Estimate(1 - value, backend(error).maximum(error - 1e-11, 0))

    def pdf(self, x: Points) -> Estimate:
        return self._times(self.content.pdf(x * self.speed), self.factor * self.speed)

    def moment(self, order: int) -> Estimate:
        return self._times(self.content.moment(order), self.factor / self.speed**order)

    def decay_rate(self) -> Estimate:
        return self._times(self.content.decay_rate(), self.speed)

    def scale(self) -> Float[Array, " times"]:
        return self.content.scale() / self.speed

    def top(self) -> Float[Array, " times"]:
        return self.content.top() / self.speed

    def jumps(self) -> Float[Array, "times jumps"]:
        return self.content.jumps() / self.speed

    def down_to(self, probability: float) -> Solution:
        return Rescaled(self.content.down_to(probability), self.speed, self.factor)
