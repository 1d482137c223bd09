"""Sources and capacities that change with time."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.checks import Flag
from jfluid.models.finite import OnOff, Source
from jfluid.models.generator import check_transition_rates
from jfluid.models.source import AnySource, Model, chain_of, check
from jfluid.models.timeline import Timetable, require_segments
from jfluid.numerics.arrays import Numbers, Reals
from jfluid.numerics.tracing import backend, is_traced, on_device, plain
from jfluid.support.limits import require_memory


class Schedule(Model):
    """A source or a capacity that changes at fixed times. The chain keeps its state at a change.

    Args:
        durations: How long each value holds. They cannot be traced.
        values: Finite sources with one number of states; or capacities, each a number or one
            number for each state. They are stacked: `.values` is one source, or one array, whose
            numbers have the segments on their first axis. It may be given in that form too.
        repeat: Whether to start again after the last value. If not, the last holds for ever.
    """

    durations: tuple[float, ...] = eqx.field(static=True)
    values: OnOff | Source | Float[Array, "segments *states"]
    repeat: bool = eqx.field(static=True)

    def __init__(
        self,
        durations: Numbers,
        values: Sequence[AnySource] | OnOff | Source | Numbers,
        *,
        repeat: bool = True,
    ) -> None:
        if not isinstance(repeat, bool | np.bool_):
            raise ValueError(f"repeat must be True or False, but is {repeat!r}.")
        self.durations, self.repeat = _as_durations(durations, repeat), bool(repeat)
        self.values = jax.tree.map(on_device, _stacked(values))
        self._check()

    def __repr__(self) -> str:
        durations, values = checks.show(np.array(self.durations)), checks.show(self.values)
        return f"Schedule(durations={durations}, values={values}, repeat={self.repeat})"

    def _check(self) -> Flag:
        values, count = self.values, len(self.durations)
        named: dict[str, Reals] = {"values": values}
        if isinstance(values, AnySource):
            fields = (f.name for f in dataclasses.fields(values) if f.name != "n")
            named = {f"values.{name}": getattr(values, name) for name in fields}
        valid: Flag = True
        for name, array in named.items():
            shape, is_matrix = np.shape(array), name.endswith("generator")
            if len(shape) < 1 + is_matrix + isinstance(values, Source):
                raise ValueError("values must be a list, with one value for each duration.")
            if shape[0] != count:
                raise ValueError(f"There are {count} durations, but {shape[0]} values.")
            require = check_transition_rates if is_matrix else checks.require_non_negative
            valid &= require(array, name)
        return valid


def timetable_of(schedule: Schedule) -> Timetable:
    """The plain arrays of a schedule."""
    values, times = schedule.values, (schedule.durations, schedule.repeat)
    if not isinstance(values, AnySource):
        return Timetable(*times, None, values)
    if isinstance(values, Source):
        jumps, rates = plain(values.generator) * (1 - np.eye(values.rates.shape[1])), values.rates
    else:
        on = np.arange(values.n + 1.0)
        _require_room(len(schedule.durations), len(on))
        jumps = plain(values.turn_on)[:, None, None] * np.diag(on[:0:-1], 1)
        jumps += plain(values.turn_off)[:, None, None] * np.diag(on[1:], -1)
        rates = plain(values.peak)[:, None] * on
    return Timetable(*times, jumps - jumps.sum(2, keepdims=True) * np.eye(jumps.shape[1]), rates)


def _require_room(segments: int, states: int) -> None:
    require_memory(16 * segments * states**2, f"A schedule of {segments:,} × {states:,} states")


def _as_durations(durations: Numbers, repeat: bool) -> tuple[float, ...]:
    if is_traced(durations):
        raise ValueError("durations fix the segments, so they cannot be traced.")
    lengths = checks.as_floats(durations, "durations")
    if lengths.ndim != 1 or not lengths.size:
        raise ValueError(f"durations must be a list of numbers, but has shape {lengths.shape}.")
    require_segments(len(lengths), "The schedule")
    may_be_endless = (np.arange(len(lengths)) == len(lengths) - 1) & (not repeat)
    checks.require(
        lengths,
        "durations",
        lambda d: (d > 0) & ((d < math.inf) | may_be_endless),
        "finite and above 0",
    )
    return tuple(lengths.tolist())


def _stacked(values: Sequence[AnySource] | OnOff | Source | Numbers) -> OnOff | Source | Reals:
    if isinstance(values, OnOff | Source):
        return values
    if isinstance(values, Model):
        raise ValueError("values must be a list, with one value for each duration.")
    if isinstance(values, list | tuple) and any(isinstance(value, Model) for value in values):
        return _stacked_sources(values)
    if isinstance(values, list | tuple) and values:
        each = [checks.as_floats(value, f"values[{k}]") for k, value in enumerate(values)]
        shape, xp = max((value.shape for value in each), key=len), backend(each)
        for k, value in enumerate(each):
            if value.shape not in ((), shape):
                raise ValueError(f"values[{k}] has shape {value.shape}, but another has {shape}.")
        values = xp.stack([xp.broadcast_to(value, shape) for value in each])
    return checks.as_floats(values, "values")


def _stacked_sources(values: Sequence[AnySource]) -> OnOff | Source:
    """Sources of one kind keep their parameters. Others become matrices."""
    chains = []
    for k, value in enumerate(values):
        chain = chain_of(value) if isinstance(value, AnySource) else None
        if not isinstance(chain, Chain):
            raise ValueError(
                "values must be all sources with finitely many states, or all capacities, but "
                f"values[{k}] is a {type(value).__name__}."
            )
        chains.append(chain)
        if chain.states != chains[0].states:
            raise ValueError(
                f"values[{k}] has {chain.states} states, but values[0] has {chains[0].states}. "
                "The chain keeps its state at a change, so all need the same number."
            )
    _require_room(len(chains), chains[0].states)
    if not any(all(type(value) is kind for value in values) for kind in (OnOff, Source)):
        values = [_as_matrices(*pair) for pair in zip(values, chains, strict=True)]
    return jax.tree.map(lambda *each: backend(each).stack([plain(a) for a in each]), *values)


def _as_matrices(source: AnySource, chain: Chain) -> Source:
    valid = check(source)
    return Source(chain.generator(), chain.rates() * backend(valid).where(valid, 1.0, np.nan))
