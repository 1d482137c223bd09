"""Loops of unknown length that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array

from jfluid.numerics.tracing import any_in_batch

T = TypeVar("T")


def bounded_while(go_on: Callable[[T], Array], step: Callable[[T], T], state: T, most: int) -> T:
    """Repeat `step` while anything in a batch should go on, at most `most` times.

    Elements that are done take the extra steps too, so these must do no harm. Reverse mode
    stores one state for each step and recomputes the rest.
    """

    @jax.checkpoint  # again, or `cond` would store what `step` closes over once for each turn
    def turn(state: T, _: None) -> tuple[T, None]:
        needed = any_in_batch(go_on(state))
        return lax.cond(needed, jax.checkpoint(step), lambda same: same, state), None

    return lax.scan(turn, state, length=most)[0]
