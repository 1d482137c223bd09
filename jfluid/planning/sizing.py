"""The least buffer or capacity that meets a target, and the most sources that fit."""

import bisect
import functools
import math
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.jaxtools.arrays import Flags, Number, Numbers, Reals, absolute
from jfluid.jaxtools.tracing import (
    backend,
    concrete_value,
    constant,
    constants,
    is_traced,
    on_device,
    on_host,
    peek,
    possibly,
    surely,
)
from jfluid.laws.accuracy import nan_unless
from jfluid.laws.law import Law
from jfluid.laws.outage import from_any_phase
from jfluid.laws.stationary import stationary
from jfluid.models import checks
from jfluid.models.chain import outer_sum
from jfluid.models.checks import Flag
from jfluid.models.classes import InClasses, ManySources, classes_of, peak_and_spread, states_of
from jfluid.models.finite import OnOff
from jfluid.models.many import copies, finite_chain_of
from jfluid.models.queue import (
    Changing,
    FluidQueue,
    in_parts,
    require_queue,
    system_of,
    with_numbers,
)
from jfluid.models.source import AnySource, check
from jfluid.models.system import System, as_finite
from jfluid.planning.measures import Measure, measure_of
from jfluid.planning.search import MARGIN, SizeRange, for_each_target, least_size, margin_for
from jfluid.support import progress
from jfluid.support.limits import MAX_CLASS_STATES, MAX_COPIES, MAX_STATES

