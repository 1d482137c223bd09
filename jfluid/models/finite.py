"""Sources with finitely many states."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jfluid.jaxtools.arrays import Numbers
from jfluid.jaxtools.tracing import on_device
from jfluid.models import checks
from jfluid.models.chain import Chain, MatrixChain, OnOffChain
from jfluid.models.checks import Flag
from jfluid.models.generator import as_generator, check_transition_rates
from jfluid.models.parts import FEW_STATES, parts_of
from jfluid.models.source import AnySource, check_parameters


class Source(AnySource):
    """Any finite Markov chain, and the rate at which it sends fluid in each state.

    Args:
        generator: Entry [i, j] is the rate of jumps from state i to state j. The diagonal is
            zero or minus the row's sum; it is recomputed, and its gradient is 0.
        rates: The input rate in each state.

    Example:
        >>> source = jf.Source([[0, 0.5], [1.0, 0]], rates=[1.0, 4.0])
        >>> print(f"{jf.FluidQueue(source, 2.5).load():.2f}")
        0.80
    """

    generator: Float[Array, "states states"]
    rates: Float[Array, " states"]

    def __init__(self, generator: Numbers, rates: Numbers) -> None:
        self.generator = on_device(as_generator(generator))
        self.rates = on_device(checks.as_floats(rates, "rates"))
        self._check_rates()

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """What `superpose` returns is an instance of `Source`, whatever its size."""
        return (cls is Source and hasattr(other, "_counts_as_source")) or NotImplemented

    def _as_solved(self) -> AnySource:
        """A large superposition is solved in parts, and its matrix is not read."""
        return parts_of(self) if self.rates.size > FEW_STATES else self

    def _check(self) -> Flag:
        return self._check_rates() & check_transition_rates(self.generator)

    def _check_rates(self) -> Flag:
        if self.rates.shape != self.generator.shape[-1:]:
            raise ValueError(
                f"rates must have shape {self.generator.shape[-1:]}, one for each state of the "
                f"generator, but has shape {self.rates.shape}."
            )
        return checks.require_non_negative(self.rates, "rates")

    def _chain(self) -> Chain:
        return MatrixChain(self.generator, self.rates)


class OnOff(AnySource):
    """n independent, identical on-off sources. State i has i of them on.

    Args:
        n: The number of sources.
        turn_on: The rate at which one silent source turns on: 1 / its mean silence.
        turn_off: The rate at which one active source turns off: 1 / its mean burst.
        peak: The rate at which one active source sends.

    Example:
        >>> jf.OnOff(2, turn_on=0.5, turn_off=1.0, peak=3.0).rates.tolist()
        [0.0, 3.0, 6.0]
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
        return on_device(self._chain().rates())

    @property
    def generator(self) -> Float[Array, "states states"]:
        """Entry [i, j] is the rate of jumps from state i to state j."""
        return on_device(self._chain().generator())

    def _check(self) -> Flag:
        return check_parameters(self, "turn_on", "turn_off", "peak")

    def _chain(self) -> Chain:
        return OnOffChain(self.n, self.turn_on, self.turn_off, self.peak)
