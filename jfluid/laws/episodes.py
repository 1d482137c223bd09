"""How often the buffer is empty, full or above a level, for how long, and at what cost."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jfluid.jaxtools.arrays import Number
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
from jfluid.laws.accuracy import check_tolerance, nan_unless
from jfluid.laws.law import Law
from jfluid.laws.passage import PassageLaw
from jfluid.laws.stationary import require_stable
from jfluid.methods.core.problem import Problem
from jfluid.methods.core.questions import PassageProblem, SpellProblem, StationaryProblem
from jfluid.methods.core.solution import SIX_DIGITS, with_rounding_error
from jfluid.methods.stationary import spells
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.generator import require_one_closed_class
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.source import ImplicitChain
from jfluid.models.system import End, System
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import start
from jfluid.solve.setup.stationary import cost_with_regimes
from jfluid.support.limits import require_memory

_ENDS = "empty", "full"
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


class Episodes(Record):
    """The unbroken spells in which a buffer is empty, full, or above a level."""

    _system: System
    _level: Number
    _beginnings: spells.Beginnings
    _valid: Flag
    _inputs: PyTree
    _end: End | None = static()
    _laws: Memo = dataclasses.field(default_factory=Memo)

    @property
    def rate(self) -> Float[Array, ""]:
        """The mean number of spells that begin in a unit of time."""
        rates, condition = map(on_host, self._beginnings)
        estimate = _with_error(rates.sum(), condition)
        sound = check_tolerance(
            estimate, SIX_DIGITS, on_host(self._valid), "rate", lambda _: _IF_INEXACT, 0.0
        )
        return on_device(nan_unless(on_host(estimate.value), self._inputs, sound))

    @property
    def duration(self) -> Law:
        """The law of a spell's length."""
        return self._laws.once("duration", lambda: self._law(is_amount=False))

    @property
    def amount(self) -> Law:
        """The law of what one spell leaves unserved at the empty end, or loses at the full one."""
        if self._end is None:
            raise ValueError(
                'Only a spell at an end turns fluid away. For an amount, ask for "empty" or "full".'
            )
        return self._laws.once("amount", lambda: self._law(is_amount=True))

    def __repr__(self) -> str:
        return f"<spells in which the buffer is {self._where}>"

    @property
    def _where(self) -> str:
        return self._end or f"above {checks.show(self._level)}"

    def _law(self, is_amount: bool) -> Law:
        rates, condition = map(on_host, self._beginnings)
        happens = ~(peek(rates).sum() <= 0)
        if concrete_value(happens) is not None and not happens:
            raise ValueError(
                f"In the long run, no spell begins in which the buffer is {self._where}: it "
                "never is, or always. So their rate is 0, and they have no law."
            )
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
                end=self._end,
                is_amount=is_amount,
                condition=condition,
            )
        facts = Facts(problem, None, SIX_DIGITS)
        kind = _Amount if is_amount else Law if self._end else _LengthAbove
        return kind(start(facts, choose(facts)), valid, self._inputs)


def episodes(queue: FluidQueue, of: str | ArrayLike) -> Episodes:
    """In the long run, the unbroken spells in which the buffer is empty, full, or above a level.

    The result has `.rate`, their number in a unit of time; `.duration`, a law; and for the two
    ends `.amount`, the law of what goes unserved or is lost in one spell.

    Args:
        queue: The model, with finitely many states and no noise.
        of: "empty", "full", or a level. A level of 0 gives the busy periods.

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
    floats = cost_with_regimes(Facts(StationaryProblem(system), None, SIX_DIGITS), 0).floats
    require_memory(floats, f"Finding the spells of {system.states:,} states")
    valid &= require_stable(system, "Raise the capacity, or give a buffer.")

    table = system.regime_table()
    require_one_closed_class(constant(table.generators).sum(0), "")
    beginnings = spells.beginnings(table, end or "above", level)
    return Episodes(system, level, beginnings, valid, (queue, traced_leaves(of)), end)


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
    if system.is_scheduled:
        raise ValueError("episodes does not handle a schedule. simulate does.")
