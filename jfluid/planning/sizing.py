"""The least buffer or capacity that meets a target, and the most sources that fit."""

import bisect
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jfluid.jaxtools.arrays import AnyArray, Flags, Number, Numbers
from jfluid.jaxtools.programs import repeating
from jfluid.jaxtools.tracing import (
    backend,
    constant,
    constants,
    is_hidden,
    is_traced,
    is_tracing,
    known,
    on_device,
    plain,
    possibly,
    surely,
    visible,
)
from jfluid.laws.accuracy import poison
from jfluid.laws.law import Law
from jfluid.laws.stationary import stationary
from jfluid.models import checks
from jfluid.models.finite import OnOff
from jfluid.models.queue import Changing, FluidQueue, require_queue, system_of, with_numbers
from jfluid.models.source import AnySource, check
from jfluid.models.system import System, as_finite
from jfluid.numerics import roots
from jfluid.planning.measures import Measure, measure_of
from jfluid.support import progress
from jfluid.support.limits import MAX_STATES

Design = Callable[[PyTree, Number], tuple[FluidQueue, Number]]

# A result is raised by this share, so that it meets the target however the measure is rounded.
_MARGIN, _TRANSIENT_MARGIN = 1e-9, 2e-7
_GRID_MARGIN = 1e-4
_ABOVE_THE_MEAN, _ABOVE_THE_MEAN_ON_A_GRID = 1 + 1e-12, 1 + 5e-4


@progress.waiting("Sizing the buffer")
def size_buffer(
    queue: FluidQueue,
    target: Numbers,
    *,
    measure: str = "overflow",
    t: ArrayLike | None = None,
    initial: Numbers | Law | None = None,
) -> Float[Array, "..."]:
    """The least buffer b that meets the target. The queue's own buffer is ignored.

    With regimes, a buffer that is sized for its loss or shortfall is at least the last threshold.

    Args:
        queue: The model.
        target: The most that the measure may be, or an array of such targets.
        measure: "overflow" is P(Q > b) with no limit on the buffer; "loss" is the share of the
            fluid that a buffer b loses; "passage" is the chance that b is reached by time t;
            "shortfall" is the share of the capacity that finds a buffer b empty, which for a
            store is the demand that goes unserved.
        t: The time, or None for the long run.
        initial: The start, as in `transient`.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.size_buffer(queue, target=1e-9):.1f}")
        49.0
    """
    valid, target = require_queue(queue), checks.as_floats(target, "target")
    goal = measure_of(measure, target, t, initial)
    if t is None:
        valid &= _require_reachable(queue, target, measure)
    if measure == "overflow":
        least = plain(goal.law(queue, np.inf).isf(target))
        return on_device(poison(least * (1 + _margin(goal, queue)), queue, valid & (target > 0)))

    system = system_of(queue)
    scale, is_plain = _usual_size(system, t), not (system.is_scheduled or system.has_bands)
    jumps = plain(goal.t) * system.net() if is_plain and t is not None else np.zeros(1)
    # A content of 0 is reached at once, and a buffer must lie above the thresholds.
    floor = _last_threshold(system) * goal.is_share
    is_open = measure == "passage" or system.has_bands
    low = constant(floor + (floor + scale) * 1e-12 * is_open)

    def one(target: Number) -> Number:
        search = low, low + scale
        return _least(goal, lambda queue, b: (queue, b), queue, target, search, jumps, floor)

    return on_device(poison(_each(one, target), queue, valid))


