"""What the Laplace transform of a queue's law, in time, has to provide."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import Record

Node = Complex[Array, ""]
Levels = Float[Array, " points"]
Noisy = tuple[Complex[Array, "points groups"], Float[Array, "points groups"]]

Quantity = str | int
""""sf", "cdf", "pdf", "joint", "full", "lost", "arriving", or the order of a moment."""


class Start(NamedTuple):
    """What is known of a queue's paths before any transform."""

    distribution: Float[AnyArray, " states"]
    net: Float[AnyArray, " states"]
    exits: Float[AnyArray, " states"]
    level: Float[AnyArray, ""]
    buffer: Float[AnyArray, ""]

    def positions(self, t: Float[Array, "*t"]) -> Float[Array, "*t states"]:
        """The content at t if the chain has not jumped."""
        return jnp.clip(self.level + t[..., None] * self.net, 0.0, self.buffer)


class Steps(NamedTuple):
    """Jumps in time: each adds size e^{−decay (t − time)} from that time on."""

    size: Float[Array, "points states"]
    time: Float[Array, "points states"]
    decay: Float[Array, " states"]
    passed: Array  # whether that time has come


class Kernel(Record):
    """The transforms of one model's quantities."""

    start: Start

    @abc.abstractmethod
    def at(self, s: Node, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Noisy:
        """The transform and its absolute noise. It need hold only up to a few times t."""

    @abc.abstractmethod
    def numbers(self, points: int) -> int:
        """About how many complex numbers one node holds at once."""

    @abc.abstractmethod
    def work(self, points: int) -> float:
        """About how many nanoseconds one node takes."""

    def steps(self, quantity: Quantity, x: Levels, t: Float[Array, ""]) -> Steps | None:
        """The jumps of the quantity that are known, and worth taking out."""
        return None

    def falls(self, quantity: Quantity) -> bool:
        """Whether the quantity is known never to rise with time."""
        return False
