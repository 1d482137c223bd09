"""A number that the tail does not exceed, for any number of sources."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Numbers, Reals, divide_up, padded_size
from jfluid.jaxtools.tracing import backend, is_traced, on_device, on_host, peek, traced_leaves
from jfluid.laws.accuracy import nan_unless
from jfluid.laws.law import unchecked
from jfluid.laws.stationary import require_stable, stationary
from jfluid.laws.transient import transient
from jfluid.methods.bound import least
from jfluid.methods.bound.transforms import Group, Traffic
from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.classes import ClassArrays, ManySources, SourceClass
from jfluid.models.parts import FEW_STATES
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.start import as_points, as_times
from jfluid.models.system import System, net_classes
from jfluid.support import progress
from jfluid.support.limits import require_memory

_ATOL = 1e-40
_MARGIN = 1 + 1e-9  # over an exact tail, so that the same tail by another method is no higher
_DIGITS_AT_A_TIME = 4  # of a count, so that nearby counts share compiled code


@progress.waiting("Bounding the tail")
def bound_sf(queue: FluidQueue, x: Numbers, *, t: Numbers | None = None) -> Float[Array, "..."]:
    """A number that P(Q > x) does not exceed, for any number of independent finite sources.

    Its cost grows with the number of classes, and not with that of their copies. For many sources
    it is within about 1.5 times the truth up to a load of 0.7, and 4 times at 0.95. For a chain of
    up to 256 states it is the exact tail, plus its error.

    Args:
        queue: The model, with no schedule, regimes or noise.
        x: The levels. The shape of t comes before theirs.
        t: The times, from an empty buffer with the chains in their long run. None is the long run.

    Example:
        >>> link = jf.FluidQueue(jf.copies(jf.OnOff(1, 0.5, 1.0), 100_000), capacity=34_000.0)
        >>> print(f"{jf.bound_sf(link, 10.0):.0e}")
        5e-07
    """
    valid = require_queue(queue)
    system = system_of(queue)
    _require_plain(system)
    given = traced_leaves(x, t)
    horizons, valid_times = (np.array(np.inf), np.array(True)) if t is None else as_times(t)
    x = as_points(x, "x", horizons.size)
    valid &= checks.require(x, "x", lambda v: v == v, "a number")
    if t is None:
        valid &= require_stable(system)

    xp = backend(x, system.buffer)
    is_inside = (peek(x) >= 0) & (peek(x) < peek(system.buffer))
    levels = xp.where(is_inside, x, 0.0)
    if 0 < (system.states or 0) <= FEW_STATES:
        value = _exact_with_error(queue, levels, None if t is None else horizons)
    else:  # a finite buffer never holds more than an unlimited one would
        value = _by_classes(system, levels, horizons)
    value = backend(value, is_inside).where(is_inside, value, 1.0 * (peek(x) < 0))
    valid_times = valid_times.reshape(horizons.shape + (1,) * x.ndim)
    return on_device(nan_unless(value, (system, given), valid & valid_times))


def _require_plain(system: System) -> None:
    if not isinstance(system.source, Chain | ManySources) or system.is_scheduled:
        lacking = "a schedule" if system.is_scheduled else "an infinite chain"
    elif system.has_regimes_or_noise:
        lacking = "regimes or noise"
    else:
        return
    raise ValueError(f"bound_sf does not handle {lacking}. Use stationary or transient.")


def _exact_with_error(queue: FluidQueue, x: Reals, t: Reals | None) -> Reals:
    law = stationary(queue, atol=_ATOL) if t is None else transient(queue, t, atol=_ATOL)
    value, error = map(on_host, unchecked(law, "sf", x))
    xp = backend(value, error)
    return xp.minimum((xp.maximum(value, 0) + error) * _MARGIN, 1.0)


def _by_classes(system: System, x: Reals, horizons: Reals) -> Reals:
    traffic = _traffic(system)
    xp = backend(x, horizons)
    shape = horizons.shape + x.shape
    count = math.prod(shape)
    # Padding lets nearby numbers of points share compiled code. At a time of 0, it costs nothing.
    padding = 0 if is_traced(traffic, x, horizons) and count else padded_size(max(count, 8)) - count
    levels = xp.pad(xp.broadcast_to(x, shape).ravel(), (0, padding))
    times = xp.pad(xp.repeat(horizons.ravel(), x.size), (0, padding))
    return on_host(least.bound(traffic, levels, times))[:count].reshape(shape)


def _traffic(system: System) -> Traffic:
    constant_part = system.constant_capacity
    if constant_part is not None or (
        isinstance(system.capacity, Chain) and system.max_rate is None
    ):
        classes = net_classes(system)
    else:  # the net rate is no sum over the sources
        classes = (SourceClass(system.chain().with_rates(system.net()), 1),)

    by_size: dict[int, list[SourceClass]] = {}
    for each in classes:
        by_size.setdefault(each.one.states, []).append(each)
    floats = sum(200 * len(alike) * states**2 for states, alike in by_size.items())
    require_memory(floats, f"The bound, with a source of {max(by_size):,} states,")

    groups = []
    drift = np.zeros(()) if constant_part is None else -on_host(constant_part)
    for alike in by_size.values():
        arrays = [each.arrays() for each in alike]
        stacked: ClassArrays = jax.tree.map(lambda *rows: backend(rows).stack(rows), *arrays)
        counts = np.array([each.n for each in alike])
        means = (stacked.pi * stacked.rates).sum(1)
        digits = _DIGITS_AT_A_TIME * divide_up(int(counts.max()).bit_length(), _DIGITS_AT_A_TIME)
        centred = stacked.rates - means[:, None]
        groups.append(Group(stacked.generator, stacked.pi, centred, counts, digits))
        drift = drift + (means * counts).sum()
    return Traffic(tuple(groups), drift, on_host(system.mean_input()))