@progress.waiting("Sizing the capacity")
def size_capacity(
    source: AnySource | Changing,
    buffer: ArrayLike,
    target: Numbers,
    *,
    measure: str = "overflow",
    t: ArrayLike | None = None,
    initial: Numbers | Law | None = None,
    variance: Numbers | None = None,
) -> Float[Array, "..."]:
    """The least constant capacity that meets the target with this buffer.

    `variance` is as in `FluidQueue`, and the others as in `size_buffer`. With an unlimited buffer,
    the answer in the long run is the edge of stability: the mean input rate.

    Example:
        >>> print(f"{jf.size_capacity(jf.OnOff(2, 0.5, 1.0), buffer=20.0, target=1e-9):.3f}")
        0.999
    """
    target, buffer = checks.as_floats(target, "target"), checks.as_scalar(buffer, "buffer")
    goal = measure_of(measure, target, t, initial)
    valid = checks.require(buffer, "buffer", lambda b: b >= 0, "0 or more")
    queue = FluidQueue(source, 1.0, buffer if goal.is_share else np.inf, variance)
    valid &= check(queue)
    if measure == "shortfall":
        raise ValueError(
            "More capacity only raises the shortfall. Use size_buffer for this measure."
        )
    system = system_of(queue)
    rates = system.timeline().rates if system.is_scheduled else as_finite(system.source).rates()
    rates = system.bands().rates if system.has_bands else rates
    peak = constant(rates).max() + 1e-300
    mean = system.mean_input() if t is None else np.zeros(())
    above = _ABOVE_THE_MEAN_ON_A_GRID if system.is_scheduled else _ABOVE_THE_MEAN
    unlimited = visible(buffer) == np.inf
    stand_in = 1.0 + _last_threshold(system)
    size = backend(buffer, stand_in).where(unlimited, stand_in, buffer)
    if measure == "passage":  # a content of 0 is reached at once
        size = size + constant(1e-12 * peak * plain(goal.t) * (size == 0))
    jumps = rates if t is None else rates - size / _positive(goal.t, 1.0)
    jumps = np.zeros(1) if system.is_scheduled else jumps.ravel()

    def design(inputs: tuple[FluidQueue, Number], capacity: Number) -> tuple[FluidQueue, Number]:
        return with_numbers(inputs[0], capacity=capacity), inputs[1]

    def one(target: Number) -> Number:
        # No buffer loses less than the share of the input that the capacity cannot carry.
        at_low = mean * (1 - target) if measure == "loss" else mean * above
        low = constant(at_low)
        guess = low + backend(peak, low).where(peak > low, (peak - low) / 4, peak)
        least = _least(goal, design, (queue, size), target, (low, guess), jumps, at_low)
        return backend(unlimited, mean, least).where(unlimited, mean * (1 + _MARGIN), least)

    return on_device(poison(_each(one, target), queue, valid))


@progress.waiting("Counting the sources that fit")
def max_sources(
    source: OnOff,
    capacity: ArrayLike,
    buffer: ArrayLike,
    target: float,
    *,
    measure: str = "overflow",
) -> int:
    """The most on-off sources like these that meet the target in the long run, whatever their n.

    Example:
        >>> jf.max_sources(jf.OnOff(1, 0.5, 1.0), capacity=1.2, buffer=10.0, target=1e-6)
        2
    """
    if not isinstance(source, OnOff):
        raise ValueError(f"source must be an OnOff, but is a {type(source).__name__}.")
    if is_traced(source, capacity, buffer, target):
        raise ValueError("max_sources gives a number of states, so it cannot be traced.")
    goal = measure_of(measure, checks.as_scalar(target, "target"), None, None)
    if measure == "shortfall":
        raise ValueError("More sources only lower the shortfall. Use size_buffer for this measure.")
    rate = checks.as_scalar(capacity, "capacity")

    def queue_of(n: int) -> FluidQueue:
        sources = OnOff(n, source.turn_on, source.turn_off, source.peak)
        return FluidQueue(sources, rate, buffer)

    def fails(n: int) -> bool:
        queue = queue_of(n)
        overloaded = queue.load() * _ABOVE_THE_MEAN >= 1 and n * source.peak > rate
        if overloaded and (measure == "overflow" or queue.buffer == np.inf):
            return True
        return bool(goal(queue, queue.buffer) > target)

    single = queue_of(1)
    stable = 1 / max(float(single.load()), 1e-9)
    beyond = math.floor(stable / max(1 - target, 1e-9) if measure == "loss" else stable) + 1
    certain = math.floor(float(rate) / max(float(source.peak), 1e-300))
    doubtful = range(min(certain + 1, MAX_STATES), min(beyond, MAX_STATES))
    most = certain + bisect.bisect(doubtful, False, key=fails)
    if most >= MAX_STATES - 1:
        raise ValueError(f"At least {MAX_STATES - 1:,} sources fit, which is the limit on n.")
    return most


def _require_reachable(queue: FluidQueue, target: Array, measure: str) -> Flags:
    """In the long run, no buffer makes up for a lack of capacity, or of input."""
    load = constant(system_of(queue).load())
    with np.errstate(divide="ignore"):
        best = 1 - 1 / load if measure == "loss" else 1.0 * (load > 1)
    if measure == "shortfall":
        best = 1 - load
        if system_of(queue).has_regimes and possibly(load < 1):  # the lower ones idle too
            endless = constants(with_numbers(queue, buffer=np.inf))
            idle = stationary(endless).shortfall()
            best = backend(load, idle).where(load < 1, idle, 0.0)
    is_limited = queue.max_rate is not None and measure != "overflow"
    if is_limited:
        passed, refused = constant(system_of(queue).mean_flows(measure))
        best = (backend(best).maximum(best, 0) * passed + refused) / (passed + refused + 1e-300)
    reachable = visible(target) > best
    if known(reachable) is not None and not reachable.all():
        remedy = "Raise the input." if measure == "shortfall" else "Raise the capacity."
        remedy = remedy.replace(".", ", or max_rate.") if is_limited else remedy
        raise ValueError(
            f"No buffer meets the target {visible(target).min():g}: at a load of {load:.6g}, the "
            f"best possible {measure} is {best:.6g}. {remedy}"
        )
    return reachable


