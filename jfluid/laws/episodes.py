"""How often the buffer is empty, full or above a level, for how long, and at what cost."""

import abc
import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jfluid.jaxtools.arrays import Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import (
    Memo,
    backend,
    concrete_value,
    constant,
    eager_if_concrete,
    on_device,
    on_host,
    peek,
    traced_leaves,
)
from jfluid.laws.accuracy import as_tolerance, check_tolerance, nan_unless
from jfluid.laws.law import Law, unchecked, valid_only_if
from jfluid.laws.passage import PassageLaw
from jfluid.laws.stationary import require_repeats, require_stable
from jfluid.methods.core.problem import Problem
from jfluid.methods.core.questions import (
    CycleSpellProblem,
    PassageProblem,
    SpellProblem,
    StationaryProblem,
)
from jfluid.methods.core.solution import SIX_DIGITS, Tolerance, with_rounding_error
from jfluid.methods.stationary import spells
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.generator import require_one_closed_class
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.source import ImplicitChain
from jfluid.models.system import End, System
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import Query, start
from jfluid.solve.setup.transform import effort_with_regimes
from jfluid.support.limits import require_memory

_ENDS = "empty", "full"
_ATOL_IN_CYCLE = 1e-9  # an inversion has no digits of a smaller share of the spells
_IF_UNSTABLE = "Raise the capacity, or give a buffer."
_IF_INEXACT = (
    "It was computed by slabs. If it is NaN, the regimes can trap the content in two places."
)

_with_error = eager_if_concrete(compiled(numpy=True)(with_rounding_error))


class _LengthAbove(PassageLaw):
    @property
    def _noun(self) -> str:
        return "length of a spell"


class _Amount(Law):
    @property
    def _noun(self) -> str:
        return "amount turned away in a spell"


class _LengthInCycle(Law):
    def rate(self) -> Float[Array, ""]:
        """That of the spells. Its atol is a billionth of the law's, for each cycle."""
        unit = 1e-9 / self._run.problem.timeline.period
        return self._present("rate", self._summary(Query("spell_rate", unit=unit), np.inf))

    def as_amount(self) -> Law:
        """It shares the work on the grid."""
        problem = dataclasses.replace(cast(CycleSpellProblem, self._run.problem), is_amount=True)
        adapt = functools.partial(dataclasses.replace, clock=problem.clock())
        return _Amount(self._run.for_like_problem(problem, adapt), self._valid, self._inputs)


class Episodes(Record, abc.ABC):
    """The unbroken spells in which a buffer is empty, full, or above a level."""

    _level: Number
    _end: End | None = static()
    _known: Memo

    @property
    @abc.abstractmethod
    def rate(self) -> Float[Array, ""]:
        """The mean number of spells that begin in a unit of time."""

    @property
    def duration(self) -> Law:
        """The law of a spell's length."""
        return self._known.once("duration", lambda: self._law(is_amount=False))

    @property
    def amount(self) -> Law:
        """The law of what one spell leaves unserved at the empty end, or loses at the full one."""
        if self._end is None:
            raise ValueError(
                'Only a spell at an end turns fluid away. For an amount, ask for "empty" or "full".'
            )
        return self._known.once("amount", lambda: self._law(is_amount=True))

    def __repr__(self) -> str:
        return f"<spells in which the buffer is {self._where}>"

    @property
    def _where(self) -> str:
        return self._end or f"above {checks.show(self._level)}"

    @abc.abstractmethod
    def _law(self, is_amount: bool) -> Law: ...

    def _require_some(self, rate: Number) -> Flags:
        happens = ~(peek(rate) <= 0)
        if concrete_value(happens) is not None and not happens:
            raise ValueError(
                f"In the long run, no spell begins in which the buffer is {self._where}: it "
                "never is, or always. So their rate is 0, and they have no law."
            )
        return happens


