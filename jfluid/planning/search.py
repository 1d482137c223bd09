"""The least size at which a measure meets its target, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jfluid.jaxtools.arrays import AnyArray, Number, Reals, absolute
from jfluid.jaxtools.programs import repeating
from jfluid.jaxtools.tracing import (
    backend,
    constant,
    constants,
    is_abstract,
    is_traced,
    is_tracing,
    on_host,
    surely,
)
from jfluid.laws.accuracy import nan_unless
from jfluid.laws.law import Law
from jfluid.models.queue import FluidQueue, system_of
from jfluid.numerics import roots
from jfluid.planning.measures import Measure

Design = Callable[[PyTree, Number], tuple[FluidQueue, Number]]
"""From some inputs and a size, the queue and the buffer that the measure is taken of."""

# A result is raised by this share, so that it meets the target however the measure is rounded.
MARGIN = 1e-9
_TRANSIENT_MARGIN = 2e-7
_GRID_MARGIN = 1e-4


class SizeRange(NamedTuple):
    """What is known of a size before it is searched for."""

    low: Number  # a lower bound
    guess: Number
    if_low_is_enough: Number  # the answer in that case
    jumps: Float[AnyArray, " jumps"]  # the sizes at which the measure may jump


def margin_for(measure: Measure, queue: FluidQueue) -> float:
    system = system_of(queue)
    if system.is_scheduled or isinstance(measure.initial, Law):
        return _GRID_MARGIN
    is_exact = measure.t is None and measure.name != "bound" and system.states
    return MARGIN if is_exact else _TRANSIENT_MARGIN


def for_each_target(size_for: Callable[[Number], Number], targets: Reals) -> Reals:
    """A loop in Python if the targets are concrete, so that each search can see its errors."""
    if targets.ndim == 0:
        return size_for(targets)
    if is_tracing() or is_abstract(targets):
        return jax.vmap(size_for)(targets.ravel()).reshape(targets.shape)
    sizes = [size_for(target) for target in targets.ravel()]
    return backend(sizes).array(sizes).reshape(targets.shape)


@repeating(roots.TYPICAL_TRIALS)
def least_size(
    measure: Measure, design: Design, inputs: PyTree, target: Number, sizes: SizeRange
) -> Number:
    """By the secant method, on the logarithm of the measure over the target."""
    # The search itself needs no derivatives.
    fixed_inputs, fixed_target = constants((inputs, target))
    fixed_measure = measure.without_derivatives()
    low = constant(sizes.low)
    guess = constant(sizes.guess)
    margin = margin_for(measure, design(inputs, guess)[0])

    def log_excess(measure: Measure, inputs: PyTree, target: Number, size: Number) -> Number:
        value, error = measure.unchecked(*design(inputs, size))
        distance = absolute(constant(value) - fixed_target)
        if surely(constant(error) > distance + 1e-3 * fixed_target):  # too close to call
            value = measure.unchecked(*design(inputs, size), is_trial=False).value
        xp = backend(value, target)
        return xp.log(xp.maximum(value, 1e-300) / target)

    def fixed_excess(size: Number) -> Number:
        return log_excess(fixed_measure, fixed_inputs, fixed_target, size)

    at_low = fixed_excess(low)
    is_enough = at_low <= 0
    fixed_values = fixed_inputs, fixed_target, fixed_measure.t, fixed_measure.initial
    in_python = not is_tracing() and not is_abstract(fixed_values)
    root = roots.first_crossing(fixed_excess, low, guess, at_low, margin / 2, ~is_enough, in_python)
    if in_python and not is_enough and root == np.inf:
        raise ValueError(
            f"Nothing meets the target {fixed_target:g}: the {measure.name} never falls that far."
        )
    # Where there is no root, the guess is a harmless stand-in.
    size = constant(backend(is_enough, root).where(is_enough | (root == np.inf), guess, root))
    # This warns, or is NaN, if the measure misses its tolerance there.
    achieved = on_host(fixed_measure(*design(fixed_inputs, size * (1 + margin))))

    result = size
    if is_traced(inputs, target, measure.t, measure.initial) or not in_python:
        result = roots.with_derivatives(
            lambda size: log_excess(measure, inputs, target, size), fixed_excess, size
        )
    # On a jump of the measure, the size moves with that jump.
    xp = backend(result, sizes.jumps, sizes.if_low_is_enough, is_enough)
    nearest_jump = xp.asarray(sizes.jumps)[xp.argmin(absolute(sizes.jumps - size))]
    result = xp.where(absolute(nearest_jump - size) <= margin * size, nearest_jump, result)
    result = xp.where(is_enough, sizes.if_low_is_enough, result) * (1 + margin)

    is_found = is_enough | ((root < np.inf) & (achieved == achieved))
    return nan_unless(result, inputs, is_found & (fixed_target > 0) & (fixed_target <= 1))
