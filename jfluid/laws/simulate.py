"""Samples of the content."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jfluid.jaxtools.arrays import AnyArray, ByState, Numbers
from jfluid.jaxtools.tracing import concrete_value, peek
from jfluid.methods.core.questions import TransientProblem
from jfluid.methods.simulation import counting, sampling
from jfluid.models.chain import Chain
from jfluid.models.checks import as_count
from jfluid.models.classes import InClasses, ManySources, SourceClass, states_of
from jfluid.models.generator import Links
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.regime_table import RegimeTable
from jfluid.models.source import InfiniteChain
from jfluid.models.start import Initial, as_distribution, as_level, as_times, check_initial
from jfluid.models.system import System, net_classes
from jfluid.models.timeline import Timeline
from jfluid.numerics import occupancy
from jfluid.solve.setup import truncation
from jfluid.support import progress
from jfluid.support.limits import require_memory

_SAY_WHERE = "Say where it starts, with `initial`."


@progress.waiting("Simulating")
def simulate(
    queue: FluidQueue,
    t: Numbers,
    key: PRNGKeyArray,
    *,
    paths: int,
    initial: Numbers | None = None,
    level: ArrayLike = 0.0,
) -> Float[Array, "*t paths"]:
    """Exact samples of the content, with shape `t.shape + (paths,)`.

    Each path is followed through all the times, jump by jump, so there is no time step and no
    bias. The exception is noise next to a threshold above 0, where paths take small steps.
    `key` is a JAX random key; `initial` and `level` are as in `transient`, but for a start from a
    law.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> jf.simulate(queue, [1.0, 10.0], jax.random.key(0), paths=100).shape
        (2, 100)
    """
    valid = require_queue(queue)
    system = system_of(queue)
    paths = as_count(paths, "paths")
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"key must be a random key such as jax.random.key(0), but is {key!r}.")
    initial, valid_start = check_initial(initial, system)
    level, valid_level = as_level(level, system)
    t, valid_times = as_times(t)
    if isinstance(system.source, InfiniteChain):
        tiers = truncation.tiers_seen(TransientProblem(system, t.ravel(), initial))
        if tiers is None:
            raise ValueError(
                "To simulate an infinite chain, its rates, start and times cannot be traced."
            )
        # Twice the tiers that the chain is at all likely to see.
        system = dataclasses.replace(system, source=system.source.first(2 * tiers)[0])
    classes = _classes_to_follow(system, initial)
    numbers = 2 * t.size + 16 + 4 * sum(each.one.states for each in classes)
    require_memory(paths * numbers, f"Simulating {paths:,} paths", "Simulate them in batches.")
    valid = valid_times & valid & valid_start & valid_level
    times = jnp.where(valid, t, 0.0).ravel()  # an infinite rate would never reach a later time
    if classes:
        crowd = _crowd(classes, system, initial)
        contents = counting.sample(crowd, queue.buffer, level, times, key, paths)
    else:
        first = as_distribution(initial, system, level)
        contents = sampling.sample(_rates(system), queue.buffer, first, level, times, key, paths)
    return jnp.where(valid[..., None], contents.reshape(*t.shape, paths), jnp.nan)


def _classes_to_follow(system: System, initial: Initial) -> tuple[SourceClass, ...]:
    """The classes of the source and then of the capacity, if no chain of them all is needed."""
    source = system.source
    capacity = system.capacity
    is_sum = system.max_rate is None and not (system.is_scheduled or system.has_regimes_or_noise)
    is_sum &= isinstance(capacity, Chain) or system.constant_capacity is not None
    if not isinstance(source, InClasses) or not is_sum:
        return ()
    classes = net_classes(system)
    if initial is None:
        return classes
    # A first state can be told apart by classes only if they number the states as the source does.
    state = concrete_value(initial)
    is_one_state = state is not None and state.ndim == 0
    if is_one_state and (state == 0 or system.states == states_of(classes)):
        return classes
    if system.states is None:
        raise ValueError(
            f"To simulate {ManySources.kind}, initial must be 0, for each in its first state, or "
            "None, for the long run."
        )
    return ()


def _crowd(classes: tuple[SourceClass, ...], system: System, initial: Initial) -> counting.Crowd:
    counts: list[AnyArray] | None = None
    if initial is not None:
        number = int(peek(initial))
        counts = []
        for each in reversed(classes):  # the last one's state varies fastest
            number, own = divmod(number, each.states)
            in_first = each.n * np.eye(each.one.states, dtype=int)[0]
            counts.insert(0, occupancy.listed(each.one.states, each.n)[own] if own else in_first)
    return counting.Crowd(
        generators=[each.one.generator() for each in classes],
        rates=[each.one.rates() for each in classes],
        first_counts=counts,
        sizes=np.array([each.n for each in classes]),
        first_laws=None if counts else [each.one.equilibrium(_SAY_WHERE) for each in classes],
        capacity=np.zeros(()) if system.constant_capacity is None else system.constant_capacity,
    )


def _rates(system: System) -> Timeline | RegimeTable | tuple[Links, ByState]:
    if system.is_scheduled:
        return system.timeline()
    return (
        system.regime_table()
        if system.has_regimes_or_noise
        else (system.chain().links(), system.net())
    )