def _usual_size(system: System, t: Number | None) -> Number:
    """About how far the content goes between two jumps of the chain, or by the time t."""
    if system.is_scheduled:
        timeline = system.timeline()
        net, exits = timeline.net(), -constant(timeline.generators).min() + 1 / timeline.period
    else:
        net, exits = system.net(), constant(system.chain().exits()).max()
    speed, pace = abs(constant(net)).max(), 1 / _positive(t, 1e30)
    if system.variance is None:
        return speed / (exits + pace) + 1e-300
    noise = constant(system.variance).max()
    return speed * (exits > 0) / (exits + pace) + noise / (speed + (noise * pace) ** 0.5 + 1e-300)


def _last_threshold(system: System) -> Number:
    thresholds = plain(system.bands().thresholds) if system.has_regimes else np.zeros(0)
    return thresholds[-1] if len(thresholds) else 0.0


def _positive(t: Number | None, otherwise: float) -> Number:
    return otherwise if t is None else backend(t).where(visible(t) > 0, t, otherwise)


def _margin(goal: Measure, queue: FluidQueue) -> float:
    if system_of(queue).is_scheduled or isinstance(goal.initial, Law):
        return _GRID_MARGIN
    return _MARGIN if goal.t is None and system_of(queue).states else _TRANSIENT_MARGIN


def _each(one: Callable[[Number], Number], target: Array) -> Array:
    if target.ndim == 0:
        return one(target)
    if is_tracing() or known(target) is None:
        return jax.vmap(one)(target.ravel()).reshape(target.shape)
    sizes = [one(p) for p in target.ravel()]
    return backend(sizes).array(sizes).reshape(target.shape)


@repeating(roots.TYPICAL_TRIALS)
def _least(
    goal: Measure,
    design: Design,
    inputs: PyTree,
    target: Number,
    search: tuple[Number, Number],
    jumps: Float[AnyArray, " jumps"],
    at_low: Number | float = 0.0,
) -> Number:
    """The least size that meets the target, by the secant method on the logarithm of the measure.

    `search` is a lower bound and a guess, `jumps` are the sizes at which the measure may jump,
    and `at_low` is the answer if the lower bound meets the target.
    """
    fixed, aim = constants((inputs, target))
    fixed_goal = goal.without_derivatives()
    low, guess = map(constant, search)

    def excess(
        size: Number, goal: Measure = fixed_goal, inputs: PyTree = fixed, p: Number = aim
    ) -> Number:
        value, error = goal.unchecked(*design(inputs, size))
        is_too_close_to_call = constant(error) > abs(constant(value) - aim) + 1e-3 * aim
        if surely(is_too_close_to_call):
            value = goal.unchecked(*design(inputs, size), is_trial=False).value
        xp = backend(value, p)
        return xp.log(xp.maximum(value, 1e-300) / p)

    margin = _margin(goal, design(inputs, guess)[0])
    on_host = not is_tracing() and not is_hidden(fixed, aim, fixed_goal.t, fixed_goal.initial)
    at_start = excess(low)
    is_enough = at_start <= 0
    root = roots.first_crossing(excess, low, guess, at_start, margin / 2, ~is_enough, on_host)
    if on_host and not is_enough and root == np.inf:
        raise ValueError(f"Nothing meets the target {aim:g}: the {goal.name} never falls that far.")
    size = constant(backend(is_enough, root).where(is_enough | (root == np.inf), guess, root))
    # This warns, or is NaN, if the measure is in doubt there.
    achieved = plain(fixed_goal(*design(fixed, size * (1 + margin))))

    result = size
    if is_traced(inputs, target, goal.t, goal.initial) or not on_host:
        result = roots.follow(lambda size: excess(size, goal, inputs, target), excess, size)
    xp = backend(result, jumps, at_low, is_enough)
    nearest = xp.asarray(jumps)[xp.argmin(abs(jumps - size))]
    result = xp.where(abs(nearest - size) <= margin * size, nearest, result)
    is_sound = is_enough | ((root < np.inf) & (achieved == achieved))
    result = xp.where(is_enough, at_low, result) * (1 + margin)
    return poison(result, inputs, is_sound & (aim > 0) & (aim <= 1))