class _WithoutSchedule(Episodes):
    _system: System
    _beginnings: spells.Beginnings
    _valid: Flag
    _inputs: PyTree
    _tolerance: Tolerance = static()

    @property
    def rate(self) -> Float[Array, ""]:
        rates, condition = map(on_host, self._beginnings)
        estimate = _with_error(rates.sum(), condition)
        sound = check_tolerance(
            estimate, self._tolerance, on_host(self._valid), "rate", lambda _: _IF_INEXACT, 0.0
        )
        return on_device(nan_unless(on_host(estimate.value), self._inputs, sound))

    def _law(self, is_amount: bool) -> Law:
        rates, condition = map(on_host, self._beginnings)
        happens = self._require_some(peek(rates).sum())
        xp = backend(rates, self._valid)
        weights = xp.where(happens, rates, 1.0)
        first_state = weights / weights.sum()
        valid = xp.reshape(self._valid & happens, 1)

        problem: Problem
        if self._end is None:
            level = self._level
            problem = PassageProblem(
                self._system, initial=first_state, level=level, goal=level, leaves_first=True
            )
        else:
            problem = SpellProblem(
                self._system,
                initial=first_state,
                at_end=self._known.once("end", functools.partial(self._system.at_end, self._end)),
                is_amount=is_amount,
                condition=condition,
            )
        facts = Facts(problem, None, self._tolerance)
        kind = _Amount if is_amount else Law if self._end else _LengthAbove
        plan = self._known.once("plan", lambda: choose(facts))  # it suits both laws
        return kind(start(facts, plan), valid, self._inputs)


class _InCycle(Episodes):
    _length: _LengthInCycle

    @property
    def rate(self) -> Float[Array, ""]:
        return self._length.rate()

    def _law(self, is_amount: bool) -> Law:
        happens = self._require_some(unchecked(self._length, "spell_rate").value)
        return valid_only_if(self._length.as_amount() if is_amount else self._length, happens)


def episodes(
    queue: FluidQueue, of: str | ArrayLike, *, rtol: float | None = None, atol: float | None = None
) -> Episodes:
    """In the long run, the unbroken spells in which the buffer is empty, full, or above a level.

    The result has `.rate`, their number in a unit of time; `.duration`, a law; and for the two
    ends `.amount`, the law of what goes unserved or is lost in one spell.

    Args:
        queue: The model, with finitely many states and no noise.
        of: "empty", "full", or a level. A level of 0 gives the busy periods. With a schedule,
            it must be one of the two ends.
        rtol: The relative tolerance. None is 1e-6, or 1e-3 with a schedule.
        atol: The absolute tolerance of the laws. None is 1e-18, or 1e-9 with a schedule.

    Example:
        >>> store = jf.FluidQueue(jf.OnOff(3, 0.4, 1.0), capacity=1.3, buffer=4.0)
        >>> dry = jf.episodes(store, "empty")
        >>> print(f"{dry.rate:.3f} {dry.duration.mean():.2f} {dry.amount.sf(5.0):.3f}")
        0.190 2.77 0.134
    """
    valid = require_queue(queue)
    system = system_of(queue)
    _require_spells(system)
    level: Number = np.zeros(())
    end = None
    if not isinstance(of, str):
        level = on_host(checks.as_scalar(of, "of"))
        valid &= checks.require_non_negative(level, "of")
    elif of in _ENDS:
        end = cast(End, of)
    else:
        raise ValueError(f'of must be "empty", "full" or a level, but is {of!r}.')
    inputs = queue, traced_leaves(of)
    usual_atol = _ATOL_IN_CYCLE if system.is_scheduled else SIX_DIGITS.atol
    tolerance = as_tolerance(rtol, usual_atol if atol is None else atol, StationaryProblem(system))
    if system.is_scheduled:
        return _in_cycle(system, end, tolerance, valid, inputs)

    effort = effort_with_regimes(Facts(StationaryProblem(system), None, SIX_DIGITS), points=1)
    require_memory(effort.numbers, f"Finding the spells of {system.states:,} states")
    valid &= require_stable(system, _IF_UNSTABLE)
    table = system.regime_table()
    require_one_closed_class(constant(table.generators).sum(0), "")
    beginnings = spells.beginnings(table, end or "above", level)
    return _WithoutSchedule(level, end, Memo(), system, beginnings, valid, inputs, tolerance)


def _in_cycle(
    system: System, end: End | None, tolerance: Tolerance, valid: Flag, inputs: PyTree
) -> Episodes:
    require_repeats(system)
    if end is None:
        raise ValueError(
            'With a schedule, episodes takes only the two ends, "empty" and "full". Busy periods '
            "begin as often as empty ones do."
        )
    facts = Facts(CycleSpellProblem(system, end=end), None, tolerance)
    plan = choose(facts)
    valid &= require_stable(system, _IF_UNSTABLE)
    length = _LengthInCycle(start(facts, plan), backend(valid).reshape(valid, 1), inputs)
    return _InCycle(np.zeros(()), end, Memo(), length)


def _require_spells(system: System) -> None:
    if system.variance is not None:
        raise ValueError(
            "episodes does not handle noise, which touches a level infinitely often in any moment "
            "that it is near. Leave out variance."
        )
    if isinstance(system.source, ImplicitChain):
        raise ValueError(
            f"episodes needs the states of the chain, which {system.source.kind} does not list."
        )
