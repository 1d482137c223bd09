"""From a finite queue and its start to the kernel of a transform."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.methods import on_off_modes
from jfluid.methods.transform import birth_death_kernel, on_off_kernel, riccati_kernel, slab_kernel
from jfluid.methods.transform.birth_death_kernel import BirthDeathKernel
from jfluid.methods.transform.kernel import Kernel, Start
from jfluid.methods.transform.on_off_kernel import OnOffKernel
from jfluid.methods.transform.riccati_kernel import RiccatiKernel
from jfluid.methods.transform.slab_kernel import SlabKernel
from jfluid.models.finite import FiniteSource, OnOff
from jfluid.models.queue import FluidQueue
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import Record, static
from jfluid.numerics.tracing import as_constant, is_traced, is_varied, known, visible
from jfluid.support.limits import require_memory


class Form(NamedTuple):
    """A transform that works on any part of a chain."""

    make: Callable[[Start, FiniteSource], Kernel]
    work: Callable[[int, int], float]  # about the nanoseconds of a node, by states and points


class Problem(Record):
    """A finite chain, its start, and the times."""

    source: FiniteSource
    capacity: Float[AnyArray, " states"]
    start: Start
    t: Float[AnyArray, " times"]
    starts_empty: Bool[AnyArray, ""]
    is_plain: Bool[AnyArray, ""]  # it starts empty, and has no limit
    has_closed_form: bool = static()
    has_one_edge: bool = static()  # the continued fractions apply

    @property
    def states(self) -> int:
        return len(self.start.net)

    @property
    def is_known(self) -> bool:
        """Whether the values that decide the cost can be seen."""
        return all(known(leaf) is not None for leaf in (*self.start[1:], self.t, self.starts_empty))


def problem_of(queue: FluidQueue, distribution: Array, level: AnyArray, t: Array) -> Problem:
    """For a queue whose source is finite."""
    environment = queue._environment()
    source = environment.source
    start = Start(distribution, environment.net, source._links().out.sum(0), level, queue.buffer)
    has_form = isinstance(queue.source, OnOff) and queue._has_constant_capacity
    # The methods for an empty start do not see the level, so they cannot differentiate by it.
    tests = [visible(level) == 0, visible(queue.buffer) == np.inf, ~is_varied(level)]
    is_plain = tests[0] & tests[1] & tests[2]
    is_plain = np.False_ if any(known(test) == 0 for test in tests) else is_plain
    flags = tests[0] & tests[2], is_plain, has_form, _has_one_edge(queue, source, start)
    return Problem(source, environment.capacity, start, t, *flags)


def _has_one_edge(queue: FluidQueue, source: FiniteSource, start: Start) -> bool:
    """Whether a birth and death chain is known to drain in its lowest states, with no limit."""
    if known(start.buffer) != np.inf or not source._is_birth_death:
        return False
    if (net := known(start.net)) is not None:
        return bool((np.diff(1 * (net > 0)) >= 0).all())
    rates = known(source.rates)
    rises = isinstance(source, OnOff) or (rates is not None and (np.diff(rates) >= 0).all())
    return bool(rises) and queue._has_constant_capacity


def dense_generator(source: FiniteSource) -> Float[Array, "states states"]:
    """The generator, unless even the leanest doubling would not fit."""
    require_memory(32 * source._size**2, f"The transform, with {source._size:,} states,")
    return source.generator


def _fractions(nodes: int) -> Form:
    def make(start: Start, source: FiniteSource) -> Kernel:
        birth, death = source._birth_and_death()
        return BirthDeathKernel(start, birth, death, nodes)

    return Form(make, functools.partial(birth_death_kernel.work, nodes))


RICCATI = Form(lambda start, c: RiccatiKernel(start, dense_generator(c)), riccati_kernel.work)
"""For an unlimited buffer that starts empty."""

SLABS = Form(lambda start, c: SlabKernel(start, dense_generator(c), c.rates), slab_kernel.work)
"""For any buffer and level. It loses the fewest digits."""

FRACTIONS, FINE_FRACTIONS = _fractions(3072), _fractions(6144)
"""For a birth and death chain with one edge and an unlimited buffer, from any level."""


@as_constant
@jax.jit
def _multiplexer(source: OnOff, capacity: Array) -> tuple:
    rates = source.turn_on, source.turn_off, source.peak
    model = on_off_modes.multiplexer(source.n, *rates, capacity[0])
    peak = jnp.where(source.peak > 0, source.peak, 1.0)
    return model, on_off_kernel.off_the_integers(model, source.n), peak


def is_simple(problem: Problem) -> bool:
    """Whether the start is known to be one for which Ren and Kobayashi's (58) holds."""
    distribution, net = problem.start.distribution, known(problem.start.net)
    if is_traced(distribution) or known(problem.is_plain) is None or not problem.is_plain:
        return False
    highest = np.flatnonzero(distribution).max()
    return bool(highest <= 1 or (net is not None and net[highest - 1] <= 0))


def on_off(problem: Problem, dominant_only: bool = False) -> OnOffKernel:
    """The closed form."""
    source: Any = problem.source
    exact, nudged, peak = _multiplexer(source, problem.capacity)
    simple, buffer = is_simple(problem), known(problem.start.buffer)
    limited = bool(buffer is None or buffer < np.inf)
    model = exact if simple else nudged
    return OnOffKernel(
        problem.start, model, peak, problem.starts_empty, source.n, simple, limited, dominant_only
    )
