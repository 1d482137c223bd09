"""Types for the places where NumPy's arrays and JAX's meet."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

if TYPE_CHECKING:
    AnyArray: TypeAlias = Any  # the two libraries' stubs disagree on nearly every operator
else:
    AnyArray = np.ndarray | jax.Array

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""What a user may pass for one number or several."""

Number: TypeAlias = Float[AnyArray, ""]
ByState: TypeAlias = Float[AnyArray, " states"]
ByTime: TypeAlias = Float[AnyArray, " times"]
Times: TypeAlias = Bool[AnyArray, " times"]
"""Some of the times, as a mask."""
Reals: TypeAlias = Float[AnyArray, "..."]
Flags: TypeAlias = Bool[AnyArray, "..."]