# The search for a capacity starts so far above the mean input rate, where the queue is stable.
_ABOVE_THE_MEAN = 1 + 1e-12
_ABOVE_THE_MEAN_ON_A_GRID = 1 + 5e-4
_ABOVE_THE_MEAN_FOR_CLASSES = 1 + 1e-7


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
            store is the demand that goes unserved; "bound" is `bound_sf` at b, which makes the
            size safe for any number of sources; "outage" is the chance that a store b, which starts
            full, is empty by time t, from a uniformly random phase of a schedule that repeats.
        t: The time, or None for the long run.
        initial: The start, as in `transient`.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.size_buffer(queue, target=1e-9):.1f}")
        49.0
    """
    valid = require_queue(queue)
    queue = in_parts(queue)
    targets = checks.as_floats(target, "target")
    goal = measure_of(measure, targets, t, initial)
    valid &= _require_resizable(system_of(queue))
    if t is None:
        valid &= _require_reachable(queue, targets, measure)
    if measure == "overflow":  # a quantile of one law
        sizes = on_host(goal.law(queue, np.inf).isf(targets)) * (1 + margin_for(goal, queue))
        return on_device(nan_unless(sizes, queue, valid & (targets > 0)))

    if goal.is_from_any_phase(queue):
        sizes = for_each_target(functools.partial(_store_from_any_phase, goal, queue), targets)
        return on_device(nan_unless(sizes, queue, valid))

    system = system_of(queue)
    usual = _usual_size(system, goal.t)
    # At a time t, the measure jumps at the levels of the paths on which the chain has not jumped.
    jumps: Reals = np.zeros(1)
    is_plain = not (system.is_scheduled or system.has_regimes_or_noise)
    if goal.t is not None and is_plain and not isinstance(system.source, ManySources):
        jumps = on_host(goal.t) * system.net() * (-1 if measure == "outage" else 1)
    # A content of 0 is reached at once, and a buffer must lie above the thresholds.
    floor = _last_threshold(system) * (goal.is_share or measure == "outage")
    starts_above_floor = goal.is_passage or system.has_regimes_or_noise
    low = constant(floor + (floor + usual) * 1e-12 * starts_above_floor)
    buffers = SizeRange(low, guess=low + usual, if_low_is_enough=floor, jumps=jumps)

    def buffer_for(target: Number) -> Number:
        return least_size(goal, lambda queue, buffer: (queue, buffer), queue, target, buffers)

    return on_device(nan_unless(for_each_target(buffer_for, targets), queue, valid))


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
    targets = checks.as_floats(target, "target")
    buffer = checks.as_scalar(buffer, "buffer")
    goal = measure_of(measure, targets, t, initial)
    valid = checks.require(buffer, "buffer", lambda b: b >= 0, "0 or more")
    queue = in_parts(FluidQueue(source, 1.0, buffer if goal.is_share else np.inf, variance))
    valid &= check(queue)
    if measure in ("shortfall", "outage"):
        raise ValueError(
            f"More capacity only raises the {measure}. Use size_buffer for this measure."
        )
    system = system_of(queue)
    rates = _all_input_rates(system, measure)
    peak = constant(rates).max() + 1e-300
    mean = system.mean_input() if t is None else np.zeros(())
    just_stable = mean * (_ABOVE_THE_MEAN_ON_A_GRID if system.is_scheduled else _ABOVE_THE_MEAN)
    usual_excess: Number = np.array(np.inf)
    if isinstance(system.source, InClasses) and t is None:  # many sources seldom near their peak
        just_stable = mean * _ABOVE_THE_MEAN_FOR_CLASSES
        usual_excess = 2 * peak_and_spread(constants(classes_of(system.source)))[1] + 1e-300

    # An unlimited buffer needs no search, but in a batch it gets one, with a harmless stand-in.
    is_unlimited = peek(buffer) == np.inf
    stand_in = 1.0 + _last_threshold(system)
    level = backend(buffer, stand_in).where(is_unlimited, stand_in, buffer)
    if measure == "passage" and goal.t is not None:  # a content of 0 is reached at once
        level = level + constant(1e-12 * peak * on_host(goal.t) * (level == 0))

    # The measure jumps where a state stops filling, or at a time t, stops reaching the level.
    jumps = rates if t is None else rates - level / _positive(goal.t, 1.0)
    jumps = np.zeros(1) if system.is_scheduled else jumps.ravel()

    def design(inputs: tuple[FluidQueue, Number], capacity: Number) -> tuple[FluidQueue, Number]:
        queue, level = inputs
        return with_numbers(queue, capacity=capacity), level

    def capacity_for(target: Number) -> Number:
        # No buffer loses less than the share of the input that the capacity cannot carry.
        floor = mean * (1 - target) if measure == "loss" else just_stable
        low = constant(floor)
        xp = backend(peak, low, usual_excess)
        guess = low + xp.where(peak > low, xp.minimum((peak - low) / 4, usual_excess), peak)
        least = least_size(
            goal, design, (queue, level), target, SizeRange(low, guess, floor, jumps)
        )
        return backend(is_unlimited, mean, least).where(is_unlimited, mean * (1 + MARGIN), least)

    return on_device(nan_unless(for_each_target(capacity_for, targets), queue, valid))


@progress.waiting("Counting the sources that fit")
def max_sources(
    source: AnySource,
    capacity: ArrayLike,
    buffer: ArrayLike,
    target: float,
    *,
    measure: str = "overflow",
) -> int:
    """The most copies of a finite source that meet the target in the long run.

    For an `OnOff`, it counts single on-off sources, whatever its n.

    Example:
        >>> jf.max_sources(jf.OnOff(1, 0.5, 1.0), capacity=1.2, buffer=10.0, target=1e-6)
        2
    """
    finite_chain_of(source, "source")
    if is_traced(source, capacity, buffer, target):
        raise ValueError("max_sources gives a number of states, so it cannot be traced.")
    goal = measure_of(measure, checks.as_scalar(target, "target"), None, None)
    if measure == "shortfall":
        raise ValueError("More sources only lower the shortfall. Use size_buffer for this measure.")
    rate = float(checks.as_scalar(capacity, "capacity"))
    if isinstance(source, OnOff):
        source = OnOff(1, source.turn_on, source.turn_off, source.peak)
    peak = float(peak_and_spread(classes_of(finite_chain_of(source, "source")))[0])

    def queue_of(n: int) -> FluidQueue:
        return FluidQueue(copies(source, n), rate, buffer)

    def fails(n: int) -> bool:
        queue = queue_of(n)
        overloaded = queue.load() * _ABOVE_THE_MEAN >= 1 and n * peak > rate
        if overloaded and (not goal.is_share or queue.buffer == np.inf):
            return True
        return bool(goal(queue, queue.buffer) > target)

    # The answer lies between the sources whose peaks fit, and those whose mean is too much.
    limit = MAX_STATES - 1 if isinstance(source, OnOff) and measure != "bound" else MAX_COPIES
    at_load_one = 1 / max(float(queue_of(1).load()), 1 / MAX_COPIES)
    carried_share = max(1 - target, 1e-9) if measure == "loss" else 1
    too_many = min(math.floor(at_load_one / carried_share) + 1, limit + 1)
    fitting = math.floor(rate / max(peak, 1e-300))
    # An exact law gets dear as the copies grow, so none far past the answer is tried.
    while not isinstance(source, OnOff) and (trial := fitting + 1 + fitting // 4) < too_many:
        if fails(trial):
            too_many = trial
        else:
            fitting = trial
    most = fitting + bisect.bisect(range(min(fitting + 1, too_many), too_many), False, key=fails)
    if most >= limit:
        remedy = ' For more, use measure="bound".' * (limit < MAX_COPIES)
        raise ValueError(f"At least {limit:,} sources fit, which is the limit on n.{remedy}")
    return most


def _store_from_any_phase(goal: Measure, queue: FluidQueue, target: Number) -> Number:
    """Its solver has a search of its own, which refines the grid as it closes in."""
    assert goal.t is not None
    timeline = constants(system_of(queue).timeline())
    t = constant(goal.t)
    xp = backend(timeline, t, target)
    is_valid = (peek(target) > 0) & (peek(target) <= 1) & (t >= 0) & (t < np.inf)

    # The guess is what drains within t. Over many cycles, the days between refill most of that.
    drain = timeline.durations @ xp.maximum(-timeline.net(), 0).mean(1) / timeline.durations.sum()
    guess = drain * xp.sqrt(t * xp.minimum(t, timeline.period))
    store = with_numbers(queue, buffer=xp.where(guess > 0, guess, 1.0))
    law = from_any_phase(
        store,
        backend(goal.t, is_valid).where(is_valid, goal.t, 0.0),
        cast(Numbers | None, goal.initial),
        backend(target, is_valid).where(is_valid, target, 1.0),
    )
    size = on_host(law.least_buffer()) * (1 + margin_for(goal, queue))
    return nan_unless(size, (queue, target, goal.t), is_valid)


def _require_resizable(system: System) -> Flag:
    if not system.has_regimes:
        return True
    is_tied = system.regime_table().has_full_regime()
    if surely(is_tied):
        raise ValueError(
            "The last threshold is at the buffer, so it would have to move with the size. Use "
            "jf.sweep over a function that sets both."
        )
    return ~is_tied


def _require_reachable(queue: FluidQueue, target: Reals, measure: str) -> Flags:
    """Refuse a target that no buffer can meet, for lack of capacity or of input in the long run."""
    load = constant(system_of(queue).load())
    with np.errstate(divide="ignore"):
        best = 1 - 1 / load if measure == "loss" else 1.0 * (load > 1)
    if measure == "shortfall":
        best = 1 - load
        if system_of(queue).has_regimes and possibly(load < 1):  # the lower ones idle too
            endless = constants(with_numbers(queue, buffer=np.inf))
            idle = stationary(endless).shortfall()
            best = backend(load, idle).where(load < 1, idle, 0.0)
    is_limited = queue.max_rate is not None and measure not in ("overflow", "bound")
    if is_limited:
        passed, refused = constant(system_of(queue).mean_flows(measure))
        best = (backend(best).maximum(best, 0) * passed + refused) / (passed + refused + 1e-300)
    reachable = peek(target) > best
    if concrete_value(reachable) is not None and not reachable.all():
        remedy = "Raise the input." if measure == "shortfall" else "Raise the capacity."
        remedy = remedy.replace(".", ", or max_rate.") if is_limited else remedy
        raise ValueError(
            f"No buffer meets the target {peek(target).min():g}: at a load of {load:.6g}, the "
            f"best possible {measure} is {best:.6g}. {remedy}"
        )
    return reachable


def _all_input_rates(system: System, measure: str) -> Reals:
    """The input rate of every state, in every segment or regime. Of too many, just the highest."""
    if isinstance(system.source, ManySources):
        classes = system.source.classes
        if measure == "bound" or states_of(classes) > MAX_CLASS_STATES:
            return peak_and_spread(classes)[0][None]
        return outer_sum([each.rates() for each in classes])
    if system.is_scheduled:
        return system.timeline().rates
    if system.has_regimes_or_noise:
        return system.regime_table().rates
    return as_finite(system.source).rates()


def _usual_size(system: System, t: Number | None) -> Number:
    """About how far the content goes between two jumps of the chain, or by the time t."""
    if system.is_scheduled:
        timeline = system.timeline()
        net = timeline.net()
        exits = -constant(timeline.generators).min() + 1 / timeline.period
    elif isinstance(system.source, ManySources):
        classes = system.source.classes
        net = peak_and_spread(constants(classes))[1]
        exits = sum(constant(each.one.exits()).max() for each in classes) / len(classes)
    else:
        net = system.net()
        exits = constant(system.chain().exits()).max()
    speed = absolute(constant(net)).max()
    pace = 1 / _positive(t, 1e30)
    if system.variance is None:
        return speed / (exits + pace) + 1e-300
    # Noise spreads the content over about variance / speed, or √(variance × t) if that is less.
    noise = constant(system.variance).max()
    return speed * (exits > 0) / (exits + pace) + noise / (speed + (noise * pace) ** 0.5 + 1e-300)


def _last_threshold(system: System) -> Number:
    thresholds = on_host(system.regime_table().thresholds) if system.has_regimes else np.zeros(0)
    return thresholds[-1] if len(thresholds) else np.zeros(())


def _positive(t: Number | None, otherwise: float) -> Number | float:
    return otherwise if t is None else backend(t).where(peek(t) > 0, t, otherwise)
