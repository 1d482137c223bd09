"""Sources and capacities that change with time."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Numbers
from jfluid.jaxtools.tracing import is_traced, on_device
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.finite import OnOff, Source
from jfluid.models.merging import require_segments
from jfluid.models.source import AnySource, Model
from jfluid.models.stacking import check_values, stack_of, stacked
from jfluid.models.timeline import Timetable


class Schedule(Model):
    """A source or a capacity that changes at fixed times. The chain keeps its state at a change.

    Args:
        durations: How long each value holds. They cannot be traced.
        values: Finite sources with one number of states; or capacities, each a number or one
            number for each state. They are stacked: `.values` is one source, or one array, whose
            numbers have the segments on their first axis. It may be given in that form too.
        repeat: Whether to start again after the last value. If not, the last holds for ever.

    Example:
        >>> day = jf.Schedule([16, 8], [1.0, 0.5])  # a capacity that halves for 8 hours of 24
        >>> print(f"{jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), day).load():.2f}")
        0.80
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
        self.durations = _as_durations(durations, repeat)
        self.repeat = bool(repeat)
        self.values = jax.tree.map(on_device, stacked(values, "duration"))
        self._check()

    def __repr__(self) -> str:
        durations = checks.show(np.array(self.durations))
        values = checks.show(self.values)
        return f"Schedule(durations={durations}, values={values}, repeat={self.repeat})"

    def _check(self) -> Flag:
        count = len(self.durations)
        return check_values(self.values, count, "duration", f"There are {count} durations")


def timetable_of(schedule: Schedule) -> Timetable:
    """The plain arrays of a schedule."""
    return Timetable(schedule.durations, schedule.repeat, *stack_of(schedule.values))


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
