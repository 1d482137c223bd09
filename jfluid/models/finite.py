"""Sources with finitely many states."""

import abc
import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.generator import (
    Links,
    as_generator,
    check_transition_rates,
    links_of,
    neighbours,
    require_one_closed_class,
    with_diagonal,
    without_diagonal,
)
from jfluid.numerics import bernstein, mmatrix
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import as_constant, backend, is_traced, known, on_device, plain

_equilibrium = as_constant(jax.jit(mmatrix.equilibrium))


class Model(eqx.Module):
    """An immutable pytree whose numbers are array leaves."""

    @abc.abstractmethod
    def _check(self) -> Flag:
        """Raise on bad values, or flag them if traced. JAX rebuilds models without `__init__`."""

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self) if f.repr]
        shown = ", ".join(f"{name}={checks.show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({shown})"


class FiniteSource(Model):
    """A finite chain, with an input rate in each state."""

    if TYPE_CHECKING:  # fields of a Source, and properties of an OnOff

        @property
        def generator(self) -> Float[Array, "states states"]: ...

        @property
        def rates(self) -> Float[Array, " states"]: ...

    @property
    def _size(self) -> int:
        return len(self.rates)

    @property
    def _is_birth_death(self) -> bool:
        """Whether only neighbouring states are linked, and no other jump has a derivative."""
        if is_traced(self.generator):
            return False
        return bool((abs(np.subtract(*np.nonzero(plain(self.generator)))) <= 1).all())

    def _birth_and_death(self) -> tuple[Any, Any]:
        """Each state's rates to the next state and to the one before."""
        xp, generator = backend(self.generator), plain(self.generator)
        return xp.append(generator.diagonal(1), 0), xp.append(0, generator.diagonal(-1))

    def _among(self, kept: np.ndarray) -> "FiniteSource":
        """The chain on these states, without its jumps to the others."""
        return Source(without_diagonal(self.generator)[np.ix_(kept, kept)], plain(self.rates)[kept])

    def _links(self) -> Links:
        return links_of(self.generator)

    def _equilibrium(self, remedy: str = "") -> Float[Array, " states"]:
        require_one_closed_class(self.generator, remedy)
        return _equilibrium(self.generator)

    def _mean_rate(self) -> Float[Array, ""]:
        return plain(self._equilibrium()) @ plain(self.rates)


class Source(FiniteSource):
    """Any finite Markov chain, and the rate at which it sends fluid in each state.

    Args:
        generator: Entry [i, j] is the rate of jumps from state i to state j. The diagonal is
            zero or minus the row's sum; it is recomputed, and its gradient is 0.
        rates: The input rate in each state.
    """

    generator: Float[Array, "states states"]
    rates: Float[Array, " states"]

    def __init__(self, generator: Any, rates: Any) -> None:
        self.generator = on_device(as_generator(generator))
        self.rates = on_device(checks.as_floats(rates, "rates"))
        self._check_rates()

    def _check(self) -> Flag:
        return self._check_rates() & check_transition_rates(self.generator)

    def _check_rates(self) -> Flag:
        if self.rates.shape != self.generator.shape[-1:]:
            raise ValueError(
                f"rates must have shape {self.generator.shape[-1:]}, one for each state of the "
                f"generator, but has shape {self.rates.shape}."
            )
        return checks.require_non_negative(self.rates, "rates")


class BirthAndDeath(FiniteSource):
    """A chain that moves one state at a time. It has no other jumps to differentiate by."""

    @abc.abstractmethod
    def _birth_and_death(self) -> tuple[Any, Any]: ...

    @property
    def _is_birth_death(self) -> bool:
        return True

    @property
    def generator(self) -> Float[Array, "states states"]:
        """Entry [i, j] is the rate of jumps from state i to state j."""
        birth, death = self._birth_and_death()
        diag = backend(birth, death).diag
        return on_device(with_diagonal(diag(birth[:-1], 1) + diag(death[1:], -1)))

    def _links(self) -> Links:
        return neighbours(*self._birth_and_death())

    def _among(self, kept: np.ndarray) -> FiniteSource:
        birth, death = (rates[kept] for rates in self._birth_and_death())
        touch = np.diff(kept, prepend=-2, append=-2) == 1
        return Ladder(birth * touch[1:], death * touch[:-1], plain(self.rates)[kept])


class Ladder(BirthAndDeath):
    """Some states of a birth and death chain. The last birth rate and first death rate are 0."""

    birth: Float[AnyArray, " states"]
    death: Float[AnyArray, " states"]
    rates: Float[AnyArray, " states"]

    def _birth_and_death(self) -> tuple[Any, Any]:
        return plain(self.birth), plain(self.death)

    def _check(self) -> Flag:
        valid = checks.require_non_negative(self.birth, "birth")
        valid &= checks.require_non_negative(self.death, "death")
        return valid & checks.require_non_negative(self.rates, "rate")


class OnOff(BirthAndDeath):
    """n independent, identical on-off sources. State i has i of them on.

    Args:
        n: The number of sources.
        turn_on: The rate at which one silent source turns on: 1 / its mean silence.
        turn_off: The rate at which one active source turns off: 1 / its mean burst.
        peak: The rate at which one active source sends.
    """

    n: int = eqx.field(static=True)
    turn_on: Float[Array, ""]
    turn_off: Float[Array, ""]
    peak: Float[Array, ""]

    def __init__(
        self, n: int, turn_on: ArrayLike, turn_off: ArrayLike, peak: ArrayLike = 1.0
    ) -> None:
        self.n = checks.as_count(n, "n")
        checks.require_states(self.n + 1, f"With n = {self.n:,}, the source")
        self.turn_on = checks.as_scalar(turn_on, "turn_on")
        self.turn_off = checks.as_scalar(turn_off, "turn_off")
        self.peak = checks.as_scalar(peak, "peak")
        self._check()

    @property
    def rates(self) -> Float[Array, " states"]:
        """The input rate in each state."""
        return on_device(plain(self.peak) * np.arange(self.n + 1.0))

    @property
    def _size(self) -> int:
        return self.n + 1

    def _check(self) -> Flag:
        return check_parameters(self, "turn_on", "turn_off", "peak")

    def _birth_and_death(self) -> tuple[Any, Any]:
        on = np.arange(self.n + 1)
        return plain(self.turn_on) * (self.n - on), plain(self.turn_off) * on

    def _equilibrium(self, remedy: str = "") -> Float[Array, " states"]:
        self._require_switching(remedy)
        return _binomial(self.n, self.turn_on, self.turn_off)

    def _mean_rate(self) -> Float[Array, ""]:
        self._require_switching("")
        on, off = plain(self.turn_on), plain(self.turn_off)
        return self.n * plain(self.peak) * on / (on + off)

    def _require_switching(self, remedy: str) -> None:
        if known(self.turn_on) == 0 and known(self.turn_off) == 0:
            raise ValueError(
                "turn_on and turn_off are both 0, so each state is a closed class and the chain "
                f"has no single stationary distribution. {remedy}"
            )


@as_constant
@functools.partial(jax.jit, static_argnums=0)
def _binomial(n: int, on: Float[Array, ""], off: Float[Array, ""]) -> Float[Array, " states"]:
    return bernstein.basis(n + 1, jnp.array(n), on / (on + off), off / (on + off))


def check_parameters(model: Model, *names: str) -> Flag:
    """Check that each named field is one finite number, 0 or more."""
    valid: Flag = True
    for name in names:
        checks.require_scalar(getattr(model, name), name)
        valid &= checks.require_non_negative(getattr(model, name), name)
    return valid


def superpose(*sources: Any) -> Source:
    """Independent sources added together. The last one's state varies fastest."""
    if not sources:
        raise ValueError("superpose needs at least one source.")
    # A `BirthDeath` with a size is finite too.
    sources = tuple(s._truncated(s._levels)[0] if getattr(s, "_levels", 0) else s for s in sources)
    for position, source in enumerate(sources):
        if not isinstance(source, FiniteSource):
            raise ValueError(
                "superpose takes sources with finitely many states, as separate arguments, "
                f"but argument {position} is a {type(source).__name__}."
            )
    checks.require_states(math.prod(source._size for source in sources), "The superposition")
    xp = backend(sources)
    jumps, rates = np.zeros((1, 1)), np.zeros(1)
    valid: Flag = True
    for source in sources:
        valid &= source._check()
        own = without_diagonal(source.generator)
        jumps = xp.kron(jumps, np.eye(len(own))) + xp.kron(np.eye(len(jumps)), own)
        rates = (plain(source.rates)[None, :] + rates[:, None]).ravel()
    return Source(jumps, rates if valid is True else rates * xp.where(valid, 1.0, np.nan))
