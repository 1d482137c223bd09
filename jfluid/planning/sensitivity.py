"""Which rate matters most."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jfluid.jaxtools.arrays import Numbers, Reals
from jfluid.jaxtools.tracing import backend, on_device, on_host
from jfluid.laws.law import Law
from jfluid.laws.stationary import stationary
from jfluid.laws.transient import transient
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_points
from jfluid.support import progress
from jfluid.support.limits import MAX_SENSITIVITIES

T = TypeVar("T")

_ATOL = 1e-24  # so that a probability of 1e-15 still has derivatives with digits to spare


def require_time_for(initial: Numbers | Law | None, t: Numbers | None) -> None:
    """Refuse a start that comes without a time, since it would be ignored."""
    if t is None and initial is not None:
        raise ValueError("initial has no effect in the long run: give t too, or leave it out.")


def sensitivity(
    queue: FluidQueue,
    x: Numbers,
    *,
    t: Numbers | None = None,
    initial: Numbers | Law | None = None,
    elasticity: bool = False,
) -> FluidQueue:
    """The derivatives of P(Q > x) by every number in the queue, in the shape of the queue.

    Args:
        queue: The model.
        x: The level. The shapes of t and x come before each parameter's own.
        t: The time, or None for the long run.
        initial: The start, as in `transient`.
        elasticity: Give d log P / d log parameter: the percentage by which the probability
            changes when the parameter rises by one percent. It is 0 where the probability is.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.sensitivity(queue, 20.0, elasticity=True).capacity:.1f}")
        -49.1
    """
    require_queue(queue)
    require_time_for(initial, t)
    points = as_points(x, "x").size * (1 if t is None else as_points(t, "t").size)
    if points > MAX_SENSITIVITIES:
        raise ValueError(
            f"x and t give {points:,} points, and the limit for sensitivity is "
            f"{MAX_SENSITIVITIES:,}, since each takes a backward pass."
        )

    def tail(queue: FluidQueue) -> Array:
        if t is None:
            return stationary(queue, atol=_ATOL).sf(x)
        return transient(queue, t, initial=initial, atol=_ATOL).sf(x)

    _, slopes, elasticities = derivatives(tail, queue)
    return elasticities if elasticity else slopes


@progress.waiting("Differentiating")
def derivatives(f: Callable[[T], Reals], parameters: T) -> tuple[Reals, T, T]:
    """f, its Jacobian, and its elasticities."""
    value, pull_back = jax.vjp(f, parameters)
    # Row by row, so that every shape of x shares one compiled backward pass.
    number = np.arange(value.size).reshape(value.shape)
    rows = [pull_back(np.asarray(number == i, float))[0] for i in range(value.size)]
    xp = backend(value, rows, parameters)

    def stacked(parameter: Array, *slopes: Array) -> Array:
        return xp.stack(slopes).reshape(value.shape + parameter.shape)

    def relative(parameter: Array, slopes: Array) -> Array:
        divisor = xp.where(on_host(value) == 0, 1, value).reshape(
            value.shape + (1,) * parameter.ndim
        )
        with np.errstate(all="ignore"):
            return slopes * xp.where(xp.isinf(parameter), 0, parameter) / divisor

    jacobian = jax.tree.map(stacked, parameters, *rows)
    elasticities = jax.tree.map(relative, parameters, jacobian)
    return value, jax.tree.map(on_device, jacobian), jax.tree.map(on_device, elasticities)
