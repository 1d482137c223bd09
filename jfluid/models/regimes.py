"""Sources and capacities that change with the content of the buffer."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Numbers
from jfluid.jaxtools.tracing import concrete_value, on_device, peek
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.finite import OnOff, Source
from jfluid.models.source import AnySource, Model
from jfluid.models.stacking import check_values, stacked


class Regimes(Model):
    """A source or a capacity that depends on the content. The chain keeps its state at a change.

    Args:
        thresholds: Rising levels. Value k holds above threshold k − 1, and up to and at threshold
            k. A first threshold of 0 gives the empty buffer a value of its own, and a last one
            at the buffer gives the full buffer one.
        values: One more than there are thresholds: finite sources with one number of states; or
            capacities, each a number or one number for each state. They are stacked, as those of
            a `Schedule` are.

    Example:
        >>> capacity = jf.Regimes([5.0], [0.6, 1.2])  # a faster server above 5
        >>> law = jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity))
        >>> print(f"{law.sf(5.0):.4f}")
        0.1158
    """

    thresholds: Float[Array, " thresholds"]
    values: OnOff | Source | Float[Array, "regimes *states"]

    def __init__(
        self, thresholds: Numbers, values: Sequence[AnySource] | OnOff | Source | Numbers
    ) -> None:
        self.thresholds = on_device(checks.as_floats(thresholds, "thresholds"))
        self.values = jax.tree.map(on_device, stacked(values, "regime"))
        self._check()

    def _check(self) -> Flag:
        if len(shape := np.shape(self.thresholds)) != 1:
            raise ValueError(f"thresholds must be a list of numbers, but has shape {shape}.")
        valid = checks.require_non_negative(self.thresholds, "thresholds")
        levels = peek(self.thresholds)
        rises = levels[1:] > levels[:-1]
        if concrete_value(rises) is not None and not rises.all():
            k = int(rises.argmin()) + 1
            raise ValueError(
                f"thresholds must be in rising order, but thresholds[{k}] is {float(levels[k])!r}, "
                f"after {float(levels[k - 1])!r}."
            )
        because = f"With {shape[0]} thresholds there are {shape[0] + 1} regimes"
        return valid & rises.all() & check_values(self.values, shape[0] + 1, "regime", because)
