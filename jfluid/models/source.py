"""What a source has to provide.

Sources are public, so their side of this protocol has private names. The rest of jfluid uses
`check` and `chain_of`, and the chain that this returns.

An infinite chain groups its states in tiers, which the interface calls levels. Inside jfluid, a
level is always a content of the buffer.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jfluid.jaxtools.arrays import ByState, Number
from jfluid.jaxtools.records import Record
from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.checks import Flag

Tiered = tuple[Chain, Int[np.ndarray, " states"]]
"""A chain, and the tier of each of its states."""


class Model(eqx.Module):
    """An immutable pytree whose numbers are array leaves."""

    @abc.abstractmethod
    def _check(self) -> Flag:
        """Raise on bad values, or flag them if traced. JAX rebuilds models without `__init__`."""

    def _as_solved(self) -> "Model":
        """An equal model that is cheaper to check and to solve, if there is one."""
        return self

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """Equinox makes a pytree of a method at each call, in 0.1 ms. Ours need none."""
            return (object if name.startswith("_") else eqx.Module).__getattribute__(self, name)

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self) if f.repr]
        shown = ", ".join(f"{name}={checks.show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({shown})"


class AnySource(Model):
    """A Markov chain, with an input rate in each state."""

    def _as_solved(self) -> "AnySource":
        return self

    @abc.abstractmethod
    def _chain(self) -> "Chain | ImplicitChain":
        """Its plain arrays. This must be cheap: no matrix that the source does not hold."""


class CountableSource(AnySource):
    """A source whose tiers may have no end."""

    def _chain(self) -> "Chain | ImplicitChain":
        return InfiniteChain(self)

    @abc.abstractmethod
    def _first(self, tiers: int) -> Tiered:
        """The first tiers. Jumps beyond them are left out."""

    @abc.abstractmethod
    def _probe(self, tier: int) -> tuple[ByState, ByState]:
        """The exit rates and the input rates of one tier."""

    def _count(self, tiers: int) -> int:
        """The number of states in the first tiers."""
        return tiers

    def _require_ergodic(self) -> None:
        """Raise if the parameters alone show that the chain has no stationary distribution."""

    def _mean_rate(self) -> Number | None:
        """The input rate in the long run, if a formula gives it."""
        return None


class ImplicitChain(Record, abc.ABC):
    """The solvers' view of a source whose states are too many to list.

    Its `kind` is a feature of any problem that has it. So every solver refuses it by that name, but
    for those whose row of the catalogue names it.
    """

    kind: ClassVar[str]

    @abc.abstractmethod
    def exact_mean_rate(self) -> Number | None:
        """The input rate in the long run. Only an infinite chain may lack a formula for it."""


class InfiniteChain(ImplicitChain):
    """A source with no last tier. It is solved on truncations."""

    kind = "an infinite chain"

    source: CountableSource

    def first(self, tiers: int) -> Tiered:
        return self.source._first(tiers)

    def probe(self, tier: int) -> tuple[ByState, ByState]:
        return self.source._probe(tier)

    def count(self, tiers: int) -> int:
        return self.source._count(tiers)

    def require_ergodic(self) -> None:
        self.source._require_ergodic()

    def exact_mean_rate(self) -> Number | None:
        return self.source._mean_rate()


def check(model: Model) -> Flag:
    """Raise on bad values, or flag them if they are traced."""
    return model._as_solved()._check()


def chain_of(source: AnySource) -> Chain | ImplicitChain:
    """The plain arrays of a source."""
    return source._as_solved()._chain()


def as_solved(source: AnySource) -> AnySource:
    """An equal source that is cheaper to check and to solve, or else the source itself."""
    return source._as_solved()


def require_source(source: object) -> AnySource:
    """Check that an argument is a source."""
    if not isinstance(source, AnySource):
        raise ValueError(
            f"source must be a jfluid source such as OnOff, but is a {type(source).__name__}."
        )
    return source


def check_parameters(model: Model, *names: str) -> Flag:
    """Check that each named field is one finite number, 0 or more."""
    valid: Flag = True
    for name in names:
        checks.require_scalar(getattr(model, name), name)
        valid &= checks.require_non_negative(getattr(model, name), name)
    return valid
