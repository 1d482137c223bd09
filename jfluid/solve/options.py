"""The methods that a user can ask for, each with its own options."""

import dataclasses
import numbers

import jax

from jfluid.models.checks import as_count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recurrence:
    """Sericola's recurrence: non-negative terms only, and an error that is a true bound.

    With λ the largest rate of leaving a state, it takes a little over λt steps, and its cost
    grows as their square.

    Args:
        max_steps: The most steps to take. By default, as many as the tolerance needs, or 383
            if λ or t is traced, which serves λt up to 230.
        detect_stationarity: Stop computing the parts that seem to have settled (Sericola 1998,
            section 3). This is a heuristic: with it, `error` is an estimate and not a bound.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.transient(queue, 10.0, initial=0, method=jf.Recurrence()).sf(5.0):.3e}")
        6.446e-03
    """

    max_steps: int | None = None
    detect_stationarity: bool = False

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", as_count(self.max_steps, "max_steps"))


@dataclasses.dataclass(frozen=True)
class _WithLevels:
    max_levels: int | None = None

    def __post_init__(self) -> None:
        if self.max_levels is not None:
            object.__setattr__(self, "max_levels", as_count(self.max_levels, "max_levels", 4))


@jax.tree_util.register_static
class Doubling(_WithLevels):
    """The matrix-analytic method for stationary laws. Its cost grows as the cube of the states.

    Args:
        max_levels: For an infinite chain, the most levels to keep. By default they grow until
            the tolerance holds, or are 64 under `jit`.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.stationary(queue, method=jf.Doubling()).sf(20.0):.3e}")
        1.767e-04
    """


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Transform(_WithLevels):
    """Laplace inversion in time, for transient laws. Its cost does not grow with t.

    Args:
        max_levels: As for `Doubling`.
        retry_seconds: Where one form of the transform misses the tolerance, others may be tried
            for about this long, by an estimate of their work that leaves out compiling. Pass
            `math.inf` to try them all.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.transient(queue, 1e3, initial=0, method=jf.Transform()).sf(20.0):.3e}")
        1.767e-04
    """

    retry_seconds: float = dataclasses.field(default=60.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.retry_seconds, numbers.Real) or not self.retry_seconds >= 0:
            raise ValueError(f"retry_seconds is {self.retry_seconds!r}, but must be 0 or more.")


Method = Recurrence | Doubling | Transform | None
