"""Sources that are made of independent finite ones. They hold their parts, and no matrix."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, Number
from jfluid.jaxtools.tracing import backend, on_device, possibly, surely
from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.checks import Flag
from jfluid.models.classes import FiniteChain, ManySources, copied, side_by_side
from jfluid.models.finite import Source
from jfluid.models.parts import note_parts, parts_of
from jfluid.models.source import AnySource, chain_of, check
from jfluid.support.limits import MAX_COPIES, MAX_STATES

MOST_MERGED_STATES = 4_729
"""A superposition of up to so many states is a plain `Source`: doubling can hold its matrix."""


class Composite(AnySource):
    """A source that lists its states only when it is asked to."""

    # Nothing depends on this leaf. So it is 0 in a gradient, which has this type too.
    _is_model: Number = eqx.field(default_factory=lambda: np.ones(()), repr=False, kw_only=True)

    @property
    def rates(self) -> Float[Array, " states"]:
        """The input rate in each state."""
        return self._unless_gradient(self._listed().rates())

    @property
    def generator(self) -> Float[Array, "states states"]:
        """Entry [i, j] is the rate of jumps from state i to state j."""
        return self._unless_gradient(self._listed().generator())

    def _listed(self) -> Chain:
        chain = chain_of(self)
        if not isinstance(chain, Chain):
            raise ValueError(
                f"This source has too many states to list them: the limit is {MAX_STATES:,}."
            )
        return chain

    def _unless_gradient(self, entries: AnyArray) -> Array:
        """The parts of a gradient do not add up as sources do."""
        is_model = self._is_model != 0
        if not possibly(is_model):
            raise ValueError(
                "This is a gradient by the parts of a source. For one by the entries, "
                "differentiate by jf.Source(s.generator, s.rates) in place of the source s."
            )
        return on_device(entries) if surely(is_model) else jnp.where(is_model, entries, np.nan)


class Superposition(Composite):
    """Independent sources added together."""

    _counts_as_source: ClassVar[bool] = True

    sources: tuple[AnySource, ...]

    def _check(self) -> Flag:
        valid: Flag = True
        for source in self.sources:
            valid &= check(source)
        return valid

    def _chain(self) -> FiniteChain:
        return side_by_side([finite_chain_of(source, "A part") for source in self.sources])


class Copies(Composite):
    """n independent copies of one source."""

    source: AnySource
    n: int = eqx.field(static=True)

    def _check(self) -> Flag:
        return check(self.source)

    def _chain(self) -> FiniteChain:
        return copied(finite_chain_of(self.source, "source"), self.n)


def finite_chain_of(source: object, name: str) -> FiniteChain:
    """The chain of an argument that must be a source with finitely many states."""
    chain = chain_of(source) if isinstance(source, AnySource) else None
    if not isinstance(chain, Chain | ManySources):
        raise ValueError(
            f"{name} is a {type(source).__name__}, but must be a source with finitely many states."
        )
    return chain


def as_matrix_source(source: AnySource) -> Source:
    """The same chain as a plain `Source`, which is NaN if a traced number is invalid."""
    chain = chain_of(source)
    assert isinstance(chain, Chain)
    valid = check(source)
    return Source(chain.generator(), chain.rates() * backend(valid).where(valid, 1.0, np.nan))


def superpose(*sources: AnySource) -> Source | Superposition:
    """Any number of independent finite sources, added together.

    The last one's state varies fastest. With up to 4,729 states in all, the result is a plain
    `Source`. A larger one holds only its parts, `.sources`, and a derivative is by their numbers.

    Example:
        >>> jf.superpose(jf.OnOff(1, 1.0, 1.0, 10.0), jf.OnOff(1, 1.0, 1.0)).rates.tolist()
        [0.0, 1.0, 10.0, 11.0]
    """
    if not sources:
        raise ValueError("superpose needs at least one source.")
    chains = [
        finite_chain_of(source, f"superpose takes separate arguments. Its argument {position}")
        for position, source in enumerate(sources)
    ]
    whole = Superposition(tuple(map(parts_of, sources)))
    sizes = (chain.states if isinstance(chain, Chain) else math.inf for chain in chains)
    if math.prod(map(float, sizes)) > MOST_MERGED_STATES:
        check(whole)
        return whole
    merged = as_matrix_source(whole)
    note_parts(merged, whole)
    return merged


def copies(source: AnySource, n: int) -> Copies:
    """n independent copies of a finite source, added together.

    A state is how many copies are in each state of the source. State 0 has all in its first state,
    and the last state has all in its last.

    Example:
        >>> camera = jf.Source([[0, 1, 0], [1, 0, 1], [0, 2, 0]], rates=[0.0, 1.0, 5.0])
        >>> jf.copies(camera, 2).rates.tolist()
        [0.0, 1.0, 5.0, 2.0, 6.0, 10.0]
    """
    finite_chain_of(source, "source")
    n = checks.as_count(n, "n")
    if n > MAX_COPIES:
        raise ValueError(f"n is {n:,}, and the limit is {MAX_COPIES:,}.")
    check(source)
    return Copies(parts_of(source), n)
