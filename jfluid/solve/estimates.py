"""Putting together the answers of several steps."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, Reals, TimeMask
from jfluid.jaxtools.tracing import backend, constant, on_host, surely
from jfluid.methods.core.solution import Estimate


class StepResult(NamedTuple):
    estimate: Estimate
    fixed_error: Reals  # the part of the error that a larger size would have too


def from_truncations(fine: Estimate, coarse: Estimate) -> StepResult:
    """The finer truncation's answer, whose error takes in its distance from the coarser one's."""
    value, error = map(on_host, fine)
    other = on_host(coarse.value)
    with np.errstate(invalid="ignore"):  # both may be inf
        distance = backend(value, other).where(value == other, 0.0, abs(value - other))
    return StepResult(Estimate(value, error + distance), error)


def on_first_axis(by_time: Float[AnyArray, "*times"] | float, like: Reals) -> Reals:
    """One value for each time, shaped to broadcast against a result."""
    return on_host(by_time).reshape(-1, *[1] * (like.ndim - 1))


def merged(best: Estimate | None, new: Estimate, times: TimeMask, is_rival: bool) -> Estimate:
    """Take `new` at these times; or if it is a rival, only where its error is smaller."""
    if not is_rival and surely(times):
        return new
    best = best or Estimate(np.zeros(new.value.shape), np.full(new.value.shape, np.inf))
    wins = on_first_axis(times, new.value)
    if is_rival:
        # It is NaN if the value is not finite.
        old_error = constant(best.error) + 0 * constant(best.value)
        wins = wins & ((constant(new.error) < old_error) | (old_error != old_error))

    def pick(new: Reals, old: Reals) -> Reals:
        xp = backend(wins, new, old)
        old = on_host(old)
        # A finer truncation has more states, which the coarser one never enters.
        if more_states := new.shape[-1] - old.shape[-1]:
            old = xp.pad(old, [(0, 0)] * (old.ndim - 1) + [(0, more_states)])
        return xp.where(wins, on_host(new), old)

    return jax.tree.map(pick, new, best)


def least_probability(best: Estimate, times: TimeMask, is_rough: bool) -> float:
    """A lower bound on the probabilities at these times. A rough pass only leaves out terms."""
    value, error = best.apply(lambda a: constant(a)[times])
    bound = float(np.min(value if is_rough else value - 2 * error))
    return bound if bound > 0 else 0.0
