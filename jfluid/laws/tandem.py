"""Buffers in series.

If one source can keep a buffer busy by itself, what leaves that buffer is a `BusyPeriod` source
that sends at its capacity (Barbot and Sericola, Lemmas 2.2 and 2.3). So each later buffer is a
single queue, with a closed form.

For any other source, write M(c) for the content of one buffer of capacity c that it feeds. The
first buffers together hold M of their least capacity. So a buffer of capacity c, behind a least
capacity c′, holds M(c) − M(c′). So does a class of the constant rate c′ − c, if it is served after
the source at the capacity c′.
"""

import dataclasses

import numpy as np

from jfluid.jaxtools.arrays import Flags, Number, Numbers, Reals
from jfluid.jaxtools.branching import compute_or_zeros, select_tree
from jfluid.jaxtools.gradients import block_gradient_unless
from jfluid.jaxtools.tracing import backend, concrete_value, on_host, peek, possibly, surely
from jfluid.laws.law import Answer, valid_only_if
from jfluid.laws.priority import low_class
from jfluid.laws.stationary import StationaryLaw, stationary
from jfluid.methods.core.solution import Estimate
from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.countable import BusyPeriod, PoissonBursts
from jfluid.models.finite import OnOff
from jfluid.models.queue import FluidQueue
from jfluid.models.source import AnySource, chain_of, check
from jfluid.models.system import System, mean_rate
from jfluid.solve.run import Log, Query
from jfluid.support.limits import MAX_STATES

Feed = OnOff | PoissonBursts | BusyPeriod

_MOST_SOURCES_EITHER_WAY = 128  # with traced rates; a low class takes memory even if it never runs


def tandem(source: AnySource, capacities: Numbers) -> tuple[StationaryLaw, ...]:
    """The stationary law of each of several unlimited buffers, each draining into the next.

    Args:
        source: What feeds the first buffer: any finite source. Or `PoissonBursts` or a
            `BusyPeriod`, whose peak rate must be at least the first capacity.
        capacities: The capacity of each buffer. One that is not below all those before it
            leaves its buffer empty.

    Example:
        >>> laws = jf.tandem(jf.OnOff(2, 0.5, 1.0), capacities=[0.9, 0.75])
        >>> [round(float(law.mean()), 2) for law in laws]
        [0.83, 2.29]
    """
    is_listed = isinstance(source, AnySource) and isinstance(chain_of(source), Chain)
    if not is_listed and not isinstance(source, Feed):
        raise ValueError(
            f"tandem needs a source of up to {MAX_STATES:,} states, PoissonBursts or a BusyPeriod, "
            f"but has a {type(source).__name__}. For a larger one, the first buffers together hold "
            "what one with their least capacity would: ask stationary or bound_sf for that."
        )
    capacities = checks.as_floats(capacities, "capacities")
    if capacities.ndim != 1 or not capacities.size:
        raise ValueError(f"capacities must be a list of numbers, but has shape {capacities.shape}.")
    valid = check(source) & checks.require_non_negative(capacities, "capacities")
    arriving = concrete_value(mean_rate(chain_of(source)))
    if arriving is not None:
        above = f"above the mean input rate, {arriving:.10g}, or its load is 1 or more"
        checks.require(capacities, "capacities", lambda c: (c > arriving) | (arriving == 0), above)

    # atol=0 makes the truncation of an infinite source follow the far tail.
    first = stationary(
        FluidQueue(source, capacities[0]), atol=0 if isinstance(source, Feed) else 1e-18
    )
    later = (
        _later_buffer(source, capacities[:i].min(), capacities[i], i)
        for i in range(1, len(capacities))
    )
    return first, *(valid_only_if(law, valid) for law in later)


def _later_buffer(source: AnySource, inflow: Number, capacity: Number, i: int) -> StationaryLaw:
    """Buffer i, behind buffers whose least capacity is `inflow`."""
    if not isinstance(source, Feed):
        return _as_low_class(source, inflow, capacity)
    peak = on_host(source.peak)
    has_form = (peek(inflow) <= peek(peak)) | (peek(capacity) >= peek(inflow))
    if not possibly(has_form):
        if isinstance(source, OnOff):
            return _as_low_class(source, inflow, capacity)
        raise ValueError(
            f"For an infinite chain, a tandem needs peak >= the first capacity, but peak is "
            f"{float(peek(peak)):g} and buffer {i} is fed at {float(peek(inflow)):g}. "
            "What leaves the buffer before it is then no on-off source."
        )

    sending = backend(inflow, peak).where(peek(inflow) <= peek(peak), inflow, peak)
    outflow = block_gradient_unless(has_form, _outflow(source, sending))
    closed = stationary(FluidQueue(outflow, block_gradient_unless(has_form, capacity)))
    if surely(has_form) or not isinstance(source, OnOff) or source.n > _MOST_SOURCES_EITHER_WAY:
        return valid_only_if(closed, has_form)
    general = _as_low_class(*block_gradient_unless(~has_form, (source, inflow, capacity)))
    fields: dict = vars(closed) | {"_inputs": (source, inflow, capacity)}
    return _EitherWay(**fields, _general=general, _has_form=has_form)


def _as_low_class(source: AnySource, inflow: Number, capacity: Number) -> StationaryLaw:
    chain = chain_of(source)
    assert isinstance(chain, Chain)
    xp = backend(inflow, capacity)
    own_rates = xp.maximum(inflow - capacity, 0) + np.zeros(chain.states)
    system = System(chain.with_rates(own_rates), on_host(inflow), np.array(np.inf))
    law = low_class(system, chain.rates(), "content", (source, inflow, capacity))
    assert isinstance(law, StationaryLaw)
    return law


class _EitherWay(StationaryLaw):
    """Under a trace: the closed form where it holds, and elsewhere the low class."""

    _general: StationaryLaw = dataclasses.field(kw_only=True)
    _has_form: Flags = dataclasses.field(kw_only=True)

    def _either(self, closed: Estimate, general: Estimate) -> Estimate:
        return select_tree(self._has_form, closed, general)

    def _ask(self, query: Query) -> tuple[Estimate, Log]:
        closed, log = super()._ask(query)
        if query.name in ("joint_sf", "shortfall"):  # a low class gives neither
            return self._either(closed, closed.apply(lambda a: a * np.nan)), log
        general = compute_or_zeros(~self._has_form, lambda: self._general._ask(query)[0])
        return self._either(closed, general), log

    def _quantile(self, p: Reals, is_upper: bool) -> Answer:
        closed = super()._quantile(p, is_upper)
        general = compute_or_zeros(
            ~self._has_form, lambda: self._general._quantile(p, is_upper).estimate
        )
        return closed._replace(estimate=self._either(closed.estimate, general))


def _outflow(source: Feed, capacity: Number) -> BusyPeriod:
    """What leaves a buffer of this capacity, at most the peak rate, that the source feeds."""
    xp = backend(source, capacity)
    peak = on_host(source.peak)
    share = xp.where(peak > 0, capacity / xp.where(peak > 0, peak, np.inf), 1.0)
    if isinstance(source, OnOff):
        on = on_host(source.turn_on)
        rates = source.n * on, on * (source.n - share), on_host(source.turn_off) * share
    elif isinstance(source, PoissonBursts):
        rates = source.arrival, source.arrival, on_host(source.turn_off) * share
    else:
        arrival = on_host(source.arrival) * share + on_host(source.turn_on) * (1 - share)
        rates = source.turn_on, arrival, on_host(source.service) * share
    return BusyPeriod(*rates, capacity)
