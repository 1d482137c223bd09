"""The methods that a user can ask for, each with its own options."""

import dataclasses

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
    """

    max_steps: int | None = None
    detect_stationarity: bool = False

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", as_count(self.max_steps, "max_steps"))


@dataclasses.dataclass(frozen=True)
class _Truncating:
    max_levels: int | None = None

    def __post_init__(self) -> None:
        if self.max_levels is not None:
            object.__setattr__(self, "max_levels", as_count(self.max_levels, "max_levels", 4))


@jax.tree_util.register_static
class Doubling(_Truncating):
    """The matrix-analytic method for stationary laws. Its cost grows as the cube of the states.

    Args:
        max_levels: For an infinite chain, the most levels to keep. By default they grow until
            the tolerance holds, or are 64 under `jit`.
    """


@jax.tree_util.register_static
class Transform(_Truncating):
    """Laplace inversion in time, for transient laws. Its cost does not grow with t.

    Args:
        max_levels: As for `Doubling`.
    """


def require_method(method: object, question: str, *kinds: type) -> None:
    """Refuse a method that cannot answer a question, and name those that can."""
    if method is not None and not isinstance(method, kinds):
        names = ", ".join(f"{kind.__name__}()" for kind in kinds)
        raise ValueError(f"For {question}, method must be {names} or None, but is {method!r}.")
