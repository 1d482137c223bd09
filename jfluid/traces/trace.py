"""A measured trace."""

import dataclasses

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """The mean input rate in each of many equal intervals. `print` it to see what was read."""

    rates: Float[np.ndarray, " intervals"]
    dt: float
    """The length of an interval."""
    column: str = "value"
    time_unit: str = "row"
    """"s" if there were time stamps or an interval was given, and else "row"."""
    notes: tuple[str, ...] = ()
    """What was assumed, and what was done about gaps, missing values and repeated stamps."""

    def __repr__(self) -> str:
        return f"<trace of {self.column!r}: {len(self.rates):,} × {self.dt:g} {self.time_unit}>"

    def __str__(self) -> str:
        facts = (
            f"Column:   {self.column!r}",
            f"Interval: {self.dt:g} {self.time_unit}",
            f"Rows:     {len(self.rates):,}",
            f"Mean:     {self.rates.mean():.6g} per {self.time_unit}",
            f"Peak:     {self.rates.max():.6g} per {self.time_unit}",
        )
        return "\n".join([*facts, *self.notes])
