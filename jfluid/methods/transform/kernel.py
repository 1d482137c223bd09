"""What the Laplace transform of a queue's law, in time, has to provide."""

import abc
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Complex, Float

from jfluid.jaxtools.records import Record
from jfluid.methods.paths import AnyStart, Start
from jfluid.methods.transform import corners
from jfluid.numerics.filters import Corners

Node = Complex[Array, ""]
Levels = Float[Array, " points"]
Noisy = tuple[Complex[Array, "points groups"], Float[Array, "points groups"]]

Transformed = str | int
""""sf", "cdf", "pdf", "joint", "full" or the order of a moment; or a rate of fluid: "arriving",
"lost", "capacity", "idle" capacity, or the "flow" across a level."""


class Jumps(NamedTuple):
    """Jumps in time: each adds size e^{−decay (t − time)} from that time on."""

    size: Float[Array, "points states"]
    time: Float[Array, "points states"]
    decay: Float[Array, " states"]
    passed: Array  # whether that time has come


class Effort(NamedTuple):
    """About what one node takes."""

    nanoseconds: float
    numbers: int  # complex ones, held at once


class Kernel(Record):
    """The transforms of one model's quantities."""

    most_points: ClassVar[int] = 512  # in one inversion
    most_blocks: ClassVar[int] = 144  # of nodes

    start: AnyStart

    def aimed(
        self, quantity: Transformed, x: Levels, t: Float[Array, ""]
    ) -> tuple["Kernel", Float[Array, ""]]:
        """The kernel to invert for these points, and at which time."""
        return self, t

    @abc.abstractmethod
    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        """The transform and its absolute noise. It need hold only up to a few times t."""

    @abc.abstractmethod
    def effort(self, points: int) -> Effort: ...

    def jumps(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Jumps | None:
        """The jumps of the quantity that are known, and worth taking out."""
        return None

    def corners(self, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Corners:
        """How long before t and after it the quantity has its nearest jumps or kinks."""
        if quantity in ("full", "lost", "idle"):
            end = 0.0 if quantity == "idle" else self.start.buffer
            return corners.nearest(self.start, end + 0 * x, t, counts_on_arrival=True)
        return corners.nearest(self.start, x, t, jumps_at_kinks=quantity == "pdf")

    def falls(self, quantity: Transformed) -> bool:
        """Whether the quantity is known never to rise with time."""
        return False


class PlainKernel(Kernel):
    """One that handles neither regimes nor noise."""

    start: Start
